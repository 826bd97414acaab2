"""The mesh system, solved by conjugate gradients with a pyamg multigrid cycle.

The meshes are regular, so their coarse levels are known: coarser meshes. These hold every affine
motion, which is the energy's null space, and need no aggregation, whose set-up costs more than the
whole solve and draws on numpy's global random state.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse
from pyamg.multilevel import MultilevelSolver
from pyamg.relaxation.smoothing import change_smoothers

from ...errors import AlignmentError
from ...runtime.types import Array, Size
from .rows import Unknowns

_TOLERANCE = 0.07  # pixels, over the latest steps: what is left after them is less still, and too little to see
_EXACT = 1e-13  # of the right-hand side: a smaller residual is rounding
_MAX_STEPS = 1000  # far more than a well-posed mesh takes
_MIN_WINDOW = 3  # steps over which the tolerance is measured: a single one can be small by chance
_STEPS_PER_WINDOW_STEP = 6  # slow convergence makes small steps, so the window grows with the count
_COARSEST_UNKNOWNS = 1600  # few enough to factorise quickly
_FIRST_COARSENING, _LATER_COARSENING = 3, 2  # cells to one, each way: the first product costs most, so it shrinks more
SYMMETRIC_LU = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


class MeshSolver:
    """Set up once for a matrix. Its unknowns are displacements, so zero is the warm start from the homographies."""

    def __init__(self, matrix: Any, rhs: Array, unknowns: Unknowns, start: Array | None = None) -> None:
        multigrid = _hierarchy(_csr(matrix), [unknowns.cells[keyframe] for keyframe in unknowns.spans])
        self._recent, self.steps = [np.zeros(len(rhs)) if start is None else start], 0
        self._iterates = _conjugate_gradients(multigrid, rhs, self._recent[0])

    def solve(self, tolerance: float = _TOLERANCE) -> Array:
        """Goes on until no vertex has moved by ``tolerance`` pixels over the latest steps."""
        for _ in self.iterate(tolerance):
            pass
        return self._recent[-1]

    def iterate(self, tolerance: float = _TOLERANCE) -> Iterator[Array]:
        """The same, yielding the solution after each step."""
        for current in self._iterates:
            self.steps += 1
            self._recent = [*self._recent[-(_MIN_WINDOW + self.steps // _STEPS_PER_WINDOW_STEP) :], current]
            change = np.abs(current - self._recent[0]).max()
            if self.steps >= _MAX_STEPS or not np.isfinite(change):
                raise AlignmentError(
                    f'the mesh did not converge in {_MAX_STEPS} steps; try other weights, or warp="apap-qh"'
                )
            yield current
            if self.steps >= _MIN_WINDOW and change < tolerance:
                return


def _conjugate_gradients(multigrid: MultilevelSolver, rhs: Array, solution: Array) -> Iterator[Array]:
    """Unlike scipy's, it can be resumed for a finer tolerance without losing its directions."""
    matrix = multigrid.levels[0].A
    residual = rhs - matrix @ solution
    direction, previous, negligible = np.zeros_like(solution), 1.0, _EXACT * np.abs(rhs).max()
    while not np.abs(residual).max() <= negligible:
        smoothed = _v_cycle(multigrid, residual)
        product = residual @ smoothed
        direction = smoothed + product / previous * direction
        response = matrix @ direction
        length, previous = product / (direction @ response), product
        solution, residual = solution + length * direction, residual - length * response
        yield solution


def _v_cycle(multigrid: MultilevelSolver, residual: Array, depth: int = 0) -> Array:
    """Through pyamg's levels. Its own preconditioner spends a third of the time on norms."""
    level = multigrid.levels[depth]
    if level is multigrid.levels[-1]:
        return np.asarray(multigrid.coarse_solver(level.A, residual))
    correction = np.zeros_like(residual)
    level.presmoother(level.A, correction, residual)
    correction += level.P @ _v_cycle(multigrid, level.R @ (residual - level.A @ correction), depth + 1)
    level.postsmoother(level.A, correction, residual)
    return correction


def _hierarchy(matrix: Any, meshes: list[Size]) -> MultilevelSolver:
    levels = [MultilevelSolver.Level()]
    levels[0].A = matrix
    while max(map(max, meshes)) > 1 and (len(levels) == 1 or matrix.shape[0] > _COARSEST_UNKNOWNS):
        ratio = _FIRST_COARSENING if len(levels) == 1 else _LATER_COARSENING
        coarser = [(max(round(columns / ratio), 1), max(round(rows / ratio), 1)) for columns, rows in meshes]
        fine = levels[-1]
        fine.P = _csr(scipy.sparse.block_diag(list(map(_interpolation, meshes, coarser))))
        fine.R = _csr(fine.P.T)
        levels.append(MultilevelSolver.Level())
        matrix = levels[-1].A = _csr(fine.R @ (matrix @ fine.P))
        meshes = coarser
    solver = MultilevelSolver(levels, coarse_solver=("splu", SYMMETRIC_LU))
    change_smoothers(solver, ("gauss_seidel", {"sweep": "forward"}), ("gauss_seidel", {"sweep": "backward"}))
    return solver


@lru_cache(32)
def _interpolation(fine: Size, coarse: Size) -> Any:
    across, down = (
        scipy.sparse.coo_array(np.maximum(1 - np.abs(np.linspace(0, m, n + 1)[:, None] - np.arange(m + 1)), 0))
        for n, m in zip(fine, coarse, strict=True)
    )
    return scipy.sparse.kron(scipy.sparse.kron(down, across, "coo"), scipy.sparse.eye_array(2), "coo")


def _csr(matrix: Any) -> Any:
    """pyamg takes 32-bit indices only."""
    matrix = matrix.tocsr()
    indices, starts = matrix.indices.astype(np.int32, copy=False), matrix.indptr.astype(np.int32, copy=False)
    return scipy.sparse.csr_array((matrix.data, indices, starts), shape=matrix.shape)
