"""Finding one frame's corners and segments in another, near where a model and known matches predict them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...geometry.homography import Matches, fit_homography, project
from ...geometry.neighbours import nearest
from ...geometry.parallax import agree_with_neighbours, interpolate
from ...geometry.points import lengths, mil, unit
from ...imaging.pyramid import Pyramid
from ...runtime.types import Array, Homography, Indices, Lines, Mask, Points, Size
from ..extraction import Corners, Features
from ..flow import MATCH_CORRELATION, track_points
from .lines import Segments, match_segments

Predictor = Callable[[Points], Points]  # from the source's pixels to the target's; NaN for a point not to search for

MAX_PARALLAX = 40  # mil from the prediction; a match further off is taken for a mistake or a moving subject

_SEGMENT_REACH = 300  # mil within which matches tell of a segment's parallax; a segment may cross a bare wall
_PRIOR_MISSES = 2  # corners counted as lost, so that a tiny overlap cannot give full confidence

# A segment's tolerance grows with its distance from point matches, since less is known of the parallax there.
_SUPPORTING_POINTS = 3  # the distance is to the furthest of these, so that one stray match does not shorten it
_MIN_SEGMENT_TOLERANCE, _MAX_SEGMENT_TOLERANCE = 2, 30  # mil
_TOLERANCE_SLOPE = 0.15  # mil per mil of that distance


@dataclass(frozen=True)
class GuidedSearchOptions:
    levels: tuple[int, ...] = (4, 3, 1)  # of the pyramid, by pass: the better the guess, the shorter the search may be
    # Mil of parallax between neighbouring matches: tight, since tracking is good to under a pixel. None for no check.
    neighbour_tolerance: float | None = 1.2
    reach: float = 200  # mil: beyond it a match says little about a corner's parallax
    min_guides: int = 5  # corners found: fewer cannot guide another pass
    enough_found: float = 0.85  # share of the visible corners: another pass would add little
    min_progress: float = 0.04  # share of the visible corners that a pass must add to earn another
    tiles: int = 5  # along a frame's side: within one tile, a homography approximates even a fisheye's predictor
    min_tile_corners: int = 6  # to fit that homography: four fix it, and two more steady it


_UNSEEDED = GuidedSearchOptions()
_SEEDED = GuidedSearchOptions(levels=(2, 3, 1))  # the seeds tell of the parallax, so the first pass is short


class CornerMatches(NamedTuple):
    ids: Indices  # of the source's corners that were found
    target: Points
    clear: int  # how many corners in the overlap stand out from noise, and so should be found
    clear_found: int

    @property
    def confidence(self) -> float:
        """The share of the clear corners in the overlap that were found."""
        return self.clear_found / (self.clear + _PRIOR_MISSES)


class SegmentMatches(NamedTuple):
    ids: Indices  # (M, 2): the segment in each frame
    source: Lines  # only the part that both segments of a pair cover
    target: Lines


def match_corners(
    source: Corners,
    target: Corners,
    predict: Predictor,
    options: GuidedSearchOptions,
    window_shape: Homography | None = None,
    seeds: Matches | None = None,
) -> CornerMatches:
    """Track the source's corners from their predicted places in the target.

    The parallax of each pass's matches guides the next pass, so matches spread from the ``seeds``.
    ``window_shape`` warps the tracking windows. Without it, a homography is fitted to the predictions in each tile.
    """
    source_size, target_mil = source.valid_region.size, mil(target.valid_region.size)
    predicted = predict(source.points)
    visible = np.flatnonzero(target.valid_region(predicted))
    points, predicted = source.points[visible], predicted[visible]
    pyramids = source.pyramid(), target.pyramid()
    seed_points = seeds.source if seeds else np.zeros((0, 2))
    seed_parallax = seeds.target - predict(seeds.source) if seeds else np.zeros((0, 2))
    found, matched = predicted.copy(), np.zeros(len(points), bool)
    for levels in options.levels:
        rest = np.flatnonzero(~matched)
        guesses = predicted[rest]
        if seeds or matched.any():
            guides = np.vstack([points[matched], seed_points])
            parallax = np.vstack([(found - predicted)[matched], seed_parallax])
            guesses += interpolate(guides, parallax, points[rest], options.reach * mil(source_size))
        if window_shape is None:
            found[rest], correlations = _track_by_tiles(*pyramids, points[rest], guesses, source_size, levels, options)
        else:
            found[rest], correlations = track_points(*pyramids, points[rest], guesses, window_shape, levels)
        near = lengths(found[rest] - predicted[rest]) < MAX_PARALLAX * target_mil
        matched[rest] = (correlations > MATCH_CORRELATION) & near & target.valid_region(found[rest])
        new = rest[matched[rest]]
        if options.neighbour_tolerance is not None:
            tolerance, new_among_matched = options.neighbour_tolerance * target_mil, np.cumsum(matched)[new] - 1
            matched[new] = agree_with_neighbours(
                points[matched], (found - predicted)[matched], tolerance, asked=new_among_matched
            )
        if not _is_worth_another_pass(matched, len(new), options):
            break
    clear = source.are_clear(visible)
    return CornerMatches(visible[matched], found[matched], int(clear.sum()), int(matched[clear].sum()))


def search_corners(source: Features, target: Features, homography: Homography, seeds: Matches) -> CornerMatches:
    """Match two keyframes' dense corners near a homography."""
    predict, options = partial(project, homography), _SEEDED if seeds else _UNSEEDED
    return match_corners(source.dense_corners, target.dense_corners, predict, options, homography, seeds)


def _track_by_tiles(
    source: Pyramid,
    target: Pyramid,
    points: Points,
    guesses: Points,
    size: Size,
    levels: int,
    options: GuidedSearchOptions,
) -> tuple[Points, Array]:
    """As ``track_points``. The points of a tile with too few of them count as lost."""
    tiles = (points / size * options.tiles).astype(int) @ (1, options.tiles)
    found, correlations = guesses.copy(), np.zeros(len(points))
    for tile in np.flatnonzero(np.bincount(tiles) >= options.min_tile_corners):
        own = tiles == tile
        shape = fit_homography(Matches(points[own], guesses[own]))
        found[own], correlations[own] = track_points(source, target, points[own], guesses[own], shape, levels)
    return found, correlations


def _is_worth_another_pass(matched: Mask, added: int, options: GuidedSearchOptions) -> bool:
    return bool(
        matched.sum() >= options.min_guides
        and matched.mean() <= options.enough_found
        and added >= options.min_progress * len(matched)
    )


def search_segments(source: Features, target: Features, homography: Homography, known: Matches) -> SegmentMatches:
    """Match segments. The ``known`` point matches tell of the parallax around each."""
    source_mil, ends = mil(source.size), source.segments.ends
    visible = np.flatnonzero(target.dense_corners.valid_region(project(homography, ends)).any(axis=1))
    endpoints = ends[visible].reshape(-1, 2)
    predicted = _predict(homography, known, endpoints, _SEGMENT_REACH * source_mil).reshape(-1, 2, 2)
    squares = nearest(known.source, endpoints, _SUPPORTING_POINTS).squared_distances[:, -1]
    gaps = np.sqrt(squares).reshape(-1, 2).max(axis=1) / source_mil
    tolerances = np.minimum(_MIN_SEGMENT_TOLERANCE + _TOLERANCE_SLOPE * gaps, _MAX_SEGMENT_TOLERANCE) * mil(target.size)
    pairs = match_segments(Segments(predicted, source.segments.profiles[visible]), target.segments, tolerances)
    ids = np.column_stack([visible[pairs[:, 0]], pairs[:, 1]])
    a, moved, b = ends[ids[:, 0]], predicted[pairs[:, 0]], target.segments.ends[ids[:, 1]]
    return SegmentMatches(ids, _shared_part(a, moved, b), _shared_part(b, b, moved))


def _predict(homography: Homography, known: Matches, points: Points, reach: float) -> Points:
    """Where points land by the homography, plus the parallax of the known matches within ``reach`` pixels."""
    residuals = known.target - project(homography, known.source)
    return np.asarray(project(homography, points) + interpolate(known.source, residuals, points, reach))


def _shared_part(segments: Lines, moved: Lines, partners: Lines) -> Lines:
    """Cut each segment to the stretch that its partner covers. ``moved`` is the segment in its partner's frame."""
    direction = moved[:, 1] - moved[:, 0]
    shares = np.einsum("med,md->me", partners - moved[:, :1], unit(direction)) / lengths(direction)[:, None]
    return np.asarray(segments[:, :1] + shares.clip(0, 1)[..., None] * (segments[:, 1:] - segments[:, :1]))
