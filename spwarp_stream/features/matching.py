"""Everything that two described frames share: keypoints first, then dense corners and lines.

A tight fit to one homography would discard the very parallax that the mesh is there to absorb. So
the homography only bounds the search, and a match stays if it moves like its neighbours.
"""

from dataclasses import dataclass

import numpy as np

from ..geometry.homography import Matches, fit_homography, is_plausible, project
from ..geometry.parallax import agree_with_neighbours, interpolate, nearest
from ..geometry.points import lengths, mil, unit
from ..geometry.ransac import ransac
from ..runtime.types import Array
from .extraction import Features
from .flow import track_points
from .line_matching import Segments, match_segments
from .point_matching import match_keypoints

MOST_PARALLAX = 40  # mil
_LEAST_CORRELATION = 0.8
_CORNER_IDS = 1 << 20  # keypoints are numbered from 0, corners from here


@dataclass(frozen=True)
class TwoViewGeometry:
    target_from_source: Array
    matches: Matches
    point_ids: Array  # (N, 2): the feature in each frame, or -1 for a place that was only tracked to
    line_ids: Array  # (M, 2)
    confidence: float  # the share of the source's clear corners in the overlap that were found again

    @property
    def from_keypoints(self) -> Array:
        return np.asarray(self.point_ids[:, 1] >= 0)


def match_by_appearance(source: Features, target: Features) -> TwoViewGeometry | None:
    """Match two frames about which nothing is known."""
    ids = match_keypoints(source.keypoints, target.keypoints)
    p, q, step = source.keypoints.points[ids[:, 0]], target.keypoints.points[ids[:, 1]], mil(target.size)
    for _ in range(2):
        fitted = ransac(Matches(p, q), 6 * step) if len(p) >= 7 else None
        if fitted is None or fitted[1].sum() < 7:
            return None
        homography, inliers = fitted
        residuals = q - project(homography, p)
        near = np.flatnonzero(lengths(residuals) < MOST_PARALLAX * step)
        kept = near[agree_with_neighbours(p[near], residuals[near], 3 * step) | inliers[near]]
        seeds = Matches(p[kept], q[kept])
        homography = fit_homography(seeds, 6 * step)
        if is_plausible(homography, seeds.source, step / mil(source.size)):
            overlap = match_guided(source, target, homography, seeds, ids[kept])
            if overlap is not None and _is_convincing(overlap, target):
                return overlap
        # A logo or a date stamp may have outvoted the scene.
        p, q, ids = p[~inliers], q[~inliers], ids[~inliers]
    return None


def _is_convincing(overlap: TwoViewGeometry, target: Features) -> bool:
    seeds = overlap.matches.target[overlap.from_keypoints]
    tracked = len(overlap.point_ids) - len(seeds)
    if overlap.confidence >= 0.3 and tracked >= 10:
        return True
    # Water, crowds and leaves defeat tracking. Many keypoints will do, unless they have not moved.
    moved = np.median(lengths(seeds - overlap.matches.source[overlap.from_keypoints])) > 3 * mil(target.size)
    return bool(moved and len(seeds) >= 20 and overlap.confidence >= 0.08)


def match_guided(
    source: Features, target: Features, homography: Array, seeds: Matches | None = None, seed_ids: Array | None = None
) -> TwoViewGeometry | None:
    """Match two frames near a known homography. ``seeds`` tell of the parallax, and are kept if they have ids."""
    step = mil(target.size)
    known = seeds or Matches(np.zeros((0, 2)), np.zeros((0, 2)))
    corners, found, confidence = _track_corners(source, target, homography, known)
    p, q = source.dense.points[corners], found
    ids = np.column_stack([corners + _CORNER_IDS, np.full(len(corners), -1)])
    if seed_ids is not None:
        p, q, ids = np.vstack([p, known.source]), np.vstack([q, known.target]), np.vstack([ids, seed_ids])
    if len(p) < 8:
        return None
    line_ids, source_lines, target_lines = _match_lines(source, target, homography, Matches(p, q))
    fitted = ransac(Matches(p, q, source_lines, target_lines), MOST_PARALLAX * step, 60)
    if fitted is None:
        return None
    points, lines = fitted[1][: len(p)], fitted[1][len(p) :]
    matches = Matches(p[points], q[points], source_lines[lines], target_lines[lines])
    homography = fit_homography(matches, 6 * step)
    if len(matches.source) < 8 or not is_plausible(homography, matches.source, step / mil(source.size)):
        return None
    return TwoViewGeometry(homography, matches, ids[points], line_ids[lines], confidence)


def _expect(homography: Array, known: Matches, points: Array, reach: float) -> Array:
    residuals = known.target - project(homography, known.source)
    return np.asarray(project(homography, points) + interpolate(known.source, residuals, points, reach))


def _track_corners(source: Features, target: Features, homography: Array, seeds: Matches) -> tuple[Array, Array, float]:
    """Indices of the corners that were found, where they were found, and the share of clear ones."""
    step, reach = mil(target.size), 200 * mil(source.size)
    planar = project(homography, source.dense.points)
    visible = np.flatnonzero(target.dense.usable(planar))
    points, planar = source.dense.points[visible], planar[visible]
    pyramids = source.dense.pyramid(), target.dense.pyramid()
    found, good, known = planar.copy(), np.zeros(len(points), bool), seeds
    # What each pass finds guides the next, so matches spread out from the seeds.
    for levels in (2 if len(seeds) else 4, 3, 1):
        rest = np.flatnonzero(~good)
        guesses = _expect(homography, known, points[rest], reach)
        found[rest], scores = track_points(*pyramids, points[rest], guesses, homography, levels)
        near = lengths(found[rest] - planar[rest]) < MOST_PARALLAX * step
        good[rest] = (scores > _LEAST_CORRELATION) & near & target.dense.usable(found[rest])
        fresh = np.cumsum(good)[rest[good[rest]]] - 1
        good[rest[good[rest]]] = agree_with_neighbours(points[good], (found - planar)[good], 1.2 * step, asked=fresh)
        if good.sum() < 5 or good.mean() > 0.85 or len(fresh) < 0.04 * len(good):
            break
        known = Matches(np.vstack([points[good], seeds.source]), np.vstack([found[good], seeds.target]))
    clear = source.dense.are_clear(visible)
    return visible[good], found[good], float(good[clear].sum() / (clear.sum() + 2))


def _match_lines(source: Features, target: Features, homography: Array, known: Matches) -> tuple[Array, Array, Array]:
    """Index pairs, and the part that both segments of a pair cover, in the source and in the target."""
    step = mil(target.size)
    ends = source.segments.ends
    candidates = np.flatnonzero(target.dense.usable(project(homography, ends)).any(axis=1))
    flat = ends[candidates].reshape(-1, 2)
    expected = _expect(homography, known, flat, 300 * mil(source.size)).reshape(-1, 2, 2)
    # The further from a point match, the less is known of the parallax.
    gaps = np.sqrt(nearest(known.source, flat, 3)[1][:, -1]).reshape(-1, 2).max(axis=1) / mil(source.size)
    tolerances = np.minimum(2 + 0.15 * gaps, 30) * step
    pairs = match_segments(Segments(expected, source.segments.profiles[candidates]), target.segments, tolerances)
    a, moved, b = ends[candidates[pairs[:, 0]]], expected[pairs[:, 0]], target.segments.ends[pairs[:, 1]]
    ids = np.column_stack([candidates[pairs[:, 0]], pairs[:, 1]])
    return ids, _part_facing(a, moved, b), _part_facing(b, b, moved)


def _part_facing(segments: Array, moved: Array, others: Array) -> Array:
    direction = moved[:, 1] - moved[:, 0]
    shares = np.einsum("med,md->me", others - moved[:, :1], unit(direction)) / lengths(direction)[:, None]
    return np.asarray(segments[:, :1] + shares.clip(0, 1)[..., None] * (segments[:, 1:] - segments[:, :1]))
