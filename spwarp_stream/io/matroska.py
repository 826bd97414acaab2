"""Raw frames as a Matroska stream (RFC 9559), which tells ffmpeg both their usual rate and each one's own time.

With times alone ffmpeg guesses the rate from the first 5 MB, which hold too few large frames. It then takes the clock's
rate for that of the frames, and declares an H.264 level that phones refuse.
"""

from ..runtime.types import Size

_TICK_NANOSECONDS = 1000
_UNKNOWN_LENGTH = b"\xff"
_VIDEO_TRACK = 1  # the type's code
_BLOCK_HEADER = b"\x81\0\0\x80"  # track 1, at its cluster's time, a keyframe
_IDS = {
    "EBML": "1a45dfa3", "DocType": "4282", "Segment": "18538067", "Info": "1549a966", "TimestampScale": "2ad7b1",
    "Tracks": "1654ae6b", "TrackEntry": "ae", "TrackNumber": "d7", "TrackType": "83", "CodecID": "86",
    "DefaultDuration": "23e383", "Video": "e0", "PixelWidth": "b0", "PixelHeight": "ba", "UncompressedFourCC": "2eb524",
    "Cluster": "1f43b675", "Timestamp": "e7", "SimpleBlock": "a3",
}  # fmt: skip


def stream_header(size: Size, interval: float) -> bytes:
    """For YUV 4:2:0 frames that are usually ``interval`` seconds apart."""
    picture = _number("PixelWidth", size[0]) + _number("PixelHeight", size[1]) + _element("UncompressedFourCC", b"I420")
    track = _number("TrackNumber", 1) + _number("TrackType", _VIDEO_TRACK) + _element("CodecID", b"V_UNCOMPRESSED")
    track += _number("DefaultDuration", round(interval * 1e9)) + _element("Video", picture)
    return (
        _element("EBML", _element("DocType", b"matroska"))
        + bytes.fromhex(_IDS["Segment"])
        + _UNKNOWN_LENGTH
        + _element("Info", _number("TimestampScale", _TICK_NANOSECONDS))
        + _element("Tracks", _element("TrackEntry", track))
    )


def frame_header(seconds: float, frame_bytes: int) -> bytes:
    """What goes before a frame's planes."""
    time = _number("Timestamp", round(seconds * 1e9 / _TICK_NANOSECONDS))
    return _element("Cluster", time + _element("SimpleBlock", _BLOCK_HEADER, frame_bytes), frame_bytes)


def _element(name: str, content: bytes, bytes_to_follow: int = 0) -> bytes:
    length = b"\1" + (len(content) + bytes_to_follow).to_bytes(7)  # the first byte says that seven follow
    return bytes.fromhex(_IDS[name]) + length + content


def _number(name: str, value: int) -> bytes:
    return _element(name, value.to_bytes(8))
