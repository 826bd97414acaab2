"""A turning camera with a wide lens or a rolling shutter, and its adjustment.

The bundle adjustment keeps landmarks on a host's image plane, which a fisheye's rays may pass. Here each
match is instead a ray that must lie on a great circle: a line match gives two, and so does a point.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ...geometry.cameras import Camera, normalise
from ...geometry.optics import Lens, shutter_offsets
from ...geometry.points import lengths, mil, perpendicular, unit
from ...runtime.types import Array, Homography, Indices, Points, Rays, Rotation, Size
from ..links import Link
from .rotation import LONGEST_FOCAL, turned

# The shared parameters: log focal length, curvature, distortion, the centre's x and y, and the read-out time.
_LOWEST = np.array([np.log(0.2), -0.3, -0.3, -0.1, -0.1, -1.0])
_HIGHEST = np.array([np.log(LONGEST_FOCAL), 1.0, 0.3, 0.1, 0.1, 1.0])
_PRIORS = np.array([0, 0, 10, 400, 400, 1.0])  # mil per unit and camera, towards 0: where the matches cannot tell
_CURVATURE, _CENTRE, _READOUT = 1, slice(3, 5), 5
_MAX_STEP = 0.3  # of any of them in one iteration: the linearisation holds no further
_DERIVATIVE_STEP = 1e-4
_SHORT_STEP = 1.0  # mil: gives a point's two great circles, and the scale of the image across one
_INITIAL_DAMPING, _DAMPING_FACTOR, _MAX_TRIALS = 1e-6, 20, 6  # as in the bundle adjustment


@dataclass(frozen=True)
class OpticsModel:
    rotations: Rotation  # (K, 3, 3) frame_from_world
    zooms: Array  # logarithms, as in ``RotationModel``, which stay as they are
    shared: Array
    is_wide: bool  # whether the curvature and the centre are free
    velocities: Array | None = None  # (K, 3, 3) as for ``shutter_offsets``; with them the read-out time is free

    @classmethod
    def start(cls, rotations: Rotation, zooms: Array, lens: Lens) -> Self:
        shared = np.array([np.log(lens.focal), lens.curvature, lens.distortion, *lens.centre, 0])
        return cls(rotations, zooms, shared, lens.curvature < 1)

    @property
    def focal(self) -> float:
        return float(np.exp(self.shared[0]))

    @property
    def lens(self) -> Lens:
        _, curvature, distortion, x, y, _ = self.shared.tolist()
        return Lens(self.focal, curvature, distortion, (x, y))

    @property
    def readout(self) -> float:
        """In frame times; negative if the last line is read first."""
        return float(self.shared[_READOUT])

    @property
    def free(self) -> Indices:
        free = np.ones(len(self.shared), bool)
        free[_CURVATURE], free[_CENTRE], free[_READOUT] = self.is_wide, self.is_wide, self.velocities is not None
        return np.flatnonzero(free)

    def cameras(self, sizes: Mapping[int, Size]) -> dict[int, Camera]:
        cameras = {}
        for camera, (keyframe, size) in enumerate(sizes.items()):
            lens = replace(self.lens, focal=self.focal * float(np.exp(self.zooms[camera])))
            sweep = None if self.velocities is None else self.readout * self.velocities[camera]
            matrix: Homography = np.array([[lens.focal], [lens.focal], [1]]) * self.rotations[camera]
            cameras[keyframe] = Camera(size, matrix, lens=lens, sweep=sweep)
        return cameras

    def stepped(self, turns: Array, changes: Array) -> Self:
        shared = self.shared.copy()
        shared[self.free] += changes
        return replace(self, rotations=turned(self.rotations, turns), shared=shared.clip(_LOWEST, _HIGHEST))


class OpticsAdjustment:
    """Levenberg-Marquardt with a soft L1 loss. Residuals are in mil of the target's image."""

    def __init__(self, sizes: Mapping[int, Size], links: Sequence[Link], points: int, lines: int) -> None:
        """With at most that many matches of each link."""
        index = {keyframe: camera for camera, keyframe in enumerate(sizes)}
        rows = [_rows(link, sizes, points, lines) for link in links]
        self._sizes = list(sizes.values())
        self._points = np.concatenate(rows)
        ends = np.repeat([(index[link.source], index[link.target]) for link in links], list(map(len, rows)), axis=0)
        self._source, self._target = ends.T
        self._owners = ends[:, [0, 1, 1, 1]]

    def adjust(self, model: OpticsModel, loss_scale: float, iterations: int, tolerance: float) -> OpticsModel:
        """As ``BundleAdjustment.adjust``."""
        offsets, priors = self._shutter_offsets(model), _PRIORS * np.sqrt(len(self._sizes))

        def evaluate(model: OpticsModel) -> tuple[float, Array, Array]:
            residuals, gradients = self._residuals(model, offsets)
            data = 2 * loss_scale**2 * (np.sqrt(1 + (residuals / loss_scale) ** 2) - 1).sum()
            return float(data + np.square(priors * model.shared).sum()), residuals, gradients

        (cost, residuals, gradients), damping = evaluate(model), _INITIAL_DAMPING
        turns, free = 3 * len(self._sizes), model.free
        for _ in range(iterations):
            jacobian = self._jacobian(model, offsets, residuals, gradients)
            weighted = (jacobian.T / np.sqrt(1 + (residuals / loss_scale) ** 2)).tocsr()
            stiffness = np.concatenate([np.zeros(turns), priors[free] ** 2])
            hessian = weighted @ jacobian + scipy.sparse.diags_array(stiffness)
            gradient = weighted @ residuals + stiffness * np.concatenate([np.zeros(turns), model.shared[free]])
            for _ in range(_MAX_TRIALS):  # damping also fixes the gauge
                damped = hessian + scipy.sparse.diags_array(damping * hessian.diagonal() + 1e-6)
                step = scipy.sparse.linalg.spsolve(damped.tocsc(), -gradient)
                step /= max(np.abs(step[turns:]).max() / _MAX_STEP, 1)
                trial = model.stepped(step[:turns].reshape(-1, 3), step[turns:])
                if (outcome := evaluate(trial))[0] <= cost:
                    break
                damping *= _DAMPING_FACTOR
            else:
                break
            gain, model, (cost, residuals, gradients) = 1 - outcome[0] / (cost + 1e-12), trial, outcome
            damping = max(damping / _DAMPING_FACTOR, _INITIAL_DAMPING**2)
            if gain < tolerance:
                break
        return model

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
