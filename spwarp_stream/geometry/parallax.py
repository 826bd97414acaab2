"""Parallax as what a homography leaves over, and which matches agree with their neighbours on it."""

import numpy as np

from ..runtime.jit import kernel
from ..runtime.types import Array, Indices, Mask, Points
from .neighbours import nearest
from .points import lengths

_VOTERS = 8  # a match's nearest neighbours
_MIN_VOTES = 3  # under half, since at a depth edge most neighbours may lie on the other surface
_MIN_POINTS = 5  # with fewer there is no vote, and a residual itself must be within the tolerance
_SLANT = 0.03  # pixels of parallax per pixel of distance, as on a surface that is seen at an angle
_INTERPOLATED_FROM = 6  # nearest points: enough to surround a query
_SMOOTHING = 0.02  # reach²; points within a seventh of the reach weigh about votes, which averages out their noise


def agree_with_neighbours(
    points: Points, residuals: Points, tolerance: float, slope: float = _SLANT, asked: Indices | slice = slice(None)
) -> Mask:
    """Which of the ``asked`` residuals resemble those of enough neighbours.

    The ``tolerance`` in pixels grows by ``slope`` with distance, since surfaces slant.
    """
    if len(points) < _MIN_POINTS:
        return np.asarray(lengths(residuals[asked]) < tolerance)
    found, squares = nearest(points, points[asked], _VOTERS + 1)  # the first is the point itself
    agreeing = np.empty(len(found), bool)
    _count_votes(residuals, residuals[asked], found, squares, tolerance, slope, agreeing)
    return agreeing


@kernel("f8[2] f8[2] i8[2] f8[2] f8 f8 b1[1]!", brief=True)
def _count_votes(
    residuals: Array, own: Array, found: Array, squares: Array, tolerance: float, slope: float, agreeing: Array
) -> None:
    for i in range(len(own)):
        votes = 0
        for slot in range(1, found.shape[1]):
            dx, dy = residuals[found[i, slot], 0] - own[i, 0], residuals[found[i, slot], 1] - own[i, 1]
            votes += np.sqrt(dx * dx + dy * dy) < tolerance + slope * np.sqrt(squares[i, slot])
        agreeing[i] = votes >= _MIN_VOTES


def interpolate(points: Points, residuals: Points, queries: Points, reach: float) -> Points:
    """Residuals at ``queries`` by inverse distance weighting, fading to zero past ``reach`` pixels from any point."""
    found, squares = nearest(points, queries, _INTERPOLATED_FROM)
    weights = 1 / (squares / reach**2 + _SMOOTHING) ** 2
    total = np.einsum("qk,qkd->qd", weights, residuals.take(found, axis=0))
    return np.asarray(total / (np.einsum("qk->q", weights)[:, None] + 1))
