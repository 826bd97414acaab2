"""Matching spots that all look alike, such as stars, by the shapes that they form.

Each spot and two of its neighbours make a triangle. Two similar triangles propose a map, which the spots around them
confirm. The best few are grown over the whole overlap.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..geometry.homography import Matches, fit_homography, fit_similarity, is_plausible, project
from ..geometry.neighbours import nearest
from ..geometry.points import inside, lengths, mil
from ..imaging.pyramid import blur
from ..runtime.types import Array, Homography, Indices, Points
from .extraction import Corners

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
_SLANT = 0.05  # of the distance from what is matched: how far perspective takes a spot from its predicted place
_TOLERANCE = 4  # mil from a homography; leaves room for a lens's distortion
_PROPOSALS, _GROWTH_STEPS = 3, 6
_FEWEST_FOR_PERSPECTIVE = 7  # matches; fewer get a similarity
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


def match_constellations(source: Constellation, target: Constellation) -> SpotMatches | None:
    """None unless chance could not have lined the spots up so well."""
    if min(len(source.points), len(target.points)) <= _FEWEST_FOR_PERSPECTIVE:
        return None
    grown = [found for seeds in _proposals(source, target) if (found := _grow(source, target, seeds))]
    return max(grown, key=lambda found: len(found.matches), default=None)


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
    own, slot = np.nonzero((squares < _SHAPE_TOLERANCE**2) & (np.abs(np.log(zooms)) < np.log(_MOST_ZOOM)))
    apexes, other_apexes = source.apexes[own], target.apexes[similar[own, slot]]
    witnesses = source.neighbours[apexes]
    offsets = (source.places[witnesses] - source.places[apexes, None]) * factors[own, slot, None]
    found, misses = nearest(target.points, _as_points((target.places[other_apexes, None] + offsets).ravel()), 1)
    found, confirmed = found.reshape(witnesses.shape), np.sqrt(misses).reshape(offsets.shape) < _SLANT * np.abs(offsets)
    return [
        np.array([(apexes[k], other_apexes[k]), *zip(witnesses[k, confirmed[k]], found[k, confirmed[k]], strict=True)])
        for k in np.argsort(-confirmed.sum(axis=1), kind="stable")[:_PROPOSALS]
    ]


def _grow(source: Constellation, target: Constellation, pairs: Indices) -> SpotMatches | None:
    tolerance = _TOLERANCE * mil(target.region.size)
    for step in range(_GROWTH_STEPS + 1):
        if len(pairs) < _FREE_MATCHES:
            return None
        p, q = source.points[pairs[:, 0]], target.points[pairs[:, 1]]
        few = len(pairs) < _FEWEST_FOR_PERSPECTIVE
        homography = fit_similarity(p, q) if few else fit_homography(Matches(p, q), tolerance / 2)
        if not is_plausible(homography, p, mil(target.region.size) / mil(source.region.size)):
            return None
        landed = project(homography, source.points)
        seen = np.flatnonzero(target.region(landed))
        found, squares = nearest(target.points, landed[seen], _CROWD)
        gaps = lengths(landed[seen, None] - q).min(axis=1) if step < _GROWTH_STEPS else 0
        near = np.flatnonzero(np.sqrt(squares[:, 0]) < tolerance + _SLANT * gaps)
        near = near[np.argsort(squares[near, 0], kind="stable")]
        near = near[np.unique(found[near, 0], return_index=True)[1]]  # the nearest of two that claim one spot
        pairs = np.column_stack([seen[near], found[near, 0]])
    if _log_chance(_CROWD * squares[near, 0] / squares[near, -1], len(seen)) > _MOST_CHANCE:
        return None
    seen_back = inside(project(np.linalg.inv(homography), target.points), source.region.size).sum()
    share = len(pairs) / max(min(len(seen), int(seen_back)), len(pairs))
    return SpotMatches(homography, Matches(source.points[pairs[:, 0]], target.points[pairs[:, 1]]), share)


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
