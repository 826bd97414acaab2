"""The paper's mesh warp, for any number of keyframes at once."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..geometry.grid import Grid, cells_for, lattice
from ..graph.tracks import Tracks
from ..options import MeshWeights
from ..runtime.types import Array, Size
from .energy import Energy
from .placement import Placement
from .quasi import Linearised
from .rows import Stencils, Unknowns
from .solver import solve

GRID_CELLS = 2400  # enough that a cylinder's curvature is lost in a tenth of a pixel
_PULL = 3e-3


@dataclass(frozen=True)
class Evidence:
    """What a warp is fitted to."""

    points: Tracks
    lines: Tracks
    long_lines: dict[int, Array]  # each keyframe's salient lines
    earlier: dict[int, list[int]]  # the keyframes that overlap each one and are nearer the reference


def mesh_cells(size: Size, keyframes: int, weights: MeshWeights) -> Size:
    if weights.cell is not None:
        return max(int(np.ceil(size[0] / weights.cell)), 2), max(int(np.ceil(size[1] / weights.cell)), 2)
    return cells_for(size, float(np.clip(2000 / keyframes, 100, 600)))


class MeshProblem:
    """The normal equations, in the displacement of every free vertex from its placement."""

    def __init__(self, placement: Placement, evidence: Evidence, weights: MeshWeights) -> None:
        sizes = placement.sizes
        cells = {keyframe: mesh_cells(size, len(sizes), weights) for keyframe, size in sizes.items()}
        self.unknowns = Unknowns(sizes, cells, {k for k in sizes if k == placement.reference or k in placement.polar})
        self.bases = {}
        for keyframe, (columns, rows) in cells.items():
            # A plane's mesh is the paper's own. Elsewhere the base is finer, to follow the projection.
            exact = placement.homographies is not None and not weights.balanced
            split = 1 if exact else max(round(np.sqrt(GRID_CELLS / (columns * rows))), 1)
            warp = placement.canvas_from_frame[keyframe]
            self.bases[keyframe] = Grid.sample(warp, sizes[keyframe], (columns * split, rows * split), placement.period)
        goals = self.bases
        if placement.homographies is not None and placement.reference is not None:
            linearised = Linearised.fit(sizes, placement.homographies, placement.reference)
            goals = {keyframe: Grid(base.size, linearised(base.vertices)) for keyframe, base in self.bases.items()}

        energy = Energy(placement, self.bases, cells, weights)
        self.terms = [("alignment", energy.alignment(evidence.points)), ("naturalness", energy.naturalness(evidence.lines))]
        self._goal = np.zeros(self.unknowns.count)
        for keyframe, span in self.unknowns.spans.items():
            self.terms += energy.shape(keyframe, evidence.long_lines[keyframe], evidence.earlier[keyframe], goals[keyframe])
            vertices = lattice(sizes[keyframe], cells[keyframe])
            self._goal[span] = (goals[keyframe](vertices) - self.bases[keyframe](vertices)).ravel()
        self._data = _normal_equations((term for _, term in self.terms[:2]), self.unknowns)
        self._shape = _normal_equations((term for _, term in self.terms[2:]), self.unknowns)
        # Misses are measured on the canvas, so shrinking the far frames of a chain would lower them.
        self._pull = _PULL if len(sizes) > 2 or placement.reference is None else 1e-6

    def system(self, stiffness: dict[int, float]) -> tuple[Any, Array]:
        """``stiffness`` multiplies the terms that hold a keyframe's shape."""
        factors = np.ones(self.unknowns.count)
        for keyframe, span in self.unknowns.spans.items():
            factors[span] = stiffness.get(keyframe, 1.0)
        scale = scipy.sparse.diags_array(factors)
        matrix = self._data[0] + (scale @ self._shape[0] if stiffness else self._shape[0]) + self._pull * scale
        return matrix.tocsr(), self._data[1] + factors * (self._shape[1] + self._pull * self._goal)

    def grids(self, displacement: Array) -> dict[int, Grid]:
        return {
            keyframe: base.displaced(Grid(base.size, self.unknowns.of(keyframe, displacement)))
            for keyframe, base in self.bases.items()
        }

    def solve(self, stiffness: dict[int, float]) -> dict[int, Grid]:
        if not self.unknowns.count:
            return self.bases
        return self.grids(solve(*self.system(stiffness), self.unknowns))


def _normal_equations(terms: Iterable[Stencils], unknowns: Unknowns) -> tuple[Any, Array]:
    parts = [term.assemble(unknowns) for term in Stencils.merged(terms)]
    if not parts:
        return scipy.sparse.csr_array((unknowns.count, unknowns.count)), np.zeros(unknowns.count)
    rows = scipy.sparse.vstack([matrix for matrix, _ in parts], format="csr")
    transposed = rows.T.tocsr()
    return transposed @ rows, -(transposed @ np.concatenate([offsets for _, offsets in parts]))
