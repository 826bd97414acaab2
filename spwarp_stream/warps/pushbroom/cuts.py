"""Where to cut from each view of a strip to the next: where depth is even, and no near thing is crossed.

After Rav-Acha, Engel and Peleg (2008). A cut is a column of a levelled view. Cutting at the same column
each time gives narrow pieces, as a pushbroom camera would; stepping aside takes one thing whole.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...runtime.types import Array
from .level_flow import LevelFlow, row_windows

# In a longer strip the outer half of either end view stays whole. A shorter one gains more by cuts that sweep the view.
_LONG = 1.3  # frame lengths of travel

# Costs are per pixel of travel. Squeezing a column of detail by a factor of e costs 1 for each pixel of it.
_WIDTHS = np.array([0, 0.25, 0.5, 0.75, 1, 1.4, 2])  # of a piece, in shifts: the cost is interpolated between them
_SKIP_COST, _REPEAT_COST = 2.0, 3.5  # for each pixel that is left out, and that is shown twice
_STRETCH_COST, _SMEAR_COST = 3.0, 5.0  # times the cost of squeezing, and a cap: stretched detail looks smeared
_CROSSING_COST = 16.0  # for a cut beside a depth edge of the full height, or beside as much that was not found
_CLEARANCE = 2  # cells between a cut and a depth edge: for the bilinear grid, and for the pieces to overlap
_SLACK, _SLACK_SHARE = 2, 0.2  # cells past the clearance, and the factor on the cost for each cell
_UNSEEN_SHARE = 0.3  # of the crossing cost, for rows that only one view sees: no cut should hide there
_NEAR_GAIN = 25.0  # per column of near things well within a piece: else a fast post would slip between views
_SURELY_NEAR = 0.25  # above that: more gains nothing, or the noisiest view of a post would be chosen
_WHOLE = 0.85  # of its rows: in a shorter column, the border or a logo would cut it
_LINE_COST = 4.0  # for crossing a line as long as the frame, even at the right depth: the hand shakes
_LEVEL_LINE_SHARE = 0.15  # of the line cost, for a line along the strip
_OFF_CENTRE_COSTS = 1.0, 3.0  # at the end of a view, in a short strip and a long one: its middle sees things squarely
_FORBIDDEN = 1e6  # finite, so that there is always some path


class Cuts(NamedTuple):
    """By view, the x at which its piece starts and ends. The two are equal for a view with no piece."""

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
    nears = [columns[flow.standing_out > 0] for flow in flows]
    nears.append(nears[-1] - 2 * np.median(flows[-1].speeds))  # the last view has no flow of its own
    return Cuts(starts, ends, nears)


def _distortion_cost(flow: LevelFlow, widths: Array) -> Array:
    """The cost of fitting each column's rows into pieces of those (N, K) widths."""
    width = _WIDTHS[:, None, None]
    taken = width + flow.shifts.real / flow.speeds - 1
    logs = np.log(np.maximum(taken, 1e-3) / np.maximum(width, 1e-3))
    squeezed = taken * np.minimum(logs**2, _SKIP_COST)
    stretched = width * np.minimum(_STRETCH_COST * logs**2, _SMEAR_COST) - _REPEAT_COST * taken.clip(max=0)
    table = flow.column_means(flow.salience * np.where(logs > 0, squeezed, stretched))
    place, columns = np.interp(widths, _WIDTHS, np.arange(len(_WIDTHS))), np.arange(len(flow.columns))
    below = np.minimum(place.astype(int), len(_WIDTHS) - 2)
    return np.asarray(table[below, columns] + (place - below) * np.diff(table, axis=0)[below, columns])


def _crossing_cost(flow: LevelFlow) -> Array:
    """The cost of a cut at each column. Near a cut, both views must show the same things in the same order."""
    columns, (first, last) = flow.columns, np.sort(flow.lines.real, axis=1).T[..., None]
    # A thing twice as fast as the scene closes in by a shift.
    ahead = _CLEARANCE + np.median(flow.speeds) / (columns[1] - columns[0])
    reach = int(ahead) + _SLACK
    offsets = np.arange(-reach, reach + 1)
    taper = _SLACK_SHARE ** np.maximum(-offsets - _CLEARANCE, offsets - ahead).clip(0)
    weights = np.abs(np.diff(flow.lines)[:, 0]) * np.where(flow.level_lines, _LEVEL_LINE_SHARE, 1)
    lines = weights @ ((first < columns) & (columns < last))
    unknown = _UNSEEN_SHARE * (1 - flow.seen)
    return np.asarray(
        _CROSSING_COST * (row_windows(flow.near + flow.standing_out + unknown, reach) * taper).max(axis=-1)
        + _LINE_COST * np.tanh(lines / np.ptp(columns))
    )


def _near_gain(flow: LevelFlow, starts: Array) -> Array:
    """(N, K): for what stands out as near in the piece from each start to each column."""
    near = flow.standing_out * (flow.heights > _WHOLE * flow.heights.max())
    cell = flow.columns[1] - flow.columns[0]
    sums = _NEAR_GAIN * cell * np.cumsum(np.minimum(near / _SURELY_NEAR, 1) ** 2)
    first, last = (
        np.interp(x, flow.columns, sums) for x in (starts + _CLEARANCE * cell, flow.columns - _CLEARANCE * cell)
    )
    return np.asarray((last - first[:, None]).clip(0))
