"""Frames as a video file that plays everywhere, through an ffmpeg process that this module owns."""

import contextlib
import math
import signal
import struct
import subprocess
import tempfile
from collections.abc import Generator, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import OutputError, warn
from ..imaging.depth import to_8_bits, white_level
from ..runtime.limits import cpu_quota
from ..runtime.progress import Report
from ..runtime.types import AnyPath, Array, Pixels, Size
from ..runtime.workers import Workers
from .array_store import temporary_space, write_all
from .atomic import atomic_write, check_writable
from .clock import TICKS
from .decoding import every_frame_once
from .ffmpeg import first_error, input_arguments, library_version, run_ffmpeg, start_ffmpeg, widen_pipe

# Quality is high, since the frames have usually been compressed once already.
_H264 = "-c:v", "libx264", "-preset", "medium", "-crf", "20"
_VP9 = "-c:v", "libvpx-vp9", "-crf", "28", "-b:v", "0", "-deadline", "realtime", "-cpu-used", "6", "-row-mt", "1"
_AAC, _OPUS = ("-c:a", "aac", "-b:a", "192k"), ("-c:a", "libopus", "-b:a", "128k")
_FAST_START = "-movflags", "+faststart"  # the index comes first, so that playing need not wait for the whole file
VIDEO_FORMATS = {
    ".mp4": ("-f", "mp4", *_H264, *_AAC, *_FAST_START),
    ".mov": ("-f", "mov", *_H264, *_AAC, *_FAST_START),
    ".mkv": ("-f", "matroska", *_H264, *_AAC),
    ".webm": ("-f", "webm", *_VP9, *_OPUS),
}
_PLAIN_SOUND = "aformat=r=44100|48000:cl=mono|stereo,apad"
_BUFFER_SINCE = 60, 3  # libavformat of ffmpeg 6.0
_BT709 = "setparams=range=tv:colorspace=bt709:color_primaries=bt709:color_trc=bt709"
_LONGEST_SIDE, _MOST_PIXELS = 8192, 8192 * 4320  # 8K, the largest picture that the levels of both codecs provide for
_IVF_HEADER, _IVF_FRAME = struct.Struct("<4sHH4sHHIIII"), struct.Struct("<IQ")  # the simplest container with times


class TimedImage(NamedTuple):
    image: Pixels  # (H, W, 3) RGB, or (H, W) grey
    time: float  # seconds, on the clock of the file that has the sound


class Written(NamedTuple):
    size: Size
    frames: int


def names_video(path: AnyPath) -> bool:
    return Path(path).suffix.lower() in VIDEO_FORMATS


def check_video_output(path: AnyPath) -> None:
    if not names_video(path):
        raise OutputError(f"{path}: not the name of a video; use one of {', '.join(VIDEO_FORMATS)}")
    check_writable(path)


def write_video(
    path: AnyPath, images: Iterator[TimedImage], sound: Path | None, threads: int | None, report: Report | None = None
) -> Written:
    """With the sound that the file ``sound`` has at the images' times. ``report`` is called after each image."""
    from ..imaging.video_planes import to_yuv420  # it loads numba

    if (first := next(images, None)) is None:
        raise OutputError(f"{path}: no frames are left to save")
    height, width = first.image.shape[:2]
    if min(width, height) < 2:
        raise OutputError(f"{path}: {width} x {height} is too small for a video; raise scale (--scale)")
    size = _playable(path, (width // 2 * 2, height // 2 * 2))
    white, count = white_level(first.image), 0
    header = _IVF_HEADER.pack(b"DKIF", 0, _IVF_HEADER.size, b"I420", width // 2 * 2, height // 2 * 2, TICKS, 1, 0, 0)
    encoder = _encoder(path, _arguments(path, size, sound, first.time, threads), header)

    def write(image: Pixels, time: float) -> None:
        planes = to_yuv420(np.broadcast_to(np.atleast_3d(to_8_bits(image, white)), (height, width, 3)))
        encoder.send((round((time - first.time) * TICKS), planes))

    with contextlib.closing(encoder):
        next(encoder)
        with contextlib.closing(Workers(threads)) as workers:  # each image is written while the next one is made
            writing = workers.submit(lambda: None)
            for image, time in chain([first], images):
                writing.result()
                writing, count = workers.submit(partial(write, image, time)), count + 1
                if report:
                    report(count)
            writing.result()
        next(encoder, None)
    return Written(size, count)


def _playable(path: AnyPath, size: Size) -> Size:
    """The size in the file. Its sides must be even."""
    factor = min(_LONGEST_SIDE / max(size), math.sqrt(_MOST_PIXELS / math.prod(size)), 1)
    width, height = (max(int(side * factor + 1e-6) // 2 * 2, 2) for side in size)
    if factor < 1:
        warn(f"{path}: {size[0]} x {size[1]} is too large for the codec, so the video is scaled to {width} x {height}")
    return width, height


def _arguments(path: AnyPath, size: Size, sound: Path | None, start: float, threads: int | None) -> list[str]:
    """All but the output's name."""
    version = library_version(run_ffmpeg(["-version"]).stdout.decode())
    arguments = ["-v", "error", "-y", "-f", "ivf", "-c:v", "rawvideo", "-i", "pipe:"]
    if sound:  # padded with silence, so that it ends when the picture does
        arguments += ["-ss", f"{max(start, 0):.6f}", *input_arguments(sound), "-map", "0:v", "-map", "1:a:0"]
        arguments += ["-af", _PLAIN_SOUND, "-shortest", "-map_chapters", "-1"]
        if (version or _BUFFER_SINCE) >= _BUFFER_SINCE:  # or ten seconds of raw frames would wait for the sound
            arguments += ["-shortest_buf_duration", "0.5"]
    arguments += ["-vf", f"{_BT709},scale={size[0]}:{size[1]},setsar=1", "-enc_time_base:v", f"1:{TICKS}"]
    arguments += every_frame_once(version)
    return [*arguments, *VIDEO_FORMATS[Path(path).suffix.lower()], "-threads", str(threads or cpu_quota() or 0)]


def _encoder(path: AnyPath, arguments: list[str], header: bytes) -> Generator[None, tuple[int, Array] | None, None]:
    """Send it each frame's time in ticks and its planes, and last None. Closing it sooner leaves no file.

    As a context manager it would take an ``OSError`` of the caller's own source for a failure to write.
    """
    with temporary_space():
        messages = tempfile.TemporaryFile()
    with messages, atomic_write(path) as file:
        with start_ffmpeg([*arguments, f"file:{file.name}"], subprocess.PIPE, messages) as process:
            assert process.stdin
            try:
                widen_pipe(process.stdin)
                with contextlib.suppress(BrokenPipeError):  # it has failed, and says why below
                    process.stdin.write(header)
                    while frame := (yield):
                        tick, planes = frame
                        process.stdin.write(_IVF_FRAME.pack(planes.nbytes, tick))
                        write_all(process.stdin, planes)
                    process.stdin.close()
                process.wait()
            finally:
                process.kill()
                process.wait()
                with contextlib.suppress(OSError):
                    process.stdin.close()
        if status := process.returncode:
            messages.seek(0)
            cause = signal.strsignal(-status) if status < 0 else first_error(messages.read())
            raise OutputError(f"{path}: cannot be written ({cause})")
