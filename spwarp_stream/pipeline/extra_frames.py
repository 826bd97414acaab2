"""Repairs that give the seams more to choose from: a frame between two keyframes, or wider pieces of a strip."""

from dataclasses import dataclass, replace

import numpy as np

from ..geometry.grid import Grid
from ..imaging.neighbourhoods import dilated
from ..imaging.resizing import resize_nearest
from ..render.draft import Draft
from ..render.inspection.inspector import Inspection
from ..runtime.types import Mask
from ..scene.archive import Reason
from ..scene.trajectory import Trajectory
from ..segmentation.consensus import whole_subjects
from .snapshot import Snapshot


@dataclass(frozen=True)
class ExtraFrameOptions:
    most_frames: int = 6  # for the worst flaws
    reach: float = 0.3  # of a frame around a flaw, that the new frame may supply
    border: float = 0.08  # of a frame: a flaw that is nearer to its border leaves a seam no way round
    mask_side: int = 128  # cells of a mask, along each side of the frame
    widening: float = 0.04  # of a frame, by which a piece grows to each side


EXTRA = ExtraFrameOptions()


def with_frames_between(
    trajectory: Trajectory, draft: Draft, found: Inspection, snapshot: Snapshot
) -> Trajectory | None:
    """For each of the worst flaws, the archived frame that is midway in time between the keyframes that meet there."""
    spare = snapshot.archive.images(Reason.VIEW, Reason.PIECE).keys() & trajectory.relative_poses.keys()
    grids, exclusions = dict[int, Grid](), dict[int, Mask]()
    cells = (np.moveaxis(np.indices((EXTRA.mask_side,) * 2)[::-1], 0, -1) + 0.5) / EXTRA.mask_side
    for patch in found.patches[: EXTRA.most_frames]:
        first, last = min(patch.keyframes[:2]), max(patch.keyframes[:2])
        if (
            view := min((i for i in spare if first < i < last), key=lambda i: abs(2 * i - first - last), default=None)
        ) is None:
            continue
        grid = grids.get(view) or trajectory.grid(view)
        place = (
            grid.inverse(np.reshape(patch.box, (2, 2)).mean(axis=0, keepdims=True) / draft.coarse.factor)[0] / grid.size
        )
        if np.abs(place - 0.5).max() < 0.5 - EXTRA.border:
            far = np.abs(cells - place).max(axis=2) > EXTRA.reach
            grids[view], exclusions[view] = grid, far & exclusions.get(view, far)
    for view, excluded in exclusions.items():
        moving = whole_subjects(snapshot.watch.moving_around(view, 1)) if trajectory.exclusions else None
        for mask in (moving, *snapshot.watch.fixed(grids[view].size)):
            excluded |= False if mask is None else resize_nearest(mask, excluded.shape)
    if not grids:
        return None
    return replace(
        trajectory,
        grids=dict(sorted((trajectory.grids | grids).items())),
        relative_poses={index: pose for index, pose in trajectory.relative_poses.items() if index not in grids},
        exclusions=trajectory.exclusions | exclusions,
    )


def with_wider_pieces(trajectory: Trajectory, snapshot: Snapshot) -> Trajectory:
    exclusions = {}
    for view, excluded in trajectory.exclusions.items():
        exclusions[view] = ~dilated(~excluded, round(EXTRA.widening * max(excluded.shape)))
        for mask in snapshot.watch.fixed(trajectory.shapes[view].size):
            exclusions[view] |= False if mask is None else excluded & resize_nearest(mask, excluded.shape[::-1])
    return replace(trajectory, exclusions=exclusions)
