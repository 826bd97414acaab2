"""Numba kernels with fixed signatures, loaded on first use.

Kernels are serial and release the GIL. Threads come from a pool, because numba's own
``parallel=True`` does not survive two calling threads or a fork. Numba's cache hashes only a
kernel's own file, so its helpers and constants must stay in that file. What all kernels share is
hashed into their names.
"""

import logging
import pickle
import pkgutil
import re
import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from .collector import gc_paused

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_FLAGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}
_ARGUMENT = re.compile(r"(\w+)(?:\[(\d)\])?(!?)")  # one word of a signature: type code, rank, written
_SHARED_HASH = zlib.crc32(b"".join(pkgutil.get_data(__name__, name) or b"" for name in ("jit.py", "simd.py")))
_NEWEST_TRIED = 0, 68  # the latest numba whose private names ``_load_quickly`` is known to work with
KERNELS: list["Kernel"] = []


class _CompileNotice(event.Listener):
    def __init__(self) -> None:
        self.compiled = False

    def on_start(self, _: Any) -> None:
        if not self.compiled:
            logging.getLogger("spwarp_stream").warning(
                "spwarp_stream: compiling kernels for this machine, which takes under a minute, once"
            )
        self.compiled = True

    def on_end(self, _: Any) -> None:
        pass


def _load_quickly(dispatcher: Any, signature: tuple[Any, ...]) -> bool:
    """Load cached code without first importing all that numba needs for compiling, as its public way does."""
    if numba.version_info.short > _NEWEST_TRIED:
        return False
    rtsys.initialize(dispatcher.targetctx)
    try:
        cached = dispatcher._cache._load_overload(signature, dispatcher.targetctx)
    except OSError:
        return False
    if cached is not None:
        dispatcher.add_overload(cached)
    return cached is not None


class Kernel:
    """A compiled function that takes any array layout, so that it never compiles twice."""

    def __init__(self, function: Callable[..., Any], signature: str, brief: bool) -> None:
        self.function = function
        function.__qualname__ += f"_{_SHARED_HASH:08x}"
        self._flags: dict[str, Any] = {**_FLAGS, "nogil": not brief}
        self._arguments = _ARGUMENT.findall(signature)
        self._inputs = [
            (position, None if code == "px" else np.dtype(code))
            for position, (code, rank, written) in enumerate(self._arguments)
            if rank and not written
        ]
        self._dispatcher: Any = None
        KERNELS.append(self)

    def __call__(self, *arguments: Any) -> Any:
        if self._dispatcher is None:
            self._load_or_compile_all()
        prepared = list(arguments)
        for position, dtype in self._inputs:
            prepared[position] = np.ascontiguousarray(prepared[position], dtype)
        return self._dispatcher(*prepared)

    def signatures(self) -> list[tuple[Any, ...]]:
        def numba_type(code: str, rank: str, written: str) -> Any:
            scalar = numba.from_dtype(np.dtype(code))
            return numba.types.Array(scalar, int(rank), "C", readonly=not written) if rank else scalar

        generic = any(code == "px" for code, _, _ in self._arguments)
        return [
            tuple(numba_type(pixel if code == "px" else code, rank, written) for code, rank, written in self._arguments)
            for pixel in (("u1", "u2") if generic else ("",))
        ]

    def compile(self, cache: bool = True) -> Any:
        try:
            dispatcher = numba.jit(cache=cache, **self._flags)(self.function)
            for signature in self.signatures():
                try:
                    if not (cache and _load_quickly(dispatcher, signature)):
                        dispatcher.compile(signature)
                except (EOFError, pickle.UnpicklingError):  # a cache file was cut short, as by a power cut
                    dispatcher.recompile()  # which empties this kernel's cache
                    dispatcher.compile(signature)
        except (RuntimeError, OSError):
            if not cache:
                raise
            return self.compile(cache=False)  # no cache directory can be written
        dispatcher.disable_compile()
        return dispatcher

    def _load_or_compile_all(self) -> None:
        # One miss means a cold cache. Filling it now spares later runs on other kinds of input.
        notice = _CompileNotice()
        with global_compiler_lock, event.install_listener("numba:compile", notice):
            for each in (self, *KERNELS):
                if each._dispatcher is None and (each is self or notice.compiled):
                    with gc_paused():  # one at a time, since compiling does leave garbage
                        each._dispatcher = each.compile()


def kernel(signature: str, brief: bool = False) -> Callable[[Function], Function]:
    """Compile a function for one signature, such as ``"f4[2] i8 f4[1]!"``.

    A word is a numpy type code, then an array's rank in brackets, then ``!`` if the kernel writes
    to it. The code ``px`` stands for both uint8 and uint16. A ``brief`` kernel keeps the GIL, since
    getting it back from another thread would take longer than the kernel does.
    """

    def decorate(function: Function) -> Function:
        return cast(Function, Kernel(function, signature, brief))

    return decorate


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only the kernels of its own file call."""
    flags: dict[str, Any] = {**_FLAGS, "no_cpython_wrapper": True, "forceinline": True}
    return numba.jit(**flags)(function)
