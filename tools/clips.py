"""Writing frames as a video file."""

import subprocess
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

import imageio_ffmpeg

from spwarp_stream.runtime.types import Array

H264 = ("-c:v", "libx264", "-pix_fmt", "yuv420p", "-crf", "20")


def ffmpeg_command(*arguments: str | Path) -> list[str]:
    return [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-y", *map(str, arguments)]


def write_clip(path: Path, frames: Iterable[Array], encoding: Sequence[str] = H264, rate: int = 30) -> Path:
    frames = iter(frames)
    first = next(frames)
    raw = "-f", "rawvideo", "-pix_fmt", "rgb24", "-s", f"{first.shape[1]}x{first.shape[0]}", "-r", str(rate), "-i", "-"
    with subprocess.Popen(ffmpeg_command(*raw, *encoding, f"file:{path}"), stdin=subprocess.PIPE) as process:
        assert process.stdin is not None
        for frame in chain([first], frames):
            process.stdin.write(frame.tobytes())
    if process.returncode:
        raise RuntimeError(f"ffmpeg could not write {path}")
    return path
