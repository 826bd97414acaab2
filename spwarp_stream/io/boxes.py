"""The boxes that MP4, MOV, HEIC and AVIF files are made of (ISO/IEC 14496-12)."""

from collections.abc import Iterator


def boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each box's name and content. The last may be cut short."""
    start = 0
    while start + 8 <= len(data):
        length, header = int.from_bytes(data[start : start + 4]), 8
        if length == 1:  # the real length follows, in 64 bits
            length, header = int.from_bytes(data[start + 8 : start + 16]), 16
        end = start + max(length, header) if length else len(data)
        yield data[start + 4 : start + 8], data[start + header : end]
        start = end


class Fields:
    """Reads the big-endian numbers of a box in turn."""

    def __init__(self, content: bytes) -> None:
        self._content, self._position = content, 0

    def take(self, size: int) -> int:
        self._position += size
        if self._position > len(self._content):
            raise ValueError("a box ends early")
        return int.from_bytes(self._content[self._position - size : self._position])

    def rest(self) -> bytes:
        return self._content[self._position :]
