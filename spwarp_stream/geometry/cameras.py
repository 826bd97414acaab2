"""A keyframe's camera: which ray of the world each pixel sees.

Rays are homogeneous, so a turn may pass 180°. For a flat scene, a ray is a point of the plane.
"""

from dataclasses import dataclass

import numpy as np

from ..runtime.types import Homography, Points, Rays, Size
from .homography import lift
from .points import centre

NEUTRAL_RADIUS_SQUARED = 1 / 3  # half diagonals²: where distortion moves nothing, so that it cannot act as a zoom


def half_diagonal(size: Size) -> float:
    return float(np.hypot(*size)) / 2


def normaliser(size: Size) -> Homography:
    """From pixels to coordinates that are 0 at the centre and 1 long at the corners."""
    (x, y), scale = centre(size), half_diagonal(size)
    return np.array([[1, 0, -x], [0, 1, -y], [0, 0, scale]]) / scale


def normalise(points: Points, size: Size) -> Points:
    return np.asarray((points - centre(size)) / half_diagonal(size))


def undistort(points: Points, distortion: float) -> Points:
    """Take radial distortion, of one coefficient, out of normalised points."""
    if not distortion:
        return points
    return np.asarray(points * (1 + distortion * ((points**2).sum(axis=-1, keepdims=True) - NEUTRAL_RADIUS_SQUARED)))


@dataclass(frozen=True)
class Camera:
    size: Size
    frame_from_world: Homography  # to normalised, undistorted coordinates
    distortion: float = 0.0

    @property
    def world_from_pixels(self) -> Homography:
        """Leaves out the distortion."""
        return np.linalg.solve(self.frame_from_world, normaliser(self.size))

    def rays(self, points: Points) -> Rays:
        return lift(np.linalg.inv(self.frame_from_world), undistort(normalise(points, self.size), self.distortion))
