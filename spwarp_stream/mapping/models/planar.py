"""The family of cameras that are homographies of one plane, and the prior that keeps a long chain of them in shape."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...geometry.cameras import Camera
from ...runtime.types import Array, Homography, Indices, Size
from .rotation import DISTORTION_PRIOR, clip_distortion, number_unknowns, pinhole_cameras

_UNITS = np.eye(9)[:8].reshape(8, 3, 3)  # one matrix for each free entry of a homography
PER_COMPLEX_STEP = 1e30  # so small a step gives derivatives that are exact to rounding

_MAX_SHRINK_STEP = 0.7  # of a frame's size in one iteration: a step past 1 would land it upside down
_DISTORTION_PRIOR_PER_STIFFNESS = 3  # stiffness grows with parallax, which could pass for distortion
_STIFFNESS = 0.5, 30, 45  # a strip's, by powers of the residual in mil: parallax biases every link the same way


@dataclass(frozen=True)
class PlanarModel:
    """The paper's free homographies onto one plane.

    With ``stiffness``, each is drawn towards a rigid motion with its turn in ``headings``, which
    keeps a long strip from curling, and its perspective and scale from running away.
    """

    matrices: Homography
    distortion: float = 0.0
    root: int = 0  # the camera that fixes the gauge
    root_fixed: bool = True  # if not, only its position and rotation are
    stiffness: float = 0.0  # mil per unit of ``_departure_from_rigid``
    headings: Array | None = None  # (K, 2, 2) frame_from_world similarities
    anchors: Array | None = None  # (K, 3): where each frame's centre is stated to lie, and mil per unit off that

    @classmethod
    def travelling(cls, chained: Homography, root: int, root_fixed: bool, parallax: float) -> Self:
        """A travelling camera's start. ``parallax`` is the median error of the links' own homographies, in mil."""
        stiffness = _STIFFNESS[0] + _STIFFNESS[1] * parallax + _STIFFNESS[2] * parallax**2
        return cls(chained, 0.0, root, root_fixed, stiffness, chained[:, :2, :2])

    @property
    def turn_focal(self) -> None:
        return None

    def cameras(self, sizes: Mapping[int, Size]) -> dict[int, Camera]:
        return pinhole_cameras(self, sizes)

    def columns(self) -> Indices:
        free = np.ones((len(self.matrices), 8), bool)
        free[self.root, [2, 3, 5] if not self.root_fixed else slice(None)] = False
        return number_unknowns(free, [not self.root_fixed])

    def basis(self) -> Array:
        return np.tile(np.eye(9), (len(self.matrices), 1, 1))

    def prior(self) -> tuple[Array, Array]:
        count = len(self.matrices)
        residuals, derivatives = np.zeros((count, 7)), np.zeros((count, 7, 9))
        weight = DISTORTION_PRIOR + _DISTORTION_PRIOR_PER_STIFFNESS * self.stiffness
        residuals[:, 6], derivatives[:, 6, 8] = weight * self.distortion, weight
        if self.headings is not None:
            world_from_frame = perturbed_inverses(self.matrices)
            departure = self.stiffness * _departure_from_rigid(world_from_frame, self.headings[:, None])
            residuals[:, :6] = departure[:, 0].real
            derivatives[:, :6, :8] = departure.imag.swapaxes(1, 2) * PER_COMPLEX_STEP
        return self._with_anchors(residuals, derivatives)

    def _with_anchors(self, residuals: Array, derivatives: Array) -> tuple[Array, Array]:
        """A prior, with two more rows for each camera if positions are stated."""
        if self.anchors is None:
            return residuals, derivatives
        centres = perturbed_inverses(self.matrices)[..., 2]
        misses = (centres[..., :2] / centres[..., 2:] - self.anchors[:, None, :2]) * self.anchors[:, None, 2:]
        more = np.zeros((len(misses), 2, derivatives.shape[2]))
        more[..., :8] = misses.imag.swapaxes(1, 2) * PER_COMPLEX_STEP
        return np.hstack([residuals, misses[:, 0].real]), np.hstack([derivatives, more])

    def stepped(self, step: Array) -> Self:
        # A chain's scale can start far out, as when the camera walks forward. The prior cannot see a half turn.
        step = step / max(1, -step[:, [0, 4]].min() / _MAX_SHRINK_STEP)
        matrices = (np.eye(3) + np.einsum("ka,aij->kij", step[:, :8], _UNITS)) @ self.matrices
        matrices /= np.abs(np.linalg.det(matrices))[:, None, None] ** (1 / 3) + 1e-300
        return replace(self, matrices=matrices, distortion=clip_distortion(self.distortion + step[0, 8]))


def perturbed_inverses(frame_from_world: Homography) -> Array:
    """(K, 8, 3, 3) world_from_frame, after an imaginary step in each of a camera's eight parameters."""
    return np.asarray(np.linalg.inv(frame_from_world)[:, None] @ (np.eye(3) - 1j / PER_COMPLEX_STEP * _UNITS))


def centre_jacobians(world_from_frame: Homography) -> tuple[Array, Array]:
    """The (..., 2) perspective and the (..., 2, 2) Jacobian at the frame's centre."""
    w = world_from_frame / world_from_frame[..., 2:, 2:]
    return w[..., 2, :2], w[..., :2, :2] - w[..., :2, 2:] * w[..., 2:, :2]


def _departure_from_rigid(world_from_frame: Homography, headings: Array) -> Array:
    """Perspective, stretch, the two shears and log scale at the frame's centre."""
    perspective, j = centre_jacobians(world_from_frame)
    j = headings @ j
    size = np.sqrt((j**2).sum(axis=(-1, -2)) / 2)
    j, scale = j / size[..., None, None], size / np.sqrt(np.linalg.det(headings))
    shape = j[..., 0, 0] - j[..., 1, 1], j[..., 0, 1], j[..., 1, 0]
    return np.stack([perspective[..., 0], perspective[..., 1], *shape, 2 * np.log(scale)], axis=-1)
