"""Keeping Python's garbage collector out of start-up."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def gc_paused() -> Iterator[None]:
    """Pause the collector for a block of imports. What they create stays alive, so scanning it only costs time."""
    if not gc.isenabled():
        yield
        return
    modules = len(sys.modules)
    gc.disable()
    try:
        yield
        if len(sys.modules) > modules:
            _promote_all()
    finally:
        gc.enable()


def _promote_all() -> None:
    """Move all objects to the oldest generation, where they can still be collected."""
    if gc.get_freeze_count():  # what the program froze must stay so
        gc.collect(1)
    else:
        gc.freeze()
        gc.unfreeze()
