"""The geometry of a panorama as plain data: all that it takes to render other frames the same way."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..geometry.pose import Angles, Pose
from ..imaging.georeference import Georeference
from ..options import Blend, Channels, Interpolation, Switch
from ..runtime.types import Array, Box, Mask, Points, Size
from .trajectory import Trajectory


class Sphere(NamedTuple):
    """How the canvas of an upright cylinder or sphere lies among all directions."""

    full_turn_width: float
    horizon_row: float

    @property
    def pole_rows(self) -> tuple[float, float]:
        """On a sphere: the upper edge of the top pole's row, and the lower edge of the bottom one's, counted from 0."""
        return self.horizon_row + 0.5 - self.full_turn_width / 4, self.horizon_row + 0.5 + self.full_turn_width / 4


@dataclass(frozen=True)
class SeamLabels:
    """Which keyframe each place is taken from, on a coarse copy of the canvas."""

    owners: Array  # (h, w) keyframes; -1 where there is none
    factor: float  # coarse pixels per canvas pixel

    def resampled(self, shape: tuple[int, int], factor: float, shift: Points | float = 0.0) -> Array:
        """The owners on another coarse copy, of a canvas on which everything lies ``shift`` pixels further on."""
        x, y = (
            (((np.arange(length) + 0.5) / factor - moved) * self.factor).astype(int).clip(0, known - 1)
            for length, known, moved in zip(
                shape[::-1], self.owners.shape[::-1], np.broadcast_to(shift, 2), strict=True
            )
        )
        return np.asarray(self.owners[y[:, None], x])


class TimeRange(NamedTuple):
    """The ``start`` and ``end`` options."""

    start: float | None
    end: float | None


@dataclass(frozen=True)
class LayoutData:
    trajectory: Trajectory
    projection: str
    canvas: Size
    box: Box  # the part of the canvas that the picture shows
    seams: SeamLabels
    sphere: Sphere | None
    blend: Blend
    mask: Mask | None  # the option
    times: TimeRange
    exposure: Switch = "auto"
    channels: Channels = "rgb"  # of the arrays that go in and come out
    rig: bool = False  # each keyframe stands for a camera
    merges: dict[int, tuple[int, ...]] = field(default_factory=dict)  # by keyframe: the frames merged into it
    mended_score: float | None = None  # the inspection's, if the seams are not the first that were found
    interpolation: Interpolation = "bilinear"
    reference: int | None = None  # the option
    fill: bool = False  # the option
    poses: dict[int, Pose] = field(default_factory=dict)  # of the keyframes of a turn that were adjusted
    facing: Angles | None = None  # of a curved surface's origin. It is not saved, as only a Hugin project needs it
    scale: float = 1.0  # the option
    ground: Georeference | None = None  # only with positions="gps"

    @property
    def surface_name(self) -> str:
        is_shape = self.projection in ("plane", "cylinder", "sphere")
        return f"a {self.projection}" if is_shape else f"a {self.projection} projection"

    @cached_property
    def drawn_frames(self) -> frozenset[int]:
        return frozenset(self.trajectory.grids).union(*self.merges.values())
