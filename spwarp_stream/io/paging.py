"""Reading through a picture that lies in a temporary file, without all of it coming to count as memory."""

import mmap
import sys
from typing import Any

from ..runtime.types import Array


def release_pages(array: Array) -> None:
    """Of a mapped array, or a view of one. What was written stays in the file. Any other array is left alone."""
    owner: Any = array
    while (base := getattr(owner, "base", None)) is not None:
        owner = base
    is_shared = isinstance(owner, mmap.mmap) and getattr(array, "mode", "c") != "c"
    if sys.platform != "win32" and is_shared:
        owner.madvise(mmap.MADV_DONTNEED)
