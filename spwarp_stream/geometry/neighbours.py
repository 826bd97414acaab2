"""The k nearest neighbours of points in the plane."""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import helper, kernel
from ..runtime.types import Array, Indices, Points

_POINTS_PER_CELL = 2  # on average; more means more distances to compute, fewer means more empty cells to visit


class Neighbours(NamedTuple):
    indices: Indices  # (queries, k), closest first
    squared_distances: Array


def nearest(points: Points, queries: Points, count: int) -> Neighbours:
    """The ``count`` points nearest to each query, or all of them if there are fewer."""
    shape = len(queries), min(count, len(points))
    found, squares = np.empty(shape, np.int64), np.empty(shape)
    if found.size:
        _search_cells(points, queries, found, squares)
    return Neighbours(found, squares)


@helper
def _cell_of(value: float, low: float, side: float, cells: int) -> int:
    place = (value - low) / side
    return int(place if place < cells else cells - 1) if place > 0 else 0


@kernel("f8[2] f8[2] i8[2]! f8[2]!")
def _search_cells(points: Array, queries: Array, found: Array, squares: Array) -> None:
    """Points are filed in square cells, which are searched in growing rings around each query."""
    count, last = len(points), found.shape[1] - 1
    left = right = points[0, 0]
    top = bottom = points[0, 1]
    for i in range(count):
        left, right = min(left, points[i, 0]), max(right, points[i, 0])
        top, bottom = min(top, points[i, 1]), max(bottom, points[i, 1])
    side = max(
        np.sqrt((right - left) * (bottom - top) * _POINTS_PER_CELL / count), (right - left + bottom - top) / count, 1e-9
    )
    columns, rows = _cell_of(right, left, side, count) + 1, _cell_of(bottom, top, side, count) + 1
    heads, successors = np.empty(rows * columns, np.int64), np.empty(count, np.int64)  # a linked list per cell
    for cell in range(len(heads)):
        heads[cell] = -1
    for i in range(count):
        cell = _cell_of(points[i, 1], top, side, rows) * columns + _cell_of(points[i, 0], left, side, columns)
        successors[i], heads[cell] = heads[cell], i
    for query in range(len(queries)):
        x, y = queries[query, 0], queries[query, 1]
        column, row = _cell_of(x, left, side, columns), _cell_of(y, top, side, rows)
        for slot in range(last + 1):
            found[query, slot], squares[query, slot] = 0, np.inf
        # No point of ring r is nearer than r - 1 cells and this margin.
        across, down = (x - left) / side - column, (y - top) / side - row
        margin = max(min(across, 1 - across, down, 1 - down), 0.0)
        for ring in range(max(columns, rows)):
            if ring and ((ring - 1 + margin) * side) ** 2 >= squares[query, last]:
                break
            for v in range(max(row - ring, 0), min(row + ring + 1, rows)):
                for u in range(column - ring, column + ring + 1, 1 if abs(v - row) == ring else 2 * ring):
                    i = heads[v * columns + u] if 0 <= u < columns else -1
                    while i >= 0:
                        square = (points[i, 0] - x) ** 2 + (points[i, 1] - y) ** 2
                        if square < squares[query, last]:
                            slot = last
                            while slot > 0 and squares[query, slot - 1] > square:
                                squares[query, slot], found[query, slot] = (
                                    squares[query, slot - 1],
                                    found[query, slot - 1],
                                )
                                slot -= 1
                            squares[query, slot], found[query, slot] = square, i
                        i = successors[i]
