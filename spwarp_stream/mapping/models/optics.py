"""The family of cameras that turn about a point, with a wide lens or a rolling shutter."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...geometry.cameras import Camera
from ...geometry.optics import Lens
from ...runtime.types import Array, Homography, Indices, Rotation, Size
from .rotation import LONGEST_FOCAL, median_focal, turned

# The shared parameters: log focal length, curvature, distortion, the centre's x and y, and the read-out time.
_LOWEST = np.array([np.log(0.2), -0.3, -0.3, -0.1, -0.1, -1.0])
_HIGHEST = np.array([np.log(LONGEST_FOCAL), 1.0, 0.3, 0.1, 0.1, 1.0])
SHARED_PRIORS = np.array([0, 0, 10, 400, 400, 1.0])  # mil per unit and camera, towards 0: where matches cannot tell
_CURVATURE, _CENTRE, _READOUT = 1, slice(3, 5), 5


@dataclass(frozen=True)
class OpticsModel:
    rotations: Rotation  # (K, 3, 3) frame_from_world
    zooms: Array  # logarithms, as in ``RotationModel``, which stay as they are
    shared: Array
    is_wide: bool  # whether the curvature and the centre are free
    velocities: Array | None = None  # (K, 3, 3) as for ``shutter_offsets``; with them the read-out time is free

    @classmethod
    def start(cls, rotations: Rotation, zooms: Array, lens: Lens) -> Self:
        shared = np.array([np.log(lens.focal), lens.curvature, lens.distortion, *lens.centre, 0])
        return cls(rotations, zooms, shared, lens.curvature < 1)

    @property
    def focal(self) -> float:
        return float(np.exp(self.shared[0]))

    @property
    def turn_focal(self) -> float:
        return median_focal(self.focal, self.zooms)

    @property
    def lens(self) -> Lens:
        _, curvature, distortion, x, y, _ = self.shared.tolist()
        return Lens(self.focal, curvature, distortion, (x, y))

    @property
    def readout(self) -> float:
        """In frame times; negative if the last line is read first."""
        return float(self.shared[_READOUT])

    @property
    def free(self) -> Indices:
        free = np.ones(len(self.shared), bool)
        free[_CURVATURE], free[_CENTRE], free[_READOUT] = self.is_wide, self.is_wide, self.velocities is not None
        return np.flatnonzero(free)

    def cameras(self, sizes: Mapping[int, Size]) -> dict[int, Camera]:
        cameras = {}
        for camera, (keyframe, size) in enumerate(sizes.items()):
            lens = replace(self.lens, focal=self.focal * float(np.exp(self.zooms[camera])))
            sweep = None if self.velocities is None else self.readout * self.velocities[camera]
            matrix: Homography = np.array([[lens.focal], [lens.focal], [1]]) * self.rotations[camera]
            cameras[keyframe] = Camera(size, matrix, lens=lens, sweep=sweep)
        return cameras

    def stepped(self, turns: Array, changes: Array) -> Self:
        shared = self.shared.copy()
        shared[self.free] += changes
        return replace(self, rotations=turned(self.rotations, turns), shared=shared.clip(_LOWEST, _HIGHEST))
