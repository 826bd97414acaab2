"""The cylinder and the sphere that hold a turn too wide for a plane."""

from dataclasses import dataclass

import numpy as np

from ..runtime.types import Array, Points, Rays, Rotation

_LEVELLING_ROUNDS = 6  # of reweighting, for the weights and the choice of portrait frames to settle
_LEVEL_GAZE_WEIGHT = 0.003  # of a level gaze against no roll; small, so that it decides only what roll leaves open
_ROLL_SCALE = 0.1  # sine of the roll, about 6°, at which a camera counts half
_PORTRAIT_ROLL = 0.7  # sine of the roll, about 45°, past which a camera is taken to be held on its side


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


def estimate_gravity(axes: Rotation) -> Rays:
    """The direction of gravity, from (K, 3, 3) cameras whose rows are their right, down and forward.

    People tilt a camera freely but seldom roll it, so gravity is perpendicular to each one's right
    (Brown and Lowe, 2007). Where that leaves a choice, the cameras look level.
    """
    right, weights, ahead = axes[:, 0], np.ones(len(axes)), axes[:, 2].T @ axes[:, 2]
    for _ in range(_LEVELLING_ROUNDS):
        down = np.linalg.eigh((right.T * weights) @ right + _LEVEL_GAZE_WEIGHT * weights.mean() * ahead)[1][:, 0]
        on_its_side = np.abs(axes[:, 0] @ down) > np.maximum(np.abs(axes[:, 1] @ down), _PORTRAIT_ROLL)
        right = np.where(on_its_side[:, None], axes[:, 1], axes[:, 0])
        weights = 1 / (1 + (right @ down / _ROLL_SCALE) ** 2)
    return np.asarray(down if (axes[:, 1] @ down).sum() > 0 else -down)


def rotation_about_pole(pole: Rays, ahead: Rays) -> Rotation:
    """A rotation whose y is ``pole`` and whose z is as near ``ahead`` as that allows."""
    right = np.cross(pole, ahead)
    if np.linalg.norm(right) < 1e-6:  # ahead is the pole itself, so any other axis will do
        right = np.cross(pole, np.eye(3)[np.abs(pole).argmin()])
    right /= np.linalg.norm(right)
    return np.array([right, pole, np.cross(right, pole)])
