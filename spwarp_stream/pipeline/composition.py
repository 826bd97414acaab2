"""From a trajectory and the archived frames to the picture: the one path, for any motion and for a saved layout."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ..geometry.canvas import Canvas
from ..geometry.grid import Grid
from ..imaging.frame import FrameShape
from ..io.array_store import ArrayStore
from ..options import Blend, MotionKind, Switch
from ..render.compositor import Composite, Compositor, PlacedFrames
from ..render.compositors import BLENDS, CopyCompositor
from ..render.exposure.white_level import are_values_kept, sensor_white
from ..render.merge.weighted_mean import merge
from ..render.patchwork import PatchworkCompositor
from ..runtime.timing import StageTimer
from ..runtime.types import Size
from ..runtime.workers import Workers
from ..scene.archive import FrameArchive
from ..scene.layout_data import LayoutData, SeamLabels, TimeRange
from ..scene.trajectory import Trajectory
from .reconstruction import Reconstruction
from .result import StitchResult
from .snapshot import Job

_PREVIEW_SIDE = 1024  # pixels
_MOSTLY_DRAWN = 0.75  # of the placed frames: photos are nearly all drawn, while a slow clip has every other at most


def compose(reconstruction: Reconstruction, job: Job) -> StitchResult:
    trajectory, archive, options = reconstruction.trajectory, job.snapshot.archive, job.options
    with job.timer.stage("exposure"):
        placed = placed_frames(trajectory, reconstruction.canvas, archive, options.exposure)
        placed = _merged(placed, trajectory, reconstruction.merges, archive, job.workers)
    compositor = _compositor(trajectory.motion, reconstruction.seams, options.blend)
    composite = compositor.compose(placed, reconstruction.box or options.crop, job.workers, job.timer)
    layout = LayoutData(
        trajectory=trajectory,
        projection=reconstruction.projection,
        canvas=reconstruction.canvas,
        box=composite.box,
        seams=composite.seams,
        sphere=reconstruction.sphere,
        blend=options.blend,
        mask=job.mask,
        times=TimeRange(options.start, options.end),
        exposure=options.exposure,
        merges=reconstruction.merges,
    )
    metadata = archive.metadata(trajectory.keyframe_shapes)
    return StitchResult(composite.image, composite.mask, layout, metadata, reconstruction.links)


def compose_layout(layout: LayoutData, archive: FrameArchive, blend: Blend | None, workers: Workers) -> Composite:
    """With no ``blend``, the frames are labels."""
    placed = placed_frames(layout.trajectory, layout.canvas, archive, layout.exposure)
    if blend:
        placed = _merged(placed, layout.trajectory, layout.merges, archive, workers)
    compositor = _compositor(layout.trajectory.motion, layout.seams, blend) if blend else CopyCompositor(layout.seams)
    return compositor.compose(placed, layout.box, workers, StageTimer())


def placed_frames(trajectory: Trajectory, canvas: Size, archive: FrameArchive, exposure: Switch) -> PlacedFrames:
    """The trajectory's keyframes, less what it excludes from them."""
    whole = {keyframe: archive.frame(keyframe, shape).image for keyframe, shape in trajectory.keyframe_shapes}
    images = dict(whole)
    for keyframe, excluded in trajectory.exclusions.items():
        images[keyframe] = images[keyframe].without(excluded, archive.arrays)
    dtype = archive.dtype(trajectory.keyframe_shapes)
    return PlacedFrames(trajectory.grids, images, canvas, dtype, exposure, whole if trajectory.has_pieces else None)


def placed_thumbnails(grids: dict[int, Grid], shapes: Mapping[int, FrameShape], archive: FrameArchive) -> PlacedFrames:
    """Small copies of those keyframes, on a canvas of a preview's size."""
    canvas = Canvas.around(grids, min(_PREVIEW_SIDE / max(Canvas.around(grids, 1).size), 1))
    thumbnails = {keyframe: archive.thumbnail(keyframe, shapes[keyframe]) for keyframe in grids}
    return PlacedFrames(canvas.place(grids), thumbnails, canvas.size, np.dtype(np.uint8))


def _compositor(motion: MotionKind, seams: SeamLabels | None, blend: Blend) -> Compositor:
    return PatchworkCompositor(seams, motion == "scroll") if seams and motion in ("pass", "scroll") else BLENDS[blend]


def _merged(
    placed: PlacedFrames,
    trajectory: Trajectory,
    merges: Mapping[int, Sequence[int]],
    archive: FrameArchive,
    workers: Workers,
) -> PlacedFrames:
    """With other frames merged into keyframes, as ``merges`` lists them."""
    if not merges:
        return placed
    drawn = set(placed.grids).union(*merges.values())
    stored = {index: archive.frame(index, trajectory.shapes[index]).image for index in drawn}
    images, grid, keyframes = dict(placed.images), cache(trajectory.grid), [stored[k] for k in placed.grids]
    white, keeps = sensor_white(keyframes, placed.dtype), are_values_kept(keyframes, placed.dtype, placed.exposure)
    are_photos = len(drawn) > _MOSTLY_DRAWN * len(trajectory.shapes)  # a layout does not say, and must render the same
    arrays = ArrayStore(0)  # which lasts as long as the result
    for keyframe, frames in merges.items():
        views = [(stored[index], grid(index)) for index in (keyframe, *frames)]
        merged = merge(views, white, keeps, are_photos, arrays, workers)
        images[keyframe] = replace(merged, valid=images[keyframe].valid)
    return replace(placed, images=images)
