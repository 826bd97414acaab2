"""From a placement and matches to one unfolded grid per keyframe, by whichever warp was asked for."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..features.extraction import Features
from ..geometry.grid import Grid, cells_for
from ..geometry.points import lengths
from ..mapping.adjustment.landmarks import line_tracks, point_tracks
from ..mapping.links import Link, by_keyframe, hops_from
from ..options import MeshWeights, Options, Warp
from ..runtime.types import Lines
from .apap import apap_displacement, landmark_positions
from .mesh.folds import unfolded
from .mesh.problem import GRID_CELLS, MeshProblem, WarpConstraints
from .placement import Placement
from .quasi import CanvasQuasiHomography

_TOTAL_POINT_MATCHES = 20_000  # over all links: bounds the time to fit a warp
_MIN_POINTS_PER_LINK = 250  # however many links there are, so that each overlap stays covered
_RIGID_CELLS = 4
_POINTS_PER_LINE = 4  # a line match makes several rows, so fewer are kept


def warp_keyframes(
    placement: Placement, links: Sequence[Link], features: Mapping[int, Features], options: Options
) -> dict[int, Grid]:
    if placement.is_rigid:
        return placed_grids(placement, _RIGID_CELLS)
    if not links:
        return placed_grids(placement)
    salient = {keyframe: salient_lines(features[keyframe], options.mesh_weights) for keyframe in placement.sizes}
    constraints = gather_constraints(placement, links, salient)
    return fit_grids(placement, constraints, options.warp, options.mesh_weights)


def salient_lines(features: Features, weights: MeshWeights) -> Lines:
    """The long lines, and if balanced the shorter segments too, which a supple mesh could kink."""
    if not weights.balanced:
        return features.long_lines
    long, segments = (lengths(ends[:, 1] - ends[:, 0]) for ends in (features.long_lines, features.segments.ends))
    return np.concatenate([features.long_lines, features.segments.ends[segments < long.min(initial=np.inf)]])


def gather_constraints(placement: Placement, links: Sequence[Link], long_lines: dict[int, Lines]) -> WarpConstraints:
    """The matches that a warp is fitted to, joined into tracks."""
    per_link = max(_TOTAL_POINT_MATCHES // len(links), _MIN_POINTS_PER_LINK)
    touching = by_keyframe(links)
    hops = {} if placement.reference is None else hops_from(placement.reference, touching)
    rank = {keyframe: position for position, keyframe in enumerate(hops)}
    earlier = {
        keyframe: [
            other for link in touching[keyframe] if rank and rank[other := link.other(keyframe)] < rank[keyframe]
        ]
        for keyframe in placement.sizes
    }
    points = point_tracks(links, per_link)
    return WarpConstraints(points, line_tracks(links, per_link // _POINTS_PER_LINE), long_lines, earlier)


def placed_grids(placement: Placement, cells: float = GRID_CELLS) -> dict[int, Grid]:
    """The placement alone, with about that many ``cells`` to a frame."""
    return {
        keyframe: Grid.sample(placement.canvas_from_frame[keyframe], size, cells_for(size, cells), placement.period)
        for keyframe, size in placement.sizes.items()
    }


def fit_grids(
    placement: Placement, constraints: WarpConstraints, warp: Warp, weights: MeshWeights, warns: bool = False
) -> dict[int, Grid]:
    """``warns`` of folds, for a caller that makes no picture: an inspection tells better what shows."""
    if warp == "mesh":
        problem = MeshProblem(placement, constraints, weights)
        return unfolded(problem.solve(), problem.bases, warns)
    grids = placed_grids(placement)
    if warp in ("apap", "apap-qh"):
        grids = unfolded(_apap(placement, constraints, grids), grids, warns)
    # A cylinder, a sphere or a strip has no projective distortion to take out.
    if warp in ("quasi-homography", "apap-qh") and placement.homographies and placement.reference is not None:
        quasi = CanvasQuasiHomography.fit(placement.sizes, placement.homographies, placement.reference)
        for keyframe in grids.keys() - {placement.reference}:
            grids[keyframe] = Grid(grids[keyframe].size, quasi(grids[keyframe].vertices))
    return grids


def _apap(placement: Placement, constraints: WarpConstraints, bases: dict[int, Grid]) -> dict[int, Grid]:
    landmarks = landmark_positions(placement, constraints.points), landmark_positions(placement, constraints.lines)
    return bases | {
        keyframe: bases[keyframe].displaced(
            apap_displacement(placement, keyframe, constraints.points, constraints.lines, landmarks)
        )
        for keyframe in bases.keys() - {placement.reference} - placement.polar
    }
