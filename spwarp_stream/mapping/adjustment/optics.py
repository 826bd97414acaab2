"""Adjusting a turning camera with a wide lens or a rolling shutter.

The bundle adjustment keeps landmarks on a host's image plane, which a fisheye's rays may pass. Here each
match is instead a ray that must lie on a great circle: a line match gives two, and so does a point.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...geometry.cameras import normalise
from ...geometry.optics import shutter_offsets
from ...geometry.points import lengths, mil, perpendicular, unit
from ...runtime.types import Array, Points, Rays, Size
from ..links import Link
from ..models.optics import SHARED_PRIORS, OpticsModel
from .levenberg_marquardt import LevenbergMarquardtOptions, NormalEquations, minimise, soft_l1_costs, soft_l1_weights

_MAX_STEP = 0.3  # of any shared parameter in one iteration: the linearisation holds no further
_DERIVATIVE_STEP = 1e-4
_SHORT_STEP = 1.0  # mil: gives a point's two great circles, and the scale of the image across one


class _Estimate(NamedTuple):
    model: OpticsModel
    residuals: Array  # (N,)
    gradients: Rays  # (N, 3): of each residual, by a turn of the source's camera about the world's axes
    cost: float


class OpticsAdjustment:
    """Residuals are in mil of the target's image. No camera is held fixed: damping fixes the gauge."""

    def __init__(self, sizes: Mapping[int, Size], links: Sequence[Link], points: int, lines: int) -> None:
        """With at most that many matches of each link."""
        index = {keyframe: camera for camera, keyframe in enumerate(sizes)}
        rows = [_rows(link, sizes, points, lines) for link in links]
        self._sizes = list(sizes.values())
        self._points = np.concatenate(rows)
        ends = np.repeat([(index[link.source], index[link.target]) for link in links], list(map(len, rows)), axis=0)
        self._source, self._target = ends.T
        self._owners = ends[:, [0, 1, 1, 1]]
        self._priors = SHARED_PRIORS * np.sqrt(len(sizes))

    def adjust(self, model: OpticsModel, loss_scale: float, options: LevenbergMarquardtOptions) -> OpticsModel:
        """The loss is soft L1: residuals beyond ``loss_scale`` mil count linearly."""
        offsets = self._shutter_offsets(model)
        start = self._evaluate(model, offsets, loss_scale)
        return minimise(start, lambda estimate: self._normal_equations(estimate, offsets, loss_scale), options).model

    def _evaluate(self, model: OpticsModel, offsets: Points, loss_scale: float) -> _Estimate:
        residuals, gradients = self._residuals(model, offsets)
        cost = soft_l1_costs(residuals**2, loss_scale).sum() + np.square(self._priors * model.shared).sum()
        return _Estimate(model, residuals, gradients, float(cost))

    def _normal_equations(self, estimate: _Estimate, offsets: Points, loss_scale: float) -> NormalEquations[_Estimate]:
        """The unknowns are three for each camera's turn, and then the free shared parameters."""
        model, residuals, gradients, _ = estimate
        turns, free = 3 * len(self._sizes), model.free
        jacobian = self._jacobian(model, offsets, residuals, gradients)
        weighted = (jacobian.T * soft_l1_weights(residuals**2, loss_scale)).tocsr()
        stiffness = np.concatenate([np.zeros(turns), self._priors[free] ** 2])
        hessian = weighted @ jacobian + scipy.sparse.diags_array(stiffness)
        gradient = weighted @ residuals + stiffness * np.concatenate([np.zeros(turns), model.shared[free]])

        def take_step(step: Array) -> _Estimate:
            step = step / max(np.abs(step[turns:]).max() / _MAX_STEP, 1)
            return self._evaluate(model.stepped(step[:turns].reshape(-1, 3), step[turns:]), offsets, loss_scale)

        return NormalEquations(hessian, gradient, take_step)

    def _shutter_offsets(self, model: OpticsModel) -> Points:
        offsets = np.zeros(self._points.shape)
        for camera, velocity in enumerate(() if model.velocities is None else model.velocities):
            mine = self._owners == camera
            offsets[mine] = shutter_offsets(self._points[mine], velocity, self._sizes[camera])
        return offsets

    def _residuals(self, model: OpticsModel, offsets: Points) -> tuple[Array, Rays]:
        """Also their derivatives by a turn of the source's camera about the world's axes."""
        rays = model.lens.rays((self._points - model.readout * offsets) / np.exp(model.zooms)[self._owners, None])
        ray = (rays[:, :1] @ model.rotations[self._source])[:, 0]
        first, second, beside = (rays[:, 1:] @ model.rotations[self._target]).swapaxes(0, 1)
        normals = np.cross(first, second)
        normals *= _SHORT_STEP / np.einsum("ni,ni->n", normals, beside)[:, None]
        return np.einsum("ni,ni->n", normals, ray), np.cross(normals, ray)

    def _jacobian(
        self, model: OpticsModel, offsets: Points, residuals: Array, gradients: Rays
    ) -> scipy.sparse.csr_array:
        nudged = (replace(model, shared=model.shared + step) for step in _DERIVATIVE_STEP * np.eye(6)[model.free])
        by_shared = [(self._residuals(each, offsets)[0] - residuals) / _DERIVATIVE_STEP for each in nudged]
        by_source, by_target = (
            (model.rotations[cameras] @ gradients[..., None])[..., 0] for cameras in (self._source, self._target)
        )
        values, turns = np.column_stack([by_source, -by_target, *by_shared]), 3 * len(self._sizes)
        own = (3 * np.column_stack([self._source, self._target])[..., None] + np.arange(3)).reshape(-1, 6)
        columns = np.hstack([own, np.tile(turns + np.arange(len(by_shared)), (len(own), 1))])
        starts = values.shape[1] * np.arange(len(values) + 1)
        return scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), turns + len(by_shared)))


def _rows(link: Link, sizes: Mapping[int, Size], points: int, lines: int) -> Points:
    """(N, 4, 2), normalised: a point of the source, two of the target on its line, and one a step beside those."""
    matches, step = link.matches, _SHORT_STEP * mil(sizes[link.target])
    some = np.linspace(0, len(matches.source) - 1, min(points, len(matches.source))).astype(int)
    longest = np.argsort(-lengths(np.diff(matches.target_lines, axis=1)[:, 0]), kind="stable")[:lines]
    first = np.vstack([matches.target[some].repeat(2, axis=0), matches.target_lines[longest].reshape(-1, 2)])
    along = np.vstack(
        [
            np.tile(np.eye(2), (len(some), 1)),
            unit(np.diff(matches.target_lines[longest], axis=1)[:, 0]).repeat(2, axis=0),
        ]
    )
    source = np.vstack([matches.source[some].repeat(2, axis=0), matches.source_lines[longest].reshape(-1, 2)])
    target = np.stack([first, first + step * along, first + step * perpendicular(along)], axis=1)
    return np.concatenate([normalise(source, sizes[link.source])[:, None], normalise(target, sizes[link.target])], 1)
