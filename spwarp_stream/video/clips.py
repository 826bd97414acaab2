"""A source as frames with their times, and the types in which their pixels are painted and handed back."""

from collections.abc import Generator, Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..imaging.frame import Frame, UnreadableFrame
from ..io.array_store import ArrayStore, StoredArray
from ..io.clock import DEFAULT_RATE
from ..io.source import Source
from ..options import Options
from ..runtime.types import Pixels, Size
from ..runtime.workers import Workers


class TimedFrame(NamedTuple):
    frame: Frame | UnreadableFrame
    time: float  # seconds from the start of its file


class Clip:
    """Whatever is not one video has no times of its own, and gets those of an ordinary rate."""

    def __init__(self, source: Any, options: Options) -> None:
        self._source = Source(source, options, times_optional=True, timed=True)
        video, files = self._source.lone_video, self._source.files
        self._clock = video.clock if video else None
        self.name, self.expected_frames = self._source.name, self._source.expected_frames
        self.interval = self._clock.interval if self._clock else 1 / DEFAULT_RATE
        self.sound: Path | None = files[0] if video and files and video.info.has_sound else None

    def frames(self, workers: Workers) -> Generator[TimedFrame, None, None]:
        with closing(self), closing(self._source.frames(workers, lambda frame: frame)) as frames:
            for index, frame in enumerate(frames):
                yield TimedFrame(frame, self._clock.next_time() if self._clock else index * self.interval)

    def close(self) -> None:
        self._source.close()
        if self._clock:
            self._clock.close()


class StoredFrame:
    """A frame that is wanted again later, and may wait on disk."""

    def __init__(self, frame: Frame, store: ArrayStore) -> None:
        self._pixels: StoredArray = store.put(frame.decode())
        self._valid = None if frame.valid is None else store.put(frame.valid)
        # Without its arrays, which would keep the decoder's whole block in memory.
        self.empty = replace(frame, luma=np.zeros((0, 0, 1), np.uint8), decode=self._pixels, valid=None)

    def __call__(self) -> Frame:
        return replace(self.empty, luma=self._pixels(), valid=self._valid() if self._valid else None)


@dataclass(frozen=True)
class PixelFormat:
    """That of the pictures: the deepest among the frames, and grey only if all are."""

    dtype: np.dtype[Any]
    is_grey: bool

    @classmethod
    def of(cls, frames: Iterable[Frame]) -> "PixelFormat":
        kinds = [(frame.dtype, frame.decode().shape[2]) for frame in frames]
        return cls(np.result_type(*(dtype for dtype, _ in kinds)), all(channels == 1 for _, channels in kinds))

    @property
    def _depth(self) -> type[np.uint8] | type[np.uint16]:
        return np.uint8 if self.dtype == np.uint8 else np.uint16

    def blank(self, size: Size) -> Pixels:
        return np.zeros((size[1], size[0], 3), self._depth)

    def paintable(self, pixels: Pixels) -> Pixels:
        """(H, W, 1 or 3) of any depth, as three channels of the depth that is painted in."""
        if min(pixels.shape[:2]) < 2:
            raise InputError(f"frames of {pixels.shape[1]} x {pixels.shape[0]} pixels are too small for a video")
        if pixels.dtype != self._depth:
            white = 1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
            pixels = np.rint(pixels * np.float32(np.iinfo(self._depth).max / white))
        return np.asarray(pixels if pixels.shape[2] == 3 else pixels.repeat(3, axis=2), self._depth)

    def finished(self, picture: Pixels) -> Pixels:
        picture = np.ascontiguousarray(picture[..., 0]) if self.is_grey else picture
        return picture if picture.dtype == self.dtype else (picture / np.float32(65535)).astype(self.dtype)
