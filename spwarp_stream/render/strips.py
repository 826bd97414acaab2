"""Joining strips into the full-size picture, which need not fit in memory."""

import tempfile
from collections.abc import Callable, Sequence
from itertools import islice, pairwise
from typing import Any

import numpy as np

from ..io.array_store import temporary_space, write_all
from ..runtime.types import Array, Box
from ..runtime.workers import Workers
from .sampling import MaskedImage

STRIP_PIXELS = 150_000  # a few megabytes of working arrays for each thread
_MIN_STRIP_ROWS = 64  # spreads the cost of setting up each keyframe; a wide canvas's strips are then made in pieces
_IN_MEMORY_BYTES = 256 << 20  # a larger image is kept in a temporary file

Strip = Callable[[Box], MaskedImage]  # renders some rows of the canvas


def stacked(strips: Sequence[Strip]) -> Strip:
    """One that renders the channels of them all."""

    def strip(box: Box) -> MaskedImage:
        images, masks = zip(*(each(box) for each in strips), strict=True)
        return MaskedImage(np.dstack(images), masks[0])

    return strip if len(strips) > 1 else strips[0]


def assemble(strip: Strip, box: Box, dtype: np.dtype[Any], workers: Workers, pixels: int) -> MaskedImage:
    """Join strips of about that many ``pixels`` into an image of ``dtype``, and its mask."""
    left, top, right, bottom = box
    rows = min(max(pixels // (right - left), _MIN_STRIP_ROWS), bottom - top)
    pieces = max((right - left) * rows // pixels, 1)
    edges = list(pairwise(np.linspace(left, right, pieces + 1).astype(int).tolist()))

    def make(piece: Box) -> MaskedImage:
        image, mask = strip(piece)
        if image.dtype != dtype:
            image = (image / np.iinfo(image.dtype).max).astype(dtype)
        return MaskedImage(image[..., 0] if image.shape[2] == 1 else image, mask)

    image, mask = _RowBuffer(bottom - top), _RowBuffer(bottom - top)
    boxes = ((start, y, end, min(y + rows, bottom)) for y in range(top, bottom, rows) for start, end in edges)
    made = workers.imap(make, boxes)
    while band := list(islice(made, pieces)):
        for buffer, parts in zip((image, mask), zip(*band, strict=True), strict=True):
            buffer.append(np.hstack(parts) if pieces > 1 else parts[0])
    return MaskedImage(image.array(), mask.array())


class _RowBuffer:
    """An array that is filled from the top, in memory or, if it is large, in a file."""

    def __init__(self, height: int) -> None:
        self._height, self._filled = height, 0
        self._storage: Any = None

    def append(self, rows: Array) -> None:
        self._shape, self._dtype = (self._height, *rows.shape[1:]), rows.dtype
        with temporary_space():
            if self._storage is None:
                large = rows[0].nbytes * self._height > _IN_MEMORY_BYTES
                self._storage = tempfile.TemporaryFile(buffering=0) if large else np.empty(self._shape, rows.dtype)
            if isinstance(self._storage, np.ndarray):
                self._storage[self._filled : self._filled + len(rows)] = rows
            else:
                write_all(self._storage, rows)
        self._filled += len(rows)

    def array(self) -> Array:
        if isinstance(self._storage, np.ndarray):
            return self._storage
        with self._storage as file:
            return np.memmap(file, self._dtype, "r+", shape=self._shape)
