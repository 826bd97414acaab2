"""The stream's policy: frames go into the graph one by one, and a panorama can be had at any time."""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, Literal, Self, Unpack

import numpy as np

from .errors import AlignmentError, InputError, LimitError, OptionError, StitchError, warn
from .features.extraction import PHOTO_BUDGET, PreparedFrame
from .geometry.canvas import Canvas
from .geometry.grid import Grid
from .imaging import yuv  # noqa: F401  (so that a first run on photos compiles the kernels for video too)
from .imaging.frame import Frame, ReadLimits, UnreadableFrame
from .io.masks import apply_mask, load_mask
from .io.source import Source, as_frame
from .mapping.links import Link
from .options import Keywords, Options
from .panorama import Layout, Panorama
from .pipeline.dropped import describe_dropped
from .pipeline.keyframe_store import KeyframeStore
from .pipeline.layout_data import LayoutData
from .render.compositor import PlacedFrames
from .render.compositors import BLENDS, render_preview
from .runtime.timing import StageTimer
from .runtime.types import Array, Size
from .runtime.workers import Workers, serial_blas
from .tracking.selection import KeyframeSelector
from .warps.fit import fit_grids, gather, placed_grids
from .warps.placement import fit_and_place, place

Status = Literal["keyframe", "tracked", "pending", "skipped"]
_PREVIEW_SIDE = 1024


@dataclass(frozen=True)
class Update:
    """What became of one frame.

    ``status`` is "keyframe", "tracked" (placed through a keyframe), "pending" (it overlaps nothing
    so far) or "skipped" (unreadable or blank).
    """

    index: int
    status: Status
    _stitcher: "Stitcher" = field(repr=False, compare=False)

    def preview(self) -> Array:
        """A small uint8 picture of everything so far. It costs nothing unless called."""
        return self._stitcher._preview()

    def panorama(self) -> Panorama:
        """The full-quality panorama of everything so far."""
        return self._stitcher.panorama()


class Stitcher:
    """Takes frames one at a time, from one thread at a time. Options are those of ``stitch``."""

    def __init__(self, **options: Unpack[Keywords]) -> None:
        self._options = Options.parse(options)
        self._mask = load_mask(self._options.mask, self._options.max_frame_pixels)
        self._workers, self._clock, self._album = Workers(self._options.threads), StageTimer(), KeyframeStore()
        self._selector = KeyframeSelector(self._options, self._workers, self._clock, self._album.keep)
        self._shapes: list[tuple[Size, tuple[int, int]]] = []
        self._skipped: dict[int, str] = {}
        self._unreadable: list[str] = []
        self._names: dict[int, str] = {}  # of frames that are files of their own
        self._origin = "the input"
        self._links: list[Link] = []  # those that the latest panorama used
        self._sketch: tuple[int, Array] = 0, np.zeros((1, 1, 3), np.uint8)
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the threads and the temporary store. Panoramas already made stay valid."""
        self._closed = True
        self._workers.close()
        self._album.close()

    def add(self, frame: Any) -> Update:
        """Add an array, a PIL image or a photo's path. A frame that raises leaves all as it was."""
        self._check_open()
        return self._add(self._glance(as_frame(frame, len(self._shapes), ReadLimits(self._options.max_frame_pixels))))

    def panorama(self) -> Panorama:
        self._check_open()
        options, graph = self._options, self._selector.graph
        with serial_blas():
            scene = self._finish_graph()
            with self._clock.stage("adjust"):
                placement, motion = fit_and_place(graph.fitter(scene, final=True), options)
            self._check_size(Canvas.around(placed_grids(placement, 16), options.scale))
            with self._clock.stage("warp"):
                long_lines = {keyframe: graph.features[keyframe].long_lines for keyframe in scene}
                evidence = gather(placement, motion.links, long_lines, options.mesh_weights)
                grids = fit_grids(placement, evidence, options.warp, options.mesh_weights)
            canvas = Canvas.around(grids, options.scale)
            grids, pictures, dtype = canvas.place(grids), self._album.pictures, self._album.dtype(scene)
            made = BLENDS[options.blend].compose(
                PlacedFrames(grids, pictures, canvas.size, dtype), options.crop, self._workers, self._clock
            )
        ties = {index: tie for index, tie in self._selector.ties.items() if tie.anchors[0] in grids}
        horizon = float((canvas.shift[1] + 0.5) * canvas.scale - 0.5)
        plan = LayoutData(
            projection=placement.projection,
            canvas=canvas.size,
            box=made.box,
            grids=grids,
            ties=ties,
            shapes={index: self._shapes[index] for index in sorted([*grids, *ties])},
            dropped=self._report_dropped(grids),
            owners=made.seams.owners,
            owners_factor=made.seams.factor,
            sphere=(placement.turn * canvas.scale, horizon) if placement.turn else None,
            blend=options.blend,
            mask=self._mask,
            times=(options.start, options.end),
        )
        self._links = motion.links
        return Panorama(made.image, made.mask, Layout(plan), self._album.metadata(scene))

    def _run(self, source: Source) -> Generator[Update, None, None]:
        self._origin = source.name
        frames = source.frames(self._workers, self._glance)
        try:
            while True:
                with self._clock.stage("read"):
                    glance = next(frames, None)
                if glance is None:
                    return
                yield self._add(glance)
        finally:
            frames.close()

    def _glance(self, frame: Frame | UnreadableFrame) -> PreparedFrame | UnreadableFrame:
        if isinstance(frame, UnreadableFrame):
            return frame
        with serial_blas():
            glance = PreparedFrame(apply_mask(frame.without_bars(frame.found_bars), self._mask))
            if frame.is_file and not self._selector.is_video:  # photos will be described, so use this thread for it
                glance.describe(self._options.lines, PHOTO_BUDGET)
        return glance

    def _add(self, glance: PreparedFrame | UnreadableFrame) -> Update:
        index, selector = len(self._shapes), self._selector
        if isinstance(glance, UnreadableFrame):
            self._shapes.append(((0, 0), (0, 0)))
            self._skipped[index] = glance.reason
            self._unreadable.append(glance.reason)
            return Update(index, "skipped", self)
        frame = glance.frame
        self._shapes.append((frame.size, frame.bars))
        if frame.is_file:
            self._names[index] = frame.name
        with serial_blas():
            usable = selector.add(index, glance)
        if not usable:
            self._skipped[index] = self._named(index, "blank, or too little detail to match")
            return Update(index, "skipped", self)
        if not selector.in_main_scene:
            return Update(index, "pending", self)
        return Update(index, "tracked" if index in selector.ties else "keyframe", self)

    def _finish_graph(self) -> list[int]:
        """The keyframes of the scene to stitch, or an error that says why there is none."""
        selector, count, reference = self._selector, len(self._shapes), self._options.reference
        selector.flush()
        if selector.graph.features:
            with self._clock.stage("match"):
                selector.graph.join_strays(selector.main_scene()[0])
        scene = sorted(selector.main_scene())
        usable, advice = count - len(self._skipped), "a panorama needs at least two that overlap"
        if usable < 2 and self._unreadable:
            raise InputError(self._unreadable[0] + ("" if count == 1 else f"; that leaves {usable} of {count} frames"))
        if count < 2:
            raise AlignmentError(f"{self._origin}: {'only one frame' if count else 'no frames'}; {advice}")
        if usable < 2:
            raise AlignmentError(
                f"{self._origin}: {count - usable} of {count} frames are blank or lack detail; {advice}"
            )
        if reference is not None and reference not in scene:
            cause = self._skipped.get(reference, f"there are only {count} frames")
            raise OptionError(f"reference={reference} cannot be used: {cause}")
        if len(selector.graph.features) == 1 or (len(scene) == 1 and selector.frames_in(scene) > usable / 2):
            raise AlignmentError(
                f"{self._origin}: the camera never moves; pan or move it to take in more than one frame"
            )
        if len(scene) == 1:
            what = (
                "no two frames overlap" if reference is None else f"the reference, frame {reference}, overlaps no other"
            )
            raise AlignmentError(f"{self._origin}: {what}; let neighbours share about a third, with some detail in it")
        return scene

    def _check_size(self, canvas: Canvas) -> None:
        megapixels = canvas.size[0] * canvas.size[1] / 1e6
        if megapixels > self._options.max_megapixels:
            raise LimitError(
                f"{self._origin}: the canvas would be {canvas.size[0]} x {canvas.size[1]} pixels, past the limit of "
                f"{self._options.max_megapixels:g} MP; lower scale (--scale) or raise max_megapixels (--max-megapixels)"
            )

    def _check_open(self) -> None:
        if self._closed:
            raise StitchError("the stitcher is closed; call add() and panorama() inside its with block")

    def _named(self, index: int, reason: str) -> str:
        return f"{self._names[index]}: {reason}" if index in self._names else reason

    def _report_dropped(self, grids: dict[int, Grid]) -> dict[int, str]:
        selector, dropped = self._selector, dict(self._skipped)
        anchors = {index: index for index in selector.graph.features}
        for index, anchor in (anchors | {index: tie.anchors[0] for index, tie in selector.ties.items()}).items():
            if anchor not in grids:
                alone = selector.frames_in(selector.graph.scene(anchor)) == 1
                dropped[index] = self._named(index, "overlaps no other frame" if alone else "part of a separate scene")
        dropped = dict(sorted(dropped.items()))
        if dropped:
            causes = describe_dropped(dropped)
            more = "; ..." if len(causes) > 3 else ""
            warn(f"{len(dropped)} of {len(self._shapes)} frames left out: {'; '.join(causes[:3])}{more}")
        return dropped

    def _preview(self) -> Array:
        self._check_open()
        scene = self._selector.main_scene()
        if len(scene) != self._sketch[0]:
            with serial_blas():
                grids = placed_grids(place(self._selector.graph.motion(scene[0]), Options()), 64)
                canvas = Canvas.around(grids, min(_PREVIEW_SIDE / max(Canvas.around(grids, 1).size), 1))
                thumbnails = {keyframe: self._album.thumbnail(keyframe) for keyframe in grids}
                self._sketch = (
                    len(scene),
                    render_preview(
                        PlacedFrames(canvas.place(grids), thumbnails, canvas.size, np.dtype(np.uint8)), self._workers
                    ),
                )
        return self._sketch[1].copy()
