"""The poses of the frames between keyframes, once a wide lens is known.

Tracking gave each a homography and the offsets of some points from it. That holds only near those
points, so the frame's rotation is fitted to them, and both are worked out again for the whole frame.
"""

from collections.abc import Mapping

import numpy as np

from ..geometry.cameras import Camera, half_diagonal, normalise
from ..geometry.grid import cells_for, lattice
from ..geometry.homography import Matches, fit_homography, project
from ..geometry.points import inside
from ..scene.relative_pose import RelativePose
from .motion import Motion, fit_rotation

_CELLS = 200  # per frame: offsets are interpolated between that many points, about as many as were tracked
_HANDOVER = 0.04  # of the half diagonal, inside the first keyframe's border: the second must hold from there on
_FEWEST_POINTS = 8  # twice what a homography needs


def through_lens(poses: Mapping[int, RelativePose], motion: Motion) -> dict[int, RelativePose]:
    cameras = motion.cameras
    return {
        index: _refitted(pose, *(cameras[keyframe] for keyframe in pose.keyframes))
        if all(keyframe in cameras and cameras[keyframe].is_wide for keyframe in pose.keyframes)
        else pose
        for index, pose in poses.items()
    }


def _refitted(pose: RelativePose, first: Camera, second: Camera) -> RelativePose:
    assert first.lens is not None
    size, (places, offsets) = first.size, np.hsplit(pose.parallax.astype(float), 2)
    if len(places) < _FEWEST_POINTS:
        return pose
    seen = first.rays(project(pose.keyframe_from_frame[0], places * size) + offsets)
    world_from_frame = fit_rotation(first.lens.rays(normalise(places * size, size)), seen)
    points = lattice(size, cells_for(size, _CELLS)).reshape(-1, 2)
    a, b = (camera.pixels(first.lens.rays(normalise(points, size)) @ world_from_frame.T) for camera in (first, second))
    near = inside(a, size, -_HANDOVER * half_diagonal(size))
    beyond = ~inside(a, size, _HANDOVER * half_diagonal(size)) & inside(b, size, -_HANDOVER * half_diagonal(size))
    if near.sum() < _FEWEST_POINTS:
        return pose
    to_first = fit_homography(Matches(points[near], a[near]))
    exact = np.hstack([points / size, a - project(to_first, points)]).astype(np.float16)
    own = RelativePose((pose.keyframes[0], pose.keyframes[0]), np.array([to_first] * 2), exact)
    if first is second or beyond.sum() < _FEWEST_POINTS:
        return own
    homographies = np.array([to_first, fit_homography(Matches(points[beyond], b[beyond]))])
    return RelativePose(pose.keyframes, homographies, own.parallax)
