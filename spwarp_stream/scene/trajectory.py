"""Where every frame of the input went, or why it went nowhere."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..geometry.grid import Grid
from ..imaging.frame import FrameShape
from ..options import MotionKind
from ..runtime.types import Array, Mask, Points
from .relative_pose import RelativePose

_FLAT = 0.015  # parallax, as a share of the shift: what tracking errors and a lens leave
_DEPTH_SAMPLES = 40  # frames


@dataclass(frozen=True)
class Trajectory:
    """Each mapping is by frame index. Points of a frame count its letterbox bars."""

    motion: MotionKind
    shapes: dict[int, FrameShape]  # of every frame that has a place
    grids: dict[int, Grid]  # the keyframes' places on the canvas
    relative_poses: dict[int, RelativePose]  # the other frames', through keyframes
    dropped: dict[int, str]  # why each of the rest has no place
    # What the picture must not take from a keyframe, such as a logo or a subject. A mask of any size spans the frame.
    exclusions: dict[int, Mask] = field(default_factory=dict)
    has_pieces: bool = False  # the exclusions only leave each view its piece of a strip, and what they hide is sound
    choices: dict[int, Array] = field(default_factory=dict)  # likewise, int8: 1 where the user keeps, -1 where avoids
    is_rectangled: bool = False  # the outline was bent to a rectangle, so the grids are out of shape on purpose

    @property
    def period(self) -> float:
        """The canvas's width if it is a ring, else 0."""
        return next(iter(self.grids.values())).period

    @property
    def keyframe_shapes(self) -> list[tuple[int, FrameShape]]:
        return [(keyframe, self.shapes[keyframe]) for keyframe in self.grids]

    @cached_property
    def has_depth(self) -> bool:
        """Whether near things slide against far ones, as they do neither in a turn nor before a flat scene."""
        poses = list(self.relative_poses.items())
        depths = [pose.depth(self.shapes[index].size) for index, pose in poses[:: len(poses) // _DEPTH_SAMPLES + 1]]
        return self.motion == "travel" and bool(np.median(depths or np.inf) > _FLAT)

    def grid(self, index: int) -> Grid:
        if index in self.grids:
            return self.grids[index]
        if index in self.relative_poses:
            return self.relative_poses[index].grid(self.shapes[index].size, self.grids)
        raise InputError(f"frame {index} has no place: {self.dropped.get(index, 'there is no such frame')}")

    def to_canvas(self, index: int, points: Points) -> Points:
        landed = self.grid(index)(points - self.shapes[index].bars)
        if self.period:
            landed[:, 0] = (landed[:, 0] + 0.5) % self.period - 0.5
        return landed

    def to_frame(self, index: int, points: Points) -> Points:
        return np.asarray(self.grid(index).inverse(points) + self.shapes[index].bars)
