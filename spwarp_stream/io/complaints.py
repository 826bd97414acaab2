"""Which of the decoder's complaints mean that a video's picture is damaged."""

import re
from collections.abc import Iterable

from .probe import VideoInfo

# H.264 is told to forget a frame from before the first keyframe, as after any cut in open groups of pictures.
_HARMLESS = re.compile(rb"mmco: unref short failure|Last message repeated")
# After a seek, the frames that lead up to the keyframe refer to earlier ones. The decoder drops them.
_AFTER_A_SEEK = re.compile(
    rb"(?i)missing reference picture|reference picture missing|co located POCs unavailable|could not find ref with POC"
    rb"|number of reference frames .* exceeds max|error constructing the frame RPS"
)
_SPEAKER = re.compile(rb"\[(\w+) @ ")


def first_sign_of_damage(lines: Iterable[bytes], info: VideoInfo, has_sought: bool) -> bytes:
    """Empty if there is none. ffmpeg also tries each sound track as it opens a file, which is no matter here."""
    sound_decoders = tuple(track.codec.encode() for track in info.sound_tracks)
    for line in lines:
        is_of_sound = (speaker := _SPEAKER.match(line)) and speaker[1].startswith(sound_decoders)
        if line.strip() and not (is_of_sound or _HARMLESS.search(line) or (has_sought and _AFTER_A_SEEK.search(line))):
            return line
    return b""
