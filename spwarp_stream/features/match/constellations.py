"""Matching spots that all look alike, such as stars, by the shapes that they form.

Each spot and two of its neighbours make a triangle. Two similar triangles propose a map, which the spots around them
confirm. The best few are grown over the whole overlap.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...geometry.homography import Matches, fit_homography, is_plausible, project
from ...geometry.neighbours import nearest
from ...geometry.points import inside, lengths, mil
from ...geometry.ransac import ransac
from ...imaging.pyramid import blur
from ...runtime.types import Array, Homography, Indices, Points
from ..extraction import Corners

_SPOT_SIGMA, _SKY_SIGMA = 1.0, 3.0  # pixels: a spot is what the first blur has over the second
_LEAST_HEIGHT = 8.0  # times the median size of that difference, which is 5.4 deviations of noise
_ROUNDING = 0.02  # grey levels: the least that this median is taken for, as a black sky has no noise
_SPOT_RADIUS = 5  # pixels; a lesser peak this near belongs to the same spot
_RING_SAMPLES = 16  # at that radius
_MOST_AROUND = (
    0.3  # of a spot's height plus the least height: with more on that ring, it is part of an edge or a texture
)
_MOST_SPOTS = 250  # the brightest

_CORNERS, _WITNESSES = 5, 10  # of a spot's nearest neighbours: those that make its triangles, and that confirm them
_LIKE_SHAPES, _SHAPE_TOLERANCE = 4, 0.06  # triangles tried for each, and how far a corner may differ, in longer sides
_MOST_ZOOM = 1.5
_SLANT = 0.08  # of the distance from what is matched: how far perspective takes a spot from its predicted place
_TOLERANCE = 4  # mil from a homography; leaves room for a lens's distortion
_PROPOSALS, _GROWTH_STEPS = 10, 6
_FEWEST_FOR_PERSPECTIVE = 7  # matches; fewer get an affine map
_TRIALS = 60  # RANSAC samples; few, since most matches are right
_CLEARLY_NEAREST = 0.5  # of the distance to the second nearest spot
_FREE_MATCHES = 4  # a homography fits any four
_CROWD = 4  # neighbours from which the density of spots is judged
_MOST_CHANCE = math.log(1e-10)  # thousands of proposals are tried for each of hundreds of pairs


class SpotMatches(NamedTuple):
    target_from_source: Homography
    matches: Matches
    share: float  # of the spots in the overlap, in the frame that has fewer there


class Constellation:
    """A frame's bright spots, and their triangles."""

    def __init__(self, corners: Corners) -> None:
        self.region = corners.valid_region
        pyramid = corners.pyramid()
        points = pyramid.to_frame(_find_spots(pyramid.level(0)))
        self.points = points[self.region(points)]
        self.places = self.points @ (1, 1j)
        self.neighbours = nearest(self.points, self.points, _WITNESSES + 1).indices[:, 1:]
        pairs = np.array(list(combinations(range(min(_CORNERS, self.neighbours.shape[1])), 2)), int).reshape(-1, 2)
        self.apexes = np.repeat(np.arange(len(self.points)), len(pairs))
        short, self.sides = (self.places[self.neighbours[:, k].ravel()] - self.places[self.apexes] for k in pairs.T)
        self.shapes = _as_points(short / self.sides)


def match_constellations(source: Constellation, target: Constellation, guess: Homography | None) -> SpotMatches | None:
    """Near the ``guess``, or else anywhere. None unless chance could not have lined the spots up so well."""
    if min(len(source.points), len(target.points)) <= _FEWEST_FOR_PERSPECTIVE:
        return None
    if guess is not None:
        found, squares = nearest(target.points, project(guess, source.points), 1)
        near = np.flatnonzero(squares[:, 0] < (_TOLERANCE * mil(target.region.size)) ** 2)
        return _grow(source, target, np.column_stack([near, found[near, 0]]))
    grown = [result for seeds in _proposals(source, target) if (result := _grow(source, target, seeds))]
    return max(grown, key=lambda result: len(result.matches), default=None)


def _find_spots(image: Array) -> Points:
    """Brightest first."""
    spots = blur(image, _SPOT_SIGMA)
    spots = spots - blur(spots, _SKY_SIGMA)
    least = _LEAST_HEIGHT * max(float(np.median(np.abs(spots[::3, ::3]))), _ROUNDING)
    y, x = np.nonzero(spots[_SPOT_RADIUS:-_SPOT_RADIUS, _SPOT_RADIUS:-_SPOT_RADIUS] > least)
    y, x = y + _SPOT_RADIUS, x + _SPOT_RADIUS
    for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1)):
        peaks = (spots[y, x] > spots[y + dy, x + dx]) & (spots[y, x] >= spots[y - dy, x - dx])
        y, x = y[peaks], x[peaks]
    ring = np.rint(_SPOT_RADIUS * np.exp(2j * np.pi * np.arange(_RING_SAMPLES) / _RING_SAMPLES))[:, None]
    around = np.abs(spots[y + ring.imag.astype(int), x + ring.real.astype(int)]).max(axis=0)
    alone = around < _MOST_AROUND * (spots[y, x] + least)
    y, x = y[alone], x[alone]
    brightest = np.argsort(-spots[y, x], kind="stable")[:_MOST_SPOTS]
    y, x = y[brightest], x[brightest]
    before, after = (np.array([spots[y, x + side], spots[y + side, x]]) for side in (-1, 1))
    points = np.column_stack([x, y]) + ((before - after) / (2 * (before + after - 2 * spots[y, x]) - 1e-9)).T
    others, squares = nearest(points, points, _CROWD)
    outshone = (others < np.arange(len(points))[:, None]) & (squares < _SPOT_RADIUS**2)
    return np.asarray(points[~outshone.any(axis=1)])


def _proposals(source: Constellation, target: Constellation) -> list[Indices]:
    """The best confirmed, each as (N, 2) pairs of spots."""
    similar, squares = nearest(target.shapes, source.shapes, _LIKE_SHAPES)
    factors = target.sides[similar] / source.sides[:, None]
    zooms = np.abs(factors) * mil(source.region.size) / mil(target.region.size)
    moved = np.abs(target.places[target.apexes[similar]] - source.places[source.apexes, None]) > 1  # unlike hot pixels
    own, slot = np.nonzero(moved & (squares < _SHAPE_TOLERANCE**2) & (np.abs(np.log(zooms)) < np.log(_MOST_ZOOM)))
    apexes, other_apexes = source.apexes[own], target.apexes[similar[own, slot]]
    witnesses = source.neighbours[apexes]
    offsets = (source.places[witnesses] - source.places[apexes, None]) * factors[own, slot, None]
    found, squares = nearest(target.points, _as_points((target.places[other_apexes, None] + offsets).ravel()), 1)
    found, misses = found.reshape(offsets.shape), np.sqrt(squares).reshape(offsets.shape) / np.abs(offsets)
    confirmed, scores = misses < _SLANT, np.maximum(1 - (misses / _SLANT) ** 2, 0).sum(axis=1)
    ranked = np.argsort(-scores, kind="stable")
    distinct = ranked[np.sort(np.unique(apexes[ranked] + 1j * other_apexes[ranked], return_index=True)[1])]
    return [
        np.array([(apexes[k], other_apexes[k]), *zip(witnesses[k, confirmed[k]], found[k, confirmed[k]], strict=True)])
        for k in distinct[:_PROPOSALS]
    ]


def _grow(source: Constellation, target: Constellation, pairs: Indices) -> SpotMatches | None:
    """Each step takes in the spots that land near one of the target's, and no other."""
    unit, homography = mil(target.region.size), np.eye(3)
    for step in range(_GROWTH_STEPS + 1):
        p, q = source.points[pairs[:, 0]], target.points[pairs[:, 1]]
        fitted = _fit(p, q, _TOLERANCE * unit)
        if fitted is None or not is_plausible(fitted, p, unit / mil(source.region.size)):
            return None
        homography, landed = fitted, project(fitted, source.points)
        seen = np.flatnonzero(target.region(landed))
        found, squares = nearest(target.points, landed[seen], _CROWD)
        gaps = lengths(landed[seen, None] - q).min(axis=1) if step < _GROWTH_STEPS else 0
        misses, second = np.sqrt(squares[:, :2]).T
        near = np.flatnonzero((misses < _TOLERANCE * unit + _SLANT * gaps) & (misses < _CLEARLY_NEAREST * second))
        near = near[np.argsort(misses[near], kind="stable")]
        near = near[np.unique(found[near, 0], return_index=True)[1]]  # the nearest of two that claim one spot
        pairs = np.column_stack([seen[near], found[near, 0]])
    if _log_chance(_CROWD * squares[near, 0] / squares[near, -1], len(seen)) > _MOST_CHANCE:
        return None
    seen_back = inside(project(np.linalg.inv(homography), target.points), source.region.size).sum()
    share = len(pairs) / max(min(len(seen), int(seen_back)), len(pairs))
    return SpotMatches(homography, Matches(source.points[pairs[:, 0]], target.points[pairs[:, 1]]), share)


def _fit(p: Points, q: Points, tolerance: float) -> Homography | None:
    if len(p) < _FREE_MATCHES:
        return None
    if len(p) < _FEWEST_FOR_PERSPECTIVE:
        return np.vstack([np.linalg.lstsq(np.column_stack([p, np.ones(len(p))]), q)[0].T, (0, 0, 1)])
    fitted = ransac(Matches(p, q), tolerance, _TRIALS)
    return fitted and fit_homography(Matches(p[fitted.inliers], q[fitted.inliers]), tolerance / 2)


def _log_chance(chances: Array, trials: int) -> float:
    """That so many of the ``trials`` land so near to spots, given each one's chance (Moisan and Stival, 2004)."""
    return min(
        (
            math.log(math.comb(trials, count)) + count * math.log(chance + 1e-6)
            for count, chance in enumerate(np.sort(chances)[_FREE_MATCHES:].tolist(), 1)
        ),
        default=0.0,
    )


def _as_points(places: Array) -> Points:
    return np.column_stack([places.real, places.imag])
