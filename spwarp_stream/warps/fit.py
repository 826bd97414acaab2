"""From a placement and matches to one unfolded grid per keyframe, by whichever warp was asked for."""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import warn
from ..geometry.grid import Grid, cells_for
from ..graph.links import Link, by_keyframe, hops_from
from ..graph.tracks import line_tracks, point_tracks
from ..options import MeshWeights, Warp
from ..runtime.types import Array
from .apap import apap_displacement, landmarks
from .mesh import GRID_CELLS, Evidence, MeshProblem
from .placement import Placement
from .quasi import Linearised

_APAP_FLOOR = 0.025  # γ
_LEAST_AREA = 0.1  # of a cell's area before the correction; less is as good as folded
_STIFFENINGS = 4


def gather(placement: Placement, links: Sequence[Link], long_lines: dict[int, Array], weights: MeshWeights) -> Evidence:
    most = max(20_000 // len(links), 250)
    touching = by_keyframe(links)
    hops = {} if placement.reference is None else hops_from(placement.reference, touching)
    rank = {keyframe: position for position, keyframe in enumerate(hops)}
    earlier = {
        keyframe: [
            other for link in touching[keyframe] if rank and rank[other := link.other(keyframe)] < rank[keyframe]
        ]
        for keyframe in placement.sizes
    }
    return Evidence(point_tracks(links, most, not weights.balanced), line_tracks(links, most // 4), long_lines, earlier)


def placed_grids(placement: Placement, cells: float = GRID_CELLS) -> dict[int, Grid]:
    return {
        keyframe: Grid.sample(placement.canvas_from_frame[keyframe], size, cells_for(size, cells), placement.period)
        for keyframe, size in placement.sizes.items()
    }


def fit_grids(placement: Placement, evidence: Evidence, warp: Warp, weights: MeshWeights) -> dict[int, Grid]:
    if warp == "mesh":
        problem = MeshProblem(placement, evidence, weights)
        return _unfolded(problem.solve, problem.bases)
    grids = placed_grids(placement)
    if warp in ("apap", "apap-qh"):
        grids = _unfolded(_apap(placement, evidence, grids), grids)
    # A cylinder, a sphere or a strip has no projective distortion to take out.
    if warp in ("quasi-homography", "apap-qh") and placement.homographies and placement.reference is not None:
        linearised = Linearised.fit(placement.sizes, placement.homographies, placement.reference)
        for keyframe in grids.keys() - {placement.reference}:
            grids[keyframe] = Grid(grids[keyframe].size, linearised(grids[keyframe].vertices))
    return grids


def _apap(
    placement: Placement, evidence: Evidence, bases: dict[int, Grid]
) -> Callable[[dict[int, float]], dict[int, Grid]]:
    goals = landmarks(placement, evidence.points), landmarks(placement, evidence.lines)

    def fit(stiffness: dict[int, float]) -> dict[int, Grid]:
        grids = dict(bases)
        for keyframe in bases.keys() - {placement.reference} - placement.polar:
            floor = min(_APAP_FLOOR * np.sqrt(stiffness.get(keyframe, 1.0)), 1.0)
            moved = apap_displacement(placement, keyframe, evidence.points, evidence.lines, goals, floor)
            grids[keyframe] = bases[keyframe].displaced(moved)
        return grids

    return fit


def _unfolded(fit: Callable[[dict[int, float]], dict[int, Grid]], bases: dict[int, Grid]) -> dict[int, Grid]:
    """Stiffen the keyframes that fold until none does. One that always folds keeps its placement."""
    stiffness: dict[int, float] = {}
    for _ in range(_STIFFENINGS + 1):
        grids = fit(stiffness)
        folded = [keyframe for keyframe, grid in grids.items() if _folds(grid, bases[keyframe])]
        if not folded:
            break
        stiffness |= {keyframe: 5 * stiffness.get(keyframe, 1.0) for keyframe in folded}
    if stiffness:
        warn(f"parallax is too large to align {len(stiffness)} of {len(bases)} keyframes, so they were stiffened")
    return grids | {keyframe: bases[keyframe] for keyframe in folded}


def _folds(grid: Grid, base: Grid) -> bool:
    before, after = base.corner_areas(), grid.corner_areas()
    # A quasi-homography rightly undoes much of a great enlargement.
    return not (after >= _LEAST_AREA * np.minimum(before, np.median(before)))[before > 0].all()
