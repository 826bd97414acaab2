"""Cameras that are fixed to each other, as one wide image for each moment."""

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ...imaging.frame import Frame
from ...io.array_store import ArrayStore
from ...io.encoding import TimedImage
from ...io.listing import is_video
from ...io.masks import apply_mask
from ...io.source import is_path
from ...io.standard_input import is_dash
from ...options import Options
from ...pipeline.replay import fitted
from ...runtime.workers import Workers, serial_blas
from ...scene.layout_data import LayoutData
from ..clips import StoredFrame, quietly
from .calibration import MOMENTS, calibrate
from .joiner import Joiner
from .moments import Moment, Moments
from .sync import Offsets, Recording

_LIVE_SPACING = 8  # moments between those that calibrate: a live source is then read 41 frames ahead
_FILE_SPACING = 20  # for files, which are simply read again: a passer-by has moved on by then
_MOST_TRIED = 16  # moments, before cameras are said not to overlap


class RigVideo:
    """Synchronises and calibrates when it is made, and then gives ``images``. Close it afterwards."""

    def __init__(self, sources: Sequence[Any], options: Options, layout: LayoutData | None) -> None:
        self._sources, self._options, self._is_fresh = sources, options, layout is None
        self._names = [str(each) if is_path(each) else f"camera {k}" for k, each in enumerate(sources)]
        self._waiting: deque[tuple[list[StoredFrame], float]] = deque()
        self.offsets: Offsets | None = None
        with ExitStack() as stack:
            self._store = stack.enter_context(closing(ArrayStore()))
            self._workers = stack.enter_context(closing(Workers(options.threads)))
            if all(map(_is_video_file, sources)):
                self._recordings = self._workers.map(Recording, map(Path, sources))
                self.offsets = Offsets(self._recordings, self._workers)
                self.layout = self._calibrate_files(self.offsets, layout)
                self._moments = stack.enter_context(closing(self._open()))
            else:
                self._moments = stack.enter_context(closing(self._open()))
                self.layout = layout or self._calibrate(self._kept(self._moments.stream), _LIVE_SPACING)
            self.sound, self.expected = self._moments.sound, self._moments.expected
            self.interval = self._moments.interval
            self.images = stack.enter_context(closing(self._images()))
            self.close = stack.pop_all().close

    def _open(self) -> Moments:
        timed = list(zip(self._recordings, self.offsets.seconds, strict=True)) if self.offsets else None
        return Moments(self._sources, self._names, timed, self._options, self._workers)

    def _calibrate_files(self, offsets: Offsets, saved: LayoutData | None) -> LayoutData:
        def from_opening() -> LayoutData:
            with closing(self._open()) as moments:
                spacing = int(np.clip((moments.expected or np.inf) // MOMENTS, 1, _FILE_SPACING))
                return self._calibrate(quietly(moments.stream), spacing)

        layout, before = saved or from_opening(), offsets.seconds
        offsets.use_overlaps(layout.trajectory)
        offsets.announce(self._names)
        return layout if saved or offsets.seconds == before else from_opening()

    def _calibrate(self, moments: Iterator[Moment], spacing: int) -> LayoutData:
        some = (moment.frames for moment in islice(moments, 0, spacing * _MOST_TRIED, spacing))
        with serial_blas():
            return calibrate(some, self._names, self._options, self._workers)

    def _kept(self, moments: Iterator[Moment]) -> Iterator[Moment]:
        for moment in moments:
            self._waiting.append(([StoredFrame(frame, self._store) for frame in moment.frames], moment.time))
            yield moment

    def _all_moments(self) -> Iterator[Moment]:
        while self._waiting:
            frames, time = self._waiting.popleft()
            yield Moment([frame() for frame in frames], time)
        self._store.close()
        yield from self._moments.stream

    def _images(self) -> Generator[TimedImage, None, None]:
        joiner = None
        for frames, time in self._all_moments():
            frames = [
                apply_mask(fitted(self._named(frame, camera), self.layout.trajectory.shapes[camera]), self.layout.mask)
                for camera, frame in enumerate(frames)
            ]
            with serial_blas():
                joiner = joiner or Joiner(self.layout, frames, self._names, self._is_fresh, self._workers)
                image = joiner.join(frames, time)
            yield TimedImage(image, time)

    def _named(self, frame: Frame, camera: int) -> Frame:
        return frame if is_path(self._sources[camera]) else replace(frame, name=f"{self._names[camera]} {frame.name}")


def _is_video_file(source: Any) -> bool:
    return is_path(source) and not is_dash(source) and Path(source).is_file() and is_video(Path(source))
