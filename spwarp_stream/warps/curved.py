"""Placing a turning camera's keyframes on a cylinder or a sphere."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import AlignmentError
from ..geometry.cameras import half_diagonal
from ..geometry.points import corners, scatter
from ..geometry.surfaces import Surface, latitudes, longitudes, rotation_about_pole, unwrap_near
from ..mapping.links import by_keyframe, strongest_tree
from ..mapping.motion import Turn
from ..runtime.types import Points, Rays, Rotation
from .cues import Cues

_MAX_CYLINDER_LATITUDE = np.radians(55)  # a cylinder stretches heights threefold there, so "auto" takes a sphere
_POLAR_LATITUDE = np.radians(80)  # nearer a pole, a frame is spread too unevenly for a mesh to follow
_SIDEWAYS_MARGIN = 0.2  # radians of latitude that a horizontal pole must save, since it bends the horizon
_MIN_SUMMED_RIGHT = 0.5  # length of the sum of the cameras' unit x axes: around a full turn they cancel


class CurvedSurface(NamedTuple):
    """The fields are those of ``Placement``."""

    projection: str
    warps: dict[int, Callable[[Points], Points]]
    period: float
    turn: float
    polar: frozenset[int]


def fit_surface(
    motion: Turn, rotations: dict[int, Rotation], down: Rays, middle: int, projection: str, cues: Cues
) -> CurvedSurface:
    """``down`` is the direction of gravity. The keyframe ``middle`` lands at longitude 0."""
    cameras = motion.cameras
    rays = {keyframe: c.rays(np.vstack([corners(c.size), scatter(c.size)])) for keyframe, c in cameras.items()}

    # The pole: gravity, or for a vertical pan the axis that it turns about.
    upright, lying = rotation_about_pole(down, rotations[middle][2]), _about_horizontal_pole(rotations, down, middle)
    surface_from_world = upright
    if projection != "sphere" and lying is not None and _is_vertical_pan(rays, upright, lying):
        surface_from_world = lying
    is_upright = surface_from_world is upright

    # How near the view goes to that pole.
    highest = _highest_latitudes(rays, surface_from_world)
    polar = frozenset(keyframe for keyframe, latitude in highest.items() if latitude > _POLAR_LATITUDE)
    if polar and projection == "cylinder":
        raise AlignmentError(
            'the view reaches too far up or down for a cylinder; use projection="sphere" (--projection)'
        )

    # Whether it closes into a ring. Only x can wrap, so a ring about a horizontal pole lies on its side.
    headings = _unwrapped_headings(motion, rotations, surface_from_world, middle)
    closed = any(abs(headings[link.source] - headings[link.target]) > np.pi for link in motion.links)
    sideways = not is_upright and not closed
    if closed and not is_upright and cues.brighter_on_the_right(cameras):  # the pole, their right, is at the bottom
        surface_from_world = np.diag([-1, -1, 1]) @ surface_from_world
        headings = {keyframe: -heading for keyframe, heading in headings.items()}

    # The shape. An upright ring goes on a sphere however low it is, since panorama viewers know no cylinder.
    needs_sphere = max(highest.values()) > _MAX_CYLINDER_LATITUDE or (closed and is_upright)
    spherical = projection == "sphere" or (projection == "auto" and needs_sphere)

    # The scale: the frames' own, rounded so that a full turn is a whole number of pixels.
    zooms = {keyframe: camera.zoom for keyframe, camera in cameras.items()}
    focal = motion.focal * cues.usual(zooms) / np.median(list(zooms.values()))
    turn = round(2 * np.pi * focal * float(np.median([half_diagonal(c.size) for c in cameras.values()])))
    surface = Surface(surface_from_world, turn / (2 * np.pi), spherical, sideways)

    def warp(keyframe: int, points: Points) -> Points:
        return surface.project(cameras[keyframe].rays(points), headings[keyframe])

    return CurvedSurface(
        "sphere" if spherical else "cylinder",
        {keyframe: partial(warp, keyframe) for keyframe in cameras},
        period=float(turn) if (closed or polar) and not sideways else 0.0,
        turn=float(turn) if is_upright else 0.0,
        polar=polar,
    )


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
