"""How a turn's cameras stand to gravity, and to the middle of their view."""

from typing import NamedTuple

import numpy as np

from ..geometry.gravity import WorldLines, estimate_gravity
from ..geometry.optics import Lens
from ..geometry.points import scatter
from ..geometry.pose import Angles, Pose
from ..geometry.surfaces import latitudes, longitudes, rotation_about_pole
from ..mapping.motion import Motion
from ..runtime.types import Rays, Rotation
from .cues import Cues

_NO_HEADING = 0.1  # length of the mean of the cameras' unit axes: around a full turn they cancel


class Orientation(NamedTuple):
    rotations: dict[int, Rotation]  # by keyframe, without its lens. The rows are its right, down and forward
    lines: WorldLines
    down: Rays

    @classmethod
    def of(cls, turn: Motion, cues: Cues) -> "Orientation":
        cameras = turn.cameras
        rotations = {
            keyframe: camera.frame_from_world / np.linalg.norm(camera.frame_from_world, axis=1, keepdims=True)
            for keyframe, camera in cameras.items()
        }
        lines = WorldLines.seen_by(cameras, cues.long_lines(cameras))
        in_order = np.array([rotations[keyframe] for keyframe in sorted(rotations)])
        return cls(rotations, lines, estimate_gravity(in_order, lines, cues.opens_upright))

    @property
    def level_from_world(self) -> Rotation:
        """Its y is gravity, and its z the cameras' mean heading; or the first one's, if they look all round."""
        ahead = np.mean([rotation[2] for rotation in self.rotations.values()], axis=0)
        has_heading = np.linalg.norm(np.cross(ahead, self.down)) > _NO_HEADING
        return rotation_about_pole(self.down, ahead if has_heading else self.rotations[min(self.rotations)][2])

    def poses(self, turn: Motion) -> dict[int, Pose]:
        level_from_world = self.level_from_world
        return {
            keyframe: Pose(
                Angles.of(level_from_world @ self.rotations[keyframe].T),
                camera.lens or Lens.like(camera.zoom / np.linalg.norm(camera.frame_from_world[2]), camera.distortion),
            )
            for keyframe, camera in turn.cameras.items()
        }

    def middle_view(self, turn: Motion) -> Angles:
        """Halfway between the ends of all that the cameras see."""
        rays = np.vstack([camera.rays(scatter(camera.size)) for camera in turn.cameras.values()])
        angles = np.degrees([longitudes(rays @ self.level_from_world.T), -latitudes(rays @ self.level_from_world.T)])
        return Angles(*((angles.min(axis=1) + angles.max(axis=1)) / 2).tolist())
