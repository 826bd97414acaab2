"""Noise, bursts, brackets and bad frames of a clip, against the wall that the frames were cut from."""

from itertools import cycle, islice, permutations

import cv2
import numpy as np
import pytest

import spwarp_stream as sp
from spwarp_stream.scene.archive import FrameArchive, Reason

from .. import scenes
from ..scenes import seen_from
from .test_light import Y, bands, blurred, flash, green

PAN = range(700, 1100, 10)
NUDGES = [(0, 0), (3, -2), (-4, 1), (2, 5), (-1, -4), (6, 2)]


def truth(x, y=170):
    return scenes.window(x, y) * 0.7 + 20


def shots(lights, noise=1.0):
    random = np.random.default_rng(0)
    for light in lights:
        yield (light + noise * random.standard_normal(light.shape, np.float32)).round().clip(0, 255).astype(np.uint8)


def gaps(panorama, index, wanted):
    """The picture less the truth, where a frame shows it."""
    shown, covered = seen_from(panorama, index)
    return (shown - wanted)[cv2.erode(covered.astype(np.uint8), np.ones((9, 9))) > 0]


def replays(panorama, frames, tmp_path):
    panorama.layout.save(tmp_path / "layout")
    return np.array_equal(sp.Layout.load(tmp_path / "layout").render(frames).image, panorama.image)


def test_a_noisy_clip_is_merged_as_it_is_read(tmp_path):
    panorama = sp.stitch(shots(map(truth, PAN), 12))
    plain = sp.stitch(shots(map(truth, PAN), 12), denoise=False)
    assert gaps(panorama, 20, truth(PAN[20])).std() < 4 < 7 < gaps(plain, 20, truth(PAN[20])).std()
    assert replays(panorama, shots(map(truth, PAN), 12), tmp_path)
    labels = panorama.layout.render((np.full((300, 400), index, np.uint8) for index in range(len(PAN))), labels=True)
    assert set(np.unique(labels.image[labels.mask])) <= set(panorama.keyframes)


@pytest.fixture
def kept(monkeypatch):
    """The frames that are stored as spares."""
    found, keep = set(), FrameArchive.keep

    def noted(archive, index, frame, reason, **others):
        found.update([index] * (reason in (Reason.BURST, Reason.NOISE, Reason.LIGHT, Reason.ABRUPT)))
        keep(archive, index, frame, reason, **others)

    monkeypatch.setattr(FrameArchive, "keep", noted)
    return found


def test_a_clean_clip_is_merged_only_on_request(clip, kept):
    plain = sp.stitch(clip)
    assert not kept
    assert np.array_equal(plain.image, sp.stitch(clip, denoise=False).image)
    assert 0 < np.abs(sp.stitch(clip, denoise=True).image.astype(int) - plain.image).mean() < 1.5


def test_frames_kept_for_merging_follow_the_scene(kept):
    swing = list(shots(map(truth, PAN[:15]), 8))
    panorama = sp.stitch(islice(cycle(swing + swing[::-1]), 300))
    assert 10 < len(kept) <= 30 * len(panorama.keyframes) < 150


def test_what_moves_leaves_no_ghost_in_a_burst():
    lights = [truth(900 + x, 170 + y) for x, y in NUDGES]
    for step, light in enumerate(lights):
        light[230:280, 30 + 55 * step : 70 + 55 * step] += 60
    panorama = sp.stitch(shots(lights, 6))
    excess = cv2.blur((seen_from(panorama, 0)[0] - truth(900)).mean(axis=2), (9, 9))[255, 50:350:55]
    assert np.sort(excess) == pytest.approx([0, 0, 0, 0, 0, 60], abs=3)


@pytest.mark.parametrize("nudges", [NUDGES, [(0, 0)] * 6], ids=["by hand", "on a tripod"])
def test_a_burst_is_merged(nudges, tmp_path):
    photos = list(shots((truth(900 + x, 170 + y) for x, y in nudges), 8))
    panorama = sp.stitch(photos)
    assert gaps(panorama, 0, truth(900)).std() < 4
    assert replays(panorama, photos, tmp_path)


def sunlit(x, y=170):
    """More than a photo holds: the ground in front is far past white."""
    return scenes.window(x, y) * np.interp(np.arange(y, y + 300), [370, 390], [0.8, 2.4])[:, None, None]


def check_fused(panorama, index, wanted):
    shown, covered = seen_from(panorama, index)
    shown, wanted = (cv2.blur(image, (3, 3))[10:-10, 10:-10][covered[10:-10, 10:-10]] for image in (shown, wanted))
    middle, highlights = (wanted > 70) & (wanted < 120), wanted > 255
    assert highlights.mean() > 0.05
    assert np.median(shown[middle] / wanted[middle]) == pytest.approx(1, abs=0.1)
    assert (shown > 253).mean() < 0.01
    assert np.corrcoef(shown[highlights], wanted[highlights])[0, 1] > 0.8


@pytest.mark.parametrize("gains", list(permutations([0.55, 1, 1.8]))[::2])
def test_a_bracket_is_fused_in_any_order(gains, tmp_path):
    photos = list(shots(sunlit(900 + x, 170 + y) * gain for (x, y), gain in zip(NUDGES, gains, strict=False)))
    panorama = sp.stitch(photos)
    check_fused(panorama, 0, sunlit(900))
    assert replays(panorama, photos, tmp_path)


@pytest.mark.parametrize("by_view", [True, False])
def test_brackets_are_fused_in_a_panorama(by_view):
    order = [(x, gain) for x in (700, 920, 1140) for gain in (0.55, 1, 1.8)]
    order = order if by_view else sorted(order, key=lambda each: each[1])
    panorama = sp.stitch(shots(sunlit(x) * gain for x, gain in order))
    for index, (x, gain) in enumerate(order):
        if gain == 1:
            check_fused(panorama, index, sunlit(x))


def test_black_exposures_give_a_bracket_their_lamp_and_not_their_shadows():
    wall = scenes.wall() * 0.5
    wall[230:290, 1050:1170] = 500 + 6.0 * scenes.wall()[300:360, 400:520]
    # A camera cuts off what lies near black.
    lights = [
        (wall[170 + y : 470 + y, 900 + x : 1300 + x] * gain - cut).clip(0)
        for (x, y), gain, cut in zip(NUDGES, (1, 0.35, 0.11, 0.09), (0, 3, 6, 6), strict=False)
    ]
    photos = list(shots(lights))
    assert np.median(photos[2]) < 4
    shown, lamp, ground = seen_from(sp.stitch(photos), 0)[0], np.s_[66:114, 156:264], np.s_[150:290, 10:390]
    assert np.abs(cv2.blur(shown - lights[0], (3, 3))[ground]).mean() < 2
    assert (shown[lamp] > 253).mean() < 0.02
    assert np.corrcoef(shown[lamp].ravel(), lights[0][lamp].ravel())[0, 1] > 0.8


def test_exposure_false_fuses_nothing():
    panorama = sp.stitch(shots(sunlit(900) * gain for gain in (0.55, 1, 1.8)), exposure=False)
    assert np.abs(gaps(panorama, 1, sunlit(900).clip(0, 255))).mean() < 1.5


@pytest.mark.parametrize("spoil", [blurred, green, flash, bands])
@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.filterwarnings("ignore:the picture has")  # only the bad photo has the last two rows
def test_a_retake_replaces_a_bad_photo(spoil, is_first):
    bad, retake = spoil(truth(1100)), truth(1103, 168)
    lights = [truth(700), truth(900), *([bad, retake] if is_first else [retake, bad])]
    assert scenes.difference(sp.stitch(shots(lights)), 2 + is_first, retake) < 1.2


@pytest.mark.parametrize("spoil", [green, flash, bands, blurred])
def test_a_bad_first_frame_has_a_stand_in(spoil):
    lights = [truth(x) for x in PAN]
    assert scenes.difference(sp.stitch(shots([spoil(lights[0]), *lights[1:]])), 2, lights[2]) < 1.2


@pytest.mark.parametrize("spoil", [green, flash])
def test_a_bad_keyframe_in_a_clip_is_covered(spoil):
    lights = [truth(x) for x in PAN]
    panorama = sp.stitch(shots(spoil(light) if i == 20 else light for i, light in enumerate(lights)), reference=20)
    assert 20 in panorama.keyframes
    assert scenes.difference(panorama, 21, lights[21]) < 1.2


def test_a_fade_from_black_is_at_full_brightness():
    lights = [truth(x) for x in PAN]
    panorama = sp.stitch(shots((light * min((index + 1) / 10, 1) for index, light in enumerate(lights)), 2))
    for index in (9, 39):
        found = gaps(panorama, index, lights[index])
        assert abs(found.mean()) < 2
        assert found.std() < 3


def test_a_slow_fade_is_no_bracket():
    lights = [truth(700 + 2 * index) * 0.6 for index in range(60)]
    panorama = sp.stitch(shots(light * min(0.4 + index / 20, 1) for index, light in enumerate(lights)), denoise=True)
    assert scenes.difference(panorama, 20, lights[20]) < 1.2


@pytest.mark.parametrize("upright", [False, True])
def test_flicker_in_every_frame_is_averaged_out(upright):
    lights = [truth(x) * (1 + 0.12 * np.sin(12 * Y + 2.1 * x))[..., None] for x in PAN]
    turn = (lambda image: image.swapaxes(0, 1)) if upright else (lambda image: image)
    shown, _ = seen_from(sp.stitch(shots(map(turn, lights)), crop=False), 20, (300, 400) if upright else (400, 300))
    ratios = cv2.blur(turn(shown), (9, 9)) / cv2.blur(truth(PAN[20]), (9, 9))
    assert ratios[10:-10, 10:-10].std() < 0.025


def test_photos_of_different_views_are_not_merged():
    """A photo that covers a part of another would leave its outline in the sky."""
    random = np.random.default_rng(0)
    views = [scenes.window(x) for x in (400, 445, 490, 750, 1000, 1250, 1500)]
    photos = [(photo + random.normal(0, 9, photo.shape)).clip(0, 255).astype(np.uint8) for photo in views]
    assert np.array_equal(sp.stitch(photos).image, sp.stitch(photos, denoise=False).image)
