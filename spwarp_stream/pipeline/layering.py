"""The stage between warping and compositing that sorts out subjects and overlays. Only clips that have any run it."""

from collections.abc import Collection, Mapping
from contextlib import closing
from dataclasses import replace

import numpy as np

from ..geometry.canvas import Canvas
from ..imaging.resizing import resize_nearest
from ..io.array_store import ArrayStore
from ..options import Options
from ..render.coarse import CoarseCanvas
from ..render.crop import rough_crop
from ..runtime.types import Mask, Size
from ..runtime.workers import Workers
from ..scene.keyframe_image import KeyframeImage
from ..scene.trajectory import Trajectory
from ..segmentation.consensus import Hints
from ..segmentation.exclusions import exclude
from ..segmentation.foreground import Foreground, find_foreground
from ..segmentation.overlays import split_masks
from ..segmentation.subjects import Shown, show_once, show_trail
from ..segmentation.watch import LayerWatch
from .leftovers import warn_of_leftovers

_VIEW_PIXELS = 36_000  # on the coarse canvas: a distant walker is still a few pixels wide
_LATELY = 3  # samples to either side of a view: about a second
_ELSEWHERE = 0.2  # of what differs in spoilt keyframes: a subject shows as much again in other views


def separate_layers(
    trajectory: Trajectory,
    images: Mapping[int, KeyframeImage],
    watch: LayerWatch,
    in_stills: Mapping[Size, Mask],
    has_subjects: bool,
    options: Options,
    workers: Workers,
    spoilt: Collection[int] = (),
) -> Trajectory:
    """The trajectory with its exclusions, and as keyframes the extra views that must stand in for those.

    What differs in ``spoilt`` keyframes alone is no subject. It is left for the seams, which rank those last.
    """
    poses = trajectory.relative_poses
    grids = {view: trajectory.grid(view) for view in trajectory.shapes if view in images}
    fixed = {size: watch.fixed(size) for size in {grid.size for grid in grids.values()}}
    fixed |= {size: split_masks(mask) for size, mask in in_stills.items()}
    borders = {view: mask for view, grid in grids.items() if (mask := fixed[grid.size].border) is not None}
    overlays = {view: mask for view, grid in grids.items() if (mask := fixed[grid.size].overlays) is not None}
    only_borders = replace(trajectory, exclusions={k: borders[k] for k in trajectory.grids if k in borders})
    if not has_subjects and not overlays:
        return only_borders
    with closing(ArrayStore()) as store:
        canvas = Canvas.around(grids, 1)
        inside = {view: images[view] for view in grids} | {v: images[v].without(borders[v], store) for v in borders}
        coarse = CoarseCanvas.build(canvas.place(grids), canvas.size, inside, store, workers, _VIEW_PIXELS)
        references = {view: poses[view].reference_keyframe for view in grids if view in poses}
        hints = {
            view: _hints(view, watch if has_subjects else None, overlays.get(view), trajectory, options)
            for view in grids
        }
        found = find_foreground(coarse, references, hints, store, workers)
        in_spoilt, elsewhere = (
            sum(found[view].contrast.sum() for view in views)
            for views in (found.keys() & spoilt, found.keys() - spoilt)
        )
        if not overlays and elsewhere < _ELSEWHERE * in_spoilt:
            return only_borders
        picture = rough_crop(replace(coarse, warped={k: coarse.warped[k] for k in trajectory.grids}), options.crop_kind)
        picture[[0, -1]] = picture[:, [0, -1]] = False  # the canvas's edge cuts a subject as a crop does
        shown = _shown(coarse, found, picture, options)
        exclusions = exclude(coarse, trajectory.grids, found, shown, overlays)
        warn_of_leftovers(coarse, found, shown, exclusions, picture, options.subjects)
    for view in exclusions.keys() & borders.keys():
        exclusions[view] |= resize_nearest(borders[view], exclusions[view].shape[::-1])
    return replace(
        trajectory,
        grids={view: grids[view] for view in exclusions},
        relative_poses={index: pose for index, pose in poses.items() if index not in exclusions},
        exclusions={view: mask for view, mask in exclusions.items() if mask.any()},
    )


def _hints(
    view: int, watch: LayerWatch | None, overlay: Mask | None, trajectory: Trajectory, options: Options
) -> Hints:
    """With no ``watch``, nothing is taken to move."""
    if options.subjects != "once":  # the user says that things move, so all that changes is taken for them
        return Hints(None, None, overlay)
    if watch is None:
        return Hints(None, np.zeros((1, 1), bool) if overlay is None else overlay, overlay, has_depth=True)
    return Hints(watch.moving_around(view, 1), watch.moving_around(view, _LATELY), overlay, trajectory.has_depth)


def _shown(coarse: CoarseCanvas, found: Mapping[int, Foreground], picture: Mask, options: Options) -> Shown:
    if options.subjects == "remove" or (options.subjects == "once" and options.blend == "median"):
        return {}
    return (show_trail if options.subjects == "trail" else show_once)(coarse, found, picture)
