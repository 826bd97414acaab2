"""What is known of one thing that passes a fixed camera: its length, its band of the frame, and its background."""

from collections import defaultdict

import numpy as np

from ..imaging.frame import Frame
from ..runtime.types import Array, Mask
from .foreshortening import Foreshortening
from .passing_shift import FramePair, Shift, SteadyFrame
from .stabiliser import Similarity
from .sweep import Sweep

_SPACING = 1 / 16  # of the frame, between keyframes: narrow strips hide the depth of what passes
_LANES, _SECTIONS = 16, 8  # the view is counted in this many lanes along the motion, each of this many sections
_BUSY_LANE = 0.1  # of the busiest lane's moving corners: fewer are stray matches
_SOLID_SECTION = 0.15  # of the corners in its usual section
_MIN_GROWTH, _MAX_GROWTH = 0.03, 1.0  # in size across the frame: less is noise, and more leaves its far side a smear
_RATE_PRIOR = 0.003  # towards a square view, in frame lengths⁴: a few corners on its nose do not outweigh it
_END_MARGIN = 0.3  # of the frame: so much may be bare, or new in view, where it does go on
_STEADY_CELL = 0.3  # of the steps: a cell with a still corner this often holds background

# What tells a pass from other things that move before a fixed camera, and from a pan with something fixed in it.
_MIN_LENGTH = 1.5  # frames without a break: a car or a walker fits in one
_MAX_BREAK = 2  # sections with no corner, within that length
_MIN_SPAN = 0.75  # of the frame at once: the scene in an eyepiece stays clear of the frame's sides
_MIN_SPANNING_TRAVEL = 0.5  # frames that it moves while it spans so much: two cars do so only briefly
_MIN_SUPPORT = 0.35  # of the moving corners, on average: a crowd does not move as one
_MIN_BACKGROUND_LANES = 4  # beside the band: a caption or a ticker fills fewer
_MAX_BULGE = 0.025  # of the speed, gained towards both sides: in a turn the scene does so, but on a track nothing does
_MIN_BACKGROUND_SECTIONS = 5  # a logo or a followed subject spans fewer
_MIN_STILL_AHEAD, _MIN_VIEW_AHEAD = 30, 0.4  # corners in its way, over this much of the frame: more than an overlay's
_MIN_ENTERING_STEP = 4  # tracking pixels: while a pan starts, its slower corners still count as still
_MAX_BAND_LANES = _LANES - 2  # with more, the whole view moves


class Passage(Sweep):
    """Offsets are those of the steadied view."""

    def __init__(self, first: SteadyFrame, axis: int) -> None:
        frame = first.prepared.frame
        super().__init__(frame.shape, axis, _SPACING * frame.size[axis])
        self.view_from_frame: dict[int, Similarity] = {}
        self.moved = np.zeros(first.prepared.pyramid.level(0).shape, np.int32)  # how often each pixel moved with it
        self.exposure = np.zeros(self.moved.shape)  # a long one, in which only what stands still has edges
        self.foreshortening = Foreshortening(complex(*frame.size) / 2, axis)
        self._rate_sum = self._rate_weight = 0.0
        self.steps = 0
        self._bulge = 0.0  # summed over the steps
        self._support = 0.0  # summed over the steps
        self._moving, self._still = np.zeros((2, _LANES, _SECTIONS), np.int64)
        self._seen = defaultdict[int, Array](lambda: np.zeros(_LANES, np.int64))  # corners by its own sections
        self._spanning_travel, self._last_position = 0.0, 0.0
        self.has_entered = False  # it was seen to come in and cover a still view
        self.is_unmistakable = False  # once it is, it stays so

    def place(self, index: int, view_from_frame: Similarity, offset: complex, frame: Frame | None = None) -> None:
        self.view_from_frame[index] = view_from_frame
        self.add(index, offset, frame)

    def observe(self, pair: FramePair, shift: Shift) -> None:
        """Take in one step, whose later frame has been placed."""
        positions = self._split(self.foreshortening.straighten(shift.inliers) + self.offsets[pair.later.index])[0]
        sections, cells = (positions * _SECTIONS // self.frame_length).astype(int), self._cells(shift.inliers)
        for section in set(sections.tolist()):
            self._seen[section] += np.bincount(cells[0][sections == section], minlength=_LANES)
        self.steps, self._support = self.steps + 1, self._support + shift.support
        np.add.at(self._moving, cells, 1)
        self._still[self._cells(pair.still)] += 1
        if pair.later.index == self.keyframes[-1] or self.steps == 1:
            self.moved += pair.moved_pixels(shift.vector, self.foreshortening)
            self.exposure += pair.later.prepared.pyramid.level(0)
        position = self.along(self.offsets[pair.later.index])
        if np.ptp(positions) + abs(shift.vector) >= _MIN_SPAN * self.frame_length:
            self._spanning_travel += abs(position - self._last_position) / self.frame_length
        self._last_position = position
        self._bulge += shift.bulge
        self._refine_foreshortening(shift)
        self.has_entered = self.has_entered or self._is_entering(pair, shift)
        if not self.is_unmistakable:
            self.is_unmistakable = self._is_long_and_rigid() and (self.has_entered or self._has_background())

    @property
    def extent(self) -> tuple[float, float]:
        """Its two ends along the axis. Stray matches and its shadow reach further, but have few corners."""
        counts = {section: lanes[self._band].sum() for section, lanes in self._seen.items()}
        least = _SOLID_SECTION * np.median(list(counts.values()))
        solid = [section + 0.5 for section, count in counts.items() if count >= least]
        return min(solid) * self.frame_length / _SECTIONS, max(solid) * self.frame_length / _SECTIONS

    def shows_an_end(self, index: int) -> bool:
        """Whether it ends well inside this frame, or before it."""
        first, last = (np.array(self.extent) - self.along(self.offsets[index])) / self.frame_length
        return bool(first > _END_MARGIN or last < 1 - _END_MARGIN)

    @property
    def support(self) -> float:
        """The share of the moving corners that moved with it, on average."""
        return self._support / self.steps

    @property
    def fills_the_view(self) -> bool:
        """As the scene does in a pan."""
        return bool(self._band.sum() > _MAX_BAND_LANES and self._spanning_travel > 0 and not self.has_entered)

    def _refine_foreshortening(self, shift: Shift) -> None:
        self._rate_sum += shift.rate * shift.rate_weight
        self._rate_weight += shift.rate_weight
        growth = self._rate_sum / (self._rate_weight + _RATE_PRIOR * self.frame_length**4) * self.frame_length
        growth = float(np.clip(growth, -_MAX_GROWTH, _MAX_GROWTH)) if abs(growth) > _MIN_GROWTH else 0.0
        self.foreshortening = self.foreshortening._replace(rate=growth / self.frame_length)

    def _is_entering(self, pair: FramePair, shift: Shift) -> bool:
        if self.travel > self.frame_length or abs(shift.vector) < _MIN_ENTERING_STEP * pair.pixel:
            return False
        direction = np.sign(self.along(shift.vector)) / self.frame_length
        (moving, moving_across), (still, still_across) = self._split(shift.inliers), self._split(pair.still)
        ahead = still * direction - np.percentile(moving * direction, 90)
        ahead = ahead[(ahead > 0) & (still_across > moving_across.min()) & (still_across < moving_across.max())]
        return bool(len(ahead) >= _MIN_STILL_AHEAD and np.ptp(ahead) > _MIN_VIEW_AHEAD)

    def _is_long_and_rigid(self) -> bool:
        spans = self._spanning_travel >= _MIN_SPANNING_TRAVEL
        return spans and self.support >= _MIN_SUPPORT and self._unbroken_length() >= _MIN_LENGTH

    def _has_background(self) -> bool:
        if self._bulge > _MAX_BULGE * self.steps:
            return False
        background = self._still[~self._band] >= _STEADY_CELL * self.steps
        lanes, sections = background.any(axis=1).sum(), background.any(axis=0).sum()
        return bool(lanes >= _MIN_BACKGROUND_LANES and sections >= _MIN_BACKGROUND_SECTIONS)

    @property
    def body(self) -> tuple[float, float]:
        """The outer edges of the lanes in which its corners lie, as shares of the view."""
        lanes = np.flatnonzero(self._band)
        return lanes[0] / _LANES, (lanes[-1] + 1) / _LANES

    @property
    def _band(self) -> Mask:
        counts = self._moving.sum(axis=1)
        return np.asarray(counts > _BUSY_LANE * counts.max())

    def _unbroken_length(self) -> float:
        """In frames, within the busiest lane and its two neighbours."""
        lane = int(self._moving.sum(axis=1).argmax())
        seen = np.array(sorted(key for key, lanes in self._seen.items() if lanes[max(lane - 1, 0) : lane + 2].any()))
        parts = np.split(seen, np.flatnonzero(np.diff(seen) > _MAX_BREAK + 1) + 1)
        return float(max(part[-1] - part[0] for part in parts) / _SECTIONS)

    def _split(self, points: Array) -> tuple[Array, Array]:
        """Coordinates along the axis, and across it."""
        return (points.imag, points.real) if self.axis else (points.real, points.imag)

    def _cells(self, points: Array) -> tuple[Array, Array]:
        along, across = self._split(points)
        lanes = (across * _LANES / self.shape.size[1 - self.axis]).astype(int).clip(0, _LANES - 1)
        return lanes, (along * _SECTIONS / self.frame_length).astype(int).clip(0, _SECTIONS - 1)
