"""Where to cut from each view of a strip to the next: where depth is even, and no near thing is crossed.

After Rav-Acha, Engel and Peleg (2008). A cut is a column of a levelled view. Cutting at the same column
each time gives narrow pieces, as a pushbroom camera would; stepping aside takes one thing whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..runtime.types import Array, Mask

# The depth that keeps its proportions is among the furthest, since squeezed looks better than stretched.
_SPEED_QUANTILE = 0.2  # of a column's detail
_SAME_DEPTH = 1.12  # times that speed: the middle of its layer is taken, since flow is blurred at the edges
_DISTANT = 0.5  # of the median speed: what is slower is the far distance or a followed subject, and has no say
_PLAIN_WEIGHT = 0.15  # of a detailed row, for one that is plain: a bare wall has proportions too
_SPEED_REACH = 0.12  # of a frame's length, to either side: wider than a post, which must not set the pace
# In a longer strip the outer half of either end view stays whole. A shorter one gains more by cuts that sweep the view.
_LONG = 1.3  # frame lengths of travel
_FEWEST_ROWS = 0.8  # of the fullest column's: a rolled view is too short at its ends

# Costs are per pixel of travel. Squeezing a column of detail by a factor of e costs 1 for each pixel of it.
_WIDTHS = np.array([0, 0.25, 0.5, 0.75, 1, 1.4, 2])  # of a piece, in shifts: the cost is interpolated between them
_SKIP_COST, _REPEAT_COST = 2.0, 3.5  # for each pixel that is left out, and that is shown twice
_STRETCH_COST, _SMEAR_COST = 3.0, 5.0  # times that of squeezing, and at most: stretched detail looks smeared
_CROSSING_COST = 16.0  # for a cut beside a depth edge of the full height, or beside as much that was not found
_CLEARANCE = 2  # cells between a cut and such a thing: for the bilinear grid, and for the pieces to overlap
_SLACK, _SLACK_SHARE = 2, 0.2  # cells past that, and the factor on the cost for each
_UNSEEN_SHARE = 0.3  # of that, for rows that only one view sees: no cut should hide there
_NEAR_GAIN = 25.0  # per column of such things well within a piece: else a fast one would slip between two views
_LEAST_NEAR = 0.15  # of a column, above the usual: less is a step in a skyline
_USUAL_NEAR = 0.2  # the quantile of the columns that stands for the usual: near things may fill most of a view
_SURELY_NEAR = 0.25  # above that: more gains nothing, or the noisiest view of a post would be chosen
_WHOLE = 0.85  # of its rows: in a shorter column, the border or a logo would cut it
_LINE_WEIGHT = 4.0  # times that of other detail, for a slanted line: it shows a bend or a break most
_LINE_SAMPLES = 48  # along each: about one to a cell
_LINE_COST = 4.0  # for crossing such a line as long as the frame, even at the right depth: the hand shakes
_LEVEL_LINE, _LEVEL_LINE_SHARE = np.radians(1.5), 0.15  # a line along the strip is at one depth, and bends little
_OFF_CENTRE_COSTS = 1.0, 3.0  # at the end of a view, in a short strip and a long one: its middle sees things squarely
_FORBIDDEN = 1e6  # finite, so that there is always some path


@dataclass(frozen=True)
class LevelFlow:
    """From one levelled view to the next, on a lattice that all views share."""

    columns: Array  # (K,) the x of each, in pixels from the view's centre
    rows: Array  # likewise, the y
    shifts: Array  # (rows, K) complex: how far the scene goes back, which is towards -x
    valid: Mask  # where both views see
    heights: Array  # (K,) how many rows the first view shows
    detail: Array  # (rows, K) as ``DenseFlow.found`` along x, and 0 where not valid
    lost: Array  # likewise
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
        first, last = self.lines[~_are_level(self.lines)].T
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

    def column_means(self, values: Array) -> Array:
        return np.asarray(values.sum(axis=-2) / np.maximum(self.valid.sum(axis=0), 1))


class Cuts(NamedTuple):
    """By view, the x at which its piece starts and ends. They are equal for a view that has none."""

    starts: Array
    ends: Array
    nears: list[Array]  # the x of the columns that hold a near thing

    def clearance(self, view: int, x: float) -> Array:
        """How far before and after ``x`` the nearest such column is."""
        offsets = self.nears[view] - x
        return np.array([-offsets[offsets < 0].max(initial=-np.inf), offsets[offsets >= 0].min(initial=np.inf)])


def find_cuts(flows: Sequence[LevelFlow]) -> Cuts:
    """By dynamic programming over the column at which each view hands over to the next."""
    columns = flows[0].columns
    cell, every = columns[1] - columns[0], np.arange(len(columns))
    is_long = sum(np.median(flow.speeds) for flow in flows) > _LONG * np.ptp(columns)
    off_centre = _OFF_CENTRE_COSTS[int(is_long)] * (columns / columns[-1]) ** 2
    starts, totals, steps = columns[:1] - np.ptp(columns), np.zeros(1), []
    for flow in flows:
        widths = columns - starts[:, None]
        widths[np.abs(widths) <= cell / 2] = 0  # the cut stays at the same place of the scene, between two columns
        costs = np.median(flow.speeds) * (
            off_centre + _crossing_cost(flow) + _distortion_cost(flow, widths / flow.speeds)
        )
        costs += _FORBIDDEN * (1 - widths.clip(max=0)) * ((widths < 0) | ~flow.usable)
        if is_long and (flow is flows[0] or flow is flows[-1]):
            costs += _FORBIDDEN * (columns < 0 if flow is flows[0] else columns > flow.speeds)
        costs += totals[:, None] - _near_gain(flow, starts)
        before = costs.argmin(axis=0)
        ends = starts[before] + widths[before, every]
        starts, totals = ends - flow.speeds, costs[before, every]
        steps.append((before, ends, starts))
    column, path = int((totals - _near_gain(flows[-1], starts)[:, -1]).argmin()), []
    for before, ends, starts in reversed(steps):
        path.append((starts[column], ends[column]))
        column = before[column]
    starts, ends = np.array(path[::-1]).T
    starts, ends = np.insert(starts, 0, -np.inf), np.append(ends, np.inf)
    nears = [columns[_standing_out(flow) > 0] for flow in flows]
    nears.append(nears[-1] - 2 * np.median(flows[-1].speeds))  # the last view has no flow of its own
    return Cuts(starts, ends, nears)


def _distortion_cost(flow: LevelFlow, widths: Array) -> Array:
    """Of fitting each column's rows into pieces of those (N, K) widths."""
    width = _WIDTHS[:, None, None]
    taken = width + flow.shifts.real / flow.speeds - 1
    logs = np.log(np.maximum(taken, 1e-3) / np.maximum(width, 1e-3))
    squeezed = taken * np.minimum(logs**2, _SKIP_COST)
    stretched = width * np.minimum(_STRETCH_COST * logs**2, _SMEAR_COST) - _REPEAT_COST * taken.clip(max=0)
    table = flow.column_means(flow.salience * np.where(logs > 0, squeezed, stretched))
    place, columns = np.interp(widths, _WIDTHS, np.arange(len(_WIDTHS))), np.arange(len(flow.columns))
    below = np.minimum(place.astype(int), len(_WIDTHS) - 2)
    return np.asarray(table[below, columns] + (place - below) * np.diff(table, axis=0)[below, columns])


def _are_level(lines: Array) -> Mask:
    spans = lines[:, 1] - lines[:, 0]
    return np.asarray(np.abs(spans.imag) < _LEVEL_LINE * np.abs(spans.real))


def _crossing_cost(flow: LevelFlow) -> Array:
    """Of a cut at each column. Near it, both views must show the same things in the same order."""
    columns, (first, last) = flow.columns, np.sort(flow.lines.real, axis=1).T[..., None]
    # A thing twice as fast as the scene closes in by a shift.
    ahead = _CLEARANCE + np.median(flow.speeds) / (columns[1] - columns[0])
    reach = int(ahead) + _SLACK
    offsets = np.arange(-reach, reach + 1)
    taper = _SLACK_SHARE ** np.maximum(-offsets - _CLEARANCE, offsets - ahead).clip(0)
    weights = np.abs(np.diff(flow.lines)[:, 0]) * np.where(_are_level(flow.lines), _LEVEL_LINE_SHARE, 1)
    lines = weights @ ((first < columns) & (columns < last))
    unknown = _UNSEEN_SHARE * (1 - flow.seen)
    return np.asarray(
        _CROSSING_COST * (row_windows(flow.near + _standing_out(flow) + unknown, reach) * taper).max(axis=-1)
        + _LINE_COST * np.tanh(lines / np.ptp(columns))
    )


def _standing_out(flow: LevelFlow) -> Array:
    return np.asarray((flow.near - np.quantile(flow.near[flow.usable], _USUAL_NEAR) - _LEAST_NEAR).clip(0))


def _near_gain(flow: LevelFlow, starts: Array) -> Array:
    """(N, K): for what stands out as near in the piece from each start to each column."""
    near = _standing_out(flow) * (flow.heights > _WHOLE * flow.heights.max())
    cell = flow.columns[1] - flow.columns[0]
    sums = _NEAR_GAIN * cell * np.cumsum(np.minimum(near / _SURELY_NEAR, 1) ** 2)
    first, last = (
        np.interp(x, flow.columns, sums) for x in (starts + _CLEARANCE * cell, flow.columns - _CLEARANCE * cell)
    )
    return np.asarray((last - first[:, None]).clip(0))


def _quantile(ordered: Array, weights: Array, share: float) -> Array:
    """Of each column."""
    sums = weights.cumsum(axis=0)
    return np.asarray(np.take_along_axis(ordered, (sums < share * sums[-1]).sum(axis=0, keepdims=True), axis=0)[0])


def row_windows(values: Array, reach: int) -> Array:
    """Along the last axis, with a new one for the neighbours of each."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(reach, reach)], "edge")
    return sliding_window_view(padded, 2 * reach + 1, axis=-1)
