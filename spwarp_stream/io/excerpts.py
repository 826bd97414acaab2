"""A video's opening as plain sound and as thumbnails, which are enough to tell when it was recorded."""

from pathlib import Path

import numpy as np

from ..runtime.types import Array
from .decoding import upright_filters
from .ffmpeg import input_arguments, run_ffmpeg
from .probe import VideoInfo


def read_sound(path: Path, seconds: float, rate: int) -> Array:
    """Mono float32 samples, from the file's time 0. There are none if they cannot be decoded."""
    output = "-map", "0:a:0", "-t", str(seconds), "-af", f"aresample={rate}:first_pts=0", "-ac", "1", "-f", "f32le", "-"
    data = run_ffmpeg(["-v", "error", *input_arguments(path), *output]).stdout
    return np.nan_to_num(np.frombuffer(data, "<f4", len(data) // 4))


def read_thumbnails(path: Path, info: VideoInfo, seconds: float, rate: int, pixels: int) -> Array:
    """(N, h, w) uint8 upright grey frames of about that many ``pixels``, evenly spaced from the file's time 0."""
    aspect = info.display_aspect
    width, height = (max(round(np.sqrt(pixels * ratio)), 2) for ratio in (aspect, 1 / aspect))
    filters = [*upright_filters(info), f"scale={width}:{height}:flags=area", f"fps={rate}:start_time=0"]
    output = "-map", f"0:{info.stream}", "-t", str(seconds), "-vf", ",".join(filters), "-pix_fmt", "gray"
    # Deblocking takes much of the decoder's time, and does not show at this size.
    arguments = ["-v", "error", "-skip_loop_filter", "all", *input_arguments(path), *output, "-f", "rawvideo", "-"]
    data = run_ffmpeg(arguments).stdout
    return np.frombuffer(data, np.uint8, len(data) - len(data) % (width * height)).reshape(-1, height, width)
