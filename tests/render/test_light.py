"""Exposure, shading and defective photos, against the wall that the frames were cut from."""

import cv2
import numpy as np
import pytest

import spwarp_stream as sp
from spwarp_stream.imaging.sharpness import patch_sharpness

from .. import scenes
from ..scenes import SIZE, seen_from

X, Y = np.meshgrid(*(np.linspace(-1, 1, side) for side in SIZE))
ROW = [(700 + 170 * step, 170) for step in range(6)]
TILES = [(700 + 300 * column, 60 + 220 * row) for row in range(2) for column in range(4)]


def truths(places):
    return [scenes.window(x, y) * 0.75 for x, y in places]


def shot(light, seed=0):
    noise = np.random.default_rng(seed).normal(0, 1, light.shape)
    return (light + noise).round().clip(0, 255).astype(np.uint8)


def layout_of(places):
    return sp.stitch([shot(truth) for truth in truths(places)], crop=False).layout


@pytest.fixture(scope="module")
def row():
    return layout_of(ROW)


@pytest.fixture(scope="module")
def tiles():
    return layout_of(TILES)


def ratios(panorama, wanted):
    """(frames, 6, 8): the picture's brightness over the truth's, in blocks."""

    def blocks(image):
        return image.reshape(6, 50, 8, 50, -1).sum(axis=(1, 3, 4))

    pairs = [(seen_from(panorama, index), truth) for index, truth in enumerate(wanted)]
    return np.array(
        [blocks(shown * seen[..., None]) / blocks(truth * seen[..., None]) for (shown, seen), truth in pairs]
    )


@pytest.mark.parametrize("odd", [0, 2])
@pytest.mark.parametrize("gain", [0.3, 1.3])
def test_one_odd_exposure_leaves_the_rest_as_they_were(row, odd, gain):
    wanted = truths(ROW)
    panorama = row.render([shot(truth * (gain if index == odd else 1)) for index, truth in enumerate(wanted)])
    assert np.abs(ratios(panorama, wanted) - 1).max() < 0.03


SHADINGS = {
    "slope": 1 + 0.1 * X,
    "slope across": 1 - 0.08 * X + 0.1 * Y,
    "off-centre vignette": 1 - 0.12 * ((X - 0.4) ** 2 + (Y + 0.3) ** 2),
    "dark side": 1 - 0.35 * ((X + 1) / 2) ** 4,
    "hot spot": 0.6 + 0.4 * np.exp(-1.5 * ((X + 0.3) ** 2 + Y**2)),
}


@pytest.mark.parametrize("name", SHADINGS)
def test_shading_of_any_shape_is_removed_from_tiles(tiles, name):
    wanted = truths(TILES)
    found = ratios(tiles.render([shot(truth * SHADINGS[name][..., None]) for truth in wanted]), wanted)
    assert found.max() / found.min() < 1.08


def test_a_slope_does_not_add_up_along_a_row(row):
    wanted = truths(ROW)
    found = ratios(row.render([shot(truth * SHADINGS["slope"][..., None]) for truth in wanted]), wanted)
    assert np.abs(found - 1).max() < 0.03


def test_light_that_fades_along_a_row_is_no_slope(row):
    wanted = truths(ROW)
    found = ratios(row.render([shot(truth * 0.88**index) for index, truth in enumerate(wanted)]), wanted)
    assert found.max() / found.min() < 1.05


def test_gains_apply_to_light_and_not_to_a_cameras_squeezed_highlights(row):
    def recorded(light):
        return 255 * light / (1 + 0.6 * light)

    lights = [truth / 140 for truth in truths(ROW)]
    frames = [shot(recorded(light * (0.5 if index == 0 else 1))) for index, light in enumerate(lights)]
    assert np.abs(ratios(row.render(frames), list(map(recorded, lights))) - 1).max() < 0.03


def test_a_highlight_comes_from_the_frame_that_kept_it(row):
    wanted = truths(ROW)
    frames = [shot(truth * (2.2 if index == 2 else 1)) for index, truth in enumerate(wanted)]
    assert (frames[2] == 255).mean() > 0.15
    assert scenes.difference(row.render(frames), 2, wanted[2]) < 2


def test_a_strip_that_only_a_burnt_out_frame_saw_does_not_tint_the_sky_below():
    places = [(700, 60), (900, 60), (1000, 20), (1100, 60), (1300, 60)]
    wanted = truths(places)
    panorama = layout_of(places).render(
        [shot(truth * (2.2 if index == 2 else 1)) for index, truth in enumerate(wanted)]
    )
    for index in 1, 3:
        errors = (seen_from(panorama, index)[0] - wanted[index])[10:30, 10:-10]
        assert np.abs(errors.reshape(20, 10, -1).mean(axis=(0, 2))).max() < 4


def test_a_bright_window_keeps_what_its_photo_shows(row):
    """The camera closes down for the window, which at the others' exposure would lie far above white."""
    wall = scenes.wall() * 0.6
    wall[200:400, 1190:1310] = 260 + 0.6 * scenes.wall()[220:420, 300:420]
    frames = [shot(wall[y : y + 300, x : x + 400] * (0.55 if 850 < x < 1250 else 1)) for x, y in ROW]
    window = np.s_[40:220, 160:260]
    shown, photo = seen_from(row.render(frames), 2)[0][window], frames[2][window]
    assert photo.max() < 245
    assert (shown > 250).mean() < 0.01
    assert np.corrcoef(shown.ravel(), photo.ravel())[0, 1] > 0.9
    assert shown.std() > 0.5 * photo.std()


def test_sun_and_shade_look_about_as_their_own_frames_do(row):
    wall = scenes.wall() * np.interp(np.arange(2880), [900, 1750], [0.3, 1.6])[:, None]
    lights = [wall[y : y + 300, x : x + 400] for x, y in ROW]
    frames = [shot(light * 110 / light.mean()) for light in lights]
    panorama = row.render(frames)
    assert lights[-1].mean() > 3 * lights[0].mean()
    for index in range(len(ROW)):
        assert seen_from(panorama, index)[0].mean() == pytest.approx(110, rel=0.2)


@pytest.mark.parametrize("reference", [0, 2])
def test_the_reference_keeps_its_exposure(reference, tmp_path):
    frames = [shot(truth * gain) for truth, gain in zip(truths(ROW), (0.6, 0.8, 1, 0.8), strict=False)]
    panorama = sp.stitch(frames, reference=reference)
    assert scenes.difference(panorama, reference, frames[reference]) < 1.5
    panorama.layout.save(tmp_path / "layout")
    assert np.array_equal(sp.Layout.load(tmp_path / "layout").render(frames).image, panorama.image)


def flash(light):
    return light * (1.1 + 0.9 * np.exp(-2 * (X**2 + (Y - 0.5) ** 2)))[..., None]


def green(light):
    return np.where((Y > 0.4)[..., None], (0, 135, 0), light)


def bands(light):
    return light * (1 + 0.2 * np.sin(14 * Y))[..., None]


def blurred(light):
    return cv2.GaussianBlur(light, (0, 0), 2)


@pytest.mark.parametrize("blend", ["multiband", "linear"])
@pytest.mark.parametrize("spoil", [flash, green, bands, blurred])
def test_a_bad_photo_gives_way_to_its_neighbours(row, spoil, blend):
    wanted = truths(ROW)
    frames = [shot(spoil(truth) if index == 3 else truth) for index, truth in enumerate(wanted)]
    clean = row.render([shot(truth) for truth in wanted], blend=blend).image
    gaps = np.abs(row.render(frames, blend=blend).image.astype(int) - clean)[5:-5]
    assert np.abs(frames[3] - wanted[3]).mean() > 4
    assert np.percentile(gaps, 99.5) < 6


def thermal(places, drift=0):
    return [(7400 + drift * index + truth[..., 1]).astype(np.uint16) for index, truth in enumerate(truths(places))]


def test_measurements_keep_their_values(row):
    frames = thermal(ROW, drift=40)
    panorama = row.render(frames)
    owners = row.render([np.full(SIZE[::-1], index, np.uint8) for index in range(6)], labels=True).image
    for index in (0, 5):  # the ends, which only one frame sees
        own = np.s_[20:-20, 20:120] if index == 0 else np.s_[20:-20, -120:-20]
        assert (owners[own] == index).all()
        assert (seen_from(panorama, index)[0] - frames[index])[own].mean() == pytest.approx(0, abs=0.5)
    assert frames[0].min() <= panorama.image[panorama.mask].min()


@pytest.mark.parametrize("exposure", [False, True])
def test_exposure_false_changes_no_value(exposure):
    wanted = truths(ROW[:3])
    for truth, level in zip(wanted, (100, 120, 140), strict=True):
        truth *= level / 120
        truth[240:] = level
    image = sp.stitch([truth.astype(np.uint8) for truth in wanted], exposure=exposure).image[255:-5]
    assert np.isin(image, (100, 120, 140)).mean() > 0.97 or exposure
    assert np.ptp(image) == pytest.approx(0 if exposure else 40, abs=3)


def test_twelve_bits_in_sixteen_are_equalised(row):
    wanted = [truth * 16 for truth in truths(ROW)]
    frames = [(truth * (0.6 if index == 0 else 1)).astype(np.uint16) for index, truth in enumerate(wanted)]
    assert np.abs(ratios(row.render(frames), wanted) - 1).max() < 0.03


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_patch_sharpness(dtype):
    pixels = scenes.window(900, size=(60, 40)).astype(dtype)
    patch = pixels[9:31, 19:41, 1].astype(float)

    def energy(d):
        return np.array([((each[:16, d : 16 + d] - each[:16, :16]) ** 2).sum() for each in (patch, patch.T)])

    fine, coarse = (np.sqrt((energy(d) - energy(1)).prod()) for d in (2, 6))
    expected = fine / coarse, np.sqrt(coarse / 256) / patch.mean()
    assert patch_sharpness(pixels, np.array([[0.5, 0.5]]))[:, 0] == pytest.approx(expected, rel=1e-4)
