"""What a video holds, from ffmpeg's description of it. The wheel has no ffprobe."""

import re
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..imaging.frame import CameraTags
from ..runtime.types import Size
from .camera_tags import video_camera_tags
from .ffmpeg import input_arguments, library_version, run_ffmpeg
from .tags import capture_time

PROBE_BYTES = 16  # of a file's start, which tell a playlist
# Numbers are bounded, so that none overflows. A stream's own details follow it on lines that are indented further.
_STREAM = re.compile(r"^( +)Stream #0:(\d{1,9})\S*: Video: (.*)((?:\n\1 (?! *Stream #).*)*)", re.MULTILINE)
_SOUND = re.compile(r"^ +Stream #0:\S+: Audio: (?!none)", re.MULTILINE)
_PICTURE = re.compile(r", (\w+)(?:\(([^)]*)\))?\)?, ([1-9]\d{0,8})x([1-9]\d{0,8})")
_DECIMAL = r"\d{1,9}(?:\.\d+)?"
_DATE = r" *: (\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(?:\.\d+)?(Z|[+-]\d\d:?\d\d)?"
_UNSET_CLOCK = ("1904:01:01", "1970:01:01")  # where the counts of MP4 and of Unix start


@dataclass(frozen=True)
class VideoInfo:
    container: str  # the first of ffmpeg's names for it
    stream: int
    codec: str
    size: Size  # as stored, before rotation
    pixel_format: str
    colour: str  # the range, matrix, primaries and transfer tags, as ffmpeg prints them
    pixel_aspect: float  # width over height
    on_its_side: bool  # it is turned a quarter for display
    cropped: bool  # the container cuts it for display
    side_alpha: bool  # WebM keeps transparency beside the stream
    progressive: bool
    seconds: float | None
    rate: float | None
    captured: str | None
    camera: CameraTags
    has_sound: bool
    libavformat: tuple[int, int] | None  # the version of ffmpeg's library

    @property
    def display_aspect(self) -> float:
        """Width over height, upright."""
        return (self.size[0] * self.pixel_aspect / self.size[1]) ** (-1 if self.on_its_side else 1)


def probe(path: Path) -> VideoInfo:
    try:
        with path.open("rb") as file:
            head = file.read(PROBE_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    if not head:
        raise InputError(f"{path}: the file is empty")
    return parse_description(run_ffmpeg(input_arguments(path)).stderr, head, str(path))


def parse_description(description: bytes, head: bytes, name: str) -> VideoInfo:
    """``description`` is what ffmpeg says of an input that starts with ``head``."""
    text = description.decode(errors="replace").replace("\r\n", "\n")
    if head.startswith((b"#EXTM3U", b"ffconcat")) or re.search(r"\[(concat|hls|dash) @.*not on whitelist", text):
        raise InputError(f"{name}: a playlist, which would open other files; name the videos themselves")
    if "moov atom not found" in text:
        raise InputError(f"{name}: the video has no index, so it is cut short or is no video")
    streams = [
        ("(default)" in line, _describe(int(stream), line, details, picture, text))
        for _, stream, line, details in _STREAM.findall(text)
        if (picture := _PICTURE.search(line)) and "(attached pic)" not in line
    ]
    if not streams:
        raise InputError(f"{name}: {'it holds no video stream' if 'Input #0' in text else 'not a picture or a video'}")
    # As a player chooses: the one that is marked as the default, and among equals the largest.
    return max(streams, key=lambda each: (each[0], each[1].size[0] * each[1].size[1]))[1]


def _describe(stream: int, line: str, details: str, picture: re.Match[str], text: str) -> VideoInfo:
    container = re.search(r"^Input #0, (\w+)", text, re.MULTILINE)
    aspects = re.findall(r"SAR ([1-9]\d{0,8}):([1-9]\d{0,8})", line)  # the container's comes last, and counts
    rotation = re.search(rf"rotation of -?({_DECIMAL}) degrees", details)
    rate = re.search(rf" ({_DECIMAL}) fps", line)
    length = re.search(rf"Duration: (\d{{1,9}}):(\d\d):({_DECIMAL})", text)
    return VideoInfo(
        container=container[1] if container else "",
        stream=stream,
        codec=re.split("[ ,]", line)[0],
        size=(int(picture[3]), int(picture[4])),
        pixel_format=picture[1],
        colour=picture[2] or "",
        pixel_aspect=int(aspects[-1][0]) / int(aspects[-1][1]) if aspects else 1.0,
        on_its_side=bool(rotation and round(float(rotation[1])) % 180 == 90),
        cropped="cropping" in details,
        side_alpha=bool(re.search(r"(?i)alpha_mode *: 1", details)),
        progressive="progressive" in line,
        seconds=3600 * int(length[1]) + 60 * int(length[2]) + float(length[3]) if length else None,
        rate=float(rate[1]) if rate else None,
        captured=_captured(text),
        camera=video_camera_tags(text),
        has_sound=bool(_SOUND.search(text)),
        libavformat=library_version(text),
    )


def _captured(text: str) -> str | None:
    """An iPhone also gives the local time. The standard tag is in UTC."""
    date = re.search(r"quicktime\.creationdate" + _DATE, text) or re.search("creation_time" + _DATE, text)
    if not date:
        return None
    zone = "+00:00" if date[2] == "Z" else date[2] and f"{date[2][:3]}:{date[2][-2:]}"
    captured = capture_time(date[1], zone)
    return None if captured and captured.startswith(_UNSET_CLOCK) else captured
