"""The edges of the keyframe graph, and walks along them."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..features.match.two_view import TwoViewGeometry
from ..geometry.homography import Matches, inverted, project
from ..geometry.points import lengths, scatter
from ..runtime.types import Array, Homography, Indices, Points, Size

_BASE_CONFIDENCE = 0.05  # so that the number of matches still counts where no corner could be tracked
_TRACKED_STRENGTH = 1e6  # more than any count of matches: chains follow the camera's own path first
_SAMPLE_SIZE = 32  # matches: enough for a steady median
_GOLDEN_RATIO = 0.6180339887  # less 1: its multiples, modulo 1, make a hash that spreads evenly


class RankedMatches(NamedTuple):
    """Those to prefer come first."""

    ids: Indices  # (N, 2): the feature in the source and in the target
    positions: Array  # (N, 2, ...) likewise

    @classmethod
    def by(cls, keys: Array, ids: Indices, source: Array, target: Array) -> "RankedMatches":
        order = np.argsort(keys, kind="stable")
        return cls(ids.take(order, axis=0), np.stack([source, target], axis=1).take(order, axis=0))


@dataclass(frozen=True, eq=False)
class Link:
    """Two keyframes that overlap, named by their indices in the source."""

    source: int
    target: int
    geometry: TwoViewGeometry
    tracked: bool = False  # the camera was tracked from one to the other, so this is no look-alike
    is_guessed: bool = False  # its matches are made up, from where the frames are thought to lie

    @property
    def matches(self) -> Matches:
        return self.geometry.matches

    @property
    def strength(self) -> float:
        return len(self.matches) * (self.geometry.confidence + _BASE_CONFIDENCE) + _TRACKED_STRENGTH * self.tracked

    def other(self, keyframe: int) -> int:
        return self.target if keyframe == self.source else self.source

    def leaving(self, keyframe: int) -> Homography:
        """The homography from ``keyframe`` to the other end."""
        return self.geometry.target_from_source if keyframe == self.source else self._backwards

    @cached_property
    def _backwards(self) -> Homography:
        return inverted(self.geometry.target_from_source)

    @cached_property
    def ranked_points(self) -> RankedMatches:
        """By a hash of the feature, so that a keyframe's links prefer the same ones."""
        ids = self.geometry.point_ids
        return RankedMatches.by(ids[:, 0] * _GOLDEN_RATIO % 1, ids, self.matches.source, self.matches.target)

    @cached_property
    def ranked_lines(self) -> RankedMatches:
        source, target = self.matches.source_lines, self.matches.target_lines
        return RankedMatches.by(-lengths(source[:, 1] - source[:, 0]), self.geometry.line_ids, source, target)

    @cached_property
    def sample(self) -> tuple[Points, Points]:
        """A fixed number of the point matches, for judging cameras quickly."""
        chosen = np.linspace(0, len(self.matches.source) - 1, _SAMPLE_SIZE).astype(int)
        return self.matches.source[chosen], self.matches.target[chosen]


def guessed_link(source: int, target: int, target_from_source: Homography, sizes: Mapping[int, Size]) -> Link:
    """For frames that nothing else joins. Its matches lie in the overlap, or as near to the target as they can."""
    points = scatter(sizes[source])
    found = project(target_from_source, points)
    beyond = np.abs((found + 0.5) / sizes[target] - 0.5).max(axis=1).clip(0.5)
    chosen = beyond <= np.sort(beyond)[_SAMPLE_SIZE]
    no_ids = np.full((chosen.sum(), 2), -1)
    geometry = TwoViewGeometry(target_from_source, Matches(points[chosen], found[chosen]), no_ids, no_ids[:0], 1.0)
    return Link(source, target, geometry, is_guessed=True)


def by_keyframe(links: Iterable[Link]) -> dict[int, list[Link]]:
    links_at = defaultdict(list)
    for link in links:
        links_at[link.source].append(link)
        links_at[link.target].append(link)
    return links_at


def hops_from(start: int, links_at: dict[int, list[Link]]) -> dict[int, int]:
    """The fewest links from ``start`` to each keyframe that it is connected to."""
    hops, queue = {start: 0}, [start]
    for keyframe in queue:
        for link in links_at[keyframe]:
            if (other := link.other(keyframe)) not in hops:
                hops[other] = hops[keyframe] + 1
                queue.append(other)
    return hops


def shortest_chain(start: int, end: int, links_at: dict[int, list[Link]]) -> list[Link]:
    """From ``end`` back to ``start``, which must be connected."""
    hops, chain = hops_from(start, links_at), []
    while end != start:
        chain.append(next(link for link in links_at[end] if hops[link.other(end)] < hops[end]))
        end = chain[-1].other(end)
    return chain


def strongest_tree(known: Iterable[int], links_at: dict[int, list[Link]]) -> list[tuple[int, Link]]:
    """The chains by which all other keyframes are reached, as (new keyframe, its link to an earlier one)."""
    reached, tree = set(known), []
    frontier: list[tuple[float, int, int, Link]] = []

    def extend(keyframe: int) -> None:
        for link in links_at[keyframe]:
            if link.other(keyframe) not in reached:
                heapq.heappush(frontier, (-link.strength, link.other(keyframe), keyframe, link))

    for keyframe in sorted(reached):
        extend(keyframe)
    while frontier:
        _, keyframe, _, link = heapq.heappop(frontier)
        if keyframe not in reached:
            reached.add(keyframe)
            tree.append((keyframe, link))
            extend(keyframe)
    return tree
