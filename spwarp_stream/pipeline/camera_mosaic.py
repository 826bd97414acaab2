"""The mosaic of a camera that turns or travels: tracked and mapped frame by frame, then warped and composited."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from ..errors import LimitError
from ..features.extraction import PreparedFrame
from ..geometry.canvas import Canvas
from ..geometry.grid import Grid
from ..mapping.lens_poses import through_lens
from ..mapping.mapper import Mapper
from ..options import Options
from ..render.compositors import BLENDS, render_preview
from ..runtime.heap import release_free_memory
from ..runtime.timing import StageTimer
from ..runtime.types import Array, Mask
from ..runtime.workers import Workers
from ..scene.layout_data import LayoutData, Sphere, TimeRange
from ..scene.trajectory import Trajectory
from ..segmentation.watch import LayerWatch
from ..tracking.selection import KeyframeSelector, SelectionOptions
from ..warps.fit import placed_grids, warp_keyframes
from ..warps.placement import Placement, place
from .extra_views import ViewSampler
from .input_log import InputLog
from .keyframe_store import KeyframeStore
from .merge_plan import plan_merges
from .near_travel import as_strip, may_be_strip
from .rectangling import RECTANGLING_OVERLAP, rectangled
from .result import StitchResult
from .scenes import FittedScene, SceneFitter
from .spare_frames import SpareSampler

Status = Literal["keyframe", "tracked", "pending", "skipped"]

_PREVIEW_CELLS, _OUTLINE_CELLS = 64, 16  # per frame: enough to look right, and to tell the canvas's size


class CameraMosaic:
    def __init__(self, options: Options, mask: Mask | None, log: InputLog, workers: Workers, timer: StageTimer) -> None:
        self._options, self._mask, self._log, self._workers, self._timer = options, mask, log, workers, timer
        self._store, self._compositor = KeyframeStore(), BLENDS[options.blend]
        self.mapper = Mapper(self._store.add_keyframe, options.reference, workers, timer)
        overlap = RECTANGLING_OVERLAP if options.crop == "warp" else self._compositor.keyframe_overlap
        selection = SelectionOptions(overlap, options.lines, options.reference)
        self._selector = KeyframeSelector(self.mapper, selection, workers, timer)
        self._watch = LayerWatch()
        self._sampler = ViewSampler(self._store, self._watch, always=options.subjects != "once")
        self._spare_sampler = SpareSampler(self._store, options.denoise)
        self._preview, self._previewed_keyframes = np.zeros((1, 1, 3), np.uint8), 0

    @property
    def is_video(self) -> bool:
        return self._selector.is_video

    def close(self) -> None:
        self._store.close()

    def add(self, index: int, prepared: PreparedFrame) -> Status:
        prepared.ignored = self._watch.ignored(prepared.pyramid, prepared.frame.size)
        usable = self._selector.add(index, prepared)
        with self._timer.stage("layers"):
            step = self._selector.latest_step
            self._watch.add(index, prepared.pyramid, prepared.frame.size, step)
            if (followed := self._selector.followed_corners) is not None:
                self._watch.ignore_corners(followed, prepared.pyramid)
            if usable:
                self._sampler.add(index, prepared.frame, self.mapper.relative_poses.get(index), step)
        if not usable:
            self._log.skipped[index] = self._log.named(index, "blank, or too little detail to match")
            return "skipped"
        with self._timer.stage("exposure"):
            self._spare_sampler.add(index, prepared, self.mapper.relative_poses.get(index), step)
        if not self._selector.in_main_scene:
            return "pending"
        return "tracked" if index in self.mapper.relative_poses else "keyframe"

    def scenes(self) -> SceneFitter:
        self._selector.flush()
        self._sampler.flush()
        release_free_memory(len(self.mapper.graph.features))
        return SceneFitter(self.mapper, self._log, self._options, self._timer, self._spare_sampler.is_burst)

    def finish(self) -> StitchResult:
        return self._render(self.scenes().main())

    def finish_all(self) -> Iterator[StitchResult]:
        return map(self._render, self.scenes().all())

    def preview(self) -> Array:
        scene = self.mapper.main_scene()
        if len(scene) != self._previewed_keyframes:
            grids = placed_grids(place(self.mapper.graph.motion(scene[0]), Options()), _PREVIEW_CELLS)
            placed = self._store.placed_thumbnails(grids)
            self._preview, self._previewed_keyframes = render_preview(placed, self._workers), len(scene)
        return self._preview.copy()

    def _render(self, scene: FittedScene) -> StitchResult:
        options = self._options
        outlines = placed_grids(scene.placement, _OUTLINE_CELLS)
        check_size(Canvas.around(outlines, options.scale), options, self._log)
        with self._timer.stage("warp"):
            trajectory = self._trajectory(outlines, scene)
            strip = self._as_strip(trajectory, scene)
            if strip is None:
                grids = warp_keyframes(scene.placement, scene.motion.links, self.mapper.graph.features, options)
            release_free_memory(len(outlines))
        with self._timer.stage("exposure"):
            plan = plan_merges(
                strip or replace(trajectory, grids=grids), self._spare_sampler.spares, self._store, options
            )
        trajectory = strip or plan.without_unused(self._with_layers(plan.trajectory, plan.in_bursts))
        bent = None
        if options.crop == "warp":
            with self._timer.stage("warp"):
                bent = rectangled(trajectory, self._store, self.mapper.graph.features, self._workers)
            trajectory = bent or trajectory
        canvas = Canvas.around(trajectory.grids, options.scale, trajectory.exclusions if strip else None)
        trajectory = replace(trajectory, grids=canvas.place(trajectory.grids))
        placed = self._store.placed(trajectory, canvas.size, options.exposure)
        with self._timer.stage("exposure"):
            merges = plan.merges(trajectory)
            placed = self._store.merged(placed, trajectory, merges, self._workers)
        composite = self._compositor.compose(placed, options.crop, self._workers, self._timer)
        layout = LayoutData(
            trajectory=trajectory,
            projection="plane" if strip else scene.placement.projection,
            canvas=canvas.size,
            box=composite.box,
            seams=composite.seams,
            sphere=None if bent or strip else _sphere(scene.placement, canvas),
            blend=options.blend,
            mask=self._mask,
            times=TimeRange(options.start, options.end),
            exposure=options.exposure,
            merges=merges,
        )
        return StitchResult(composite.image, composite.mask, layout, self._store.metadata(outlines), scene.motion.links)

    def _as_strip(self, trajectory: Trajectory, scene: FittedScene) -> Trajectory | None:
        options = self._options
        if not (self._sampler.pieces and self.mapper.footage.is_clip and may_be_strip(scene.motion, options)):
            return None
        long_lines = {keyframe: self.mapper.graph.features[keyframe].long_lines for keyframe in trajectory.grids}
        return as_strip(
            trajectory, scene.motion.links, self._store.images, long_lines, self._workers, self._watch.fixed
        )

    def _with_layers(self, trajectory: Trajectory, in_bursts: set[int]) -> Trajectory:
        views = (self._store.images.keys() - self._sampler.pieces - in_bursts) | trajectory.grids.keys()
        images = {view: image for view, image in self._store.all_images.items() if view in views}
        has_subjects = self._has_subjects(trajectory, images)
        if not (has_subjects or self._watch.has_fixed):
            return trajectory
        if self._watch.has_fixed:  # at the ends, what an overlay hides shows in few frames, and a piece may be one
            images = self._store.images | images
        from .layering import separate_layers  # its imports are slow

        with self._timer.stage("layers"):
            return separate_layers(trajectory, images, self._watch, has_subjects, self._options, self._workers)

    def _has_subjects(self, trajectory: Trajectory, views: Collection[int]) -> bool:
        if self._options.subjects != "once":
            return True
        if trajectory.relative_poses.keys().isdisjoint(views):  # extra views are kept only for them
            return False
        # On the move, near things differ between views as subjects do, and only a followed one would repeat.
        return trajectory.motion == "turn" or self._watch.saw_followed_subject(trajectory.shapes)

    def _trajectory(self, grids: dict[int, Grid], scene: FittedScene) -> Trajectory:
        poses = {index: pose for index, pose in self.mapper.relative_poses.items() if index not in scene.dropped}
        shapes = {index: self._log.shapes[index] for index in sorted([*grids, *poses])}
        return Trajectory(scene.placement.motion, shapes, grids, through_lens(poses, scene.motion), scene.dropped)


def check_size(canvas: Canvas, options: Options, log: InputLog) -> None:
    width, height = canvas.size
    if width * height / 1e6 > options.max_megapixels:
        raise LimitError(
            f"{log.origin}: the canvas would be {width} x {height} pixels, past the limit of "
            f"{options.max_megapixels:g} MP; lower scale (--scale) or raise max_megapixels (--max-megapixels)"
        )


def _sphere(placement: Placement, canvas: Canvas) -> Sphere | None:
    horizon = float((canvas.shift[1] + 0.5) * canvas.scale - 0.5)
    return Sphere(placement.full_turn_width * canvas.scale, horizon) if placement.full_turn_width else None
