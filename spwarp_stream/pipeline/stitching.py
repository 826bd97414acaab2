"""Stitching: frames are tracked and mapped one by one, and a picture can be made at any time."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..errors import StitchError
from ..features.detect.contrast import Stretch
from ..features.extraction import PHOTO_BUDGET, PreparedFrame
from ..imaging import yuv  # noqa: F401  (so that a first run on photos compiles the kernels for video too)
from ..imaging.frame import Frame, ReadLimits, UnreadableFrame
from ..io.masks import apply_mask, load_mask
from ..io.raw_file import Development
from ..io.source import Source, as_frame
from ..options import Options
from ..runtime.timing import StageTimer
from ..runtime.types import Array, Points
from ..runtime.workers import Workers, serial_blas
from .choice import all_reconstructions, main_reconstruction
from .composition import compose
from .diagnosis import warn_of_dropped
from .driver import feed
from .ingest import Ingest, Status
from .input_log import Clock, InputLog
from .preview import Previewer
from .reconstruction import Reconstruction
from .result import StitchResult
from .snapshot import Job


class FrameStatus(NamedTuple):
    frame: int
    status: Status


class _Incoming(NamedTuple):
    prepared: PreparedFrame
    whole: Frame  # with any letterbox bars still on


class StitchPipeline:
    """Ingests frames, and on request takes a snapshot, chooses the motion, reconstructs it and composes the picture."""

    def __init__(self, options: Options) -> None:
        self.options, self.log = options, InputLog()
        self._mask = load_mask(options.mask, options.max_frame_pixels)
        self.workers, self.timer = Workers(options.threads), StageTimer()
        self.ingest = Ingest(options, self.log, self.workers, self.timer)
        self._previewer = Previewer(self.ingest, self.log, options.reference, self.workers)
        self._stretch: Stretch | None = None
        self._development = Development()  # of the RAW files that are pushed
        self._closed = self._reads_video = False

    def close(self) -> None:
        self._closed = True
        self.workers.close()
        self.ingest.archive.close()

    def read(self, source: Source, on_frame: Callable[[FrameStatus], object] | None = None) -> None:
        # Limiting BLAS once is cheaper than for each frame, but must not slow the caller's own code.
        with serial_blas() if source.files and not on_frame else nullcontext(), closing(self.stream(source)) as added:
            for status in added:
                if on_frame:
                    on_frame(status)
        if self.ingest.positioned:
            self.ingest.positioned.stated.check_count(self.log.count)

    def stream(self, source: Source) -> Generator[FrameStatus, None, None]:
        self.log.origin, self._reads_video = source.name, source.lone_video is not None
        rate = source.lone_video.info.rate if source.lone_video and not self.log.count else None
        self.log.clock = Clock(self.options.start or 0, rate) if rate else None
        return feed(source, self)

    def push(self, item: Any) -> FrameStatus:
        """Add one array, PIL image or photo's path."""
        self._check_open()
        self._reads_video = False
        frame = as_frame(item, self.log.count, ReadLimits(self.options.max_frame_pixels), self._development)
        return self.add(self.prepare(frame))

    def prepare(self, frame: Frame | UnreadableFrame) -> _Incoming | UnreadableFrame:
        if isinstance(frame, UnreadableFrame):
            return frame
        frame = replace(frame, is_video=True) if self._reads_video else frame
        prepared = PreparedFrame(apply_mask(frame.without_bars(frame.found_bars), self._mask))
        # Photos will be described, so use this thread for it.
        if self.ingest.positioned:
            with serial_blas():
                self.ingest.positioned.describe_early(prepared)
        elif frame.is_file and not (self.ingest.history.is_clip or self.ingest.scans.is_sure):
            with serial_blas():
                prepared.describe(self.options.lines, PHOTO_BUDGET)
        return _Incoming(prepared, frame)

    def add(self, incoming: _Incoming | UnreadableFrame) -> FrameStatus:
        if isinstance(incoming, UnreadableFrame):
            return FrameStatus(self.log.add(incoming), "skipped")
        with serial_blas():
            self._stretch = incoming.prepared.keep_stretch(self._stretch)
            return FrameStatus(*self.ingest.add(incoming.prepared, partial(self._recut, incoming)))

    def _recut(self, incoming: _Incoming, bars: tuple[int, int]) -> PreparedFrame:
        if incoming.prepared.frame.bars == bars or min(incoming.whole.size) <= 2 * max(bars):
            return incoming.prepared
        prepared = PreparedFrame(apply_mask(incoming.whole.without_bars(bars), self._mask))
        prepared.keep_stretch(self._stretch)
        return prepared

    def finish(self) -> StitchResult:
        """The panorama of all frames so far. More may be added afterwards, as if nothing had been asked."""
        with serial_blas():
            job = self.job()
            reconstruction = main_reconstruction(job)
            result = compose(reconstruction, job)
        self._warn_of_unused([reconstruction])
        return result

    def finish_all(self) -> Iterator[StitchResult]:
        """A panorama for each scene, in input order, each made when it is asked for."""
        with serial_blas():
            job, made = self.job(), list[Reconstruction]()
        reconstructions = all_reconstructions(job)
        while True:
            with serial_blas():
                if (reconstruction := next(reconstructions, None)) is None:
                    break
                result = compose(reconstruction, job)
            made.append(reconstruction)
            yield result
        if made:
            self._warn_of_unused(made)
        else:
            yield self.finish()  # which raises an error that names the cause

    def job(self) -> Job:
        self._check_open()
        return Job(self.ingest.snapshot(), self.options, self.workers, self.timer, self._mask)

    def preview(self) -> Array:
        self._check_open()
        with serial_blas():
            return self._previewer.picture()

    def outline(self, index: int) -> Points | None:
        self._check_open()
        with serial_blas():
            return self._previewer.outline(index)

    def _warn_of_unused(self, made: list[Reconstruction]) -> None:
        used = {index for each in made for index in (*each.trajectory.shapes, *each.idle)}
        dropped = made[0].trajectory.dropped
        warn_of_dropped({index: reason for index, reason in dropped.items() if index not in used}, self.log)

    def _check_open(self) -> None:
        if self._closed:
            raise StitchError("the stitcher is closed; call add() and panorama() inside its with block")
