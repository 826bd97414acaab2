import numba
import numpy as np
import pytest

from spwarp_stream.runtime.quantiles import quantile


@numba.njit
def median(values):
    return quantile(values, 0.5, -1.0, 1.0, 0.002)


@pytest.mark.parametrize("count", [1, 2, 17, 900])
def test_the_median_leaves_out_nans(count):
    values = np.random.default_rng(count).normal(0.1, 0.2, count).astype(np.float32)
    assert median(np.insert(values, [0, 1], np.nan)) == pytest.approx(np.sort(values)[count // 2], abs=0.002)


def test_the_median_is_clipped_to_the_range():
    assert [median(np.full(5, value, np.float32)) for value in (-3, 0, 3)] == pytest.approx([-1, 0, 1], abs=0.002)


def test_no_values_have_no_median():
    assert np.isnan(median(np.full(3, np.nan, np.float32)))
