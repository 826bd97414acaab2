"""A level picture however the camera was held, and the choice between a plane and a cylinder."""

import numpy as np
import pytest

import spwarp_stream as sp
from spwarp_stream.geometry.gravity import WorldLines, estimate_gravity
from spwarp_stream.geometry.surfaces import rotation_about_pole

from ..scenes import frames, pan, view


def lean(panorama, index, camera):
    """Degrees between the picture's y and the true vertical, ahead of the camera."""
    x, z = np.sin(np.radians(camera.yaw)), np.cos(np.radians(camera.yaw))
    top, bottom = panorama.to_panorama(index, camera.see(np.array([[x, -0.15, z], [x, 0.05, z]])))
    return abs(np.degrees(np.arctan2(*(bottom - top))))


@pytest.mark.parametrize(
    ("sweep", "rolls"),
    [(110, np.linspace(12, 20, 40)), (110, 14 * np.sin(np.arange(40) / 5)), (24, np.full(40, -9))],
    ids=["held", "rocking", "narrow"],
)
def test_a_rolled_camera_gives_a_level_picture(sweep, rolls):
    views = [view(yaw, 0, roll) for yaw, roll in zip(np.linspace(0, sweep, 40), rolls, strict=True)]
    panorama = sp.stitch(frames(views))
    assert max(lean(panorama, index, views[index]) for index in panorama.frames[::5]) < 1


@pytest.mark.parametrize(("count", "turned"), [(2, 0), (2, 1), (3, 1), (5, 2)])
def test_one_photo_on_its_side_does_not_turn_the_rest(count, turned):
    views = pan(0, 25 * (count - 1), count, pitch=0)
    photos = frames(views)
    photos[turned] = np.rot90(photos[turned])
    panorama = sp.stitch(photos)
    assert max(lean(panorama, index, views[index]) for index in range(count) if index != turned) < 1.5


def test_the_horizon_alone_levels_a_rolled_camera():
    cameras = [view(yaw, 0, 6) for yaw in (-4, 0, 4)]
    axes = np.array([(c.world_from_pixels @ np.vstack([np.eye(2), [0, 0]])).T * c.focal for c in cameras])
    axes = np.concatenate([axes, np.cross(axes[:, :1], axes[:, 1:])], axis=1)
    ends = np.tile([[-np.sin(0.4), 0, np.cos(0.4)], [np.sin(0.4), 0, np.cos(0.4)]], (3, 1, 1))
    down = estimate_gravity(axes, WorldLines(ends, np.full(3, 0.8)))
    assert rotation_about_pole(down, np.eye(3)[2]) == pytest.approx(np.eye(3), abs=0.01)


def test_lines_earn_a_wide_view_its_plane_in_any_order():
    photos = frames(pan(-36, 36, 5, pitch=10))
    assert all("plane" in repr(sp.stitch([photos[i] for i in order])) for order in ([0, 1, 2, 3, 4], [3, 0, 4, 2, 1]))
    assert "cylinder" in repr(sp.stitch(photos, lines=False))
