"""All that is asked of numba's private names: a quick start, and caches that cannot be written.

Any release of numba may change these names. Each function here then says that it cannot help, and the caller goes on
with the public interface.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numba

_NEWEST_TRIED = 0, 68  # the latest numba whose cached code is known to run without the compiler's imports


def undocumented_flags(*names: str) -> dict[str, bool]:
    """Those of the options of ``numba.jit`` that this numba has, switched on."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: True for name in names if hasattr(CPUTargetOptions, name)}


def load_cached(dispatcher: Any, signature: tuple[Any, ...]) -> bool | None:
    """Give the dispatcher its code from a cache. Returns whether a cache had the code, or None if that is unknown."""
    try:
        from numba.core.compiler_lock import global_compiler_lock
        from numba.core.runtime import rtsys

        context = dispatcher.targetctx
        with global_compiler_lock:
            if numba.version_info.short > _NEWEST_TRIED:
                context.refresh()  # imports all that compiling needs, which is most of the public way's time
            rtsys.initialize(context)
            for cache in _caches(dispatcher):
                if (code := cache._load_overload(signature, context)) is not None:
                    dispatcher.add_overload(code)
                    return True
        return False
    except Exception:  # a changed name or a damaged file: the public way does without the one and mends the other
        return None


def _caches(dispatcher: Any) -> Iterator[Any]:
    """The dispatcher's own cache, and then those that numba passes over because this user cannot write there."""
    from numba.core import caching

    if isinstance(dispatcher._cache, caching.FunctionCache):
        yield dispatcher._cache
    function = dispatcher.py_func
    named = [caching.UserProvidedCacheLocator] if vars(numba.config)["CACHE_DIR"] else []
    for kind in (*named, caching.InTreeCacheLocator, caching.UserWideCacheLocator):
        locator: Any = kind(function, function.__code__.co_filename)
        if os.path.isdir(locator.get_cache_path()) and not _can_write(locator):
            with suppress(OSError):  # the function's file is missing, so nothing tells whether the cache is stale
                yield _cache_at(locator, function)


def _can_write(locator: Any) -> bool:
    try:
        locator.ensure_cache_path()
    except OSError:
        return False
    return True


def _cache_at(locator: Any, function: Any) -> Any:
    from numba.core import caching

    class Chosen:
        @staticmethod
        def from_function(*_: object) -> Any:
            return locator

    class Files(caching.CompileResultCacheImpl):
        _locator_classes: list[Any] = [Chosen]

    class Cache(caching.FunctionCache):
        _impl_class = Files

    return Cache(function)
