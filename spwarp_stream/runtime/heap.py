"""Handing freed memory back to the system."""

import ctypes
import sys
from collections.abc import Callable
from functools import cache

_FEWEST_KEYFRAMES = 4  # with fewer, little has been freed, and faulting it in again would take a tenth of the time


def release_free_memory(keyframes: int) -> None:
    """For the end of a stage. glibc keeps what each thread has freed for that thread, so the stages' peaks add up."""
    if keyframes >= _FEWEST_KEYFRAMES and (trim := _malloc_trim()):
        trim(ctypes.c_size_t(0))


@cache
def _malloc_trim() -> Callable[..., int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
