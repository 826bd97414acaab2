"""Choosing the projection, and each keyframe's place on it before parallax is corrected."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ..errors import AlignmentError, OptionError, warn
from ..geometry.cameras import Camera
from ..geometry.grid import map_each
from ..geometry.homography import Matches, fit_homography, jacobians, magnification, project
from ..geometry.points import centre, corners, scatter
from ..geometry.pose import Angles, Pose
from ..mapping.motion import Motion, Shifts, Turn
from ..mapping.motion_fitting import MotionFitter
from ..mapping.turn_fitting import OpticsHints
from ..mapping.velocities import keyframe_velocities
from ..options import MotionKind, Options
from ..runtime.types import Homography, Indices, Points, Rays, Rotation, Size
from .cues import Cues
from .curved import fit_surface
from .orientation import Orientation
from .projection_choice import suits_a_plane
from .strip import onto_plane, strip_warps

# Enlargement is a ratio of areas on the canvas, between the corners of one frame.
_MAX_PAIR_ENLARGEMENT = 14.0  # two photos that stretch more are fitted as a turn, which may suit a cylinder
_MAX_ENLARGEMENT = 300.0  # even if a plane is asked for: past this the canvas is mostly one smeared corner
_MAX_STEERED_ENLARGEMENT = 40.0  # a turned or upright plane that stretches more gives way to a curved surface
_MAX_ENLARGEMENT_GROWTH = 2  # from a turn to free homographies: more means that parallax has bent them
_REFERENCE_CANDIDATES = 4  # the most central keyframes: trying all would take time in the square of their number
_MIN_ROLL, _MIN_ZOOM = np.radians(0.5), 0.02  # less is not worth resampling the reference for
_ROLLED = np.radians(15)  # between the two ends of a clip: more than a hand does by accident
_STEEPEST_TO_LEVEL = np.sin(np.radians(70))  # of the pitch: a view of the ceiling or the floor has no up
_MIN_KEYFRAMES_TO_LEVEL = 3  # two cameras fit some direction of gravity exactly, right or wrong
_NO_CUES = Cues()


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
    hidden: frozenset[int] = frozenset()  # keyframes that the projection cannot show
    poses: dict[int, Pose] = field(default_factory=dict)  # of a camera that turns
    facing: Angles | None = None  # where a curved surface's origin lies, and how it is rolled
    is_rigid: bool = False  # the frames are only shifted, and must stay so
    is_steered: bool = False  # a plane that faces as ``rotate`` and ``upright`` ask

    def to_canvas(self, keyframes: Indices, points: Points) -> Points:
        """Map points, each given in its own keyframe."""
        return map_each(self.canvas_from_frame, keyframes, points)


class _Reference(NamedTuple):
    keyframe: int
    enlargement: float  # of the worst frame, on this keyframe's plane


def fit_and_place(
    fitter: MotionFitter,
    options: Options,
    cues: Cues,
) -> tuple[Placement, Motion]:
    """Adjust the cameras that suit the projection, and place them."""
    hints = OpticsHints(options.lens, keyframe_velocities(fitter.sizes, fitter.links, cues.poses), cues.features)
    if options.projection not in ("auto", "plane"):
        motion: Motion = fitter.fit_turn(hints)
        return place(motion, options, cues), motion
    if options.warp == "translation":
        motion = fitter.fit_shifts()
        return place(motion, options, cues), motion
    if options.motion == "travel" or (options.positions is not None and options.motion == "auto"):
        motion = fitter.fit_travel(options.reference)
        return place(motion, options, cues), motion
    if (
        len(fitter.sizes) == 2
        and not (options.turns_view or options.upright or fitter.turn.has_wide_lens(options.lens))
        and (pair := _as_pair(fitter, options, cues, hints))
    ):
        return pair
    motion = fitter.fit_turn(hints) if options.motion == "turn" else fitter.fit_best(options.reference, hints)
    if options.lens == "fisheye" and not isinstance(motion, Turn):
        warn('the camera travels, and a fisheye is corrected only in a turn; if it did turn, say motion="turn"')
    placement = place(motion, options, cues)
    if placement.homographies is not None and (reference := placement.reference) is not None:
        free = fitter.single_perspective(reference, motion)  # a narrow turn, refined with free homographies
        if _stays_near_turn(free, motion, reference):
            refined = _onto_reference(free, reference, placement.homographies[reference])
            return replace(refined, poses=placement.poses), free
    return placement, motion


def _as_pair(fitter: MotionFitter, options: Options, cues: Cues, hints: OpticsHints) -> tuple[Placement, Motion] | None:
    """The paper's own case, whatever the camera did, unless it would stretch too much."""
    cameras = fitter.chained_cameras(min(fitter.sizes) if options.reference is None else options.reference)
    candidates = (
        [options.reference] if options.reference is not None else _upright_of_pair(cameras, cues) or list(cameras)
    )
    best = _best_reference(cameras, candidates)
    if options.projection != "plane" and best.enlargement > _MAX_PAIR_ENLARGEMENT:
        return None
    motion = fitter.single_perspective(best.keyframe)
    placement = _onto_reference(motion, best.keyframe)
    if options.motion != "turn" and not fitter.turn.looks_like_a_turn():
        return replace(placement, motion="travel"), motion
    turn = fitter.fit_turn(hints)
    return replace(placement, poses=Orientation.of(turn, cues).poses(turn)), motion


def place(motion: Motion, options: Options, cues: Cues = _NO_CUES) -> Placement:
    """A travelling camera goes on a strip, a narrow turn on one keyframe's plane, and a wide one on a curve."""
    cameras, sizes = motion.cameras, _sizes(motion.cameras)
    chosen = options.reference if options.reference in cameras else None
    if isinstance(motion, Turn):
        orientation = Orientation.of(motion, cues)
        return replace(_place_turn(motion, orientation, chosen, options, cues), poses=orientation.poses(motion))
    if options.turns_view:
        raise OptionError(
            f"rotate={options.rotate} turns the view, but the camera travels and its picture is flat; "
            'give a roll alone, or say motion="turn" (--motion) if the camera did turn'
        )
    kind: MotionKind = "travel" if motion.links else "turn"
    return Placement(
        "plane", sizes, strip_warps(motion, chosen, cues), chosen, motion=kind, is_rigid=isinstance(motion, Shifts)
    )


def _place_turn(motion: Turn, found: Orientation, chosen: int | None, options: Options, cues: Cues) -> Placement:
    cameras, (rotations, lines, down) = motion.cameras, found
    middle = _best_reference(cameras, _most_central(rotations) if chosen is None else [chosen]).keyframe
    is_wide, axis = cameras[middle].is_wide, rotations[middle][2]
    is_flat = options.projection == "plane" or (
        options.projection == "auto" and not is_wide and suits_a_plane(cameras, axis, lines, down)
    )
    zoom = _usual_zoom(cameras, middle, cues) if chosen is None else 1
    if is_flat and (options.turns_view or options.upright):
        poses = found.poses(motion)
        view = Angles(*poses[middle].angles[:2]) if chosen is not None else found.middle_view(motion)
        view = view._replace(pitch=0.0) if options.upright else view
        view = Angles.of(view.rotation @ Angles(*options.rotate or ()).rotation)
        lens = replace(poses[middle].lens, focal=poses[middle].lens.focal * zoom)
        canvas_from_world = Pose(view, lens).pixels_from_world(cameras[middle].size) @ found.level_from_world
        if options.projection == "plane" or _enlargement_on(canvas_from_world, cameras) < _MAX_STEERED_ENLARGEMENT:
            return replace(_straightened(cameras, canvas_from_world), is_steered=True)
    elif is_flat:
        levelling = Angles(roll=np.degrees(_accidental_roll(rotations, down, middle)) if chosen is None else 0).rotation
        levelling[:2] *= zoom
        if is_wide:
            return _straightened(cameras, levelling @ np.linalg.inv(cameras[middle].world_from_pixels))
        return _onto_reference(motion, middle, levelling @ _unskewing(cameras[middle]) if chosen is None else None)
    curved = fit_surface(motion, rotations, down, middle, options, cues)
    facing = Angles.of(found.level_from_world @ curved.surface_from_world.T)
    placement = Placement(curved.projection, _sizes(cameras), curved.warps, period=curved.period, facing=facing)
    return replace(placement, full_turn_width=curved.turn, polar=curved.polar, hidden=curved.hidden)


def single_perspective(sizes: dict[int, Size], homographies: dict[int, Homography], reference: int) -> Placement:
    if _enlargement(sizes, homographies) > _MAX_ENLARGEMENT:
        raise _too_wide()
    warps = {keyframe: partial(project, homography) for keyframe, homography in homographies.items()}
    return Placement("plane", sizes, dict(warps), reference, homographies)


def _straightened(cameras: dict[int, Camera], canvas_from_world: Homography) -> Placement:
    """On a plane that no keyframe's homography leads to, so that no mesh is held fixed."""
    if _enlargement_on(canvas_from_world, cameras) > _MAX_ENLARGEMENT:
        raise _too_wide()
    warps = {keyframe: partial(onto_plane, canvas_from_world, camera) for keyframe, camera in cameras.items()}
    return Placement("plane", _sizes(cameras), dict(warps))


def _enlargement_on(canvas_from_world: Homography, cameras: dict[int, Camera]) -> float:
    """Of a turn's furthest corner, over that on the plane's axis."""
    rays, axis = np.vstack([camera.rays(corners(camera.size)) for camera in cameras.values()]), canvas_from_world[2]
    return float(max((rays @ axis / np.linalg.norm(rays, axis=1)).min() / np.linalg.norm(axis), 1e-9) ** -3)


def _usual_zoom(cameras: dict[int, Camera], reference: int, cues: Cues) -> float:
    """Relative to the reference's."""
    zooms = {keyframe: camera.zoom for keyframe, camera in cameras.items()}
    ratio = cues.usual(zooms) / zooms[reference]
    return 1.0 if abs(ratio - 1) < _MIN_ZOOM else ratio


def _too_wide() -> AlignmentError:
    return AlignmentError(
        'the view is too wide for a plane; use projection="auto", "cylinder" or "sphere" (--projection)'
    )


def _unskewing(camera: Camera) -> Homography:
    """From a frame's pixels to where a global shutter would have put them."""
    if camera.sweep is None:
        return np.eye(3)
    points = scatter(camera.size)
    return fit_homography(Matches(points, onto_plane(np.linalg.inv(camera.world_from_pixels), camera, points)))


def _upright_of_pair(cameras: dict[int, Camera], cues: Cues) -> list[int]:
    """If one of two photos is on its side, the one with the other beside it and not above. Of a clip, the first."""
    upright = []
    for own, other in permutations(cameras):
        homography, middle = _homographies(cameras, own)[other], centre(cameras[other].size)
        (along, _), (across, _) = jacobians(homography, middle[None])[0]
        x, y = project(homography, middle) - centre(cameras[own].size)
        if cues.opens_upright and abs(np.arctan2(across, along)) > _ROLLED:
            return [min(cameras)]
        upright += [own] * bool(abs(across) > abs(along) and abs(x) > abs(y))
    return upright


def _stays_near_turn(free: Motion, turn: Motion, reference: int) -> bool:
    after, before = (_best_reference(motion.cameras, [reference]).enlargement for motion in (free, turn))
    return after < _MAX_ENLARGEMENT_GROWTH * before


def _accidental_roll(rotations: dict[int, Rotation], down: Rays, reference: int) -> float:
    """The angle in radians by which to turn the reference's plane to level it."""
    roll = float(np.arctan2(*rotations[reference][:2] @ down))
    if len(rotations) < _MIN_KEYFRAMES_TO_LEVEL or abs(rotations[reference][2] @ down) > _STEEPEST_TO_LEVEL:
        rolls = np.array([np.arctan2(*rotation[:2] @ rotations[reference][1]) for rotation in rotations.values()])
        return -float(np.rint(np.median(rolls) / (np.pi / 2))) * np.pi / 2  # only as most photos are turned
    return 0.0 if abs(roll) < _MIN_ROLL else roll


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
