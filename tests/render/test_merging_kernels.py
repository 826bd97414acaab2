"""The kernels that merge frames, each beside a slow, obvious reference."""

import cv2
import numpy as np
import pytest
from scipy import ndimage

from spwarp_stream.features.extraction import PreparedFrame
from spwarp_stream.geometry.grid import lattice
from spwarp_stream.imaging.frame import ReadLimits
from spwarp_stream.io.arrays import frame_from_array
from spwarp_stream.render.merge.registration import warp_rows
from spwarp_stream.render.merge.weighted_mean import add_weighted, compare_cells
from spwarp_stream.tracking.frame_changes import measure_change

from .. import scenes


def waves(x, y):
    fine = 50 * np.sin(1.1 * x) + 40 * np.cos(0.9 * y)
    return 128 + np.stack([fine + 30 * np.sin(0.4 * x + 0.3 * y + 2 * c) for c in range(3)], axis=-1)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [1, 3])
def test_a_warp_keeps_fine_waves(dtype, channels):
    random, top, turn = np.random.default_rng(0), np.iinfo(dtype).max, np.array([[1.1, 0.15], [-0.1, 1.2]])
    pixels = (waves(*np.indices((20, 30))[::-1])[..., :channels] * top / 255).round().astype(dtype)
    valid = random.random((20, 30)) > 0.1
    out = np.empty((4, 14, 27), np.float32)
    warp_rows(pixels, valid, (lattice((1, 1), (4, 3)) + 0.5) @ turn - 0.063, 4, 18, out)
    shares = np.dstack(np.meshgrid((np.arange(27) + 0.5) / 27, (np.arange(4, 18) + 0.5) / 18)) @ turn - 0.063
    x, y = np.moveaxis(shares * (30, 20) - 0.5, -1, 0)
    seen = ((shares > 0) & (shares < 1)).all(axis=2)
    seen[seen] = valid[np.rint(y[seen]).astype(int), np.rint(x[seen]).astype(int)]
    inner = seen & (x > 2) & (x < 27) & (y > 2) & (y < 17)
    assert 0.3 < seen.mean() < 0.9
    assert np.array_equal(out[3], seen)
    assert not out[:, ~seen].any()
    assert np.abs(out[:3, inner].T - waves(x, y)[inner, :channels]).max() < 0.06 * 90  # the filter's ripple


def test_a_warp_that_misses_the_frame_shows_nothing():
    out = np.ones((4, 5, 6), np.float32)
    for shares in (np.nan, 7.0, -7.0):
        warp_rows(np.ones((9, 9, 3), np.uint8), None, np.full((2, 2, 2), shares), 0, 5, out)
        assert not out.any()


def test_cells_are_compared():
    base, other = np.random.default_rng(0).uniform(0, 255, (2, 4, 10, 15)).astype(np.float32)
    other[3, :3] = 0

    def means(planes):
        return np.pad(planes, ((0, 0), (0, 2), (0, 1))).reshape(3, 3, 4, 4, 4).mean(axis=(2, 4))

    gaps = (other.clip(0, 200) - base.clip(0, 200))[:3] * (other[3] > 0)
    expected = np.mean([means(gaps**2), means(gaps) ** 2, means(base[:3])], axis=1)
    assert np.allclose(compare_cells(base, other, 200), expected, rtol=1e-4)


def test_weights_of_cells_are_interpolated():
    random = np.random.default_rng(0)
    planes, weights, total = random.random((4, 10, 15)), random.random((3, 4)), np.ones((4, 10, 15), np.float32)
    add_weighted(planes, weights, total)
    own = planes[3] * ndimage.map_coordinates(weights, (np.indices((10, 15)) + 0.5) / 4 - 0.5, order=1, mode="nearest")
    assert np.allclose(total, 1 + np.array([*planes[:3] * own, own]), atol=1e-5)


def test_a_change_is_a_gain_and_what_it_leaves():
    before, after = scenes.window(900), cv2.convertScaleAbs(scenes.window(912), alpha=0.8)
    after[:75] = 250
    frames = (PreparedFrame(frame_from_array(image, "", ReadLimits(1e6))).pyramid for image in (before, after))
    change = measure_change(*frames, np.array([[1, 0, -12], [0, 1, 0], [0, 0, 1.0]]))
    assert change.gain == pytest.approx(np.log(0.8), abs=0.015)
    assert change.spoilt == pytest.approx(0.25, abs=0.04)
    assert np.abs(change.residuals[10:]).max() < 0.02
