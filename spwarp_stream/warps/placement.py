"""Choosing the projection, and each keyframe's place on it before parallax is corrected."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..errors import AlignmentError
from ..geometry.grid import map_each
from ..geometry.homography import centre, corners, jacobians, lift, magnification, project, scatter
from ..geometry.surfaces import Surface, downwards, frame_about, latitudes, longitudes, nearest_turn
from ..graph.cameras import Camera, half_diagonal
from ..graph.links import by_keyframe, strongest_tree
from ..graph.motion import Motion, MotionFitter
from ..options import Options
from ..runtime.types import Array, Size

_PLEASANT_ENLARGEMENT = 14.0  # of area across one frame: about 105° in all with a phone's lens
_TOLERABLE_ENLARGEMENT = 300.0
_CYLINDER_LATITUDE = np.radians(55)
_POLAR_LATITUDE = np.radians(80)
_LEVELLED_ROLL = np.radians(12)  # more than this was meant


@dataclass(frozen=True)
class Placement:
    projection: str
    sizes: dict[int, Size]
    canvas_from_frame: dict[int, Callable[[Array], Array]]
    reference: int | None = None  # a keyframe that must stay as it is
    homographies: dict[int, Array] | None = None  # for the paper's single perspective
    period: float = 0.0  # the width of a closed ring
    turn: float = 0.0  # the width of 360° on an upright sphere, whose horizon is at y = 0
    polar: frozenset[int] = frozenset()  # keyframes that the sphere tears open

    def land(self, keyframes: Array, places: Array) -> Array:
        """Map places, each in its own keyframe."""
        return map_each(self.canvas_from_frame, keyframes, places)


def single_perspective(sizes: dict[int, Size], homographies: dict[int, Array], reference: int) -> Placement:
    enlargement = _enlargement(sizes, homographies)
    if enlargement > _TOLERABLE_ENLARGEMENT:
        raise AlignmentError(
            'the view is too wide for a plane; use projection="auto", "cylinder" or "sphere" (--projection)'
        )
    warps = {keyframe: partial(project, homography) for keyframe, homography in homographies.items()}
    return Placement("plane", sizes, dict(warps), reference, homographies)


def fit_and_place(fitter: MotionFitter, options: Options) -> tuple[Placement, Motion]:
    """Adjust the cameras that suit the projection, and place them."""
    if options.projection in ("cylinder", "sphere"):
        motion = fitter.turning()
        return place(motion, options), motion
    if len(fitter.sizes) == 2:  # the paper's own case, whatever the camera did
        choices = list(fitter.sizes) if options.reference is None else [options.reference]
        reference, enlargement = _least_distorting(fitter.chains(choices[0]), choices)
        if options.projection == "plane" or enlargement <= _PLEASANT_ENLARGEMENT:
            motion = fitter.single_perspective(reference)
            return _onto_reference(motion, reference), motion
    motion = fitter.best(options.reference)
    placement = place(motion, options)
    if placement.homographies is not None and placement.reference is not None:
        flat = fitter.single_perspective(placement.reference, motion)
        return _onto_reference(flat, placement.reference, placement.homographies[placement.reference]), flat
    return placement, motion


def place(motion: Motion, options: Options) -> Placement:
    reference = options.reference if options.reference in motion.cameras else None
    if motion.focal is None:
        return _travelling(motion, reference)
    axes = {keyframe: _axes(camera) for keyframe, camera in motion.cameras.items()}
    ahead = np.array([rotation[2] for rotation in axes.values()])
    down = downwards(np.array(list(axes.values())))
    central = [list(axes)[slot] for slot in np.argsort(-(ahead @ ahead.T).min(axis=1), kind="stable")[:4]]
    middle, enlargement = _least_distorting(motion.cameras, central if reference is None else [reference])
    if options.projection == "plane" or (options.projection == "auto" and enlargement <= _PLEASANT_ENLARGEMENT):
        x, y = axes[middle][:2] @ down
        roll = np.arctan2(x, y)
        if reference is not None or len(axes) < 3 or not np.radians(0.5) < abs(roll) < _LEVELLED_ROLL:
            roll = 0.0
        level = np.array([[np.cos(roll), -np.sin(roll), 0], [np.sin(roll), np.cos(roll), 0], [0, 0, 1]])
        return _onto_reference(motion, middle, level)
    return _curved(motion, axes, down, middle, options.projection)


def _axes(camera: Camera) -> Array:
    return np.asarray(camera.frame_from_world / np.linalg.norm(camera.frame_from_world, axis=1, keepdims=True))


def _sizes(cameras: dict[int, Camera]) -> dict[int, Size]:
    return {keyframe: cameras[keyframe].size for keyframe in sorted(cameras)}


def _homographies(cameras: dict[int, Camera], reference: int) -> dict[int, Array]:
    reference_from_world = np.linalg.inv(cameras[reference].world_from_pixels)
    homographies = {
        keyframe: reference_from_world @ cameras[keyframe].world_from_pixels for keyframe in sorted(cameras)
    }
    return homographies | {reference: np.eye(3)}


def _enlargement(sizes: dict[int, Size], homographies: dict[int, Array]) -> float:
    """The most that one corner of a frame is enlarged over another. Zoom alone gives 1."""
    worst = 1.0
    for keyframe, homography in homographies.items():
        areas = magnification(homography, corners(sizes[keyframe]))
        if not np.isfinite(areas).all() or areas.min() <= 0:
            return np.inf
        worst = max(worst, areas.max() / areas.min())
    return float(worst)


def _least_distorting(cameras: dict[int, Camera], choices: list[int]) -> tuple[int, float]:
    scores = {choice: _enlargement(_sizes(cameras), _homographies(cameras, choice)) for choice in choices}
    best = min(scores, key=scores.__getitem__)
    return best, scores[best]


def _onto_reference(motion: Motion, reference: int, level: Array | None = None) -> Placement:
    homographies = _homographies(motion.cameras, reference)
    if level is not None:
        homographies = {keyframe: level @ homography for keyframe, homography in homographies.items()}
    return single_perspective(_sizes(motion.cameras), homographies, reference)


def _travelling(motion: Motion, reference: int | None) -> Placement:
    cameras = motion.cameras
    if reference is not None:
        canvas_from_world = np.linalg.inv(cameras[reference].world_from_pixels)
    else:
        # On average the frames stand upright, at their own resolution.
        j = np.array([jacobians(c.world_from_pixels, centre(c.size)[None])[0] for c in cameras.values()])
        factors = (j[:, 0, 0] + j[:, 1, 1] + 1j * (j[:, 1, 0] - j[:, 0, 1])) / 2
        turns = factors / np.abs(factors)
        typical = turns[np.abs(turns[:, None] - turns[:: len(turns) // 64 + 1]).sum(axis=1).argmin()]
        alike = turns[np.abs(turns - typical) < 0.3]
        undo = np.conj(alike.mean() / abs(alike.mean())) / np.median(np.abs(factors))
        canvas_from_world = np.array([[undo.real, -undo.imag, 0], [undo.imag, undo.real, 0], [0, 0, 1]])

    def warp(camera: Camera, points: Array) -> Array:
        rays = camera.rays(points) @ canvas_from_world.T
        return np.asarray(rays[..., :2] / np.maximum(rays[..., 2:], 1e-12))

    for camera in cameras.values():
        if lift(canvas_from_world @ camera.world_from_pixels, corners(camera.size))[:, 2].min() <= 0:
            raise AlignmentError(
                'the frames fit no plane; try projection="sphere" (--projection), or another reference'
            )
    return Placement("plane", _sizes(cameras), {k: partial(warp, camera) for k, camera in cameras.items()}, reference)


def _curved(motion: Motion, axes: dict[int, Array], down: Array, middle: int, projection: str) -> Placement:
    assert motion.focal is not None
    cameras = motion.cameras
    rays = {keyframe: c.rays(np.vstack([corners(c.size), scatter(c.size)])) for keyframe, c in cameras.items()}

    def reach(rotation: Array) -> dict[int, float]:
        return {keyframe: np.abs(latitudes(seen @ rotation.T)).max() for keyframe, seen in rays.items()}

    # A vertical pan lies far better around a horizontal pole.
    rotation = frame_about(down, axes[middle][2])
    right = np.cross(down, np.cross(np.sum([each[0] for each in axes.values()], axis=0), down))
    lying = frame_about(right / np.linalg.norm(right), axes[middle][2]) if np.linalg.norm(right) > 0.5 else rotation
    upright_reach, lying_reach = (max(reach(each).values()) for each in (rotation, lying))
    sideways = bool(projection != "sphere" and lying_reach < min(upright_reach - 0.2, _POLAR_LATITUDE - 0.2))
    rotation = lying if sideways else rotation
    steepest = reach(rotation)
    polar = frozenset(keyframe for keyframe, latitude in steepest.items() if latitude > _POLAR_LATITUDE)
    if polar and projection == "cylinder":
        raise AlignmentError(
            'the view reaches too far up or down for a cylinder; use projection="sphere" (--projection)'
        )
    spherical = projection == "sphere" or (projection == "auto" and max(steepest.values()) > _CYLINDER_LATITUDE)

    # Longitudes follow the chains, so a turn that passes 360° without a match is not laid over itself.
    headings = {keyframe: float(longitudes(rotation @ axes[keyframe][2])) for keyframe in cameras}
    for keyframe, link in strongest_tree([middle], by_keyframe(motion.links)):
        headings[keyframe] = float(nearest_turn(np.array(headings[keyframe]), headings[link.other(keyframe)]))
    closed = any(abs(headings[link.source] - headings[link.target]) > np.pi for link in motion.links)
    turn = round(2 * np.pi * motion.focal * float(np.median([half_diagonal(c.size) for c in cameras.values()])))
    surface = Surface(rotation, turn / (2 * np.pi), spherical, sideways)

    def warp(keyframe: int, points: Array) -> Array:
        return surface.project(cameras[keyframe].rays(points), headings[keyframe])

    return Placement(
        "sphere" if spherical else "cylinder",
        _sizes(cameras),
        {keyframe: partial(warp, keyframe) for keyframe in cameras},
        period=float(turn) if (closed or polar) and not sideways else 0.0,
        turn=float(turn) if spherical and not sideways else 0.0,
        polar=polar,
    )
