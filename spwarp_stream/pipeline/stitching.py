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
from ..io.source import Source, as_frame
from ..options import Options
from ..runtime.timing import StageTimer
from ..runtime.types import Array
from ..runtime.workers import Workers, serial_blas
from . import causes
from .camera_mosaic import CameraMosaic, Status
from .diagnosis import warn_of_dropped, warn_of_unused
from .driver import feed
from .input_log import InputLog
from .result import StitchResult
from .rivals import Rivals, worth_a_warning
from .sliding_mosaic import SlidingMosaic


class FrameStatus(NamedTuple):
    frame: int
    status: Status


class _Incoming(NamedTuple):
    prepared: PreparedFrame
    whole: Frame  # with any letterbox bars still on


class StitchPipeline:
    """Each frame goes to two rival mosaics, until the sliding one gives up or is sure."""

    def __init__(self, options: Options) -> None:
        self.options, self.log = options, InputLog()
        self._mask = load_mask(options.mask, options.max_frame_pixels)
        self.workers, self.timer = Workers(options.threads), StageTimer()
        self.camera = CameraMosaic(options, self._mask, self.log, self.workers, self.timer)
        self.sliding = SlidingMosaic(options, self._mask, self.log, self.workers, self.timer)
        self._rivals = Rivals(self.camera, self.sliding, self.log, options.reference)
        self._stretch: Stretch | None = None
        self._closed = self._reads_video = False

    def close(self) -> None:
        self._closed = True
        self.workers.close()
        self.camera.close()
        self.sliding.close()

    def read(self, source: Source, on_frame: Callable[[FrameStatus], object] | None = None) -> None:
        # Limiting BLAS once is cheaper than for each frame, but must not slow the caller's own code.
        with serial_blas() if source.files and not on_frame else nullcontext(), closing(self.stream(source)) as added:
            for status in added:
                if on_frame:
                    on_frame(status)

    def stream(self, source: Source) -> Generator[FrameStatus, None, None]:
        self.log.origin, self._reads_video = source.name, source.lone_video is not None
        return feed(source, self)

    def push(self, item: Any) -> FrameStatus:
        """Add one array, PIL image or photo's path."""
        self._check_open()
        self._reads_video = False
        return self.add(self.prepare(as_frame(item, self.log.count, ReadLimits(self.options.max_frame_pixels))))

    def prepare(self, frame: Frame | UnreadableFrame) -> _Incoming | UnreadableFrame:
        if isinstance(frame, UnreadableFrame):
            return frame
        frame = replace(frame, is_video=True) if self._reads_video else frame
        with serial_blas():
            prepared = PreparedFrame(apply_mask(frame.without_bars(frame.found_bars), self._mask))
            # Photos will be described, so use this thread for it.
            if frame.is_file and not (self.camera.is_video or self.sliding.is_sure):
                prepared.describe(self.options.lines, PHOTO_BUDGET)
        return _Incoming(prepared, frame)

    def add(self, incoming: _Incoming | UnreadableFrame) -> FrameStatus:
        if isinstance(incoming, UnreadableFrame):
            return FrameStatus(self.log.add(incoming), "skipped")
        index = self.log.add(incoming.prepared.frame)
        with serial_blas():
            self._stretch = incoming.prepared.keep_stretch(self._stretch)
            status = self.sliding.add(index, incoming.prepared, partial(self._recut, incoming))
            if not self.sliding.is_sure:
                return FrameStatus(index, self.camera.add(index, incoming.prepared))
        self.log.skipped[index] = self.log.named(index, causes.SEPARATE)  # as the camera mosaic sees it
        return FrameStatus(index, status)

    def _recut(self, incoming: _Incoming, bars: tuple[int, int]) -> PreparedFrame:
        if incoming.prepared.frame.bars == bars or min(incoming.whole.size) <= 2 * max(bars):
            return incoming.prepared
        prepared = PreparedFrame(apply_mask(incoming.whole.without_bars(bars), self._mask))
        prepared.keep_stretch(self._stretch)
        return prepared

    def finish(self) -> StitchResult:
        """The panorama of all frames so far. More may be added afterwards."""
        self._check_open()
        with serial_blas():
            result = self._rivals.main()
        warn_of_dropped(worth_a_warning(result.layout.trajectory.dropped), self.log)
        return result

    def finish_all(self) -> Iterator[StitchResult]:
        """A panorama for each scene, in input order, each made when it is asked for."""
        results, trajectories = self._rivals.all(), []
        while True:
            with serial_blas():
                result = next(results, None)
            if result is None:
                break
            trajectories.append(result.layout.trajectory)
            yield result
        if not trajectories:
            yield self.finish()  # which raises an error that names the cause
        elif slid := [trajectory for trajectory in trajectories if trajectory.motion in ("pass", "scroll")]:
            placed = {index for trajectory in trajectories for index in trajectory.shapes}
            unused = {
                i: reason for each in slid for i, reason in worth_a_warning(each.dropped).items() if i not in placed
            }
            warn_of_dropped(unused, self.log)
        else:
            warn_of_unused(trajectories, self.log)

    def preview(self) -> Array:
        self._check_open()
        with serial_blas():
            sweep = self.sliding.main_sweep()
            return self.sliding.preview(sweep) if sweep else self.camera.preview()

    def _check_open(self) -> None:
        if self._closed:
            raise StitchError("the stitcher is closed; call add() and panorama() inside its with block")
