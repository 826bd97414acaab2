"""What bundle adjustment asks of a family of cameras, and the family that turns about a point.

A family says how its own parameters move the nine general ones of ``bundle_kernels``, and adds a
prior. Residuals of priors are on the scale of one match that misses by that many mil.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from ...geometry.cameras import Camera
from ...runtime.types import Array, Homography, Indices, Mask, Rotation, Size

_GENERATORS = np.array([np.cross(np.eye(3), axis) for axis in np.eye(3)])  # [axis]×

LONGEST_FOCAL = 200.0  # half diagonals: a 4,000 mm lens, as good as no perspective
_SHORTEST_FOCAL = 0.2  # half diagonals: 157° across, wider than any rectilinear lens
_DEFAULT_FOCAL = 1.7  # half diagonals: a phone's, in video
_MAX_LOG_FOCAL_STEP = 0.7  # about a factor of 2 in one iteration: the linearisation holds no further
_MAX_DISTORTION = 0.2  # of the radial coefficient: more would be fitting parallax, or a fisheye

# The priors, in mil per unit of the parameter.
_ZOOM_PRIOR = 5.0  # on a frame's log zoom: most clips have none
_HINTED_FOCAL_PRIOR = 0.3  # on the log focal length, towards the file's own: decides when the turn is too narrow
_DEFAULT_FOCAL_PRIOR = 0.01  # likewise with no hint: only keeps it finite
_FOCAL_PRIOR_PER_PARALLAX = 4.0  # and per mil² of parallax, which lengthens the focal length that fits best
DISTORTION_PRIOR = 10.0  # most lenses have little


class Model(Protocol):
    @property
    def matrices(self) -> Homography:
        """(K, 3, 3) frame_from_world."""

    @property
    def distortion(self) -> float: ...

    @property
    def turn_focal(self) -> float | None:
        """The typical focal length, in half diagonals, of a camera that turns. None for a camera that travels."""

    def cameras(self, sizes: Mapping[int, Size]) -> dict[int, Camera]:
        """By keyframe. ``sizes`` gives the keyframes in the order of the model's cameras."""

    def columns(self) -> Indices:
        """(K, P): each camera's parameters as unknowns of the system, or -1 where held fixed."""

    def basis(self) -> Array:
        """(K, 9, P): the derivative of the general parameters by the model's."""

    def prior(self) -> tuple[Array, Array]:
        """(K, Q) residuals and their (K, Q, P) derivatives."""

    def stepped(self, step: Array) -> Self: ...


def number_unknowns(free: Mask, shared: list[bool]) -> Indices:
    """``Model.columns``, from which of each camera's own parameters are free, and which of the shared ones."""
    own = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)
    common = np.where(shared, free.sum() + np.cumsum(shared) - 1, -1)
    return np.hstack([own, np.tile(common, (len(free), 1))])


def pinhole_cameras(model: Model, sizes: Mapping[int, Size]) -> dict[int, Camera]:
    """``Model.cameras``, from the model's matrices and distortion."""
    matrices = zip(sizes.items(), model.matrices, strict=True)
    return {keyframe: Camera(size, matrix, model.distortion) for (keyframe, size), matrix in matrices}


def median_focal(focal: float, zooms: Array) -> float:
    """``zooms`` are the logarithms of each frame's focal length over ``focal``."""
    return float(focal * np.exp(np.median(zooms)))


def clip_distortion(distortion: float) -> float:
    return float(np.clip(distortion, -_MAX_DISTORTION, _MAX_DISTORTION))


def turned(rotations: Rotation, turns: Array) -> Rotation:
    """Each by a small rotation vector in its own axes, through the Cayley transform."""
    skew = np.einsum("ka,aij->kij", turns, _GENERATORS) / 2
    return np.asarray(np.linalg.solve(np.eye(3) - skew, np.eye(3) + skew) @ rotations)


def nearest_rotations(matrices: Array) -> Rotation:
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    return np.asarray(left @ right)


@dataclass(frozen=True)
class RotationModel:
    """One lens turning about one point. Parameters: rotation, zoom, shared focal length, distortion."""

    rotations: Rotation  # (K, 3, 3) frame_from_world
    zooms: Array  # logarithms of each frame's focal length over the shared one
    focal: float  # in half diagonals
    distortion: float = 0.0
    root: int = 0  # the camera that fixes the gauge
    zooming: bool = False
    focal_hint: float | None = None
    parallax: float = 0.0  # mil: the median error of the links' own homographies

    @property
    def _lenses(self) -> Array:
        focals = self.focal * np.exp(self.zooms)
        return np.column_stack([focals, focals, np.ones(len(focals))])

    @property
    def matrices(self) -> Homography:
        return np.asarray(self._lenses[:, :, None] * self.rotations)

    @property
    def turn_focal(self) -> float:
        return median_focal(self.focal, self.zooms)

    def cameras(self, sizes: Mapping[int, Size]) -> dict[int, Camera]:
        return pinhole_cameras(self, sizes)

    def columns(self) -> Indices:
        free = np.tile([True, True, True, self.zooming], (len(self.rotations), 1))
        free[self.root] = False
        return number_unknowns(free, [True, True])

    def basis(self) -> Array:
        lenses = self._lenses
        turns = lenses[:, None, :, None] * _GENERATORS / lenses[:, None, None, :]
        basis = np.zeros((len(lenses), 9, 6))
        basis[:, :8, :3] = turns.reshape(-1, 3, 9)[..., :8].swapaxes(1, 2)
        basis[:, 0, 3:5] = basis[:, 4, 3:5] = basis[:, 8, 5] = 1
        return basis

    def prior(self) -> tuple[Array, Array]:
        count = len(self.rotations)
        focal_prior = _HINTED_FOCAL_PRIOR if self.focal_hint else _DEFAULT_FOCAL_PRIOR
        focal_prior += _FOCAL_PRIOR_PER_PARALLAX * max(self.parallax**2 - 1, 0)  # the first mil may be noise
        weights = np.array([_ZOOM_PRIOR, focal_prior, DISTORTION_PRIOR])
        lens = np.log(self.focal / (self.focal_hint or _DEFAULT_FOCAL))
        residuals = np.column_stack([self.zooms, np.full(count, lens), np.full(count, self.distortion)]) * weights
        return residuals, np.tile(np.eye(6)[3:] * weights[:, None], (count, 1, 1))

    def stepped(self, step: Array) -> Self:
        change = float(np.clip(step[0, 4], -_MAX_LOG_FOCAL_STEP, _MAX_LOG_FOCAL_STEP))
        return replace(
            self,
            rotations=turned(self.rotations, step[:, :3]),
            zooms=self.zooms + step[:, 3].clip(-_MAX_LOG_FOCAL_STEP, _MAX_LOG_FOCAL_STEP),
            focal=float(np.clip(self.focal * np.exp(change), _SHORTEST_FOCAL, LONGEST_FOCAL)),
            distortion=clip_distortion(self.distortion + step[0, 5]),
        )
