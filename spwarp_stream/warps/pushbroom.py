"""A strip from narrow pieces of many views, for a camera that travels past things at different depths.

Each view is rigid in its own piece, but for a zone at its far end in which each row is stretched to meet
the next piece. Outside its piece a view follows the flow, so a point lands where the picture shows it.
Points are complex numbers here. Level ones count from a view's centre, and x runs along the strip.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..features.dense_flow import DenseFlow
from ..geometry.grid import Grid, lattice
from ..geometry.homography import centre_shift
from ..geometry.points import centre, corners, inside
from ..mapping.rectification import Rectification
from ..runtime.types import Array, Lines, Mask, Points, Size
from .cuts import MARGIN, LevelFlow, find_cuts

_ZONE = 1.5  # shifts: over which a piece closes the gap to the next
_LEAST_STRETCH = 0.15  # of a cell's width: where a near thing overtakes a far one, the mesh would otherwise fold
_INVERSE_ROUNDS = 3  # of fixed-point iteration: flow is smooth but at depth edges, where it has no inverse
_MASK_CELLS = 3  # per cell of the grid, each way: a piece's outline is then good to a quarter of its margin


class Piece(NamedTuple):
    grid: Grid
    excluded: Mask | None  # spans the view: all but its piece; None if it has none


class _LevelLattice:
    """One lattice that holds any of the views once it is levelled, and fields of complex values on it."""

    def __init__(self, size: Size, cell: float, rotations: Array) -> None:
        outline = (corners(size) - centre(size)) @ (1, 1j) * rotations[:, None]
        cells = (int(np.ceil(2 * np.abs(part).max() / cell)) for part in (outline.real, outline.imag))
        self._cells: Size = next(cells), next(cells)
        self._size: Size = round(self._cells[0] * cell), round(self._cells[1] * cell)
        self.points = (lattice(self._size, self._cells) - centre(self._size)) @ (1, 1j)

    def sample(self, field: Array, points: Array) -> Array:
        """Beyond the lattice, the border's values."""
        return _sample(field, self._size, _pairs(points) + centre(self._size))


def pushbroom(
    flows: Sequence[DenseFlow], lines: Sequence[Lines], level: Rectification, heading: complex
) -> list[Piece]:
    """``flows`` lead from each view to the next, and ``lines`` are in their first views.

    On the canvas the strip runs along ``heading``.
    """
    size, cells = flows[0].grid.size, flows[0].grid.cells
    box = _LevelLattice(size, size[0] / cells[0], level.rotations)
    levelled = [_levelled(flow, lines[view], box, level, view) for view, flow in enumerate(flows)]
    starts, ends = find_cuts(levelled)
    origins = np.insert(np.cumsum(ends[:-1] - starts[1:]), 0, 0) + 1j * level.heights
    motions = [-flow.shifts - 1j * rise for flow, rise in zip(levelled, np.diff(level.heights), strict=True)]
    fields = _displacements(box, motions, origins, starts, ends)

    margin, pieces = MARGIN * np.ptp(box.points.real), []
    for rotation, origin, field, start, end in zip(level.rotations, origins, fields, starts, ends, strict=True):
        level_points = (lattice(size, cells) - centre(size)) @ (1, 1j) * rotation
        grid = Grid(size, _pairs((level_points + box.sample(field, level_points) + origin) * heading))
        if end <= start:
            pieces.append(Piece(grid, None))
            continue
        fine = lattice(size, (2 * _MASK_CELLS * cells[0], 2 * _MASK_CELLS * cells[1]))[1::2, 1::2]
        x = (grid(fine) @ (1, 1j) / heading - origin).real
        pieces.append(Piece(grid, (x < start - margin) | (x > end + margin)))
    return pieces


def _levelled(flow: DenseFlow, lines: Lines, box: _LevelLattice, level: Rectification, view: int) -> LevelFlow:
    size, (before, after) = flow.grid.size, level.rotations[view : view + 2]
    here, there = ((points - centre(size)) @ (1, 1j) for points in (lattice(size, flow.grid.cells), flow.grid.vertices))
    shifts = here * before - there * after - 1j * (level.heights[view + 1] - level.heights[view])
    points = _pairs(box.points / before) + centre(size)
    valid = inside(points, size) & inside(flow.grid(points), size)
    found = _sample(flow.found[..., int(abs(before.imag) > abs(before.real))] + 1j * flow.lost, size, points) * valid
    speed = -(complex(*centre_shift(flow.guess, size)) * after).real
    ends = (lines - centre(size)) @ (1, 1j) * before
    return LevelFlow(box.points[0].real, _sample(shifts, size, points), valid, found.real, found.imag, ends, speed)


def _displacements(box: _LevelLattice, motions: list[Array], origins: Array, starts: Array, ends: Array) -> list[Array]:
    """For each view, how far each level point lands from its rigid place. ``motions`` lead to the next view."""
    x, fields = box.points.real, [np.zeros_like(box.points) for _ in origins]
    for view in reversed(range(len(motions))):
        moved = box.points + motions[view]
        misses = motions[view] + box.sample(fields[view + 1], moved) + origins[view + 1] - origins[view]
        # If the next piece is empty, the rows cannot meet, and bending them is of no use.
        zone = min(ends[view + 1] - starts[view + 1], (origins[view + 1] - origins[view]).real) * _ZONE
        past_start, before_end = x - max(starts[view], ends[view] - zone), starts[view + 1] - moved.real
        fields[view] = misses * past_start.clip(0) / (past_start.clip(0) + before_end.clip(0) + 1e-6)
        fields[view] = _unfolded(fields[view], x, starts[view])
    for view, motion in enumerate(motions, 1):
        back = -motion
        for _ in range(_INVERSE_ROUNDS):
            back = -box.sample(motion, box.points + back)
        misses = back + box.sample(fields[view - 1], box.points + back) + origins[view - 1] - origins[view]
        fields[view] = _unfolded(np.where(x < starts[view], misses, fields[view]), x, starts[view])
    return fields


def _unfolded(field: Array, x: Array, start: float) -> Array:
    """With each row kept in order, outwards from the start of the piece."""
    first = min(int(np.searchsorted(x[0], start)), x.shape[1] - 1)
    slack = field.real + (1 - _LEAST_STRETCH) * x
    slack[:, first:] = np.maximum.accumulate(slack[:, first:], axis=1)
    slack[:, first::-1] = np.minimum.accumulate(slack[:, first::-1], axis=1)
    return np.asarray(slack - (1 - _LEAST_STRETCH) * x + 1j * field.imag)


def _pairs(points: Array) -> Points:
    return np.stack([points.real, points.imag], axis=-1)


def _sample(field: Array, size: Size, points: Points) -> Array:
    """A field on a lattice that spans ``size``, at the nearest points within it."""
    return np.asarray(Grid(size, _pairs(field))(points.clip(-0.5, np.subtract(size, 0.5))) @ (1, 1j))
