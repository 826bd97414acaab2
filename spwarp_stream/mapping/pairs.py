"""Matching frames about whose places nothing is known, each pair at most once in each way."""

from collections.abc import Callable, Iterable, Mapping

from ..features.extraction import Features
from ..features.match.pixels import PixelSearch, prefer_spots
from ..features.match.two_view import TwoViewGeometry, match_by_appearance
from ..runtime.workers import Workers
from .links import Link
from .periodic_links import without_alias


class PairMatcher:
    """Gives links from keyframes to the frame ``index``, which need not be one of them."""

    def __init__(self, keyframes: Mapping[int, Features], workers: Workers) -> None:
        self.ambiguous: set[tuple[int, int]] = set()  # pairs that match, but as well on one repeat as on the next
        self.found_by_pixels: set[int] = set()  # frames, whose other links keypoints may have missed too
        self.keyframes, self._workers = keyframes, workers
        self._tried: set[frozenset[int]] = set()
        self._correlated: set[frozenset[int]] = set()

    def copy(self, keyframes: Mapping[int, Features]) -> "PairMatcher":
        other = PairMatcher(keyframes, self._workers)
        other.ambiguous, other.found_by_pixels = set(self.ambiguous), set(self.found_by_pixels)
        other._tried, other._correlated = set(self._tried), set(self._correlated)
        return other

    def skip(self, link: Link) -> None:
        for tried in (self._tried, self._correlated):
            tried.add(frozenset((link.source, link.target)))

    def by_keypoints(self, candidates: Iterable[int], index: int, features: Features) -> list[Link]:
        def match(source: Features) -> TwoViewGeometry | None:
            geometry = match_by_appearance(source, features)
            return geometry and prefer_spots(source, features, geometry)

        return self._links(_fresh(candidates, index, self._tried), index, features, match)

    def by_pixels(self, candidates: Iterable[int], index: int, features: Features) -> list[Link]:
        links = self._links(_fresh(candidates, index, self._correlated), index, features, PixelSearch(features).match)
        self.found_by_pixels.update(end for link in links for end in (link.source, link.target))
        return links

    def _links(
        self, others: list[int], index: int, features: Features, match: Callable[[Features], TwoViewGeometry | None]
    ) -> list[Link]:
        def checked(other: int) -> TwoViewGeometry | None:
            geometry = match(self.keyframes[other])
            if geometry and not (geometry := without_alias(self.keyframes[other], features, geometry)):
                self.ambiguous.add((other, index))
            return geometry

        found = self._workers.map(checked, others)
        return [Link(other, index, geometry) for other, geometry in zip(others, found, strict=True) if geometry]


def _fresh(candidates: Iterable[int], index: int, tried: set[frozenset[int]]) -> list[int]:
    """Those not yet ``tried`` with ``index``, which now count as tried."""
    fresh = [other for other in dict.fromkeys(candidates) if frozenset((other, index)) not in tried]
    tried.update(frozenset((other, index)) for other in fresh)
    return fresh
