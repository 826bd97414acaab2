"""Arrays that are kept for later without keeping them all in memory."""

import mmap
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np

from ..errors import OutputError
from ..runtime.types import Array

StoredArray = Callable[[], Array]

_MEMORY_BUDGET = 16 << 20  # bytes; the coarse copies of a short pan, which are read many times
_RESERVE = 64 << 20  # bytes more, where no file can be made: a short input then needs no temporary folder


@contextmanager
def temporary_space() -> Iterator[None]:
    """For a block that writes temporary files: its OSError becomes an error that says what to do."""
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"{tempfile.gettempdir()}: cannot hold temporary data ({error.strerror}); free some space or set TMPDIR"
        ) from None


class ArrayStore:
    """Holds arrays in memory up to a budget, and then in a temporary file.

    The file has no name, so nothing is left behind however the process ends. Arrays come back
    mapped, and count as memory only while they are in use.
    """

    def __init__(self, budget: int = _MEMORY_BUDGET) -> None:
        self._budget, self._reserve = budget, _RESERVE
        self._files: dict[int, IO[bytes]] = {}  # by process, so that a fork does not write over its parent
        self._lock = threading.Lock()
        self.close = weakref.finalize(self, _close_all, self._files)

    def put(self, array: Array) -> StoredArray:
        array = np.ascontiguousarray(array)
        with self._lock, temporary_space():
            if array.nbytes <= self._budget:
                self._budget -= array.nbytes
                return lambda: array
            try:
                if os.getpid() not in self._files:
                    self._files[os.getpid()] = tempfile.TemporaryFile(buffering=0)
            except OSError:
                if array.nbytes > self._reserve:
                    raise
                self._reserve -= array.nbytes
                return lambda: array
            file = self._files[os.getpid()]
            end = file.seek(0, os.SEEK_END)
            offset = file.seek(end + -end % mmap.ALLOCATIONGRANULARITY)
            write_all(file, array)
        return partial(self._map, file, offset, array.nbytes, array.dtype, array.shape)

    def _map(self, file: IO[bytes], offset: int, length: int, dtype: Any, shape: tuple[int, ...]) -> Array:
        mapped = mmap.mmap(file.fileno(), length, access=mmap.ACCESS_READ, offset=offset)
        return np.frombuffer(mapped, dtype).reshape(shape)


def write_all(file: IO[bytes], array: Array) -> None:
    remaining = np.ascontiguousarray(array).data.cast("B")
    while remaining:
        remaining = remaining[file.write(remaining) :]


def _close_all(files: dict[int, IO[bytes]]) -> None:
    for file in files.values():
        file.close()
