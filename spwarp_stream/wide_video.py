"""The result of playing a pan or joining a rig: frames that are made as they are asked for."""

import weakref
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from .errors import OutputError, StitchError
from .io.opencv import as_bgr
from .options import Options, require_choice
from .runtime.garbage_collection import gc_paused
from .runtime.progress import reporting
from .runtime.types import AnyPath, Pixels

if TYPE_CHECKING:
    from .panorama import Layout
    from .scene.layout_data import LayoutData
    from .video.opening import OpenVideo


class WideVideo:
    """An iterator of wide frames, from `stitch_rig` or `Layout.play`. Nothing is read until it is used.

    Each frame is a new array of one size: (H, W, 3) in the order of ``channels``, or (H, W) for grey input, in the
    input's dtype. To stop early, call `close` or use it in a ``with`` block.

    Examples
    --------
    >>> import spwarp_stream as sp
    >>> with sp.stitch("sample_data/photos").layout.play("sample_data/photos") as video:
    ...     next(video).ndim
    3
    """

    def __init__(self, source: Any, options: Options, layout: "LayoutData | None") -> None:
        self._arguments, self._channels = (source, options, layout), options.channels
        self._video: OpenVideo | None = None
        self._is_closed = False

    def _opened(self) -> "OpenVideo":
        if self._video is None:
            if self._is_closed:
                raise StitchError("the video was closed before it was used")
            with gc_paused():
                from .video.opening import open_video

            self._is_closed = True  # if this fails, iterables have been used up
            self._video, self._is_closed = open_video(*self._arguments), False
            weakref.finalize(self, self._video.close)
        return self._video

    @property
    def layout(self) -> "Layout":
        """The geometry, to save and use again. For a new rig, asking for it calibrates the cameras."""
        from .panorama import Layout

        return Layout(replace(self._opened().layout, channels=self._channels))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Pixels:
        if self._is_closed:
            raise StopIteration
        try:
            image = next(self._opened().images).image
        except BaseException:
            self.close()
            raise
        return as_bgr(image) if self._channels == "bgr" else image

    def save(self, path: AnyPath, *, progress: bool = False) -> None:
        """Write the remaining frames to ``path`` as MP4, MOV, MKV or WebM, with the first source's timing and sound.

        Parameters
        ----------
        progress : bool
            Show a bar.

        Raises
        ------
        OutputError
            The extension is unknown, or the file cannot be written. An existing file stays as it was.
        """
        from .io.encoding import check_video_output, write_video

        require_choice("progress", progress, (True, False))
        check_video_output(path)
        if self._is_closed:
            raise OutputError(f"{path}: no frames are left to save")
        with self:
            video = self._opened()
            with reporting(progress, video.expected, "frame") as report:
                write_video(path, video.images, video.interval, video.sound, self._arguments[1].threads, report)

    def close(self) -> None:
        """Stop reading, and free the threads and the temporary store."""
        self._is_closed = True
        if self._video:
            self._video.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
