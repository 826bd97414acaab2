"""From a trajectory and the archived frames to the picture: the one path, for any motion and for a saved layout."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..geometry.canvas import Canvas
from ..geometry.grid import Grid
from ..imaging.frame import FrameShape
from ..io.array_store import ArrayStore
from ..options import SCAN_KINDS, Blend, Interpolation, Switch
from ..render.compositor import Composite, PlacedFrames
from ..render.compositors import BLENDS, CopyCompositor, Painting
from ..render.exposure.white_level import are_values_kept, sensor_white
from ..render.merge.weighted_mean import merge
from ..render.patchwork import PatchworkCompositor
from ..runtime.timing import StageTimer
from ..runtime.types import Size
from ..runtime.workers import Workers
from ..scene.archive import FrameArchive
from ..scene.flaw import Flaw
from ..scene.layout_data import LayoutData, TimeRange
from ..scene.trajectory import Trajectory
from .flaw_report import report_flaws
from .reconstruction import Reconstruction
from .repair import best_attempt, layout_draft
from .result import StitchResult
from .snapshot import Job

_PREVIEW_SIDE = 1024  # pixels
_MOSTLY_DRAWN = 0.75  # of the placed frames: photos are nearly all drawn, while a slow clip has every other at most


def compose(reconstruction: Reconstruction, job: Job) -> StitchResult:
    archive, options, flaws, score = job.snapshot.archive, job.options, list[Flaw](), None
    if reconstruction.seams and reconstruction.box:
        patchwork = PatchworkCompositor(reconstruction.seams, reconstruction.trajectory.motion == "scroll")
        composite = patchwork.compose(_placed(reconstruction, job), reconstruction.box, job.workers, job.timer)
    else:
        reconstruction, flaws, score, painting = _repaired(reconstruction, job)
        composite = painting.finish(job.workers, job.timer)
    trajectory = reconstruction.trajectory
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
        mended_score=score,
        interpolation=options.interpolation,
        reference=options.reference,
    )
    metadata = archive.metadata(trajectory.keyframe_shapes)
    return StitchResult(composite.image, composite.mask, layout, metadata, reconstruction.links, flaws)


def _repaired(reconstruction: Reconstruction, job: Job) -> tuple[Reconstruction, list[Flaw], float | None, Painting]:
    """The drafts are gone when this returns, before the picture takes its memory."""
    best = best_attempt(reconstruction, partial(_placed, job=job), job)
    flaws = report_flaws(best, job)
    painting = BLENDS[job.options.blend].painting(best.draft, job.workers, job.timer)
    return best.reconstruction, flaws, best.mended_score, painting


def _placed(reconstruction: Reconstruction, job: Job) -> PlacedFrames:
    trajectory, archive = reconstruction.trajectory, job.snapshot.archive
    with job.timer.stage("exposure"):
        placed = placed_frames(
            trajectory, reconstruction.canvas, archive, job.options.exposure, job.options.interpolation
        )
        placed = replace(placed, reference=job.options.reference)
        return _merged(placed, trajectory, reconstruction.merges, archive, job.workers)


def compose_layout(layout: LayoutData, archive: FrameArchive, blend: Blend | None, workers: Workers) -> Composite:
    """With no ``blend``, the frames are labels."""
    timer, interpolation = StageTimer(), layout.interpolation if blend else "bilinear"
    placed = placed_frames(layout.trajectory, layout.canvas, archive, layout.exposure, interpolation)
    placed = replace(placed, reference=layout.reference)
    if not blend:
        return CopyCompositor(layout.seams).compose(placed, layout.box, workers, timer)
    placed, motion = _merged(placed, layout.trajectory, layout.merges, archive, workers), layout.trajectory.motion
    if motion in SCAN_KINDS:
        return PatchworkCompositor(layout.seams, motion == "scroll").compose(placed, layout.box, workers, timer)
    return BLENDS[blend].painting(layout_draft(layout, placed, workers), workers, timer).finish(workers, timer)


def placed_frames(
    trajectory: Trajectory,
    canvas: Size,
    archive: FrameArchive,
    exposure: Switch,
    interpolation: Interpolation = "bilinear",
) -> PlacedFrames:
    """The trajectory's keyframes, less what it excludes from them."""
    whole = {keyframe: archive.frame(keyframe, shape).image for keyframe, shape in trajectory.keyframe_shapes}
    images = dict(whole)
    for keyframe, excluded in trajectory.exclusions.items():
        images[keyframe] = images[keyframe].without(excluded, archive.arrays)
    dtype = archive.dtype(trajectory.keyframe_shapes)
    # Bilinear samples keep a spot's sum and stay within its range, as measurements must.
    is_sharp = interpolation == "auto" and (dtype == np.uint8 or not are_values_kept(whole.values(), dtype, exposure))
    return PlacedFrames(trajectory.grids, images, canvas, dtype, exposure, whole, trajectory.has_pieces, is_sharp)


def placed_thumbnails(grids: dict[int, Grid], shapes: Mapping[int, FrameShape], archive: FrameArchive) -> PlacedFrames:
    """Small copies of those keyframes, on a canvas of a preview's size."""
    canvas = Canvas.around(grids, min(_PREVIEW_SIDE / max(Canvas.around(grids, 1).size), 1))
    thumbnails = {keyframe: archive.thumbnail(keyframe, shapes[keyframe]) for keyframe in grids}
    return PlacedFrames(canvas.place(grids), thumbnails, canvas.size, np.dtype(np.uint8))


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
    images, whole = dict(placed.images), dict(placed.whole or placed.images)
    grid, keyframes = cache(trajectory.grid), [stored[k] for k in placed.grids]
    white, keeps = sensor_white(keyframes, placed.dtype), are_values_kept(keyframes, placed.dtype, placed.exposure)
    are_photos = len(drawn) > _MOSTLY_DRAWN * len(trajectory.shapes)  # a layout does not say, and must render the same
    arrays = ArrayStore(0)  # which lasts as long as the result
    for keyframe, frames in merges.items():
        views = [(stored[index], grid(index)) for index in (keyframe, *frames)]
        merged = merge(views, white, keeps, are_photos, arrays, workers)
        images[keyframe] = replace(merged, valid=images[keyframe].valid)
        whole[keyframe] = replace(merged, valid=whole[keyframe].valid)
    return replace(placed, images=images, whole=whole)
