"""Making the first call of a process quicker."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module


@contextmanager
def loading() -> Iterator[None]:
    """Around imports and kernel loads, whose many lasting objects the collector would scan again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            if not gc.get_freeze_count():  # otherwise the program has frozen objects of its own
                gc.freeze()
                gc.unfreeze()  # leaves them all in the oldest generation, unscanned
            gc.enable()


def preload(module: str) -> None:
    """Import one of the package's modules, with all that it needs."""
    name = f"{__name__.partition('.')[0]}.{module}"
    if name not in sys.modules:
        with loading():
            import_module(name)
        # Once glibc has freed a block this large, it keeps smaller ones instead of mapping each anew.
        bytes(16 << 20)
