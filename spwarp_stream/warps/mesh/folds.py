"""The paper's failure case: where a near object hides a far one, aligning both would fold the mesh."""

import numpy as np

from ...errors import warn
from ...geometry.grid import Grid
from ...imaging.neighbourhoods import dilated
from ...runtime.types import Mask

_FOLDED_AREA = 0.1  # of a cell's area before the warp: one squeezed further is folded, or as good as
_MENDED_AREA = 0.25  # of the same area: stiffening goes on to here, so that it does not stop at the brink
_STIFF_RADIUS = 2  # vertices around a squeezed cell: room to spread the squeeze over
_SWEEPS_PER_ROUND = 4  # of smoothing, between two looks for folds
_MAX_ROUNDS = 400  # after which the whole frame gets its mean displacement, which cannot fold


def unfolded(grids: dict[int, Grid], bases: dict[int, Grid], warns: bool) -> dict[int, Grid]:
    """The grids, stiffened around each fold until it is gone."""
    folded = [keyframe for keyframe, grid in grids.items() if _squeezed(grid, bases[keyframe], _FOLDED_AREA).any()]
    if folded and warns:
        warn("parallax is too large to align all of the matches without a fold, so some are missed")
    return grids | {keyframe: stiffened(grids[keyframe], bases[keyframe]) for keyframe in folded}


def _squeezed(grid: Grid, base: Grid, share: float) -> Mask:
    """The cells that keep less than ``share`` of their area."""
    before, after = base.corner_areas(), grid.corner_areas()
    # An enlarged cell is compared with the median one, since a quasi-homography is meant to shrink it.
    return np.asarray((~(after >= share * np.minimum(before, np.median(before))) & (before > 0)).any(axis=0))


def stiffened(grid: Grid, base: Grid) -> Grid:
    """Near a fold, vertices let go of their matches and move with their neighbours.

    Stiffening within the energy would only push the fold aside, and misalign every frame on the way.
    """
    displacement = grid.vertices - base.vertices
    stiff = np.zeros(displacement.shape[:2], bool)
    for _ in range(_MAX_ROUNDS):
        squeezed = _squeezed(grid, base, _MENDED_AREA)
        if not squeezed.any():
            return grid
        stiff |= dilated(np.pad(squeezed, ((0, 1), (0, 1))), _STIFF_RADIUS)
        for _ in range(_SWEEPS_PER_ROUND):
            d = np.pad(displacement, ((1, 1), (1, 1), (0, 0)), "edge")
            displacement[stiff] = (d[1:-1, 1:-1] + d[:-2, 1:-1] + d[2:, 1:-1] + d[1:-1, :-2] + d[1:-1, 2:])[stiff] / 5
        grid = Grid(base.size, base.vertices + displacement, base.period)
    return Grid(base.size, base.vertices + displacement.mean(axis=(0, 1)), base.period)
