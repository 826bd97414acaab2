"""Which frames are kept besides the keyframes, to be merged into them or to stand in for a bad one.

Each keyframe has a fixed allowance, so what is kept follows the scene and not the length of the clip.
"""

from collections import Counter
from collections.abc import Collection
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..features.extraction import PreparedFrame
from ..geometry.homography import centre_shift
from ..imaging.frame import Frame
from ..options import Switch
from ..runtime.types import Homography
from ..tracking.relative_pose import RelativePose
from .frame_changes import Change, shows_noise
from .keyframe_store import KeyframeStore

# Distances are in frames: widths along x, and heights along y.
SAME_VIEW = 0.08  # how far a hand wanders during a burst or a bracket
_JUMP = 0.15  # a frame that is this far from the one before, or was not tracked from it, starts a new run
_LONGEST_BURST, _WIDEST_BURST = 29, 0.2  # frames, and distance: a run that goes past either is a clip
_MOST_REPEATS = 15  # kept for one keyframe

_CHECK_INTERVAL = 20  # frames between measurements of noise and flicker
_FIRST_CHECKS, _FIRST_INTERVAL = 3, 3  # measurements that come sooner, since a short clip has few others
_NOISY_SHARE = 0.35  # of those: with fewer, a daylight clip has only passed something dark or busy
_MERGE_SPACING = 0.03  # gives about a dozen frames between two keyframes
_MERGE_FRAMES, _PER_DOUBLING = 2, 6  # between them while the camera is slower; and how many come before that doubles
_MOST_MERGED = 24  # kept for one keyframe

_STEADY_GAIN = 0.008  # log gain per frame: keyframes alone keep up with a slower change
_SPOILT_SHARE = 0.1  # of a frame, that changes at once
_EXPOSURE_STEP = 0.12  # log gain between the frames that are kept while exposure changes
_SHARPER = 1.4  # than the keyframe, as when the lens finds its focus: a change of view alone does less
_MOST_STAND_INS = 8  # for one keyframe


class _Seen(NamedTuple):
    frame_index: int
    frame: Frame
    keyframe: int | None  # that places it; None if it is one


@dataclass
class Spares:
    """Frames in the store, by what they are for."""

    noisy: set[int] = field(default_factory=set)  # of a clip with noise or flicker
    photos: set[int] = field(default_factory=set)  # no part of a clip: keyframes, and others of their views
    stand_ins: set[int] = field(default_factory=set)  # from around a change of light or of focus
    abrupt: set[int] = field(default_factory=set)  # those of them beside which more changed than the exposure


class SpareSampler:
    def __init__(self, store: KeyframeStore, denoise: Switch) -> None:
        self._store, self._denoise, self._spares = store, denoise, Spares()
        self._before: tuple[_Seen, PreparedFrame] | None = None
        self._run: list[int] | None = []  # its frames, unless it is a clip
        self._latest_from_run = np.eye(3)
        self._repeats = Counter[int]()  # like the next two, by keyframe
        self._merged, self._stand_ins = Counter[int](), Counter[int]()
        self._checks, self._noisy_checks, self._next_check, self._is_noisy = 0, 0, 0, False
        self._frames_since, self._travel_since = 0, 0.0  # the latest frame that was kept for merging
        self._is_changing, self._gain_since = False, 0.0  # the latest steady frame, or stand-in
        self._sharpest = 0.0  # of the latest keyframe and its stand-ins
        self._last_steady: _Seen | None = None  # while it is not yet known whether the change will be large

    def is_burst(self, frames: Collection[int]) -> bool:
        """Whether these frames of one view are worth merging, though they make no panorama."""
        return sum(index in self._spares.photos for index in frames) > 1 or (
            self._denoise is True and not self._spares.noisy.isdisjoint(frames)
        )

    @property
    def spares(self) -> Spares:
        return self._spares if self._is_mostly_noisy else replace(self._spares, noisy=set())

    @property
    def _is_mostly_noisy(self) -> bool:
        return self._noisy_checks > _NOISY_SHARE * self._checks

    def add(self, index: int, prepared: PreparedFrame, pose: RelativePose | None, step: Homography | None) -> None:
        """``pose`` is None for a keyframe. ``step`` leads from the frame before, if this one was tracked."""
        seen = _Seen(index, prepared.frame, pose.reference_keyframe if pose else None)
        before, self._before = self._before, (seen, prepared)
        travel = np.inf if step is None else _distance(step, prepared.frame)
        is_copy = before is not None and prepared.sharpness == before[1].sharpness  # any noise would change it
        if before and step is None and self._run is None:
            self._keep_abrupt(before[0], seen)
        if pose is None:
            self._sharpest = prepared.sharpness
        self._follow_run(seen, None if travel > _JUMP else step)
        if self._run is not None and pose is None:
            self._spares.photos.add(index)
        elif self._run is not None and pose and not is_copy:
            if _distance(pose.keyframe_from_frame[0], prepared.frame) < SAME_VIEW:
                self._keep(seen, self._spares.photos, self._repeats, _MOST_REPEATS)
        if before and step is not None and not is_copy:
            change = Change.measure(before[1], prepared, step)
            self._watch_light(before[0], seen, change)
            if prepared.sharpness > _SHARPER * self._sharpest:
                self._keep_abrupt(seen)
                self._sharpest = prepared.sharpness
            if self._denoise and index >= self._next_check:
                self._next_check = index + (_FIRST_INTERVAL if self._checks < _FIRST_CHECKS else _CHECK_INTERVAL)
                self._is_noisy = self._denoise is True or change.flickers or shows_noise(before[1], prepared, step)
                self._checks, self._noisy_checks = self._checks + 1, self._noisy_checks + self._is_noisy
            if self._is_noisy or self._is_mostly_noisy:
                self._sample_for_merging(seen, travel)

    def _follow_run(self, seen: _Seen, step: Homography | None) -> None:
        if step is None:
            self._run, self._latest_from_run = None if seen.frame.is_video else [seen.frame_index], np.eye(3)
        elif self._run is not None:
            self._run.append(seen.frame_index)
            self._latest_from_run = step @ self._latest_from_run
            if len(self._run) > _LONGEST_BURST or _distance(self._latest_from_run, seen.frame) > _WIDEST_BURST:
                self._spares.photos.difference_update(self._run)
                self._run = None

    def _sample_for_merging(self, seen: _Seen, travel: float) -> None:
        self._frames_since, self._travel_since = self._frames_since + 1, self._travel_since + travel
        if seen.keyframe is not None:
            interval = _MERGE_FRAMES << self._merged[seen.keyframe] // _PER_DOUBLING
            if self._frames_since >= interval or self._travel_since > _MERGE_SPACING:
                self._keep(seen, self._spares.noisy, self._merged, _MOST_MERGED)
                self._frames_since, self._travel_since = 0, 0.0

    def _watch_light(self, before: _Seen, seen: _Seen, change: Change) -> None:
        """Keep the frames on both sides of a sudden change, and some on the way."""
        was_changing, self._is_changing = self._is_changing, abs(change.gain) > _STEADY_GAIN
        if change.spoilt > _SPOILT_SHARE:
            self._keep_abrupt(before, seen)
        if self._is_changing:
            if not was_changing:  # a copy, since a decoded frame keeps a whole block of them in memory
                self._last_steady, self._gain_since = before._replace(frame=deepcopy(before.frame)), 0.0
            self._gain_since += change.gain
            if abs(self._gain_since) > _EXPOSURE_STEP:
                self._keep_stand_ins(*filter(None, [self._last_steady, seen]))
                self._last_steady, self._gain_since = None, 0.0
        elif was_changing:
            if self._last_steady is None:
                self._keep_stand_ins(seen, allowance=2 * _MOST_STAND_INS)  # it is worth more than those on the way
            self._last_steady = None

    def _keep_abrupt(self, *frames: _Seen) -> None:
        self._keep_stand_ins(*frames)
        self._spares.abrupt.update(self._spares.stand_ins.intersection(seen.frame_index for seen in frames))

    def _keep_stand_ins(self, *frames: _Seen, allowance: int = _MOST_STAND_INS) -> None:
        for seen in frames:
            self._keep(seen, self._spares.stand_ins, self._stand_ins, allowance)

    def _keep(self, seen: _Seen, kept: set[int], counts: Counter[int], allowance: int) -> None:
        if seen.keyframe is not None and seen.frame_index not in kept and counts[seen.keyframe] < allowance:
            counts[seen.keyframe] += 1
            kept.add(seen.frame_index)
            self._store.add_spare(seen.frame_index, seen.frame)


def _distance(homography: Homography, frame: Frame) -> float:
    (x, y), (width, height) = centre_shift(homography, frame.size), frame.size
    return max(abs(x) / width, abs(y) / height)
