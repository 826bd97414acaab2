"""Cameras over flat ground: homographies that a real lens can make of a plane, from any height and at some tilt.

A strip's prior draws every frame towards a rigid motion, which resists parallax but also true tilts and
climbs. This one leaves those nearly free, and holds only what no camera does: stretch or shear the
ground by more than its tilt foreshortens it. That alone makes the plane metric.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...runtime.types import Array, Homography, Indices
from .planar import PER_COMPLEX_STEP, PlanarModel, centre_jacobians, perturbed_inverses
from .rotation import DISTORTION_PRIOR

_DEFAULT_FOCAL = 1.5  # half diagonals: 67° across them, between a drone's wide lens and a normal one

# What a frame is expected to depart by. Each prior weighs the links' error against this.
_PERSPECTIVE_SPREAD = 0.05  # per half diagonal: a tilt of about 4°
_SCALE_SPREAD = 0.1  # of the height
_SHEAR_SPREAD = 0.005  # and stretch: a lens makes none, so this is only room for gentle slopes
_FOCAL_SQUARED_SPREAD = 10.0  # half diagonals²: so wide that it only decides when no frame is tilted
_ERROR_RATIO = 1.5  # times the links' residual: its errors are not independent, so they do not average out

# When the ground counts as flat.
_MOST_RESIDUAL = 5.0  # mil, left by the links' own homographies: more than even 20% of barrel distortion leaves
_MOST_ROW_ERROR = 1.0  # mil, left by these cameras: along a single row, more relief would pass for tilt and climb
_LEAST_BREADTH = 0.25  # half diagonals, as the cameras' deviation across their path: two rows 0.5 apart
_MOST_PERSPECTIVE = 0.35  # per half diagonal: one corner is then at twice the other's scale, and the camera has turned
_MOST_SCALE_RATIO = 3.0  # between the highest camera and the lowest: past it, the camera approaches the plane


@dataclass(frozen=True)
class SurveyModel(PlanarModel):
    """Parameters: the homographies, and the shared distortion and squared focal length.

    ``stiffness`` is in mil per spread of each prior.
    """

    focal_squared: float = _DEFAULT_FOCAL**2  # only says how much a tilt foreshortens

    @classmethod
    def starting_from(cls, strip: PlanarModel, residual: float) -> Self | None:
        """None if the links' median ``residual``, in mil, rules out flat ground, or a reference sets the plane."""
        if residual > _MOST_RESIDUAL or strip.root_fixed:
            return None
        return cls(strip.matrices, strip.distortion, strip.root, False, _ERROR_RATIO * residual, anchors=strip.anchors)

    def is_credible(self, error: float, strip_error: float) -> bool:
        """Whether the adjusted cameras look down on flat ground. The errors are theirs and a strip's, in mil."""
        world_from_frame = np.linalg.inv(self.matrices)
        perspectives, jacobians = centre_jacobians(world_from_frame)
        areas, centres = np.linalg.det(jacobians), world_from_frame[:, :2, 2] / world_from_frame[:, 2:, 2]
        faces_ground = np.linalg.norm(perspectives, axis=1).max() < _MOST_PERSPECTIVE
        if not (faces_ground and 0 < areas.max() < _MOST_SCALE_RATIO**2 * areas.min()):
            return False
        has_rows = np.linalg.eigvalsh(np.cov(centres.T))[0] > _LEAST_BREADTH**2 * np.median(areas)
        return bool(error < _MOST_ROW_ERROR or (has_rows and error < strip_error))  # rows hold each other in shape

    def columns(self) -> Indices:
        columns = super().columns()
        return np.pad(columns, ((0, 0), (0, 1)), constant_values=columns.max() + 1)

    def basis(self) -> Array:
        return np.pad(super().basis(), ((0, 0), (0, 0), (0, 1)))

    def prior(self) -> tuple[Array, Array]:
        count = len(self.matrices)
        residuals, derivatives = np.zeros((count, 7)), np.zeros((count, 7, 10))
        departure = self.stiffness * _departure_from_nadir(perturbed_inverses(self.matrices), self.focal_squared)
        by_focal = _departure_from_nadir(np.linalg.inv(self.matrices), self.focal_squared + 1j / PER_COMPLEX_STEP)
        residuals[:, :5] = departure[:, 0].real
        derivatives[:, :5, :8] = departure.imag.swapaxes(1, 2) * PER_COMPLEX_STEP
        derivatives[:, :5, 9] = self.stiffness * by_focal.imag * PER_COMPLEX_STEP
        weights = np.array([DISTORTION_PRIOR, self.stiffness / _FOCAL_SQUARED_SPREAD])
        residuals[:, 5:] = weights * (self.distortion, self.focal_squared - _DEFAULT_FOCAL**2)
        derivatives[:, [5, 6], [8, 9]] = weights
        return self._with_anchors(residuals, derivatives)

    def stepped(self, step: Array) -> Self:
        return replace(super().stepped(step), focal_squared=self.focal_squared + float(step[0, 9]))


def _departure_from_nadir(world_from_frame: Homography, focal_squared: complex) -> Array:
    """Perspective, stretch, shear and log scale at the frame's centre, each over its spread.

    For a pinhole with perspective p and Jacobian J there, JᵀJ is proportional to I + f²·p·pᵀ.
    """
    p, j = centre_jacobians(world_from_frame)
    found, expected = j.swapaxes(-1, -2) @ j, np.eye(2) + focal_squared * p[..., :, None] * p[..., None, :]
    size = np.trace(found, axis1=-2, axis2=-1)
    excess = found / size[..., None, None] - expected / np.trace(expected, axis1=-2, axis2=-1)[..., None, None]
    shape = np.stack([excess[..., 0, 0] - excess[..., 1, 1], 2 * excess[..., 0, 1]], axis=-1)
    log_scale = np.log(size / 2)[..., None] / 2
    return np.concatenate([p / _PERSPECTIVE_SPREAD, shape / _SHEAR_SPREAD, log_scale / _SCALE_SPREAD], axis=-1)
