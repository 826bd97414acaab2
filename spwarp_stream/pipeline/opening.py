"""Opening a source and loading the library, each while the other waits."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from importlib import import_module
from typing import Any

from ..io.source import Source
from ..options import Options
from ..runtime.garbage_collection import gc_paused
from ..runtime.limits import check_address_space


def open_and_load(source: Any, options: Options) -> "closing[Source]":
    """Numba loads while ffmpeg probes a video, and the rest of the pipeline while it decodes."""
    check_address_space()
    with gc_paused(), ExitStack() as on_error:
        with ThreadPoolExecutor(1, "spwarp-import") as importer:
            importer.submit(import_module, "numba")  # if that fails, so does the import below
            frames = on_error.enter_context(closing(Source(source, options)))
        import_module(".stitching", __package__)
        on_error.pop_all()
    return closing(frames)
