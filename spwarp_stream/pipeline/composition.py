"""From a trajectory and the archived frames to the picture: the one path, for any motion and for a saved layout."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..io.array_store import ArrayStore
from ..options import SCAN_KINDS, Blend, Interpolation, Switch
from ..render.compositor import Composite, PlacedFrames
from ..render.compositors import BLENDS, CopyCompositor, Painting
from ..render.exposure.white_level import are_values_kept, sensor_white
from ..render.layers import KeyframeLayers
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
from .framing import complete, framed, warn_of_cropped
from .reconstruction import Reconstruction
from .repair import best_attempt, layout_draft
from .result import StitchResult
from .snapshot import Job
from .unused_options import warn_of_unused_options

_MOSTLY_DRAWN = 0.75  # of the placed frames: photos are nearly all drawn, while a slow clip has every other at most


def compose(reconstruction: Reconstruction, job: Job) -> StitchResult:
    archive, options, flaws, score = job.snapshot.archive, job.options, list[Flaw](), None
    if reconstruction.seams and reconstruction.box:
        patchwork = PatchworkCompositor(reconstruction.seams, reconstruction.trajectory.motion == "scroll")
        layers = KeyframeLayers(_placed(reconstruction, job), {})
        box = framed(reconstruction.box, reconstruction, options)
        composite = patchwork.compose(layers.frames, box, job.workers, job.timer)
    else:
        reconstruction, flaws, score, painting, layers = _repaired(reconstruction, job)
        composite = painting.finish(job.workers, job.timer)
    trajectory, ground = reconstruction.trajectory, None
    if options.is_georeferenced:
        from .georeferencing import georeference

        ground = georeference(trajectory, job)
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
        fill=options.fill,
        poses=reconstruction.poses,
        facing=reconstruction.facing,
        scale=options.scale,
        ground=ground,
    )
    with job.timer.stage("blend"):
        complete(composite, layout, options.fill)
    metadata, photos = archive.metadata(trajectory.keyframe_shapes), archive.photos(trajectory.keyframe_shapes)
    warn_of_unused_options(options, trajectory.motion, bool(metadata.channel_names))
    return StitchResult(composite.image, composite.mask, layout, metadata, reconstruction.links, flaws, layers, photos)


def _repaired(
    reconstruction: Reconstruction, job: Job
) -> tuple[Reconstruction, list[Flaw], float | None, Painting, KeyframeLayers]:
    """The drafts are gone when this returns, before the picture takes its memory."""
    best = best_attempt(reconstruction, partial(_placed, job=job), job)
    best = best.within(framed(best.draft.box, best.reconstruction, job.options), job.workers)
    warn_of_cropped(best.draft, job)
    flaws = report_flaws(best, job)
    painting = BLENDS[job.options.blend].painting(best.draft, job.workers, job.timer)
    layers = KeyframeLayers(best.draft.frames, best.draft.lighting.exposures)
    return best.reconstruction, flaws, best.mended_score, painting, layers


def _placed(reconstruction: Reconstruction, job: Job) -> PlacedFrames:
    trajectory, archive = reconstruction.trajectory, job.snapshot.archive
    with job.timer.stage("exposure"):
        placed = placed_frames(
            trajectory, reconstruction.canvas, archive, job.options.exposure, job.options.interpolation
        )
        placed = replace(placed, reference=job.options.reference)
        return _merged(placed, trajectory, reconstruction.merges, archive, job.workers)


def compose_layout(
    layout: LayoutData, archive: FrameArchive, blend: Blend | None, workers: Workers
) -> tuple[Composite, KeyframeLayers]:
    """With no ``blend``, the frames are labels."""
    timer, interpolation = StageTimer(), layout.interpolation if blend else "bilinear"
    placed = placed_frames(layout.trajectory, layout.canvas, archive, layout.exposure, interpolation)
    placed, motion = replace(placed, reference=layout.reference), layout.trajectory.motion
    if not blend:
        layers = KeyframeLayers(placed, None)
        composite = CopyCompositor(layout.seams).compose(placed, layout.box, workers, timer)
    elif motion in SCAN_KINDS:
        layers = KeyframeLayers(placed, {})
        composite = PatchworkCompositor(layout.seams, motion == "scroll").compose(placed, layout.box, workers, timer)
    else:
        draft = layout_draft(layout, _merged(placed, layout.trajectory, layout.merges, archive, workers), workers)
        layers = KeyframeLayers(draft.frames, draft.lighting.exposures)
        painting = BLENDS[blend].painting(draft, workers, timer)
        del draft  # before the picture takes its memory
        composite = painting.finish(workers, timer)
    complete(composite, layout, layout.fill and bool(blend))
    return composite, layers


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
    is_sharp = interpolation == "auto" and not are_values_kept(
        whole.values(), dtype, "auto" if dtype == np.uint8 else exposure
    )
    placed = PlacedFrames(trajectory.grids, images, canvas, dtype, exposure, whole, trajectory.has_pieces, is_sharp)
    return replace(placed, choices=trajectory.choices, is_rectangled=trajectory.is_rectangled)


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
        merged = merge(views, white, keeps, are_photos, placed.is_sharp, arrays, workers)
        images[keyframe] = replace(merged, valid=images[keyframe].valid)
        whole[keyframe] = replace(merged, valid=whole[keyframe].valid)
    return replace(placed, images=images, whole=whole)
