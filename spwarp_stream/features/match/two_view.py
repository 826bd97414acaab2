"""Everything that two described frames share: keypoints first, then dense corners and lines.

A tight fit to one homography would discard the very parallax that the mesh is there to absorb. So
the homography only bounds the search, and a match stays if it moves like its neighbours.
"""

from dataclasses import dataclass

import numpy as np

from ...geometry.homography import Matches, fit_homography, is_plausible, project
from ...geometry.parallax import agree_with_neighbours
from ...geometry.points import centre, lengths, mil
from ...geometry.ransac import ransac
from ...runtime.types import Homography, Indices, Mask
from ..extraction import Features
from .agreement import agreement
from .guided_search import MAX_PARALLAX, search_corners, search_segments
from .points import match_keypoints

FIRST_CORNER_ID = 1 << 20  # keypoints are numbered from 0, corners from here
_INLIER_THRESHOLD = 6  # mil from a homography; loose, so that slight parallax still supports it
_NEIGHBOUR_TOLERANCE = 3  # mil of parallax between neighbouring keypoints, which are less exact than tracked corners
_MIN_KEYPOINT_INLIERS = 7  # any four fit a homography, so three more must confirm it
_MIN_MATCHES = 8  # points in the result: twice what a homography needs
_HYPOTHESES = 2  # homographies tried, since a logo or a date stamp may outvote the scene
_GUIDED_TRIALS = 60  # RANSAC samples; few, since most guided matches are inliers

# Tracking verifies a match by appearance: a wrong homography leads few corners to their partners.
_MIN_CONFIDENCE = 0.3  # share of the overlap's clear corners that were found
_MIN_TRACKED = 10  # corners, so that the share is no accident
# Water, crowds and leaves defeat tracking. Many keypoints then make up for a low confidence.
_MANY_KEYPOINTS = 20
_MIN_CONFIDENCE_WITH_MANY = 0.08
_MIN_KEYPOINT_MOTION = 3  # mil; keypoints that stand still may lie on a logo
# A drawing, a text or a tiled wall leads many corners to a partner from anywhere.
_BEYOND_DOUBT = 0.75  # confidence or agreement: only an exact pattern reaches it by chance, and has a test of its own
_DECOY_SHIFT = 2.5 * MAX_PARALLAX  # mil, of a homography that is wrong on purpose
_BEST_OF_CHANCE = 2.5  # times a decoy's confidence: a false match is the best of very many
_SELF_SIMILAR_HYPOTHESES = 8  # homographies tried, once one has proved to be chance


@dataclass(frozen=True)
class TwoViewGeometry:
    target_from_source: Homography
    matches: Matches
    point_ids: Indices  # (N, 2): the feature in each frame, or -1 for a place that was only tracked to
    line_ids: Indices  # (M, 2)
    confidence: float  # the share of the source's clear corners in the overlap that were found again

    @property
    def from_keypoints(self) -> Mask:
        return np.asarray(self.point_ids[:, 1] >= 0)


def match_by_appearance(source: Features, target: Features) -> TwoViewGeometry | None:
    """Match two frames about which nothing is known."""
    ids = match_keypoints(source.keypoints, target.keypoints)
    p, q, target_mil = source.keypoints.points[ids[:, 0]], target.keypoints.points[ids[:, 1]], mil(target.size)
    tried, hypotheses = 0, _HYPOTHESES
    while (tried := tried + 1) <= hypotheses:
        fitted = ransac(Matches(p, q), _INLIER_THRESHOLD * target_mil) if len(p) >= _MIN_KEYPOINT_INLIERS else None
        if fitted is None or fitted.inliers.sum() < _MIN_KEYPOINT_INLIERS:
            return None
        homography, inliers = fitted
        residuals = q - project(homography, p)
        near = np.flatnonzero(lengths(residuals) < MAX_PARALLAX * target_mil)
        kept = near[agree_with_neighbours(p[near], residuals[near], _NEIGHBOUR_TOLERANCE * target_mil) | inliers[near]]
        seeds = Matches(p[kept], q[kept])
        homography = fit_homography(seeds, _INLIER_THRESHOLD * target_mil)
        if is_plausible(homography, seeds.source, target_mil / mil(source.size)):
            geometry = match_guided(source, target, homography, seeds, ids[kept])
            if geometry is not None and _is_verified(geometry, geometry.confidence, target_mil):
                if _is_verified(geometry, beyond_chance(source, target, geometry), target_mil):
                    return geometry
                hypotheses = _SELF_SIMILAR_HYPOTHESES
        p, q, ids = p[~inliers], q[~inliers], ids[~inliers]
    return None


def beyond_chance(source: Features, target: Features, geometry: TwoViewGeometry) -> float:
    """The confidence, less what a wrong homography gets in a scene that resembles itself, as a drawing does."""
    if geometry.confidence >= _BEYOND_DOUBT or agreement(source, target, geometry.target_from_source) > _BEYOND_DOUBT:
        return geometry.confidence
    homography, seeds, chances = geometry.target_from_source, geometry.matches, []
    inward = np.where(centre(target.size) > seeds.target.mean(axis=0), 1, -1) * _DECOY_SHIFT * mil(target.size)
    for x, y in np.diag(inward):
        decoy = np.array([[1, 0, x], [0, 1, y], [0, 0, 1]]) @ homography
        chances.append(search_corners(source, target, decoy, Matches(seeds.source[:0], seeds.target[:0])).confidence)
    return geometry.confidence - _BEST_OF_CHANCE * max(chances)


def _is_verified(geometry: TwoViewGeometry, confidence: float, target_mil: float) -> bool:
    matches, keypoints = geometry.matches, geometry.from_keypoints
    if confidence >= _MIN_CONFIDENCE and np.count_nonzero(~keypoints) >= _MIN_TRACKED:
        return True
    motions = lengths(matches.target[keypoints] - matches.source[keypoints])
    moved = np.median(motions) > _MIN_KEYPOINT_MOTION * target_mil
    return bool(moved and len(motions) >= _MANY_KEYPOINTS and confidence >= _MIN_CONFIDENCE_WITH_MANY)


def match_guided(
    source: Features,
    target: Features,
    homography: Homography,
    seeds: Matches | None = None,
    seed_ids: Indices | None = None,
) -> TwoViewGeometry | None:
    """Match two frames near a known homography. ``seeds`` tell of the parallax, and are kept if they have ids."""
    target_mil = mil(target.size)
    known = seeds or Matches(np.zeros((0, 2)), np.zeros((0, 2)))
    corners = search_corners(source, target, homography, known)
    p, q = source.dense_corners.points[corners.ids], corners.target
    ids = np.column_stack([corners.ids + FIRST_CORNER_ID, np.full(len(p), -1)])
    if seed_ids is not None:
        p, q, ids = np.vstack([p, known.source]), np.vstack([q, known.target]), np.vstack([ids, seed_ids])
    if len(p) < _MIN_MATCHES:
        return None
    segments = search_segments(source, target, homography, Matches(p, q))
    fitted = ransac(Matches(p, q, segments.source, segments.target), MAX_PARALLAX * target_mil, _GUIDED_TRIALS)
    if fitted is None:
        return None
    points, lines = fitted.inliers[: len(p)], fitted.inliers[len(p) :]
    matches = Matches(p[points], q[points], segments.source[lines], segments.target[lines])
    homography = fit_homography(matches, _INLIER_THRESHOLD * target_mil)
    if points.sum() < _MIN_MATCHES or not is_plausible(homography, matches.source, target_mil / mil(source.size)):
        return None
    return TwoViewGeometry(homography, matches, ids[points], segments.ids[lines], corners.confidence)
