"""What is measured in a frame: a glance at every one, and a full description of keyframes.

All positions are in the frame's own pixels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..geometry.points import inside, lengths, mil
from ..imaging.frame import Frame
from ..imaging.pyramid import Pyramid, blur
from ..imaging.resizing import grey, shrink, size_within
from ..runtime.types import Array, Size
from .corners import find_corners, sharpness
from .flow import WINDOW
from .keypoints import Keypoints, find_keypoints
from .line_matching import Segments, measure_profiles
from .segments import find_segments, merge_collinear

_TRACKING_PIXELS = 130_000
_MOST_SEGMENTS = 500


@dataclass(frozen=True)
class DetectionBudget:
    """How closely a keyframe is looked at."""

    pixels: int  # of the grey image for lines and dense corners
    corners: int
    followed: int  # corners for tracking
    keypoints: int
    seeded: float  # of the pixels, for segments
    tracked: bool  # keypoints then serve only to recognise the place, and come from the small image


PHOTO_BUDGET = DetectionBudget(pixels=480_000, corners=1800, followed=200, keypoints=900, seeded=0.15, tracked=False)
VIDEO_BUDGET = DetectionBudget(pixels=240_000, corners=600, followed=170, keypoints=250, seeded=0.05, tracked=True)
PARALLAX_BUDGET = DetectionBudget(
    pixels=320_000, corners=1500, followed=450, keypoints=250, seeded=0.05, tracked=True
)  # with much parallax


@dataclass(frozen=True)
class ValidRegion:
    """The part of a frame that lies a tracking window away from anything masked."""

    size: Size
    cells: Array | None

    @classmethod
    def of(cls, frame: Frame, scale: Size) -> "ValidRegion":
        if frame.valid is None:
            return cls(frame.size, None)
        shape = max(scale[0] // 2, 1), max(scale[1] // 2, 1)
        masked = shrink((~frame.valid).view(np.uint8)[..., None], shape)[..., 0]
        return cls(frame.size, blur(masked, WINDOW / 8) == 0)

    def __call__(self, points: Array) -> Array:
        within = inside(points, self.size)
        if self.cells is None:
            return within
        shape = np.array(self.cells.shape[::-1])
        cell = np.where(within[..., None], (points + 0.5) / self.size * shape, 0).astype(int).clip(0, shape - 1)
        return np.asarray(within & self.cells[cell[..., 1], cell[..., 0]])


@dataclass(frozen=True)
class Corners:
    """Trackable points, and the image to track them from."""

    pyramid: Callable[[], Pyramid]  # may come from disk
    points: Array
    strengths: Array
    usable: ValidRegion

    @classmethod
    def find(cls, pyramid: Pyramid, usable: ValidRegion, count: int) -> "Corners":
        points, strengths = find_corners(pyramid.level(0), count)
        points = pyramid.to_frame(points)
        kept = usable(points)
        return cls(lambda: pyramid, points[kept], strengths[kept], usable)

    def are_clear(self, among: Array | slice) -> Array:
        """Which corners are more than noise, so that losing them means something."""
        strengths = self.strengths[among]
        return np.asarray(strengths > min(0.1 * strengths.max(initial=0), 3.0))


@dataclass(frozen=True)
class Features:
    size: Size
    coarse: Corners  # for following the next frames
    dense: Corners  # for matching other keyframes
    keypoints: Keypoints
    segments: Segments
    long_lines: Array  # (M, 2, 2): collinear segments joined


class PreparedFrame:
    """A frame with the small grey copy that tracking needs."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self._scale = size_within(frame.size, _TRACKING_PIXELS)
        self.pyramid = Pyramid.build(grey(frame.luma, self._scale), frame.size)
        self.sharpness = sharpness(*map(self.pyramid.level, (0, 1))) if len(self.pyramid.levels) > 1 else 0.0
        self._corners: dict[DetectionBudget, Corners] = {}
        self._described: dict[DetectionBudget, Features] = {}

    def corners(self, effort: DetectionBudget) -> Corners:
        """For tracking the next frames."""
        if effort not in self._corners:
            self._corners[effort] = Corners.find(self.pyramid, ValidRegion.of(self.frame, self._scale), effort.followed)
        return self._corners[effort]

    def describe(self, lines: bool, effort: DetectionBudget, spread: Callable[..., Any] = map) -> Features:
        if effort in self._described:
            return self._described[effort]
        frame = self.frame
        scale = size_within(frame.size, effort.pixels)
        pyramid = Pyramid.build(grey(frame.luma, scale), frame.size)
        usable = ValidRegion.of(frame, scale)
        keypoints, (segments, long_lines) = spread(
            lambda task: task(),
            [
                lambda: _keypoints(self.pyramid if effort.tracked else pyramid, usable, effort.keypoints),
                lambda: _segments(pyramid, usable, effort.seeded if lines else 0),
            ],
        )
        dense = Corners.find(pyramid, usable, effort.corners)
        self._described[effort] = Features(frame.size, self.corners(effort), dense, keypoints, segments, long_lines)
        return self._described[effort]


def _keypoints(pyramid: Pyramid, usable: ValidRegion, count: int) -> Keypoints:
    found = find_keypoints(pyramid.level(0), count)
    points = pyramid.to_frame(found.points)
    kept = usable(points)
    return Keypoints(points[kept], found.descriptors[kept])


def _segments(pyramid: Pyramid, usable: ValidRegion, seeded: float) -> tuple[Segments, Array]:
    image = pyramid.level(0)
    step = mil(image.shape[::-1])
    ends = find_segments(image, max(14 * step, 8), seeded) if seeded else np.zeros((0, 2, 2))
    along = ends[:, None, 0] + np.linspace(0, 1, 7)[:, None] * (ends[:, None, 1] - ends[:, None, 0])
    ends = ends[usable(pyramid.to_frame(along)).all(axis=1)][:_MOST_SEGMENTS]
    merged = merge_collinear(ends, 1.2 * step, 150 * step)
    long_lines = merged[lengths(merged[:, 1] - merged[:, 0]) > 35 * step]
    return Segments(pyramid.to_frame(ends), measure_profiles(image, ends)), pyramid.to_frame(long_lines)
