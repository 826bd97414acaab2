"""Placing a turning camera's keyframes on a curved surface."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import AlignmentError
from ..geometry.cameras import half_diagonal
from ..geometry.points import corners, scatter
from ..geometry.pose import Angles
from ..geometry.surfaces import Surface, angles_off_axis, latitudes, longitudes, rotation_about_pole, unwrap_near
from ..mapping.links import by_keyframe, strongest_tree
from ..mapping.motion import Turn
from ..options import Options
from ..runtime.types import Points, Rays, Rotation
from .cues import Cues

_MAX_CYLINDER_LATITUDE = np.radians(55)  # a cylinder stretches heights threefold there, so "auto" takes a sphere
_POLAR_LATITUDE = np.radians(80)  # nearer a pole, a frame is spread too unevenly for a mesh to follow
_SIDEWAYS_MARGIN = 0.2  # radians of latitude that a horizontal pole must save, since it bends the horizon
_MOST_PANINI_LONGITUDE = np.radians(130)  # widths are enlarged over fivefold there
_BEHIND = np.radians(170)  # off a stereographic view's axis: a frame that reaches further would lie all round the rim
_MIN_SUMMED_RIGHT = 0.5  # length of the sum of the cameras' unit x axes: around a full turn they cancel


class CurvedSurface(NamedTuple):
    """The fields are those of ``Placement``."""

    projection: str
    warps: dict[int, Callable[[Points], Points]]
    surface_from_world: Rotation
    period: float
    turn: float
    polar: frozenset[int]
    hidden: frozenset[int] = frozenset()


def fit_surface(
    motion: Turn, rotations: dict[int, Rotation], down: Rays, middle: int, options: Options, cues: Cues
) -> CurvedSurface:
    """``down`` is the direction of gravity. The keyframe ``middle`` lands at longitude 0."""
    cameras, projection = motion.cameras, options.projection
    rays = {keyframe: c.rays(np.vstack([corners(c.size), scatter(c.size)])) for keyframe, c in cameras.items()}

    # The pole: gravity, or for a vertical pan the axis that it turns about.
    upright, lying = rotation_about_pole(down, rotations[middle][2]), _about_horizontal_pole(rotations, down, middle)
    may_lie = projection in ("auto", "cylinder") and not (options.upright or options.rotate)
    surface_from_world = Angles(*options.rotate or ()).rotation.T @ upright
    is_upright = not (may_lie and lying is not None and _is_vertical_pan(rays, upright, lying))
    surface_from_world = surface_from_world if is_upright or lying is None else lying

    # The scale: the frames' own.
    zooms = {keyframe: camera.zoom for keyframe, camera in cameras.items()}
    focal = motion.focal * cues.usual(zooms) / np.median(list(zooms.values()))
    radius = focal * float(np.median([half_diagonal(camera.size) for camera in cameras.values()]))
    if projection == "stereographic":
        return _stereographic(motion, rays, Surface(surface_from_world, radius, projection), options.rotate is None)

    # How near the view goes to that pole.
    highest = _highest_latitudes(rays, surface_from_world)
    polar = frozenset(keyframe for keyframe, latitude in highest.items() if latitude > _POLAR_LATITUDE)
    if polar and projection not in ("auto", "sphere"):
        name = "a cylinder" if projection == "cylinder" else f"projection={projection!r}"
        raise AlignmentError(f'the view reaches too far up or down for {name}; use projection="sphere" (--projection)')

    # Whether it closes into a ring. Only x can wrap, so a ring about a horizontal pole lies on its side.
    headings = _unwrapped_headings(motion, rotations, surface_from_world, middle)
    closed = any(abs(headings[link.source] - headings[link.target]) > np.pi for link in motion.links)
    if projection == "panini":
        surface_from_world, headings = _centred(surface_from_world, headings, rays, options)
    sideways = not is_upright and not closed
    if closed and not is_upright and cues.brighter_on_the_right(cameras):  # the pole, their right, is at the bottom
        surface_from_world = np.diag([-1, -1, 1]) @ surface_from_world
        headings = {keyframe: -heading for keyframe, heading in headings.items()}

    # The shape. An upright ring goes on a sphere however low it is, since panorama viewers know no cylinder.
    needs_sphere = max(highest.values()) > _MAX_CYLINDER_LATITUDE or (closed and is_upright)
    projection = ("sphere" if needs_sphere else "cylinder") if projection == "auto" else projection

    # A full turn is a whole number of pixels, and so is the half turn from pole to pole.
    turn = 2 * round(np.pi * radius) if polar else round(2 * np.pi * radius)
    surface = Surface(surface_from_world, turn / (2 * np.pi), projection, sideways)

    def warp(keyframe: int, points: Points) -> Points:
        return surface.project(cameras[keyframe].rays(points), headings[keyframe])

    return CurvedSurface(
        projection,
        {keyframe: partial(warp, keyframe) for keyframe in cameras},
        surface_from_world,
        period=float(turn) if (closed or polar) and not sideways else 0.0,
        turn=float(turn) if is_upright and projection in ("cylinder", "sphere") else 0.0,
        polar=polar,
    )


def _stereographic(motion: Turn, rays: dict[int, Rays], surface: Surface, may_look_down: bool) -> CurvedSurface:
    """A view that reaches round to its own back looks down instead, as a little planet."""

    def furthest(surface: Surface) -> dict[int, float]:
        return {keyframe: angles_off_axis(own @ surface.surface_from_world.T).max() for keyframe, own in rays.items()}

    if may_look_down and max(furthest(surface).values()) > _BEHIND:
        surface = replace(surface, surface_from_world=Angles(pitch=-90).rotation.T @ surface.surface_from_world)
    # The frames keep their scale where most of them lie, which for a planet is the horizon.
    typical = np.median(angles_off_axis(np.vstack(list(rays.values())) @ surface.surface_from_world.T))
    surface = replace(surface, radius=surface.radius * np.cos(min(typical, np.pi / 2) / 2) ** 2)
    hidden = frozenset(keyframe for keyframe, angle in furthest(surface).items() if angle > _BEHIND)
    if len(hidden) == len(rays):
        raise AlignmentError("the view looks away from every frame; choose other angles for rotate (--rotate)")

    def warp(keyframe: int, points: Points) -> Points:
        return surface.project(motion.cameras[keyframe].rays(points), 0)

    warps: dict[int, Callable[[Points], Points]] = {keyframe: partial(warp, keyframe) for keyframe in rays}
    return CurvedSurface("stereographic", warps, surface.surface_from_world, 0.0, 0.0, hidden, hidden)


def _centred(
    surface_from_world: Rotation, headings: dict[int, float], rays: dict[int, Rays], options: Options
) -> tuple[Rotation, dict[int, float]]:
    """For Panini's projection, which enlarges both ends alike only about the middle of the view."""
    around = np.hstack([unwrap_near(longitudes(own @ surface_from_world.T), headings[k]) for k, own in rays.items()])
    middle = (around.min() + around.max()) / 2 - np.radians(-options.rotate[0] if options.rotate else 0)
    middle = middle if options.reference is None else 0.0
    if np.abs(around - middle).max() > _MOST_PANINI_LONGITUDE:
        raise AlignmentError('the view is too wide for projection="panini"; use "mercator" or "sphere" (--projection)')
    turned = Angles(np.degrees(middle)).rotation.T @ surface_from_world
    return turned, {keyframe: heading - middle for keyframe, heading in headings.items()}


def _about_horizontal_pole(rotations: dict[int, Rotation], down: Rays, middle: int) -> Rotation | None:
    """surface_from_world with the cameras' common right as its pole, if they have one."""
    right = np.cross(down, np.cross(np.sum([rotation[0] for rotation in rotations.values()], axis=0), down))
    length = np.linalg.norm(right)
    return rotation_about_pole(right / length, rotations[middle][2]) if length > _MIN_SUMMED_RIGHT else None


def _is_vertical_pan(rays: dict[int, Rays], upright: Rotation, lying: Rotation) -> bool:
    upright_latitude, lying_latitude = (max(_highest_latitudes(rays, each).values()) for each in (upright, lying))
    return bool(lying_latitude < min(upright_latitude, _POLAR_LATITUDE) - _SIDEWAYS_MARGIN)


def _highest_latitudes(rays: dict[int, Rays], surface_from_world: Rotation) -> dict[int, float]:
    return {keyframe: np.abs(latitudes(seen @ surface_from_world.T)).max() for keyframe, seen in rays.items()}


def _unwrapped_headings(
    motion: Turn, rotations: dict[int, Rotation], surface_from_world: Rotation, middle: int
) -> dict[int, float]:
    """Each keyframe's longitude, unwrapped along the links, so a turn past 360° with no match does not overlap."""
    headings = {keyframe: float(longitudes(surface_from_world @ each[2])) for keyframe, each in rotations.items()}
    for keyframe, link in strongest_tree([middle], by_keyframe(motion.links)):
        headings[keyframe] = float(unwrap_near(np.array(headings[keyframe]), headings[link.other(keyframe)]))
    return headings
