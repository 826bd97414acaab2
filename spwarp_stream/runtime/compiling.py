"""Compiling many kernels on all cores. Numba compiles one at a time, so other processes fill its cache meanwhile."""

import multiprocessing
import os
import pkgutil
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from importlib import import_module
from pathlib import Path

import numba
from tqdm import tqdm

from ..errors import OutputError
from .garbage_collection import gc_paused
from .jit import KERNELS, Kernel
from .limits import usable_cores

_PACKAGE = __name__.partition(".")[0]
_MOST_PROCESSES = 7  # besides this one: each takes 300 MB, and more would only wait for the longest kernel
_WINDOWLESS = getattr(subprocess, "CREATE_NO_WINDOW", 0)
_SERVE = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as module; module.serve()"


class Compilation:
    """Other processes start on the kernels at once. Whatever they fail to do is compiled here when it is loaded."""

    def __init__(self, kernels: Iterable[Kernel]) -> None:
        own = [each for each in kernels if each.function.__module__.startswith(_PACKAGE)]
        # Longest first, so that all processes end together.
        self._waiting = deque(sorted(own, key=lambda each: -each.bytecode_size))
        self._bar = tqdm(desc="compiling", total=len(own), unit="kernel", leave=False, disable=not _has_terminal())
        self._processes = list(_start_processes(min(_spare_cores(), len(own))))
        self._busy = [threading.Lock() for _ in self._processes]
        for arguments in zip(self._processes, self._busy, strict=True):
            threading.Thread(target=self._feed, args=arguments, daemon=True).start()

    def finish(self) -> None:
        while each := self._next():
            each.load()
            self._bar.update()
        for busy in self._busy:
            with busy:
                pass

    def close(self) -> None:
        self._waiting.clear()
        for process in self._processes:
            process.kill()
            process.wait()
        self._bar.close()

    def _next(self) -> Kernel | None:
        try:
            return self._waiting.popleft()
        except IndexError:
            return None

    def _feed(self, process: "subprocess.Popen[bytes]", busy: threading.Lock) -> None:
        assert process.stdin
        assert process.stdout
        with suppress(OSError), process.stdin, process.stdout:
            is_ready = process.stdout.readline()
            with busy:
                while is_ready and (each := self._next()):
                    process.stdin.write(_name(each).encode())
                    is_ready = process.stdout.readline()
                    self._bar.update()


def _name(kernel: Kernel) -> str:
    return f"{kernel.function.__module__} {kernel.function.__qualname__}\n"


def _has_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is none, a log window stands in for it, or it is closed
        return False


def _spare_cores() -> int:
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
        return 0  # a program that embeds Python would start itself again
    if multiprocessing.parent_process():
        return 0  # one of a pool, whose other workers have the cores
    return min(usable_cores() - 1, _MOST_PROCESSES)


def _start_processes(count: int) -> Iterator["subprocess.Popen[bytes]"]:
    cache = vars(numba.config)["CACHE_DIR"]  # a program may have set it there, and not in the environment
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "OPENBLAS_NUM_THREADS": "1"}
    with suppress(OSError):
        for _ in range(count):
            yield subprocess.Popen(
                [sys.executable, "-c", _SERVE, *map(str, sys.path)],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=environment,
                creationflags=_WINDOWLESS,
            )


def serve() -> None:
    """Compile each kernel that a line of standard input names. An empty line asks for the next."""
    answers = os.dup(1)
    os.dup2(2, 1)  # numba's debugging options print
    os.write(answers, b"\n")
    for line in sys.stdin:
        with gc_paused():
            import_module(line.split()[0])
        next(each for each in KERNELS if _name(each) == line).load()
        os.write(answers, b"\n")


def compile_everything() -> int:
    """Fill the cache with every kernel of the library, and return their number."""
    with gc_paused():
        for module in pkgutil.walk_packages(import_module(_PACKAGE).__path__, f"{_PACKAGE}."):
            if not module.name.endswith("__main__"):
                import_module(module.name)
    if not all(each.can_be_cached() for each in KERNELS):
        raise OutputError("the compiled kernels cannot be kept; set NUMBA_CACHE_DIR to a folder that can be written")
    with closing(Compilation(KERNELS)) as compilation:
        compilation.finish()
    for each in KERNELS:
        each.load()
    return len(KERNELS)
