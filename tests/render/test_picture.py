"""The finished picture against rendered truth."""

import cv2
import numpy as np
import pytest
from scipy import ndimage

import spwarp_stream as sp
from spwarp_stream.geometry.points import scatter
from spwarp_stream.render import strips

from .. import scenes
from ..scenes import SIZE, difference, frames, pan, seen_from

COAT = np.array([250, 20, 240])


def dim(frame):
    return frame * 0.68


def exposure(panorama, truths):
    """(blocks, 3): the panorama over the truth, in blocks of each frame."""
    ratios = []
    for index, truth in truths.items():
        shown, covered = seen_from(panorama, index)
        sums = [(image * covered[..., None]).reshape(3, 100, 4, 100, 3).sum(axis=(1, 3)) for image in (shown, truth)]
        ratios.append((sums[0] / sums[1]).reshape(-1, 3))
    return np.vstack(ratios)


@pytest.mark.parametrize("blend", ["multiband", "linear", "median"])
def test_the_picture_shows_the_frames(photos, blend):
    panorama = sp.stitch(photos, blend=blend, crop=False)
    assert max(difference(panorama, index, photo) for index, photo in enumerate(photos)) < 1.5
    assert not panorama.image[~panorama.mask].any()


@pytest.mark.parametrize("blend", ["multiband", "linear"])
def test_gains_of_30_percent_and_white_balance_are_equalised_to_2_percent(blend):
    truths = [dim(frame) for frame in frames(pan(0, 140, 7))]
    gains = np.array([1.3, 0.7, 1, 0.8, 1.25, 0.7, 1.1])[:, None] * np.random.default_rng(0).uniform(0.93, 1.07, (7, 3))
    panorama = sp.stitch(
        [(truth * gain).round().astype(np.uint8) for truth, gain in zip(truths, gains, strict=True)], blend=blend
    )
    ratios = exposure(panorama, dict(enumerate(truths)))
    assert np.abs(ratios / np.median(ratios, axis=0) - 1).max() < 0.02


def test_vignetting_is_removed_and_a_long_pan_does_not_drift():
    x, y = np.meshgrid(*(np.arange(length) - (length - 1) / 2 for length in SIZE))
    falloff = 1 - 0.3 * (x**2 + y**2)[..., None] / 250**2
    truths = [dim(frame) for frame in frames(pan(0, 300, 120))]
    panorama = sp.stitch((truth * falloff).round().astype(np.uint8) for truth in truths)
    assert np.abs(exposure(panorama, {index: truths[index] for index in range(10, 110, 11)}) - 1).max() < 0.04


@pytest.fixture(scope="module")
def side_by_side():
    """A layout of two frames that share half their width. It takes frames that have nothing to match."""
    return sp.stitch([scenes.window(800), scenes.window(1000)]).layout


def test_clipped_pixels_do_not_mislead_the_gains(side_by_side):
    scene = np.full((300, 400), 200, np.uint8)
    scene[240:] = 80
    image = side_by_side.render([scene, (scene * 1.6).clip(0, 255).astype(np.uint8)]).image
    # The ground on each side of the overlap. The burnt sky suggests a gain of 1.28, not 1.6.
    assert image[270:, 400:420].mean() == pytest.approx(image[270:, 180:200].mean(), rel=0.05)


@pytest.mark.parametrize("blend", ["multiband", "linear"])
def test_a_difference_that_no_gain_explains_leaves_no_step(side_by_side, blend):
    tilt = np.linspace(-15, 15, 300)[:, None].repeat(400, axis=1)
    image = side_by_side.render([(128 + sign * tilt).astype(np.uint8) for sign in (1, -1)], blend=blend).image
    top = image[:10].mean(axis=0)
    assert top[-1] - top[0] > 25
    assert np.abs(np.diff(top)).max() < 5


def walking(views, speed):
    """Frames of a figure with thin legs, at the given pixels per frame through the picture."""
    clip = frames(views)
    for index, frame in enumerate(clip):
        x = round(150 + speed * index)
        frame[120:190, x : x + 26] = frame[190:240, x : x + 7] = frame[190:240, x + 19 : x + 26] = COAT
    return clip


@pytest.mark.parametrize("speed", [-1.5, 0.7, 2])
def test_a_moving_object_is_shown_and_never_cut(speed):
    panorama = sp.stitch(walking(pan(0, 130, 80), speed), projection="cylinder")
    redness = np.minimum(panorama.image[..., 0], panorama.image[..., 2]).astype(int) - panorama.image[..., 1]
    figures, count = ndimage.label(redness > 45)
    assert count >= 1
    for number in range(1, count + 1):
        assert 0.85 < (figures == number).sum() / (70 * 26 + 50 * 14) < 1.3
        assert np.median(redness[figures == number]) > 200


def test_an_object_that_never_stirs_in_the_frame_is_an_overlay():
    image = sp.stitch(walking(pan(0, 130, 80), 0), projection="cylinder").image.astype(int)
    assert (np.minimum(image[..., 0], image[..., 2]) - image[..., 1]).max() < 45


def test_the_median_removes_it():
    image = sp.stitch(walking(pan(0, 130, 80), 0.7), blend="median").image.astype(int)
    assert (np.minimum(image[..., 0], image[..., 2]) - image[..., 1]).max() < 45


def test_the_crop_is_filled_nearly_largest_and_followed_by_the_mapping(photos, photo_panorama):
    cropped = sp.stitch(photos, crop=True)
    shifts = photo_panorama.to_panorama(2, scatter(SIZE)) - cropped.to_panorama(2, scatter(SIZE))
    (left, top), (height, width) = shifts[0].round().astype(int), cropped.mask.shape
    assert np.allclose(shifts, (left, top))
    assert cropped.mask.all()
    assert np.array_equal(cropped.image, photo_panorama.image[top : top + height, left : left + width])
    padded = np.pad(photo_panorama.mask, 1)[top : top + height + 2, left : left + width + 2]
    assert not any(side[1:-1].all() for side in (padded[0], padded[-1], padded[:, 0], padded[:, -1]))
    assert width * height > 0.97 * 300 * (photo_panorama.mask.shape[1] - 12)


def test_auto_crop_spares_a_picture_that_is_no_rectangle():
    stairs = [scenes.window(900 + 170 * step, 110 * step) for step in range(4)]
    assert not sp.stitch(stairs).mask.all()
    with pytest.warns(sp.StitchWarning, match="the crop leaves out"):
        assert sp.stitch(stairs, crop=True).mask.all()


def test_a_hole_does_not_shrink_the_crop(photos):
    alpha = np.full((300, 400, 1), 255, np.uint8)
    alpha[140:160, 30:50] = 0
    panorama = sp.stitch([np.dstack([photos[0], alpha]), *photos[1:]], crop=True)
    assert panorama.mask.shape == pytest.approx(sp.stitch(photos, crop=True).mask.shape, abs=3)
    assert 300 < (~panorama.mask).sum() < 1200


@pytest.mark.parametrize("by", ["mask", "alpha"])
def test_masked_pixels_are_kept_from_matching_and_from_the_picture(clip_frames, clip_views, by):
    usable = np.ones((300, 400), bool)
    usable[:70] = usable[210:] = usable[:, :40] = False
    junk = np.random.default_rng(0).integers(0, 2, (50, 50, 1)).repeat(6, 0).repeat(8, 1) * COAT
    spoilt = [np.where(usable[..., None], frame, junk).astype(np.uint8) for frame in clip_frames]
    with_alpha = [np.dstack([frame, usable * np.uint8(255)]) for frame in spoilt]
    panorama = sp.stitch(spoilt, mask=usable) if by == "mask" else sp.stitch(with_alpha)
    assert np.median(scenes.transfer_errors(panorama, clip_views, 3)) < 0.5
    assert difference(panorama, 15, clip_frames[15]) < 2
    assert panorama.mask.shape[0] < 150


def test_black_pixels_are_content():
    scene = scenes.wall().copy()
    scene[170:260, 1000:1300] = 0
    panorama = sp.stitch([scene[170:470, x : x + 400] for x in (800, 1000, 1200)])
    assert panorama.mask.all()
    assert panorama.mask.shape[0] > 295
    assert panorama.image[10:70, 220:480].max() <= 1


def test_shrinking_filters(photos):
    checks = (np.indices((300, 400)).sum(axis=0) % 2 * 40 - 20)[..., None]
    small = sp.stitch([(dim(photo) + 30 + checks).astype(np.uint8) for photo in photos], scale=0.31, crop=False)
    clean = sp.stitch([(dim(photo) + 30).astype(np.uint8) for photo in photos], crop=False)
    assert small.mask.shape == pytest.approx(0.31 * np.array(clean.mask.shape), abs=2)
    shown, covered = seen_from(small, 1)
    expected = cv2.resize(cv2.resize(dim(photos[1]) + 30, None, fx=0.31, fy=0.31, interpolation=cv2.INTER_AREA), SIZE)
    assert np.abs(shown - expected)[covered].mean() < 4
    # Unfiltered, black and white pixels in turn would beat with the output's into a moiré of some 40 grey levels.
    fine = (np.indices((300, 400)).sum(axis=0) % 2 * 255).astype(np.uint8)
    grey = small.layout.render([fine] * 3)
    assert grey.image[grey.mask].std() < 5


def test_a_large_picture_is_kept_on_disk(monkeypatch, photos, photo_panorama):
    monkeypatch.setattr(strips, "_IN_MEMORY_BYTES", 1000)
    panorama = sp.stitch(photos, crop=False)
    assert isinstance(panorama.image, np.memmap)
    assert np.array_equal(panorama.image, photo_panorama.image)
