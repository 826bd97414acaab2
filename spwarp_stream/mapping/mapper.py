"""The map as tracking sees it: keyframes in a graph, and the other frames' poses relative to them."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from ..features.extraction import Corners, Features
from ..features.match.two_view import TwoViewGeometry, beyond_chance, match_by_appearance
from ..imaging.frame import Frame
from ..runtime.timing import StageTimer
from ..runtime.types import Homography, Points
from ..runtime.workers import Workers, serial_blas
from ..scene.relative_pose import RelativePose
from ..tracking.keyframe_tracker import TrackingResult
from .graph import KeyframeGraph
from .links import Link
from .periodic_links import match_predicted, repetition_of

Scene = list[int]  # keyframes that are connected
StoreKeyframe = Callable[[int, Frame, Features], Features]  # keeps the pixels; returns features that last


class Mapper:
    """A tracked keyframe is linked in the background. Reading the graph waits for that, so timing changes nothing."""

    def __init__(self, store: StoreKeyframe, required: int | None, workers: Workers, timer: StageTimer) -> None:
        """The scene of the frame ``required`` is the main one, however small."""
        self.relative_poses: dict[int, RelativePose] = {}
        self._graph = KeyframeGraph(workers, timer)
        self._store, self._required, self._workers, self._timer = store, required, workers, timer
        self._frame_counts: Counter[int] = Counter()  # how many frames each keyframe stands for
        self._linking: Future[None] | None = None

    @property
    def graph(self) -> KeyframeGraph:
        self.wait_for_linking()
        return self._graph

    def copy(self, store: StoreKeyframe) -> "Mapper":
        """One that can be added to and changed, while this one stays as it is."""
        other = copy(self)
        other._graph, other._store = self.graph.copy(), store
        other.relative_poses, other._frame_counts = dict(self.relative_poses), self._frame_counts.copy()
        return other

    def wait_for_linking(self) -> None:
        if self._linking:
            with self._timer.stage("wait"):
                self._linking.result()

    def add_relative_pose(self, index: int, pose: RelativePose) -> None:
        self.relative_poses[index] = pose
        self._frame_counts[pose.reference_keyframe] += 1

    def add_keyframe(self, index: int, frame: Frame, features: Features, matched: dict[int, TwoViewGeometry]) -> None:
        self.wait_for_linking()
        self._insert(index, frame, features, [Link(other, index, geometry) for other, geometry in matched.items()])
        self._frame_counts[index] = 1

    def add_positioned(self, index: int, frame: Frame, features: Features, position: Points) -> None:
        assert self.graph.hints
        with self._timer.stage("match"):
            links = self.graph.hints.add(index, features, position, self.graph.matcher)
        self._insert(index, frame, features, links)
        self._frame_counts[index] = 1

    def open(self, index: int, frame: Frame, features: Future[Features]) -> None:
        self._frame_counts[index] = 1
        self._linking = self._workers.run_in_background(lambda: self._insert(index, frame, features.result(), []))

    def promote(
        self, index: int, frame: Frame, features: Future[Features], tracking: TrackingResult, is_photo: bool
    ) -> None:
        self.wait_for_linking()
        reference = self.relative_poses.pop(index).reference_keyframe
        self._frame_counts[reference] -= 1
        self._frame_counts[index] = 1
        self._linking = self._workers.run_in_background(
            partial(self._link, reference, index, frame, features, tracking, is_photo)
        )

    def relocalise(
        self, index: int, features: Features, latest: int | None, is_clip: bool
    ) -> dict[int, TwoViewGeometry]:
        with self._timer.stage("match"):
            return {link.source: link.geometry for link in self.graph.recognise(index, features, latest, is_clip)}

    def corners(self, keyframe: int) -> Corners:
        return self.graph.features[keyframe].tracking_corners

    def neighbours(self, keyframe: int) -> dict[int, Homography]:
        near = self.graph.neighbours(self.graph.features[keyframe].size, [(keyframe, np.eye(3))])
        return {other: neighbour.keyframe_from_frame for other, neighbour in near.items()}

    def is_alone(self, keyframe: int) -> bool:
        return len(self.graph.scene(keyframe)) == 1

    def is_in_main_scene(self, keyframe: int) -> bool:
        return self.main_scene() is self.graph.scene(keyframe)

    def frames_in(self, scene: Scene) -> int:
        return sum(self._frame_counts[keyframe] for keyframe in scene)

    def main_scene(self) -> Scene:
        """That of the required frame, or else the largest."""
        graph = self.graph
        if self._required in graph.features:
            return graph.scene(self._required)
        scenes = graph.scenes()
        if len(scenes) < 2:
            return scenes[0] if scenes else []
        # However long a still shot lasts, it is no panorama.
        return max(scenes, key=lambda scene: (len(scene) > 1, self.frames_in(scene)))

    def _link(
        self,
        reference: int,
        index: int,
        frame: Frame,
        described: Future[Features],
        tracking: TrackingResult,
        is_photo: bool,
    ) -> None:
        source, features, homography = (
            self._graph.features[reference],
            described.result(),
            tracking.frame_from_reference,
        )
        with serial_blas():
            with self._timer.stage("match"):
                # In a pattern, tracking has chosen the repeat.
                search = is_photo and not repetition_of(source, features, homography)
                geometry = match_by_appearance(source, features) if search else None
                geometry = geometry or match_predicted(source, features, homography, tracking.matches)
                is_chance = search and geometry and beyond_chance(source, features, geometry) <= 0
            if is_chance:  # photos of a drawing can be tracked from one to the next, wherever they lie
                return self._insert(index, frame, features, self._graph.recognise(index, features, reference, False))
            if geometry is None or len(geometry.matches) < len(tracking.matches) / 2:  # tracking did better
                no_ids = np.full((len(tracking.matches), 2), -1)
                geometry = TwoViewGeometry(homography, tracking.matches, no_ids, no_ids[:0], tracking.inlier_share)
            elif not is_photo:  # on a bare scene few dense corners are found again, but the tracks vouch for the link
                geometry = replace(geometry, confidence=max(geometry.confidence, tracking.inlier_share))
            self._insert(index, frame, features, [Link(reference, index, geometry, tracked=not is_photo)])

    def _insert(self, index: int, frame: Frame, features: Features, links: list[Link]) -> None:
        with self._timer.stage("describe"):
            features = self._store(index, frame, features)
        self._graph.focal_hint = self._graph.focal_hint or frame.metadata.focal
        with self._timer.stage("match"), serial_blas():
            self._graph.add(index, features, links)
