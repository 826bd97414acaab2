"""Joining strips into the full-size picture, which need not fit in memory."""

import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

from ..io.array_store import temporary_space, write_all
from ..runtime.types import Array, Box
from ..runtime.workers import Workers
from .sampling import MaskedImage

STRIP_PIXELS = 150_000  # a few megabytes of working arrays for each thread
_MIN_STRIP_ROWS = 4  # on a very wide canvas: spreads the cost of setting up each keyframe
_IN_MEMORY_BYTES = 512 << 20  # a larger image is kept in a temporary file

Strip = Callable[[Box], MaskedImage]  # renders some rows of the canvas


def assemble(strip: Strip, box: Box, dtype: np.dtype[Any], workers: Workers, pixels: int) -> MaskedImage:
    """Join strips of about that many ``pixels`` into an image of ``dtype``, and its mask."""
    left, top, right, bottom = box
    rows = max(pixels // (right - left), _MIN_STRIP_ROWS)

    def make(y: int) -> MaskedImage:
        image, mask = strip((left, y, right, min(y + rows, bottom)))
        if image.dtype != dtype:
            image = (image / np.iinfo(image.dtype).max).astype(dtype)
        return MaskedImage(image[..., 0] if image.shape[2] == 1 else image, mask)

    image, mask = _RowBuffer(bottom - top), _RowBuffer(bottom - top)
    for part, covered in workers.imap(make, range(top, bottom, rows)):
        image.append(part)
        mask.append(covered)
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
