"""Bounds on the work that goes into a clip while it adds nothing to the map, so that a hopeless one fails soon."""

import numpy as np

from ..features.extraction import PreparedFrame
from .dissolves import gradient_energy

# Searching for a frame by appearance costs as much as tracking dozens.
_SEARCH_BURST = 12  # searches in a row: enough to outlast a jolt, or a hand that crosses the lens
_SEARCH_INTERVAL = 20  # frames between searches after that
_TRACKED_FRAMES_PER_SEARCH = 5  # so that an edited clip can afford its cuts
_SEARCHES_PER_FIND = 4  # earned by a search that adds coverage: the frames on the way to it may need one each
_CHANGE_BURST, _CHANGE_INTERVAL = 4, 40  # likewise, of searches held back for when the view may have returned
_DETAIL_GAIN = 1.5  # in gradient energy since the latest search: a blur or a cover has gone

# Arrays and files may be photos in any order, of which none must be passed over.
_LIKE_FRAMES = 6  # in a row that each resemble the one before: a clip, even if it cannot be tracked
_LEAST_RESEMBLANCE = 0.95  # correlation of the coarsest pyramid levels
_MOST_UNMATCHED = 40  # frames in a row: photos of one place would have begun to overlap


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
        self.is_clip = False
        self._searches, self._reserve = Allowance(_SEARCH_BURST), Allowance(_CHANGE_BURST)
        self._previous = np.zeros(0)  # the latest frame's coarsest level, normalised
        self._searched_detail = 0.0  # of the frame last searched for
        self._alike = self._unmatched = 0  # frames in a row

    def tracked(self, is_video: bool) -> None:
        self.is_clip |= is_video
        self._searches.earn(1 / _TRACKED_FRAMES_PER_SEARCH)

    def allows(self, prepared: PreparedFrame) -> bool:
        was_steady, detail = self._alike > 0, gradient_energy(prepared.pyramid, 1)
        self._alike = self._alike + 1 if self._resembles_previous(prepared) else 0
        if not prepared.frame.is_file:
            self.is_clip |= self._alike >= _LIKE_FRAMES or self._unmatched >= _MOST_UNMATCHED
        self._searches.earn(1 / _SEARCH_INTERVAL)
        self._reserve.earn(1 / _CHANGE_INTERVAL)
        changed = (was_steady and not self._alike) or detail > _DETAIL_GAIN * self._searched_detail
        is_photo = not self.is_clip or (prepared.frame.is_file and not self._alike)
        if not is_photo and not self._searches.spend() and not (changed and self._reserve.spend()):
            return False
        self._searched_detail = detail
        return True

    def searched(self, matched: bool, adds_coverage: bool) -> None:
        self._unmatched = 0 if matched else self._unmatched + 1
        self._searches.earn(_SEARCHES_PER_FIND * adds_coverage)

    def _resembles_previous(self, prepared: PreparedFrame) -> bool:
        image = prepared.pyramid.level(-1).ravel()
        image = image - image.mean()
        previous, self._previous = self._previous, image / (np.linalg.norm(image) + 1e-9)
        return previous.shape == image.shape and bool(previous @ self._previous > _LEAST_RESEMBLANCE)
