"""``stitch`` and ``stream``. The stitcher is imported only once the source is open."""

from collections.abc import Callable, Generator
from contextlib import closing, nullcontext
from typing import TYPE_CHECKING, Any, Unpack

from .options import Keywords, Options, require
from .pipeline.opening import open_and_load
from .runtime.workers import serial_blas

if TYPE_CHECKING:
    from .panorama import Panorama
    from .stitcher import Update


def stitch(
    source: Any, *, progress: Callable[["Update"], object] | None = None, **options: Unpack[Keywords]
) -> "Panorama":
    """Make a panorama from a video, a folder, a pattern, a list of paths, or an iterable of frames.

    Frames are (H, W), (H, W, 3) RGB or (H, W, 4) RGBA arrays, or PIL images. ``progress`` is called
    with each frame's ``Update``. docs/api.md describes the options.

    >>> stitch("sample_data/pan.mp4").save("panorama.jpg")
    """
    require(progress is None or callable(progress), "progress", progress, "a function")
    with open_and_load(source, Options.parse(options)) as frames:
        from .stitcher import Stitcher

        # Limiting BLAS once is cheaper than for each frame, but must not slow the caller's own code.
        alone = serial_blas() if frames.files and not progress else nullcontext()
        with alone, Stitcher(**options) as stitcher, closing(stitcher._run(frames)) as updates:
            for update in updates:
                if progress:
                    progress(update)
            return stitcher.panorama()


def stream(source: Any, **options: Unpack[Keywords]) -> Generator["Update", None, None]:
    """Like ``stitch``, but yield an ``Update`` for each frame as it is pulled.

    Any update can give a preview or a panorama of the frames so far, also after the loop has ended
    or the source has raised.
    """
    checked = Options.parse(options)

    def updates() -> Generator["Update", None, None]:
        with open_and_load(source, checked) as frames:
            from .stitcher import Stitcher

            yield from Stitcher(**options)._run(frames)

    return updates()
