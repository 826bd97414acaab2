"""The ``spwarp-stream`` command. In: flags and file names. Out: files, a summary and an exit status."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress

from ..errors import OptionError, StitchError
from ..runtime.limits import check_address_space
from .arguments import parse

# A request to end, a terminal that closes, and Windows' Ctrl-Break.
_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 on failure, 2 on wrong usage and 130 when interrupted."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    if argv is None:
        # BLAS is held to one thread anyway, so it need not start one per core and reserve memory for each.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        logging.getLogger("tifffile").addHandler(logging.NullHandler())  # damage is reported in our own one line
    if argv is None and threading.current_thread() is threading.main_thread():
        for number in _ENDING_SIGNALS:
            if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, _interrupt_once)
    try:
        check_address_space()
        from .commands import run

        return run(arguments)
    except StitchError as error:
        return _fail(str(error), 2 if isinstance(error, OptionError) else 1)
    except MemoryError:
        return _fail("out of memory; try a lower --scale", 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)


def _interrupt_once(*_: object) -> None:
    """Clean up as after Ctrl-C. A terminal and its shell each send a hang-up; the second must not cut in."""
    for number in _ENDING_SIGNALS:
        signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt


def _fail(message: str, status: int) -> int:
    with suppress(OSError):  # the terminal has closed
        print(f"spwarp-stream: error: {' '.join(message.splitlines())}", file=sys.stderr)
    return status
