"""Matches joined across links: each track is one point or line, seen in several keyframes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..geometry.points import lengths
from ..runtime.types import Indices, Lines, Points
from .links import Link

_IDS_PER_KEYFRAME = 1 << 21  # more than a keyframe has features, so that one integer names both
_GOLDEN_RATIO = 0.6180339887  # less 1: its multiples, modulo 1, make a hash that spreads evenly


@dataclass(frozen=True)
class Tracks:
    """Observations, ordered by track. Track t owns those from ``starts[t]`` up to ``starts[t + 1]``."""

    starts: Indices
    keyframes: Indices
    positions: Points | Lines  # in the pixels of each observation's keyframe

    @property
    def counts(self) -> Indices:
        return np.diff(self.starts)

    @property
    def track_ids(self) -> Indices:
        """The track of each observation."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def pairs(self, max_gap: float = np.inf) -> tuple[Indices, Indices]:
        """Every two observations of the same track that are at most ``max_gap`` apart in it, once."""
        return distinct_pairs(self.starts, max_gap)


def distinct_pairs(starts: Indices, max_gap: float = np.inf) -> tuple[Indices, Indices]:
    """Those of ``pairs_within`` for which 0 < j - i <= ``max_gap``."""
    first, second = pairs_within(starts)
    kept = (first < second) & (second - first <= max_gap)
    return first[kept], second[kept]


def pairs_within(starts: Indices) -> tuple[Indices, Indices]:
    """All ordered pairs (i, j) of indices that lie in the same run, row by row."""
    counts = np.diff(starts)
    partners = np.repeat(counts, counts)
    first = np.repeat(np.arange(starts[-1]), partners)
    within = np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
    return first, np.repeat(starts[:-1], counts)[first] + within


def groups(first: Indices, second: Indices, count: int) -> Indices:
    """A number for each of ``count`` nodes, shared by those that the pairs join."""
    edges = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return np.asarray(connected_components(edges, directed=False)[1], np.int64)


def point_tracks(links: Sequence[Link], max_per_link: int) -> Tracks:
    parts = []
    for link in links:
        ids = link.geometry.point_ids
        # Choosing by a hash of the feature makes a keyframe's links keep the same ones.
        chosen = np.argsort(ids[:, 0] * _GOLDEN_RATIO % 1, kind="stable")[:max_per_link]
        parts.append((link, ids[chosen], link.matches.source[chosen], link.matches.target[chosen]))
    return _join(parts)


def line_tracks(links: Sequence[Link], max_per_link: int) -> Tracks:
    parts = []
    for link in links:
        a, b = link.matches.source_lines, link.matches.target_lines
        chosen = np.argsort(-lengths(a[:, 1] - a[:, 0]), kind="stable")[:max_per_link]
        parts.append((link, link.geometry.line_ids[chosen], a[chosen], b[chosen]))
    return _join(parts)


def _join(parts: list[tuple[Link, Indices, Points, Points]]) -> Tracks:
    """Each part is a link, its matches' (N, 2) feature ids, and their positions in its source and its target."""
    keyframes = np.concatenate([np.tile([link.source, link.target], len(ids)) for link, ids, _, _ in parts])
    features = np.concatenate([ids.ravel() for _, ids, _, _ in parts])
    positions = np.concatenate([np.stack([a, b], axis=1).reshape(-1, *a.shape[1:]) for _, _, a, b in parts])
    if not len(features):
        return Tracks(np.zeros(1, int), keyframes, positions)
    # A feature with a negative id is in no other match, so it gets a key of its own.
    keys = np.where(features < 0, -1 - np.arange(len(features)), keyframes * _IDS_PER_KEYFRAME + features)
    _, firsts, nodes = np.unique(keys, return_index=True, return_inverse=True)
    tracks = groups(nodes[::2], nodes[1::2], len(firsts))
    # One observation per keyframe, in order.
    kept = np.unique(tracks * (keyframes.max() + 1) + keyframes[firsts], return_index=True)[1]
    starts = np.concatenate([[0], np.cumsum(np.bincount(tracks[kept]))])
    return Tracks(starts, keyframes[firsts[kept]], positions[firsts[kept]])
