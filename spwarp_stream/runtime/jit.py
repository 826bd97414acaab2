"""Numba kernels with fixed signatures, loaded on first use.

Kernels are serial and release the GIL. Threads come from a pool, because numba's own
``parallel=True`` does not survive two calling threads or a fork. Numba's cache hashes only a
kernel's own file, so its helpers and constants must stay in that file. What all kernels share is
hashed into their names.
"""

import logging
import os
import pickle
import pkgutil
import re
import sys
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType
from typing import Any, Literal, TypeVar, cast

import numba
import numpy as np

from .garbage_collection import gc_paused
from .numba_internals import load_cached, undocumented_flags

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_FLAGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    **undocumented_flags("no_cfunc_wrapper"),
}
_HELPER_FLAGS: dict[str, Any] = {**_FLAGS, "forceinline": True, **undocumented_flags("no_cpython_wrapper")}
_ARGUMENT = re.compile(r"(\w+)(?:\[(\d)\])?(!?)")  # one word of a signature: type code, rank, written
_SHARED_FILES = "jit.py", "simd.py", "interpolation.py", "windowed_sinc.py", "quantiles.py"
_LOADING = threading.RLock()
KERNELS: list["Kernel"] = []


def _shared_code(name: str) -> bytes:
    """The source, or else the bytecode. A frozen program may have neither file; numba then watches its executable."""
    for file in (name, name + "c"):
        with suppress(OSError):
            return pkgutil.get_data(__name__, file) or b""
    return b""


_SHARED_HASH = zlib.crc32(b"".join(map(_shared_code, _SHARED_FILES)))


def _name_installed_file(function: Any) -> None:
    """Numba caches a function by the file that its code names, and bytecode names a source that is not installed."""
    code, installed = function.__code__, function.__globals__.get("__file__") or ""
    if getattr(sys, "frozen", False):  # a relative name would give each current folder a cache of its own
        function.__code__ = code.replace(co_filename=os.path.join(os.path.dirname(sys.executable), code.co_filename))
    elif installed.endswith(".pyc") and os.path.isfile(installed):
        function.__code__ = code.replace(co_filename=installed)


class _ColdCache:
    """Is told that a kernel is not in the cache. If it is a common one, no others will be, so all are started on."""

    announced = False

    def __init__(self, wanted: "Kernel") -> None:
        self._wanted: Kernel | None = wanted
        self.compilation: Any = None

    def on_miss(self) -> None:
        if not _ColdCache.announced:
            _ColdCache.announced = True
            logging.getLogger("spwarp_stream").warning(
                "spwarp_stream: compiling kernels for this machine, which takes under a minute, once"
            )
        wanted, self._wanted = self._wanted, None
        if wanted and not wanted.rare:
            others = [each for each in KERNELS if not (each.rare or each is wanted or each._dispatcher)]
            if others and wanted.can_be_cached():
                from .compiling import Compilation

                self.compilation = Compilation(others)


class Kernel:
    """A compiled function that takes any array layout, so that it never compiles twice."""

    def __init__(self, function: Callable[..., Any], signature: str, brief: bool, rare: bool = False) -> None:
        self.function, self.rare = function, rare
        function.__qualname__ += f"_{_SHARED_HASH:08x}"
        _name_installed_file(function)
        self._flags: dict[str, Any] = {**_FLAGS, "nogil": not brief}
        self._arguments = _ARGUMENT.findall(signature)
        self._inputs = [
            (position, np.dtype(code))
            for position, (code, rank, written) in enumerate(self._arguments)
            if rank and not written
        ]
        self._dispatcher: Any = None
        KERNELS.append(self)

    def __call__(self, *arguments: Any) -> Any:
        if self._dispatcher is None:
            self._load_with_the_rest()
        prepared = list(arguments)
        for position, dtype in self._inputs:
            prepared[position] = np.ascontiguousarray(prepared[position], dtype)
        return self._dispatcher(*prepared)

    @property
    def bytecode_size(self) -> int:
        """With that of its helpers: a guess at how long it takes to compile."""
        code = self.function.__code__
        helpers = (getattr(self.function.__globals__.get(name), "py_func", None) for name in code.co_names)
        return len(code.co_code) + sum(len(each.__code__.co_code) for each in helpers if each)

    def can_be_cached(self) -> bool:
        try:
            numba.jit(cache=True)(self.function)
        except RuntimeError:
            return False
        return True

    def load(self, on_miss: Callable[[], None] = lambda: None) -> None:
        """From the cache, or else compile it."""
        with _LOADING, gc_paused():  # for one kernel at a time, since compiling does leave garbage
            self._dispatcher = self._dispatcher or self.compile(on_miss=on_miss)

    def compile(self, cache: bool = True, on_miss: Callable[[], None] = lambda: None) -> Any:
        """``on_miss`` is called if no cache has the code: before compiling, where numba lets that be known."""
        signature = tuple(_numba_type(*argument) for argument in self._arguments)
        try:
            dispatcher = numba.jit(cache=cache, **self._flags)(self.function)
        except (RuntimeError, OSError):  # no cache directory can be written, though one may be read
            dispatcher = numba.jit(**self._flags)(self.function)
        is_cached = cache and load_cached(dispatcher, signature)
        if is_cached is False:
            on_miss()
        if not is_cached:
            try:
                _compile(dispatcher, signature)
            except OSError:  # the cache's disk is full, or its files are another user's
                if not cache:
                    raise
                if not dispatcher.signatures:
                    return self.compile(False, on_miss)
            if dispatcher.stats.cache_misses:
                on_miss()
        dispatcher.disable_compile()
        return dispatcher

    def _load_with_the_rest(self) -> None:
        cold = _ColdCache(self)
        with _LOADING:
            try:
                self.load(cold.on_miss)
                if cold.compilation:
                    cold.compilation.finish()
            finally:
                if cold.compilation:
                    cold.compilation.close()


def _compile(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    try:
        dispatcher.compile(signature)
    except (EOFError, pickle.UnpicklingError):  # a cache file was cut short, as by a power cut
        dispatcher.recompile()  # which empties this kernel's cache
        dispatcher.compile(signature)


class PixelKernel:
    """A kernel for each depth of pixel. Each has a cache file of its own, so two processes can compile them at once."""

    def __init__(self, function: Callable[..., Any], signature: str, brief: bool, rare: bool | str) -> None:
        self._position = [code for code, _, _ in _ARGUMENT.findall(signature)].index("px")
        self.by_depth: dict[int, Kernel] = {}
        for code in ("u1", "u2"):
            copy = FunctionType(function.__code__, function.__globals__)
            copy.__qualname__ += f"_{code}"
            self.by_depth[int(code[1])] = Kernel(copy, signature.replace("px", code), brief, rare in (True, code))

    def __call__(self, *arguments: Any) -> Any:
        return self.by_depth[arguments[self._position].itemsize](*arguments)


def _numba_type(code: str, rank: str, written: str) -> Any:
    scalar = numba.from_dtype(np.dtype(code))
    return numba.types.Array(scalar, int(rank), "C", readonly=not written) if rank else scalar


def kernel(signature: str, brief: bool = False, rare: bool | Literal["u2"] = False) -> Callable[[Function], Function]:
    """Compile a function for one signature, such as ``"f4[2] i8 f4[1]!"``.

    A word is a numpy type code, then an array's rank in brackets, then ``!`` if the kernel writes
    to it. The code ``px`` stands for both uint8 and uint16. A ``brief`` kernel keeps the GIL, since
    getting it back from another thread would take longer than the kernel does. A ``rare`` one, or with
    ``"u2"`` its uint16 version, is of no use to a plain pan, and is compiled only when it is called.
    """

    def decorate(function: Function) -> Function:
        if "px" in signature:
            return cast(Function, PixelKernel(function, signature, brief, rare))
        return cast(Function, Kernel(function, signature, brief, bool(rare)))

    return decorate


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that kernels call: those of its own file, or any if it is in one of ``_SHARED_FILES``."""
    return numba.jit(**_HELPER_FLAGS)(function)
