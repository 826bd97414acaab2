"""Finding one frame's corners and segments in another, near where a homography and known matches predict them."""

from typing import NamedTuple

import numpy as np

from ...geometry.homography import Matches, project
from ...geometry.neighbours import nearest
from ...geometry.parallax import agree_with_neighbours, interpolate
from ...geometry.points import lengths, mil, unit
from ...runtime.types import Homography, Indices, Lines, Mask, Points
from ..extraction import Features
from ..flow import track_points
from .lines import Segments, match_segments

MAX_PARALLAX = 40  # mil from the homography; a match further off is taken for a mistake or a moving subject

_MIN_CORRELATION = 0.8  # of a corner's two windows; below it the tracker has settled on something else
_NEIGHBOUR_TOLERANCE = 1.2  # mil of parallax between neighbours; tight, since tracking is good to under a pixel
_CORNER_REACH = 200  # mil; beyond it a match says little about a corner's parallax
_SEGMENT_REACH = 300  # mil; the same for a segment, which may cross a bare wall far from any corner
# Pyramid levels of each pass. The better the guess, the shorter the search may be.
_UNSEEDED_LEVELS, _SEEDED_LEVELS, _LATER_LEVELS = 4, 2, (3, 1)
_MIN_GUIDES = 5  # corners found; fewer cannot guide another pass
_ENOUGH_FOUND = 0.85  # share of the visible corners; another pass would add little
_MIN_PROGRESS = 0.04  # share of the visible corners that a pass must add to earn another
_PRIOR_MISSES = 2  # corners counted as lost, so that a tiny overlap cannot give full confidence

# A segment's tolerance grows with its distance from point matches, since less is known of the parallax there.
_SUPPORTING_POINTS = 3  # the distance is to the furthest of these, so that one stray match does not shorten it
_MIN_SEGMENT_TOLERANCE, _MAX_SEGMENT_TOLERANCE = 2, 30  # mil
_TOLERANCE_SLOPE = 0.15  # mil per mil of that distance


class CornerMatches(NamedTuple):
    ids: Indices  # of the source's dense corners that were found
    target: Points
    confidence: float  # the share of the clear corners in the overlap that were found


class SegmentMatches(NamedTuple):
    ids: Indices  # (M, 2): the segment in each frame
    source: Lines  # only the part that both segments of a pair cover
    target: Lines


def search_corners(source: Features, target: Features, homography: Homography, seeds: Matches) -> CornerMatches:
    """Track the source's dense corners. What each pass finds guides the next, so matches spread from the seeds."""
    target_mil, reach = mil(target.size), _CORNER_REACH * mil(source.size)
    planar = project(homography, source.dense_corners.points)
    visible = np.flatnonzero(target.dense_corners.valid_region(planar))
    points, planar = source.dense_corners.points[visible], planar[visible]
    pyramids = source.dense_corners.pyramid(), target.dense_corners.pyramid()
    found, matched, known = planar.copy(), np.zeros(len(points), bool), seeds
    for levels in (_SEEDED_LEVELS if len(seeds) else _UNSEEDED_LEVELS, *_LATER_LEVELS):
        rest = np.flatnonzero(~matched)
        guesses = _predict(homography, known, points[rest], reach)
        found[rest], correlations = track_points(*pyramids, points[rest], guesses, homography, levels)
        near = lengths(found[rest] - planar[rest]) < MAX_PARALLAX * target_mil
        matched[rest] = (correlations > _MIN_CORRELATION) & near & target.dense_corners.valid_region(found[rest])
        new = rest[matched[rest]]
        new_among_matched = np.cumsum(matched)[new] - 1
        matched[new] = agree_with_neighbours(
            points[matched], (found - planar)[matched], _NEIGHBOUR_TOLERANCE * target_mil, asked=new_among_matched
        )
        if not _is_worth_another_pass(matched, len(new)):
            break
        known = Matches(np.vstack([points[matched], seeds.source]), np.vstack([found[matched], seeds.target]))
    clear = source.dense_corners.are_clear(visible)
    return CornerMatches(visible[matched], found[matched], float(matched[clear].sum() / (clear.sum() + _PRIOR_MISSES)))


def _is_worth_another_pass(matched: Mask, added: int) -> bool:
    return bool(
        matched.sum() >= _MIN_GUIDES and matched.mean() <= _ENOUGH_FOUND and added >= _MIN_PROGRESS * len(matched)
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
