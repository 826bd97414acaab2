"""The camera follows the scene, whatever else moves in the frame."""

import numpy as np
import pytest

import spwarp_stream as sp
from spwarp_stream.geometry.points import scatter

from ..scenes import SIZE, frames, homography, pan, transfer_errors, view
from ..segmentation.props import paste, patchwork, texture

# What covers most of the view in every frame cannot be left out of the picture.
pytestmark = pytest.mark.filterwarnings("ignore:the picture has")


def typical_error(panorama, views):
    assert len(panorama.frames) == len(views)
    return np.median(transfer_errors(panorama, views, 4))


@pytest.mark.parametrize(
    ("size", "corner"),
    [((240, 220), (80, 50)), ((280, 250), (100, 55)), ((440, 230), (-20, 100))],
    ids=["surrounded", "in a corner", "from side to side"],
)
def test_a_large_sharp_subject_is_not_taken_for_the_scene(size, corner):
    views, subject = pan(0, 80, 60), patchwork(size)
    clip = [
        paste(frame, subject, corner[0] + 9 * np.sin(index / 7), corner[1] + 3 * np.sin(index / 5))
        for index, frame in enumerate(frames(views))
    ]
    assert typical_error(sp.stitch(clip), views) < 1.5


def test_a_slow_start_is_put_right_once_the_evidence_is_in():
    views, subject = [view(yaw) for yaw in 70 * np.linspace(0, 1, 70) ** 2.5], patchwork((280, 250))
    panorama = sp.stitch(paste(frame, subject, 100 + 0.2 * index, 55) for index, frame in enumerate(frames(views)))
    assert typical_error(panorama, views) < 1.5
    points = scatter(SIZE, 20) * (1, 0.15)
    for index in range(1, 25):
        truth = np.c_[points, np.ones(20)] @ homography(views[index], views[0]).T
        found = panorama.to_frame(0, panorama.to_panorama(index, points))
        assert np.nanmedian(np.linalg.norm(found - truth[:, :2] / truth[:, 2:], axis=1)) < 1.5


@pytest.mark.parametrize("kind", ["water", "cloud"])
def test_what_drifts_over_most_of_the_view_does_not_carry_the_camera(kind):
    """Water changes as it flows. A cloud keeps its shape, but is faint."""
    views, rows = pan(0, 60, 60, pitch=3 if kind == "cloud" else -12), np.s_[:200] if kind == "cloud" else np.s_[100:]
    a, b = (texture((1200, 200), 5 if kind == "cloud" else 2, seed) for seed in (1, 2))
    clip = frames(views)
    for index, frame in enumerate(clip):
        turn, left = 0.25 * index * (kind == "water"), round(index * (7.6 + 1.5))  # the scene moves by 7.6
        waves = (np.cos(turn) * a + np.sin(turn) * b)[:, left : left + 400]
        frame[rows] = (150 + (7 if kind == "cloud" else 25) * waves).clip(0, 255)[..., None]
    panorama = sp.stitch(clip, crop=False)
    ground = scatter(SIZE, 30) * (1, 0.3) + (0, 205 * (kind == "cloud"))
    misses = []
    for index in range(0, 40, 5):
        truth = np.c_[ground, np.ones(30)] @ homography(views[index + 20], views[index]).T
        found = panorama.to_frame(index, panorama.to_panorama(index + 20, ground))
        misses.append(np.nanmedian(np.linalg.norm(found - truth[:, :2] / truth[:, 2:], axis=1)))
    assert max(misses) < 1.5
