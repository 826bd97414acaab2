"""The curved surfaces that hold a turn too wide for a plane."""

from dataclasses import dataclass

import numpy as np

from ..runtime.types import Array, Points, Rays, Rotation
from .points import unit

_STEREOGRAPHIC_REACH = np.radians(130)  # off the axis: past it the radial scale stays, to keep the canvas finite


def longitudes(rays: Rays) -> Array:
    return np.asarray(np.arctan2(rays[..., 0], rays[..., 2]))


def latitudes(rays: Rays) -> Array:
    """Positive downwards, like y."""
    return np.asarray(np.arctan2(rays[..., 1], np.hypot(rays[..., 0], rays[..., 2])))


def unwrap_near(angles: Array, near: float) -> Array:
    """The angles, moved by whole turns to within π of ``near``."""
    return np.asarray(near + (angles - near + np.pi) % (2 * np.pi) - np.pi)


def angles_off_axis(rays: Rays) -> Array:
    return np.asarray(np.arctan2(np.hypot(rays[..., 0], rays[..., 1]), rays[..., 2]))


@dataclass(frozen=True)
class Surface:
    """Rays to canvas pixels. The surface's y axis is its pole, and its z axis lands at the origin."""

    surface_from_world: Rotation
    radius: float  # pixels per radian at the origin
    projection: str  # as the option has it
    sideways: bool = False  # the pole is horizontal, for a vertical pan

    def project(self, rays: Rays, near: float) -> Points:
        """``near`` is a longitude that says which turn is meant."""
        rays = rays @ self.surface_from_world.T
        if self.projection == "stereographic":
            angles = angles_off_axis(rays)
            exact = np.minimum(angles, _STEREOGRAPHIC_REACH)
            radii = 2 * np.tan(exact / 2) + (angles - exact) / np.cos(exact / 2) ** 2
            return np.asarray(self.radius * radii[..., None] * unit(rays[..., :2]))
        around, along = unwrap_near(longitudes(rays), near), latitudes(rays)
        if self.projection == "mercator":
            along = np.arcsinh(np.tan(along))
        elif self.projection == "panini":  # Sharpless and others', seen from the far side of the cylinder
            around, along = 2 * np.tan(around / 2), np.tan(along) / np.cos(around / 2) ** 2
        elif self.projection == "cylinder":
            along = np.tan(along)
        return self.radius * np.stack([along, -around] if self.sideways else [around, along], axis=-1)


def rotation_about_pole(pole: Rays, ahead: Rays) -> Rotation:
    """A rotation whose y is ``pole`` and whose z is as near ``ahead`` as that allows."""
    right = np.cross(pole, ahead)
    if np.linalg.norm(right) < 1e-6:  # ahead is the pole itself, so any other axis will do
        right = np.cross(pole, np.eye(3)[np.abs(pole).argmin()])
    right /= np.linalg.norm(right)
    return np.array([right, pole, np.cross(right, pole)])
