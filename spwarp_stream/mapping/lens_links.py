"""Matching a turn's keyframes again once its wide lens is known.

A homography finds only the matches near the line between two centres, and straight segments are
chords of what a fisheye bends. So corners are tracked anew all over each overlap, and lines are left out.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..features.extraction import Features
from ..features.flow import track_points
from ..features.match.two_view import FIRST_CORNER_ID
from ..geometry.homography import Matches, fit_homography
from ..geometry.parallax import agree_with_neighbours
from ..geometry.points import mil
from .links import Link
from .motion import Motion

_TILES = 5  # along a frame's side: within one, a homography gives the windows their shapes
_FEWEST_POINTS = 6  # in a tile, for that homography
_LEVELS = 3  # of the pyramid: the first cameras may be a few pixels off far from their matches
_MIN_CORRELATION = 0.8  # as in any guided search
_NEIGHBOUR_TOLERANCE = 1.5  # mil of parallax between neighbours


def rematched(motion: Motion, features: Mapping[int, Features]) -> list[Link]:
    return [_rematched(link, motion, features) for link in motion.links]


def _rematched(link: Link, motion: Motion, features: Mapping[int, Features]) -> Link:
    source, target = features[link.source].dense_corners, features[link.target].dense_corners
    size, pyramids = motion.cameras[link.source].size, (source.pyramid(), target.pyramid())
    predicted = motion.cameras[link.target].pixels(motion.cameras[link.source].rays(source.points))
    tiles = np.where(target.valid_region(predicted), (source.points / size * _TILES).astype(int) @ (1, _TILES), -1)
    found, scores = predicted.copy(), np.zeros(len(predicted))
    for tile in np.flatnonzero(np.bincount(tiles[tiles >= 0]) >= _FEWEST_POINTS):
        points, guesses = source.points[tiles == tile], predicted[tiles == tile]
        shape = fit_homography(Matches(points, guesses))
        found[tiles == tile], scores[tiles == tile] = track_points(*pyramids, points, guesses, shape, _LEVELS)
    ids = np.flatnonzero(scores > _MIN_CORRELATION)
    ids = ids[agree_with_neighbours(source.points[ids], (found - predicted)[ids], _NEIGHBOUR_TOLERANCE * mil(size))]
    geometry, no_lines = link.geometry, link.geometry.line_ids[:0]
    if len(ids) < len(geometry.point_ids) / 2:  # keypoints did better, as on water
        matches, point_ids = Matches(link.matches.source, link.matches.target), geometry.point_ids
    else:
        matches, point_ids = (
            Matches(source.points[ids], found[ids]),
            np.column_stack([ids + FIRST_CORNER_ID, 0 * ids - 1]),
        )
    return replace(link, geometry=replace(geometry, matches=matches, point_ids=point_ids, line_ids=no_lines))
