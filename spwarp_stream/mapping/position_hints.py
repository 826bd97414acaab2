"""Stated positions as hints: which earlier frames a new one is matched with, and where to look in them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..features.extraction import Features
from ..features.match.pixels import match_shifted
from ..geometry.homography import inverted, overlap_fraction, project
from ..runtime.types import Homography, Points, Size
from ..runtime.workers import Workers
from .links import Link
from .pairs import PairMatcher
from .stage import Stage, Steps, shift_between


@dataclass(frozen=True)
class HintOptions:
    directions: int = 8  # the nearest frame in each is a neighbour, however unevenly rows and columns are spaced
    candidates: int = 48  # nearest frames, among which those are sought
    furthest: float = 4  # times the nearest frame's distance, while the unit is not known
    least_overlap: float = 0.025  # of a frame: the corner that two diagonal tiles share is less
    most_links: int = 4  # for each new frame
    refit_growth: float = 1.25  # of the links, after which the stage is fitted again
    ample_corners: int = 30  # clear ones in an overlap, on both sides: with so many, it should match
    vouched_confidence: float = 0.5  # of a link that lies where the positions say


HINTS = HintOptions()


class PositionHints:
    def __init__(self, is_map: bool, workers: Workers) -> None:
        """``is_map`` says that x is east and y north, and that the camera may head any way."""
        self.positions: dict[int, Points] = {}
        self.sizes: dict[int, Size] = {}
        self.is_map, self._workers = is_map, workers
        self._frames, self._places = np.zeros(0, int), np.zeros(0, complex)  # the same, to search quickly
        self._links: list[Link] = []
        self._stage: Stage | None = None
        self._fitted_links = 0

    def add(self, index: int, features: Features, position: Points, matcher: PairMatcher) -> list[Link]:
        """Returns the new frame's links."""
        self.positions[index], self.sizes[index] = position, features.size
        self._frames, self._places = np.append(self._frames, index), np.append(self._places, position @ (1, 1j))
        links = self.match(index, features, self.earlier_neighbours(index, self._stage), matcher, self._stage)
        self._links += links
        if len(self._links) > HINTS.refit_growth * self._fitted_links:
            self._stage, self._fitted_links = self.fit(self._links), len(self._links)
        return links

    @property
    def is_on_stage(self) -> bool:
        """Whether the links so far show frames that keep their heading."""
        return bool(self._stage and self._stage.is_steady)

    def steps(self, links: Sequence[Link]) -> Steps:
        return Steps.of(links, self.positions, self.sizes)

    def fit(self, links: Sequence[Link]) -> Stage | None:
        return Stage.fit(self.steps(links), self.is_map)

    def earlier_neighbours(self, index: int, stage: Stage | None) -> list[int]:
        """The nearest in each direction that may overlap the frame, the nearest first."""
        steps = self._places[: np.searchsorted(self._frames, index)] - self.positions[index] @ (1, 1j)
        distances = np.abs(steps)
        near = np.argsort(distances, kind="stable")[: HINTS.candidates]
        steps, distances = steps[near], distances[near]
        sectors = np.rint(np.angle(steps) * HINTS.directions / (2 * np.pi)) % HINTS.directions
        firsts = np.sort(np.unique(np.where(distances > 0, sectors, -1), return_index=True)[1])
        nearest = distances.min(initial=np.inf, where=distances > 0)
        reach = np.hypot(*self.sizes[index]) / stage.scale if stage else HINTS.furthest * nearest
        return [int(self._frames[near[slot]]) for slot in firsts if distances[slot] <= reach]

    def predicted(self, stage: Stage | None, source: int, target: int) -> Homography | None:
        step = self.positions[target] - self.positions[source]
        if not (stage and stage.knows(step)):
            return None
        return shift_between(stage.pixels_from_units @ step, self.sizes[source], self.sizes[target])

    def match(
        self, index: int, features: Features, others: Iterable[int], matcher: PairMatcher, stage: Stage | None
    ) -> list[Link]:
        """Near where the stage puts the ``others``, and by appearance where it cannot tell."""
        keyframes, placed, unplaced = matcher.keyframes, dict[int, Homography](), []
        for other in others:
            if (homography := self.predicted(stage, other, index)) is None:
                unplaced.append(other)
            elif self.overlaps(homography, other, index) and len(placed) < HINTS.most_links:
                placed[other] = homography
        links = self._shifted(placed, index, features, keyframes)
        missed = [k for k in _unlinked(placed, links) if should_match(keyframes[k], features, placed[k])]
        unplaced = unplaced[: HINTS.most_links]
        links += matcher.by_keypoints(unplaced + missed, index, features)
        if not self.is_map:  # tiles may share too little for keypoints. Only the nearest is likely to share a side
            links += self._shifted(dict.fromkeys(_unlinked(unplaced[:1], links)), index, features, keyframes)
        if not (links and self.is_map):
            links += matcher.by_pixels(_unlinked(unplaced, links), index, features)
        return links

    def _shifted(
        self, guesses: Mapping[int, Homography | None], index: int, features: Features, others: Mapping[int, Features]
    ) -> list[Link]:
        found = self._workers.map(lambda other: match_shifted(others[other], features, guesses[other]), guesses)
        return [
            Link(other, index, replace(geometry, confidence=max(geometry.confidence, HINTS.vouched_confidence)))
            for other, geometry in zip(guesses, found, strict=True)
            if geometry
        ]

    def overlaps(self, homography: Homography, source: int, target: int) -> bool:
        return overlap_fraction(homography, self.sizes[source], self.sizes[target]) > HINTS.least_overlap


def _unlinked(others: Iterable[int], links: Sequence[Link]) -> list[int]:
    return [other for other in others if all(link.source != other for link in links)]


def should_match(source: Features, target: Features, target_from_source: Homography) -> bool:
    """Whether both frames have ample corners where they overlap."""
    one, other = source.dense_corners, target.dense_corners
    in_other = other.valid_region(project(target_from_source, one.strong_points))
    in_one = one.valid_region(project(inverted(target_from_source), other.strong_points))
    return bool(min(in_other.sum(), in_one.sum()) >= HINTS.ample_corners)
