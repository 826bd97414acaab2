"""The cylinder and the sphere that hold a turn too wide for a plane."""

from dataclasses import dataclass

import numpy as np

from ..runtime.types import Array, Points, Rays, Rotation


def longitudes(rays: Rays) -> Array:
    return np.asarray(np.arctan2(rays[..., 0], rays[..., 2]))


def latitudes(rays: Rays) -> Array:
    """Positive downwards, like y."""
    return np.asarray(np.arctan2(rays[..., 1], np.hypot(rays[..., 0], rays[..., 2])))


def unwrap_near(angles: Array, near: float) -> Array:
    """The angles, moved by whole turns to within π of ``near``."""
    return np.asarray(near + (angles - near + np.pi) % (2 * np.pi) - np.pi)


@dataclass(frozen=True)
class Surface:
    """Rays to canvas pixels. The surface's y axis is its pole."""

    surface_from_world: Rotation
    radius: float  # pixels per radian
    spherical: bool
    sideways: bool = False  # the pole is horizontal, for a vertical pan

    def project(self, rays: Rays, near: float) -> Points:
        """``near`` is a longitude that says which turn is meant."""
        rays = rays @ self.surface_from_world.T
        around, along = unwrap_near(longitudes(rays), near), latitudes(rays)
        along = along if self.spherical else np.tan(along)
        return self.radius * np.stack([along, -around] if self.sideways else [around, along], axis=-1)


def rotation_about_pole(pole: Rays, ahead: Rays) -> Rotation:
    """A rotation whose y is ``pole`` and whose z is as near ``ahead`` as that allows."""
    right = np.cross(pole, ahead)
    if np.linalg.norm(right) < 1e-6:  # ahead is the pole itself, so any other axis will do
        right = np.cross(pole, np.eye(3)[np.abs(pole).argmin()])
    right /= np.linalg.norm(right)
    return np.array([right, pole, np.cross(right, pole)])
