"""The geometry of a panorama as plain data: all that it takes to render other frames the same way."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from ..options import Blend, Channels, Switch
from ..runtime.types import Array, Box, Mask, Size
from .trajectory import Trajectory


class Sphere(NamedTuple):
    """How the canvas of an upright cylinder or sphere lies among all directions."""

    full_turn_width: float
    horizon_row: float


@dataclass(frozen=True)
class SeamLabels:
    """Which keyframe each place is taken from, on a coarse copy of the canvas."""

    owners: Array  # (h, w) keyframes; -1 where there is none
    factor: float  # coarse pixels per canvas pixel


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

    @cached_property
    def drawn_frames(self) -> frozenset[int]:
        return frozenset(self.trajectory.grids).union(*self.merges.values())
