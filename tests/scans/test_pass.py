"""A train passes a fixed camera."""

from functools import cache

import cv2
import numpy as np
import pytest

import spwarp_stream as sp

from .sliding_scenes import (
    CARRIAGE,
    CARRIAGES,
    GREEN,
    HEIGHT,
    LENGTH,
    RED,
    TRAIN_HEIGHT,
    WIDTH,
    passing,
    patches,
    texture,
    train,
)

pytestmark = pytest.mark.filterwarnings("error::spwarp_stream.StitchWarning")

STEADY = np.arange(WIDTH + 60, -LENGTH - 60, -21.3)


def from_speeds(speeds, start=WIDTH + 30):
    return start - np.cumsum(speeds)


CLIPS = {
    "steady": {"noses": STEADY},
    "to the right": {"noses": STEADY[::-1]},
    "from slow to more than a window a frame": {"noses": from_speeds(np.linspace(6, 44, 57))},
    "stops and backs up": {
        "noses": from_speeds(
            [*[24] * 22, *range(24, -8, -3), -4, -1, *[0] * 8, 0.2, 0.4, 1, *range(2, 24, 3), *[24] * 30]
        )
    },
    "repeated and dropped frames": {"noses": from_speeds([19, 19, 19, 0, 38, 19, 19, 19, 38, 19] * 7)},
    "sloping": {"noses": STEADY, "degrees": 4},
    "shaking": {"noses": STEADY, "shake": 3},
    "behind a post": {"noses": STEADY, "post": WIDTH // 2 - 5},
}
RECOGNISED = {"shaking", "behind a post", "stops and backs up"}  # the others name their motion, which is quicker


@cache
def clip(name="steady"):
    return passing(**CLIPS[name])


@cache
def steady():
    return sp.stitch(clip()[0])


def check_train(panorama, maps, upright=lambda points: points):
    """All frames put the train at one place, level and at its true size, and the picture there is the train."""
    points = np.stack(np.meshgrid(np.arange(0, LENGTH, 50), [5, 75]), axis=-1).reshape(-1, 2)
    corners = []
    for index, frame_from_train in list(enumerate(maps))[::3]:
        in_frame = points @ frame_from_train[:, :2].T + frame_from_train[:, 2]
        seen = (in_frame[:, 0] > 0) & (in_frame[:, 0] < WIDTH)
        if seen.sum() >= 6:
            landed = panorama.to_panorama(index, upright(in_frame[seen]))
            assert np.allclose(panorama.to_frame(index, landed), upright(in_frame[seen]), atol=0.01)
            corners += list(upright(landed) - points[seen])
    corner = np.median(corners, axis=0)
    assert np.abs(corners - corner).max() < 1.5
    image = panorama.image if upright(corner)[0] == corner[0] else panorama.image.swapaxes(0, 1)
    shown = cv2.warpAffine(image, np.c_[np.eye(2), -corner], (LENGTH, TRAIN_HEIGHT))
    assert np.abs(cv2.blur(shown - train()[..., :3].astype(float), (5, 5)))[3:-3, 3:-3].mean() < 2
    assert len(patches(image, RED)) == CARRIAGES


@pytest.mark.parametrize("name", CLIPS)
def test_the_whole_train_in_true_proportions(name):
    frames, maps = clip(name)
    panorama = (
        steady() if name == "steady" else sp.stitch(iter(frames), motion="auto" if name in RECOGNISED else "pass")
    )
    assert panorama.motion == "pass"
    check_train(panorama, maps)
    assert len(patches(panorama.image, GREEN)) <= 1
    assert panorama.mask.all()
    assert len(panorama.image) < 1.6 * TRAIN_HEIGHT


def test_up_the_frame():
    frames, maps = clip()
    check_train(sp.stitch(frame.swapaxes(0, 1) for frame in frames), maps, lambda points: points[..., ::-1])


def test_a_track_that_recedes():
    middle = np.array([[1, 0, WIDTH / 2], [0, 1, HEIGHT / 2], [0, 0, 1]])
    oblique = middle @ [[1, 0, 0], [0.05, 1, 0], [0.4 / WIDTH, 0, 1]] @ np.linalg.inv(middle)
    frames = [cv2.warpPerspective(frame, oblique, (WIDTH, HEIGHT), borderMode=1) for frame in clip()[0]]
    panorama = sp.stitch(frames)
    doors = patches(panorama.image, RED)
    assert np.diff(sorted(doors[:, 0])) == pytest.approx([CARRIAGE] * (CARRIAGES - 1), abs=2)
    assert doors[:, 2:4] == pytest.approx(np.tile([20, 46], (CARRIAGES, 1)), abs=2)
    assert np.ptp(doors[:, 1]) <= 1


def test_a_train_that_comes_to_fill_the_view():
    frames = clip()[0]
    panorama = sp.stitch(frame[80:160] for frame in frames)
    assert panorama.motion == "pass"
    assert np.diff(sorted(patches(panorama.image, RED)[:, 0])) == pytest.approx([CARRIAGE] * (CARRIAGES - 1), abs=1)


def test_waiting_and_standing_add_no_keyframes():
    frames = clip()[0]
    panorama = sp.stitch([frames[0]] * 30 + frames[:30] + [frames[29]] * 30 + frames[30:], motion="pass")
    assert abs(len(panorama.keyframes) - len(steady().keyframes)) <= 1
    assert set(range(50, 100)) <= set(panorama.frames)


def test_options():
    with pytest.warns(sp.StitchWarning, match="^warp and blend have no effect on a pass"):
        panorama = sp.stitch(clip()[0], scale=0.4, crop=False, blend="linear", warp="apap", reference=20)
    assert panorama.image.shape[0] == pytest.approx(0.4 * HEIGHT, abs=1)
    assert np.diff(sorted(patches(panorama.image, RED)[:, 0])) == pytest.approx(0.4 * CARRIAGE, abs=1)


@pytest.mark.parametrize("option", [{"subjects": "remove"}, {"denoise": True}, {"rotate": (0, 0, 5)}, {"crop": "warp"}])
def test_an_option_without_effect_says_so(option):
    with pytest.warns(sp.StitchWarning, match=f"^{next(iter(option))}.* has no effect on a pass"):
        panorama = sp.stitch(clip()[0], motion="pass", **option)
    check_train(panorama, clip()[1])


def test_threads_change_nothing():
    assert np.array_equal(sp.stitch(clip()[0], threads=1).image, steady().image)


def test_a_saved_layout_renders_the_same(tmp_path):
    frames = clip()[0]
    steady().layout.save(tmp_path / "train.layout")
    layout = sp.Layout.load(tmp_path / "train.layout")
    again = layout.render(frames)
    assert again.motion == "pass"
    assert np.array_equal(again.image, steady().image)
    labels = layout.render([np.full((HEIGHT, WIDTH), index, np.int32) for index in range(len(frames))], labels=True)
    assert np.unique(labels.image).tolist() == steady().keyframes


def test_status_and_preview():
    updates = [(update.status, update.index == 55 and update.preview()) for update in sp.stream(clip()[0])]
    assert {status for status, _ in updates[40:55]} <= {"keyframe", "tracked"}
    assert max(updates[55][1].shape) <= 1024
    assert len(patches(updates[55][1], RED)) == CARRIAGES


def test_two_trains_are_two_scenes():
    frames = clip()[0] + clip()[0][-1:] * 20 + clip("to the right")[0]
    assert [len(patches(panorama.image, RED)) for panorama in sp.stitch_all(frames)] == [CARRIAGES] * 2


def test_something_short_is_a_pass_only_if_asked_for():
    frames = passing(np.arange(WIDTH + 30, -CARRIAGE - 30, -17.0), length=CARRIAGE)[0]
    with pytest.raises(sp.AlignmentError, match="never moves"):
        sp.stitch(frames)
    assert len(patches(sp.stitch(frames, motion="pass").image, RED)) == 1


def pan_under_a_ticker():
    scene, ticker = texture(4, 1100, HEIGHT).astype(np.uint8), texture(5, WIDTH, 24).astype(np.uint8)
    return [np.vstack([scene[:-24, x : x + WIDTH], ticker]) for x in range(0, 600, 25)]


def test_a_pan_under_a_ticker_is_no_pass():
    assert sp.stitch(pan_under_a_ticker()).motion != "pass"


def test_a_pass_that_the_clip_does_not_bear_out():
    with pytest.raises(sp.AlignmentError, match="nothing passes"):
        sp.stitch(clip()[0][:1] * 5, motion="pass")
    scene = texture(4, 800, HEIGHT).astype(np.uint8)
    with pytest.raises(sp.AlignmentError, match="the whole view moves"):
        sp.stitch([scene[:, x : x + WIDTH] for x in range(0, 400, 9)], motion="pass")


def test_a_train_that_is_lost_draws_a_warning():
    frames = [frame.copy() for frame in clip()[0][:52]]
    for index in range(40, 52):
        frames[index][80:160] = texture(index, WIDTH, TRAIN_HEIGHT)
    with pytest.warns(sp.StitchWarning, match="could not be followed"):
        assert sp.stitch(frames).motion == "pass"


def test_a_pan_after_the_pass_is_another_scene():
    scene = texture(4, 700, HEIGHT).astype(np.uint8)
    frames = clip()[0] + [scene[:, x : x + WIDTH] for x in range(0, 380, 19)]
    assert [panorama.motion == "pass" for panorama in sp.stitch_all(frames)] == [True, False]
