import numpy as np
import pytest

from spwarp_stream.imaging.gain import GainOptions, gain_quantiles, median_gain

SOURCE, OTHER = np.random.default_rng(0).uniform(0, 255, (2, 3, 21, 30)).astype(np.float32)
USABLE = np.random.default_rng(1).random((21, 30)) < 0.7


def test_quantiles_match_sorted_ratios():
    ratios = np.sort((OTHER[:, USABLE] + 1) / (SOURCE[:, USABLE] + 1))
    expected = ratios[:, np.arange(4) * USABLE.sum() // 4].T
    assert np.allclose(gain_quantiles(SOURCE, OTHER, USABLE, (0, 0.25, 0.5, 0.75)), expected, rtol=0, atol=1e-4)


def test_what_has_moved_does_not_change_the_gains():
    gains = np.array([0.05, 1.3, 20])
    target = SOURCE * gains[:, None, None]
    target[:, :8] = OTHER[:, :8]
    assert median_gain(SOURCE, target, USABLE, GainOptions(offset=0)) == pytest.approx(gains, rel=1e-4)


def test_equal_grey_views_have_a_gain_of_exactly_one():
    gain = median_gain(SOURCE[0], SOURCE[0], USABLE)
    assert (gain.shape, gain) == ((), 1)


def test_too_few_pixels_give_a_gain_of_one():
    assert median_gain(SOURCE, 2 * SOURCE, USABLE & False).tolist() == [1, 1, 1]
    assert median_gain(SOURCE, 2 * SOURCE, USABLE, GainOptions(min_samples=USABLE.size)).tolist() == [1, 1, 1]
