"""Frames from an ffmpeg process that this module owns.

Frames arrive as planar YUV, which costs little more than decoding. The Y plane is the grey image,
so only keyframes are converted to RGB.
"""

import contextlib
import mmap
import queue
import subprocess
import tempfile
import threading
import weakref
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError, warn
from ..imaging.frame import Frame, Metadata, YuvPlanes
from ..options import Options
from ..runtime.types import Array, Mask
from ..runtime.workers import patient_get
from .array_store import temporary_space
from .arrays import check_frame_size
from .clock import FrameClock
from .complaints import first_sign_of_damage
from .decoding import BYTES_PER_PIXEL, decoding_arguments, pixel_format
from .ffmpeg import first_error, input_arguments, start_ffmpeg, widen_pipe
from .letterbox import find_bars
from .probe import VideoInfo, probe
from .standard_input import NAME, StandardInput

_READ_AHEAD_BYTES = 12 << 20  # lets the decoder work on through the pause at a keyframe
_MIN_READ_AHEAD, _MAX_READ_AHEAD = 2, 400  # frames, however large or small they are
_JOIN_SECONDS = 5  # a bound only: the reader ends as soon as ffmpeg does
_PACKET_BYTES = 188, 192, 204  # of a transport stream: plain, with a time code, with error correction


class Video:
    """Starts decoding at once, so that the rest of the library loads meanwhile.

    If it is ``timed``, ``clock`` tells when each frame is shown.
    """

    def __init__(self, source: Path | StandardInput, options: Options, timed: bool = False) -> None:
        self._source, self._options = source, options
        self.name = str(source) if isinstance(source, Path) else NAME
        self.info = probe(source) if isinstance(source, Path) else source.probe()
        check_frame_size(self.name, self.info.size, options.max_frame_pixels)
        with temporary_space():
            self._messages = tempfile.TemporaryFile()  # a pipe that nobody drains would block ffmpeg
        self.clock = FrameClock(self.info, options.start or 0.0) if timed else None
        self._process = _start_decoder(source, self.info, options, self._messages, self.clock)
        width, height = self.info.size
        frame_bytes = width * height * BYTES_PER_PIXEL[pixel_format(self.info)]
        read_ahead = int(np.clip(_READ_AHEAD_BYTES // frame_bytes, _MIN_READ_AHEAD, _MAX_READ_AHEAD))
        self._queue: queue.Queue[Any] = queue.Queue(read_ahead)
        stop = threading.Event()
        reading = (self._process.stdout, self._queue, stop, self.name, options.max_frame_pixels)
        reader = threading.Thread(target=_read_planes, args=reading, daemon=True)
        reader.start()
        self.close = weakref.finalize(self, _shut_down, self._process, reader, stop, self._queue, self._messages)

    @property
    def expected_frames(self) -> int | None:
        if not (self.info.seconds and self.info.rate):
            return None
        end = min(self.info.seconds, self._options.end or np.inf)
        return max(round((end - (self._options.start or 0)) * self.info.rate), 0)

    def __iter__(self) -> Iterator[Frame]:
        count, bars = 0, (0, 0)
        metadata = Metadata(
            captured=self.info.captured, camera=self.info.camera, has_full_chroma="420" not in self.info.pixel_format
        )
        try:
            for planes, full_range in self._decoded():
                luma, valid = planes[0], _opaque(planes[3]) if len(planes) == 4 else None
                black = 0 if full_range else (256**luma.itemsize - 1) * 16 // 255
                bars = find_bars(luma, black, bars)
                decode = YuvPlanes(planes[:3], self.info.colour, full_range)
                name = f"{self.name} frame {count}"
                yield Frame(luma[..., None], decode, np.dtype(np.uint8), name, valid, metadata, found_bars=bars)
                count += 1
            self._check_ending(count)
        finally:
            self.close()

    @property
    def _interrupted(self) -> bool:
        return isinstance(self._source, StandardInput) and self._source.interrupted

    def _decoded(self) -> Iterator[Any]:
        """What the reader queues. A cut may spoil the last frame, so one is held back unless the input is live."""
        held = None
        while (item := patient_get(self._queue)) is not None:
            if isinstance(item, Exception):
                yield from [held] * (held is not None)
                raise item
            if self._interrupted or isinstance(self._source, Path):
                item, held = held, item
            if item is not None:
                yield item
        if held is not None and not self._complaints():
            yield held

    def _complaints(self) -> bytes:
        """The first that tells of damage. Waits for the decoder to end."""
        self._process.wait()
        self._messages.seek(0)
        return first_sign_of_damage(self._messages, self.info, has_sought=bool(self._options.start))

    def _check_ending(self, count: int) -> None:
        complaints = self._complaints()
        cause = first_error(complaints)
        if count == 0:
            if self._options.start and not complaints:
                raise InputError(f"{self.name}: no frames after start={self._options.start:g} s")
            raise InputError(f"{self.name}: no frame could be decoded ({cause})")
        reads_to_the_end = not (self._options.end and self._options.end < (self.info.seconds or 0))
        cut = reads_to_the_end and isinstance(self._source, Path) and _ends_inside_a_packet(self._source)
        if (self._process.returncode or complaints or cut) and not self._interrupted:
            sound = f"{count} frames" + (f" ({count / self.info.rate:.1f} s)" if self.info.rate else "")
            warn(f"{self.name}: the video is damaged or cut short ({cause}); using the {sound} that can be read")


def _start_decoder(
    source: Path | StandardInput, info: VideoInfo, options: Options, messages: IO[bytes], clock: FrameClock | None
) -> "subprocess.Popen[bytes]":
    more = clock.arguments if clock else ()
    if isinstance(source, Path):
        arguments = decoding_arguments(input_arguments(source), info, options, True, more)
        return start_ffmpeg(arguments, subprocess.DEVNULL, messages)
    arguments = decoding_arguments(source.arguments, info, options, False, more)
    process = start_ffmpeg(arguments, source.for_ffmpeg(), messages)
    if process.stdin:
        source.pass_on(process.stdin)
    return process


def _ends_inside_a_packet(path: Path) -> bool:
    """A transport stream has no index to miss, so a cut shows only in its length."""
    size = path.stat().st_size
    return path.suffix.lower() in (".ts", ".mts", ".m2ts") and all(size % packet for packet in _PACKET_BYTES)


def _opaque(alpha: Array) -> Mask | None:
    return None if alpha.min() > 127 else alpha > 127


def _buffers(length: int, dtype: np.dtype[Any], spares: int) -> Iterator[Array]:
    """Arrays whose memory is used again once nothing refers to them, which spares the page faults of a fresh one."""
    free: deque[mmap.mmap] = deque(maxlen=spares)
    pool = weakref.ref(free)  # so that a frame that outlives the reader does not keep the others

    def recycle(memory: mmap.mmap) -> None:
        if (kept := pool()) is not None:
            kept.append(memory)

    while True:
        # Mapped, since malloc would keep the memory for this thread after it has ended.
        memory = free.pop() if free else mmap.mmap(-1, length * dtype.itemsize, access=mmap.ACCESS_COPY)
        array = np.frombuffer(memory, dtype)
        weakref.finalize(array, recycle, memory).atexit = False
        yield array


def _read_planes(pipe: Any, frames: "queue.Queue[Any]", stop: threading.Event, name: str, limit: float) -> None:
    """Parse a YUV4MPEG stream. The queue gets each frame's planes and range, any exception, and last None."""
    try:
        widen_pipe(pipe)
        header = pipe.readline().decode()
        if not header:
            return
        tags = {word[0]: word[1:] for word in header.split()[1:]}
        width, height, layout = int(tags["W"]), int(tags["H"]), tags["C"]
        check_frame_size(name, (width, height), limit)
        chroma = ((height + 1) // 2, (width + 1) // 2) if layout.startswith("420") else (height, width)
        shapes = [(height, width)] + ([] if layout == "mono" else [chroma] * (3 if layout == "444alpha" else 2))
        ends = np.cumsum([rows * columns for rows, columns in shapes]).tolist()
        for data in _buffers(ends[-1], np.dtype("<u2" if layout.endswith("p16") else "u1"), frames.maxsize):
            if stop.is_set() or not pipe.readline() or pipe.readinto(data) < data.nbytes:
                break
            planes = [data[end - h * w : end].reshape(h, w) for end, (h, w) in zip(ends, shapes, strict=True)]
            frames.put((planes, "RANGE=FULL" in header))
    except Exception as error:  # raised again in the thread that asked for frames
        frames.put(error)
    finally:
        if not stop.is_set():
            frames.put(None)


def _shut_down(
    process: Any, reader: threading.Thread, stop: threading.Event, frames: "queue.Queue[Any]", messages: IO[bytes]
) -> None:
    stop.set()
    process.kill()
    process.wait()
    with contextlib.suppress(queue.Empty):
        while True:
            frames.get_nowait()
    if reader is not threading.current_thread():
        reader.join(_JOIN_SECONDS)
        process.stdout.close()
    messages.close()
