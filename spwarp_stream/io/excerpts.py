"""A video's opening as plain sound and as thumbnails, which are enough to tell when it was recorded."""

from pathlib import Path

import numpy as np

from ..runtime.types import Array
from .decoding import upright_filters
from .ffmpeg import input_arguments, run_ffmpeg, thread_arguments
from .probe import VideoInfo
from .sound import Sound


def read_sound(sound: Sound, seconds: float, rate: int) -> Array:
    """Mono float32 samples, from time 0 of the frames' clock. There are none if no track can be decoded."""
    for opening, stream, filters in sound.readings(0, rate):
        output = "-map", f"0:{stream}", "-t", str(seconds), "-af", filters, "-ac", "1", "-f", "f32le", "-"
        if data := run_ffmpeg(["-v", "error", *thread_arguments(1), *opening, *output]).stdout:
            return np.nan_to_num(np.frombuffer(data, "<f4", len(data) // 4))
    return np.zeros(0, np.float32)


def read_thumbnails(path: Path, info: VideoInfo, seconds: float, rate: int, pixels: int) -> Array:
    """(N, h, w) uint8 upright grey frames of about that many ``pixels``, evenly spaced from the file's time 0."""
    aspect = info.display_aspect
    width, height = (max(round(np.sqrt(pixels * ratio)), 2) for ratio in (aspect, 1 / aspect))
    filters = [*upright_filters(info), f"scale={width}:{height}:flags=area", f"fps={rate}:start_time=0"]
    output = "-map", f"0:{info.stream}", "-t", str(seconds), "-vf", ",".join(filters), "-pix_fmt", "gray"
    # Deblocking takes much of the decoder's time, and does not show at this size.
    opening = "-skip_loop_filter", "all", *thread_arguments(), *input_arguments(path)
    data = run_ffmpeg(["-v", "error", *opening, *output, "-f", "rawvideo", "-"]).stdout
    return np.frombuffer(data, np.uint8, len(data) - len(data) % (width * height)).reshape(-1, height, width)
