"""The first guess of a turning camera's lens, by trying focal lengths on (links, N, 2) normalised matches."""

from typing import NamedTuple

import numpy as np

from ..geometry.optics import Lens
from ..runtime.types import Array, Points, Rays
from .motion import fit_rotation, unit_rays

_TRIAL_FOCALS = np.geomspace(0.5, 16, 26)  # half diagonals, 15% apart: 11 mm to 350 mm on a full frame
_FISHEYE_FOCALS = np.geomspace(0.36, 1.3, 14)  # likewise, 10% apart: from a circle of 220° to a diagonal of 90°
_OFF_AXIS_POWER = 1.5  # an angle off the axis spans 1/cos more of the image across the radius, and 1/cos² along it


class LensGuess(NamedTuple):
    lens: Lens
    cost: float  # the mean root of the matches' errors in half diagonals, which is robust


def search_rectilinear(source: Points, target: Points) -> LensGuess:
    focals = _TRIAL_FOCALS[:, None, None, None]
    a, b = (unit_rays(np.broadcast_to(x, (len(focals), *x.shape)), focals) for x in (source, target))
    return _best(a, b, _TRIAL_FOCALS, b[..., 2] ** _OFF_AXIS_POWER, curvature=1)


def search_fisheye(source: Points, target: Points) -> LensGuess:
    """Among equidistant lenses."""
    a, b = (Lens(1, 0).rays(x / _FISHEYE_FOCALS[:, None, None, None]) for x in (source, target))
    return _best(a, b, _FISHEYE_FOCALS, 1, curvature=0)


def _best(a: Rays, b: Rays, focals: Array, foreshortening: Array | float, curvature: float) -> LensGuess:
    errors = np.linalg.norm(a @ fit_rotation(a, b).swapaxes(-1, -2) - b, axis=-1) / foreshortening
    costs = np.sqrt(errors * focals[:, None, None]).mean(axis=(1, 2))
    return LensGuess(Lens(float(focals[costs.argmin()]), curvature), float(costs.min()))
