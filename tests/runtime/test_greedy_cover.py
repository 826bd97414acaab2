import numpy as np
import pytest

from spwarp_stream.runtime.greedy_cover import GreedyCoverOptions, greedy_cover

SETS = [set(np.random.default_rng(seed).integers(0, 60, 3 + seed % 11)) for seed in range(40)]


def plain_cover(options):
    """Computes every gain in every round."""
    chosen, covered = [], set()
    while len(chosen) != options.max_count:
        gains = np.array([len(each - covered) for each in SETS])
        if gains.max() <= options.min_gain:
            break
        chosen.append(np.argmax((gains >= options.near_best * gains.max()) & (gains > options.min_gain)))
        covered |= SETS[chosen[-1]]
    return chosen


@pytest.mark.parametrize("near_best", [1, 0.6])
@pytest.mark.parametrize("limits", [{}, {"min_gain": 2}, {"max_count": 3}])
def test_the_choices_are_those_of_a_plain_search_that_computes_more_gains(limits, near_best):
    options, chosen, covered, asked = GreedyCoverOptions(near_best=near_best, **limits), [], set(), []

    def gain(index):
        asked.append(index)
        return len(SETS[index] - covered)

    for index in greedy_cover(range(len(SETS)), gain, options):
        chosen.append(index)
        covered.update(SETS[index])
    assert chosen == plain_cover(options)
    assert len(asked) < len(chosen) * len(SETS)


def test_candidates_are_chosen_once_at_most():
    assert list(greedy_cover("ab", lambda _: 1, GreedyCoverOptions())) == ["a", "b"]
    assert list(greedy_cover("", lambda _: 1, GreedyCoverOptions())) == []
