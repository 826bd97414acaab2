"""What is fixed in the frame is painted over."""

import cv2
import numpy as np
import pytest

import spwarp_stream as sp
from spwarp_stream.segmentation.captions import are_captions

from ..scenes import SIZE, difference, frames, pan, seen_from, window
from .props import PINK, is_pink, write

VIEWS = pan(0, 90, 70)


def logo(frame, index):
    frame[20:50, 300:360] = PINK
    return write(frame, "TV", 315, 43, (255, 255, 255))


def clock(frame, index):
    frame[20:48, 40:130] = PINK
    return write(frame, f"12:{index:02}", 50, 42, (255, 255, 255))


def date_stamp(frame, index):
    text = f"2024-05-01 12:00:{index // 30:02}"
    return write(write(frame, text, 61, 151, (0, 0, 0), 0.45, 1), text, 60, 150, (255, 150, 255), 0.45, 1)


def subtitles(frame, index):
    text = ["here is the square", "", "built long ago", "and its old shops"][index // 18]
    return write(write(frame, text, 88, 268, (255, 255, 255)), text, 90, 270)


@pytest.mark.parametrize("overlay", [logo, clock, date_stamp, subtitles])
def test_an_overlay_is_gone(overlay):
    clean = frames(VIEWS)
    panorama = sp.stitch(overlay(frame.copy(), index) for index, frame in enumerate(clean))
    assert panorama.mask.all()
    assert not is_pink(panorama.image).any()
    assert max(difference(panorama, index, clean[index]) for index in (0, 35, 69)) < 2


def test_a_logo_as_bright_as_the_scene_is_no_subject_where_a_view_fails_to_tell_it(monkeypatch):
    def now_and_then_wrong(coarse, view, *rest):
        return are_captions(coarse, view, *rest) & (list(coarse.warped).index(view) % 6 != 3)

    monkeypatch.setattr("spwarp_stream.segmentation.foreground.are_captions", now_and_then_wrong)
    clip = frames(VIEWS)
    for frame in clip:
        write(cv2.circle(frame, (325, 40), 24, (255, 69, 255), -1, cv2.LINE_AA), "TV", 311, 48, (255, 255, 255))
    assert not is_pink(sp.stitch(clip).image).any()


def test_a_ticker_that_nothing_saw_behind_is_cropped_off():
    clip = frames(VIEWS)
    for frame in clip:
        frame[265:] = PINK
        write(frame, "NEWS  news  NEWS  news  NEWS", 10, 290, (255, 255, 255))
    panorama = sp.stitch(clip)
    assert panorama.mask.all()
    assert panorama.mask.shape[0] > 220
    assert not is_pink(panorama.image).any()


def test_a_logo_in_the_very_corner_shows_once_rather_than_leave_a_hole():
    clip = frames(VIEWS)
    for frame in clip:
        frame[30:70, 350:] = PINK
    panorama = sp.stitch(clip)
    assert panorama.mask.all()
    assert is_pink(panorama.image).sum() < 1.1 * 40 * 50


def test_a_speck_on_the_lens_leaves_the_sky_clear():
    views = pan(0, 90, 70, pitch=18)
    y, x = np.indices(SIZE[::-1])
    shade = 1 - 0.3 * np.exp(-((x - 150) ** 2 + (y - 50) ** 2) / (2 * 5**2))
    clean = frames(views)
    panorama = sp.stitch((frame * shade[..., None]).astype(np.uint8) for frame in clean)
    for index in range(0, 70, 3):
        shown, _ = seen_from(panorama, index)
        assert shown[46:55, 146:155].mean() > 0.93 * clean[index][46:55, 146:155].mean()


def test_an_eyepiece_leaves_no_arcs():
    y, x = np.indices(SIZE[::-1])
    inside = (np.hypot(x - 205, y - 148) < 150)[..., None]
    panorama = sp.stitch(
        (60 + 0.7 * window(left, 200 + left % 7)).astype(np.uint8) * inside for left in range(600, 1200, 10)
    )
    assert panorama.mask.shape[1] > 590  # the distance travelled
    assert panorama.mask.all()
    assert panorama.image.min() > 40


def test_a_horizon_and_a_rail_stay_although_they_never_move_in_the_frame():
    clip = [window(left) for left in range(600, 1200, 10)]
    for frame in clip:
        frame[:60], frame[200:206] = 20, PINK
    panorama = sp.stitch(clip, motion="travel")
    assert panorama.mask.shape[0] > 295
    assert is_pink(panorama.image).any(axis=0).all()


def stills(step):
    return [logo(window(600 + step * index), index) for index in range(6)]


def test_a_logo_in_stills_shows_at_most_once():
    photos = stills(150)
    panorama = sp.stitch(photos)
    assert panorama.mask.all()
    assert is_pink(panorama.image).sum() < 1.1 * is_pink(photos[0]).sum()


def test_stills_without_a_logo_have_nothing_fixed():
    assert sp.stitch([window(600 + 150 * index) for index in range(6)]).layout._data.trajectory.exclusions == {}
