"""Stitching: frames are tracked and mapped one by one, and a picture can be made at any time."""

from collections.abc import Callable, Generator
from contextlib import closing, nullcontext
from typing import Any, Literal, NamedTuple

import numpy as np

from ..errors import LimitError, StitchError
from ..features.extraction import PHOTO_BUDGET, PreparedFrame
from ..geometry.canvas import Canvas
from ..geometry.grid import Grid
from ..imaging import yuv  # noqa: F401  (so that a first run on photos compiles the kernels for video too)
from ..imaging.frame import Frame, ReadLimits, UnreadableFrame
from ..io.masks import apply_mask, load_mask
from ..io.source import Source, as_frame
from ..mapping.mapper import Mapper, Scene
from ..mapping.motion import Motion
from ..mapping.trajectory import Trajectory
from ..options import Options
from ..render.compositor import PlacedFrames
from ..render.compositors import BLENDS, render_preview
from ..runtime.timing import StageTimer
from ..runtime.types import Array
from ..runtime.workers import Workers, serial_blas
from ..tracking.selection import KeyframeSelector, SelectionOptions
from ..warps.fit import fit_grids, gather_constraints, placed_grids
from ..warps.placement import Placement, fit_and_place, place
from .diagnosis import dropped_frames, require_panorama, warn_of_dropped
from .driver import feed
from .input_log import InputLog
from .keyframe_store import KeyframeStore
from .layout_data import LayoutData, Sphere, TimeRange
from .result import StitchResult

Status = Literal["keyframe", "tracked", "pending", "skipped"]

_PREVIEW_SIDE = 1024  # pixels
_PREVIEW_CELLS, _OUTLINE_CELLS = 64, 16  # per frame: enough to look right, and to tell the canvas's size


class FrameStatus(NamedTuple):
    frame: int
    status: Status


class StitchPipeline:
    def __init__(self, options: Options) -> None:
        self.options, self.log = options, InputLog()
        self._mask = load_mask(options.mask, options.max_frame_pixels)
        self.workers, self.timer = Workers(options.threads), StageTimer()
        self._store, self._compositor = KeyframeStore(), BLENDS[options.blend]
        self.mapper = Mapper(self._store.add_keyframe, options.reference, self.workers, self.timer)
        selection = SelectionOptions(self._compositor.keyframe_overlap, options.lines, options.reference)
        self._selector = KeyframeSelector(self.mapper, selection, self.workers, self.timer)
        self._preview, self._previewed_keyframes = np.zeros((1, 1, 3), np.uint8), 0
        self._closed = False

    def close(self) -> None:
        self._closed = True
        self.workers.close()
        self._store.close()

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

    def prepare(self, frame: Frame | UnreadableFrame) -> PreparedFrame | UnreadableFrame:
        if isinstance(frame, UnreadableFrame):
            return frame
        with serial_blas():
            prepared = PreparedFrame(apply_mask(frame.without_bars(frame.found_bars), self._mask))
            if frame.is_file and not self._selector.is_video:  # photos will be described, so use this thread for it
                prepared.describe(self.options.lines, PHOTO_BUDGET)
        return prepared

    def add(self, prepared: PreparedFrame | UnreadableFrame) -> FrameStatus:
        if isinstance(prepared, UnreadableFrame):
            return FrameStatus(self.log.add(prepared), "skipped")
        index = self.log.add(prepared.frame)
        with serial_blas():
            usable = self._selector.add(index, prepared)
        if not usable:
            self.log.skipped[index] = self.log.named(index, "blank, or too little detail to match")
            return FrameStatus(index, "skipped")
        if not self._selector.in_main_scene:
            return FrameStatus(index, "pending")
        return FrameStatus(index, "tracked" if index in self.mapper.relative_poses else "keyframe")

    def finish(self) -> StitchResult:
        """The panorama of all frames so far. More may be added afterwards."""
        self._check_open()
        options = self.options
        with serial_blas():
            scene = self.choose_scene()
            with self.timer.stage("adjust"):
                placement, motion = fit_and_place(self.mapper.graph.fitter(scene, final=True), options)
            self._check_size(placement)
            with self.timer.stage("warp"):
                grids = self._warp(placement, motion)
            canvas = Canvas.around(grids, options.scale)
            trajectory = self._trajectory(canvas.place(grids))
            placed = PlacedFrames(trajectory.grids, self._store.images, canvas.size, self._store.dtype(scene))
            composite = self._compositor.compose(placed, options.crop, self.workers, self.timer)
        warn_of_dropped(trajectory.dropped, self.log)
        layout = LayoutData(
            trajectory=trajectory,
            projection=placement.projection,
            canvas=canvas.size,
            box=composite.box,
            seams=composite.seams,
            sphere=_sphere(placement, canvas),
            blend=options.blend,
            mask=self._mask,
            times=TimeRange(options.start, options.end),
        )
        return StitchResult(composite.image, composite.mask, layout, self._store.metadata(scene), motion.links)

    def choose_scene(self) -> Scene:
        """The keyframes to stitch, or an error that says why there are none."""
        self._selector.flush()
        if scene := self.mapper.main_scene():
            with self.timer.stage("match"):
                self.mapper.graph.join_strays(scene[0])
        scene = sorted(self.mapper.main_scene())
        require_panorama(scene, self.log, self.mapper, self.options.reference)
        return scene

    def preview(self) -> Array:
        self._check_open()
        scene = self.mapper.main_scene()
        if len(scene) != self._previewed_keyframes:
            with serial_blas():
                grids = placed_grids(place(self.mapper.graph.motion(scene[0]), Options()), _PREVIEW_CELLS)
                canvas = Canvas.around(grids, min(_PREVIEW_SIDE / max(Canvas.around(grids, 1).size), 1))
                thumbnails = {keyframe: self._store.thumbnail(keyframe) for keyframe in grids}
                placed = PlacedFrames(canvas.place(grids), thumbnails, canvas.size, np.dtype(np.uint8))
                self._preview, self._previewed_keyframes = render_preview(placed, self.workers), len(scene)
        return self._preview.copy()

    def _warp(self, placement: Placement, motion: Motion) -> dict[int, Grid]:
        features, weights = self.mapper.graph.features, self.options.mesh_weights
        long_lines = {keyframe: features[keyframe].long_lines for keyframe in placement.sizes}
        return fit_grids(
            placement, gather_constraints(placement, motion.links, long_lines, weights), self.options.warp, weights
        )

    def _trajectory(self, grids: dict[int, Grid]) -> Trajectory:
        poses = {index: pose for index, pose in self.mapper.relative_poses.items() if pose.reference_keyframe in grids}
        shapes = {index: self.log.shapes[index] for index in sorted([*grids, *poses])}
        return Trajectory(shapes, grids, poses, dropped_frames(grids, self.log, self.mapper))

    def _check_size(self, placement: Placement) -> None:
        width, height = Canvas.around(placed_grids(placement, _OUTLINE_CELLS), self.options.scale).size
        if width * height / 1e6 > self.options.max_megapixels:
            raise LimitError(
                f"{self.log.origin}: the canvas would be {width} x {height} pixels, past the limit of "
                f"{self.options.max_megapixels:g} MP; lower scale (--scale) or raise max_megapixels (--max-megapixels)"
            )

    def _check_open(self) -> None:
        if self._closed:
            raise StitchError("the stitcher is closed; call add() and panorama() inside its with block")


def _sphere(placement: Placement, canvas: Canvas) -> Sphere | None:
    horizon = float((canvas.shift[1] + 0.5) * canvas.scale - 0.5)
    return Sphere(placement.full_turn_width * canvas.scale, horizon) if placement.full_turn_width else None
