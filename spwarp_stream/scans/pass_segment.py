"""What is known of one thing that passes a fixed camera: its length, its band of the frame, and its background."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ..runtime.types import Array, Indices, Mask
from ..scene.record import FrameRecord
from .foreshortening import Foreshortening
from .linear_scan import LinearScan
from .passing_shift import FramePair, Shift
from .steady_view import Similarity

_LANES, _SECTIONS = 16, 8  # the view is counted in this many lanes along the motion, each of this many sections


@dataclass(frozen=True)
class SegmentOptions:
    spacing: float = 1 / 16  # of the frame, between keyframes: narrow strips hide the depth of what passes
    busy_lane: float = 0.1  # of the busiest lane's movement: less is stray matches
    solid_section: float = 0.15  # of the points in the usual section of what passes
    least_growth: float = 0.03  # in size across the frame: less is noise,
    most_growth: float = 1.0  # and more leaves the far side a smear
    rate_prior: float = 0.003  # towards a square view, in frame lengths⁴: a few points on a nose do not outweigh it
    proof: float = 0.15  # frames that the layer moves while a point stays, to be background: the far distance creeps
    longest_break: int = 2  # sections with no point, within one thing

    # What a camera's own picture makes do with. A pass is scored by how far it goes beyond these.
    overlay_share: float = 0.22  # of the view: a logo, a caption or a ticker fills less
    subject_length: float = 1.5  # frames without a break: a car or a walker fits in one
    subject_span: float = 0.75  # of the frame at once: two cars, or the scene in an eyepiece, span less
    crowd_support: float = 0.35  # of what moves: a crowd does not move as one


SEGMENT = SegmentOptions()


class PassSegment(LinearScan):
    """Offsets are those of the steadied view."""

    def __init__(self, first: FrameRecord, axis: int) -> None:
        super().__init__(first.frame.shape, axis, SEGMENT.spacing * first.size[axis])
        self.view_from_frame: dict[int, Similarity] = {}
        self.moved = np.zeros(first.pyramid.level(0).shape, np.int32)  # how often each pixel moved with the layer
        self.exposure = np.zeros(self.moved.shape)  # a long one, in which only what stands still has edges
        self.foreshortening = Foreshortening(complex(*first.size) / 2, axis)
        self.steps = 0
        self._rate_sum = self._rate_weight = 0.0
        # Sums over the steps, each weighted by its ground in frames.
        self._ground = self._support = 0.0
        self._moving, self._still, self._both = np.zeros((3, _LANES, _SECTIONS))  # by cell
        self._still_ids, self._still_since = np.zeros(0, int), np.zeros(0)  # the ground before each was first seen
        self._spans = np.zeros(_SECTIONS * 2 + 1)  # by how many half sections the layer spanned
        self._seen = defaultdict[int, Array](lambda: np.zeros(_LANES, np.int64))  # points by the layer's own sections

    def observe(self, pair: FramePair, shift: Shift, pixels: float, still_ids: Indices, still_places: Array) -> None:
        """Take in a step of so many ``pixels``, up to a frame that is placed. The still tracks have never moved."""
        index, ground = pair.later.record.index, pixels / self.frame_length
        positions = self._split(self.foreshortening.straighten(shift.inliers) + self.offsets[index])[0]
        sections, cells = (positions * _SECTIONS // self.frame_length).astype(int), self._cells(shift.inliers)
        for section in set(sections.tolist()):
            self._seen[section] += np.bincount(cells[0][sections == section], minlength=_LANES)
        self.steps, self._ground, self._support = (
            self.steps + 1,
            self._ground + ground,
            self._support + ground * shift.support,
        )
        moving, still = np.zeros((2, _LANES, _SECTIONS), bool)
        since = np.full(len(still_ids), self._ground)
        _, old, new = np.intersect1d(self._still_ids, still_ids, assume_unique=True, return_indices=True)
        since[new] = self._still_since[old]
        self._still_ids, self._still_since = still_ids, since
        moving[cells], still[self._cells(still_places[self._ground - since > SEGMENT.proof])] = True, True
        self._moving += ground * moving
        self._still += ground * still
        self._both += ground * (still & moving)
        span = np.ptp(self._split(shift.inliers)[0]) / self.frame_length + abs(shift.vector) / self.frame_length
        self._spans[min(round(span * 2 * _SECTIONS), 2 * _SECTIONS)] += ground
        if index == self.keyframes[-1] or self.steps == 1:
            self.moved += pair.moved_pixels(shift.vector, self.foreshortening)
            self.exposure += pair.later.record.pyramid.level(0)
        self._refine_foreshortening(shift)

    @property
    def score(self) -> float:
        """The ground, in frames, by which two layers explain the tracks better than a camera's one does.

        A camera either follows the moving layer, and takes the still one for an overlay, or stays, and takes the moving
        layer for subjects. A pass is worth as much as the better of those two accounts leaves unexplained.
        """
        if not self.steps:
            return 0.0
        beyond_subjects = min(
            self._unbroken_length() / SEGMENT.subject_length,
            self._span() / SEGMENT.subject_span,
            self.support / SEGMENT.crowd_support,
        )
        return self.travel / self.frame_length * (min(self.background / SEGMENT.overlay_share, beyond_subjects) - 1)

    @property
    def support(self) -> float:
        """The share of what moved that moved with the layer."""
        return self._support / self._ground if self.steps else 0.0

    @property
    def background(self) -> float:
        """The share of the view that stays still beside the band, or that the layer covers or uncovers."""
        band, still = self._band, self._still > 0
        beside = np.mean(~band) * np.mean(still[~band].any(axis=0))  # a bare sky between two houses is background too
        behind = still & (self._both < self._moving / 4) & band[:, None]
        return float(beside + np.mean(behind))

    @property
    def extent(self) -> tuple[float, float]:
        """The two ends along the axis. Stray matches and a shadow reach further, but have few points."""
        band = self._band
        counts = {section: lanes[band].sum() for section, lanes in self._seen.items()}
        least = SEGMENT.solid_section * np.median(list(counts.values()))
        solid = [section + 0.5 for section, count in counts.items() if count >= least]
        return min(solid) * self.frame_length / _SECTIONS, max(solid) * self.frame_length / _SECTIONS

    @property
    def body(self) -> tuple[float, float]:
        """The outer edges of the lanes in which the layer's points lie, as shares of the view."""
        lanes = np.flatnonzero(self._band)
        return lanes[0] / _LANES, (lanes[-1] + 1) / _LANES

    @property
    def _band(self) -> Mask:
        counts = self._moving.sum(axis=1)
        return np.asarray(counts > SEGMENT.busy_lane * counts.max())

    def _span(self) -> float:
        """The share of the frame that the layer spanned while it moved by half a frame."""
        return (np.count_nonzero(np.cumsum(self._spans[::-1]) >= 1 / 2) - 1) / (2 * _SECTIONS)

    def _unbroken_length(self) -> float:
        """In frames, within the busiest lane and its two neighbours."""
        lane = int(self._moving.sum(axis=1).argmax())
        seen = np.array(sorted(key for key, lanes in self._seen.items() if lanes[max(lane - 1, 0) : lane + 2].any()))
        parts = np.split(seen, np.flatnonzero(np.diff(seen) > SEGMENT.longest_break + 1) + 1)
        return float(max(part[-1] - part[0] for part in parts) / _SECTIONS)

    def _refine_foreshortening(self, shift: Shift) -> None:
        self._rate_sum += shift.rate * shift.rate_weight
        self._rate_weight += shift.rate_weight
        growth = self._rate_sum / (self._rate_weight + SEGMENT.rate_prior * self.frame_length**4) * self.frame_length
        growth = np.clip(growth, -SEGMENT.most_growth, SEGMENT.most_growth) if abs(growth) > SEGMENT.least_growth else 0
        self.foreshortening = self.foreshortening._replace(rate=float(growth) / self.frame_length)

    def _split(self, points: Array) -> tuple[Array, Array]:
        """Coordinates along the axis, and across it."""
        return (points.imag, points.real) if self.axis else (points.real, points.imag)

    def _cells(self, points: Array) -> tuple[Array, Array]:
        along, across = self._split(points)
        lanes = (across * _LANES / self.shape.size[1 - self.axis]).astype(int).clip(0, _LANES - 1)
        return lanes, (along * _SECTIONS / self.frame_length).astype(int).clip(0, _SECTIONS - 1)
