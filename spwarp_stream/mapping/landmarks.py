"""Matches joined across links: each track is one point or line, seen in several keyframes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..geometry.points import lengths
from ..runtime.types import Array
from .links import Link

_IDS_PER_KEYFRAME = 1 << 21


@dataclass(frozen=True)
class Tracks:
    """Sightings, ordered by track. Track t owns those from ``starts[t]`` up to ``starts[t + 1]``."""

    starts: Array
    keyframes: Array
    places: Array  # (O, 2) for points, (O, 2, 2) for lines

    @property
    def counts(self) -> Array:
        return np.diff(self.starts)

    @property
    def owners(self) -> Array:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def pairs(self, reach: float = np.inf) -> tuple[Array, Array]:
        """Every two sightings of the same track that are at most ``reach`` apart in it, once."""
        return distinct_pairs(self.starts, reach)


def distinct_pairs(starts: Array, reach: float = np.inf) -> tuple[Array, Array]:
    """Those of ``pairs_within`` for which 0 < j - i <= ``reach``."""
    first, second = pairs_within(starts)
    kept = (first < second) & (second - first <= reach)
    return first[kept], second[kept]


def pairs_within(starts: Array) -> tuple[Array, Array]:
    """All ordered pairs (i, j) of indices that lie in the same run, row by row."""
    counts = np.diff(starts)
    partners = np.repeat(counts, counts)
    first = np.repeat(np.arange(starts[-1]), partners)
    within = np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
    return first, np.repeat(starts[:-1], counts)[first] + within


def groups(first: Array, second: Array, count: int) -> Array:
    """A number for each of ``count`` nodes, shared by those that the pairs join."""
    edges = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return np.asarray(connected_components(edges, directed=False)[1], np.int64)


def point_tracks(links: Sequence[Link], most_per_link: int, keypoints_only: bool = False) -> Tracks:
    parts = []
    for link in links:
        ids, chosen = link.overlap.point_ids, np.arange(len(link.overlap.point_ids))
        if keypoints_only and link.overlap.from_keypoints.any():
            chosen = chosen[link.overlap.from_keypoints]
        # Choosing by a hash of the feature makes a keyframe's links keep the same ones.
        chosen = chosen[np.argsort(ids[chosen, 0] * 0.6180339887 % 1, kind="stable")[:most_per_link]]
        parts.append((link, ids[chosen], link.matches.source[chosen], link.matches.target[chosen]))
    return _join(parts)


def line_tracks(links: Sequence[Link], most_per_link: int) -> Tracks:
    parts = []
    for link in links:
        a, b = link.matches.source_lines, link.matches.target_lines
        chosen = np.argsort(-lengths(a[:, 1] - a[:, 0]), kind="stable")[:most_per_link]
        parts.append((link, link.overlap.line_ids[chosen], a[chosen], b[chosen]))
    return _join(parts)


def _join(parts: list[tuple[Link, Array, Array, Array]]) -> Tracks:
    keyframes = np.concatenate([np.tile([link.source, link.target], len(ids)) for link, ids, _, _ in parts])
    features = np.concatenate([ids.ravel() for _, ids, _, _ in parts])
    places = np.concatenate([np.stack([a, b], axis=1).reshape(-1, *a.shape[1:]) for _, _, a, b in parts])
    if not len(features):
        return Tracks(np.zeros(1, int), keyframes, places)
    names = np.where(features < 0, -1 - np.arange(len(features)), keyframes * _IDS_PER_KEYFRAME + features)
    _, firsts, nodes = np.unique(names, return_index=True, return_inverse=True)
    tracks = groups(nodes[::2], nodes[1::2], len(firsts))
    # One sighting per keyframe, in order.
    kept = np.unique(tracks * (keyframes.max() + 1) + keyframes[firsts], return_index=True)[1]
    starts = np.concatenate([[0], np.cumsum(np.bincount(tracks[kept]))])
    return Tracks(starts, keyframes[firsts[kept]], places[firsts[kept]])
