"""The few numbers that are kept of every frame's record, to judge the map by afterwards.

Whether the input is a clip or photos is decided here, and nowhere else.
"""

from array import array
from bisect import bisect_left
from dataclasses import dataclass

from ..scene.record import FrameRecord
from .dissolves import DissolveDetector
from .expansion import ExpansionLog


@dataclass(frozen=True)
class InputOptions:
    """Distances are in frames: widths along x, and heights along y."""

    fewest_following: int = 3  # frames that each follow the one before closely, which photos seldom do
    fewest_in_stream: int = 12  # of those, unless files, to stay a clip however long tracking is lost later
    most_unmatched: int = 40  # arrays in a row that overlap nothing: photos of one place would have begun to
    jump: float = 0.15  # a frame that is this far from the one before may be the next photo
    longest_burst: int = 29  # frames in a run: a camera's burst has fewer
    widest_burst: float = 0.2  # a run that goes further is a pan,
    shortest_pan: int = 5  # unless it has fewer frames than this, which are closely spaced photos


INPUT = InputOptions()


class FrameHistory:
    def __init__(self) -> None:
        self.dissolves, self.expansion = DissolveDetector(), ExpansionLog()
        self.passed_over: set[int] = set()  # frames that were not searched for while tracking was lost
        self.ambiguous: set[int] = set()  # frames that may be off by whole periods of a pattern
        self.may_be_burst = True  # whether frames of one view may be photos, each of which was meant
        self._frames, self._runs = array("q"), array("q")  # each frame's index, and that of the first of its run
        self._places = array("d")  # x and y of each frame's view, by the scene's steps
        self._is_stream = False
        self._following = self._unmatched = self._burst_start = 0

    def __len__(self) -> int:
        return len(self._frames)

    @property
    def is_clip(self) -> bool:
        """Whether most frames follow each other in time. A folder of photos may hold a burst, and is none."""
        is_close = self._following >= max(INPUT.fewest_following, 0 if self._is_stream else len(self) / 2)
        return is_close or self._unmatched >= INPUT.most_unmatched

    def add(self, record: FrameRecord) -> None:
        place = self._place(len(self) - 1) - record.shift if self._frames else 0j
        self._runs.append(record.index if not record.follows else self._runs[-1])
        self._frames.append(record.index)
        self._places.extend((place.real, place.imag))
        self._following += record.follows and not is_jump(record)
        self._is_stream = self._following >= INPUT.fewest_in_stream and not record.frame.is_file
        if record.step is None or record.ground > INPUT.jump:
            self._burst_start = len(self) - 1
        length, width = len(self) - self._burst_start, _ground(place - self._place(self._burst_start))
        has_panned = length >= INPUT.shortest_pan and width > INPUT.widest_burst
        if record.frame.is_video or has_panned or length > INPUT.longest_burst:
            self.may_be_burst = False  # for good: tracking may be lost again and again, as in a fade
        self.dissolves.add(record)
        self.expansion.add(record)

    def searched(self, record: FrameRecord, matched: bool) -> None:
        """A frame was sought by its appearance. Files may be photos in any order, however many."""
        if self._unmatched < INPUT.most_unmatched:
            self._unmatched = 0 if matched or record.frame.is_file else self._unmatched + 1

    def onward(self, index: int, direction: int) -> list[tuple[int, float]]:
        """The frames that go on from this one with no cut, forwards or backwards, each with its distance in frames."""
        start = bisect_left(self._frames, index)
        found, position = [], start + direction
        while 0 <= position < len(self) and self._runs[position] == self._runs[start]:
            found.append((self._frames[position], _ground(self._place(position) - self._place(start))))
            position += direction
        return found

    def _place(self, position: int) -> complex:
        return complex(*self._places[2 * position : 2 * position + 2])


def is_jump(record: FrameRecord) -> bool:
    """Whether a step is as long as one between photos, although it could be tracked."""
    return record.ground > INPUT.jump and not record.frame.is_video


def _ground(shift: complex) -> float:
    return max(abs(shift.real), abs(shift.imag))
