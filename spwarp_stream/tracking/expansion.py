"""Telling that the camera moves along its line of sight, from short stretches of optical flow.

Moving forward spreads the picture, as a zoom does, but spreads near things faster than far ones.
The tracker cannot tell: over the many frames to its keyframe, only the far things survive.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ..features.extraction import Corners, PreparedFrame
from ..features.flow import track_points
from ..geometry.points import lengths, mil
from ..runtime.types import Indices, Points

_INTERVAL, _INTERVAL_WHILE_PANNING = 10, 20  # frames from one sample to the next
_SHORT_GAP, _LONG_GAP = 2, 6  # frames within a sample: the first for a car, the second if too little has moved by then
_ENOUGH_FLOW = 4  # mil, of the fastest points: well above the noise of tracking
_SLOWEST_SHARE = 0.85  # of the points: the rest are the fastest
_PANNING = 4  # mil per frame
_SEARCH_LEVELS, _SEARCH_REACH = 4, 40  # they reach about 24 pyramid pixels, or that many mil
_LEAST_CORRELATION = 0.8  # of a window with its match; strict, since no model checks it afterwards
_CORNERS = 170  # sought in a frame, of which the faint and the lost fall away
_FEWEST_POINTS, _MOST_POINTS = 20, 80  # every pair of them is compared
_LEAST_SEPARATION = 100  # mil: the distance between a nearer pair is too noisy

_LEAST_RATE = 3e-4  # log scale per frame: about one percent in a second
_LEAST_SPREAD = 0.25  # of the expansion; a zoom has none, and a corridor about 0.4
_SPREAD_OF_NOISE = 2e-4  # a third of a mil between two points a quarter of a diagonal apart, over the long gap
_SPREAD_PER_SHIFT = 4e-4  # per mil: what the perspective of a pan leaves, through a wide lens
_LONGEST_PAUSE = 2  # samples that may fail or disagree within one advance
_LEAST_AGREEMENT = 0.7  # of an advance's samples
_FEWEST_SAMPLES = 3
_SWAY_SAMPLES = 3  # to either side: the sway of a walk averages out over them
_FURTHEST_HEADING = 600  # mil from the frame's centre to the point that it makes for; beyond, new ground comes in


class _Sample(NamedTuple):
    """Of the flow after one frame. All measures are per frame."""

    frame: int
    expansion: float  # the median growth in the log distance between two points
    spread: float  # the interquartile range of that growth
    shift: complex  # mil

    @property
    def direction(self) -> int:
        """1 if forward, -1 if backward, else 0."""
        parallax = self.spread - _SPREAD_OF_NOISE - _SPREAD_PER_SHIFT * abs(self.shift)
        advances = abs(self.expansion) > _LEAST_RATE and parallax > _LEAST_SPREAD * abs(self.expansion)
        return int(np.sign(self.expansion)) if advances else 0

    @property
    def pans(self) -> bool:
        return abs(self.shift) > _PANNING and not self.direction


@dataclass(frozen=True)
class Advance:
    """Frames in which the camera moves forward, or backward."""

    frames: range
    rate: float  # how fast the picture spreads or shrinks, in log scale per frame


class ExpansionProbe:
    def __init__(self) -> None:
        self._samples: list[_Sample] = []
        self._corners: Corners | None = None  # of the frame that the sample under way starts at
        self._start = 0  # that frame, or the one that the next sample will start at
        self._shift = 0j  # mil, since then

    def add(self, index: int, prepared: PreparedFrame, shift: complex) -> None:
        """``shift`` is the tracker's, in mil since the frame before, or 0 if it has none."""
        gap, self._shift = index - self._start, self._shift + shift
        if self._corners is None:
            if gap >= 0:
                self._corners, self._start, self._shift = prepared.all_corners(_CORNERS), index, 0j
        elif gap == _SHORT_GAP or gap >= _LONG_GAP:
            p, q = _flow(self._corners, prepared)
            beyond_reach = abs(self._shift) > _SEARCH_REACH  # what is found then is look-alikes, such as other windows
            measurable = len(p) >= _FEWEST_POINTS and not beyond_reach
            if measurable and gap == _SHORT_GAP and np.mean(lengths(q - p) < _ENOUGH_FLOW) > _SLOWEST_SHARE:
                return
            sample = _measure(self._start, p, q, gap) if measurable else _Sample(self._start, 0, 0, self._shift / gap)
            self._samples.append(sample)
            self._corners = None
            self._start += _INTERVAL_WHILE_PANNING if sample.pans else _INTERVAL

    def advances(self) -> list[Advance]:
        runs = self._runs([position for position, sample in enumerate(self._samples) if sample.direction])
        heading_in = [
            position
            for run in runs
            for slot, position in enumerate(run)
            if self._heads_into_view(run[max(slot - _SWAY_SAMPLES, 0) : slot + _SWAY_SAMPLES + 1])
        ]
        return [advance for run in self._runs(heading_in) if (advance := self._advance(run))]

    def _runs(self, positions: list[int]) -> list[list[int]]:
        """Groups positions among the samples."""
        runs: list[list[int]] = []
        for position in positions:
            if runs and self._continues(runs[-1][-1], position):
                runs[-1].append(position)
            else:
                runs.append([position])
        return runs

    def _heads_into_view(self, positions: list[int]) -> bool:
        samples = [self._samples[position] for position in positions]
        return abs(sum(s.shift for s in samples)) < _FURTHEST_HEADING * abs(sum(s.expansion for s in samples))

    def _continues(self, last: int, position: int) -> bool:
        before, sample = self._samples[last], self._samples[position]
        return sample.direction == before.direction and sample.frame - before.frame <= (_LONGEST_PAUSE + 1) * _INTERVAL

    def _advance(self, run: list[int]) -> Advance | None:
        samples = self._samples[run[0] : run[-1] + 1]
        if len(run) < max(_FEWEST_SAMPLES, _LEAST_AGREEMENT * len(samples)):
            return None
        rate = abs(float(np.mean([sample.expansion for sample in samples])))
        return Advance(range(samples[0].frame, samples[-1].frame + _INTERVAL), rate)


def _flow(corners: Corners, prepared: PreparedFrame) -> tuple[Points, Points]:
    """Where some of the clear corners were and are, in mil."""
    size = corners.valid_region.size
    points = corners.points[corners.are_clear(slice(None)) & (prepared.frame.size == size)]
    found, scores = track_points(corners.pyramid(), prepared.pyramid, points, points, np.eye(3), _SEARCH_LEVELS)
    kept = np.flatnonzero(scores > _LEAST_CORRELATION)
    kept = kept[:: len(kept) // _MOST_POINTS + 1]
    return points[kept] / mil(size), found[kept] / mil(size)


def _measure(frame: int, p: Points, q: Points, gap: int) -> _Sample:
    """Distances between points need no fitted model, and a minority that moves by itself leaves their median alone."""
    (a, b), (first, second) = np.array([p, q]).view(complex)[..., 0], _pairs(len(p))
    before, after = np.abs(a[first] - a[second]), np.abs(b[first] - b[second])
    ratios = (after / np.maximum(before, 1e-9))[np.minimum(before, after) > _LEAST_SEPARATION]
    if not len(ratios):
        return _Sample(frame, 0, 0, 0)
    low, median, high = np.log(np.sort(ratios)[len(ratios) * np.arange(1, 4) // 4]) / gap
    return _Sample(frame, median, high - low, complex(*np.sort(q - p, axis=0)[len(p) // 2]) / gap)


@cache
def _pairs(count: int) -> Indices:
    return np.array(np.triu_indices(count, 1), np.int16)
