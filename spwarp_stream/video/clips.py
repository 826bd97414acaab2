"""A source as frames with their times, and a frame that is kept for later."""

from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..errors import collected_warnings
from ..imaging.frame import Frame, UnreadableFrame
from ..io.array_store import ArrayStore, StoredArray
from ..io.clock import DEFAULT_RATE
from ..io.sound import Sound
from ..io.source import Source
from ..options import Options
from ..runtime.workers import Workers

Item = TypeVar("Item")


class TimedFrame(NamedTuple):
    frame: Frame | UnreadableFrame
    time: float  # seconds from the start of its file


class Clip:
    """Whatever is not one video has no times of its own, and gets those of an ordinary rate."""

    def __init__(self, source: Any, options: Options, times_optional: bool = True) -> None:
        self._source = Source(source, options, times_optional=times_optional, timed=True)
        video, files = self._source.lone_video, self._source.files
        self._clock = video.clock if video else None
        self.name, self.expected_frames = self._source.name, self._source.expected_frames
        self.interval = self._clock.interval if self._clock else 1 / DEFAULT_RATE
        self.sound = Sound(files[0], video.info) if video and files and video.info.has_sound else None

    def frames(self, workers: Workers) -> Generator[TimedFrame, None, None]:
        with closing(self), closing(self._source.frames(workers, lambda frame: frame)) as frames:
            for index, frame in enumerate(frames):
                yield TimedFrame(frame, self._clock.next_time() if self._clock else index * self.interval)

    def close(self) -> None:
        self._source.close()
        if self._clock:
            self._clock.close()


def quietly(items: Iterator[Item]) -> Iterator[Item]:
    """For a first reading of a source, whose warnings will come again."""
    while True:
        with collected_warnings():
            item = next(items, None)
        if item is None:
            return
        yield item


class StoredFrame:
    """A frame that is wanted again later, and may wait on disk."""

    def __init__(self, frame: Frame, store: ArrayStore) -> None:
        self._pixels: StoredArray = store.put(frame.decode())
        self._valid = None if frame.valid is None else store.put(frame.valid)
        # Without its arrays, which would keep the decoder's whole block in memory.
        self.empty = replace(frame, luma=np.zeros((0, 0, 1), np.uint8), decode=self._pixels, valid=None)

    def __call__(self) -> Frame:
        return replace(self.empty, luma=self._pixels(), valid=self._valid() if self._valid else None)
