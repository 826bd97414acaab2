"""Vectors in the plane, and the points of a frame."""

import math
from functools import lru_cache

import numpy as np

from ..runtime.types import Array, Mask, Points, Size

_R2_STEPS = 0.7548776662, 0.5698402910  # Roberts's low-discrepancy sequence: powers -1 and -2 of the plastic number
_AREA_SAMPLES = 256  # each stands for 0.4% of a frame, which is fine enough for an overlap


def mil(size: Size) -> float:
    """A thousandth of the diagonal. Thresholds are in this unit, so resolution does not matter."""
    return math.hypot(*size) / 1000


def lengths(vectors: Points) -> Array:
    """Euclidean lengths, taken as the moduli of complex numbers in one pass."""
    return np.asarray(np.abs(np.ascontiguousarray(vectors, float).view(complex)[..., 0]))


def unit(vectors: Points) -> Points:
    return np.asarray(vectors / np.maximum(lengths(vectors), 1e-12)[..., None])


def perpendicular(vectors: Points) -> Points:
    return np.asarray(vectors[..., ::-1] * (-1, 1))


def corners(size: Size) -> Points:
    """A frame's outer corners, clockwise from the top left."""
    return np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * size - 0.5


def centre(size: Size) -> Points:
    return (np.array(size) - 1) / 2


def from_centre(points: Points, size: Size) -> Array:
    """As complex numbers."""
    return np.asarray((points - centre(size)) @ (1, 1j))


def inside(points: Points, size: Size, margin: float = 0) -> Mask:
    """Which points lie at least ``margin`` pixels inside a frame's outer edge."""
    x, y, least = points[..., 0], points[..., 1], margin - 0.5
    return np.asarray((np.minimum(x, y) >= least) & (x <= size[0] - 1 - least) & (y <= size[1] - 1 - least))


@lru_cache(16)
def scatter(size: Size, count: int = _AREA_SAMPLES) -> Points:
    """Points that fill a frame evenly and share no row or column, for measuring areas."""
    points: Points = (np.arange(1, count + 1)[:, None] * _R2_STEPS + 0.5) % 1 * size - 0.5
    points.flags.writeable = False
    return points
