"""When each frame of a video is shown. YUV4MPEG holds no times, so the decoder lists them in a file beside it."""

import contextlib
import os
import tempfile
import weakref
from typing import IO

from .array_store import temporary_space
from .probe import VideoInfo

TICKS = 120_000  # per second: a whole number of them to a frame at 23.976, 24, 25, 29.97, 30, 50, 59.94 and 60 Hz
DEFAULT_RATE = 30.0  # frames per second, where nothing tells
_STATS_SINCE = 60, 16  # libavformat of ffmpeg 6.1; with an older one, frames are taken to be evenly spaced


class FrameClock:
    def __init__(self, info: VideoInfo, start: float) -> None:
        """``start`` is where decoding begins, in seconds."""
        self.interval = 1 / (info.rate or DEFAULT_RATE)  # seconds between frames, on average
        self._start, self._latest = start, start - self.interval
        with temporary_space():
            descriptor, path = tempfile.mkstemp()
        self._list = open(descriptor, "rb")
        self.close = weakref.finalize(self, _remove, self._list, path)
        listing = ["-enc_time_base", f"1:{TICKS}", "-stats_enc_pre", f"file:{path}", "-stats_enc_pre_fmt", "{pts}"]
        self.arguments = listing if (info.libavformat or _STATS_SINCE) >= _STATS_SINCE else []

    def next_time(self) -> float:
        """In seconds from the file's start. Call it once for each frame that has arrived: its line is written first."""
        line = self._list.readline()
        time = self._start + int(line) / TICKS if line.endswith(b"\n") else self._latest
        self._latest = time if time > self._latest else self._latest + self.interval
        return self._latest


def _remove(file: IO[bytes], path: str) -> None:
    file.close()
    with contextlib.suppress(OSError):
        os.unlink(path)
