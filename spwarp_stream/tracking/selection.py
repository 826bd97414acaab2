"""Which frames become keyframes: those that add coverage, and the sharp ones among them."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..features.extraction import OPENING_BUDGET, PARALLAX_BUDGET, PHOTO_BUDGET, VIDEO_BUDGET, DetectionBudget, Features
from ..geometry.homography import inverted, overlap_fraction, visible_fractions
from ..geometry.points import lengths, mil
from ..runtime.timing import StageTimer
from ..runtime.types import Array, Homography, Size
from ..runtime.workers import Workers, serial_blas
from ..scene.record import FrameRecord
from ..scene.relative_pose import RelativePose
from .dissolves import DissolveWatch
from .history import FrameHistory, is_jump
from .keyframe_map import KeyframeMap
from .keyframe_tracker import KeyframeTracker, TrackingResult
from .periodic_tracking import AliasGuard, PeriodAmbiguity
from .point_tracker import TRACKER
from .relocalisation_budget import Allowance, SearchBackoff
from .sharpness import KeyframeTiming

_FEWEST_FEATURES = 8  # corners: what verifying a homography takes
_DUPLICATE_OVERLAP = 0.99  # of a frame: a photo that repeats a keyframe adds nothing
_WORTH_KEEPING = 0.03  # of a frame: new ground at the far end of a swing
_WORTH_KEEPING_AT_END = 0.003  # of a frame: about the least that can be measured
_NOVELTY_PER_MIL = 1e-5  # breaks ties in favour of the frame that moved further
_FADED = 0.45  # of the reference's corners still found; parallax and changing light wear them down
_REVISIT_INLIER_SHARE = _FADED + 0.1  # the margin keeps tracking from leaving again at once
_REVISIT_DISTANCE = 0.9  # of the keyframe spacing, likewise
_REVISIT_CANDIDATES = 4
_MOST_PARALLAX = 9  # mil; past this, matching the next keyframe would lose the nearest and furthest layers
_MUCH_PARALLAX = _MOST_PARALLAX * 0.6  # mil: from here on the mesh needs denser matches
_STILL = 5  # mil: a tripod's tremor
_FADED_MOTION, _PARALLAX_MOTION = 40, 16  # mil: nearer than this, something passed by instead
# Keyframes that add no coverage only keep tracking alive. A view that keeps changing in place gets few.
_IDLE_BURST, _IDLE_INTERVAL = 10, 30  # keyframes, and frames between them after that
_NEW_GROUND = 0.15  # of a frame, that no matched keyframe sees: a search that finds this much was worth its cost


@dataclass(frozen=True)
class SelectionOptions:
    overlap: float  # of a frame with its reference keyframe, below which the next sharp frame is kept
    lines: bool  # whether keyframes get line segments
    required: int | None  # a frame that must become a keyframe


@dataclass(frozen=True)
class _TrackedFrame:
    record: FrameRecord
    tracking: TrackingResult
    novelty: float  # the share of the frame that no keyframe sees
    displacement: float  # mil from the reference keyframe

    @property
    def index(self) -> int:
        return self.record.index

    @property
    def progress(self) -> float:
        return self.novelty + _NOVELTY_PER_MIL * self.displacement


@dataclass
class _Reference:
    """The keyframe that frames are tracked from, and what has happened since it was taken up."""

    keyframe: int
    tracker: KeyframeTracker
    neighbours: dict[int, Homography]  # neighbour_from_reference, itself included
    tried: set[int]  # neighbours not worth trying again from here
    frames: list[int] = field(default_factory=list)  # those that have no second keyframe yet
    furthest: _TrackedFrame | None = None
    distance: float = 0.0  # of the latest frame, in keyframe spacings
    is_nearly_spent: bool = False  # the next frame will be far enough to become a keyframe


class KeyframeSelector:
    """Takes frames in order, and leaves each in the map, as a keyframe or with a pose relative to one."""

    def __init__(
        self,
        keyframe_map: KeyframeMap,
        history: FrameHistory,
        options: SelectionOptions,
        workers: Workers,
        timer: StageTimer,
    ) -> None:
        self.in_main_scene = True  # whether the latest usable frame is
        self._map, self._history, self._options = keyframe_map, history, options
        self._workers, self._timer = workers, timer
        self._sizes: dict[int, Size] = {}  # by keyframe
        self._reference: _Reference | None = None
        self._placed_time = -1  # of the latest frame that has a place
        self._ambiguity = PeriodAmbiguity(history.ambiguous)
        self._dissolves = DissolveWatch[tuple[_Reference, _TrackedFrame]](history.dissolves)
        self._relocalised: int | None = None  # the time of the latest frame that was placed by appearance alone
        self._timing = KeyframeTiming()
        self._backoff, self._idle_keyframes = SearchBackoff(), Allowance(_IDLE_BURST)

    @property
    def guard(self) -> AliasGuard | None:
        """For the next frame's step, if the reference keyframe shows a pattern."""
        is_current = self._placed_time == len(self._history) - 1
        return self._reference.tracker.guard if self._reference and is_current else None

    @property
    def is_keyframe_due(self) -> bool:
        """Whether the next frame may become a keyframe, and so needs all of its tracks."""
        return self._reference is not None and self._reference.is_nearly_spent

    def add(self, record: FrameRecord) -> bool:
        """Returns whether the frame is used. If not, it lacks detail, or the history lists it as passed over."""
        self._idle_keyframes.earn(1 / _IDLE_INTERVAL)
        with self._timer.stage("track"):
            reference = self._reference
            if reference and (tracking := self._track(reference, record)):
                self._placed_time = record.time
                self._backoff.tracked()
                self._keep_ends_of_dissolve((reference, self._add_tracked(reference, record, tracking)))
                return True
            self._keep_ends_of_dissolve(None)
        self.flush()
        self._ambiguity = PeriodAmbiguity(self._history.ambiguous)
        if self._history.is_clip and len(record.prepared.corners.points) < _FEWEST_FEATURES:
            return False
        if not self._backoff.allows(record, self._history.is_clip) and record.index != self._options.required:
            self._history.passed_over.add(record.index)
            return False
        is_placed = self._add_by_appearance(record)
        self._placed_time = record.time if is_placed else self._placed_time
        return is_placed

    def flush(self) -> None:
        """Keep the frame that went furthest, as tracking ends here."""
        self._map.wait_for_linking()
        if (reference := self._reference) and (furthest := reference.furthest) and furthest.displacement > _STILL:
            is_new = furthest.novelty > _WORTH_KEEPING_AT_END
            if is_new or not self._history.is_clip or self._map.is_alone(reference.keyframe):
                self._promote(reference, furthest, switch=False)
                self._map.wait_for_linking()

    def flush_into(self, map_copy: KeyframeMap) -> None:
        """As ``flush``, but on a copy of the map, so that more frames may follow as if nothing had been asked."""
        other = copy(self)
        other._map, other._sizes = map_copy, dict(self._sizes)
        other._reference = self._reference and replace(self._reference)
        other.flush()

    def _track(self, reference: _Reference, record: FrameRecord) -> TrackingResult | None:
        if record.size != self._sizes[reference.keyframe]:
            return None
        tracker = reference.tracker
        if record.step is not None and self._placed_time == record.time - 1:
            tracking = tracker.track(record, record.step)
            if record.changes_scene:
                self._revise(reference, record.size)
            if not tracker.guard:
                self._ambiguity.add(record.index, is_known=True, is_steady=True)
            return tracking
        if self._placed_time == record.time - 1 and not reference.frames:
            return None  # the keyframe is the frame before, from which the tracker has just failed
        found = tracker.recover(record, TRACKER.photo_share if not record.follows else _FADED)
        if found is None:
            return None
        reference.tracker = KeyframeTracker(self._map.corners(reference.keyframe), record, found, self._ambiguity)
        return reference.tracker.track(record, np.eye(3))

    def _revise(self, reference: _Reference, size: Size) -> None:
        """Correct the frames that were tracked on what has turned out not to be the scene."""
        reference.furthest = None
        for index, tracking in reference.tracker.revised().items():
            if index in self._map.relative_poses:
                homography, matches = tracking.frame_from_reference, tracking.matches
                self._map.relative_poses[index] = RelativePose.measure(reference.keyframe, homography, matches, size)

    def _add_tracked(self, reference: _Reference, record: FrameRecord, tracking: TrackingResult) -> _TrackedFrame:
        index, size, matches = record.index, record.size, tracking.matches
        pose = RelativePose.measure(
            reference.keyframe, tracking.frame_from_reference, tracking.carried or matches, size
        )
        self._map.add_relative_pose(index, pose)
        reference.frames.append(index)
        seen = self._seen_by_neighbours(reference, size, pose.keyframe_from_frame[0])
        displacement = float(np.sort(lengths(matches.target - matches.source))[len(matches) // 2] / mil(size))
        frame = _TrackedFrame(record, tracking, 1 - seen[-1], displacement)

        furthest = reference.furthest
        if furthest and furthest.novelty > _WORTH_KEEPING and frame.novelty < furthest.novelty / 2:
            self._promote(reference, furthest, switch=False)  # the camera has turned back
        elif furthest is None or frame.progress > furthest.progress:
            reference.furthest = frame

        distance = self._distance(tracking.frame_from_reference, size, size)
        self._timing.add(record.sharpness, record.ground / (1 - self._options.overlap))
        reference.is_nearly_spent, reference.distance = self._timing.is_due(2 * distance - reference.distance), distance
        if not record.is_complete and index != self._options.required:
            return frame
        weakening = _is_weakening(frame) and not self._timing.is_smeared
        if index == self._options.required or (is_jump(record) and not self._history.is_clip):
            self._promote(reference, frame)
        elif (self._timing.is_due(distance) or weakening) and not self._revisit(reference, frame):
            idle = distance <= 1 and frame.novelty < _WORTH_KEEPING
            if (weakening or self._timing.is_sharp_enough(distance)) and (not idle or self._idle_keyframes.spend()):
                self._promote(reference, frame)
        return frame

    def _keep_ends_of_dissolve(self, latest: tuple[_Reference, _TrackedFrame] | None) -> None:
        """The keyframes within a dissolve will be left out, so each shot needs one at its very end."""
        if (start := self._dissolves.add(latest)) is None:
            return
        poses, (reference, frame) = self._map.relative_poses, start

        def is_tracked_from(reference: _Reference, index: int) -> bool:
            return index in poses and poses[index].reference_keyframe == reference.keyframe

        if frame.novelty > _WORTH_KEEPING_AT_END and is_tracked_from(reference, frame.index):
            reference.frames = [i for i in range(reference.keyframe, frame.index) if is_tracked_from(reference, i)]
            self._promote(reference, frame, switch=False)
        if latest and latest[0] is self._reference and latest[1].index in poses:
            self._promote(*latest)

    def _distance(self, frame_from_keyframe: Homography, keyframe: Size, frame: Size) -> float:
        """In keyframe spacings."""
        return (1 - overlap_fraction(frame_from_keyframe, keyframe, frame)) / (1 - self._options.overlap)

    def _seen_by_neighbours(self, reference: _Reference, size: Size, reference_from_frame: Homography) -> Array:
        sizes = np.array([self._sizes[keyframe] for keyframe in reference.neighbours])
        return visible_fractions(np.array(list(reference.neighbours.values())) @ reference_from_frame, sizes, size)

    def _revisit(self, reference: _Reference, frame: _TrackedFrame) -> bool:
        """Change to an existing keyframe that holds this view, if there is one."""
        if reference.furthest is frame and frame.novelty > _WORTH_KEEPING:
            return False  # the frame would become a keyframe all the same, and is then the better reference
        size, frame_from_reference = frame.record.size, frame.tracking.frame_from_reference
        seen = self._seen_by_neighbours(reference, size, np.linalg.inv(frame_from_reference))[:-1]
        likeliest = np.argsort(-seen, kind="stable")[:_REVISIT_CANDIDATES]
        for keyframe in np.array(list(reference.neighbours))[likeliest].tolist():
            frame_from_keyframe = frame_from_reference @ np.linalg.inv(reference.neighbours[keyframe])
            if keyframe in reference.tried or self._sizes[keyframe] != size:
                continue
            if self._distance(frame_from_keyframe, size, size) >= _REVISIT_DISTANCE:
                continue
            reference.tried.add(keyframe)
            tracker = KeyframeTracker(self._map.corners(keyframe), frame.record, frame_from_keyframe, self._ambiguity)
            tracking = tracker.track(frame.record, np.eye(3))
            if tracking.inlier_share > _REVISIT_INLIER_SHARE and tracking.parallax < _MOST_PARALLAX:
                furthest = reference.furthest
                if furthest and furthest.novelty <= _WORTH_KEEPING:
                    furthest = None
                # Frames on the way to the furthest see ground that only it will hold.
                on_the_way = [index for index in reference.frames if furthest and index <= furthest.index]
                reference.frames = reference.frames[len(on_the_way) :]
                self._give_second_keyframe(reference, keyframe, reference.neighbours[keyframe])
                if furthest:
                    reference.frames = on_the_way
                    self._promote(reference, furthest, switch=False)
                self._switch_reference(keyframe, tracker)
                return True
        return False

    def _promote(self, reference: _Reference, frame: _TrackedFrame, switch: bool = True) -> None:
        """Make a tracked frame a keyframe, and with ``switch`` the reference for the next frames."""
        record, homography = frame.record, frame.tracking.frame_from_reference
        index, corners = record.index, record.prepared.corners
        # Describing needs no map, so it can start while the keyframe before is still being linked.
        features = self._workers.submit(partial(self._describe, record, self._budget(frame.tracking), map))
        # Before linking starts, which needs to know too whether the corners repeat, and would work it out again.
        tracker = KeyframeTracker(corners, record, None, self._ambiguity) if switch else None
        self._update_neighbours(reference)
        self._sizes[index] = record.size
        self._map.promote(index, record.frame, features, frame.tracking, is_photo=not self._history.is_clip)
        self._give_second_keyframe(reference, index, homography)
        reference.neighbours[index], reference.furthest = homography, None
        if tracker:
            neighbours = {other: step @ inverted(homography) for other, step in reference.neighbours.items()}
            self._reference = _Reference(index, tracker, neighbours, {index})

    def _budget(self, tracking: TrackingResult) -> DetectionBudget:
        if not self._history.is_clip:
            return PHOTO_BUDGET
        return PARALLAX_BUDGET if tracking.parallax > _MUCH_PARALLAX else VIDEO_BUDGET

    def _add_by_appearance(self, record: FrameRecord) -> bool:
        """Place a photo, the first frame, or one after tracking was lost."""
        index, is_clip = record.index, self._history.is_clip
        budget = OPENING_BUDGET if record.frame.is_video and not self._sizes else PHOTO_BUDGET
        if not self._sizes and len(record.prepared.corners.strong_points) >= _FEWEST_FEATURES:
            return self._open(record, budget)
        features = self._describe(record, budget, self._workers.map)
        if len(features.dense_corners.points) < _FEWEST_FEATURES:
            return False
        matched = self._map.relocalise(index, features, self._reference.keyframe if self._reference else None, is_clip)
        seen = [overlap_fraction(g.target_from_source, self._sizes[k], features.size) for k, g in matched.items()]
        self._history.searched(record, bool(matched))
        if max(seen, default=1) < 1 - _NEW_GROUND:
            self._backoff.found_new_ground()
        # A keyframe that was found for the frame before, and still cannot be tracked from, is too unlike the view.
        stale = is_clip and self._relocalised == record.time - 1 and self._idle_keyframes.spend()
        for keyframe, geometry in matched.items() if index != self._options.required and not stale else ():
            homography, sizes = geometry.target_from_source, (self._sizes[keyframe], features.size)
            duplicate = overlap_fraction(homography, *sizes) > _DUPLICATE_OVERLAP
            if duplicate or (is_clip and self._distance(homography, *sizes) < _REVISIT_DISTANCE):
                pose = RelativePose.measure(keyframe, homography, geometry.matches, features.size)
                self._map.add_relative_pose(index, pose)
                corners = self._map.corners(keyframe)
                self._switch_reference(keyframe, KeyframeTracker(corners, record, homography, self._ambiguity), index)
                self._relocalised = record.time
                return True
        self._map.add_keyframe(index, record.frame, features, matched)
        self._sizes[index] = record.size
        self._switch_reference(index, KeyframeTracker(record.prepared.corners, record, None, self._ambiguity))
        return True

    def _open(self, record: FrameRecord, budget: DetectionBudget) -> bool:
        """The first keyframe has nothing to be matched with, so tracking need not wait for its features."""
        index, tracker = record.index, KeyframeTracker(record.prepared.corners, record, None, self._ambiguity)
        self._map.open(index, record.frame, self._workers.submit(partial(self._describe, record, budget, map)))
        self._sizes[index], self._reference = record.size, _Reference(index, tracker, {index: np.eye(3)}, {index})
        return True

    def _describe(self, record: FrameRecord, budget: DetectionBudget, spread: Callable[..., Any]) -> Features:
        with self._timer.stage("describe"), serial_blas():
            return record.prepared.describe(self._options.lines, budget, spread)

    def _switch_reference(self, keyframe: int, tracker: KeyframeTracker, *frames: int) -> None:
        self._reference = _Reference(keyframe, tracker, {}, {keyframe}, list(frames))
        self._update_neighbours(self._reference)

    def _give_second_keyframe(self, reference: _Reference, keyframe: int, keyframe_from_reference: Homography) -> None:
        poses = self._map.relative_poses
        for index in reference.frames:
            if index in poses:
                poses[index] = poses[index].followed_by(keyframe, keyframe_from_reference)
        reference.frames = []

    def _update_neighbours(self, reference: _Reference) -> None:
        self.in_main_scene = self._map.is_in_main_scene(reference.keyframe)
        reference.neighbours = self._map.neighbours(reference.keyframe)


def _is_weakening(frame: _TrackedFrame) -> bool:
    """Whether the reference keyframe will soon be too unlike the view to track from."""
    faded = frame.tracking.inlier_share < _FADED
    parting = frame.tracking.parallax > _MOST_PARALLAX
    return (faded and frame.displacement > _FADED_MOTION) or (parting and frame.displacement > _PARALLAX_MOTION)
