"""From a placement and matches to one unfolded grid per keyframe, by whichever warp was asked for."""

from collections.abc import Sequence

from ..geometry.grid import Grid, cells_for
from ..mapping.landmarks import line_tracks, point_tracks
from ..mapping.links import Link, by_keyframe, hops_from
from ..options import MeshWeights, Warp
from ..runtime.types import Array
from .apap import apap_displacement, landmarks
from .folds import unfolded
from .mesh import GRID_CELLS, MeshProblem, WarpConstraints
from .placement import Placement
from .quasi import CanvasQuasiHomography


def gather(
    placement: Placement, links: Sequence[Link], long_lines: dict[int, Array], weights: MeshWeights
) -> WarpConstraints:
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
    return WarpConstraints(
        point_tracks(links, most, not weights.balanced), line_tracks(links, most // 4), long_lines, earlier
    )


def placed_grids(placement: Placement, cells: float = GRID_CELLS) -> dict[int, Grid]:
    return {
        keyframe: Grid.sample(placement.canvas_from_frame[keyframe], size, cells_for(size, cells), placement.period)
        for keyframe, size in placement.sizes.items()
    }


def fit_grids(placement: Placement, evidence: WarpConstraints, warp: Warp, weights: MeshWeights) -> dict[int, Grid]:
    if warp == "mesh":
        problem = MeshProblem(placement, evidence, weights)
        return unfolded(problem.solve(), problem.bases)
    grids = placed_grids(placement)
    if warp in ("apap", "apap-qh"):
        grids = unfolded(_apap(placement, evidence, grids), grids)
    # A cylinder, a sphere or a strip has no projective distortion to take out.
    if warp in ("quasi-homography", "apap-qh") and placement.homographies and placement.reference is not None:
        linearised = CanvasQuasiHomography.fit(placement.sizes, placement.homographies, placement.reference)
        for keyframe in grids.keys() - {placement.reference}:
            grids[keyframe] = Grid(grids[keyframe].size, linearised(grids[keyframe].vertices))
    return grids


def _apap(placement: Placement, evidence: WarpConstraints, bases: dict[int, Grid]) -> dict[int, Grid]:
    goals = landmarks(placement, evidence.points), landmarks(placement, evidence.lines)
    return bases | {
        keyframe: bases[keyframe].displaced(
            apap_displacement(placement, keyframe, evidence.points, evidence.lines, goals)
        )
        for keyframe in bases.keys() - {placement.reference} - placement.polar
    }
