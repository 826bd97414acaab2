"""A strip from narrow pieces of many views, for a camera that travels past things at different depths.

Each view is rigid in its own piece, but for a zone at its far end in which each row is stretched to meet
the next piece. Outside its piece a view follows the flow, so a point lands where the picture shows it.
Points are complex numbers here. Level ones count from a view's centre, and x runs along the strip.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...features.dense_flow import DenseFlow
from ...geometry.grid import Grid, lattice
from ...geometry.homography import project
from ...geometry.points import from_centre, lengths
from ...runtime.types import Array, Lines, Mask
from .cuts import Cuts, find_cuts
from .level_flow import LevelLattice, as_pairs, levelled_flow
from .rectification import Rectification

_MARGIN = 0.025  # of a frame's length: how far a piece reaches past its cuts, for the seam and the blend to work in
_LEAST_MARGIN = 0.6  # cells: beside a near thing, just enough for no gap to open
_ZONE = 1.5  # shifts: over which a piece closes the gap to the next
_NARROW = 0.5  # shifts: a piece with less has no room for the far rows, which would be smeared
_OTHER_DEPTH = 0.4  # of the shift: a thing that differs by more must not fill another view's hole
# Of a frame's length, along the strip and across it. The far distance would spread each view over many others, and
# across the strip more is mismatches adding up.
_MOST_DISPLACEMENT = 0.25, 0.01
_LEAST_STRETCH = 0.15  # of a cell's width: where a near thing overtakes a far one, the mesh would otherwise fold
_INVERSE_ROUNDS = 3  # of fixed-point iteration: flow is smooth but at depth edges, where it has no inverse
_MASK_CELLS = 3  # per cell of the grid, each way: a piece's outline is then good to a quarter of its margin


class Piece(NamedTuple):
    grid: Grid
    excluded: Mask | None  # spans the view: all but its piece; None for a view with no piece
    near: Mask  # spans the view: what is at another depth than the strip keeps, or was not found


def pushbroom(
    flows: Sequence[DenseFlow], lines: Sequence[Lines], level: Rectification, heading: complex
) -> list[Piece]:
    """``flows`` lead from each view to the next, and ``lines`` are in their first views.

    On the canvas the strip runs along ``heading``.
    """
    size, cells = flows[0].grid.size, flows[0].grid.cells
    box = LevelLattice(size, size[0] / cells[0], level.rotations)
    levelled = [levelled_flow(flow, lines[view], box, level, view) for view, flow in enumerate(flows)]
    cuts = find_cuts(levelled)
    origins = np.insert(np.cumsum(cuts.ends[:-1] - cuts.starts[1:]), 0, 0) + 1j * level.heights
    motions = [-flow.shifts - 1j * rise for flow, rise in zip(levelled, np.diff(level.heights), strict=True)]
    fields, pieces = _displacements(box, motions, origins, cuts), []
    vertices = from_centre(lattice(size, cells), size)
    fine = lattice(size, (2 * _MASK_CELLS * cells[0], 2 * _MASK_CELLS * cells[1]))[1::2, 1::2]
    nears = [_near(flow, float(np.median(each.speeds))) for flow, each in zip(flows, levelled, strict=True)]
    views = zip(level.rotations, origins, fields, _reaches(cuts, box), [*nears, nears[-1]], strict=True)
    for rotation, origin, field, reach, near in views:
        grid = Grid(size, as_pairs((vertices * rotation + box.sample(field, vertices * rotation) + origin) * heading))
        excluded = None
        if reach:  # by where it is, and by where it lands, so that a stretched cell leaves no hole
            x = np.array([from_centre(fine, size) * rotation, grid(fine) @ (1, 1j) / heading - origin]).real
            beyond = np.maximum(reach[0] - x, x - reach[1])
            excluded = (beyond.min(axis=0) > 0) | (beyond[1] > box.cell)
        pieces.append(Piece(grid, excluded, near))
    return pieces


def _reaches(cuts: Cuts, box: LevelLattice) -> list[tuple[float, float] | None]:
    """Each piece with its margins, which stop short of a near thing in either view: a seam would cut it off."""
    shown = np.flatnonzero(cuts.ends > cuts.starts).tolist()
    starts, ends = cuts.starts.copy(), cuts.ends.copy()
    for one, other in pairwise(shown):
        clear = np.minimum(cuts.clearance(one, cuts.ends[one]), cuts.clearance(other, cuts.starts[other]))
        before, after = (clear - box.cell).clip(_LEAST_MARGIN * box.cell, _MARGIN * box.length)
        starts[other], ends[one] = starts[other] - before, ends[one] + after
    return [(starts[view], ends[view]) if view in shown else None for view in range(len(starts))]


def _near(flow: DenseFlow, speed: float) -> Mask:
    shifts = lengths(flow.grid.vertices - project(flow.guess, lattice(flow.grid.size, flow.grid.cells)))
    return np.asarray((shifts > _OTHER_DEPTH * speed) | (flow.lost > 1 / 2))


def _displacements(box: LevelLattice, motions: list[Array], origins: Array, cuts: Cuts) -> list[Array]:
    """For each view, how far each level point lands from its rigid place. ``motions`` lead to the next view."""
    x, starts, ends, steps = box.points.real, cuts.starts, cuts.ends, np.diff(origins)
    fields = [np.zeros_like(box.points) for _ in origins]
    # Before a piece that is too narrow the rows cannot meet. Both sides then stay rigid, and the seam finds a way.
    is_open = (ends - starts)[1:] < _NARROW * steps.real
    clearances = np.array([cuts.clearance(view, end)[0] for view, end in enumerate(ends[:-1])])
    zones = np.minimum(_ZONE * steps.real, (clearances - 2 * box.cell).clip(box.cell))
    beyond = _MARGIN * box.length + box.cell
    for view in reversed(range(len(motions))):
        moved = box.points + motions[view]
        misses = motions[view] + box.sample(fields[view + 1], moved) + steps[view]
        rigid_to = ends[view] + beyond if is_open[view] else max(starts[view], ends[view] - zones[view])
        past, ahead = (x - rigid_to).clip(0), (starts[view + 1] - moved.real).clip(0)
        fields[view] = _unfolded(misses * past / (past + ahead + 1e-6), x, starts[view])
    for view, motion in enumerate(motions, 1):
        back = -motion
        for _ in range(_INVERSE_ROUNDS):
            back = -box.sample(motion, box.points + back)
        misses = back + box.sample(fields[view - 1], box.points + back) - steps[view - 1]
        rigid_from = starts[view] - beyond * is_open[max(view - 2, 0) : view].any()
        fields[view] = _unfolded(np.where(x < rigid_from, misses, fields[view]), x, starts[view])
    return fields


def _unfolded(field: Array, x: Array, start: float) -> Array:
    """With each row kept in order, outwards from the start of the piece."""
    first = min(int(np.searchsorted(x[0], start)), x.shape[1] - 1)
    slack = field.real + (1 - _LEAST_STRETCH) * x
    slack[:, first:] = np.maximum.accumulate(slack[:, first:], axis=1)
    slack[:, first::-1] = np.minimum.accumulate(slack[:, first::-1], axis=1)
    along, across = np.multiply(_MOST_DISPLACEMENT, np.ptp(x))
    return np.asarray((slack - (1 - _LEAST_STRETCH) * x).clip(-along, along) + 1j * field.imag.clip(-across, across))
