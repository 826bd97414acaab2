"""Bounds on the work that goes into a clip while it adds nothing to the map, so that a hopeless one fails soon."""

import math

from ..scene.record import FrameRecord

# Searching for a frame by appearance costs as much as tracking dozens.
_SEARCH_BURST = 12  # searches in a row: enough to outlast a jolt, or a hand that crosses the lens
_SEARCH_INTERVAL = 20  # frames between searches after that
_TRACKED_FRAMES_PER_SEARCH = 5  # so that an edited clip can afford its cuts
_SEARCHES_PER_FIND = 4  # earned by a search that adds coverage: the frames on the way to it may need one each
_CHANGE_BURST, _CHANGE_INTERVAL = 4, 40  # likewise, of searches held back for when the view may have returned
_DETAIL_GAIN = 1.5  # in gradient energy since the latest search: a blur or a cover has gone


class Allowance:
    """A token bucket: a burst is free, and after it only what has been earned."""

    def __init__(self, burst: int) -> None:
        self._burst, self._tokens = burst, float(burst)

    def earn(self, tokens: float) -> None:
        self._tokens = min(self._tokens + tokens, self._burst)

    def spend(self) -> bool:
        """Take a token, if there is one."""
        affordable = self._tokens >= 1
        self._tokens -= affordable
        return affordable


class SearchBackoff:
    """Which of the frames that cannot be tracked are searched for by appearance."""

    def __init__(self) -> None:
        self._searches, self._reserve = Allowance(_SEARCH_BURST), Allowance(_CHANGE_BURST)
        self._searched_detail = -math.inf  # the log gradient energy of the frame last searched for
        self._was_steady = False  # whether the latest frame without a place looked like the one before it

    def tracked(self) -> None:
        self._searches.earn(1 / _TRACKED_FRAMES_PER_SEARCH)

    def allows(self, record: FrameRecord, is_clip: bool) -> bool:
        """Photos may come in any order, so none is passed over."""
        was_steady, self._was_steady, detail = self._was_steady, record.follows, record.log_energies[0]
        self._searches.earn(1 / _SEARCH_INTERVAL)
        self._reserve.earn(1 / _CHANGE_INTERVAL)
        changed = (was_steady and not record.follows) or detail > self._searched_detail + math.log(_DETAIL_GAIN)
        is_photo = not is_clip or (record.frame.is_file and not record.follows)
        if not is_photo and not self._searches.spend() and not (changed and self._reserve.spend()):
            return False
        self._searched_detail = detail
        return True

    def found_new_ground(self) -> None:
        self._searches.earn(_SEARCHES_PER_FIND)
