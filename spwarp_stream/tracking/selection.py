"""Which frames become keyframes: those that add coverage, and the sharp ones among them."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..features.extraction import (
    OPENING_BUDGET,
    PARALLAX_BUDGET,
    PHOTO_BUDGET,
    VIDEO_BUDGET,
    Corners,
    DetectionBudget,
    Features,
    PreparedFrame,
)
from ..geometry.homography import overlap_fraction, visible_fractions
from ..geometry.points import lengths, mil
from ..runtime.timing import StageTimer
from ..runtime.types import Array, Homography, Points, Size
from ..runtime.workers import Workers, serial_blas
from ..scene.relative_pose import RelativePose
from .coasting import ConstantVelocityModel
from .dissolves import DissolveWatch
from .keyframe_map import KeyframeMap
from .keyframe_tracker import KeyframeTracker, Run
from .periodic_tracking import PeriodAmbiguity
from .relocalisation_budget import Allowance, SearchBackoff
from .scene_tracker import SceneTracker
from .tracker import LEAST_INLIER_SHARE, Tracker, TrackingResult

_VIDEO_STREAK = 3  # frames tracked in a row, which photos seldom are
_PHOTO_INLIER_SHARE = 0.6  # the next photo of a brick wall also lines up in part, wherever it was taken
_FEWEST_FEATURES = 8  # corners: what verifying a homography takes
_DUPLICATE_OVERLAP = 0.99  # of a frame: a photo that repeats a keyframe adds nothing
_BLUR_PATIENCE = 0.3  # of the keyframe spacing: how much further the camera may go while all frames are blurred
_SHARP = 0.97  # of the recent frames' median sharpness
_RECENT_FRAMES = 12  # about half a second: a hand's shake comes and goes in that time
_WORTH_KEEPING = 0.03  # of a frame: new ground at the far end of a swing
_WORTH_KEEPING_AT_END = 0.003  # of a frame: about the least that can be measured
_NOVELTY_PER_MIL = 1e-5  # breaks ties in favour of the frame that moved further
_FADED = 0.45  # of the reference's corners still found; parallax and changing light wear them down
_REVISIT_INLIER_SHARE = _FADED + 0.1  # the margin keeps tracking from leaving again at once
_REVISIT_DISTANCE = 0.9  # of the keyframe spacing, likewise
_REVISIT_CANDIDATES = 4
_MOST_PARALLAX = 9  # mil; past this, matching the next keyframe would lose the nearest and furthest layers
_MUCH_PARALLAX = _MOST_PARALLAX * 0.6  # mil: from here on the mesh needs denser matches
_PARTING_PARALLAX, _PARTING_SHARE = 7.5, 0.75  # with less, if corners are lost too: one layer is about to drop out
_STILL = 8  # mil: a hand's shake
_FADED_MOTION, _PARALLAX_MOTION = 5 * _STILL, 2 * _STILL  # mil: nearer than this, something passed by instead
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
    index: int
    prepared: PreparedFrame
    tracking: TrackingResult
    novelty: float  # the share of the frame that no keyframe sees
    displacement: float  # mil from the reference keyframe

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


class KeyframeSelector:
    """Takes frames in order, and leaves each in the map, as a keyframe or with a pose relative to one."""

    def __init__(
        self, keyframe_map: KeyframeMap, options: SelectionOptions, workers: Workers, timer: StageTimer
    ) -> None:
        self.in_main_scene = True  # whether the latest usable frame is
        self.is_video = False  # whether frames have followed each other closely
        self._map, self._options, self._workers, self._timer = keyframe_map, options, workers, timer
        self._sizes: dict[int, Size] = {}  # by keyframe
        self._reference: _Reference | None = None
        self._streak = 0  # frames tracked in a row
        self._dissolves = DissolveWatch[tuple[_Reference, _TrackedFrame]](keyframe_map.footage.mixing)
        self._relocalised: int | None = None  # the latest frame that was placed by appearance, and is no keyframe
        self._sharpness: deque[float] = deque(maxlen=_RECENT_FRAMES)
        self._backoff, self._idle_keyframes = SearchBackoff(), Allowance(_IDLE_BURST)

    def add(self, index: int, prepared: PreparedFrame) -> bool:
        """Returns whether the frame is used. If not, it lacks detail, or the footage lists it as passed over."""
        with self._timer.stage("track"):
            reference, tracking = self._reference, self._track(index, prepared)
            self._streak = self._streak + 1 if tracking else 0
            self.is_video |= self._streak >= _VIDEO_STREAK
            footage = self._map.footage
            footage.add(index, prepared, self.latest_step)
            self._idle_keyframes.earn(1 / _IDLE_INTERVAL)
            if reference and tracking:
                self._backoff.tracked(self.is_video)
                self._keep_ends_of_dissolve((reference, self._add_tracked(reference, index, prepared, tracking)))
                self._sharpness.append(prepared.sharpness)
                return True
            self._keep_ends_of_dissolve(None)
        self.flush()
        if self._backoff.is_clip and len(prepared.corners(PHOTO_BUDGET).points) < _FEWEST_FEATURES:
            return False
        if not self._backoff.allows(prepared) and index != self._options.required:
            footage.passed_over.add(index)
            return False
        return self._add_by_appearance(index, prepared)

    @property
    def latest_step(self) -> Homography | None:
        """From the frame before the latest to the latest, if that was tracked."""
        return self._reference.tracker.scene.velocity if self._reference and self._streak else None

    @property
    def followed_corners(self) -> Points | None:
        """In the latest frame, those of a subject that stays in view while the scene goes by."""
        return self._reference.tracker.scene.followed if self._reference else None

    def flush(self) -> None:
        """Keep the frame that went furthest, in case the input ends here."""
        self._map.wait_for_linking()
        if (reference := self._reference) and (furthest := reference.furthest) and furthest.displacement > _STILL:
            if furthest.novelty > _WORTH_KEEPING_AT_END or not self.is_video or self._map.is_alone(reference.keyframe):
                self._promote(reference, furthest, switch=False)
                self._map.wait_for_linking()

    def _track(self, index: int, prepared: PreparedFrame) -> TrackingResult | None:
        if self._reference is None or prepared.frame.size != self._sizes[self._reference.keyframe]:
            return None
        least_share = LEAST_INLIER_SHARE if self.is_video and self._streak else _PHOTO_INLIER_SHARE
        tracking = self._reference.tracker.track(index, prepared.pyramid, least_share)
        self._revise(self._reference, prepared.frame.size)
        return tracking

    def _revise(self, reference: _Reference, size: Size) -> None:
        """Correct the frames that were tracked on what has turned out not to be the scene."""
        for index, tracking in reference.tracker.scene.revised.items():
            reference.furthest = None
            if index in self._map.relative_poses:
                homography, matches = tracking.frame_from_reference, tracking.matches
                self._map.relative_poses[index] = RelativePose.measure(reference.keyframe, homography, matches, size)

    def _add_tracked(
        self, reference: _Reference, index: int, prepared: PreparedFrame, tracking: TrackingResult
    ) -> _TrackedFrame:
        size, matches = prepared.frame.size, tracking.matches
        pose = RelativePose.measure(reference.keyframe, tracking.frame_from_reference, matches, size)
        self._map.add_relative_pose(index, pose)
        reference.frames.append(index)
        seen = self._seen_by_neighbours(reference, size, pose.keyframe_from_frame[0])
        displacement = float(lengths(matches.target - matches.source).sum() / len(matches) / mil(size))
        frame = _TrackedFrame(index, prepared, tracking, 1 - seen[-1], displacement)

        furthest = reference.furthest
        if furthest and furthest.novelty > _WORTH_KEEPING and frame.novelty < furthest.novelty / 2:
            self._promote(reference, furthest, switch=False)  # the camera has turned back
        elif furthest is None or frame.progress > furthest.progress:
            reference.furthest = frame

        distance = self._distance(tracking.frame_from_reference, size, size)
        weakening = _is_weakening(frame, reference.tracker.scene)
        if index == self._options.required:
            self._promote(reference, frame)
        elif (distance > 1 or weakening) and not self._revisit(reference, frame):
            sharp = prepared.sharpness >= _SHARP * np.median(self._sharpness or 0)
            idle = distance <= 1 and frame.novelty < _WORTH_KEEPING
            if (sharp or weakening or distance > 1 + _BLUR_PATIENCE) and (not idle or self._idle_keyframes.spend()):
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
        size, frame_from_reference = frame.prepared.frame.size, frame.tracking.frame_from_reference
        seen = self._seen_by_neighbours(reference, size, np.linalg.inv(frame_from_reference))[:-1]
        likeliest = np.argsort(-seen, kind="stable")[:_REVISIT_CANDIDATES]
        for keyframe in np.array(list(reference.neighbours))[likeliest].tolist():
            frame_from_keyframe = frame_from_reference @ np.linalg.inv(reference.neighbours[keyframe])
            if keyframe in reference.tried or self._sizes[keyframe] != size:
                continue
            if self._distance(frame_from_keyframe, size, size) >= _REVISIT_DISTANCE:
                continue
            reference.tried.add(keyframe)
            tracking = Tracker(self._map.corners(keyframe), frame_from_keyframe, np.eye(3)).track(
                frame.prepared.pyramid
            )
            if tracking and tracking.inlier_share > _REVISIT_INLIER_SHARE and tracking.parallax < _MOST_PARALLAX:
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
                self._switch_reference(keyframe, tracking.frame_from_reference)
                return True
        return False

    def _promote(self, reference: _Reference, frame: _TrackedFrame, switch: bool = True) -> None:
        """Make a tracked frame a keyframe, and with ``switch`` the reference for the next frames."""
        index, prepared, homography = frame.index, frame.prepared, frame.tracking.frame_from_reference
        budget = self._budget(frame.tracking)
        corners = prepared.corners(budget)
        # Describing needs no map, so it can start while the keyframe before is still being linked.
        features = self._workers.submit(partial(self._describe, prepared, budget, map))
        # Before linking starts, which needs to know too whether the corners repeat, and would work it out again.
        tracker = self._tracker(corners, np.eye(3)) if switch else None
        self._update_neighbours(reference)
        self._sizes[index] = prepared.frame.size
        self._map.promote(index, prepared.frame, features, frame.tracking, is_photo=not self.is_video)
        self._give_second_keyframe(reference, index, homography)
        reference.neighbours[index], reference.furthest = homography, None
        if tracker:
            neighbours = {other: step @ np.linalg.inv(homography) for other, step in reference.neighbours.items()}
            self._reference = _Reference(index, tracker, neighbours, {index})

    def _budget(self, tracking: TrackingResult) -> DetectionBudget:
        if not self.is_video:
            return PHOTO_BUDGET
        return PARALLAX_BUDGET if tracking.parallax > _MUCH_PARALLAX else VIDEO_BUDGET

    def _add_by_appearance(self, index: int, prepared: PreparedFrame) -> bool:
        """Place a photo, the first frame, or one after tracking was lost."""
        budget = OPENING_BUDGET if prepared.frame.is_video and not self._sizes else PHOTO_BUDGET
        features = self._describe(prepared, budget, self._workers.map)
        if len(features.dense_corners.points) < _FEWEST_FEATURES:
            return False
        matched = self._map.relocalise(index, features, self._reference.keyframe if self._reference else None)
        seen = [overlap_fraction(g.target_from_source, self._sizes[k], features.size) for k, g in matched.items()]
        self._backoff.searched(bool(matched), adds_coverage=max(seen, default=1) < 1 - _NEW_GROUND)
        self.is_video |= self._backoff.is_clip and max(seen, default=0) > 1 - _NEW_GROUND
        # A keyframe that was found for the frame before, and still cannot be tracked from, is too unlike the view.
        stale = self.is_video and self._relocalised == index - 1 and self._idle_keyframes.spend()
        for keyframe, geometry in matched.items() if index != self._options.required and not stale else ():
            homography, sizes = geometry.target_from_source, (self._sizes[keyframe], features.size)
            duplicate = overlap_fraction(homography, *sizes) > _DUPLICATE_OVERLAP
            if duplicate or (self.is_video and self._distance(homography, *sizes) < _REVISIT_DISTANCE):
                pose = RelativePose.measure(keyframe, homography, geometry.matches, features.size)
                self._map.add_relative_pose(index, pose)
                self._switch_reference(keyframe, homography)
                self._relocalised = index
                return True
        self._map.add_keyframe(index, prepared.frame, features, matched)
        self._sizes[index] = prepared.frame.size
        self._switch_reference(index, np.eye(3))
        return True

    def _describe(self, prepared: PreparedFrame, budget: DetectionBudget, spread: Callable[..., Any]) -> Features:
        with self._timer.stage("describe"), serial_blas():
            return prepared.describe(self._options.lines, budget, spread)

    def _switch_reference(self, keyframe: int, frame_from_keyframe: Homography) -> None:
        tracker = self._tracker(self._map.corners(keyframe), frame_from_keyframe)
        self._reference = _Reference(keyframe, tracker, {}, {keyframe})
        self._update_neighbours(self._reference)

    def _tracker(self, corners: Corners, frame_from_keyframe: Homography) -> KeyframeTracker:
        if self._reference and self._streak:
            run = self._reference.tracker.run
        else:
            run = Run(PeriodAmbiguity(self._map.footage.ambiguous), ConstantVelocityModel(corners.valid_region.size))
        return KeyframeTracker(corners, frame_from_keyframe, self.latest_step, run)

    def _give_second_keyframe(self, reference: _Reference, keyframe: int, keyframe_from_reference: Homography) -> None:
        poses = self._map.relative_poses
        for index in reference.frames:
            if index in poses:
                poses[index] = poses[index].followed_by(keyframe, keyframe_from_reference)
        reference.frames = []

    def _update_neighbours(self, reference: _Reference) -> None:
        self.in_main_scene = self._map.is_in_main_scene(reference.keyframe)
        reference.neighbours = self._map.neighbours(reference.keyframe)


def _is_weakening(frame: _TrackedFrame, tracker: SceneTracker) -> bool:
    """Whether the reference keyframe will soon be too unlike the view to track from."""
    faded = min(frame.tracking.inlier_share, tracker.surviving_share) < _FADED
    parallax, share = frame.tracking.parallax, frame.tracking.inlier_share
    parting = parallax > _MOST_PARALLAX or (parallax > _PARTING_PARALLAX and share < _PARTING_SHARE)
    return (faded and frame.displacement > _FADED_MOTION) or (parting and frame.displacement > _PARALLAX_MOTION)
