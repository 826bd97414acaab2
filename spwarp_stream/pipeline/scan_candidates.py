"""The stretches of the stream that may be a pass or a scroll, and which of them are, by the frames so far."""

from collections.abc import Callable, Mapping
from itertools import takewhile
from typing import Literal

from ..features.extraction import PreparedFrame
from ..options import SCAN_KINDS, Options
from ..runtime.types import Points
from ..scans.linear_scan import LinearScan
from ..scans.pass_segment import PassSegment
from ..scans.passing import PASS, PassTracker
from ..scans.scrolling import Scroll, ScrollTracker
from ..scene.archive import FrameArchive, Reason
from ..scene.record import FrameRecord
from ..tracking.history import FrameHistory
from .causes import Cause
from .snapshot import ScoredScan

_DECISIVE_SCORE = 0.3  # frames of ground: from here on the camera is not mapped while the pass lasts
_HELD = 0.1  # of a frame: a camera that goes no further from a view makes no panorama of its own
_SWITCH_COST = 0.1  # of a scroll's travel: a camera that goes on further with no cut was that camera all along


class ScanCandidates:
    def __init__(self, options: Options, archive: FrameArchive, history: FrameHistory) -> None:
        self._archive, self._history = archive, history
        self._is_forced = options.motion in SCAN_KINDS
        is_open = options.motion == "auto" and options.subjects == "once" and options.projection in ("auto", "plane")
        self._passing = PassTracker(self._is_forced) if is_open or options.motion == "pass" else None
        self._scrolling = ScrollTracker(self._is_forced) if is_open or options.motion == "scroll" else None
        self.bars: tuple[int, int] | None = None  # that frames must be cut to while something passes
        self.is_sure = self._is_forced  # of the latest frame

    @property
    def camera_left_view(self) -> bool:
        return self._passing is not None and self._passing.saw_camera_move

    @property
    def passing_step(self) -> Points | None:
        """By which what passes is expected to move next; None unless the camera is held on a view."""
        return self._passing.expected_step if self._passing else None

    def add(
        self, record: FrameRecord, recut: Callable[[tuple[int, int]], PreparedFrame]
    ) -> Literal["keyframe", "tracked", "pending"] | None:
        """Returns the frame's status if it surely belongs to a scan, so that no camera need be mapped."""
        sure: LinearScan | None = None
        if self._scrolling and self._scrolling.wants(record):
            self._scrolling.add(record, recut((0, 0)))  # a screen's black margins are its own
            sure = self._scrolling.sure_scan
        if self._passing and not (sure and record.index in sure.offsets):
            self._passing.add(record)
            segment = self._passing.segment_under_way
            # Bars are found frame by frame, but a pass needs one size.
            self.bars = record.frame.bars if segment else None
            sure = segment if segment and (self._is_forced or segment.score > _DECISIVE_SCORE) else None
        for scan in self._candidates():
            for index, frame in scan.take_new_keyframes():
                self._archive.keep(index, frame, Reason.SCAN)
        is_placed = sure is not None and record.index in sure.offsets
        self.is_sure = is_placed or self._is_forced
        if sure and is_placed:
            return "keyframe" if record.index == sure.keyframes[-1] else "tracked"
        return "pending" if self._is_forced else None

    def accepted(self) -> list[ScoredScan]:
        """In input order."""
        scrolls = [each for each in self._scrolling.scans if self._is_a_scroll(each)] if self._scrolling else []
        found = [ScoredScan(scroll, {}) for scroll in scrolls]
        for segment in self._passing.segments if self._passing else ():
            # A page between bars would do as a pass too, but a scroll copies its pixels exactly.
            rest = segment.offsets.keys() - {index for scroll in scrolls for index in scroll.offsets}
            if self._passing and self._passing.score(segment) > 0 and 2 * len(rest) > len(segment.offsets):
                found = [each for each in found if each.scan.offsets.keys().isdisjoint(segment.offsets)]
                found.append(ScoredScan(segment, self._around(self._passing, segment)))
        return sorted(found, key=lambda each: min(each.scan.offsets))

    def flushed_into(self, archive: FrameArchive, originals: Mapping[int, int]) -> list[ScoredScan]:
        """Copies of those accepted, as if the input ended here. ``originals`` is by frame that repeats another."""
        found = [ScoredScan(scan.finished(originals), around) for scan, around in self.accepted()]
        for scan, around in found:
            for index, frame in scan.take_new_keyframes():
                archive.keep(index, frame, Reason.SCAN)
            around |= {index: around[original] for index, original in originals.items() if original in around}
        return found

    def _candidates(self) -> list[LinearScan]:
        return [*(self._scrolling.scans if self._scrolling else ()), *(self._passing.segments if self._passing else ())]

    def _is_a_scroll(self, scroll: Scroll) -> bool:
        """With no bars, a camera that slides over a flat picture looks the same, until it turns a corner."""
        assert self._scrolling
        if self._is_forced or not scroll.may_be_a_camera:
            return self._scrolling.accepts(scroll)
        ends = (min(scroll.offsets), -1), (max(scroll.offsets), 1)
        scrolled = {index for each in self._scrolling.scans if each.axis == scroll.axis for index in each.offsets}
        onward = (frame for end in ends for frame in self._history.onward(*end))
        beyond = max((distance for index, distance in onward if index not in scrolled), default=0)
        return self._scrolling.accepts(scroll) and beyond <= _SWITCH_COST * scroll.travel / scroll.frame_length

    def _around(self, passing: PassTracker, segment: PassSegment) -> dict[int, Cause]:
        """The frames in which the camera waits on the same view. Those in which it sets out are its own again."""
        view = passing.view_of(segment)
        last = max(segment.offsets)
        before = self._history.onward(min(view), -1)
        after = [(index, abs(seen.place - view[last].place)) for index, seen in view.items() if index > last]
        gone = after[-1][1] if after else 0.0
        after += [(index, gone + distance) for index, distance in self._history.onward(max(view), 1)]
        waiting = [index for index in view if index <= last]
        waiting += [*_while_held(before), *_while_held(after)]
        around = dict.fromkeys(waiting, Cause.NOTHING_PASSES)
        return around | dict.fromkeys(passing.missed_frames(segment), Cause.PASS_LOST)


def _while_held(frames: list[tuple[int, float]]) -> list[int]:
    """Of frames with their distances from a view: all if a hand only strays, else those before the camera sets out."""
    limit = _HELD if all(distance < _HELD for _, distance in frames) else PASS.first_drift
    return [index for index, _ in takewhile(lambda frame: frame[1] < limit, frames)]
