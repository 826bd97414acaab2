"""The paper's line-aware bundle adjustment, by sparse Levenberg-Marquardt.

Its three terms: points project onto their observations; the ends of lines project onto the observed
lines; and segments keep their length. Each landmark's observations share one unit of weight.
"""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ...geometry.cameras import undistort
from ...geometry.optics import NEUTRAL_RADIUS_SQUARED
from ...runtime.types import Array, Homography, Indices, Points, Size
from ..models.rotation import Model
from .bundle_kernels import LENGTH, LINE, POINT, back_substitute, eliminate, linearise
from .landmarks import Tracks, pairs_within

Fitted = TypeVar("Fitted", bound=Model)

_LENGTH_WEIGHT = 0.01  # of a match: the term only has to keep the ends from sliding
_DENSE_UNKNOWNS = 400  # up to here a dense solve costs less than setting up a sparse one
_MAX_ITERATIONS = 20  # a bound on time: the tolerance usually stops it first
_TOLERANCE = 1e-3  # of the cost: a step that gains less moves nothing visibly
# Damping is a share of the Hessian's diagonal. It starts near Gauss-Newton, since damping stalls a long chain.
_INITIAL_DAMPING, _MIN_DAMPING = 1e-7, 1e-11
_DAMPING_INCREASE, _DAMPING_DECREASE = 20, 10  # factors, after a refused step and an accepted one
_MAX_TRIALS = 8  # of one step: enough to raise the damping from its start to far above 1
_RIDGE = 1e-6  # added to the diagonal, for unknowns that nothing constrains


@dataclass(frozen=True)
class Linearisation:
    residuals: Array  # (O, 2)
    by_camera: Array  # (O, 2, 9)
    by_landmark: Array  # (O, 2, 4)


class _SchurComplement(NamedTuple):
    """The cameras' normal equations with the landmarks eliminated, and what it takes to bring those back."""

    blocks: Array  # (pairs of cameras, 9, 9)
    gradient: Array  # (K, 9)
    steps: Array  # (landmarks, 4)
    couplings: Array  # (O, 4, 9)


class _Entries(NamedTuple):
    """Where the elements of the cameras' blocks go in the Hessian."""

    unknowns: Indices  # ``Model.columns``
    free: Indices  # the elements that belong to two unknowns
    rows: Indices
    columns: Indices


class BundleAdjustment:
    """Observations of landmarks. A landmark's first observation is in its host camera."""

    def __init__(self, sizes: dict[int, Size], points: Tracks, lines: Tracks) -> None:
        """``sizes`` maps keyframes, in rising order, to frame sizes; that is also the cameras' order."""
        # Each line's host observation is repeated, to carry the length term.
        repeated = np.insert(np.arange(len(lines.keyframes)), lines.starts[1:], lines.starts[:-1])
        line_kinds = np.insert(np.full(len(lines.keyframes), LINE), lines.starts[1:], LENGTH)
        self.kinds = np.concatenate([np.full(len(points.keyframes), POINT), line_kinds])
        counts = np.concatenate([points.counts, lines.counts + 1])
        self.starts = np.concatenate([[0], np.cumsum(counts)])
        self.cameras = np.searchsorted(list(sizes), np.concatenate([points.keyframes, lines.keyframes[repeated]]))
        pixels = np.concatenate([points.positions[:, None].repeat(2, axis=1), lines.positions[repeated]])
        frames = np.array(list(sizes.values()))[self.cameras, None]
        self.observed = (pixels - (frames - 1) / 2) / (np.hypot(frames[..., :1], frames[..., 1:]) / 2)
        shares = np.repeat(2 / np.concatenate([points.counts, lines.counts]), counts)
        self.weights = np.where(self.kinds == LENGTH, _LENGTH_WEIGHT, shares)
        # The Schur complement has a block for every two cameras that see one landmark.
        first, second = pairs_within(self.starts)
        keys, self._slots = np.unique(self.cameras[first] * len(sizes) + self.cameras[second], return_inverse=True)
        self._block_rows, self._block_columns = np.divmod(keys, len(sizes))
        self._mirrored = np.searchsorted(keys, self._block_columns * len(sizes) + self._block_rows)

    def linearise(self, matrices: Homography, distortion: float, landmarks: Points) -> Linearisation:
        count = len(self.cameras)
        out = np.zeros((count, 2)), np.zeros((count, 2, 9)), np.zeros((count, 2, 4))
        inverses = np.linalg.inv(matrices)
        observations = self.starts, self.cameras, self.kinds, self.observed
        linearise(matrices, inverses, distortion, NEUTRAL_RADIUS_SQUARED, *observations, landmarks, *out)
        return Linearisation(*out)

    def adjust(
        self, model: Fitted, loss_scale: float, iterations: int = _MAX_ITERATIONS, tolerance: float = _TOLERANCE
    ) -> Fitted:
        """The loss is soft L1: residuals beyond ``loss_scale`` mil count linearly.

        Stops once a step gains under ``tolerance`` of the cost.
        """
        landmarks = undistort(self.observed[self.starts[:-1]], model.distortion)
        state = self.linearise(model.matrices, model.distortion, landmarks)
        cost, damping, columns = self._cost(state, model, loss_scale), _INITIAL_DAMPING, model.columns()
        entries = self._entries(columns)
        for iteration in range(iterations):
            schur = self._eliminate(state, loss_scale, len(columns))
            basis = model.basis()
            hessian, gradient = self._reduce(schur, basis, entries, model)
            for _ in range(_MAX_TRIALS):
                step = np.append(_solve(hessian, gradient, damping), 0)[columns]
                general = np.einsum("kgp,kp->kg", basis, step)
                moved = self._moved_landmarks(landmarks, schur, general)
                trial = model.stepped(step)
                if np.linalg.det(trial.matrices).min() > 0:
                    trial_state = self.linearise(trial.matrices, trial.distortion, moved)
                    if (trial_cost := self._cost(trial_state, trial, loss_scale)) <= cost:
                        break
                damping *= _DAMPING_INCREASE
            else:
                break
            gain = 1 - trial_cost / (cost + 1e-12)
            model, landmarks, state, cost = trial, moved, trial_state, trial_cost
            damping = max(damping / _DAMPING_DECREASE, _MIN_DAMPING)
            if gain < tolerance and iteration:
                break
        return model

    def _squares(self, state: Linearisation, loss_scale: float) -> Array:
        return np.asarray(np.einsum("or,or->o", state.residuals, state.residuals) / loss_scale**2)

    def _cost(self, state: Linearisation, model: Model, loss_scale: float) -> float:
        data = 2 * loss_scale**2 * self.weights @ (np.sqrt(1 + self._squares(state, loss_scale)) - 1)
        return float(data + (model.prior()[0] ** 2).sum())

    def _eliminate(self, state: Linearisation, loss_scale: float, cameras: int) -> _SchurComplement:
        weights = self.weights / np.sqrt(1 + self._squares(state, loss_scale))
        out = _SchurComplement(
            np.zeros((len(self._block_rows), 9, 9)),
            np.zeros((cameras, 9)),
            np.zeros((len(self.starts) - 1, 4)),
            np.zeros((len(self.cameras), 4, 9)),
        )
        derivatives = state.residuals, state.by_camera, state.by_landmark
        eliminate(self.starts, self.cameras, self.kinds, self._slots, weights, *derivatives, *out)
        blocks = out.blocks
        blocks += blocks[self._mirrored].swapaxes(1, 2)
        return out

    def _entries(self, columns: Indices) -> _Entries:
        rows, across = np.broadcast_arrays(
            np.concatenate([columns[self._block_rows], columns])[:, :, None],
            np.concatenate([columns[self._block_columns], columns])[:, None, :],
        )
        free = (rows >= 0) & (across >= 0)
        return _Entries(columns, np.flatnonzero(free), rows[free], across[free])

    def _reduce(self, schur: _SchurComplement, basis: Array, entries: _Entries, model: Model) -> tuple[Array, Array]:
        """The normal equations in the model's own unknowns, with its prior."""
        residuals, derivatives = model.prior()
        blocks = basis[self._block_rows].swapaxes(1, 2) @ schur.blocks @ basis[self._block_columns]
        blocks = np.concatenate([blocks, derivatives.swapaxes(1, 2) @ derivatives])
        gradient = np.einsum("kgp,kg->kp", basis, schur.gradient) + np.einsum("kqp,kq->kp", derivatives, residuals)
        (unknowns, free, rows, columns), count = entries, entries.unknowns.max() + 1
        if count <= _DENSE_UNKNOWNS:
            hessian = np.bincount(rows * count + columns, blocks.take(free), count**2).reshape(count, count)
        else:
            hessian = scipy.sparse.csc_array((blocks.take(free), (rows, columns)), shape=(count, count))
        return hessian, np.bincount(unknowns[unknowns >= 0], gradient[unknowns >= 0], count)

    def _moved_landmarks(self, landmarks: Points, schur: _SchurComplement, general: Array) -> Points:
        moved = landmarks.copy()
        back_substitute(self.starts, self.cameras, schur.steps, schur.couplings, general, moved)
        return moved


def _solve(hessian: Array, gradient: Array, damping: float) -> Array:
    extra = damping * np.abs(hessian.diagonal()) + _RIDGE
    if isinstance(hessian, np.ndarray):
        return np.linalg.solve(hessian + np.diag(extra), -gradient)
    system = (hessian + scipy.sparse.diags_array(extra)).tocsc()
    return scipy.sparse.linalg.splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(-gradient)
