"""Rectangling, after He, Chang and Sun (2013): one mesh over the canvas bends a ragged outline to a rectangle.

Their boundary term ties the outline to the rectangle, however far it is. Here the outline only may not
come inside, and what stays outside costs its area. That presses on the picture with an even force, so the
strain is bounded, and what would need more, such as the tip of a step, is cut off and not smeared.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from ...geometry.grid import Grid, cells_for, lattice, wrapped
from ...geometry.points import lengths, perpendicular, unit
from ...runtime.types import Array, Indices, Mask, Points, Size
from .energy import runs_of, single_mesh
from .rows import Stencils, Unknowns
from .solver import SYMMETRIC_LU

_CELLS_PER_FRAME, _MOST_CELLS = 500, 2500  # enough to follow the steps between frames; the total bounds the time

# Weights are relative to that of a difference between the displacements of neighbouring vertices.
_BENDING_WEIGHT = 0.5  # spreads the pull at a notch over a few cells, where it would make a crease
_UNCOVERED_WEIGHT = 0.01  # times the others: beyond the outline the mesh only has to continue smoothly
_STRAIGHTNESS_WEIGHT = 300.0  # a bent line is what the eye sees first
_DIRECTION_WEIGHT = 3.0  # a horizon stays level and a wall upright, as far as the outline lets them
_GAP_WEIGHT = 1000.0  # for a cell's length of outline inside the rectangle: stiff enough to act as a wall
_PRIOR = 1e-8  # only keeps the system definite
_LINE_STRIDES = 1, 2, 4, 8  # samples: long ones hold a whole line straight, where short ones would let it bow gently

_PRESSURES = 0.6, 0.4, 0.2, 0.1, 0.05  # tried in turn: each is about the strain at a part that sticks out
_MOST_STRETCH = 2.0  # either way and in any direction: past it, things look smeared
_STRETCH_PERCENTILE = 99  # of the covered cells: the few at a notch may have more
_LEAST_AREA = 0.1  # of a cell's own: one squeezed further is folded, or as good as
_LEAST_KEPT = 0.85  # of the picture: a bend that loses more distorts it, and still misses its purpose
_MAX_ITERATIONS = 100  # of the search for where the outline touches: a bound on time
_LEFT, _TOP, _RIGHT, _BOTTOM = range(4)
_OUTWARDS = np.array([[-1.0, 0], [0, -1], [1, 0], [0, 1]])  # by side
_MESH = 0  # its key, where the rows expect a keyframe


class _Outline(NamedTuple):
    points: Points
    sides: Indices  # the side of the rectangle that each point must stay outside of


def fit_rectangle(covered: Mask, lines: list[Points], frame_area: float, ring: bool) -> Grid | None:
    """Each place's displacement in the strongest bend that smears nothing, or None if that leaves much outside.

    All is in the pixels of ``covered``. ``lines`` holds (lines, samples, 2) for each frame, evenly spaced
    along its straight edges. The x of a ``ring`` wraps around.
    """
    problem = _RectangleProblem(covered, lines, frame_area, ring)
    places, bounding = np.argwhere(covered)[:, ::-1].astype(float), np.unique(problem.outline.sides)
    for pressure in _PRESSURES:
        displacement, sides = problem.solve(pressure)
        if problem.is_natural(displacement):
            beyond = (places + displacement(places)) @ _OUTWARDS[bounding].T - sides[bounding]
            return displacement if np.mean(beyond.max(axis=1) < 1) >= _LEAST_KEPT else None
    return None


class _RectangleProblem:
    """The unknowns are the vertices' displacements, and then how far out each side of the rectangle lies."""

    def __init__(self, covered: Mask, lines: list[Points], frame_area: float, ring: bool) -> None:
        self._size: Size = covered.shape[1], covered.shape[0]
        cells = cells_for(self._size, min(_CELLS_PER_FRAME * covered.size / frame_area, _MOST_CELLS))
        self._cell_side = float(np.sqrt(covered.size / np.prod(cells)))
        self._period = self._size[0] if ring else 0
        self._unknowns = Unknowns({_MESH: self._size}, {_MESH: cells}, set())
        self._vertices = lattice(self._size, cells)
        self._used_cells = np.zeros(cells[::-1], bool)
        rows, columns = np.nonzero(covered)
        self._used_cells[rows * cells[1] // self._size[1], columns * cells[0] // self._size[0]] = True
        self._all_from_free = _wrapping(cells, ring)

        share = min(covered.sum() / (len(lines) * frame_area), 1)  # a line counts once, however many frames show it
        terms = [*self._shape_terms(), *self._line_terms(np.concatenate(lines), share)]
        shape = scipy.sparse.vstack([self._rows(term) for term in Stencils.merged(terms)], format="csr")
        self.outline = points, sides = _outline(covered, ring)
        moves = self._rows(single_mesh(_MESH, points[:, None], (1,), _OUTWARDS[sides], np.zeros(len(points)), 1.0))

        # The outline moves with few of the unknowns. The others follow those, and are eliminated once.
        stiffness = (shape.T @ shape + _PRIOR * scipy.sparse.eye_array(shape.shape[1])).tocsr()
        outer = np.unique(moves.indices)
        inner = np.setdiff1d(np.arange(shape.shape[1]), outer)
        factors = scipy.sparse.linalg.splu(stiffness[inner][:, inner].tocsc(), **SYMMETRIC_LU)
        self._free_from_outer = np.zeros((shape.shape[1], len(outer)))
        self._free_from_outer[outer] = np.eye(len(outer))
        self._free_from_outer[inner] = -factors.solve(stiffness[inner][:, outer].toarray())
        self._stiffness = scipy.linalg.block_diag(stiffness[outer] @ self._free_from_outer, _PRIOR * np.eye(4))

        # How far each point of the outline is outside its side: self._beyond @ unknowns + self._offsets.
        self._beyond = scipy.sparse.hstack([moves[:, outer], scipy.sparse.csr_array(-np.eye(4)[sides])], format="csr")
        self._offsets = (points * _OUTWARDS[sides]).sum(axis=1)

    def solve(self, pressure: float) -> tuple[Grid, Array]:
        """An active-set method: the points that come inside the rectangle are tied to it, and the others let go."""
        gap_weight = _GAP_WEIGHT / self._cell_side
        touching, solution = np.ones(len(self._offsets), bool), np.zeros(len(self._stiffness))
        force = pressure * self._beyond.sum(axis=0)
        for _ in range(_MAX_ITERATIONS):
            tied = self._beyond[np.flatnonzero(touching)]
            matrix = self._stiffness + gap_weight * (tied.T @ tied).toarray()
            solution = np.linalg.solve(matrix, -force - gap_weight * (self._offsets[touching] @ tied))
            touched, touching = touching, self._beyond @ solution + self._offsets < 0
            if np.array_equal(touched, touching):
                break
        displacement = self._all_from_free @ (self._free_from_outer @ solution[:-4])
        return Grid(self._size, self._unknowns.of(_MESH, displacement)), solution[-4:]

    def is_natural(self, displacement: Grid) -> bool:
        """Whether no covered cell is folded, and hardly any is stretched or squeezed too far."""
        bent = Grid(self._size, self._vertices + displacement.vertices)
        width, height = np.divide(self._size, bent.cells)
        across, down = np.diff(bent.vertices, axis=1) / width, np.diff(bent.vertices, axis=0) / height
        jacobians = np.stack([across[:-1] + across[1:], down[:, :-1] + down[:, 1:]], axis=-1) / 2
        stretches = np.abs(np.log(np.linalg.svd(jacobians[self._used_cells], compute_uv=False) + 1e-12)).max(axis=1)
        is_unfolded = bent.corner_areas()[:, self._used_cells].min() > _LEAST_AREA * width * height
        return bool(is_unfolded and np.percentile(stretches, _STRETCH_PERCENTILE) < np.log(_MOST_STRETCH))

    def _shape_terms(self) -> Iterator[Stencils]:
        """Neighbouring vertices move alike. So a pull on the top moves nothing sideways, and verticals stay so."""
        around = np.pad(self._used_cells, 1)
        used = around[:-1, :-1] | around[:-1, 1:] | around[1:, :-1] | around[1:, 1:]
        for vertices, is_used in ((self._vertices, used), (self._vertices.swapaxes(0, 1), used.T)):
            for coefficients, weight in (((-1, 1), 1.0), ((1, -2, 1), _BENDING_WEIGHT)):
                runs = runs_of(vertices, len(coefficients))
                windows = np.lib.stride_tricks.sliding_window_view(is_used, len(coefficients), axis=1)
                weights = weight * np.where(windows.all(axis=2), 1, _UNCOVERED_WEIGHT).ravel()
                yield single_mesh(_MESH, runs, coefficients, None, np.zeros((len(runs), 2)), weights)

    def _line_terms(self, lines: Points, share: float) -> Iterator[Stencils]:
        """Lines keep the shape that the projection gave them, and less firmly their direction."""
        for coefficients, weight, strides in (
            ((1, -2, 1), _STRAIGHTNESS_WEIGHT, _LINE_STRIDES),
            ((-1, 1), _DIRECTION_WEIGHT, (1,)),
        ):
            for stride in strides:
                runs = runs_of(lines[:, ::stride], len(coefficients))
                chords = wrapped(runs[:, -1] - runs[:, 0], self._period)
                if self._period:
                    runs[..., 0] = (runs[..., 0] + 0.5) % self._period - 0.5
                # As if the samples were a cell apart, so that a line counts by its length.
                weights = share * weight * self._cell_side / np.maximum(lengths(chords), self._cell_side / 2)
                yield single_mesh(_MESH, runs, coefficients, perpendicular(unit(chords)), np.zeros(len(runs)), weights)

    def _rows(self, term: Stencils) -> Any:
        return term.assemble(self._unknowns)[0] @ self._all_from_free


def _wrapping(cells: Size, ring: bool) -> Any:
    """The matrix from the free displacements to all: on a ring, the last column of vertices is the first."""
    columns = np.arange(cells[0] + 1) % cells[0] if ring else np.arange(cells[0] + 1)
    across = scipy.sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)))
    return scipy.sparse.kron(scipy.sparse.eye_array(cells[1] + 1), scipy.sparse.kron(across, np.eye(2)), "csr")


def _outline(covered: Mask, ring: bool) -> _Outline:
    """The first covered pixel as seen from each side, between the corners. A closed ring has no left or right.

    The corners are the pixels furthest along the diagonals.
    """
    is_closed = ring and bool(covered.any(axis=0).all())
    parts = []
    for side in (_TOP, _BOTTOM) if is_closed else range(4):
        view = covered if side in (_TOP, _BOTTOM) else covered.T
        along = np.flatnonzero(view.any(axis=0))
        depths = (view if side in (_LEFT, _TOP) else view[::-1]).argmax(axis=0)[along]
        between = slice(None) if is_closed else slice((along + depths).argmin(), (along - depths).argmax() + 1)
        points = np.column_stack([along, depths if side in (_LEFT, _TOP) else len(view) - 1 - depths])[between]
        parts.append((points if view is covered else points[:, ::-1], np.full(len(points), side)))
    points, sides = map(np.concatenate, zip(*parts, strict=True))
    return _Outline(points.astype(float), sides)
