"""Greedy maximum coverage: choosing a few candidates, each for what it adds to those before."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

Candidate = TypeVar("Candidate")


@dataclass(frozen=True)
class GreedyCoverOptions:
    min_gain: float = 0.0  # in the gain's unit: the price of one more candidate, which its gain must exceed
    max_count: int | None = None  # candidates chosen: a bound on the work that they cause
    near_best: float = 1.0  # share of the best gain: below 1, an earlier candidate may beat a slightly better one


def greedy_cover(
    candidates: Iterable[Candidate], gain: Callable[[Candidate], float], options: GreedyCoverOptions
) -> Iterator[Candidate]:
    """Yield the candidate with the largest ``gain``, again and again. ``candidates`` are in order of preference.

    The caller records what each choice covers before asking for the next. A gain must never rise, so an old
    gain is an upper bound, and is computed again only if it could decide the choice.
    """
    bounds = {candidate: gain(candidate) for candidate in candidates}
    current = set(bounds)  # the candidates whose gains were computed since the last choice

    def reaches(candidate: Candidate, level: float) -> bool:
        if bounds[candidate] >= level and candidate not in current:
            bounds[candidate] = gain(candidate)
            current.add(candidate)
        return bounds[candidate] >= level

    count = 0
    while bounds and count != options.max_count:
        best, best_gain = max(bounds.items(), key=lambda item: item[1])
        if not best_gain > options.min_gain:
            return
        if reaches(best, best_gain):
            enough = options.near_best * best_gain
            chosen = next(each for each in bounds if reaches(each, enough) and bounds[each] > options.min_gain)
            yield chosen
            del bounds[chosen]
            current.clear()
            count += 1
