"""Frames as a video file that plays everywhere, through an ffmpeg process that this module owns."""

import contextlib
import math
import shutil
import signal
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
from ..runtime.progress import Report
from ..runtime.types import AnyPath, Array, Pixels, Size
from ..runtime.workers import Workers
from .array_store import temporary_space, write_all
from .atomic import atomic_write, check_writable, scratch_beside
from .clock import TICKS
from .decoding import every_frame_once
from .ffmpeg import (
    first_error,
    input_arguments,
    library_version,
    run_ffmpeg,
    start_ffmpeg,
    thread_arguments,
    widen_pipe,
)
from .matroska import frame_header, stream_header
from .sound import Sound

# Quality is high, since the frames have usually been compressed once already.
_H264 = "-c:v", "libx264", "-preset", "medium", "-crf", "20"
_VP9 = "-c:v", "libvpx-vp9", "-crf", "28", "-b:v", "0", "-deadline", "realtime", "-cpu-used", "6", "-row-mt", "1"
_AAC, _OPUS = ("-c:a", "aac", "-b:a", "192k"), ("-c:a", "libopus", "-b:a", "128k")
_FAST_START = "-movflags", "+faststart"  # the index comes first, so that playing need not wait for the whole file
_SOUND_RATE = 48000  # samples a second: both codecs take it


class _Format(NamedTuple):
    container: tuple[str, ...]
    picture: tuple[str, ...]
    sound: tuple[str, ...]


VIDEO_FORMATS = {
    ".mp4": _Format(("-f", "mp4", *_FAST_START), _H264, _AAC),
    ".mov": _Format(("-f", "mov", *_FAST_START), _H264, _AAC),
    ".mkv": _Format(("-f", "matroska"), _H264, _AAC),
    ".webm": _Format(("-f", "webm"), _VP9, _OPUS),
}
_BT709 = "setparams=range=tv:colorspace=bt709:color_primaries=bt709:color_trc=bt709"
_LONGEST_SIDE, _MOST_PIXELS = 8192, 8192 * 4320  # 8K, the largest picture that the levels of both codecs provide for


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
    path: AnyPath,
    images: Iterator[TimedImage],
    interval: float,
    sound: Sound | None,
    threads: int | None,
    report: Report | None = None,
) -> Written:
    """The images are usually ``interval`` seconds apart, and get the ``sound`` at their times.

    ``report`` is called after each image.
    """
    from ..imaging.video_planes import to_yuv420  # it loads numba

    if (first := next(images, None)) is None:
        raise OutputError(f"{path}: no frames are left to save")
    height, width = first.image.shape[:2]
    if min(width, height) < 2:
        raise OutputError(f"{path}: {width} x {height} is too small for a video; raise scale (--scale)")
    size = _playable(path, (width // 2 * 2, height // 2 * 2))
    white, count = white_level(first.image), 0
    header = stream_header((width // 2 * 2, height // 2 * 2), interval)
    writer = _writer(path, _arguments(path, size, threads), header, sound, first.time, interval)

    def write(image: Pixels, time: float) -> None:
        planes = to_yuv420(np.broadcast_to(np.atleast_3d(to_8_bits(image, white)), (height, width, 3)))
        writer.send((time - first.time, planes))

    with contextlib.closing(writer):
        next(writer)
        with contextlib.closing(Workers(threads)) as workers:  # each image is written while the next one is made
            writing = workers.submit(lambda: None)
            for image, time in chain([first], images):
                writing.result()
                writing, count = workers.submit(partial(write, image, time)), count + 1
                if report:
                    report(count)
            writing.result()
        next(writer, None)
    return Written(size, count)


def _playable(path: AnyPath, size: Size) -> Size:
    """The size in the file. Its sides must be even."""
    factor = min(_LONGEST_SIDE / max(size), math.sqrt(_MOST_PIXELS / math.prod(size)), 1)
    width, height = (max(int(side * factor + 1e-6) // 2 * 2, 2) for side in size)
    if factor < 1:
        warn(f"{path}: {size[0]} x {size[1]} is too large for the codec, so the video is scaled to {width} x {height}")
    return width, height


def _format(path: AnyPath) -> _Format:
    return VIDEO_FORMATS[Path(path).suffix.lower()]


def _arguments(path: AnyPath, size: Size, threads: int | None) -> list[str]:
    """For the picture alone: all but the output's name."""
    version = library_version(run_ffmpeg(["-version"]).stdout.decode())
    arguments = ["-v", "error", "-y", "-f", "matroska", "-i", "pipe:", *thread_arguments(threads)]
    arguments += ["-vf", f"{_BT709},scale={size[0]}:{size[1]},setsar=1", "-enc_time_base:v", f"1:{TICKS}"]
    return [*arguments, *every_frame_once(version), *_format(path).picture, *_format(path).container]


def _writer(
    path: AnyPath, arguments: list[str], header: bytes, sound: Sound | None, start: float, interval: float
) -> Generator[None, tuple[float, Array] | None, None]:
    """Send it each frame's seconds after the first and its planes, and last None. Closing it sooner leaves no file.

    As a context manager it would take an ``OSError`` of the caller's own source for a failure to write.
    The sound is added to the finished picture, so that no fault in the sound can cost the picture.
    """
    with atomic_write(path) as file, scratch_beside(path) as silent:
        last_time = yield from _encode(path, [*arguments, f"file:{silent if sound else file.name}"], header)
        failure = sound and _add_sound(silent, sound, start, last_time + interval, _format(path), file.name)
        if failure:
            shutil.copyfile(silent, file.name)
    if sound and failure:
        warn(f"{sound.path}: its sound cannot be used ({failure}), so {path} is silent")


def _encode(path: AnyPath, arguments: list[str], header: bytes) -> Generator[None, tuple[float, Array] | None, float]:
    """Returns the last frame's time."""
    with temporary_space():
        messages = tempfile.TemporaryFile()
    time = 0.0
    with messages:
        with start_ffmpeg(arguments, subprocess.PIPE, messages) as process:
            assert process.stdin
            try:
                widen_pipe(process.stdin)
                with contextlib.suppress(BrokenPipeError):  # it has failed, and says why below
                    process.stdin.write(header)
                    while frame := (yield):
                        time, planes = frame
                        process.stdin.write(frame_header(time, planes.nbytes))
                        write_all(process.stdin, planes)
                    process.stdin.close()
                process.wait()
            finally:
                process.kill()
                process.wait()
                with contextlib.suppress(OSError):
                    process.stdin.close()
        if process.returncode:
            messages.seek(0)
            raise OutputError(f"{path}: cannot be written ({_cause(process.returncode, messages.read())})")
    return time


def _add_sound(silent: Path, sound: Sound, start: float, seconds: float, format_: _Format, output: str) -> str | None:
    """With the first track that works, cut or padded to the picture's length. Returns the cause if none works."""
    causes = []
    for opening, stream, filters in sound.readings(start, _SOUND_RATE):
        filters += f",aformat=cl=mono|stereo,apad=whole_dur={seconds:.6f},atrim=end={seconds:.6f}"
        arguments = ["-v", "error", "-y", *thread_arguments(1), *input_arguments(silent), *opening]
        arguments += ["-map", "0:v", "-map", f"1:{stream}", "-map_chapters", "-1", "-c:v", "copy", "-af", filters]
        done = run_ffmpeg([*arguments, *format_.sound, *format_.container, f"file:{output}"])
        if not done.returncode:
            return None
        causes.append(_cause(done.returncode, done.stderr))
    return causes[0]


def _cause(status: int, messages: bytes) -> str:
    return (signal.strsignal(-status) if status < 0 else first_error(messages)) or f"status {status}"
