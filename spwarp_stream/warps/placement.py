"""Choosing the projection, and each keyframe's place on it before parallax is corrected."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import AlignmentError
from ..geometry.cameras import Camera
from ..geometry.grid import map_each
from ..geometry.homography import magnification, project
from ..geometry.points import corners
from ..geometry.surfaces import estimate_gravity
from ..mapping.motion import Motion, Turn
from ..mapping.motion_fitting import MotionFitter
from ..options import MotionKind, Options
from ..runtime.types import Homography, Indices, Points, Rays, Rotation, Size
from .curved import fit_surface
from .strip import strip_warps

# Enlargement is a ratio of areas on the canvas, between the corners of one frame.
_MAX_NATURAL_ENLARGEMENT = 14.0  # a plane that stretches more looks worse than a cylinder's bent lines
_MAX_NATURAL_ANGLE = np.radians(62)  # from the reference's axis to the furthest corner: likewise, for narrow frames
_MAX_ENLARGEMENT = 300.0  # even if a plane is asked for: past this the canvas is mostly one smeared corner
_MAX_ENLARGEMENT_GROWTH = 2  # from a turn to free homographies: more means that parallax has bent them
_REFERENCE_CANDIDATES = 4  # the most central keyframes: trying all would take time in the square of their number
_MIN_ROLL = np.radians(0.5)  # less is not worth resampling the reference for
_MAX_ACCIDENTAL_ROLL = np.radians(12)  # if most frames have more, it was meant
_MIN_KEYFRAMES_TO_LEVEL = 3  # two cameras fit some direction of gravity exactly, right or wrong


@dataclass(frozen=True)
class Placement:
    projection: str
    sizes: dict[int, Size]
    canvas_from_frame: dict[int, Callable[[Points], Points]]
    reference: int | None = None  # a keyframe that must stay as it is
    homographies: dict[int, Homography] | None = None  # canvas_from_frame, for the paper's single perspective
    period: float = 0.0  # the width of a closed ring
    full_turn_width: float = 0.0  # the width of 360° on an upright cylinder or sphere, whose horizon is at y = 0
    polar: frozenset[int] = frozenset()  # keyframes so near a pole that the sphere tears them open
    motion: MotionKind = "turn"

    def to_canvas(self, keyframes: Indices, points: Points) -> Points:
        """Map points, each given in its own keyframe."""
        return map_each(self.canvas_from_frame, keyframes, points)


class _Reference(NamedTuple):
    keyframe: int
    enlargement: float  # of the worst frame, on this keyframe's plane


def fit_and_place(
    fitter: MotionFitter, options: Options, features: object = None, poses: object = None
) -> tuple[Placement, Motion]:
    """Adjust the cameras that suit the projection, and place them."""
    if options.projection in ("cylinder", "sphere"):
        motion = fitter.fit_turn()
        return place(motion, options), motion
    if options.motion == "travel":
        motion = fitter.fit_travel(options.reference)
        return place(motion, options), motion
    if len(fitter.sizes) == 2:  # the paper's own case, whatever the camera did
        candidates = list(fitter.sizes) if options.reference is None else [options.reference]
        best = _best_reference(fitter.chained_cameras(candidates[0]), candidates)
        if options.projection == "plane" or best.enlargement <= _MAX_NATURAL_ENLARGEMENT:
            motion = fitter.single_perspective(best.keyframe)
            kind: MotionKind = "turn" if options.motion == "turn" or fitter.looks_like_a_turn() else "travel"
            return replace(_onto_reference(motion, best.keyframe), motion=kind), motion
    motion = fitter.fit_turn() if options.motion == "turn" else fitter.fit_best(options.reference)
    placement = place(motion, options)
    if placement.homographies is not None and (reference := placement.reference) is not None:
        free = fitter.single_perspective(reference, motion)  # a narrow turn, refined with free homographies
        if _stays_near_turn(free, motion, reference):
            return _onto_reference(free, reference, placement.homographies[reference]), free
    return placement, motion


def place(motion: Motion, options: Options) -> Placement:
    """A travelling camera goes on a strip, a narrow turn on one keyframe's plane, and a wide one on a curve."""
    sizes = _sizes(motion.cameras)
    chosen = options.reference if options.reference in motion.cameras else None
    if not isinstance(motion, Turn):
        return Placement(
            "plane", sizes, strip_warps(motion, chosen), chosen, motion="travel" if motion.links else "turn"
        )

    rotations = {keyframe: _rotation(camera) for keyframe, camera in motion.cameras.items()}
    down = estimate_gravity(np.array(list(rotations.values())))
    reference = _best_reference(motion.cameras, _most_central(rotations) if chosen is None else [chosen])
    if options.projection == "plane" or (options.projection == "auto" and _suits_a_plane(motion, reference)):
        roll = _accidental_roll(rotations, down, reference.keyframe) if chosen is None else 0.0
        levelling = np.array([[np.cos(roll), -np.sin(roll), 0], [np.sin(roll), np.cos(roll), 0], [0, 0, 1]])
        return _onto_reference(motion, reference.keyframe, levelling)

    curved = fit_surface(motion, rotations, down, reference.keyframe, options.projection)
    return Placement(
        curved.projection, sizes, curved.warps, period=curved.period, full_turn_width=curved.turn, polar=curved.polar
    )


def single_perspective(sizes: dict[int, Size], homographies: dict[int, Homography], reference: int) -> Placement:
    if _enlargement(sizes, homographies) > _MAX_ENLARGEMENT:
        raise AlignmentError(
            'the view is too wide for a plane; use projection="auto", "cylinder" or "sphere" (--projection)'
        )
    warps = {keyframe: partial(project, homography) for keyframe, homography in homographies.items()}
    return Placement("plane", sizes, dict(warps), reference, homographies)


def _suits_a_plane(motion: Turn, reference: _Reference) -> bool:
    rays = np.vstack([camera.rays(corners(camera.size)) for camera in motion.cameras.values()])
    axis = _rotation(motion.cameras[reference.keyframe])[2]
    widest = np.arccos((rays @ axis / np.linalg.norm(rays, axis=1)).min())
    return bool(reference.enlargement <= _MAX_NATURAL_ENLARGEMENT and widest <= _MAX_NATURAL_ANGLE)


def _stays_near_turn(free: Motion, turn: Motion, reference: int) -> bool:
    after, before = (_best_reference(motion.cameras, [reference]).enlargement for motion in (free, turn))
    return after < _MAX_ENLARGEMENT_GROWTH * before


def _accidental_roll(rotations: dict[int, Rotation], down: Rays, reference: int) -> float:
    """The angle in radians by which to turn the reference's plane to level it."""
    rolls = {keyframe: np.arctan2(*rotation[:2] @ down) for keyframe, rotation in rotations.items()}
    median = float(np.median(list(rolls.values())))
    roll = rolls[reference] - (median if abs(median) > _MAX_ACCIDENTAL_ROLL else 0)
    return 0.0 if len(rotations) < _MIN_KEYFRAMES_TO_LEVEL or abs(roll) < _MIN_ROLL else float(roll)


def _most_central(rotations: dict[int, Rotation]) -> list[int]:
    """The keyframes whose largest angle to any other is smallest."""
    keyframes, axes = list(rotations), np.array([rotation[2] for rotation in rotations.values()])
    order = np.argsort(-(axes @ axes.T).min(axis=1), kind="stable")
    return [keyframes[index] for index in order[:_REFERENCE_CANDIDATES]]


def _best_reference(cameras: dict[int, Camera], candidates: list[int]) -> _Reference:
    scored = (_Reference(k, _enlargement(_sizes(cameras), _homographies(cameras, k))) for k in candidates)
    return min(scored, key=lambda reference: reference.enlargement)


def _onto_reference(motion: Motion, reference: int, levelling: Homography | None = None) -> Placement:
    homographies = _homographies(motion.cameras, reference)
    if levelling is not None:
        homographies = {keyframe: levelling @ homography for keyframe, homography in homographies.items()}
    return single_perspective(_sizes(motion.cameras), homographies, reference)


def _rotation(camera: Camera) -> Rotation:
    """Of a turning camera, without its lens. The rows are its right, down and forward."""
    return np.asarray(camera.frame_from_world / np.linalg.norm(camera.frame_from_world, axis=1, keepdims=True))


def _sizes(cameras: dict[int, Camera]) -> dict[int, Size]:
    return {keyframe: cameras[keyframe].size for keyframe in sorted(cameras)}


def _homographies(cameras: dict[int, Camera], reference: int) -> dict[int, Homography]:
    reference_from_world = np.linalg.inv(cameras[reference].world_from_pixels)
    homographies = {
        keyframe: reference_from_world @ cameras[keyframe].world_from_pixels for keyframe in sorted(cameras)
    }
    return homographies | {reference: np.eye(3)}


def _enlargement(sizes: dict[int, Size], homographies: dict[int, Homography]) -> float:
    """The most that one corner of a frame is enlarged over another. Zoom alone gives 1."""
    worst = 1.0
    for keyframe, homography in homographies.items():
        areas = magnification(homography, corners(sizes[keyframe]))
        if not np.isfinite(areas).all() or areas.min() <= 0:
            return np.inf
        worst = max(worst, areas.max() / areas.min())
    return float(worst)
