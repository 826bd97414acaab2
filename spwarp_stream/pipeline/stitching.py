"""Stitching: frames are tracked and mapped one by one, and a picture can be made at any time."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing, nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

from ..errors import AlignmentError, StitchError, collected_warnings, warn
from ..features.extraction import PHOTO_BUDGET, PreparedFrame
from ..imaging import yuv  # noqa: F401  (so that a first run on photos compiles the kernels for video too)
from ..imaging.frame import Frame, ReadLimits, UnreadableFrame
from ..io.masks import apply_mask, load_mask
from ..io.source import Source, as_frame
from ..options import Options
from ..runtime.timing import StageTimer
from ..runtime.types import Array
from ..runtime.workers import Workers, serial_blas
from .camera_mosaic import CameraMosaic, Status
from .diagnosis import warn_of_dropped, warn_of_unused
from .driver import feed
from .input_log import InputLog
from .result import StitchResult
from .sliding_mosaic import NOTHING_PASSES, SlidingMosaic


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
        self._closed = False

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
        self.log.origin = source.name
        return feed(source, self)

    def push(self, item: Any) -> FrameStatus:
        """Add one array, PIL image or photo's path."""
        self._check_open()
        return self.add(self.prepare(as_frame(item, self.log.count, ReadLimits(self.options.max_frame_pixels))))

    def prepare(self, frame: Frame | UnreadableFrame) -> _Incoming | UnreadableFrame:
        if isinstance(frame, UnreadableFrame):
            return frame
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
            status = self.sliding.add(index, incoming.prepared, partial(self._recut, incoming))
            if not self.sliding.is_sure:
                return FrameStatus(index, self.camera.add(index, incoming.prepared))
        self.log.skipped[index] = self.log.named(index, "part of a separate scene")  # as the camera mosaic sees it
        return FrameStatus(index, status)

    def _recut(self, incoming: _Incoming, bars: tuple[int, int]) -> PreparedFrame:
        if incoming.prepared.frame.bars == bars or min(incoming.whole.size) <= 2 * max(bars):
            return incoming.prepared
        return PreparedFrame(apply_mask(incoming.whole.without_bars(bars), self._mask))

    def finish(self) -> StitchResult:
        """The panorama of all frames so far. More may be added afterwards."""
        self._check_open()
        with serial_blas():
            result = self._main_result()
        self._warn_of_dropped(result.layout.trajectory.dropped)
        return result

    def _main_result(self) -> StitchResult:
        sweep = self.sliding.main_sweep()
        if sweep is None:
            return self.sliding.refuse() if self.sliding.is_forced else self.camera.finish()
        # A pan may begin like a scroll, or follow a pass. The mosaic that accounts for more frames is right.
        left_out = _worth_a_warning(self.sliding.dropped(sweep))
        if left_out.keys() - self.log.skipped.keys():
            with suppress(AlignmentError):
                with collected_warnings() as messages:
                    rival = self.camera.finish()
                placed = rival.layout.trajectory.shapes.keys()
                if len(placed & left_out.keys()) > len(sweep.offsets.keys() - placed):
                    for message in messages:
                        warn(message)
                    return rival
        return self.sliding.render(sweep)

    def _warn_of_dropped(self, dropped: dict[int, str]) -> None:
        warn_of_dropped(_worth_a_warning(dropped), self.log)

    def finish_all(self) -> Iterator[StitchResult]:
        """A panorama for each scene, in input order, each made when it is asked for."""
        results, trajectories = self._all_results(), []
        while True:
            with serial_blas():
                result = next(results, None)
            if result is None:
                break
            trajectories.append(result.layout.trajectory)
            yield result
        if not trajectories:
            yield self.finish()  # which raises an error that names the cause
        elif trajectories[0].motion in ("pass", "scroll"):
            placed = {index for trajectory in trajectories for index in trajectory.shapes}
            self._warn_of_dropped({i: reason for i, reason in trajectories[0].dropped.items() if i not in placed})
        else:
            warn_of_unused(trajectories, self.log)

    def _all_results(self) -> Iterator[StitchResult]:
        sweeps = self.sliding.sweeps()
        if not sweeps:
            yield from () if self.sliding.is_forced else self.camera.finish_all()
            return
        unexplained = _worth_a_warning(self.sliding.dropped(sweeps[0])).keys() - self.log.skipped.keys()
        unexplained -= {index for sweep in sweeps for index in sweep.offsets}
        for result in self.camera.finish_all() if unexplained else ():
            placed = result.layout.trajectory.shapes.keys()
            if placed.isdisjoint(unexplained):
                continue  # the camera mosaic's attempt at a sweep
            sweeps = [sweep for sweep in sweeps if not placed >= sweep.offsets.keys()]
            while sweeps and min(sweeps[0].offsets) < min(placed):
                yield self.sliding.render(sweeps.pop(0))
            yield result
        yield from map(self.sliding.render, sweeps)

    def preview(self) -> Array:
        self._check_open()
        with serial_blas():
            sweep = self.sliding.main_sweep()
            return self.sliding.preview(sweep) if sweep else self.camera.preview()

    def _check_open(self) -> None:
        if self._closed:
            raise StitchError("the stitcher is closed; call add() and panorama() inside its with block")


def _worth_a_warning(dropped: dict[int, str]) -> dict[int, str]:
    return {index: reason for index, reason in dropped.items() if reason != NOTHING_PASSES}
