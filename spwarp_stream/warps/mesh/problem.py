"""The paper's mesh warp, for any number of keyframes at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...geometry.grid import Grid, cells_for, lattice, wrapped
from ...geometry.points import lengths, mil, scatter
from ...mapping.adjustment.landmarks import Tracks
from ...options import MeshWeights
from ...runtime.types import Array, Lines, Size
from ..placement import Placement
from ..quasi import CanvasQuasiHomography
from .energy import Energy
from .rows import RESIDUALS_AT_ONCE, Stencils, Unknowns
from .solver import MeshSolver

GRID_CELLS = 2400  # per frame: enough that a cylinder's curvature is lost in a tenth of a pixel
_CHAIN_PRIOR = 1e-3  # a point match weighs 1: draws each vertex to its rest shape, so that a chain cannot drift
_PAIR_PRIOR = 1e-6  # the reference holds a pair in place, so this only keeps the system definite
_SHAPE_WEIGHTS = "perspective", "projective", "saliency"
_LOSS_SCALE = 1.0  # mil: a match with this residual is an outlier, and counts half in a second solve
_MIN_PAIR_OUTLIERS, _MIN_CHAIN_OUTLIERS = 0.02, 0.15  # shares that are worth that solve, which costs a chain more
_USUAL_PERCENTILES = 98, 90  # of the offsets, for points and for lines, more of which are false: the scene's parallax
_STRAY_RATIO = 4  # times that parallax: leaves room for a few true matches on something nearer than the rest

_TOTAL_CELLS = 1400  # over all meshes, when there is little parallax: bounds the time of the solve
_LITTLE_PARALLAX_SQUARED = 5  # mil²: above this the total grows with the square of the parallax...
_MAX_CELL_GROWTH = 5  # ...up to this factor
_CELLS_PER_MESH = 100, 1000  # the fewest that can bend with parallax, and the most that are worth their time

_DEPTH_BINS = 12  # along a frame's side, for counting the frames over a place, which needs no precision
_DEPTH_SAMPLES = 600  # per frame: about four to a bin, so that none is missed


@dataclass(frozen=True)
class WarpConstraints:
    """What a warp is fitted to."""

    points: Tracks
    lines: Tracks
    long_lines: dict[int, Lines]  # each keyframe's salient lines
    earlier: dict[int, list[int]]  # the keyframes that overlap each one and are nearer the reference


class NormalEquations(NamedTuple):
    matrix: Any  # sparse
    rhs: Array

    def plus(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(self.matrix + other.matrix, self.rhs + other.rhs)


def _mesh_cells(placement: Placement, points: Tracks, weights: MeshWeights, pixels_per_mil: float) -> dict[int, Size]:
    """Many frames get fewer cells each, unless there is much parallax for them to absorb."""
    sizes = placement.sizes
    if (side := weights.cell) is not None:
        return {k: (max(int(np.ceil(w / side)), 2), max(int(np.ceil(h / side)), 2)) for k, (w, h) in sizes.items()}
    on_canvas, (first, second) = placement.to_canvas(points.keyframes, points.positions), points.pairs()
    residuals = lengths(wrapped(on_canvas[first] - on_canvas[second], placement.period))
    parallax = np.median(np.append(residuals, 0)) / pixels_per_mil
    growth = np.clip(parallax**2 / _LITTLE_PARALLAX_SQUARED, 1, _MAX_CELL_GROWTH)
    meshes = len(sizes.keys() - {placement.reference})
    count = np.clip(growth * _TOTAL_CELLS / meshes, *_CELLS_PER_MESH)
    return {keyframe: cells_for(size, count) for keyframe, size in sizes.items()}


def _base_grids(placement: Placement, cells: dict[int, Size], weights: MeshWeights) -> dict[int, Grid]:
    """The placement: on the mesh itself with the paper's settings, and otherwise finer, to follow the projection."""
    as_in_paper = placement.homographies is not None and not weights.balanced
    bases = {}
    for keyframe, (columns, rows) in cells.items():
        split = 1 if as_in_paper else max(round(np.sqrt(GRID_CELLS / (columns * rows))), 1)
        warp, size = placement.canvas_from_frame[keyframe], placement.sizes[keyframe]
        bases[keyframe] = Grid.sample(warp, size, (columns * split, rows * split), placement.period)
    return bases


def _rest_shapes(placement: Placement, bases: dict[int, Grid]) -> dict[int, Grid]:
    """What each mesh should be where no match pulls it: the quasi-homography on a plane, and otherwise its base."""
    if placement.homographies is None or placement.reference is None:
        return bases
    quasi = CanvasQuasiHomography.fit(placement.sizes, placement.homographies, placement.reference)
    return {keyframe: Grid(base.size, quasi(base.vertices)) for keyframe, base in bases.items()}


class MeshProblem:
    """The normal equations, in the displacement of every free vertex from its placement."""

    def __init__(self, placement: Placement, constraints: WarpConstraints, weights: MeshWeights) -> None:
        sizes = placement.sizes
        pixels_per_mil = float(np.median([mil(size) for size in sizes.values()]))
        cells = _mesh_cells(placement, constraints.points, weights, pixels_per_mil)
        self.unknowns = Unknowns(sizes, cells, {k for k in sizes if k == placement.reference or k in placement.polar})
        self.bases = _base_grids(placement, cells, weights)
        rest_shapes = _rest_shapes(placement, self.bases)

        if weights.balanced:  # a place is held in shape once, however many frames lie over it
            share = 1 / max(_overlap_depth(self.bases) - 1, 1)
            weights = replace(weights, **{name: share * getattr(weights, name) for name in _SHAPE_WEIGHTS})
        energy = Energy(placement, self.bases, cells, weights)
        points, lines = energy.alignment(constraints.points), energy.naturalness(constraints.lines)
        if weights.balanced:
            points, lines = _without_strays(points, lines, _LOSS_SCALE * pixels_per_mil)
        self._matches = [points, lines]
        self._energy, self._constraints, self._rest_shapes = energy, constraints, rest_shapes
        self._is_chain = len(sizes) > 2 or placement.reference is None
        rest_displacement = np.zeros(self.unknowns.count)
        for keyframe, span in self.unknowns.spans.items():
            vertices = lattice(sizes[keyframe], cells[keyframe])
            rest_displacement[span] = (rest_shapes[keyframe](vertices) - self.bases[keyframe](vertices)).ravel()
        shape = normal_equations([term for _, term in self._shape_terms()], self.unknowns)
        prior = _CHAIN_PRIOR if self._is_chain else _PAIR_PRIOR
        identity = scipy.sparse.eye_array(self.unknowns.count, format="csr")
        self._shape = shape.plus(NormalEquations(prior * identity, prior * rest_displacement))
        self._min_outliers = _MIN_CHAIN_OUTLIERS if self._is_chain else _MIN_PAIR_OUTLIERS
        self._loss_scale = _LOSS_SCALE * pixels_per_mil if weights.balanced else 0

    @property
    def terms(self) -> list[tuple[str, Stencils]]:
        """By the paper's names."""
        return [*zip(("alignment", "naturalness"), self._matches, strict=True), *self._shape_terms()]

    def _shape_terms(self) -> Iterator[tuple[str, Stencils]]:
        for keyframe in self.unknowns.spans:
            lines, earlier = self._constraints.long_lines[keyframe], self._constraints.earlier[keyframe]
            yield from self._energy.shape(keyframe, lines, earlier, self._rest_shapes[keyframe])
            if self._is_chain:
                yield "extent", self._energy.extent(keyframe, self._rest_shapes[keyframe])

    def system(self) -> NormalEquations:
        return normal_equations(self._matches, self.unknowns).plus(self._shape)

    def grids(self, displacement: Array) -> dict[int, Grid]:
        return {
            keyframe: base.displaced(Grid(base.size, self.unknowns.of(keyframe, displacement)))
            for keyframe, base in self.bases.items()
        }

    def solve(self) -> dict[int, Grid]:
        if not self.unknowns.count:
            return self.bases
        solver = MeshSolver(*self.system(), self.unknowns)
        if self._loss_scale:
            displacement = solver.solve(self._loss_scale)  # just well enough to tell outliers
            if self._downweight_outliers(displacement):
                del solver  # before the next takes as much memory again
                solver = MeshSolver(*self.system(), self.unknowns, displacement)
        return self.grids(solver.solve())

    def _downweight_outliers(self, displacement: Array) -> bool:
        """Lower the weight of matches that no mesh can follow, if there are enough to matter."""
        terms = self._matches
        squares = [(term.residual_norms(self.unknowns, displacement) / self._loss_scale) ** 2 for term in terms]
        if np.mean(np.concatenate(squares) > 1) < self._min_outliers:
            return False
        self._matches = [
            replace(term, weights=term.weights / (1 + square)) for term, square in zip(terms, squares, strict=True)
        ]
        return True


def _without_strays(points: Stencils, lines: Stencils, least_reach: float) -> tuple[Stencils, Stencils]:
    """No weight for a match that asks for far more parallax than the scene has: it pairs two edges, or is on a subject.

    Where no other is near, the mesh would follow it, and leave no residual to tell it by.
    """
    offsets = lengths(points.offsets), np.abs(lines.offsets)
    usual = np.max([np.percentile(np.append(each, 0), _USUAL_PERCENTILES) for each in offsets], axis=0)
    kept = (each < reach for each, reach in zip(offsets, least_reach + _STRAY_RATIO * usual, strict=True))
    return replace(points, weights=points.weights * next(kept)), replace(lines, weights=lines.weights * next(kept))


def _overlap_depth(grids: dict[int, Grid]) -> float:
    """How many frames lie over a typical place."""
    side = np.median([grid.zoom * np.sqrt(np.prod(grid.size)) for grid in grids.values()]) / _DEPTH_BINS
    bins = [np.unique(np.floor(grid(scatter(grid.size, _DEPTH_SAMPLES)) / side) @ (1, 1j)) for grid in grids.values()]
    return float(np.mean(np.unique(np.concatenate(bins), return_counts=True)[1]))


def normal_equations(terms: Sequence[Stencils], unknowns: Unknowns) -> NormalEquations:
    if sum(len(term.weights) for term in terms) > RESIDUALS_AT_ONCE:
        terms = terms if len(terms) > 1 else terms[0].halves()
        first, second = terms[: len(terms) // 2], terms[len(terms) // 2 :]
        return normal_equations(first, unknowns).plus(normal_equations(second, unknowns))
    parts = [term.assemble(unknowns) for term in Stencils.merged(terms)]
    if not parts:
        return NormalEquations(scipy.sparse.csr_array((unknowns.count, unknowns.count)), np.zeros(unknowns.count))
    rows = scipy.sparse.vstack([matrix for matrix, _ in parts], format="csr")
    transposed = rows.T.tocsr()
    return NormalEquations(transposed @ rows, -(transposed @ np.concatenate([offsets for _, offsets in parts])))
