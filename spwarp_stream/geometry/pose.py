"""Which way a turning camera looks. The axes are right, down and forward, and level unless said otherwise."""

from typing import NamedTuple

import numpy as np

from ..runtime.types import Homography, Points, Rays, Rotation, Size
from .cameras import half_diagonal, normalise
from .optics import Lens
from .points import centre


class Angles(NamedTuple):
    """In degrees: to the right, then up, then clockwise as the photographer sees the camera."""

    yaw: float = 0.0
    pitch: float = 0.0
    roll: float = 0.0

    @classmethod
    def of(cls, world_from_camera: Rotation) -> "Angles":
        x, y, z = world_from_camera[:, 2]
        unrolled = cls(*np.degrees([np.arctan2(x, z), np.arctan2(-y, np.hypot(x, z))]).tolist())
        right, down, _ = world_from_camera[:, 0] @ unrolled.rotation
        return unrolled._replace(roll=float(np.degrees(np.arctan2(down, right))))

    @property
    def rotation(self) -> Rotation:
        """world_from_camera."""
        (cy, cp, cr), (sy, sp, sr) = np.cos(np.radians(self)), np.sin(np.radians(self))
        turned = np.array([[cy, 0, sy], [0, 1, 0], [-sy, 0, cy]]) @ [[1, 0, 0], [0, cp, -sp], [0, sp, cp]]
        return np.asarray(turned @ [[cr, -sr, 0], [sr, cr, 0], [0, 0, 1]])


class Pose(NamedTuple):
    angles: Angles
    lens: Lens

    def rays(self, points: Points, size: Size) -> Rays:
        return np.asarray(self.lens.rays(normalise(points, size)) @ self.angles.rotation.T)

    def pixels_from_world(self, size: Size) -> Homography:
        """Leaves out the lens's distortion."""
        focal, (x, y) = self.lens.focal * half_diagonal(size), centre(size)
        return np.asarray([[focal, 0, x], [0, focal, y], [0, 0, 1]] @ self.angles.rotation.T)
