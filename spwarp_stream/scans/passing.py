"""Following what passes a fixed camera. It costs nothing until the tracks show a still layer and a moving one."""

from collections import deque
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ..geometry.points import lengths
from ..imaging.frame import Frame
from ..runtime.types import Indices, Points
from ..scene.record import FrameRecord
from .pass_segment import SEGMENT, PassSegment
from .passing_shift import FEWEST_INLIERS, FramePair, Shift, SteadyFrame
from .steady_view import Similarity, SteadyView, as_points


@dataclass(frozen=True)
class PassOptions:
    """Distances are in frames."""

    first_drift: float = 0.04  # that a hand may stray from one view before anything has passed. A pan soon goes further
    most_drift: float = 0.15  # and after that
    pause: float = 1  # that a camera moves on before it is tried again: parallax and subjects make layers too
    stiller: float = 0.35  # of the moving layer's flow, that a hand may add to the background's
    crawl: float = 0.002  # per frame: a scene that moves by less stands still
    most_misses: int = 3  # frames in a row with no still background, before the camera is taken to move
    remembered_steps: int = 3  # one that a dropped frame or a repeated window has changed is outvoted
    least_step: float = 4  # tracking pixels between two steps that count as evidence
    expected_support: float = 0.1  # of what moves, for a shift that was expected,
    good_support: float = 0.4  # and for any other
    stopped_share: float = 0.4  # of its points that stay where they were, when it stands; passers-by may hide others
    longest_coast: float = 1.0  # that it may move unseen, as a bare wagon or an empty belt does,
    most_coasted: int = 60  # and in frames, however slow it was
    trial_travel: float = 0.3  # by when a background shows, if there is one. Less is hardly a panorama
    end_margin: float = 0.45  # so much may be bare, or new in view, where what passes does go on
    fewest_missed: int = 6  # frames in which as much still changes: more than a nose or a tail gives
    widest_band: float = 0.85  # with more, the whole view moves


PASS = PassOptions()


class _Unseen(NamedTuple):
    """A frame in which nothing could be followed."""

    frame_index: int
    time: int
    view_from_frame: Similarity
    frame: Frame | None  # kept only now and then
    newest_id: int = 0  # of its tracks


class Sighting(NamedTuple):
    """Of a frame of the fixed view."""

    place: complex  # of the camera, in frames
    change: float  # the share of the tracks that moved or were lost


class PassTracker:
    """If ``forced``, the camera is taken to be fixed though no background shows, and any band that slides passes."""

    def __init__(self, forced: bool) -> None:
        self.segments: list[PassSegment] = []  # that have ended, and the one under way
        self.views: list[dict[int, Sighting]] = []  # by frame, for each fixed view in which something passed
        self.saw_camera_move = False
        self._forced = forced
        self._follower: _Follower | None = None
        self._before: FrameRecord | None = None
        self._pause = (
            0.0  # frames that the scene must still move, or else stop, after a view that proved not to be fixed
        )

    @property
    def segment_under_way(self) -> PassSegment | None:
        return self._follower.segment if self._follower else None

    @property
    def expected_step(self) -> Points | None:
        return as_points(np.array([-self._follower.velocity]))[0] if self._follower else None

    def view_of(self, segment: PassSegment) -> dict[int, Sighting]:
        return next(view for view in reversed(self.views) if segment.keyframes[0] in view)

    def score(self, segment: PassSegment) -> float:
        if not self._forced:
            return segment.score
        return -1 if _is_a_pan(segment) else segment.travel / segment.frame_length - PASS.trial_travel

    def add(self, record: FrameRecord) -> None:
        before, self._before = self._before, record
        self._pause = self._pause - record.ground if record.step is not None and record.ground > PASS.crawl else 0
        if self._follower is None and before and before.frame.shape == record.frame.shape and self._pause <= 0:
            if record.is_complete and (background := self._background(before, record)) is not None:
                self._follower = _Follower(self, before if before.is_complete else record, background, self._forced)
        if self._follower and not self._follower.add(record):
            self._pause, self.saw_camera_move = np.inf if self._follower.is_a_pan else PASS.pause, True
            self._follower.end_segment()
            self._follower = None

    def missed_frames(self, segment: PassSegment) -> set[int]:
        """Those just before and after it in which about as much changed, so that its picture is likely cut short."""
        view = self.view_of(segment)
        usual = np.percentile([view[index].change for index in segment.offsets if index in view], 75)
        frames, missed = list(view), set[int]()
        for last, side in ((min(segment.offsets), -1), (max(segment.offsets), 1)):
            beyond = (index for index in frames[::side] if side * index > side * last)
            run = list(takewhile(lambda index: view[index].change > usual / 2, beyond))
            first, end = (np.array(segment.extent) - segment.along(segment.offsets[last])) / segment.frame_length
            shows_an_end = first > PASS.end_margin or end < 1 - PASS.end_margin
            missed.update(run if len(run) >= PASS.fewest_missed and not shows_an_end else ())
        return missed

    def _background(self, before: FrameRecord, record: FrameRecord) -> Indices | None:
        """The ids of the stiller of two layers, if there are two and a hand could hold that one so still."""
        tracks = record.tracks
        if np.count_nonzero(tracks.foreign) < FEWEST_INLIERS:
            is_first = self._forced and not self.saw_camera_move
            return (tracks.ids if record.ground < PASS.crawl else tracks.ids[:0]) if is_first else None
        layers = [mask for mask in (tracks.in_scene, tracks.found & tracks.foreign) if mask.any()]
        moves = [np.median(lengths(tracks.points[mask] - tracks.anchored[mask])) for mask in layers]
        if len(layers) < 2 or min(moves) > min(PASS.first_drift * min(record.size), PASS.stiller * max(moves)):
            return None
        return np.asarray(tracks.ids[layers[int(np.argmin(moves))]])


class _Follower:
    """For as long as the camera stays on one view."""

    def __init__(self, tracker: PassTracker, first: FrameRecord, background: Indices, forced: bool) -> None:
        self.is_a_pan = False
        self._tracker, self._forced = tracker, forced
        self._view, self._sightings = SteadyView(first, background), {first.index: Sighting(0j, 0.0)}
        self.segment: PassSegment | None = None
        self._reference = self._latest = SteadyFrame(first, Similarity())
        self._offset = self._observed = 0j  # the reference's, and that of the latest evidence
        self._steps = deque[complex](maxlen=PASS.remembered_steps)
        self.velocity = 0j  # of the offset, per frame: their median
        self._followed: Indices = background[:0]  # the ids of the layer's tracks
        self._unseen: list[_Unseen] = []  # since the last frame that was placed
        self._placed = first.time, 0j  # that frame's time and offset
        self._misses, self._has_passed = 0, False

    def add(self, record: FrameRecord) -> bool:
        """Returns whether the camera is still on the view."""
        if record is self._latest.record:
            return True
        if not (record.follows or self._forced) or record.size != self._latest.record.size or not self._stays(record):
            return False
        view_from_frame, segment = self._view.view_from_frame, self.segment
        place = complex(view_from_frame(np.array(complex(*record.size) / 2))) - complex(*record.size) / 2
        change = 1 - len(self._view.still_tracks[0]) / (np.count_nonzero(record.tracks.clear | record.tracks.found) + 1)
        self._sightings[record.index] = Sighting(place / max(record.size), change)
        later = SteadyFrame(record, view_from_frame)
        if record.tracks.ids is not self._latest.record.tracks.ids:  # a new anchor
            self._reference, self._offset = self._latest, self._coasted(self._latest.record.time)
        self._latest = later
        if record.tracks.anchor == record.index and not segment:
            self._reference = later
        elif segment and record.tracks.anchor == record.index:  # tracking broke off
            self._coast(later, segment)
        elif segment and len(self._unseen) > 1 and self._misses and not self._forced:  # perhaps another place
            self._coast(later, segment)
        else:
            self._follow(FramePair(self._reference, later))
        self.is_a_pan = self.segment is not None and _is_a_pan(self.segment)
        return not self.is_a_pan

    def end_segment(self) -> None:
        if self.segment and self._tracker.score(self.segment) > 0:
            self.segment.keep_ends()
            self._has_passed = True
        elif self.segment:
            self._tracker.segments.remove(self.segment)
        self.segment, self._unseen, self.velocity = None, [], 0j
        self._followed = self._followed[:0]
        self._steps.clear()

    def _stays(self, record: FrameRecord) -> bool:
        self._misses = 0 if self._view.update(record) else self._misses + 1
        width, height = record.size
        corners = np.array([0, width, height * 1j, width + height * 1j])
        drift = np.abs(self._view.view_from_frame(corners) - corners).max() / np.hypot(width, height)
        under_way = self.segment is not None and self.segment.travel > PASS.trial_travel * self.segment.frame_length
        if drift > (PASS.most_drift if under_way or self._has_passed else PASS.first_drift):
            return False
        # What passes may hide all of the background.
        if self._forced or self._misses < PASS.most_misses:
            return True
        hides = self.segment is not None and self.segment.background > SEGMENT.overlay_share
        return hides and len(self._unseen) < PASS.most_misses

    def _follow(self, pair: FramePair) -> None:
        segment, later = self.segment, pair.later
        expected = self._offset - self._coasted(later.record.time) if segment else 0j
        shift = pair.shift(segment.foreshortening if segment else None, expected, abs(self.velocity))
        is_weak = shift is None or shift.support < PASS.good_support or 3 * len(shift.ids) < len(self._followed)
        if segment and is_weak and not self._unseen and pair.share_at_rest(self._followed) >= PASS.stopped_share:
            self._place(later, self._offset)
            return
        if segment and is_weak and segment.score <= 0:
            # Nothing is proven yet, so the layer may be snow, and must not hide what comes.
            if (rival := pair.shift(None, 0j, 0)) and rival.support >= PASS.good_support:
                self.end_segment()
                return self._advance(pair, rival)
        if shift and segment and not (shift.is_expected and shift.support > PASS.expected_support):
            shift = None if is_weak or self._unseen else shift
        if segment and segment.travel < segment.spacing and not (shift and shift.is_expected):
            self.end_segment()  # a false start
        if shift and (self.segment or not is_weak):
            self._advance(pair, shift)
        elif self.segment:
            self._coast(later, self.segment)
        elif len(pair.moving) >= FEWEST_INLIERS:
            self._reference, self._unseen = later, []
        else:  # it may be standing in view
            record, newest = later.record, int(later.record.tracks.ids.max(initial=0))
            self._unseen.append(_Unseen(record.index, record.time, later.view_from_frame, None, newest))

    def _advance(self, pair: FramePair, shift: Shift) -> None:
        earlier, later = pair.earlier, pair.later
        if self.segment is None:
            self.segment = PassSegment(earlier.record, int(abs(shift.vector.imag) > abs(shift.vector.real)))
            self._tracker.segments.append(self.segment)
            if not self._tracker.views or self._tracker.views[-1] is not self._sightings:
                self._tracker.views.append(self._sightings)
            self._offset = self._observed = 0j
            # Ids grow with time, so they tell in which frames the layer already stood in view.
            self._unseen = [each for each in self._unseen if each.newest_id >= np.median(shift.ids)]
            self._placed = (max([earlier.record.time, *(each.time for each in self._unseen)]), 0j)
            self._put(earlier.record.index, earlier.view_from_frame, 0j, earlier.record.frame)
        for index, time, view_from_frame, frame, _ in self._unseen:
            self._put(index, view_from_frame, self._coasted(time), frame)
        offset, self._unseen, self._followed = self._offset - shift.vector, [], shift.ids
        self._place(later, offset)
        if (ground := abs(offset - self._observed)) >= PASS.least_step * pair.pixel:
            self.segment.observe(pair, shift, ground, *self._view.still_tracks)
            self._observed = offset

    def _place(self, steady: SteadyFrame, offset: complex) -> None:
        record, (time, before) = steady.record, self._placed
        self._steps.append((offset - before) / (record.time - time))
        self.velocity, self._placed = sorted(self._steps, key=abs)[len(self._steps) // 2], (record.time, offset)
        self._put(record.index, steady.view_from_frame, offset, record.frame)

    def _put(self, index: int, view_from_frame: Similarity, offset: complex, frame: Frame | None) -> None:
        assert self.segment
        self.segment.view_from_frame[index] = view_from_frame
        self.segment.add(index, offset, frame)

    def _coasted(self, time: int) -> complex:
        return self._placed[1] + self.velocity * (time - self._placed[0])

    def _coast(self, steady: SteadyFrame, segment: PassSegment) -> None:
        """Carry on at the last speed. The frames are placed only if the layer is seen again."""
        record, speed = steady.record, abs(self.velocity)
        self._reference, self._offset = steady, self._coasted(record.time)
        distance = len(self._unseen) * speed
        if distance > PASS.longest_coast * segment.frame_length or len(self._unseen) >= PASS.most_coasted:
            return self.end_segment()
        is_due = (distance + speed) // (2 * segment.spacing) > distance // (2 * segment.spacing)
        self._unseen.append(
            _Unseen(record.index, record.time, steady.view_from_frame, record.frame if is_due else None)
        )


def _is_a_pan(segment: PassSegment) -> bool:
    """Whether the whole view moves, but for what is stuck to the frame."""
    first, last = segment.body if segment.steps else (0, 0)
    has_tried = segment.travel > PASS.trial_travel * segment.frame_length
    return has_tried and last - first > PASS.widest_band and segment.background < SEGMENT.overlay_share / 2
