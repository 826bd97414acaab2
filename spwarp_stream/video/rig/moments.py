"""The frames of several cameras, paired into moments: by time if all are video files, and otherwise by count."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from ...errors import InputError, warn
from ...imaging.frame import Frame, UnreadableFrame
from ...options import Options
from ...runtime.workers import Workers
from ..clips import Clip, TimedFrame
from .sync import Recording

_LEAD = 0.25  # seconds before the first moment at which the other files are opened, since their nearest may be earlier
_UNDER_ONE = 0.95  # so that rounding does not decide, where a time lies exactly between two frames or at an end
_MUCH_LOST = 0.1  # of what a source has, beyond the common part
_FEW_FRAMES = 5  # of any source: cameras never stop quite together
_MOST_COUNTED = 30  # frames that are drawn from a source of unknown length, to tell whether it goes on


class Moment(NamedTuple):
    frames: Sequence[Frame]
    time: float  # on the first camera's clock


class Moments:
    """Opens the sources at once, so that they decode meanwhile. Read ``stream``, and then close it."""

    def __init__(
        self,
        sources: Sequence[Any],
        names: Sequence[str],
        timed: Sequence[tuple[Recording, float]] | None,
        options: Options,
        workers: Workers,
    ) -> None:
        """``timed`` has, for each camera, its file and when that begins on the first camera's clock."""
        self._names, self._timed, self._options = names, timed, options
        with ExitStack() as stack:
            settings = self._settings_by_time(timed) if timed else [options] * len(sources)
            self._clips = [
                stack.enter_context(closing(Clip(*each, False))) for each in zip(sources, settings, strict=True)
            ]
            readers = [stack.enter_context(closing(clip.frames(workers))) for clip in self._clips]
            self.stream = stack.enter_context(closing(self._by_time(readers) if timed else self._by_count(readers)))
            self.close = stack.pop_all().close
        self.sound, self.interval = self._clips[0].sound, self._clips[0].interval

    @property
    def expected(self) -> int | None:
        if self._timed:
            start, ends = self._span(self._timed)
            return max(round((min(ends) - start) / self._clips[0].interval), 0) if min(ends) < float("inf") else None
        return min((clip.expected_frames for clip in self._clips if clip.expected_frames), default=None)

    def _span(self, timed: Sequence[tuple[Recording, float]]) -> tuple[float, list[float]]:
        """On the first camera's clock: where the common part begins, and where each file says that it ends."""
        start = max(self._options.start or 0, *(offset for _, offset in timed))
        last = self._options.end or float("inf")
        return start, [min(offset + (file.info.seconds or float("inf")), last) for file, offset in timed]

    def _settings_by_time(self, timed: Sequence[tuple[Recording, float]]) -> list[Options]:
        start, ends = self._span(timed)
        if start >= min(ends):
            raise InputError(f"{', '.join(self._names)}: the recordings have no time in common from {start:g} s on")
        others = [replace(self._options, start=max(start - offset - _LEAD, 0), end=None) for _, offset in timed[1:]]
        return [replace(self._options, start=start), *others]

    def _by_time(self, readers: Sequence[Iterator[TimedFrame]]) -> Generator[Moment, None, None]:
        """Each frame of the first camera, with the others' nearest."""
        assert self._timed
        others = [
            _Nearest(reader, clip.interval, offset)
            for reader, clip, (_, offset) in zip(readers[1:], self._clips[1:], self._timed[1:], strict=True)
        ]
        start, ends = self._span(self._timed)
        time, shortest = start, 0
        for frame, time in readers[0]:
            frames = [frame, *(other.at(time) for other in others)]
            if (shortest := next((k for k, each in enumerate(frames) if each is None), 0)) > 0:
                break
            yield Moment([_readable(each) for each in frames], time)
        else:
            time += self._clips[0].interval
        for camera, (end, clip) in enumerate(zip(ends, self._clips, strict=True)):
            if end < float("inf") and end - time > max(_MUCH_LOST * (end - start), _FEW_FRAMES * clip.interval):
                self._warn_of_rest(shortest, camera, f"{end - time:.1f} s")

    def _by_count(self, readers: Sequence[Iterator[TimedFrame]]) -> Generator[Moment, None, None]:
        count = 0
        while True:
            frames: list[TimedFrame] = []
            for reader in readers:
                if (timed := next(reader, None)) is None:
                    return self._check_rest(readers, len(frames), count)
                frames.append(timed)
            yield Moment([_readable(frame) for frame, _ in frames], frames[0].time)
            count += 1

    def _check_rest(self, readers: Sequence[Iterator[TimedFrame]], shortest: int, count: int) -> None:
        if not count:
            raise InputError(f"{self._names[shortest]}: no frames")
        much = max(round(_MUCH_LOST * count), _FEW_FRAMES)
        least = min(much, _MOST_COUNTED)
        for camera, (reader, clip) in enumerate(zip(readers, self._clips, strict=True)):
            if clip.expected_frames is not None:
                if camera != shortest and clip.expected_frames - count > much:
                    self._warn_of_rest(shortest, camera, f"{clip.expected_frames - count} frames")
            elif sum(1 for _ in islice(reader, least)) == least:
                self._warn_of_rest(shortest, camera, f"{least} frames or more")

    def _warn_of_rest(self, shortest: int, camera: int, amount: str) -> None:
        if camera != shortest:
            warn(f"{self._names[shortest]} ends first, so the last {amount} of {self._names[camera]} are left out")


class _Nearest:
    def __init__(self, frames: Iterator[TimedFrame], interval: float, offset: float) -> None:
        self._frames, self._interval, self._offset = frames, interval, offset
        self._current: TimedFrame | None = None
        self._next: TimedFrame | None = None

    def at(self, time: float) -> Frame | UnreadableFrame | None:
        """None once the file has ended. Times must rise."""
        time -= self._offset
        if self._current is None:
            self._current, self._next = next(self._frames), next(self._frames, None)
        while self._next and self._next.time - time < _UNDER_ONE * (time - self._current.time):
            self._current, self._next = self._next, next(self._frames, None)
        return self._current.frame if self._next or time < self._current.time + _UNDER_ONE * self._interval else None


def _readable(frame: Frame | UnreadableFrame | None) -> Frame:
    if not isinstance(frame, Frame):
        raise InputError(frame.reason if frame else "no frames")
    return frame
