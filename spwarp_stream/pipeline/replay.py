"""Rendering frames through a layout, with no matching."""

from contextlib import closing
from dataclasses import replace
from typing import Any

from ..errors import InputError
from ..imaging.frame import Frame, FrameShape, UnreadableFrame
from ..io.masks import apply_mask
from ..io.source import Source
from ..options import FRAMES_PER_CANVAS, Blend, Options
from ..runtime.timing import StageTimer
from ..runtime.workers import Workers, serial_blas
from ..scene.archive import FrameArchive, Reason
from ..scene.layout_data import LayoutData
from .composition import compose_layout
from .driver import feed
from .result import StitchResult


def replay(
    layout: LayoutData, source: Any, blend: Blend | None = None, labels: bool = False, threads: int | None = None
) -> StitchResult:
    options = replace(options_for(layout, threads), blend=blend or layout.blend)
    with closing(Workers(threads)) as workers, closing(FrameArchive()) as archive, serial_blas():
        collector = _KeyframeCollector(layout, archive, workers, labels)
        with closing(feed(Source(source, options, labels, times_optional=True), collector)) as remaining:
            if all(remaining):  # stops reading once none remain
                raise ends_early(min(collector.missing))
        composite, layers = compose_layout(layout, archive, None if labels else options.blend, workers)
        keyframes = layout.trajectory.keyframe_shapes
        metadata, photos = archive.metadata(keyframes), archive.photos(keyframes)
        shown = replace(layout, fill=False) if labels else layout
        return StitchResult(composite.image, composite.mask, shown, metadata, layers=layers, photos=photos)


def options_for(layout: LayoutData, threads: int | None) -> Options:
    """Those that read a source as the layout's own was read."""
    start, end = layout.times
    return Options(start=start, end=end, threads=threads, max_megapixels=_limit(layout))


def ends_early(missing: int) -> InputError:
    return InputError(f"the layout needs frame {missing}, but the source ends before it")


def _limit(layout: LayoutData) -> float:
    """A ``max_megapixels`` that admits the layout's frames, which have passed the limits once already."""
    pixels = max(shape.full_size[0] * shape.full_size[1] for shape in layout.trajectory.shapes.values())
    return max(Options.max_megapixels, FRAMES_PER_CANVAS * pixels / 1e6 + 1)


class _KeyframeCollector:
    def __init__(self, layout: LayoutData, archive: FrameArchive, workers: Workers, labels: bool) -> None:
        self.workers, self.timer = workers, StageTimer()
        self._layout, self._archive, self._labels = layout, archive, labels
        self.missing = set(layout.trajectory.grids if labels else layout.drawn_frames)
        self._count = 0

    def prepare(self, frame: Frame | UnreadableFrame) -> Frame | UnreadableFrame:
        return frame

    def add(self, prepared: Frame | UnreadableFrame) -> int:
        """Returns how many frames are still to come."""
        trajectory, index = self._layout.trajectory, self._count
        self._count += 1
        if index in self.missing:
            frame = apply_mask(fitted(prepared, trajectory.shapes[index]), self._layout.mask)
            self._archive.keep(index, frame, Reason.KEYFRAME, convert_colour=not self._labels)
            self.missing.remove(index)
        return len(self.missing)


def fitted(frame: Frame | UnreadableFrame, shape: FrameShape) -> Frame:
    if isinstance(frame, UnreadableFrame):
        raise InputError(frame.reason)
    if frame.size != shape.full_size:
        raise InputError(
            f"{frame.name} is {frame.size[0]} x {frame.size[1]}, "
            f"but the layout was made for {shape.full_size[0]} x {shape.full_size[1]}"
        )
    return frame.without_bars(shape.bars)
