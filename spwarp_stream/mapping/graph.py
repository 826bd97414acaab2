"""The incremental graph: which keyframes overlap, found without trying all pairs."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ..features.extraction import Features
from ..features.matching import TwoViewGeometry, match_by_appearance, match_guided
from ..features.recognition import PlaceIndex
from ..geometry.cameras import Camera
from ..geometry.homography import rescaled
from ..runtime.timing import StageTimer
from ..runtime.types import Array, Size
from ..runtime.workers import Workers
from .links import Link, by_keyframe, hops_from, overlap_fraction, strongest_tree
from .motion import Motion, Travel, allowed_drift
from .motion_fitting import MotionFitter

_LEAST_OVERLAP = 0.15
_MOST_NEIGHBOURS = 24
_LEAST_VOTES = 1.0


class KeyframeGraph:
    def __init__(self, workers: Workers, clock: StageTimer) -> None:
        self.features: dict[int, Features] = {}  # by keyframe: its index in the source
        self.touching: dict[int, list[Link]] = defaultdict(list)
        self.focal_hint: float | None = None
        self.adjustments = 0
        self._workers, self._clock = workers, clock
        self._places = PlaceIndex()
        self._scenes: dict[int, list[int]] = {}  # connected keyframes share one list
        self._distinct: dict[int, list[int]] = {}  # the same lists, by their first keyframe
        self._tried: set[tuple[int, int]] = set()
        self._motion: Motion | None = None
        self._adjusted_at = 0

    def scene(self, keyframe: int) -> list[int]:
        return self._scenes[keyframe]

    def scenes(self) -> list[list[int]]:
        return list(self._distinct.values())

    def neighbours(self, size: Size, links: Iterable[tuple[int, Array]]) -> dict[int, tuple[Array, float]]:
        """The keyframes that short chains say a frame overlaps, with keyframe_from_frame and the share."""
        found: dict[int, tuple[Array, float]] = {}
        queue = list(links)
        visited = {keyframe for keyframe, _ in queue}
        for keyframe, homography in queue:
            share = overlap_fraction(homography, size, self.features[keyframe].size)
            if share > 0 and len(found) < _MOST_NEIGHBOURS:
                found[keyframe] = homography, share
                for link in self.touching[keyframe]:
                    if (other := link.other(keyframe)) not in visited:
                        visited.add(other)
                        queue.append((other, rescaled(link.leaving(keyframe) @ homography)))
        return found

    def recognise(self, index: int, features: Features, latest: int | None) -> list[Link]:
        """Links to a frame that could not be tracked, from its likeliest partners."""
        ranked = self._ranked(features)
        candidates = [keyframe for keyframe, votes in ranked[:4] if votes > 0.15 * ranked[0][1]]
        links = self._match(candidates, index, features)
        if not links:
            more = [keyframe for keyframe, _ in ranked[:6]] + ([] if latest is None else [latest])
            links = self._match(more, index, features)
        return links

    def add(self, index: int, features: Features, links: list[Link]) -> None:
        """Insert a keyframe with the links known so far, and look for more."""
        followed = any(link.followed for link in links)
        ranked = self._ranked(features)
        self.features[index] = features
        self._scenes[index] = self._distinct[index] = [index]
        self._places.add(features.keypoints.descriptors)
        for link in links:
            self._connect(link)
        near = self._link_neighbours(index, 2 if followed else max(5 - len(links), 1))
        # Whatever else it overlaps lies across a loop, or in a scene that was separate so far.
        similar = [keyframe for keyframe, votes in ranked[:6] if keyframe not in near and votes > _LEAST_VOTES]
        expected = [keyframe for keyframe in self._expected(index) if keyframe not in near]
        revisits = self._match(similar[:2] + expected[:2], index, features)
        revisits = [link for link in revisits if self._is_believable(link)]
        for link in revisits:
            self._connect(link)
        if revisits:
            self._link_neighbours(index, 2, skip=near)
        self._adjust_if_due(index, bool(revisits))

    def join_strays(self, main: int) -> None:
        """Try harder to connect the other scenes to that of keyframe ``main``."""
        strays = [keyframe for keyframe in self.features if self._scenes[keyframe] is not self._scenes[main]]
        for keyframe in strays[:: len(strays) // 64 + 1]:
            features, scene = self.features[keyframe], self._scenes[keyframe]
            if scene is not self._scenes[main]:
                others = [other for other, _ in self._ranked(features) if self._scenes[other] is not scene]
                for link in self._match(others[: 24 if len(scene) < 4 else 4], keyframe, features):
                    self._connect(link)

    def fitter(self, scene: list[int], final: bool) -> MotionFitter:
        links = [link for keyframe in sorted(scene) for link in self.touching[keyframe] if link.target == keyframe]
        return MotionFitter(
            {keyframe: self.features[keyframe].size for keyframe in scene}, links, self.focal_hint, final
        )

    def motion(self, keyframe: int) -> Motion:
        """Rough cameras for a keyframe's scene: the latest adjustment, and chains from there."""
        scene = self._scenes[keyframe]
        if len(scene) == 1:
            return Travel({keyframe: Camera(self.features[keyframe].size, np.eye(3))}, [])
        if not self._is_adjusted(keyframe):
            return self.fitter(scene, final=False).best()
        assert self._motion is not None
        cameras = self._motion.cameras
        touching = by_keyframe({link: None for other in scene if other not in cameras for link in self.touching[other]})
        for other, link in strongest_tree([other for other in touching if other in cameras], touching):
            self._motion.chain(other, self.features[other].size, link)
        return self._motion

    def _is_adjusted(self, keyframe: int) -> bool:
        return self._motion is not None and self._scenes[next(iter(self._motion.cameras))] is self._scenes[keyframe]

    def _adjust_if_due(self, keyframe: int, loop_closed: bool) -> None:
        """Adjusting only after growth by a factor keeps the total cost linear."""
        scene = self._scenes[keyframe]
        if len(scene) >= max(4, self._adjusted_at * (1.4 if loop_closed else 2)):
            with self._clock.stage("adjust"):
                self._motion, self._adjusted_at = self.fitter(scene, final=False).best(), len(scene)
            self.adjustments += 1

    def _ranked(self, features: Features) -> list[tuple[int, float]]:
        votes, keyframes = self._places.votes(features.keypoints.descriptors), list(self.features)
        return [(keyframes[slot], float(votes[slot])) for slot in np.argsort(-votes, kind="stable")[:64]]

    def _match(self, candidates: list[int], index: int, features: Features) -> list[Link]:
        fresh = [
            other for other in dict.fromkeys(candidates) if (min(other, index), max(other, index)) not in self._tried
        ]
        self._tried.update((min(other, index), max(other, index)) for other in fresh)
        found = self._workers.map(lambda other: match_by_appearance(self.features[other], features), fresh)
        return [Link(other, index, overlap) for other, overlap in zip(fresh, found, strict=True) if overlap]

    def _link_neighbours(self, index: int, most: int, skip: Iterable[int] = ()) -> set[int]:
        """Match the keyframes that chains lead to, and return all that were considered."""
        features, links = self.features[index], self.touching[index]
        near = self.neighbours(features.size, [(link.other(index), link.leaving(index)) for link in links])
        done = {index, *skip, *(link.other(index) for link in links)}
        wanted = [other for other, (_, share) in near.items() if other not in done and share > _LEAST_OVERLAP]
        wanted = sorted(wanted, key=lambda other: -near[other][1])[:most]

        def match(other: int) -> TwoViewGeometry | None:
            return match_guided(self.features[other], features, np.linalg.inv(near[other][0]))

        for other, overlap in zip(wanted, self._workers.map(match, wanted), strict=True):
            if overlap and overlap.confidence > 0.3 and len(overlap.matches.source) >= 15:
                self._connect(Link(other, index, overlap))
        return {index, *near}

    def _expected(self, index: int) -> list[int]:
        """Keyframes in which the adjusted cameras put this one's centre, nearest first."""
        if not self._is_adjusted(index):
            return []
        cameras = self.motion(index).cameras
        ray = np.linalg.inv(cameras[index].frame_from_world)[:, 2]
        seen = np.array([camera.frame_from_world for camera in cameras.values()]) @ ray
        distances = np.hypot(seen[:, 0], seen[:, 1]) / np.maximum(seen[:, 2], 1e-9)
        keyframes = list(cameras)
        return [keyframes[slot] for slot in np.argsort(distances, kind="stable")[:12] if distances[slot] < 1]

    def _is_believable(self, link: Link) -> bool:
        """Whether drift could explain a link that the chains did not predict. Repeated windows fail this."""
        if self._scenes[link.source] is not self._scenes[link.target]:
            return True
        gap = self.motion(link.target).link_error(link)
        return gap < allowed_drift(hops_from(link.target, self.touching)[link.source])

    def _connect(self, link: Link) -> None:
        self.touching[link.source].append(link)
        self.touching[link.target].append(link)
        self._tried.add((min(link.source, link.target), max(link.source, link.target)))
        small, large = sorted((self._scenes[link.source], self._scenes[link.target]), key=len)
        if small is not large:
            large.extend(self._distinct.pop(small[0]))
            self._scenes.update(dict.fromkeys(small, large))
