"""The paper's mesh warp, for any number of keyframes at once."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from ..geometry.grid import Grid, cells_for, lattice, wrapped
from ..geometry.points import lengths, mil, scatter
from ..mapping.landmarks import Tracks
from ..options import MeshWeights
from ..runtime.types import Array, Size
from .energy import Energy
from .placement import Placement
from .quasi import CanvasQuasiHomography
from .rows import Stencils, Unknowns
from .solver import Solver

GRID_CELLS = 2400  # enough that a cylinder's curvature is lost in a tenth of a pixel
_PULL = 1e-3  # of each vertex towards its placement, in a chain
_SHAPE_WEIGHTS = "perspective", "projective", "saliency"
_SOFTNESS = 2.0  # mil: a match that the mesh misses by this much counts half the second time
_MISFITS = 0.08  # the share of such matches that is worth a second solve


@dataclass(frozen=True)
class WarpConstraints:
    """What a warp is fitted to."""

    points: Tracks
    lines: Tracks
    long_lines: dict[int, Array]  # each keyframe's salient lines
    earlier: dict[int, list[int]]  # the keyframes that overlap each one and are nearer the reference


def _mesh_cells(placement: Placement, points: Tracks, weights: MeshWeights, step: float) -> dict[int, Size]:
    """Many frames get fewer cells each, unless there is much parallax for them to absorb."""
    sizes = placement.sizes
    if (side := weights.cell) is not None:
        return {k: (max(int(np.ceil(w / side)), 2), max(int(np.ceil(h / side)), 2)) for k, (w, h) in sizes.items()}
    landed, (first, second) = placement.land(points.keyframes, points.places), points.pairs()
    parallax = np.median(np.append(lengths(wrapped(landed[first] - landed[second], placement.period)), 0)) / step
    count = np.clip(np.clip(parallax**2 / 5, 1, 5) * 1400 / len(sizes), 100, 700)
    return {keyframe: cells_for(size, count) for keyframe, size in sizes.items()}


class MeshProblem:
    """The normal equations, in the displacement of every free vertex from its placement."""

    def __init__(self, placement: Placement, evidence: WarpConstraints, weights: MeshWeights) -> None:
        sizes = placement.sizes
        step = float(np.median([mil(size) for size in sizes.values()]))
        cells = _mesh_cells(placement, evidence.points, weights, step)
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
            linearised = CanvasQuasiHomography.fit(sizes, placement.homographies, placement.reference)
            goals = {keyframe: Grid(base.size, linearised(base.vertices)) for keyframe, base in self.bases.items()}

        if weights.balanced:  # a place is held in shape once, however many frames lie over it
            share = 1 / max(_layers(self.bases) - 1, 1)
            weights = replace(weights, **{name: share * getattr(weights, name) for name in _SHAPE_WEIGHTS})
        energy = Energy(placement, self.bases, cells, weights)
        self.terms = [
            ("alignment", energy.alignment(evidence.points)),
            ("naturalness", energy.naturalness(evidence.lines)),
        ]
        chained = len(sizes) > 2 or placement.reference is None
        self._goal = np.zeros(self.unknowns.count)
        for keyframe, span in self.unknowns.spans.items():
            self.terms += energy.shape(
                keyframe, evidence.long_lines[keyframe], evidence.earlier[keyframe], goals[keyframe]
            )
            if chained:
                self.terms.append(("extent", energy.extent(keyframe, goals[keyframe])))
            vertices = lattice(sizes[keyframe], cells[keyframe])
            self._goal[span] = (goals[keyframe](vertices) - self.bases[keyframe](vertices)).ravel()
        self._data = _normal_equations((term for _, term in self.terms[:2]), self.unknowns)
        self._shape = _normal_equations((term for _, term in self.terms[2:]), self.unknowns)
        self._pull = _PULL if chained else 1e-6
        self._softness = _SOFTNESS * step if weights.balanced else 0

    def system(self) -> tuple[Any, Array]:
        matrix = self._data[0] + self._shape[0] + self._pull * scipy.sparse.eye_array(self.unknowns.count)
        return matrix, self._data[1] + self._shape[1] + self._pull * self._goal

    def grids(self, displacement: Array) -> dict[int, Grid]:
        return {
            keyframe: base.displaced(Grid(base.size, self.unknowns.of(keyframe, displacement)))
            for keyframe, base in self.bases.items()
        }

    def solve(self) -> dict[int, Grid]:
        if not self.unknowns.count:
            return self.bases
        solver, displacement = Solver(*self.system(), self.unknowns), np.zeros(self.unknowns.count)
        if self._softness:
            displacement = solver.solve(displacement, self._softness / 2)
            if self._discount_misfits(displacement):
                solver = Solver(*self.system(), self.unknowns)
        return self.grids(solver.solve(displacement))

    def _discount_misfits(self, displacement: Array) -> bool:
        """Lower the weight of matches that no mesh can follow, if there are enough to matter."""
        terms = [term for _, term in self.terms[:2]]
        excess = [(term.misses(self.unknowns, displacement) / self._softness) ** 2 for term in terms]
        if np.mean(np.concatenate(excess) > 1) < _MISFITS:
            return False
        discounted = (
            replace(term, weights=term.weights / (1 + more)) for term, more in zip(terms, excess, strict=True)
        )
        self._data = _normal_equations(discounted, self.unknowns)
        return True


def _layers(grids: dict[int, Grid]) -> float:
    """How many frames lie over a typical place."""
    side = np.median([grid.zoom * np.sqrt(np.prod(grid.size)) for grid in grids.values()]) / 12
    squares = [np.unique(np.floor(grid(scatter(grid.size, 600)) / side) @ (1, 1j)) for grid in grids.values()]
    return float(np.mean(np.unique(np.concatenate(squares), return_counts=True)[1]))


def _normal_equations(terms: Iterable[Stencils], unknowns: Unknowns) -> tuple[Any, Array]:
    parts = [term.assemble(unknowns) for term in Stencils.merged(terms)]
    if not parts:
        return scipy.sparse.csr_array((unknowns.count, unknowns.count)), np.zeros(unknowns.count)
    rows = scipy.sparse.vstack([matrix for matrix, _ in parts], format="csr")
    transposed = rows.T.tocsr()
    return transposed @ rows, -(transposed @ np.concatenate([offsets for _, offsets in parts]))
