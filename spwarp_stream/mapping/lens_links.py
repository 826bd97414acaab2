"""Matching a turn's keyframes again once its wide lens is known.

A homography finds only the matches near the line between two centres, and straight segments are
chords of what a fisheye bends. So corners are tracked anew all over each overlap, and lines are left out.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..features.extraction import Features
from ..features.match.guided_search import GuidedSearchOptions, match_corners
from ..features.match.two_view import FIRST_CORNER_ID
from ..geometry.homography import Matches
from ..runtime.types import Points
from .links import Link
from .motion import Motion

# One pass, which reaches the few pixels by which the first cameras may be off far from their matches.
_SEARCH = GuidedSearchOptions(levels=(3,), neighbour_tolerance=1.5)


def rematched(motion: Motion, features: Mapping[int, Features]) -> list[Link]:
    return [_rematched(link, motion, features) for link in motion.links]


def _rematched(link: Link, motion: Motion, features: Mapping[int, Features]) -> Link:
    def predict(points: Points) -> Points:
        return motion.cameras[link.target].pixels(motion.cameras[link.source].rays(points))

    source, target = features[link.source].dense_corners, features[link.target].dense_corners
    found = match_corners(source, target, predict, _SEARCH)
    geometry, no_lines = link.geometry, link.geometry.line_ids[:0]
    if len(found.ids) < len(geometry.point_ids) / 2:  # keypoints did better, as on water
        matches, point_ids = Matches(link.matches.source, link.matches.target), geometry.point_ids
    else:
        matches = Matches(source.points[found.ids], found.target)
        point_ids = np.column_stack([found.ids + FIRST_CORNER_ID, np.full(len(found.ids), -1)])
    return replace(link, geometry=replace(geometry, matches=matches, point_ids=point_ids, line_ids=no_lines))
