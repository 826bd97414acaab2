"""The options by which a user overrules what a reconstruction found: its view, and which frame supplies a place."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import OptionError, warn
from ..imaging.frame import FrameShape, inside_bars
from ..imaging.neighbourhoods import dilated
from ..imaging.resizing import resize_nearest, size_within
from ..io.masks import load_mask
from ..options import is_box
from ..runtime.types import Array, Mask
from ..scene.trajectory import Trajectory
from ..warps.flat_view import centring, rolling, seen_through, uprighting
from ..warps.placement import Placement
from .snapshot import Job

_CHOICE_PIXELS = 250_000  # of a frame's map of choices: finer than the canvas on which seams are cut
_SURROUNDINGS = 0.08  # of a frame around what is kept, that it may supply: room for a seam to go round things


def with_flat_view(trajectory: Trajectory, placement: Placement, job: Job) -> Trajectory:
    """What is left of centring, ``upright`` and ``rotate`` once the frames are aligned on a plane."""
    options, grids, view = job.options, trajectory.grids, np.eye(3)
    if options.is_georeferenced:
        from .georeferencing import north_up

        return north_up(trajectory, job)
    if placement.projection != "plane" or (placement.is_steered and options.rotate):
        return trajectory
    is_default = options.reference is None and options.warp == "mesh" and options.mesh_weights.balanced
    if options.upright:
        features = job.snapshot.mapper.graph.features
        # After levelling too, since that also weighs how cameras are usually held.
        if (found := uprighting(grids, {k: features[k].long_lines for k in placement.sizes if k in grids})) is not None:
            view = found
        elif not placement.is_steered:
            warn("upright found too few verticals to go by; turn the picture with rotate (--rotate) instead")
    elif is_default and placement.poses and placement.homographies and (reference := placement.reference) is not None:
        view = centring(grids, placement.poses, reference, placement.homographies[reference])
    view = rolling(options.rotate[2]) @ view if options.rotate else view
    return trajectory if np.array_equal(view, np.eye(3)) else replace(trajectory, grids=seen_through(view, grids))


def with_choices(trajectory: Trajectory, job: Job) -> Trajectory:
    """A frame of which something is kept becomes a keyframe, for that part alone if it was none."""
    log, options = job.snapshot.log, job.options
    choices: dict[int, Array] = {}
    for name, sign, chosen in (("avoid", -1, options.avoid), ("keep", 1, options.keep)):
        for index, parts in (chosen or {}).items():
            if index >= log.count:
                raise OptionError(f"{name} names frame {index}, but there are only {log.count} frames, counted from 0")
            if index not in trajectory.shapes:
                warn(f"{name} has no effect on {log.describe([index])}, which is not in this picture")
                continue
            marked = _marked(parts, trajectory.shapes[index], f"{name} for frame {index}", options.max_frame_pixels)
            choices[index] = np.where(marked, np.int8(sign), choices.get(index, np.int8(0)))
    kept = {index: choice > 0 for index, choice in choices.items() if choice.max() > 0}
    if not choices:
        return trajectory
    grids = {index: trajectory.grid(index) for index in sorted({*trajectory.grids, *kept})}
    return replace(
        trajectory,
        grids=grids,
        relative_poses={index: pose for index, pose in trajectory.relative_poses.items() if index not in grids},
        exclusions=_sparing(trajectory, kept),
        choices={index: choice for index, choice in choices.items() if index in grids},
    )


def _sparing(trajectory: Trajectory, kept: Mapping[int, Mask]) -> dict[int, Mask]:
    """The exclusions, less what is ``kept`` and its surroundings."""
    exclusions = dict(trajectory.exclusions)
    for index, marked in kept.items():
        excluded = exclusions.get(index, np.full((1, 1), index not in trajectory.grids))
        spared = dilated(marked, round(_SURROUNDINGS * max(marked.shape))) if excluded.all() else marked
        if excluded.any():
            exclusions[index] = resize_nearest(excluded, marked.shape[::-1]) & ~spared
    return exclusions


def _marked(parts: list[Any], shape: FrameShape, what: str, limit: float) -> Mask:
    """Boxes and masks in the pixels of a whole frame, as one small mask that spans the frame inside its bars."""
    width, height = shape.full_size
    marked = np.zeros((height, width), bool)
    for part in parts:
        if is_box(part):
            left, top, right, bottom = part
            if left >= width or top >= height:
                raise OptionError(f"{what} lies outside the frame, which is {width} x {height}")
            marked[top:bottom, left:right] = True
        elif (mask := load_mask(part, limit, what)) is not None:
            if mask.shape != marked.shape:
                raise OptionError(f"{what} is {mask.shape[1]} x {mask.shape[0]}, but the frame is {width} x {height}")
            marked |= mask
    return resize_nearest(marked[inside_bars(shape.full_size, shape.bars)], size_within(shape.size, _CHOICE_PIXELS))
