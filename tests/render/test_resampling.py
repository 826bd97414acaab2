"""The last resampling: how much detail it keeps, and that it adds neither halos nor moiré."""

import cv2
import numpy as np
import pytest

import spwarp_stream as sp
from spwarp_stream.geometry.grid import Grid
from spwarp_stream.io.array_store import ArrayStore
from spwarp_stream.render.sampler import Sampler
from spwarp_stream.render.sampling import EVERYWHERE, ExposureModel
from spwarp_stream.scene.keyframe_image import KeyframeImage

X = np.tile(np.arange(240.0), (60, 1))


def resampled(image, zoom=1.0, shift=0.5, is_sharp=True):
    """Without the border."""
    store, (height, width) = ArrayStore(), image.shape
    grid = Grid.sample(lambda points: (points + 0.5) * zoom - 0.5 + shift, (width, height), (2, 2))
    stored = KeyframeImage(store.put(image.round().astype(np.uint8)[..., None].copy()), None)
    box = 0, 0, int(width * zoom), int(height * zoom)
    sums = np.zeros((box[3], box[2], 4), np.float32)
    Sampler.of(grid, stored, ExposureModel(), is_sharp, store).add_to(sums, 0, box, EVERYWHERE)
    return sums[5:-5, 5:-5, 0]


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("period", [3.7, 5.3, 9.1])
def test_fine_stripes_keep_their_contrast(period, turn):
    stripes = turn(128 + 80 * np.sin(2 * np.pi * X / period))
    assert resampled(stripes).std() / stripes.std() == pytest.approx(1, abs=0.06)
    assert resampled(stripes, is_sharp=False).std() / stripes.std() == pytest.approx(np.cos(np.pi / period), abs=0.02)


@pytest.mark.parametrize("zoom", [0.5, 0.8, 1, 1.7])
@pytest.mark.parametrize("shift", [0.2, 0.5, 0.7])
def test_an_edge_gets_no_halo(zoom, shift):
    shown = resampled(np.where(X + X.T[:60, :1] // 7 < 121, 60, 200), zoom, shift)
    assert (shown.min(), shown.max()) == pytest.approx((60, 200), abs=0.6)


@pytest.mark.parametrize("zoom", [0.25, 0.4, 0.6])
def test_stripes_too_fine_for_the_picture_leave_no_moire(zoom):
    stripes = 128 + 80 * np.sin(np.pi * min(1.55 * zoom, 0.93) * X)
    assert resampled(stripes, zoom).std() < 0.08 * stripes.std()


def fine_detail(image):
    grey = image[20:-20, 20:-20, 1].astype(np.float32)
    return (grey - cv2.GaussianBlur(grey, (0, 0), 1)).std()


def test_interpolation_is_an_option_that_a_layout_keeps(photos, tmp_path):
    sharp, soft = (sp.stitch(photos, interpolation=name) for name in ("auto", "bilinear"))
    assert fine_detail(sharp.image) > 1.1 * fine_detail(soft.image)
    for panorama in sharp, soft:
        panorama.layout.save(tmp_path / "layout")
        assert np.array_equal(sp.Layout.load(tmp_path / "layout").render(photos).image, panorama.image)
    with pytest.raises(ValueError, match="interpolation"):
        sp.stitch(photos, interpolation="cubic")


def test_measurements_are_sampled_bilinearly(photos):
    frames = [7400 + photo[..., 1].astype(np.uint16) for photo in photos]
    assert np.array_equal(sp.stitch(frames).image, sp.stitch(frames, interpolation="bilinear").image)
