"""What is measured in a frame: a small pyramid for every one, and all features for keyframes.

All positions are in the frame's own pixels.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..geometry.points import inside, lengths, mil
from ..imaging.frame import Frame
from ..imaging.pyramid import Pyramid, blur
from ..imaging.resizing import binned_grey, resize_nearest, shrink, size_within
from ..runtime.types import Array, Indices, Lines, Mask, Points, Size
from .detect.contrast import GreyRange, Stretch
from .detect.corners import find_corners
from .detect.keypoints import Keypoints, find_keypoints
from .detect.segments import find_segments, merge_collinear
from .flow import WINDOW
from .match.lines import Segments, measure_profiles

Derived = TypeVar("Derived")

_TRACKING_PIXELS = 130_000  # about 480 x 270; every frame pays for this image
_KEYFRAME_CORNERS = 200  # in that image
_MASK_BLUR = WINDOW / 8  # sigma in cells of two pixels; the blur's three sigmas reach past half a tracking window
_LEAST_VALID_SHARE = 0.3  # of a frame: corners any denser than this calls for would share their windows
# A corner is clear if it passes either bound, so that a frame of low contrast has clear corners too.
_CLEAR_STRENGTH = 3.0  # (grey levels per pixel)²
_CLEAR_SHARE = 0.1  # of the strongest corner's strength

_MAX_SEGMENTS = 500  # the longest are kept; matching compares every pair
_MIN_SEGMENT_LENGTH = 14  # mil; a shorter one has no reliable direction
_MIN_SEGMENT_PIXELS = 8  # the same, for a small image
_MASK_SAMPLES = 7  # places along a segment that must all be valid
_COLLINEAR_TOLERANCE = 1.2  # mil off a line; tight, or the mesh would straighten what is really bent
_MAX_LINE_GAP = 150  # mil; a line may pass behind something this wide
_MIN_LINE_LENGTH = 35  # mil; a bend in a shorter line would hardly show


@dataclass(frozen=True)
class DetectionBudget:
    """How much is detected in a keyframe. More aligns better and takes longer."""

    pixels: int  # of the grey image for lines and dense corners
    corners: int  # for matching other keyframes
    keypoints: int
    segment_seeds: float  # the share of the pixels from which a segment may grow
    tracked: bool  # tracking places the frame, so keypoints only recognise revisits and come from the small image


# A photo is placed by its keypoints alone, so it needs many.
PHOTO_BUDGET = DetectionBudget(pixels=480_000, corners=1800, keypoints=900, segment_seeds=0.15, tracked=False)
# A tile's position tells where to search, and thousands are kept.
TILE_BUDGET = DetectionBudget(pixels=480_000, corners=1200, keypoints=100, segment_seeds=0, tracked=True)
# A video's first frame is tracked from, but the video may turn out to be a slide show.
OPENING_BUDGET = DetectionBudget(pixels=240_000, corners=900, keypoints=600, segment_seeds=0.05, tracked=False)
# A clip has many keyframes, and tracking tells where to search.
VIDEO_BUDGET = DetectionBudget(pixels=240_000, corners=600, keypoints=250, segment_seeds=0.05, tracked=True)
# A clip with much parallax needs denser corners, since each depth moves differently.
PARALLAX_BUDGET = DetectionBudget(pixels=320_000, corners=1500, keypoints=250, segment_seeds=0.05, tracked=True)


@dataclass(frozen=True)
class ValidRegion:
    """The part of a frame that lies a tracking window away from anything masked."""

    size: Size
    cells: Mask | None  # at half the grey image's size; None if nothing is masked

    @classmethod
    def of(cls, frame: Frame, ignored: Mask | None, grey_size: Size) -> "ValidRegion":
        """``ignored`` spans the frame, at any size."""
        if frame.valid is None and ignored is None:
            return cls(frame.size, None)
        shape = max(grey_size[0] // 2, 1), max(grey_size[1] // 2, 1)
        masked = (
            np.zeros(shape[::-1], np.float32) if ignored is None else resize_nearest(ignored, shape).astype(np.float32)
        )
        if frame.valid is not None:
            masked += shrink((~frame.valid).view(np.uint8)[..., None], shape)[..., 0]
        return cls(frame.size, blur(masked, _MASK_BLUR) == 0)

    def __call__(self, points: Points) -> Mask:
        """Which points lie in the region."""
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
    points: Points
    strengths: Array
    valid_region: ValidRegion
    _derived: dict[object, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def find(cls, pyramid: Pyramid, valid_region: ValidRegion, count: int, gain: float = 1.0) -> "Corners":
        """``gain`` is that which would bring the pyramid to a usual contrast."""
        if valid_region.cells is not None:  # what is left must carry the whole frame
            count = round(count / max(valid_region.cells.mean(), _LEAST_VALID_SHARE))
        points, strengths = find_corners(pyramid.level(0), count, gain)
        points = pyramid.to_frame(points)
        kept = valid_region(points)
        return cls(lambda: pyramid, points[kept], strengths[kept], valid_region)

    def derived(self, make: Callable[["Corners"], Derived]) -> Derived:
        """``make(self)``, worked out once. It must not hold on to the pyramid."""
        if make not in self._derived:
            self._derived[make] = make(self)
        result: Derived = self._derived[make]
        return result

    @property
    def strong_points(self) -> Points:
        """Those that stand out from noise, whatever the others are like."""
        return np.asarray(self.points[self.strengths > _CLEAR_STRENGTH])

    def are_clear(self, among: Indices | slice) -> Mask:
        """Which corners are more than noise, so that losing them means something."""
        strengths = self.strengths[among]
        return np.asarray(strengths > min(_CLEAR_SHARE * strengths.max(initial=0), _CLEAR_STRENGTH))


@dataclass(frozen=True)
class Features:
    """All that is detected in a keyframe."""

    size: Size
    tracking_corners: Corners  # in the small image, for finding the keyframe again
    dense_corners: Corners  # for matching other keyframes
    keypoints: Keypoints
    segments: Segments
    long_lines: Lines  # collinear segments joined, for the mesh to keep straight


class PreparedFrame:
    """A frame with the small grey copy that tracking needs.

    That copy has an 8-bit frame's own grey levels, and a 16-bit frame's under ``stretch``.
    """

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self.ignored: Mask | None = None  # spans the frame: where it is thought not to show the scene
        self.rim: Mask | None = None  # likewise: what lies outside the round window of an eyepiece
        self._tracking_size = size_within(frame.size, _TRACKING_PIXELS)
        self._grey, spanned = binned_grey(frame.luma, self._tracking_size)
        self.stretch = self._range.stretch() if frame.luma.dtype == np.uint16 else Stretch()
        self.pyramid = Pyramid.build(self.stretch(self._grey), spanned)
        self._features: dict[DetectionBudget, Features] = {}

    @cached_property
    def _range(self) -> GreyRange:
        return GreyRange.measure(self._grey, self.frame)

    @property
    def _missing_gain(self) -> float:
        """That which would bring the pyramid to a usual contrast."""
        return max(self._range.stretch().gain / self.stretch.gain, 1.0)

    def keep_stretch(self, before: Stretch | None) -> Stretch:
        """Change to the stretch of the frame before, if that still serves. Returns the one in use."""
        if self.frame.luma.dtype == np.uint16 and (stretch := self._range.stretch(before)) != self.stretch:
            self.stretch, self.pyramid = stretch, Pyramid.build(stretch(self._grey), self.frame.size)
        return self.stretch

    def ignore(self, part: Mask | None, rim: Mask | None = None) -> None:
        """Both masks span the frame. What was detected before, in all of the frame, is detected again."""
        self.ignored, self.rim = part, rim
        if part is not None:
            self._features.clear()
            for name in ("scene_region", "corners"):
                vars(self).pop(name, None)

    @cached_property
    def scene_region(self) -> ValidRegion:
        return ValidRegion.of(self.frame, self.ignored, self._tracking_size)

    @cached_property
    def corners(self) -> Corners:
        """Of the scene, by which other frames find this one if it becomes a keyframe."""
        return Corners.find(self.pyramid, self.scene_region, _KEYFRAME_CORNERS, self._missing_gain)

    def all_corners(self, count: int) -> Corners:
        """Also where the frame is ``ignored``, which may be a train, or the ground that rushes by."""
        return Corners.find(
            self.pyramid, ValidRegion.of(self.frame, self.rim, self._tracking_size), count, self._missing_gain
        )

    def describe(self, lines: bool, budget: DetectionBudget, map_tasks: Callable[..., Any] = map) -> Features:
        """Detect the features, once per budget. ``map_tasks`` may run the detectors on several threads."""
        if budget in self._features:
            return self._features[budget]
        frame = self.frame
        grey_size = size_within(frame.size, budget.pixels)
        image, spanned = binned_grey(frame.luma, grey_size)
        pyramid = Pyramid.build(self._range.stretch()(image), spanned)
        valid_region = ValidRegion.of(frame, self.ignored, grey_size)
        source, gain = (self.pyramid, self._missing_gain) if budget.tracked else (pyramid, 1.0)
        keypoints, (segments, long_lines) = map_tasks(
            lambda task: task(),
            [
                lambda: _detect_keypoints(source, gain, valid_region, budget.keypoints),
                lambda: _detect_segments(pyramid, valid_region, budget.segment_seeds if lines else 0),
            ],
        )
        dense = Corners.find(pyramid, valid_region, budget.corners)
        self._features[budget] = Features(frame.size, self.corners, dense, keypoints, segments, long_lines)
        return self._features[budget]


def _detect_keypoints(pyramid: Pyramid, gain: float, valid_region: ValidRegion, count: int) -> Keypoints:
    found = find_keypoints(pyramid.level(0) * np.float32(gain) if gain != 1 else pyramid.level(0), count)
    points = pyramid.to_frame(found.points)
    kept = valid_region(points)
    return Keypoints(points[kept], found.descriptors[kept])


def _detect_segments(pyramid: Pyramid, valid_region: ValidRegion, segment_seeds: float) -> tuple[Segments, Lines]:
    """The segments to match, and the long lines that they join into."""
    image = pyramid.level(0)
    image_mil = mil(image.shape[::-1])
    min_length = max(_MIN_SEGMENT_LENGTH * image_mil, _MIN_SEGMENT_PIXELS)
    ends = find_segments(image, min_length, segment_seeds) if segment_seeds else np.zeros((0, 2, 2))
    along = ends[:, None, 0] + np.linspace(0, 1, _MASK_SAMPLES)[:, None] * (ends[:, None, 1] - ends[:, None, 0])
    ends = ends[valid_region(pyramid.to_frame(along)).all(axis=1)][:_MAX_SEGMENTS]
    merged = merge_collinear(ends, _COLLINEAR_TOLERANCE * image_mil, _MAX_LINE_GAP * image_mil)
    long_lines = merged[lengths(merged[:, 1] - merged[:, 0]) > _MIN_LINE_LENGTH * image_mil]
    return Segments(pyramid.to_frame(ends), measure_profiles(image, ends)), pyramid.to_frame(long_lines)
