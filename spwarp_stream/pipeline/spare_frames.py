"""Which frames are kept besides the keyframes, to be merged into them or to stand in for a bad one.

Each keyframe has a fixed allowance, so what is kept follows the scene and not the length of the clip.
"""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..features.extraction import PreparedFrame
from ..geometry.homography import centre_shift
from ..imaging.frame import Frame
from ..options import Switch
from ..render.merge.bursts import SAME_VIEW
from ..runtime.types import Homography
from ..scene.relative_pose import RelativePose
from .frame_changes import Change, shows_noise
from .keyframe_store import KeyframeStore

# Distances are in frames: widths along x, and heights along y.
_JUMP = 0.15  # a frame that is this far from the one before, or was not tracked from it, starts a new run
_LONGEST_BURST, _WIDEST_BURST = 29, 0.2  # frames, and distance: a run that goes past either is a clip
_SHORTEST_PAN = 5  # frames: fewer that go so far are closely spaced photos
_MOST_REPEATS = 15  # kept for one keyframe

_CHECK_INTERVAL = 20  # frames between measurements of noise and flicker
_FIRST_CHECKS, _FIRST_INTERVAL = 3, 3  # measurements that come sooner, since a short clip has few others
_FADING_GAIN = 0.02  # log gain per frame: more than noise makes of a steady exposure
_NOISY_SHARE = 0.35  # of those: with fewer, a daylight clip has only passed something dark or busy
_MERGE_SPACING = 0.03  # gives about a dozen frames between two keyframes
_MERGE_FRAMES, _PER_DOUBLING = 2, 6  # between them while the camera is slower; and how many come before that doubles
_MOST_MERGED = 24  # kept for one keyframe

_STEADY_GAIN = 0.008  # log gain per frame: keyframes alone keep up with a slower change
_SPOILT_SHARE = 0.1  # of a frame, that changes at once
_EXPOSURE_STEP = 0.12  # log gain between the frames that are kept while exposure changes
_SHARPER = 1.4  # than the keyframe, as when the lens finds its focus: a change of view alone does less
_MOST_STAND_INS = 8  # for one keyframe


class Spares(NamedTuple):
    """Frames in the store, by what they are for."""

    photos: set[int]  # no part of a clip: keyframes, and others of their views
    noisy: set[int]  # of a clip with noise or flicker
    stand_ins: set[int]  # from around a change of light or of focus
    abrupt: set[int]  # those of them beside which more changed than the exposure


class _Seen(NamedTuple):
    frame_index: int
    frame: Frame
    keyframe: int | None  # that places it; None if it is one


class _Kept:
    """The frames that were stored for one purpose."""

    def __init__(self, store: KeyframeStore) -> None:
        self.frames: set[int] = set()
        self.counts = Counter[int]()  # by keyframe
        self._store = store

    def add(self, seen: _Seen, allowance: int) -> None:
        if seen.keyframe is not None and seen.frame_index not in self.frames and self.counts[seen.keyframe] < allowance:
            self.counts[seen.keyframe] += 1
            self.frames.add(seen.frame_index)
            self._store.add_spare(seen.frame_index, seen.frame)


class _PhotoSampler:
    """Keeps the photos of a keyframe's view, until they turn out to be frames of a clip."""

    def __init__(self, store: KeyframeStore) -> None:
        self.kept, self.in_clip = _Kept(store), False
        self._run = 0  # frames
        self._latest_from_run = np.eye(3)

    def add(self, seen: _Seen, pose: RelativePose | None, step: Homography | None, is_copy: bool) -> None:
        self.in_clip |= seen.frame.is_video
        if self.in_clip:
            return
        if step is None or _distance(step, seen.frame) > _JUMP:
            self._run, self._latest_from_run = 1, np.eye(3)
        else:
            self._run, self._latest_from_run = self._run + 1, step @ self._latest_from_run
        has_panned = self._run >= _SHORTEST_PAN and _distance(self._latest_from_run, seen.frame) > _WIDEST_BURST
        if has_panned or self._run > _LONGEST_BURST:
            self.kept.frames.clear()
            self.in_clip = True  # for good: tracking may be lost again and again, as in a fade
        elif pose is None:
            self.kept.frames.add(seen.frame_index)
        elif not is_copy and _distance(pose.keyframe_from_frame[0], seen.frame) < SAME_VIEW:
            self.kept.add(seen, _MOST_REPEATS)


class _NoiseSampler:
    """Keeps evenly spaced frames while there is noise or flicker."""

    def __init__(self, store: KeyframeStore) -> None:
        self.kept, self.next_check = _Kept(store), 0
        self._checks, self._noisy_checks, self._is_noisy = 0, 0, False
        self._frames_since, self._travel_since = 0, 0.0  # the latest frame that was due

    @property
    def is_mostly_noisy(self) -> bool:
        return self._noisy_checks > _NOISY_SHARE * self._checks

    def checked(self, index: int, is_noisy: bool) -> None:
        self._noisy_checks, self._is_noisy = self._noisy_checks + is_noisy, is_noisy
        # While none has shown any noise, each stands for two.
        count = 2 if self._checks > _FIRST_CHECKS and not self._noisy_checks else 1
        self.next_check = index + (_FIRST_INTERVAL if self._checks < _FIRST_CHECKS else count * _CHECK_INTERVAL)
        self._checks += count

    def add(self, seen: _Seen, step: Homography) -> None:
        if seen.keyframe is None or not (self._is_noisy or self.is_mostly_noisy):
            return
        self._frames_since += 1
        self._travel_since += _distance(step, seen.frame)
        interval = _MERGE_FRAMES << self.kept.counts[seen.keyframe] // _PER_DOUBLING
        if self._frames_since >= interval or self._travel_since > _MERGE_SPACING:
            self.kept.add(seen, _MOST_MERGED)
            self._frames_since, self._travel_since = 0, 0.0


class _StandInSampler:
    """Keeps the frames on both sides of a sudden change, and some on the way."""

    def __init__(self, store: KeyframeStore) -> None:
        self.kept, self.abrupt = _Kept(store), set[int]()
        self._is_changing, self._gain_since = False, 0.0  # the latest steady frame, or stand-in
        self._last_steady: _Seen | None = None  # while it is not yet known whether the change will be large
        self._sharpest = 0.0  # of the latest keyframe and its stand-ins

    def add_abrupt(self, *frames: _Seen) -> None:
        for seen in frames:
            self.kept.add(seen, _MOST_STAND_INS)
            if seen.frame_index in self.kept.frames:
                self.abrupt.add(seen.frame_index)

    def watch_focus(self, seen: _Seen, sharpness: float) -> None:
        if seen.keyframe is None or sharpness > _SHARPER * self._sharpest:
            self._sharpest = sharpness
            self.add_abrupt(seen)

    def watch_light(self, before: _Seen, seen: _Seen, change: Change) -> None:
        was_changing, self._is_changing = self._is_changing, abs(change.gain) > _STEADY_GAIN
        if change.spoilt > _SPOILT_SHARE:
            self.add_abrupt(before, seen)
        if self._is_changing:
            if not was_changing:
                self._last_steady, self._gain_since = before, 0.0
            self._gain_since += change.gain
            if abs(self._gain_since) > _EXPOSURE_STEP:
                for each in filter(None, [self._last_steady, seen]):
                    self.kept.add(each, _MOST_STAND_INS)
                self._last_steady, self._gain_since = None, 0.0
        elif was_changing:
            if self._last_steady is None:
                self.kept.add(seen, 2 * _MOST_STAND_INS)  # it is worth more than those on the way
            self._last_steady = None


class SpareSampler:
    def __init__(self, store: KeyframeStore, denoise: Switch) -> None:
        self._denoise = denoise
        self._photos, self._noise, self._stand_ins = _PhotoSampler(store), _NoiseSampler(store), _StandInSampler(store)
        self._before: tuple[_Seen, PreparedFrame] | None = None

    @property
    def spares(self) -> Spares:
        noisy = self._noise.kept.frames if self._noise.is_mostly_noisy else set()
        return Spares(self._photos.kept.frames, noisy, self._stand_ins.kept.frames, self._stand_ins.abrupt)

    def is_burst(self, frames: Collection[int]) -> bool:
        """Whether these frames of one view are worth merging, though they make no panorama."""
        photos, noisy, *_ = self.spares
        return len(photos.intersection(frames)) > 1 or (self._denoise is True and not noisy.isdisjoint(frames))

    def add(self, index: int, prepared: PreparedFrame, pose: RelativePose | None, step: Homography | None) -> None:
        """``pose`` is None for a keyframe. ``step`` leads from the frame before, if this one was tracked."""
        seen = _Seen(index, prepared.frame, pose.reference_keyframe if pose else None)
        before, self._before = self._before, (seen, prepared)
        is_copy = before is not None and prepared.sharpness == before[1].sharpness  # any noise would change it
        if before and step is None and self._photos.in_clip:
            self._stand_ins.add_abrupt(before[0], seen)
        self._photos.add(seen, pose, step, is_copy)
        self._stand_ins.watch_focus(seen, prepared.sharpness)
        if before is None or step is None or is_copy:
            return
        change = Change.measure(before[1], prepared, step)
        self._stand_ins.watch_light(before[0], seen, change)
        if self._denoise and index >= self._noise.next_check:
            if self._denoise is True or change.flickers:
                self._noise.checked(index, True)
            elif abs(change.gain) < _FADING_GAIN:  # the dark end of a fade is no night
                self._noise.checked(index, shows_noise(before[1], prepared, step))
        self._noise.add(seen, step)


def _distance(homography: Homography, frame: Frame) -> float:
    (x, y), (width, height) = centre_shift(homography, frame.size), frame.size
    return max(abs(x) / width, abs(y) / height)
