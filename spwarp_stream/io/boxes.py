"""The boxes that MP4, MOV, HEIC and AVIF files are made of (ISO/IEC 14496-12)."""

import io
from collections.abc import Iterator
from typing import BinaryIO


def boxes_in(file: BinaryIO) -> Iterator[tuple[bytes, int]]:
    """Each box's name and the length of its content, with the file at that content. The last may be cut short."""
    start, size = 0, file.seek(0, io.SEEK_END)
    while start + 8 <= size:
        file.seek(start)
        length, name = int.from_bytes(file.read(4)), file.read(4)
        if length == 1:  # the real length follows, in 64 bits
            length = int.from_bytes(file.read(8))
        start = max(min(start + length, size), file.tell()) if length else size
        yield name, start - file.tell()


def boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each box's name and content."""
    file = io.BytesIO(data)
    return ((name, file.read(length)) for name, length in boxes_in(file))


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
