"""Matches joined across links: each track is one point or line, seen in several keyframes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...runtime.jit import kernel
from ...runtime.types import Array, Indices, Lines, Points
from ..links import Link, RankedMatches

_IDS_PER_KEYFRAME = 1 << 21  # more than a keyframe has features, so that one integer names both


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
    labels = np.arange(count)
    _union_find(first, second, labels)
    return labels


@kernel("i8[1] i8[1] i8[1]!", brief=True)
def _union_find(first: Array, second: Array, parents: Array) -> None:
    """A group's root is its lowest node. At the end each parent is replaced by the number of its group."""
    for pair in range(len(first)):
        a, b = first[pair], second[pair]
        while parents[a] != a or parents[b] != b:
            parents[a], parents[b] = parents[parents[a]], parents[parents[b]]
            a, b = parents[a], parents[b]
        parents[max(a, b)] = min(a, b)
    count = 0
    for node in range(len(parents)):
        is_root = parents[node] == node
        parents[node] = count if is_root else parents[parents[node]]
        count += is_root


def point_tracks(links: Sequence[Link], max_per_link: int) -> Tracks:
    return _join(links, [link.ranked_points for link in links], max_per_link)


def line_tracks(links: Sequence[Link], max_per_link: int) -> Tracks:
    return _join(links, [link.ranked_lines for link in links], max_per_link)


def _join(links: Sequence[Link], parts: list[RankedMatches], most: int) -> Tracks:
    ends, counts = [(link.source, link.target) for link in links], [min(len(part.ids), most) for part in parts]
    keyframes = np.repeat(ends, counts, axis=0).ravel()
    features = np.concatenate([part.ids[:most] for part in parts]).ravel()
    positions = np.concatenate([part.positions[:most] for part in parts])
    positions = positions.reshape(-1, *positions.shape[2:])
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
