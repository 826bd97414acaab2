"""Which frames are offered to the archive, to be merged into a keyframe or to replace a bad one."""

from dataclasses import dataclass
from typing import NamedTuple

from ..geometry.homography import centre_shift
from ..options import Switch
from ..render.merge.bursts import SAME_VIEW
from ..scene.archive import FrameArchive, Reason
from ..scene.record import Change, FrameRecord
from ..scene.relative_pose import RelativePose
from ..tracking.frame_changes import flickers, shows_noise
from ..tracking.history import FrameHistory


@dataclass(frozen=True)
class SpareOptions:
    check_interval: int = 20  # frames between measurements of noise and flicker
    first_checks: int = 3  # measurements that come sooner, since a short clip has few others,
    first_interval: int = 3  # and the frames between those
    fading_gain: float = 0.02  # log gain per frame: more than noise makes of a steady exposure
    noisy_share: float = 0.35  # of the measurements: with fewer, a daylight clip has only passed something dark or busy
    merge_spacing: float = 0.03  # of a frame: gives about a dozen frames between two keyframes
    merge_frames: int = 2  # between noisy frames that are kept, while the camera is slower than that
    steady_gain: float = 0.008  # log gain per frame: keyframes alone keep up with a slower change
    spoilt_share: float = 0.1  # of a frame, that changes at once
    exposure_step: float = 0.12  # log gain between the frames that are kept while exposure changes
    sharper: float = 0.25  # log sharpness over a keyframe, that is worth a stand-in: it shows at full size


SPARES = SpareOptions()


class _Seen(NamedTuple):
    record: FrameRecord
    keyframe: int | None  # that places the frame; None if it is one


class SpareSampler:
    def __init__(self, archive: FrameArchive, history: FrameHistory, denoise: Switch) -> None:
        self._archive, self._history, self._denoise = archive, history, denoise
        self._before: _Seen | None = None
        self._next_check, self._checks, self._noisy_checks, self._is_noisy = 0, 0, 0, False
        self._frames_since, self._ground_since = 0, 0.0  # the latest noisy frame that was due
        self._is_changing, self._gain_since = False, 0.0  # the latest steady frame, or replacement
        self._last_steady: _Seen | None = None  # while it is not yet known whether the change will be large
        self._sharpest = 0.0  # of the latest keyframe and its replacements
        self._last_sharp: _Seen | None = None  # since the latest keyframe, which the next one may fall short of

    @property
    def is_noisy(self) -> bool:
        """Whether the clip mostly has noise or flicker."""
        return self._noisy_checks > SPARES.noisy_share * self._checks

    def add(self, record: FrameRecord, pose: RelativePose | None) -> None:
        """``pose`` is None for a keyframe."""
        seen = _Seen(record, pose.reference_keyframe if pose else None)
        before, self._before = self._before, seen
        is_copy = before is not None and record.log_energies == before.record.log_energies  # noise would differ
        if not self._history.may_be_burst:
            if before and record.step is None:
                self._offer(Reason.ABRUPT, before, seen)
        elif pose and not is_copy:
            x, y = centre_shift(pose.keyframe_from_frame[0], record.size)
            if max(abs(x) / record.size[0], abs(y) / record.size[1]) < SAME_VIEW:
                self._offer(Reason.BURST, seen)
        self._watch_sharpness(seen)
        if before and before.record.time == record.time - 1 and record.change and not is_copy:
            self._watch_light(before, seen, record.change)
            self._watch_noise(before, seen, record.change)

    def flush_into(self, archive: FrameArchive) -> None:
        """As if the input ended here, where the latest frame becomes a keyframe however blurred it is."""
        if self._before and (sharp := self._sharper_than(self._before)):
            archive.keep(sharp.record.index, sharp.record.frame, Reason.ABRUPT)

    def _watch_sharpness(self, seen: _Seen) -> None:
        """Keeps the nearest sharp frame on each side of a blurred keyframe."""
        sharpness = seen.record.sharpness
        if seen.keyframe is None:
            self._offer(Reason.ABRUPT, *filter(None, [self._sharper_than(seen)]))
            self._sharpest, self._last_sharp = sharpness, None
        elif sharpness > self._sharpest + SPARES.sharper:
            self._offer(Reason.ABRUPT, seen)
            self._sharpest, self._last_sharp = sharpness, seen
        elif sharpness > self._sharpest - SPARES.sharper / 2:
            self._last_sharp = seen

    def _sharper_than(self, seen: _Seen) -> _Seen | None:
        sharp = self._last_sharp
        return sharp if sharp and sharp.record.sharpness > seen.record.sharpness + SPARES.sharper else None

    def _offer(self, reason: Reason, *frames: _Seen) -> None:
        for record, keyframe in frames:
            if keyframe is not None:
                self._archive.offer(record.index, record.frame, reason, keyframe)

    def _watch_light(self, before: _Seen, seen: _Seen, change: Change) -> None:
        """Keeps the frames on both sides of a sudden change, and some on the way."""
        was_changing, self._is_changing = self._is_changing, abs(change.gain) > SPARES.steady_gain
        if change.spoilt > SPARES.spoilt_share:
            self._offer(Reason.ABRUPT, before, seen)
        if self._is_changing:
            if not was_changing:
                self._last_steady, self._gain_since = before, 0.0
            self._gain_since += change.gain
            if abs(self._gain_since) > SPARES.exposure_step:
                self._offer(Reason.LIGHT, *filter(None, [self._last_steady, seen]))
                self._last_steady, self._gain_since = None, 0.0
        elif was_changing:
            if self._last_steady is None:
                self._offer(Reason.LIGHT, seen)
            self._last_steady = None

    def _watch_noise(self, before: _Seen, seen: _Seen, change: Change) -> None:
        """Keeps evenly spaced frames while there is noise or flicker."""
        record = seen.record
        if self._denoise and record.time >= self._next_check and record.step is not None:
            if self._denoise is True or flickers(change):
                self._checked(record.time, True)
            elif abs(change.gain) < SPARES.fading_gain:  # the dark end of a fade is no night
                self._checked(record.time, shows_noise(before.record.prepared, record.prepared, record.step))
        if seen.keyframe is not None and (self._is_noisy or self.is_noisy):
            self._frames_since, self._ground_since = self._frames_since + 1, self._ground_since + record.ground
            if self._frames_since >= SPARES.merge_frames or self._ground_since > SPARES.merge_spacing:
                self._offer(Reason.NOISE, seen)
                self._frames_since, self._ground_since = 0, 0.0

    def _checked(self, time: int, is_noisy: bool) -> None:
        self._noisy_checks, self._is_noisy = self._noisy_checks + is_noisy, is_noisy
        # Sample half as often until a frame shows noise.
        count = 2 if self._checks > SPARES.first_checks and not self._noisy_checks else 1
        is_first = self._checks < SPARES.first_checks
        self._next_check = time + (SPARES.first_interval if is_first else count * SPARES.check_interval)
        self._checks += count
