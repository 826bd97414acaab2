"""Handing freed memory back to the system."""

import ctypes
import sys
from collections.abc import Callable
from functools import cache

# With fewer keyframes little has been freed, and faulting it in again would cost more than it is worth.
_FEWEST_KEYFRAMES, _FEWEST_AT_THE_END = 30, 4


def release_free_memory(keyframes: int, is_last: bool = False) -> None:
    """Between stages. glibc keeps what a thread has freed for that thread, and the picture is too large to reuse it."""
    if keyframes >= (_FEWEST_AT_THE_END if is_last else _FEWEST_KEYFRAMES) and (trim := _malloc_trim()):
        trim(ctypes.c_size_t(0))


@cache
def _malloc_trim() -> Callable[..., int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
