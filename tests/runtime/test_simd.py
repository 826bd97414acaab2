"""Each operation on lanes beside numpy's or scipy's."""

import numba
import numpy as np
import pytest
from scipy import ndimage

from spwarp_stream.runtime.interpolation import bilinear, bilinear_colours
from spwarp_stream.runtime.simd import LANES, if_less, load, maximum, minimum, positions, root, store, total, transpose


def numbers(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def test_arithmetic():
    @numba.njit
    def mix(values, out):
        a, b = load(values, 1), load(values, 20)
        a += (2 - b) * a + b * 0.5
        store(out, 3, a)
        return total(a)

    values, out = numbers(5, 8), np.zeros(LANES + 4, np.float32)
    a, b = values.flat[1 : 1 + LANES], values.flat[20 : 20 + LANES]
    expected = a + (2 - b) * a + b * 0.5
    assert mix(values, out) == pytest.approx(expected.sum(), abs=1e-5)
    assert np.allclose(out, np.pad(expected, (3, 1)), atol=1e-6)


def test_choices_roots_and_quotients():
    @numba.njit
    def mix(values, out):
        a = load(values, 0)
        store(out, 0, if_less(a, 0.5, root(positions()) / 3, minimum(maximum(a, 0.6), 1)))

    values, out = numbers(LANES), np.empty(LANES, np.float32)
    values[3] = np.nan
    mix(values, out)
    assert np.allclose(out, np.where(values < 0.5, np.sqrt(np.arange(LANES)) / 3, np.fmax(values, 0.6).clip(max=1)))


def test_transpose():
    source, target, expected = numbers(20, 21), *np.zeros((2, 18, 19), np.float32)
    numba.njit(lambda a, b: transpose(a, 2 * 21 + 3, 21, b, 19 + 2, 19))(source, target)
    expected[1 : 1 + LANES, 2 : 2 + LANES] = source[2 : 2 + LANES, 3 : 3 + LANES].T
    assert np.array_equal(target, expected)


def test_bilinear_repeats_the_border_and_reads_nothing_outside():
    @numba.njit(boundscheck=True)
    def sample(images, x, y, out):
        for at in range(0, len(out), LANES):
            store(out, at, bilinear(images, 35, 5, 7, load(x, at), load(y, at)))

    images, (x, y), out = numbers(2, 5, 7), 3 + 3 * numbers(2, 8 * LANES), np.empty(8 * LANES, np.float32)
    x[:4], y[:4] = (6, 1e30, np.inf, np.nan), (4, -1e30, np.inf, np.nan)
    sample(images, x, y, out)
    places = np.nan_to_num([y, x]).clip(-9, 19)
    assert np.allclose(out, ndimage.map_coordinates(images[1], places, order=1, mode="nearest"), atol=1e-5)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_integer_pixels_in_grey_and_in_colour(dtype):
    @numba.njit(boundscheck=True)
    def sample(colour, grey, x, y, out):
        for at in range(0, len(x), LANES):
            for c, values in enumerate(bilinear_colours(colour, 0, 5, 7, load(x, at), load(y, at))):
                store(out[c], at, values)
            store(out[3], at, bilinear(grey, 0, 5, 7, load(x, at), load(y, at)))

    image = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (5, 7, 4), dtype, endpoint=True)
    (x, y), out = 3 + 3 * numbers(2, 8 * LANES), np.empty((4, 8 * LANES), np.float32)
    x[:2], y[:2] = (0, 6), (0, 4)
    sample(image[..., :3].copy(), image[..., 3].copy(), x, y, out)
    expected = [ndimage.map_coordinates(image[..., c], [y, x], float, order=1, mode="nearest") for c in range(4)]
    assert np.allclose(out, expected, atol=np.iinfo(dtype).max * 1e-6)


@pytest.mark.parametrize("start", [-1, 5])
def test_bounds_are_checked_on_request(start):
    with pytest.raises(IndexError):
        numba.njit(boundscheck=True)(lambda values: total(load(values, start)))(numbers(LANES + 4))


@pytest.mark.parametrize("values", [numbers(40).astype(float), numbers(40)[::2]])
def test_only_dense_float32_is_taken(values):
    with pytest.raises(numba.TypingError):
        numba.njit(lambda values: total(load(values, 0)))(values)
