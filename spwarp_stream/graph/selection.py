"""Which frames become keyframes: those that add coverage, and the sharp ones among them."""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..features.matching import Overlap, match_by_appearance, match_guided
from ..features.views import Features, Glance, mil
from ..geometry.homography import corners, lengths, project, scatter
from ..io.frame import Frame
from ..options import Options
from ..runtime.clock import Clock
from ..runtime.types import Array, Size
from ..runtime.workers import Workers
from .graph import Graph
from .links import Link, shared_area
from .ties import Tie
from .tracker import Tracker, Tracking

_OVERLAP = 0.70  # with the anchor, below which the next sharp frame is kept
_MEDIAN_OVERLAP = 0.90  # a median needs many views of each place
_PATIENCE = 0.4  # how much further the camera may go while all frames are blurred
_WORTH_KEEPING = 0.03  # of a frame: new ground at the far end of a swing
_STILL = 8  # mil


@dataclass(frozen=True)
class _Followed:
    index: int
    glance: Glance
    tracking: Tracking
    novelty: float  # the share of the frame that no keyframe sees
    moved: float  # mil from the anchor


class Selector:
    """Takes frames in order, and leaves each as a keyframe of the graph or tied to one."""

    def __init__(
        self, options: Options, workers: Workers, clock: Clock, keep: Callable[[int, Frame, Features], Features]
    ) -> None:
        """``keep`` is told of each new keyframe, and returns its features in lasting form."""
        self.graph = Graph(workers, clock)
        self.ties: dict[int, Tie] = {}
        self._options, self._workers, self._clock, self._keep = options, workers, clock, keep
        self._least_overlap = _MEDIAN_OVERLAP if options.blend == "median" else _OVERLAP
        self._frames: Counter[int] = Counter()  # how many each keyframe stands for
        self._anchor = -1
        self._tracker: Tracker | None = None
        self._tied: list[int] = []  # frames tracked from the anchor since it was taken up
        self._around: dict[int, tuple[Array, float]] = {}  # the anchor's neighbours
        self._furthest: _Followed | None = None
        self._sharpness: deque[float] = deque(maxlen=12)

    def add(self, index: int, glance: Glance) -> bool:
        """Returns whether the frame has enough detail to be used."""
        tracking = None
        if self._tracker is not None and glance.frame.size == self.graph.features[self._anchor].size:
            with self._clock.stage("track"):
                tracking = self._tracker.track(glance.pyramid)
        if tracking is None:
            self.flush()
            return self._find(index, glance)
        with self._clock.stage("track"):
            self._follow(index, glance, tracking)
        self._sharpness.append(glance.sharpness)
        return True

    def flush(self) -> None:
        """Keep the frame that went furthest, in case the input ends here."""
        furthest = self._furthest
        alone = furthest is not None and len(self.graph.scene(self._anchor)) == 1
        if furthest and (furthest.novelty > 0.003 or alone) and furthest.moved > _STILL:
            self._promote(furthest, stay=True)

    def frames_in(self, scene: list[int]) -> int:
        return sum(self._frames[keyframe] for keyframe in scene)

    def main_scene(self) -> list[int]:
        """The keyframes of the reference's scene, or else of the largest."""
        if self._options.reference in self.graph.features:
            return self.graph.scene(self._options.reference)
        scenes = self.graph.scenes()
        if len(scenes) < 2:
            return scenes[0] if scenes else []
        # However long a still shot lasts, it is no panorama.
        return max(scenes, key=lambda scene: (len(scene) > 1, self.frames_in(scene)))

    def _follow(self, index: int, glance: Glance, tracking: Tracking) -> None:
        size, homography = glance.frame.size, tracking.frame_from_anchor
        tie = self.ties[index] = Tie.measure(self._anchor, homography, tracking.matches, size)
        self._tied.append(index)
        self._frames[self._anchor] += 1
        seen = self._seen_by_neighbours(size, tie.anchor_from_frame[0])
        moved = float(lengths(project(homography, corners(size)) - corners(size)).mean() / mil(size))
        frame = _Followed(index, glance, tracking, 1 - float(seen.any(axis=0).mean()), moved)

        furthest = self._furthest
        if furthest and furthest.novelty > _WORTH_KEEPING and frame.novelty < furthest.novelty / 2:
            self._promote(furthest, stay=True)  # the camera has turned back
        elif furthest is None or frame.novelty + 1e-5 * moved > furthest.novelty + 1e-5 * furthest.moved:
            self._furthest = frame

        apart = (1 - shared_area(homography, size, size)) / (1 - self._least_overlap)
        fading = tracking.share < 0.45 and moved > 5 * _STILL
        if index == self._options.reference:
            self._promote(frame)
        elif apart > 1 or fading:
            sharp = glance.sharpness >= 0.97 * np.median(self._sharpness or 0)
            if not self._revisit(frame, seen.mean(axis=1)) and (sharp or fading or apart > 1 + _PATIENCE):
                self._promote(frame)

    def _seen_by_neighbours(self, size: Size, anchor_from_frame: Array) -> Array:
        """(neighbours, points): which of the frame's sample points each neighbour sees."""
        matrices = np.array([homography for homography, _ in self._around.values()]) @ anchor_from_frame
        sizes = np.array([self.graph.features[keyframe].size for keyframe in self._around])[:, :, None]
        rays = matrices[:, :, :2] @ scatter(size).T + matrices[:, :, 2:]
        return np.asarray(((rays[:, :2] >= -0.5 * rays[:, 2:]) & (rays[:, :2] <= sizes * rays[:, 2:])).all(axis=1))

    def _revisit(self, frame: _Followed, shares: Array) -> bool:
        """Change to an existing keyframe that holds this view, if there is one."""
        size, keyframes = frame.glance.frame.size, list(self._around)
        for slot in np.argsort(-shares, kind="stable")[:3]:
            keyframe = keyframes[slot]
            features = self.graph.features[keyframe]
            frame_from_keyframe = frame.tracking.frame_from_anchor @ np.linalg.inv(self._around[keyframe][0])
            if keyframe == self._anchor or features.size != size or not self._holds(frame_from_keyframe, size, size):
                continue
            tracking = Tracker(features, frame_from_keyframe, np.eye(3)).track(frame.glance.pyramid)
            if tracking and tracking.share > 0.5:
                if self._furthest and self._furthest.novelty > _WORTH_KEEPING:
                    self._promote(self._furthest, stay=True)
                self._take_up(keyframe, tracking.frame_from_anchor)
                return True
        return False

    def _holds(self, frame_from_keyframe: Array, keyframe: Size, frame: Size) -> bool:
        return 1 - shared_area(frame_from_keyframe, keyframe, frame) < 0.9 * (1 - self._least_overlap)

    def _promote(self, frame: _Followed, stay: bool = False) -> None:
        """Make a tracked frame a keyframe. With ``stay``, the next frames are still tracked from the anchor."""
        anchor, tracking = self.graph.features[self._anchor], frame.tracking
        photo = len(self.ties) <= 1  # a lone step may be a photo, which tracking serves poorly
        features = self._describe(frame.glance, thorough=photo)
        with self._clock.stage("match"):
            overlap = match_by_appearance(anchor, features) if photo else None
            overlap = overlap or match_guided(anchor, features, tracking.frame_from_anchor, tracking.matches)
            if overlap is None or len(overlap.matches) < len(tracking.matches) / 2:
                unnamed = np.full((len(tracking.matches), 2), -1)
                overlap = Overlap(tracking.frame_from_anchor, tracking.matches, unnamed, unnamed[:0], tracking.share)
        self._insert(frame.index, frame.glance, features, [Link(self._anchor, frame.index, overlap, followed=True)])
        del self.ties[frame.index]
        self._frames[self._anchor] -= 1
        self._furthest = None
        if stay:
            self._look_around()
            self._extend_ties(frame.index, overlap.target_from_source)
        else:
            self._take_up(frame.index, np.eye(3), overlap.target_from_source)

    def _find(self, index: int, glance: Glance) -> bool:
        """Place a frame by its looks alone: a photo, the first frame, or one after tracking was lost."""
        features = self._describe(glance, thorough=True)
        if len(features.keypoints) < 8 or len(features.dense.points) < 8:
            return False
        with self._clock.stage("match"):
            links = self.graph.recognise(index, features, self._anchor if self._tracker else None)
        for link in links if index != self._options.reference else ():
            homography, size = link.overlap.target_from_source, self.graph.features[link.source].size
            repeated = shared_area(homography, size, features.size) > 0.99
            if repeated or (self.ties and self._holds(homography, size, features.size)):
                self.ties[index] = Tie.measure(link.source, homography, link.matches, features.size)
                self._frames[link.source] += 1
                self._tracker = None
                self._take_up(link.source, homography)
                return True
        self._insert(index, glance, features, links)
        self._tracker = None
        self._take_up(index, np.eye(3))
        return True

    def _describe(self, glance: Glance, thorough: bool) -> Features:
        with self._clock.stage("describe"):
            return glance.describe(self._options.lines, thorough, self._workers.map)

    def _insert(self, index: int, glance: Glance, features: Features, links: list[Link]) -> None:
        features = self._keep(index, glance.frame, features)
        self._frames[index] += 1
        self.graph.focal_hint = self.graph.focal_hint or glance.frame.metadata.focal
        with self._clock.stage("match"):
            self.graph.add(index, features, links)

    def _take_up(self, keyframe: int, frame_from_keyframe: Array, keyframe_from_anchor: Array | None = None) -> None:
        if keyframe_from_anchor is None and keyframe in self._around:
            keyframe_from_anchor = self._around[keyframe][0]
        if keyframe_from_anchor is not None:
            self._extend_ties(keyframe, keyframe_from_anchor)
        velocity = self._tracker.velocity if self._tracker else np.eye(3)
        self._tracker = Tracker(self.graph.features[keyframe], frame_from_keyframe, velocity)
        self._anchor, self._tied, self._furthest = keyframe, [], None
        self._look_around()

    def _extend_ties(self, keyframe: int, keyframe_from_anchor: Array) -> None:
        for index in self._tied:
            if index in self.ties:
                self.ties[index] = self.ties[index].followed_by(keyframe, keyframe_from_anchor)
        self._tied = []

    def _look_around(self) -> None:
        self._around = self.graph.neighbours(self.graph.features[self._anchor].size, [(self._anchor, np.eye(3))])
