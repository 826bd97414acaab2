"""The incremental graph: which keyframes overlap, found without trying all pairs."""

from collections import defaultdict
from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..features.extraction import Features
from ..features.match.recognition import PlaceIndex
from ..features.match.two_view import TwoViewGeometry
from ..geometry.cameras import Camera
from ..geometry.homography import overlap_fraction, rescaled
from ..runtime.timing import StageTimer
from ..runtime.types import Homography, Size
from ..runtime.workers import Workers
from .links import Link, by_keyframe, strongest_tree
from .motion import Motion, Travel
from .motion_fitting import MotionFitter
from .pairs import PairMatcher
from .periodic_links import match_predicted
from .position_hints import PositionHints

# Matching a pair is the cost here, so the counts below bound it per keyframe, whatever the graph's size.
_MOST_NEIGHBOURS = 24  # keyframes that chains are followed to
_MOST_RANKED = 64  # keyframes that place recognition returns
_FIRST_CANDIDATES, _ALL_CANDIDATES = 4, 6  # of those: tried at once, and if none of them matches
_CANDIDATE_VOTES = 0.15  # of the best candidate's votes, to be among the first
_EXTRA_LINKS = 2  # to neighbours, for a keyframe that tracking or a loop has placed already
_PHOTO_LINKS = 5  # in all, for one that was found by appearance
_LOOP_CANDIDATES = 2  # by appearance, and as many by position
_LOOP_VOTES = 1.0  # about one descriptor that matches exactly; fewer is chance
_PREDICTED_NEIGHBOURS = 12  # nearest by the adjusted cameras
_MOST_STRAYS = 64  # keyframes outside the main scene that get a second try
_MOST_CLIP_STRAYS, _CLIP_CANDIDATES = 8, 2  # a clip's frames come in order, so its scenes are mostly cuts
_SMALL_SCENE = 4  # keyframes: a smaller scene has few chances to join, so each tries more candidates
_SMALL_SCENE_CANDIDATES = 24
_MOST_PIXEL_PAIRS = 400  # that are correlated to join the scenes that keypoints left apart

_LEAST_OVERLAP = 0.15  # of a frame: a clip's keyframes have few corners, and wider overlaps than this
_THIN_OVERLAP = 0.04  # for photos, since tiles share no more than a narrow strip
_LEAST_CONFIDENCE, _FEWEST_MATCHES = 0.3, 15  # of a guided match: less could be the prediction finding itself
_FIRST_ADJUSTMENT = 8  # keyframes; among fewer, short chains and appearance find every overlap
_GROWTH, _GROWTH_AFTER_LOOP = 2, 1.4  # adjusting only after growth by a factor keeps the total cost linear


class Neighbour(NamedTuple):
    keyframe_from_frame: Homography
    overlap: float


class KeyframeGraph:
    def __init__(self, workers: Workers, timer: StageTimer) -> None:
        self.features: dict[int, Features] = {}  # by keyframe: its index in the source
        self.links: dict[int, list[Link]] = defaultdict(list)  # those at each keyframe
        self.focal_hint: float | None = None
        self.hints: PositionHints | None = None  # which then stand in for the search by appearance
        self.adjustments = 0
        self.matcher = PairMatcher(self.features, workers)
        self._workers, self._timer = workers, timer
        self._places = PlaceIndex()
        self._scenes: dict[int, list[int]] = {}  # connected keyframes share one list
        self._distinct_scenes: dict[int, list[int]] = {}  # the same lists, by their first keyframe
        self._motion: Motion | None = None
        self._adjusted_size = 0  # keyframes

    def copy(self) -> "KeyframeGraph":
        """Features and links are values, so only what holds them is copied."""
        other = copy(self)
        other.features = dict(self.features)
        other.links = defaultdict(list, {keyframe: list(links) for keyframe, links in self.links.items()})
        other.matcher, other._places = self.matcher.copy(other.features), self._places.copy()
        other._distinct_scenes = {first: list(scene) for first, scene in self._distinct_scenes.items()}
        other._scenes = {keyframe: scene for scene in other._distinct_scenes.values() for keyframe in scene}
        other._motion = self._motion and replace(self._motion, cameras=dict(self._motion.cameras))
        return other

    def scene(self, keyframe: int) -> list[int]:
        return self._scenes[keyframe]

    def scenes(self) -> list[list[int]]:
        return list(self._distinct_scenes.values())

    def neighbours(self, size: Size, known: Iterable[tuple[int, Homography]]) -> dict[int, Neighbour]:
        """The keyframes that a frame overlaps, by short chains from the ``known`` keyframe_from_frame."""
        found: dict[int, Neighbour] = {}
        queue = list(known)
        visited = {keyframe for keyframe, _ in queue}
        for keyframe, homography in queue:
            overlap = overlap_fraction(homography, size, self.features[keyframe].size)
            if overlap > 0 and len(found) < _MOST_NEIGHBOURS:
                found[keyframe] = Neighbour(homography, overlap)
                for link in self.links[keyframe]:
                    if (other := link.other(keyframe)) not in visited:
                        visited.add(other)
                        queue.append((other, rescaled(link.leaving(keyframe) @ homography)))
        return found

    def recognise(self, index: int, features: Features, latest: int | None, is_clip: bool) -> list[Link]:
        """Links to a frame that could not be tracked, from its likeliest partners."""
        ranked = self._rank_by_appearance(features)
        first = [keyframe for keyframe, votes in ranked[:_FIRST_CANDIDATES] if votes > _CANDIDATE_VOTES * ranked[0][1]]
        links = self.matcher.by_keypoints(first, index, features)
        if not links:
            more = [keyframe for keyframe, _ in ranked[:_ALL_CANDIDATES]] + ([] if latest is None else [latest])
            links = self.matcher.by_keypoints(more, index, features)
        # What keypoints cannot place in a clip is mostly blurred, and better left out.
        if not links and latest is not None and not is_clip:
            links = self.matcher.by_pixels([latest], index, features)
        return links

    def add(self, index: int, features: Features, links: list[Link]) -> None:
        """Insert a keyframe with the links known so far, and look for more."""
        ranked = [] if self.hints else self._rank_by_appearance(features)
        self.features[index] = features
        self._scenes[index] = self._distinct_scenes[index] = [index]
        self._places.add(features.keypoints.descriptors)
        for link in links:
            self.connect(link)
        if self.hints:
            return self._adjust_if_due(index, loop_closed=False)
        tracked = any(link.tracked for link in links)
        near = self._link_neighbours(index, _EXTRA_LINKS if tracked else max(_PHOTO_LINKS - len(links), 1))
        self._adjust_if_due(index, self._close_loops(index, ranked, near))

    def join_strays(self, main: int, is_clip: bool) -> None:
        """Try harder to connect the other scenes to that of keyframe ``main``."""
        strays = [keyframe for keyframe in self.features if self._scenes[keyframe] is not self._scenes[main]]
        self.search_for(strays, main, is_clip)
        if not is_clip:
            self._join_by_pixels(main)

    def search_for(self, strays: list[int], main: int, is_clip: bool) -> None:
        """By appearance, among all keyframes of other scenes, until each is in that of ``main``."""
        for keyframe in strays[:: len(strays) // (_MOST_CLIP_STRAYS if is_clip else _MOST_STRAYS) + 1]:
            features, scene = self.features[keyframe], self._scenes[keyframe]
            if scene is not self._scenes[main]:
                others = [other for other, _ in self._rank_by_appearance(features) if self._scenes[other] is not scene]
                count = _SMALL_SCENE_CANDIDATES if len(scene) < _SMALL_SCENE else _FIRST_CANDIDATES
                for link in self.matcher.by_keypoints(
                    others[: _CLIP_CANDIDATES if is_clip else count], keyframe, features
                ):
                    self.connect(link)

    def links_of(self, scene: Iterable[int]) -> list[Link]:
        return [link for keyframe in sorted(scene) for link in self.links[keyframe] if link.target == keyframe]

    def fitter(self, scene: list[int], final: bool, links: list[Link] | None = None) -> MotionFitter:
        """With all of the scene's links, unless some are given."""
        sizes = {keyframe: self.features[keyframe].size for keyframe in scene}
        positions = self.hints.positions if self.hints else None
        return MotionFitter(sizes, links or self.links_of(scene), self.focal_hint, final, positions)

    def motion(self, keyframe: int, keep: bool = True) -> Motion:
        """Rough cameras for a keyframe's scene: the latest adjustment, and chains from there, which it may ``keep``."""
        scene = self._scenes[keyframe]
        if len(scene) == 1:
            return Travel({keyframe: Camera(self.features[keyframe].size, np.eye(3))}, [])
        if (motion := self._adjusted_motion(keyframe)) is None:
            return self.fitter(scene, final=False).fit_best()
        motion = motion if keep else replace(motion, cameras=dict(motion.cameras))
        new = by_keyframe({link: None for other in scene if other not in motion.cameras for link in self.links[other]})
        for other, link in strongest_tree([other for other in new if other in motion.cameras], new):
            motion.chain(other, self.features[other].size, link)
        return motion

    def _adjusted_motion(self, keyframe: int) -> Motion | None:
        """The latest adjustment, if it was of this keyframe's scene."""
        motion = self._motion
        return motion if motion and self._scenes[next(iter(motion.cameras))] is self._scenes[keyframe] else None

    def _adjust_if_due(self, keyframe: int, loop_closed: bool) -> None:
        scene = self._scenes[keyframe]
        if len(scene) >= max(_FIRST_ADJUSTMENT, self._adjusted_size * (_GROWTH_AFTER_LOOP if loop_closed else _GROWTH)):
            with self._timer.stage("adjust"):
                self._motion, self._adjusted_size = self.fitter(scene, final=False).fit_best(), len(scene)
            self.adjustments += 1

    def _close_loops(self, index: int, ranked: list[tuple[int, float]], near: set[int]) -> bool:
        """Whatever a keyframe overlaps besides those ``near`` lies across a loop, or in another scene."""
        similar = [other for other, votes in ranked[:_ALL_CANDIDATES] if other not in near and votes > _LOOP_VOTES]
        predicted = [other for other in self._predicted_neighbours(index) if other not in near]
        matched = self.matcher.by_keypoints(
            similar[:_LOOP_CANDIDATES] + predicted[:_LOOP_CANDIDATES], index, self.features[index]
        )
        loops = [link for link in matched if self._could_be_drift(link)]
        for link in loops:
            self.connect(link)
        if loops:
            self._link_neighbours(index, _EXTRA_LINKS, skip=near)
        return bool(loops)

    def _rank_by_appearance(self, features: Features) -> list[tuple[int, float]]:
        """Keyframes and their votes, most first."""
        votes, keyframes = self._places.votes(features.keypoints.descriptors), list(self.features)
        return [(keyframes[slot], float(votes[slot])) for slot in np.argsort(-votes, kind="stable")[:_MOST_RANKED]]

    def _join_by_pixels(self, main: int) -> None:
        """Correlate keyframes of different scenes, smallest scenes first, and each with the nearest in the input."""
        most_pairs = _MOST_PIXEL_PAIRS
        for keyframe in sorted(self.features, key=lambda keyframe: len(self._scenes[keyframe])):
            if (scene := self._scenes[keyframe]) is self._scenes[main] or most_pairs <= 0:
                continue
            others = [other for other in self.features if self._scenes[other] is not scene]
            others = sorted(others, key=lambda other: abs(other - keyframe))[: min(most_pairs, _SMALL_SCENE_CANDIDATES)]
            most_pairs -= len(others)
            for link in self.matcher.by_pixels(others, keyframe, self.features[keyframe]):
                if self._could_be_drift(link):
                    self.connect(link)
        queue = [keyframe for keyframe in self.features if keyframe in self.matcher.found_by_pixels]
        for keyframe in queue:
            queue += self._link_thin_neighbours(keyframe)

    def _link_thin_neighbours(self, index: int) -> list[int]:
        """Correlate with the keyframes that chains lead to, and return those that were linked."""
        features, linked = self.features[index], {index, *(link.other(index) for link in self.links[index])}
        near = self.neighbours(features.size, [(index, np.eye(3))])
        wanted = [other for other in near if other not in linked and near[other].overlap > _THIN_OVERLAP]
        wanted = sorted(wanted, key=lambda other: -near[other].overlap)[: max(_PHOTO_LINKS + 1 - len(linked), 0)]
        links = [link for link in self.matcher.by_pixels(wanted, index, features) if self._could_be_drift(link)]
        for link in links:
            self.connect(link)
        return [link.source for link in links]

    def _link_neighbours(self, index: int, most: int, skip: Iterable[int] = ()) -> set[int]:
        """Match the keyframes that chains lead to, and return all that were considered."""
        features, links = self.features[index], self.links[index]
        near = self.neighbours(features.size, [(link.other(index), link.leaving(index)) for link in links])
        done = {index, *skip, *(link.other(index) for link in links)}
        least = _LEAST_OVERLAP if any(link.tracked for link in links) else _THIN_OVERLAP
        wanted = [other for other in near if other not in done and near[other].overlap > least]
        wanted = sorted(wanted, key=lambda other: -near[other].overlap)[:most]

        def match(other: int) -> TwoViewGeometry | None:
            return match_predicted(self.features[other], features, np.linalg.inv(near[other].keyframe_from_frame))

        for other, geometry in zip(wanted, self._workers.map(match, wanted), strict=True):
            if geometry and geometry.confidence > _LEAST_CONFIDENCE and len(geometry.matches.source) >= _FEWEST_MATCHES:
                self.connect(Link(other, index, geometry))
        return {index, *near}

    def _predicted_neighbours(self, index: int) -> list[int]:
        """Keyframes in which the adjusted cameras put this one's centre, nearest first."""
        if self._adjusted_motion(index) is None:
            return []
        cameras = self.motion(index).cameras
        ray = np.linalg.inv(cameras[index].frame_from_world)[:, 2]
        seen = np.array([camera.frame_from_world for camera in cameras.values()]) @ ray
        distances = np.hypot(seen[:, 0], seen[:, 1]) / np.maximum(seen[:, 2], 1e-9)  # in half diagonals
        keyframes, nearest = list(cameras), np.argsort(distances, kind="stable")[:_PREDICTED_NEIGHBOURS]
        return [keyframes[slot] for slot in nearest if distances[slot] < 1]

    def _could_be_drift(self, link: Link) -> bool:
        """Whether drift could explain a link that the chains did not predict. Repeated windows fail this."""
        if self._scenes[link.source] is not self._scenes[link.target]:
            return True
        return self.motion(link.target).could_be_drift(link, self.links)

    def connect(self, link: Link) -> None:
        self.links[link.source].append(link)
        self.links[link.target].append(link)
        self.matcher.skip(link)
        small, large = sorted((self._scenes[link.source], self._scenes[link.target]), key=len)
        if small is not large:
            large.extend(self._distinct_scenes.pop(small[0]))
            self._scenes.update(dict.fromkeys(small, large))
