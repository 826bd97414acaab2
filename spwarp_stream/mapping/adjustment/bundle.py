"""The paper's line-aware bundle adjustment, by sparse Levenberg-Marquardt.

Its three terms: points project onto their observations; the ends of lines project onto the observed
lines; and segments keep their length. Each landmark's observations share one unit of weight.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import scipy.sparse

from ...geometry.cameras import undistort
from ...geometry.optics import NEUTRAL_RADIUS_SQUARED
from ...runtime.types import Array, Homography, Indices, Points, Size
from ..models.rotation import Model
from .bundle_kernels import LENGTH, LINE, POINT, back_substitute, eliminate, linearise
from .landmarks import Tracks, pairs_within
from .levenberg_marquardt import LevenbergMarquardtOptions, NormalEquations, minimise, soft_l1_costs, soft_l1_weights

Fitted = TypeVar("Fitted", bound=Model)

_LENGTH_WEIGHT = 0.01  # of a match: the term only has to keep the ends from sliding
_DENSE_UNKNOWNS = 400  # up to here a dense solve costs less than setting up a sparse one
_DEFAULT_OPTIONS = LevenbergMarquardtOptions()


@dataclass(frozen=True)
class Linearisation:
    residuals: Array  # (O, 2)
    by_camera: Array  # (O, 2, 9)
    by_landmark: Array  # (O, 2, 4)

    @property
    def squared_errors(self) -> Array:
        return np.asarray(np.einsum("or,or->o", self.residuals, self.residuals))


@dataclass(frozen=True)
class _Estimate(Generic[Fitted]):
    model: Fitted
    landmarks: Points
    state: Linearisation
    cost: float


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

    def adjust(self, model: Fitted, loss_scale: float, options: LevenbergMarquardtOptions = _DEFAULT_OPTIONS) -> Fitted:
        """The loss is soft L1: residuals beyond ``loss_scale`` mil count linearly."""
        landmarks = undistort(self.observed[self.starts[:-1]], model.distortion)
        start, entries = self._evaluate(model, landmarks, loss_scale), self._entries(model.columns())
        return minimise(start, lambda estimate: self._normal_equations(estimate, entries, loss_scale), options).model

    def _evaluate(self, model: Fitted, landmarks: Points, loss_scale: float) -> _Estimate[Fitted]:
        state = self.linearise(model.matrices, model.distortion, landmarks)
        cost = self.weights @ soft_l1_costs(state.squared_errors, loss_scale) + (model.prior()[0] ** 2).sum()
        return _Estimate(model, landmarks, state, float(cost))

    def _normal_equations(
        self, estimate: _Estimate[Fitted], entries: _Entries, loss_scale: float
    ) -> NormalEquations[_Estimate[Fitted]]:
        schur, basis = self._eliminate(estimate.state, loss_scale, len(entries.unknowns)), estimate.model.basis()

        def take_step(step: Array) -> _Estimate[Fitted] | None:
            by_camera = np.append(step, 0)[entries.unknowns]  # a fixed parameter has the index -1, and so gets the 0
            model = estimate.model.stepped(by_camera)
            if not np.linalg.det(model.matrices).min() > 0:  # a camera would be mirrored
                return None
            landmarks = self._moved_landmarks(estimate.landmarks, schur, np.einsum("kgp,kp->kg", basis, by_camera))
            return self._evaluate(model, landmarks, loss_scale)

        return NormalEquations(*self._reduce(schur, basis, entries, estimate.model), take_step)

    def _eliminate(self, state: Linearisation, loss_scale: float, cameras: int) -> _SchurComplement:
        weights = self.weights * soft_l1_weights(state.squared_errors, loss_scale)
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
