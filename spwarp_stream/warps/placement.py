"""Choosing the projection, and each keyframe's place on it before parallax is corrected."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..errors import AlignmentError
from ..geometry.cameras import Camera, half_diagonal
from ..geometry.grid import map_each
from ..geometry.homography import jacobians, lift, magnification, project
from ..geometry.points import centre, corners, scatter
from ..geometry.surfaces import Surface, downwards, frame_about, latitudes, longitudes, nearest_turn
from ..mapping.links import by_keyframe, strongest_tree
from ..mapping.motion import Motion, Turn
from ..mapping.motion_fitting import MotionFitter
from ..options import Options
from ..runtime.types import Array, Size

_PLEASANT_ENLARGEMENT = 14.0  # of area across one frame
_PLEASANT_ANGLE = np.radians(62)  # from the reference's axis to the furthest corner
_TOLERABLE_ENLARGEMENT = 300.0
_CYLINDER_LATITUDE = np.radians(55)
_POLAR_LATITUDE = np.radians(80)
_LEVELLED_ROLL = np.radians(12)  # if most frames have more, it was meant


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
        first, enlargement = _least_distorting(fitter.chains(choices[0]), choices)
        if options.projection == "plane" or enlargement <= _PLEASANT_ENLARGEMENT:
            motion = fitter.single_perspective(first)
            return _onto_reference(motion, first), motion
    motion = fitter.best(options.reference)
    placement = place(motion, options)
    if placement.homographies is not None and (reference := placement.reference) is not None:
        flat = fitter.single_perspective(reference, motion)
        # Parallax can bend free homographies far from the turn that they started as.
        if _least_distorting(flat.cameras, [reference])[1] < 2 * _least_distorting(motion.cameras, [reference])[1]:
            return _onto_reference(flat, reference, placement.homographies[reference]), flat
    return placement, motion


def place(motion: Motion, options: Options) -> Placement:
    reference = options.reference if options.reference in motion.cameras else None
    if not isinstance(motion, Turn):
        return _travelling(motion, reference)
    axes = {keyframe: _axes(camera) for keyframe, camera in motion.cameras.items()}
    ahead = np.array([rotation[2] for rotation in axes.values()])
    down = downwards(np.array(list(axes.values())))
    central = [list(axes)[slot] for slot in np.argsort(-(ahead @ ahead.T).min(axis=1), kind="stable")[:4]]
    middle, enlargement = _least_distorting(motion.cameras, central if reference is None else [reference])
    rays = np.vstack([camera.rays(corners(camera.size)) for camera in motion.cameras.values()])
    widest = np.arccos((rays @ axes[middle][2] / np.linalg.norm(rays, axis=1)).min())
    pleasant = enlargement <= _PLEASANT_ENLARGEMENT and widest <= _PLEASANT_ANGLE
    if options.projection == "plane" or (options.projection == "auto" and pleasant):
        rolls = {keyframe: np.arctan2(*rotation[:2] @ down) for keyframe, rotation in axes.items()}
        usual = float(np.median(list(rolls.values())))
        roll = rolls[middle] - (usual if abs(usual) > _LEVELLED_ROLL else 0)
        if reference is not None or len(axes) < 3 or abs(roll) < np.radians(0.5):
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
        undo = _typical_similarity(motion)
        x, y = centre(next(iter(cameras.values())).size)  # keeps the middle frame's pixels on the canvas's
        canvas_from_world = np.array([[undo.real, -undo.imag, x], [undo.imag, undo.real, y], [0, 0, 1]])

    def warp(camera: Camera, points: Array) -> Array:
        rays = camera.rays(points) @ canvas_from_world.T
        return np.asarray(rays[..., :2] / np.maximum(rays[..., 2:], 1e-12))

    for camera in cameras.values():
        if lift(canvas_from_world @ camera.world_from_pixels, corners(camera.size))[:, 2].min() <= 0:
            raise AlignmentError(
                'the frames fit no plane; try projection="sphere" (--projection), or another reference'
            )
    return Placement("plane", _sizes(cameras), {k: partial(warp, camera) for k, camera in cameras.items()}, reference)


def _typical_similarity(motion: Motion) -> complex:
    """The factor on world coordinates that sets most frames upright, at their own resolution."""
    cameras = motion.cameras
    j = np.array([jacobians(c.world_from_pixels, centre(c.size)[None])[0] for c in cameras.values()])
    factors = (j[:, 0, 0] + j[:, 1, 1] + 1j * (j[:, 1, 0] - j[:, 0, 1])) / 2
    turns = factors / np.abs(factors)
    alike = np.abs(turns[:: len(turns) // 64 + 1, None] - turns) < 0.2
    commonest = alike[alike.sum(axis=1).argmax()]
    usual = np.sign(turns[commonest].mean())
    departures = np.angle(turns / usual)
    undo = np.conj(usual) * np.exp(-1j * np.median(departures[np.abs(departures) < 0.5]))
    if commonest.mean() < 0.8:  # the camera rolled freely, so the scene's own lines are the better guide
        ends = np.concatenate(
            [project(cameras[link.source].world_from_pixels, link.matches.source_lines) for link in motion.links]
        )
        lines = (ends[:, 1] - ends[:, 0]) @ (1, 1j) * undo
        squareness = np.sum(np.sign(lines) ** 4 * np.abs(lines))
        if abs(squareness) > 0.25 * np.abs(lines).sum():
            undo *= np.exp(-0.25j * np.angle(squareness))
    return complex(undo / np.median(np.abs(factors)))


def _curved(motion: Turn, axes: dict[int, Array], down: Array, middle: int, projection: str) -> Placement:
    cameras = motion.cameras
    rays = {keyframe: c.rays(np.vstack([corners(c.size), scatter(c.size)])) for keyframe, c in cameras.items()}

    def reach(rotation: Array) -> dict[int, float]:
        return {keyframe: np.abs(latitudes(seen @ rotation.T)).max() for keyframe, seen in rays.items()}

    # A vertical pan lies far better around a horizontal pole.
    upright = rotation = frame_about(down, axes[middle][2])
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
    sideways &= not closed  # only x can wrap, so a ring about a horizontal pole lies on its side
    turn = round(2 * np.pi * motion.focal * float(np.median([half_diagonal(c.size) for c in cameras.values()])))
    surface = Surface(rotation, turn / (2 * np.pi), spherical, sideways)

    def warp(keyframe: int, points: Array) -> Array:
        return surface.project(cameras[keyframe].rays(points), headings[keyframe])

    return Placement(
        "sphere" if spherical else "cylinder",
        _sizes(cameras),
        {keyframe: partial(warp, keyframe) for keyframe in cameras},
        period=float(turn) if (closed or polar) and not sideways else 0.0,
        turn=float(turn) if spherical and rotation is upright else 0.0,
        polar=polar,
    )
