"""The edges of the keyframe graph, and walks along them."""

import heapq
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..features.matching import TwoViewGeometry
from ..geometry.homography import Matches, inverted, visible_fractions
from ..runtime.types import Array, Size


@dataclass(frozen=True, eq=False)
class Link:
    """Two keyframes that overlap, named by their indices in the source."""

    source: int
    target: int
    overlap: TwoViewGeometry
    followed: bool = False  # the camera was tracked from one to the other, so this is no look-alike

    @property
    def matches(self) -> Matches:
        return self.overlap.matches

    @property
    def strength(self) -> float:
        return len(self.matches) * (self.overlap.confidence + 0.05) + 1e6 * self.followed

    def other(self, keyframe: int) -> int:
        return self.target if keyframe == self.source else self.source

    def leaving(self, keyframe: int) -> Array:
        """The homography from ``keyframe`` to the other end."""
        return self.overlap.target_from_source if keyframe == self.source else self._backwards

    @cached_property
    def _backwards(self) -> Array:
        return inverted(self.overlap.target_from_source)

    @cached_property
    def sample(self) -> tuple[Array, Array]:
        """A fixed number of the point matches, for judging cameras quickly."""
        chosen = np.linspace(0, len(self.matches.source) - 1, 32).astype(int)
        return self.matches.source[chosen], self.matches.target[chosen]


def by_keyframe(links: Iterable[Link]) -> dict[int, list[Link]]:
    touching = defaultdict(list)
    for link in links:
        touching[link.source].append(link)
        touching[link.target].append(link)
    return touching


def hops_from(start: int, touching: dict[int, list[Link]]) -> dict[int, int]:
    """The fewest links from ``start`` to each keyframe that it is connected to."""
    hops, queue = {start: 0}, [start]
    for keyframe in queue:
        for link in touching[keyframe]:
            if (other := link.other(keyframe)) not in hops:
                hops[other] = hops[keyframe] + 1
                queue.append(other)
    return hops


def strongest_tree(known: Iterable[int], touching: dict[int, list[Link]]) -> list[tuple[int, Link]]:
    """The chains by which all other keyframes are reached, as (new keyframe, its link to an earlier one)."""
    reached, tree = set(known), []
    frontier: list[tuple[float, int, int, Link]] = []

    def extend(keyframe: int) -> None:
        for link in touching[keyframe]:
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


def overlap_fraction(target_from_source: Array, source: Size, target: Size) -> float:
    """The smaller of the two frames' shares that the other one sees."""
    seen = visible_fractions(target_from_source[None], np.array([target]), source)[0]
    return float(
        seen and min(seen, visible_fractions(inverted(target_from_source)[None], np.array([source]), target)[0])
    )
