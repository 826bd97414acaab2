"""A video file's sound, on the clock of its frames."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .decoding import INDEXED
from .ffmpeg import input_arguments
from .probe import VideoInfo

# Broadcast containers, whose time ffmpeg counts from the first of the streams that it reads, not from the file's start.
_COUNTED_PER_STREAM = ("mpegts", "mpeg", "ogg")
_OMNIDIRECTIONAL = "pan=mono|c0=c0"  # the first ambisonic channel; ffmpeg cannot mix the others down


class Sound(NamedTuple):
    path: Path
    info: VideoInfo

    def readings(self, start: float, rate: int) -> Iterator["Reading"]:
        """One for each track, the best first. Only trying a track tells whether ffmpeg can decode it.

        The samples come at ``rate`` per second from ``start`` on the frames' clock, with silence in any gap.
        """
        seeks = start > 0 and self.info.container in INDEXED
        opening = [*(["-ss", f"{start:.6f}"] if seeks else []), *input_arguments(self.path)]
        for track in self.info.sound_tracks:
            delay = track.start - self.info.start if self.info.container in _COUNTED_PER_STREAM else 0
            filters = [_OMNIDIRECTIONAL] if track.is_ambisonic else []
            filters += [f"asetpts=PTS+({delay - (0 if seeks else start):.6f})/TB", "atrim=start=0"]
            yield Reading(opening, track.stream, ",".join([*filters, f"aresample={rate}:async=1:first_pts=0"]))


class Reading(NamedTuple):
    """What ffmpeg needs to read one track."""

    opening: list[str]  # the arguments that open the file
    stream: int
    filters: str
