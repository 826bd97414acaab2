"""Which frames become keyframes: those that add coverage, and the sharp ones among them."""

from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..features.extraction import (
    PARALLAX_BUDGET,
    PHOTO_BUDGET,
    VIDEO_BUDGET,
    Corners,
    DetectionBudget,
    Features,
    PreparedFrame,
)
from ..features.matching import TwoViewGeometry, match_by_appearance, match_guided
from ..geometry.homography import visible_fractions
from ..geometry.points import lengths, mil
from ..imaging.frame import Frame
from ..mapping.graph import KeyframeGraph
from ..mapping.links import Link, overlap_fraction
from ..options import Options
from ..runtime.timing import StageTimer
from ..runtime.types import Array, Size
from ..runtime.workers import Workers, serial_blas
from .relative_pose import RelativePose
from .tracker import Tracker, Tracking

_OVERLAP = 0.65  # with the anchor, below which the next sharp frame is kept
_MEDIAN_OVERLAP = 0.90  # a median needs many views of each place
_PATIENCE = 0.3  # how much further the camera may go while all frames are blurred
_WORTH_KEEPING = 0.03  # of a frame: new ground at the far end of a swing
_FADED = 0.45  # of the anchor's corners still found; parallax and changing light wear them down
_PARALLAX = 9  # mil; past this, matching the next keyframe would lose the nearest and furthest layers
_STILL = 8  # mil


@dataclass(frozen=True)
class _Followed:
    index: int
    glance: PreparedFrame
    tracking: Tracking
    novelty: float  # the share of the frame that no keyframe sees
    moved: float  # mil from the anchor


class KeyframeSelector:
    """Takes frames in order, and leaves each as a keyframe of the graph or tied to one.

    A tracked keyframe is described and linked aside while tracking goes on. The graph is read only
    after ``settle``, so results do not depend on timing.
    """

    def __init__(
        self, options: Options, workers: Workers, clock: StageTimer, keep: Callable[[int, Frame, Features], Features]
    ) -> None:
        """``keep`` is told of each new keyframe, and returns its features in lasting form."""
        self.graph = KeyframeGraph(workers, clock)
        self.ties: dict[int, RelativePose] = {}
        self.in_main_scene = True  # whether the latest usable frame is
        self.is_video = False  # whether frames have followed each other closely
        self._options, self._workers, self._clock, self._keep = options, workers, clock, keep
        self._least_overlap = _MEDIAN_OVERLAP if options.blend == "median" else _OVERLAP
        self._frames: Counter[int] = Counter()  # how many each keyframe stands for
        self._sizes: dict[int, Size] = {}
        self._linking: Future[None] | None = None
        self._anchor = -1
        self._tracker: Tracker | None = None
        self._streak = 0  # frames tracked in a row
        self._tied: list[int] = []  # frames tracked from the anchor since it was taken up
        self._around: dict[int, Array] = {}  # keyframe_from_anchor, for the anchor and its neighbours
        self._refused: set[int] = set()  # neighbours not worth trying again from this anchor
        self._furthest: _Followed | None = None
        self._sharpness: deque[float] = deque(maxlen=12)

    def add(self, index: int, glance: PreparedFrame) -> bool:
        """Returns whether the frame has enough detail to be used."""
        with self._clock.stage("track"):
            comparable = self._tracker is not None and glance.frame.size == self._sizes[self._anchor]
            # The next photo of a brick wall also lines up in part, wherever it was taken.
            least_share = 0.2 if self.is_video and self._streak else 0.6
            tracking = self._tracker.track(glance.pyramid, least_share) if self._tracker and comparable else None
            self._streak = self._streak + 1 if tracking else 0
            self.is_video |= self._streak >= 3
            if tracking:
                self._follow(index, glance, tracking)
                self._sharpness.append(glance.sharpness)
                return True
        self.flush()
        return self._find(index, glance)

    def settle(self) -> None:
        if self._linking:
            with self._clock.stage("wait"):
                self._linking.result()

    def flush(self) -> None:
        """Keep the frame that went furthest, in case the input ends here."""
        self.settle()
        if (furthest := self._furthest) and furthest.moved > _STILL:
            if furthest.novelty > 0.003 or not self.is_video or len(self.graph.scene(self._anchor)) == 1:
                self._promote(furthest, stay=True)
                self.settle()

    def frames_in(self, scene: list[int]) -> int:
        return sum(self._frames[keyframe] for keyframe in scene)

    def main_scene(self) -> list[int]:
        """The keyframes of the reference's scene, or else of the largest."""
        self.settle()
        if self._options.reference in self.graph.features:
            return self.graph.scene(self._options.reference)
        scenes = self.graph.scenes()
        if len(scenes) < 2:
            return scenes[0] if scenes else []
        # However long a still shot lasts, it is no panorama.
        return max(scenes, key=lambda scene: (len(scene) > 1, self.frames_in(scene)))

    def _follow(self, index: int, glance: PreparedFrame, tracking: Tracking) -> None:
        size, homography = glance.frame.size, tracking.frame_from_anchor
        tie = self.ties[index] = RelativePose.measure(self._anchor, homography, tracking.matches, size)
        self._tied.append(index)
        self._frames[self._anchor] += 1
        seen = self._seen_by_neighbours(size, tie.anchor_from_frame[0])
        moved = float(
            lengths(tracking.matches.target - tracking.matches.source).sum() / len(tracking.found) / mil(size)
        )
        frame = _Followed(index, glance, tracking, 1 - seen[-1], moved)

        furthest = self._furthest
        if furthest and furthest.novelty > _WORTH_KEEPING and frame.novelty < furthest.novelty / 2:
            self._promote(furthest, stay=True)  # the camera has turned back
        elif furthest is None or frame.novelty + 1e-5 * moved > furthest.novelty + 1e-5 * furthest.moved:
            self._furthest = frame

        apart = (1 - overlap_fraction(homography, size, size)) / (1 - self._least_overlap)
        remaining = self._tracker.remaining if self._tracker else 1
        fading = (min(tracking.share, remaining) < _FADED and moved > 5 * _STILL) or (
            tracking.parallax > _PARALLAX and moved > 2 * _STILL
        )
        if index == self._options.reference:
            self._promote(frame)
        elif apart > 1 or fading:
            sharp = glance.sharpness >= 0.97 * np.median(self._sharpness or 0)
            if not self._revisit(frame) and (sharp or fading or apart > 1 + _PATIENCE):
                self._promote(frame)

    def _seen_by_neighbours(self, size: Size, anchor_from_frame: Array) -> Array:
        sizes = np.array([self._sizes[keyframe] for keyframe in self._around])
        return visible_fractions(np.array(list(self._around.values())) @ anchor_from_frame, sizes, size)

    def _revisit(self, frame: _Followed) -> bool:
        """Change to an existing keyframe that holds this view, if there is one."""
        size, frame_from_anchor = frame.glance.frame.size, frame.tracking.frame_from_anchor
        seen = self._seen_by_neighbours(size, np.linalg.inv(frame_from_anchor))[:-1]
        for keyframe in np.array(list(self._around))[np.argsort(-seen, kind="stable")[:4]].tolist():
            frame_from_keyframe = frame_from_anchor @ np.linalg.inv(self._around[keyframe])
            if (
                keyframe in self._refused
                or self._sizes[keyframe] != size
                or not self._holds(frame_from_keyframe, size, size)
            ):
                continue
            self.settle()
            self._refused.add(keyframe)
            tracking = Tracker(self.graph.features[keyframe].coarse, frame_from_keyframe, np.eye(3)).track(
                frame.glance.pyramid
            )
            if tracking and tracking.share > _FADED + 0.1 and tracking.parallax < _PARALLAX:
                self._extend_ties(keyframe, self._around[keyframe])
                if self._furthest and self._furthest.novelty > _WORTH_KEEPING:
                    self._promote(self._furthest, stay=True)
                self._take_up(keyframe, tracking.frame_from_anchor)
                return True
        return False

    def _holds(self, frame_from_keyframe: Array, keyframe: Size, frame: Size) -> bool:
        return 1 - overlap_fraction(frame_from_keyframe, keyframe, frame) < 0.9 * (1 - self._least_overlap)

    def _promote(self, frame: _Followed, stay: bool = False) -> None:
        """Make a tracked frame a keyframe. With ``stay``, the next frames are still tracked from the anchor."""
        index, glance, homography = frame.index, frame.glance, frame.tracking.frame_from_anchor
        effort = (
            PHOTO_BUDGET
            if not self.is_video
            else PARALLAX_BUDGET
            if frame.tracking.parallax > _PARALLAX * 0.6
            else VIDEO_BUDGET
        )
        corners = glance.corners(effort)
        # Describing needs no graph, so it can start while the keyframe before is still being linked.
        described = self._workers.start(partial(self._describe, glance, effort, map))
        self._look_around()
        del self.ties[index]
        self._frames[self._anchor] -= 1
        self._register(index, glance)
        self._extend_ties(index, homography)
        self._around[index], self._furthest = homography, None
        linking = partial(self._link, self._anchor, frame, described, not effort.tracked)
        if not stay:
            self._around = {keyframe: other @ np.linalg.inv(homography) for keyframe, other in self._around.items()}
            self._track_from(index, corners, np.eye(3))
        self._linking = self._workers.aside(linking)

    def _link(self, anchor: int, frame: _Followed, described: Future[Features], photo: bool) -> None:
        source, tracking, features = self.graph.features[anchor], frame.tracking, described.result()
        with serial_blas():
            with self._clock.stage("match"):
                overlap = match_by_appearance(source, features) if photo else None
                overlap = overlap or match_guided(source, features, tracking.frame_from_anchor, tracking.matches)
            if overlap is None or len(overlap.matches) < len(tracking.matches) / 2:
                unnamed = np.full((len(tracking.matches), 2), -1)
                overlap = TwoViewGeometry(
                    tracking.frame_from_anchor, tracking.matches, unnamed, unnamed[:0], tracking.share
                )
            self._insert(frame.index, frame.glance, features, [Link(anchor, frame.index, overlap, followed=not photo)])

    def _find(self, index: int, glance: PreparedFrame) -> bool:
        """Place a frame by its looks alone: a photo, the first frame, or one after tracking was lost."""
        features = self._describe(glance, PHOTO_BUDGET, self._workers.map)
        if len(features.keypoints) < 8 or len(features.dense.points) < 8:
            return False
        with self._clock.stage("match"):
            links = self.graph.recognise(index, features, self._anchor if self._tracker else None)
        for link in links if index != self._options.reference else ():
            homography, size = link.overlap.target_from_source, self._sizes[link.source]
            repeated = overlap_fraction(homography, size, features.size) > 0.99
            if repeated or (self.is_video and self._holds(homography, size, features.size)):
                self.ties[index] = RelativePose.measure(link.source, homography, link.matches, features.size)
                self._frames[link.source] += 1
                self._take_up(link.source, homography)
                return True
        self._insert(index, glance, features, links)
        self._register(index, glance)
        self._take_up(index, np.eye(3))
        return True

    def _describe(self, glance: PreparedFrame, effort: DetectionBudget, spread: Callable[..., Any]) -> Features:
        with self._clock.stage("describe"), serial_blas():
            return glance.describe(self._options.lines, effort, spread)

    def _register(self, index: int, glance: PreparedFrame) -> None:
        self._frames[index], self._sizes[index] = 1, glance.frame.size

    def _insert(self, index: int, glance: PreparedFrame, features: Features, links: list[Link]) -> None:
        with self._clock.stage("describe"):
            features = self._keep(index, glance.frame, features)
        self.graph.focal_hint = self.graph.focal_hint or glance.frame.metadata.focal
        with self._clock.stage("match"):
            self.graph.add(index, features, links)

    def _take_up(self, keyframe: int, frame_from_keyframe: Array) -> None:
        self.settle()
        self._track_from(keyframe, self.graph.features[keyframe].coarse, frame_from_keyframe)
        self._look_around()

    def _track_from(self, keyframe: int, points: Corners, frame_from_keyframe: Array) -> None:
        velocity = self._tracker.velocity if self._tracker and self._streak else np.eye(3)
        self._tracker = Tracker(points, frame_from_keyframe, velocity)
        self._anchor, self._tied, self._furthest, self._refused = keyframe, [], None, {keyframe}

    def _extend_ties(self, keyframe: int, keyframe_from_anchor: Array) -> None:
        for index in self._tied:
            if index in self.ties:
                self.ties[index] = self.ties[index].followed_by(keyframe, keyframe_from_anchor)
        self._tied = []

    def _look_around(self) -> None:
        self.in_main_scene = self.main_scene() is self.graph.scene(self._anchor)
        near = self.graph.neighbours(self._sizes[self._anchor], [(self._anchor, np.eye(3))])
        self._around = {keyframe: homography for keyframe, (homography, _) in near.items()}
