"""Following what passes a fixed camera, for as long as the camera does stay fixed."""

from itertools import count, takewhile
from typing import NamedTuple

import numpy as np

from ..features.extraction import PreparedFrame
from ..imaging.frame import Frame
from .foreshortening import Foreshortening
from .passage import Passage
from .passing_shift import MIN_INLIERS, FramePair, Shift, SteadyFrame
from .stabiliser import Similarity, Stabiliser

# How far a hand that holds one view may stray, as a share of the frame's diagonal. A pan soon goes further.
_FIRST_DRIFT, _DRIFT_PER_FRAME, _MAX_DRIFT = 0.03, 0.0002, 0.15
_MAX_MISSES = 3  # frames in a row with no still background, before the camera is taken to move
_SWING = 0.5  # tracking pixels a frame, by which the camera moves
_LOOK_EVERY = 4  # frames, for something that passes, while the camera swings
_SEARCH_EVERY = 8  # frames after a search that found nothing
_MORE_LOST = 1.5  # times as many corners as then: a reason to search sooner
_MIN_STEP = 4  # tracking pixels before the reference moves on, so that the errors of tiny shifts do not add up
_MAX_SLOPE = 0.4  # of the track against the frame's side, about 22°
_SWAY = 1.5  # tracking pixels across the track, in one step
_MIN_SUPPORT = 0.2  # of the moving corners, for a first step; half as many will do for a step that was expected
_GOOD_SUPPORT = 0.4  # a predicted shift with less is compared with others
_PREDICTION_BONUS = 1.5  # on its support then, since repeated windows support other shifts nearly as well
_SEARCHED_STEPS = 4  # the first steps are all compared, so that a wrong period is not kept
_MAX_SPEED_CHANGE = 0.3  # of the speed, for a shift that has little support
_STOPPED_SHARE = 0.4  # of its corners that stay where they were, when it stands; passers-by may hide others
_MAX_COAST = 1.0  # frame lengths that it may move unseen, as a bare wagon or an empty belt does
_MAX_COAST_FRAMES = 60  # however slow it was
_BUSY, _MIN_MISSED = 0.6, 6  # of its usual moving corners, in so many frames: more than its nose or its tail gives
_MIN_TRAVEL = 0.25  # of the frame: less is hardly a panorama


class _Unseen(NamedTuple):
    """A frame in which nothing could be followed."""

    frame_index: int
    view_from_frame: Similarity
    frame: Frame | None  # kept only now and then


class PassTracker:
    """If ``forced``, any band that slides is a pass. Otherwise it must be unmistakable."""

    def __init__(self, forced: bool) -> None:
        self._forced = forced
        self.is_active = True
        self.camera_moved_at: int | None = None
        self._ended: list[Passage] = []
        self._passage: Passage | None = None
        self._stabiliser: Stabiliser | None = None
        self._reference: SteadyFrame | None = None
        self._offset = self._velocity = 0j  # the reference's, and the view's per frame
        self._followed, self._last_step = np.zeros(0, complex), 0j  # its corners in the reference, and their last move
        self._in_vain = 0, 0  # the frame of the last search that found nothing, and its lost corners
        self._moving_corners: dict[int, int] = {}  # by frame
        self._unseen: list[_Unseen] = []  # since the last frame that was placed
        self._last_placed, self._misses = 0, 0

    @property
    def sweeps(self) -> list[Passage]:
        return self._ended + ([self._passage] if self._passage else [])

    def accepts(self, passage: Passage) -> bool:
        if self._forced:
            return passage.travel >= _MIN_TRAVEL * passage.frame_length and not passage.fills_the_view
        return passage.is_unmistakable

    @property
    def is_sure(self) -> bool:
        return self.is_active and any(map(self.accepts, self.sweeps))

    def missed_frames(self, passage: Passage) -> set[int]:
        """Those just before and after it in which about as much moved, so that its picture is likely cut short."""
        counts, missed = self._moving_corners, set[int]()
        busy = _BUSY * np.percentile([counts.get(index, 0) for index in passage.offsets], 75)
        for last, step in ((min(passage.offsets), -1), (max(passage.offsets), 1)):
            run = list(takewhile(lambda index: counts.get(index, 0) > busy, count(last + step, step)))
            missed.update(run if len(run) >= _MIN_MISSED and not passage.shows_an_end(last) else ())
        return missed

    def add(self, index: int, prepared: PreparedFrame) -> None:
        if self._reference is None:
            self._stabiliser = Stabiliser(prepared)
            if self._stabiliser.has_detail or self._forced:
                self._reference = SteadyFrame(index, prepared, Similarity())
            return
        before = self._stabiliser.view_from_frame if self._stabiliser else Similarity()
        view_from_frame = self._steady(prepared)
        if view_from_frame is None or self._is_a_pan():
            self._end_passage()
            self.is_active, self.camera_moved_at, self._reference, self._stabiliser = False, index, None, None
            return
        steady = SteadyFrame(index, prepared, view_from_frame)
        # Most clips are pans that have not yet strayed far, and must not pay for a close look at every frame.
        swings = abs(view_from_frame.shift - before.shift) > _SWING * prepared.pyramid.step[0]
        if not (self._forced or self._passage) and (self._misses or (swings and index % _LOOK_EVERY != 1)):
            self._reference, self._unseen = steady, []
        elif self._passage and len(self._unseen) > 1 and self._misses and not self._forced:  # perhaps another place
            self._coast(steady, self._passage)
        else:
            self._follow(FramePair(self._reference, steady))

    def _steady(self, prepared: PreparedFrame) -> Similarity | None:
        """The frame's place in the view, or None if the camera has left that."""
        assert self._reference
        if prepared.frame.shape != self._reference.prepared.frame.shape:
            return None
        if not self._stabiliser:
            return Similarity()
        self._misses = 0 if self._stabiliser.update(prepared) else self._misses + 1
        width, height = prepared.frame.size
        corners = np.array([0, width, height * 1j, width + height * 1j])
        drift = np.abs(self._stabiliser.view_from_frame(corners) - corners).max() / np.hypot(width, height)
        under_way = self._passage and self._passage.travel > _MIN_TRAVEL * self._passage.frame_length
        allowed = _MAX_DRIFT if under_way or self._ended else _FIRST_DRIFT + _DRIFT_PER_FRAME * self._reference.index
        if drift > min(allowed, _MAX_DRIFT):
            if not self._forced or self.is_sure:
                return None
            # Before a bare background the only corners are those of what passes. The caller says that it is fixed.
            self._end_passage()
            self._stabiliser, self._reference = None, SteadyFrame(self._reference.index, prepared, Similarity())
            return Similarity()
        # What passes may hide all of the background.
        hides = self._passage and (self._passage.has_entered or self._passage.is_unmistakable)
        is_fixed = self._forced or self._misses < _MAX_MISSES or (hides and len(self._unseen) < _MAX_MISSES)
        return self._stabiliser.view_from_frame if is_fixed else None

    def _is_a_pan(self) -> bool:
        """Whether all moves but what is stuck to the frame, which the stabiliser took for a background."""
        passage = self._passage
        return bool(passage and passage.travel > _MIN_TRAVEL * passage.frame_length and passage.fills_the_view)

    def _follow(self, pair: FramePair) -> None:
        """Try the last speed, then a standstill, and only then search."""
        passage, expected = self._passage, 0j
        self._moving_corners[pair.later.index] = len(pair.moving)
        if passage:
            expected = self._offset - self._coasted(pair.later.index)
        shift = self._plausible(pair, pair.shift_near(expected, self._foreshortening), expected)
        doubtful = shift is None or shift.support < _GOOD_SUPPORT
        if passage and doubtful and not self._unseen and pair.share_at_rest(self._followed) >= _STOPPED_SHARE:
            return self._place(pair.later, self._offset)
        if (doubtful or not passage or passage.steps < _SEARCHED_STEPS) and self._is_worth_searching(pair):
            shift = self._search(pair, shift, expected)
            self._in_vain = (0, 0) if shift else (pair.later.index, pair.lost)
        if passage and _is_tentative(passage) and not (shift and _is_steady(pair, shift, expected)):
            self._end_passage()  # a false start
        if shift:
            self._advance(pair, shift)
        elif self._passage:
            self._coast(pair.later, self._passage)
        elif len(pair.moving) >= MIN_INLIERS:
            self._reference, self._unseen = pair.later, []
        else:  # it may be standing in view
            self._unseen.append(_Unseen(pair.later.index, pair.later.view_from_frame, None))

    @property
    def _foreshortening(self) -> Foreshortening | None:
        return self._passage.foreshortening if self._passage else None

    def _is_worth_searching(self, pair: FramePair) -> bool:
        """Leaves or a crowd lose about as many corners in every frame; a train that enters loses ever more."""
        index, lost = self._in_vain
        is_due = self._passage or pair.later.index - index >= _SEARCH_EVERY or pair.lost > _MORE_LOST * lost
        return bool(is_due and pair.lost >= MIN_INLIERS)

    def _search(self, pair: FramePair, predicted: Shift | None, expected: complex) -> Shift | None:
        best, best_support = predicted, _PREDICTION_BONUS * predicted.support if predicted else 0.0
        for guess in pair.likely_shifts():
            shift = self._plausible(pair, pair.shift_near(guess, self._foreshortening, levels=1), expected)
            # After a repeated frame, it goes on as before.
            bonus = _PREDICTION_BONUS if shift and _is_steady(pair, shift, self._last_step) else 1
            if shift and bonus * shift.support > best_support:
                best, best_support = shift, bonus * shift.support
        return best

    def _plausible(self, pair: FramePair, shift: Shift | None, expected: complex) -> Shift | None:
        if shift is None:
            return None
        passage, sides = self._passage, (abs(shift.vector.real), abs(shift.vector.imag))
        axis = passage.axis if passage else int(sides[1] > sides[0])
        if sides[1 - axis] > _MAX_SLOPE * sides[axis] + _SWAY * pair.pixel * bool(passage):
            return None
        if abs(shift.vector) < _MIN_STEP * pair.pixel:  # a change of light also moves a few corners by a little
            needed = _GOOD_SUPPORT
        elif passage is None:
            needed = _MIN_SUPPORT
        else:
            needed = (
                _MIN_SUPPORT / 2 if _is_steady(pair, shift, expected) else np.inf if self._unseen else _GOOD_SUPPORT
            )
        return shift if shift.support >= needed else None

    def _advance(self, pair: FramePair, shift: Shift) -> None:
        earlier, later = pair.earlier, pair.later
        if self._passage is None:
            self._passage = Passage(earlier, int(abs(shift.vector.imag) > abs(shift.vector.real)))
            self._offset, self._last_placed = 0j, max([earlier.index, *(each.frame_index for each in self._unseen)])
            self._passage.place(earlier.index, earlier.view_from_frame, 0j, earlier.prepared.frame)
        passage, offset = self._passage, self._offset - shift.vector
        for index, view_from_frame, frame in self._unseen:
            passage.place(index, view_from_frame, self._coasted(index), frame)
        self._unseen = []
        self._place(later, offset)
        passage.observe(pair, shift)
        self._followed = shift.inliers - shift.vector
        if abs(shift.vector) >= _MIN_STEP * pair.pixel:
            self._reference, self._offset, self._followed, self._last_step = later, offset, shift.inliers, shift.vector

    def _place(self, steady: SteadyFrame, offset: complex) -> None:
        assert self._passage
        self._velocity = (offset - self._passage.offsets[self._last_placed]) / (steady.index - self._last_placed)
        self._passage.place(steady.index, steady.view_from_frame, offset, steady.prepared.frame)
        self._last_placed = steady.index

    def _coasted(self, index: int) -> complex:
        assert self._passage
        return self._passage.offsets.get(self._last_placed, 0j) + self._velocity * (index - self._last_placed)

    def _coast(self, steady: SteadyFrame, passage: Passage) -> None:
        """Carry on at the last speed. The frames are placed only if it is seen again."""
        self._reference, self._offset = steady, self._coasted(steady.index)
        speed = abs(self._velocity)
        distance = len(self._unseen) * speed
        if distance > _MAX_COAST * passage.frame_length or len(self._unseen) >= _MAX_COAST_FRAMES:
            return self._end_passage()
        is_due = (distance + speed) // (2 * passage.spacing) > distance // (2 * passage.spacing)
        self._unseen.append(_Unseen(steady.index, steady.view_from_frame, steady.prepared.frame if is_due else None))

    def _end_passage(self) -> None:
        if self._passage and self.accepts(self._passage):
            self._passage.keep_ends()
            self._ended.append(self._passage)
        self._passage, self._unseen, self._velocity, self._last_step = None, [], 0j, 0j


def _is_tentative(passage: Passage) -> bool:
    return passage.travel < passage.spacing / 2 or (passage.steps < _SEARCHED_STEPS and passage.support < _GOOD_SUPPORT)


def _is_steady(pair: FramePair, shift: Shift, expected: complex) -> bool:
    return abs(shift.vector - expected) < _MAX_SPEED_CHANGE * abs(expected) + _MIN_STEP * pair.pixel
