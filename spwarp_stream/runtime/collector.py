"""Keeping Python's garbage collector out of start-up."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def loading() -> Iterator[None]:
    """For a block that imports much. Its objects are no garbage, so the collector need not scan them as they come."""
    if not gc.isenabled():
        yield
        return
    modules = len(sys.modules)
    gc.disable()
    try:
        yield
        if len(sys.modules) > modules:
            _make_old()
    finally:
        gc.enable()


def _make_old() -> None:
    """Move all objects to the oldest generation, where they can still be collected."""
    if gc.get_freeze_count():  # what the program froze must stay so
        gc.collect(1)
    else:
        gc.freeze()
        gc.unfreeze()
