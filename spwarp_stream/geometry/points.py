"""Vectors in the plane, and the points of a frame."""

import math
from functools import lru_cache

import numpy as np

from ..runtime.types import Array, Size


def mil(size: Size) -> float:
    """A thousandth of the diagonal. Thresholds are in this unit, so resolution does not matter."""
    return math.hypot(*size) / 1000


def lengths(vectors: Array) -> Array:
    """Of (..., 2) vectors."""
    return np.asarray(np.abs(np.ascontiguousarray(vectors, float).view(complex)[..., 0]))


def unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.maximum(lengths(vectors), 1e-12)[..., None])


def perpendicular(vectors: Array) -> Array:
    return np.asarray(vectors[..., ::-1] * (-1, 1))


def corners(size: Size) -> Array:
    return np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * size - 0.5


def centre(size: Size) -> Array:
    return (np.array(size) - 1) / 2


def inside(points: Array, size: Size, margin: float = 0) -> Array:
    x, y, least = points[..., 0], points[..., 1], margin - 0.5
    return np.asarray((np.minimum(x, y) >= least) & (x <= size[0] - 1 - least) & (y <= size[1] - 1 - least))


@lru_cache(16)
def scatter(size: Size, count: int = 256) -> Array:
    """Points that fill a frame evenly and share no row or column, for measuring areas."""
    points: Array = (np.arange(1, count + 1)[:, None] * (0.7548776662, 0.5698402910) + 0.5) % 1 * size - 0.5
    points.flags.writeable = False
    return points
