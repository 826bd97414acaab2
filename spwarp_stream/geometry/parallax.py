"""Parallax as what a homography leaves over, and which matches agree with their neighbours on it."""

import numpy as np

from ..runtime.jit import kernel
from ..runtime.types import Array
from .homography import lengths


def nearest(points: Array, queries: Array, count: int) -> tuple[Array, Array]:
    """Indices of each query's nearest points, closest first, and their squared distances."""
    count = min(count, len(points))
    order = np.argsort(points[:, 1], kind="stable")
    found, squares = np.zeros((len(queries), count), np.int64), np.full((len(queries), count), np.inf)
    if count:
        _sweep(points[order], queries, np.searchsorted(points[order, 1], queries[:, 1]), found, squares)
    return order[found], squares


@kernel("f8[2] f8[2] i8[1] i8[2]! f8[2]!")
def _sweep(points: Array, queries: Array, starts: Array, found: Array, squares: Array) -> None:
    last = found.shape[1] - 1
    for query in range(len(queries)):
        for side in range(2):
            i = starts[query] - side
            while 0 <= i < len(points):
                dx, dy = points[i, 0] - queries[query, 0], points[i, 1] - queries[query, 1]
                if dy * dy >= squares[query, last]:
                    break
                square = dx * dx + dy * dy
                if square < squares[query, last]:
                    slot = last
                    while slot > 0 and squares[query, slot - 1] > square:
                        squares[query, slot], found[query, slot] = squares[query, slot - 1], found[query, slot - 1]
                        slot -= 1
                    squares[query, slot], found[query, slot] = square, i
                i += 1 - 2 * side


def agree_with_neighbours(
    points: Array, residuals: Array, tolerance: float, slope: float = 0.03, asked: Array | slice = slice(None)
) -> Array:
    """Which of the ``asked`` residuals resemble three of their eight neighbours'.

    The ``tolerance`` in pixels grows by ``slope`` with distance, since surfaces slant.
    """
    if len(points) < 5:
        return np.asarray(lengths(residuals[asked]) < tolerance)
    found, squares = nearest(points, points[asked], 9)
    values = residuals[:, 0] + 1j * residuals[:, 1]
    gaps = np.abs(values[found[:, 1:]] - values[asked, None])
    return np.asarray((gaps < tolerance + slope * np.sqrt(squares[:, 1:])).sum(axis=1) >= 3)


def interpolate(points: Array, residuals: Array, queries: Array, reach: float) -> Array:
    """Residuals at ``queries``, fading to zero more than ``reach`` pixels from any point."""
    found, squares = nearest(points, queries, 6)
    weights = 1 / (squares / reach**2 + 0.02) ** 2
    return np.asarray(np.einsum("qk,qkd->qd", weights, residuals[found]) / (weights.sum(axis=1, keepdims=True) + 1))
