"""The flow between two levelled views of a strip, and what it tells of each column: its speed, and what is near.

Points are complex numbers here. They count from a view's centre, and x runs along the strip.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...features.dense_flow import DenseFlow
from ...geometry.grid import Grid, lattice
from ...geometry.homography import centre_shift
from ...geometry.points import centre, corners, from_centre, inside
from ...imaging.pyramid import blur
from ...runtime.types import Array, Lines, Mask, Points, Size
from .rectification import Rectification

# The depth that keeps its proportions is among the furthest, since squeezed looks better than stretched.
_SPEED_QUANTILE = 0.2  # of a column's detail
_SAME_DEPTH = 1.12  # times that speed: the middle of its layer is taken, since flow is blurred at the edges
_DISTANT = 0.5  # of the median speed: what is slower is the far distance or a followed subject, and has no say
_PLAIN_WEIGHT = 0.15  # of a detailed row, for one that is plain: a bare wall has proportions too
_SPEED_REACH = 0.12  # of a frame's length, to either side: wider than a post, which must not set the pace

_FEWEST_ROWS = 0.8  # of the fullest column's: a rolled view is too short at its ends
_LEAST_NEAR = 0.15  # of a column, above the usual: less is a step in a skyline
_USUAL_NEAR = 0.2  # the quantile of the columns that stands for the usual: near things may fill most of a view
_LINE_WEIGHT = 4.0  # times the weight of other detail, for a slanted line, which shows a bend or a break most
_LINE_SAMPLES = 48  # along each line: about one to a cell
_LEVEL_LINE = np.radians(1.5)  # off the strip's direction: such a line is at one depth, and bends little
_ACROSS_REACH = 3  # cells to either side: along a post the flow is a guess, and across the strip it should be even
_HALF_KNOWN = 0.05  # of ``DenseFlow.found``: with less, the rigid motion is the better guess across the strip


class LevelLattice:
    """One lattice that holds any of the views once it is levelled, and fields of complex values on it."""

    def __init__(self, size: Size, cell: float, rotations: Array) -> None:
        outline = from_centre(corners(size), size) * rotations[:, None]
        cells = (int(np.ceil(2 * np.abs(part).max() / cell)) for part in (outline.real, outline.imag))
        self._cells: Size = next(cells), next(cells)
        self._size: Size = round(self._cells[0] * cell), round(self._cells[1] * cell)
        self.points = from_centre(lattice(self._size, self._cells), self._size)
        self.cell, self.length = cell, self._size[0]

    def sample(self, field: Array, points: Array) -> Array:
        """Beyond the lattice, the border's values."""
        return _sample(field, self._size, as_pairs(points) + centre(self._size))


@dataclass(frozen=True)
class LevelFlow:
    """From one levelled view to the next, on a lattice that all views share."""

    columns: Array  # (K,) the x of each column, in pixels from the view's centre
    rows: Array  # the y of each row, in pixels from the view's centre
    shifts: Array  # (rows, K) complex: how far the scene goes back, which is towards -x
    valid: Mask  # where both views see
    heights: Array  # (K,) how many rows the first view shows
    detail: Array  # (rows, K) as ``DenseFlow.found`` along x, and 0 where not valid
    lost: Array  # (rows, K) as ``DenseFlow.lost``, and 0 where not valid
    lines: Array  # (M, 2) complex: the ends of the first view's long lines
    tracked_speed: float  # the shift of the scene, as tracking saw it

    @cached_property
    def seen(self) -> Array:
        """(K,) each column's valid rows, as a share of the fullest's."""
        rows = self.valid.sum(axis=0)
        return np.asarray((rows + 1) / (rows.max() + 1))

    @cached_property
    def salience(self) -> Array:
        """The detail, and more at slanted lines and beside them along x."""
        first, last = self.lines[~self.level_lines].T
        points = np.linspace(first, last, _LINE_SAMPLES)
        cells = np.zeros(self.valid.shape, bool)
        cells[np.searchsorted(self.rows[:-1], points.imag), np.searchsorted(self.columns[:-1], points.real)] = True
        return np.asarray(self.detail + _LINE_WEIGHT * (row_windows(cells, 1).any(axis=-1) & self.valid))

    @cached_property
    def speeds(self) -> Array:
        """(K,) the shift along x that a cut at each column makes."""
        order = np.argsort(self.shifts.real, axis=0)
        speeds, weights = (
            np.take_along_axis(values, order, axis=0)
            for values in (self.shifts.real, self.salience + _PLAIN_WEIGHT * self.valid + 1e-6)
        )
        seen = self.seen >= 1 / 2
        least = max(_DISTANT * min(np.median(_quantile(speeds, weights, 0.5)[seen]), self.tracked_speed), 1)
        own = _quantile(speeds, weights * (speeds > least), _SPEED_QUANTILE)
        own = _quantile(speeds, weights * ((own <= speeds) & (speeds < _SAME_DEPTH * own)), 0.5)
        own = np.interp(self.columns, self.columns[seen], own[seen])
        return np.asarray(np.maximum(np.median(row_windows(own, round(_SPEED_REACH * len(own))), axis=-1), least))

    @cached_property
    def usable(self) -> Mask:
        """The cuts at which the next piece starts on something that both views see, in nearly all rows."""
        landed, starts = self.columns - self.shifts.real, self.columns - self.speeds
        first = landed.min(axis=1, keepdims=True, where=self.valid, initial=np.inf)
        last = landed.max(axis=1, keepdims=True, where=self.valid, initial=-np.inf)
        rows = ((first < starts) & (starts < last)).sum(axis=0)
        return np.asarray(rows >= _FEWEST_ROWS * rows.max())

    @cached_property
    def near(self) -> Array:
        """(K,) the share of each column in which depth changes along x, or detail was not found."""
        jumps = np.ptp(row_windows(self.shifts.real, 1), axis=-1) / np.maximum(self.speeds, self.shifts.real / 2)
        edges = jumps.clip(0, 1) ** 2 * row_windows(self.detail, 1).max(axis=-1) * self.valid
        return self.column_means(edges + self.lost)

    @cached_property
    def standing_out(self) -> Array:
        """(K,) by how much ``near`` is clearly more than usual."""
        return np.asarray((self.near - np.quantile(self.near[self.usable], _USUAL_NEAR) - _LEAST_NEAR).clip(0))

    @property
    def level_lines(self) -> Mask:
        spans = self.lines[:, 1] - self.lines[:, 0]
        return np.asarray(np.abs(spans.imag) < _LEVEL_LINE * np.abs(spans.real))

    def column_means(self, values: Array) -> Array:
        return np.asarray(values.sum(axis=-2) / np.maximum(self.valid.sum(axis=0), 1))


def levelled_flow(flow: DenseFlow, lines: Lines, box: LevelLattice, level: Rectification, view: int) -> LevelFlow:
    size, (before, after) = flow.grid.size, level.rotations[view : view + 2]
    here, there = (from_centre(points, size) for points in (lattice(size, flow.grid.cells), flow.grid.vertices))
    shifts = here * before - there * after - 1j * (level.heights[view + 1] - level.heights[view])
    points = as_pairs(box.points / before) + centre(size)
    shown = inside(points, size) & (_sample(flow.hidden.astype(float), size, points).real < 1 / 2)
    valid = shown & inside(flow.grid(points), size)
    along = int(abs(before.imag) > abs(before.real))
    found = _sample(flow.found[..., along] + 1j * flow.lost, size, points) * valid
    known = blur(_sample(flow.found[..., 1 - along], size, points).real * valid, _ACROSS_REACH / 2)
    speed = -(complex(*centre_shift(flow.guess, size)) * after).real
    ends = from_centre(lines, size) * before
    shifts = _sample(shifts, size, points)
    shifts.imag = np.median(row_windows(shifts.imag, _ACROSS_REACH), axis=-1) * known / (known + _HALF_KNOWN)
    return LevelFlow(
        box.points[0].real, box.points[:, 0].imag, shifts, valid, shown.sum(axis=0), found.real, found.imag, ends, speed
    )


def as_pairs(points: Array) -> Points:
    return np.stack([points.real, points.imag], axis=-1)


def _sample(field: Array, size: Size, points: Points) -> Array:
    """A field on a lattice that spans ``size``, at the nearest points within it."""
    return np.asarray(Grid(size, as_pairs(field))(points.clip(-0.5, np.subtract(size, 0.5))) @ (1, 1j))


def _quantile(ordered: Array, weights: Array, share: float) -> Array:
    """The weighted quantile of each column."""
    sums = weights.cumsum(axis=0)
    return np.asarray(np.take_along_axis(ordered, (sums < share * sums[-1]).sum(axis=0, keepdims=True), axis=0)[0])


def row_windows(values: Array, reach: int) -> Array:
    """Along the last axis, with a new one for the neighbours of each."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(reach, reach)], "edge")
    return sliding_window_view(padded, 2 * reach + 1, axis=-1)
