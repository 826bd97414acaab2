"""What a video file holds, from ffmpeg's description of it. The wheel has no ffprobe."""

import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

import imageio_ffmpeg

from ..errors import InputError
from ..runtime.types import Size

# Containers that hold their own data. Playlists such as concat, HLS and DASH open other files.
_CONTAINERS = (
    "mov,matroska,avi,mpegts,mpeg,mpegvideo,m4v,h264,hevc,ivf,obu,flv,asf,ogg,mxf,dv,nut,"
    "yuv4mpegpipe,mjpeg,jpeg_pipe,gif,gif_pipe,apng"
)
_STREAM = re.compile(r"^\s+Stream #0:(\d+)\S*: Video: (.*)$", re.MULTILINE)


@dataclass(frozen=True)
class VideoInfo:
    stream: int
    size: Size  # as stored, before rotation
    pixel_format: str
    colour: str  # the range, matrix, primaries and transfer tags, as ffmpeg prints them
    square_pixels: bool
    progressive: bool
    seconds: float | None
    rate: float | None
    captured: str | None


def input_arguments(path: Path) -> list[str]:
    """Arguments that make ffmpeg open this one local file and nothing else."""
    whitelists = ["-protocol_whitelist", "file", "-format_whitelist", _CONTAINERS]
    raw = ["-f", "mjpeg"] if path.suffix.lower() in (".mjpeg", ".mjpg") else []
    return [*whitelists, *raw, "-i", f"file:{path.absolute()}"]


def ffmpeg_command() -> list[str]:
    try:
        return [imageio_ffmpeg.get_ffmpeg_exe(), "-nostdin", "-hide_banner"]
    except RuntimeError as error:
        raise InputError(f"videos need ffmpeg: {error}") from None


def probe(path: Path) -> VideoInfo:
    try:
        with path.open("rb") as file:
            head = file.read(16)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    if not head:
        raise InputError(f"{path}: the file is empty")
    done = subprocess.run([*ffmpeg_command(), *input_arguments(path)], capture_output=True, check=False)
    text = done.stderr.decode(errors="replace")
    if head.startswith((b"#EXTM3U", b"ffconcat")) or re.search(r"\[(concat|hls|dash) @.*not on whitelist", text):
        raise InputError(f"{path}: a playlist, which would open other files; name the videos themselves")
    if "moov atom not found" in text:
        raise InputError(f"{path}: the video has no index, so it is cut short or is no video")
    for stream, line in _STREAM.findall(text):
        picture = re.search(r", (\w+)(?:\(([^)]*)\))?\)?, (\d+)x(\d+)", line)
        if picture and "(attached pic)" not in line:
            aspects = re.findall(r"SAR (\d+):(\d+)", line)
            rate = re.search(r"([\d.]+) fps", line)
            length = re.search(r"Duration: (\d+):(\d+):([\d.]+)", text)
            date = re.search(r"creation_time\s*: (\d{4})-(\d\d)-(\d\d)[T ](\d\d:\d\d:\d\d)", text)
            return VideoInfo(
                stream=int(stream),
                size=(int(picture[3]), int(picture[4])),
                pixel_format=picture[1],
                colour=picture[2] or "",
                square_pixels=all(a == b for a, b in aspects),
                progressive="progressive" in line,
                seconds=3600 * int(length[1]) + 60 * int(length[2]) + float(length[3]) if length else None,
                rate=float(rate[1]) if rate else None,
                captured="{}:{}:{} {}".format(*date.groups()) if date else None,
            )
    raise InputError(f"{path}: {'it holds no video stream' if 'Input #0' in text else 'not a picture or a video'}")
