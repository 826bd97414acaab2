"""Cameras that are fixed to each other, as one wide image for each moment."""

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..imaging.frame import Frame
from ..io.array_store import ArrayStore
from ..io.encoding import TimedImage
from ..io.listing import is_video
from ..io.masks import apply_mask
from ..io.source import is_path
from ..io.standard_input import is_dash
from ..options import Options
from ..pipeline.layout_data import LayoutData
from ..pipeline.replay import fitted
from ..runtime.types import Array, Pixels
from ..runtime.workers import Workers, serial_blas
from .calibration import MOMENTS, calibrate
from .clips import StoredFrame, quietly
from .colour import RigColour
from .drift import Drift
from .framing import Framing
from .lattice import Lattice, View, usable_part
from .moments import Moment, Moments
from .overlaps import find_overlaps
from .painting import paint
from .pixel_format import PixelFormat
from .seams import Seams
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
            if all(
                is_path(each) and not is_dash(each) and Path(each).is_file() and is_video(Path(each))
                for each in sources
            ):
                self._recordings = self._workers.map(Recording, map(Path, sources))
                self.offsets = Offsets(self._recordings, self._workers)
                self.layout = self._calibrate_files(self.offsets, layout)
                self._moments = stack.enter_context(closing(self._open()))
            else:
                self._moments = stack.enter_context(closing(self._open()))
                self.layout = layout or self._calibrate(self._kept(self._moments.stream), _LIVE_SPACING)
            self.sound, self.expected = self._moments.sound, self._moments.expected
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
                joiner = joiner or _Joiner(self.layout, frames, self._names, self._is_fresh, self._workers)
                image = joiner.join(frames)
            yield TimedImage(image, time)

    def _named(self, frame: Frame, camera: int) -> Frame:
        return frame if is_path(self._sources[camera]) else replace(frame, name=f"{self._names[camera]} {frame.name}")


class _Joiner:
    """Holds what carries over from one moment to the next."""

    def __init__(
        self, layout: LayoutData, first: Sequence[Frame], names: Sequence[str], is_fresh: bool, workers: Workers
    ) -> None:
        grids = [layout.trajectory.grids[camera] for camera in range(len(first))]
        self._workers, self._lattice = workers, Lattice.over(layout.box, grids)
        dtype = np.result_type(*(frame.dtype for frame in first))
        self._format = PixelFormat.of([frame.decode() for frame in first], dtype, layout)
        self._size = layout.box[2] - layout.box[0], layout.box[3] - layout.box[1]
        self._usable = [usable_part(frame, layout.trajectory.exclusions.get(k)) for k, frame in enumerate(first)]
        self._drift = Drift(grids, names, is_fresh)
        self._colour = None if self._format.keeps_values else RigColour(len(grids))
        self._seams = Seams(len(grids), self._lattice.shape)
        self._grids: list[Any] = [None] * len(grids)
        self._views: list[Any] = [None] * len(grids)
        self._place()
        self._framing = Framing(self._lattice, layout.box, self._views)

    def _place(self) -> None:
        for camera, grid in enumerate(self._drift.grids()):
            if grid is not self._grids[camera]:
                self._grids[camera], self._views[camera] = grid, View(self._lattice, grid, self._usable[camera])
        self._overlaps = find_overlaps(self._views)
        self._seams.place(self._views)

    def join(self, frames: Sequence[Frame]) -> Pixels:
        if self._drift.update(
            [replace(frame, valid=usable) for frame, usable in zip(frames, self._usable, strict=True)]
        ):
            self._place()
            self._framing.place(self._views)

        def read(camera: int) -> tuple[Pixels, Array]:
            pixels = self._format.paintable(frames[camera].decode())
            return pixels, self._views[camera].colours(pixels, self._format.stretch)

        pixels, colours = zip(*self._workers.map(read, range(len(frames))), strict=True)
        if self._colour:
            gains, offsets = self._colour.update(self._views, self._overlaps, colours)
        else:
            gains, offsets = np.ones((len(frames), 3), np.float32), [np.zeros_like(each) for each in colours]
        corrected = [np.minimum(c * g[:, None, None] + o, 255) for c, g, o in zip(colours, gains, offsets, strict=True)]
        offsets = [each / np.float32(self._format.stretch) for each in offsets]
        layers = list(map(View.layer, self._views, pixels, gains, offsets, self._seams.update(corrected)))
        picture = self._format.blank(self._size)
        layers += self._framing.surround(picture.dtype.type)
        paint(picture, layers, self._framing.next_viewport(), self._workers)
        return self._format.finished(picture)
