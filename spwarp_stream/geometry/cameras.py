"""A keyframe's camera: which ray of the world each pixel sees.

Rays are homogeneous, so a turn may pass 180°. For a flat scene, a ray is a point of the plane.
"""

from dataclasses import dataclass

import numpy as np

from ..runtime.types import Array, Homography, Points, Rays, Size
from .homography import lift
from .optics import NEUTRAL_RADIUS_SQUARED, Lens, shutter_offsets
from .points import centre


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
    lens: Lens | None = None  # instead of that, for a turning camera whose optics were fitted
    sweep: Array | None = None  # the view's velocity, as for ``shutter_offsets``, times the read-out time

    @property
    def world_from_pixels(self) -> Homography:
        """Leaves out the lens and the shutter."""
        return np.linalg.solve(self.frame_from_world, normaliser(self.size))

    @property
    def zoom(self) -> float:
        """Of a camera that turns: in proportion to its focal length."""
        return float(np.linalg.norm(self.frame_from_world[0]))

    @property
    def is_wide(self) -> bool:
        """Whether no homography describes it."""
        return self.lens is not None and self.lens.curvature < 1

    def rays(self, points: Points) -> Rays:
        points, world_from_frame = normalise(points, self.size), np.linalg.inv(self.frame_from_world)
        if self.sweep is not None:
            points = points - shutter_offsets(points, self.sweep, self.size)
        if self.lens is None:
            return lift(world_from_frame, undistort(points, self.distortion))
        return np.asarray(self.lens.rays(points) * (self.lens.focal, self.lens.focal, 1) @ world_from_frame.T)

    def pixels(self, rays: Rays) -> Points:
        """The inverse of ``rays``, for a camera with a ``lens``. It leaves out the shutter."""
        assert self.lens is not None
        own = rays @ self.frame_from_world.T / (self.lens.focal, self.lens.focal, 1)
        return np.asarray(self.lens.points(own) * half_diagonal(self.size) + centre(self.size))
