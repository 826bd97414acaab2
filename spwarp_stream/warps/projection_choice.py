"""A plane or a curved surface for a turn: the one stretches the sides, and the other bends straight lines."""

from collections.abc import Mapping

import numpy as np

from ..geometry.cameras import Camera
from ..geometry.gravity import WorldLines
from ..geometry.points import corners
from ..geometry.surfaces import latitudes, longitudes, rotation_about_pole
from ..runtime.types import Rays

# Stretch is the logarithm of how much a plane enlarges areas at the furthest corner: 1 / cos³ of its angle.
_HARMLESS_STRETCH = 1.8  # at 57° off the axis, where the single-perspective warp takes most of it out
_MOST_STRETCH = 3.2  # at 70°: no lines are worth more
_SLIGHT_BEND = 2.0  # mil by which lines as long as the diagonal, in all, would bow in each frame
_STRETCH_PER_BEND = 0.5  # for each factor of e by which the bend is more than that


def suits_a_plane(cameras: Mapping[int, Camera], axis: Rays, lines: WorldLines, down: Rays) -> bool:
    """``axis`` is the plane's normal."""
    rays = np.vstack([camera.rays(corners(camera.size)) for camera in cameras.values()])
    stretch = -3 * np.log(max((rays @ axis / np.linalg.norm(rays, axis=1)).min(), 1e-9))
    bend = _bend_on_cylinder(lines, down) / len(cameras)
    return bool(stretch < min(_HARMLESS_STRETCH + _STRETCH_PER_BEND * np.log1p(bend / _SLIGHT_BEND), _MOST_STRETCH))


def _bend_on_cylinder(lines: WorldLines, down: Rays) -> float:
    """The sum over the lines of their length, times how far their middles leave their chords, both in diagonals."""
    rays = np.insert(lines.ends, 1, lines.ends.sum(axis=1), axis=1) @ rotation_about_pole(down, np.ones(3)).T
    x, y = np.unwrap(longitudes(rays), axis=1), latitudes(rays)
    first, middle, last = (x + 1j * np.tan(y.clip(-1, 1))).T
    return float(1000 * np.abs(((middle - first) / (last - first + 1e-12)).imag) @ lines.lengths**2)
