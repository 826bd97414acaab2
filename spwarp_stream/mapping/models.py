"""The two families of cameras that bundle adjustment fits.

Each says how its own parameters move the nine general ones of ``bundle_kernels``, and adds a
prior. Residuals of priors are on the scale of one match that misses by that many mil.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from ..runtime.types import Array

_GENERATORS = np.array([np.cross(np.eye(3), axis) for axis in np.eye(3)])  # [axis]×
_UNITS = np.eye(9)[:8].reshape(8, 3, 3)
_DISTORTION_PRIOR = 10.0
_LARGEST_DISTORTION = 0.2
LONGEST_FOCAL = 200.0  # half diagonals; a 4,000 mm lens


class Model(Protocol):
    @property
    def matrices(self) -> Array:
        """(K, 3, 3) frame_from_world."""

    @property
    def distortion(self) -> float: ...

    def columns(self) -> Array:
        """(K, P): each camera's parameters as unknowns of the system, or -1 where held fixed."""

    def basis(self) -> Array:
        """(K, 9, P): the derivative of the general parameters by the model's."""

    def prior(self) -> tuple[Array, Array]:
        """(K, Q) residuals and their (K, Q, P) derivatives."""

    def stepped(self, step: Array) -> Self: ...


def _number(free: Array, shared: list[bool]) -> Array:
    own = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)
    common = np.where(shared, free.sum() + np.cumsum(shared) - 1, -1)
    return np.hstack([own, np.tile(common, (len(free), 1))])


def _bounded(distortion: float) -> float:
    return float(np.clip(distortion, -_LARGEST_DISTORTION, _LARGEST_DISTORTION))


def nearest_rotations(matrices: Array) -> Array:
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    return np.asarray(left @ right)


@dataclass(frozen=True)
class RotationModel:
    """One lens turning about one point. Parameters: rotation, zoom, shared focal length, distortion."""

    rotations: Array
    zooms: Array  # logarithms of each frame's focal length over the shared one
    focal: float  # in half diagonals
    distortion: float = 0.0
    root: int = 0
    zooming: bool = False
    focal_hint: float | None = None

    @property
    def _lenses(self) -> Array:
        focals = self.focal * np.exp(self.zooms)
        return np.column_stack([focals, focals, np.ones(len(focals))])

    @property
    def matrices(self) -> Array:
        return np.asarray(self._lenses[:, :, None] * self.rotations)

    def columns(self) -> Array:
        free = np.tile([True, True, True, self.zooming], (len(self.rotations), 1))
        free[self.root] = False
        return _number(free, [True, True])

    def basis(self) -> Array:
        lenses = self._lenses
        turns = lenses[:, None, :, None] * _GENERATORS / lenses[:, None, None, :]
        basis = np.zeros((len(lenses), 9, 6))
        basis[:, :8, :3] = turns.reshape(-1, 3, 9)[..., :8].swapaxes(1, 2)
        basis[:, 0, 3:5] = basis[:, 4, 3:5] = basis[:, 8, 5] = 1
        return basis

    def prior(self) -> tuple[Array, Array]:
        count = len(self.rotations)
        weights = np.array([5.0, 0.3 if self.focal_hint else 0.01, _DISTORTION_PRIOR])
        lens = np.log(self.focal / (self.focal_hint or 2))
        residuals = np.column_stack([self.zooms, np.full(count, lens), np.full(count, self.distortion)]) * weights
        return residuals, np.tile(np.eye(6)[3:] * weights[:, None], (count, 1, 1))

    def stepped(self, step: Array) -> Self:
        change = float(np.clip(step[0, 4], -0.7, 0.7))
        skew = np.einsum("ka,aij->kij", step[:, :3], _GENERATORS) / 2
        return replace(
            self,
            rotations=np.linalg.solve(np.eye(3) - skew, np.eye(3) + skew) @ self.rotations,
            zooms=self.zooms + step[:, 3].clip(-0.7, 0.7),
            focal=float(np.clip(self.focal * np.exp(change), 0.2, LONGEST_FOCAL)),
            distortion=_bounded(self.distortion + step[0, 5]),
        )


@dataclass(frozen=True)
class PlanarModel:
    """The paper's free homographies onto one plane.

    With ``stiffness``, each is drawn towards a rigid motion with its turn in ``headings``, which
    keeps a long strip from curling, and its perspective and scale from running away.
    """

    matrices: Array
    distortion: float = 0.0
    root: int = 0
    root_fixed: bool = True
    stiffness: float = 0.0
    headings: Array | None = None  # (K, 2, 2) frame_from_world similarities

    def columns(self) -> Array:
        free = np.ones((len(self.matrices), 8), bool)
        free[self.root, [2, 3, 5] if not self.root_fixed else slice(None)] = False
        return _number(free, [not self.root_fixed])

    def basis(self) -> Array:
        return np.tile(np.eye(9), (len(self.matrices), 1, 1))

    def prior(self) -> tuple[Array, Array]:
        count = len(self.matrices)
        residuals, derivatives = np.zeros((count, 7)), np.zeros((count, 7, 9))
        weight = _DISTORTION_PRIOR + 3 * self.stiffness
        residuals[:, 6], derivatives[:, 6, 8] = weight * self.distortion, weight
        if self.headings is not None:
            # The complex step gives derivatives that are exact to rounding.
            world_from_frame = np.linalg.inv(self.matrices)[:, None] @ (np.eye(3) - 1e-30j * _UNITS)
            departure = self.stiffness * _departure_from_rigid(world_from_frame, self.headings[:, None])
            residuals[:, :6], derivatives[:, :6, :8] = departure[:, 0].real, departure.imag.swapaxes(1, 2) * 1e30
        return residuals, derivatives

    def stepped(self, step: Array) -> Self:
        matrices = (np.eye(3) + np.einsum("ka,aij->kij", step[:, :8], _UNITS)) @ self.matrices
        matrices /= np.abs(np.linalg.det(matrices))[:, None, None] ** (1 / 3) + 1e-300
        return replace(self, matrices=matrices, distortion=_bounded(self.distortion + step[0, 8]))


def _departure_from_rigid(world_from_frame: Array, headings: Array) -> Array:
    """Perspective, stretch, the two shears and log scale at the frame's centre."""
    w = world_from_frame / world_from_frame[..., 2:, 2:]
    j = headings @ (w[..., :2, :2] - w[..., :2, 2:] * w[..., 2:, :2])
    size = np.sqrt((j**2).sum(axis=(-1, -2)) / 2)
    j, scale = j / size[..., None, None], size / np.sqrt(np.linalg.det(headings))
    shape = j[..., 0, 0] - j[..., 1, 1], j[..., 0, 1], j[..., 1, 0]
    return np.stack([w[..., 2, 0], w[..., 2, 1], *shape, 2 * np.log(scale)], axis=-1)
