"""What a video holds, from ffmpeg's description of it. The wheel has no ffprobe."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..imaging.frame import CameraTags
from ..runtime.types import Size
from .camera_tags import video_camera_tags
from .ffmpeg import input_arguments, library_version, run_ffmpeg
from .tags import capture_time

PROBE_BYTES = 16  # of a file's start, which tell a playlist
# Numbers are bounded, so that none overflows. A stream's own details follow it on lines that are indented further.
_STREAM = re.compile(r"^( +)Stream #0:(\d{1,9})\S*: Video: (.*)((?:\n\1 (?! *Stream #).*)*)", re.MULTILINE)
_SOUND = re.compile(r"^ +Stream #0:(\d{1,9})\S*: Audio: (\w+)(.*)", re.MULTILINE)
_PICTURE = re.compile(r", (\w+)(?:\(([^)]*)\))?\)?, ([1-9]\d{0,8})x([1-9]\d{0,8})")
_DECIMAL = r"\d{1,9}(?:\.\d+)?"
_DATE = r" *: (\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(?:\.\d+)?(Z|[+-]\d\d:?\d\d)?"
_UNSET_CLOCK = ("1904:01:01", "1970:01:01")  # where the counts of MP4 and of Unix start
_NOT_FOOTAGE = "(timed thumbnails)", "(still image)"  # as ffmpeg marks a track
# A track of stills, as in a motion photo's clip, has under this many frames a second and this share of the most.
_STILLS_RATE, _STILLS_SHARE = 10, 0.25


class SoundTrack(NamedTuple):
    stream: int
    codec: str
    start: float  # seconds, as the file counts them
    is_ambisonic: bool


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
    start: float  # seconds, as the file counts them
    sound_tracks: tuple[SoundTrack, ...]  # the default one first
    libavformat: tuple[int, int] | None  # the version of ffmpeg's library

    @property
    def has_sound(self) -> bool:
        return bool(self.sound_tracks)

    @property
    def is_decoded(self) -> bool:
        """Whether ffmpeg has seen a frame. Until then it knows neither the pixels' format nor their colours."""
        return self.pixel_format != "none"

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
        (line, _describe(int(stream), line, details, picture, text))
        for _, stream, line, details in _STREAM.findall(text)
        if (picture := _PICTURE.search(line)) and "(attached pic)" not in line
    ]
    if not streams:
        raise InputError(f"{name}: {'it holds no video stream' if 'Input #0' in text else 'not a picture or a video'}")
    return _main_track(streams)


def _main_track(streams: list[tuple[str, VideoInfo]]) -> VideoInfo:
    """Footage that can be decoded; and then as a player chooses: the default track, and among equals the largest."""
    least_rate = min(_STILLS_RATE, _STILLS_SHARE * max(info.rate or 0 for _, info in streams))

    def merit(line: str, info: VideoInfo) -> tuple[bool, bool, bool, int]:
        is_stills = any(mark in line for mark in _NOT_FOOTAGE) or (info.rate is not None and info.rate < least_rate)
        return info.codec != "none", not is_stills, "(default)" in line, info.size[0] * info.size[1]

    return max(streams, key=lambda each: merit(*each))[1]


def _sound_tracks(text: str) -> tuple[SoundTrack, ...]:
    found = sorted(_SOUND.findall(text), key=lambda each: "(default)" not in each[2])
    return tuple(SoundTrack(int(stream), codec, _start(line), "ambisonic" in line) for stream, codec, line in found)


def _start(line: str) -> float:
    start = re.search(rf", start (-?{_DECIMAL})", line)
    return float(start[1]) if start else 0.0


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
        start=_start(line),
        sound_tracks=_sound_tracks(text),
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
