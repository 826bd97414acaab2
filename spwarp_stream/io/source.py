"""Any kind of source as one lazy sequence of frames."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from itertools import groupby
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from PIL import Image

from ..errors import InputError, OptionError
from ..imaging.frame import Frame, ReadLimits, UnreadableFrame
from ..options import Channels, Options
from ..runtime.workers import Workers
from .arrays import frame_from_array
from .listing import expand, is_video, without_companions
from .opencv import captured_frames, is_capture, swapped
from .raw_file import Development
from .standard_input import DASH, NAME, StandardInput, is_dash
from .stills import frame_from_image, is_raw, read_pages, read_still
from .video import Video

Prepared = TypeVar("Prepared")


def is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def names_files(source: Any) -> bool:
    return is_path(source) or (isinstance(source, list | tuple) and bool(source) and all(map(is_path, source)))


def in_rgb_order(source: Any, channels: Channels) -> Iterable[Any]:
    """The frames of a source that names no files."""
    if is_capture(source):
        return captured_frames(source)
    if isinstance(source, Image.Image) or _is_one_array(source):
        source = [source]
    elif isinstance(source, bytes) or not isinstance(source, Iterable):
        raise InputError(f"expected a path, a list of paths or an iterable of frames, not {type(source).__name__}")
    frames: Iterable[Any] = source
    return map(swapped, frames) if channels == "bgr" else frames


def one_per_camera(sources: Any, cameras: list[int] | None = None) -> list[Any]:
    """A rig's sources. ``cameras`` are the frames that its layout places, if it has one."""
    if is_path(sources) or not isinstance(sources, Iterable):
        raise InputError("a rig needs a list of sources, one for each camera")
    listed = list(sources)
    if cameras is not None and sorted(cameras) != list(range(len(listed))):
        raise InputError(f"the layout is for {len(cameras)} cameras, and needs a source for each, not {len(listed)}")
    if len(listed) < 2:
        raise InputError(f"a rig needs at least two cameras, not {len(listed)}")
    if sum(map(is_dash, listed)) > 1:
        raise InputError(f"only one camera can come from {NAME}")
    return listed


def as_frame(item: Any, index: int, limits: ReadLimits, development: Development) -> Frame | UnreadableFrame:
    """One array, PIL image or photo's path as a frame."""
    if is_path(item):
        files = expand(item)
        if len(files) > 1 or is_video(files[0]):
            raise InputError(f"{item}: not a single photo; pass a video or a folder to stitch() or stream()")
        return _try_read_still(files[0], limits, development)
    if isinstance(item, Image.Image):
        return frame_from_image(item, f"frame {index}", limits)
    return frame_from_array(item, f"frame {index}", limits)


def _try_read_still(path: Path, limits: ReadLimits, development: Development) -> Frame | UnreadableFrame:
    try:
        return read_still(path, limits, development)
    except InputError as error:
        return UnreadableFrame(str(error))


class Source:
    """Files are read ahead on threads. A caller's own iterable is never pulled early."""

    def __init__(
        self, source: Any, options: Options, labels: bool = False, times_optional: bool = False, timed: bool = False
    ) -> None:
        self._timed = timed
        self._options, self._limits = options, ReadLimits(options.max_frame_pixels, labels)
        self.name = "the input"
        self._items: Iterable[Any] = ()
        self._length = len(source) if isinstance(source, Sized) and not _is_one_array(source) else None
        self._video: Video | None = None
        self.files: list[Path] = []
        self._piped: StandardInput | None = None
        if any(map(is_dash, source if isinstance(source, list | tuple) else [source])):
            self._open_standard_input(source)
        elif is_path(source):
            self.name, self.files = os.fspath(source), expand(source)
        elif names_files(source):
            source = without_companions(source)
            self.files = [file for name in source for file in expand(name)]
            self.name = ", ".join(map(os.fspath, source[:3])) + (", ..." if len(source) > 3 else "")
        else:
            self._items = in_rgb_order(source, options.channels)
        self._is_video = {file: is_video(file) for file in self.files}
        partial = options.start is not None or options.end is not None
        if partial and not times_optional and not (self._piped or any(self._is_video.values())):
            raise OptionError("start and end select a part of a video file, and the input has none")
        if self.files and self._is_video[self.files[0]]:
            self._video = Video(self.files[0], options, timed)

    def _open_standard_input(self, source: Any) -> None:
        if not is_dash(source) and len(source) > 1:
            raise OptionError(f"{DASH} reads standard input, and cannot be listed with other inputs")
        self._piped = StandardInput()
        try:
            self._video = Video(self._piped, self._options, self._timed)
        except BaseException:
            self._piped.close()
            raise
        self.name = self._video.name

    @property
    def lone_video(self) -> Video | None:
        """Before it is read: the video that is all of the source, if one is."""
        return self._video if len(self.files) <= 1 else None

    @property
    def expected_frames(self) -> int | None:
        if self._piped or any(self._is_video.values()):
            return self.lone_video.expected_frames if self.lone_video else None
        if self.files:
            return len(self.files) if len(self.files) > 1 else None  # a lone file may have pages
        return self._length

    def frames(
        self, workers: Workers, prepare: Callable[[Frame | UnreadableFrame], Prepared]
    ) -> Generator[Prepared, None, None]:
        """Yield each frame after ``prepare``, which may run on any thread."""
        development = Development(filter(is_raw, self.files))

        def read_photo(file: Path) -> Prepared:
            return prepare(_try_read_still(file, self._limits, development))

        try:
            if self._piped and self._video:
                yield from map(prepare, self._video)
            for index, item in enumerate(self._items):
                yield prepare(as_frame(item, index, self._limits, development))
            for video, files in groupby(self.files, self._is_video.__getitem__):
                if video:
                    yield from map(prepare, self._video_frames(files))
                elif len(self.files) == 1:
                    yield from map(prepare, read_pages(self.files[0], self._limits))
                else:
                    yield from workers.imap(read_photo, files)
        finally:
            self.close()

    def _video_frames(self, files: Iterable[Path]) -> Iterator[Frame]:
        for file in files:
            self._video = self._video or Video(file, self._options)
            yield from self._video
            self._video = None

    def close(self) -> None:
        if self._video:
            self._video.close()
        if self._piped:
            self._piped.close()


def _is_one_array(source: Any) -> bool:
    """Whether the source is a single image, and not a stack of them."""
    return isinstance(source, np.ndarray) and (source.ndim < 3 or (source.ndim == 3 and source.shape[2] <= 4))
