"""Placing a travelling camera's keyframes on the plane that they see, upright and at their own resolution.

Rotations and similarities of the plane are complex numbers here.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..errors import AlignmentError
from ..geometry.cameras import Camera
from ..geometry.homography import jacobians, lift, project
from ..geometry.points import centre, corners
from ..mapping.motion import Motion
from ..runtime.types import Homography, Points
from .cues import Cues

_MAX_ROLL_CANDIDATES = 64  # keyframes tried as the commonest roll: keeps the search linear in their number
_SAME_ROLL = 0.2  # radians: the wobble of a camera that is held one way up
_ROLL_WINDOW = 0.5  # radians from the commonest roll: frames further off were held another way, and do not vote
_MIN_STEADY_SHARE = 0.8  # of keyframes at the commonest roll: with fewer, the camera does not tell which way is up
_MIN_LINE_AGREEMENT = 0.25  # 1 if all lines lie along two perpendicular axes, near 0 if they point anywhere


def strip_warps(motion: Motion, reference: int | None, cues: Cues) -> dict[int, Callable[[Points], Points]]:
    """canvas_from_frame by keyframe. The canvas is the frame of ``reference``, if there is one."""
    cameras = motion.cameras
    if reference is not None:
        canvas_from_world = np.linalg.inv(cameras[reference].world_from_pixels)
    else:
        z = _upright_similarity(motion, cues)
        x, y = centre(next(iter(cameras.values())).size)  # keeps the middle frame's pixels on the canvas's
        canvas_from_world = np.array([[z.real, -z.imag, x], [z.imag, z.real, y], [0, 0, 1]])

    for camera in cameras.values():
        if lift(canvas_from_world @ camera.world_from_pixels, corners(camera.size))[:, 2].min() <= 0:
            raise AlignmentError(
                'the frames fit no plane; try projection="sphere" (--projection), or another reference'
            )
    return {keyframe: partial(onto_plane, canvas_from_world, camera) for keyframe, camera in cameras.items()}


def onto_plane(canvas_from_world: Homography, camera: Camera, points: Points) -> Points:
    rays = camera.rays(points) @ canvas_from_world.T
    return np.asarray(rays[..., :2] / np.maximum(rays[..., 2:], 1e-12))


def _upright_similarity(motion: Motion, cues: Cues) -> complex:
    """The factor on world coordinates that sets most frames upright, at their own resolution."""
    j = np.array([jacobians(c.world_from_pixels, centre(c.size)[None])[0] for c in motion.cameras.values()])
    similarities = (j[:, 0, 0] + j[:, 1, 1] + 1j * (j[:, 1, 0] - j[:, 0, 1])) / 2
    rolls = similarities / np.abs(similarities)
    alike = np.abs(rolls[:: len(rolls) // _MAX_ROLL_CANDIDATES + 1, None] - rolls) < _SAME_ROLL
    steady = alike[alike.sum(axis=1).argmax()]
    commonest = np.sign(rolls[steady].mean())
    deviations, opening = np.angle(rolls / commonest), rolls[np.argmin(list(motion.cameras))]
    rotation = np.conj(commonest) * np.exp(-1j * np.median(deviations[np.abs(deviations) < _ROLL_WINDOW]))
    has_rolled = cues.opens_upright and abs(np.angle(opening / commonest)) > _ROLL_WINDOW
    if has_rolled:
        rotation = np.conj(opening)
    if has_rolled or steady.mean() < _MIN_STEADY_SHARE:
        rotation = _aligned_with_lines(rotation, motion)
    return complex(rotation / cues.usual(dict(zip(motion.cameras, np.abs(similarities), strict=True))))


def _aligned_with_lines(rotation: complex, motion: Motion) -> complex:
    """The nearest rotation that lays the scene's lines along x and y, if they agree on one."""
    ends = np.concatenate(
        [project(motion.cameras[link.source].world_from_pixels, link.matches.source_lines) for link in motion.links]
    )
    lines = (ends[:, 1] - ends[:, 0]) @ (1, 1j) * rotation
    votes = np.sum(np.sign(lines) ** 4 * np.abs(lines))  # the fourth power makes directions 90° apart the same
    if abs(votes) > _MIN_LINE_AGREEMENT * np.abs(lines).sum():
        return rotation * np.exp(-1j / 4 * np.angle(votes))
    return rotation
