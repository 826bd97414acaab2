"""What a pinhole with a little radial distortion cannot describe: a very wide lens, and a rolling shutter.

Points are normalised: 0 at the frame's centre, and 1 long at its corners.
"""

from dataclasses import dataclass

import numpy as np

from ..runtime.types import Array, Points, Rays, Size
from .points import lengths, unit

NEUTRAL_RADIUS_SQUARED = 1 / 3  # half diagonals²: where a pinhole's distortion moves nothing, so it is no zoom
_MOST_ANGLE = np.radians(170)  # off the axis: the black corners around a circular fisheye must not wrap around
_TABLE = 2, 400  # half diagonals, and entries: reaches well past the frame, to a hundredth of a mil
_FLAT = 1e-6  # a curvature nearer to 0 than this is taken for 0


@dataclass(frozen=True)
class Lens:
    """A ray at angle θ off the axis lands at radius focal · tan(kθ) / k, where k² is the ``curvature``.

    That is 1 for a rectilinear lens, 1/4 for a stereographic fisheye, 0 for an equidistant one and
    about -1/8 for an equisolid one.
    """

    focal: float  # in half diagonals
    curvature: float = 1.0
    distortion: float = 0.0  # what is left: the radius is taken times 1 + distortion · radius²
    centre: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def like(cls, focal: float, distortion: float) -> "Lens":
        """The rectilinear one that ``undistort`` describes, whose coefficient is neutral at another radius."""
        scale = 1 - distortion * NEUTRAL_RADIUS_SQUARED
        return cls(focal / scale, 1, distortion / scale)

    def rays(self, points: Points) -> Rays:
        """Of unit length, in the camera's own axes."""
        points = points - self.centre
        radii = np.maximum(lengths(points), 1e-9)
        angles, k = radii * (1 + self.distortion * radii**2) / self.focal, np.sqrt(abs(self.curvature))
        if self.curvature > _FLAT:
            angles = np.arctan(k * angles) / k
        elif self.curvature < -_FLAT:
            angles = np.arctanh(np.clip(k * angles, -1 + _FLAT, 1 - _FLAT)) / k
        angles = np.minimum(angles, _MOST_ANGLE)
        return np.concatenate([points * (np.sin(angles) / radii)[..., None], np.cos(angles)[..., None]], axis=-1)

    def points(self, rays: Rays) -> Points:
        """The inverse of ``rays``, from a table."""
        radii = np.linspace(0, *_TABLE)
        table = self.rays(np.column_stack([radii, 0 * radii]) + self.centre)
        angles = np.maximum.accumulate(np.arctan2(table[:, 0], table[:, 2]))
        found = np.interp(np.arctan2(lengths(rays[..., :2]), rays[..., 2]), angles, radii)
        return np.asarray(unit(rays[..., :2]) * found[..., None] + self.centre)


def shutter_offsets(points: Points, velocity: Array, size: Size) -> Points:
    """How far the scene at each point has moved since the middle line was read, if a read-out takes a frame's time.

    A sensor is read line by line along its shorter side. ``velocity`` is (3, 3): the homography
    to the next frame, less the identity.
    """
    moved = points @ velocity[:, :2].T + velocity[:, 2]
    axis = int(size[1] <= size[0])
    times = points[..., axis : axis + 1] * np.hypot(*size) / (2 * size[axis])
    return np.asarray(times * (moved[..., :2] - points * moved[..., 2:]))
