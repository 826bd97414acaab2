"""Which frames are kept besides the keyframes: to see what hides the scene, and for the pieces of a strip."""

from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..geometry.homography import centre_shift
from ..imaging.frame import Frame
from ..runtime.types import Homography
from ..scene.relative_pose import RelativePose
from ..segmentation.watch import LayerWatch
from .keyframe_store import KeyframeStore

# Distances are in frames: widths along x, and heights along y.
_SPACING = 0.08  # the scene shows in a gap of twice that, between a subject and the border
_FRAMES = 12  # between views while the camera is slower than that
_VIEWS_PER_DOUBLING = 10  # of one keyframe, after which they come half as often: memory follows the scene, not the time
# On request: a camera that stands still needs many moments of one place.
_STILL_FRAMES, _STILL_VIEWS_PER_DOUBLING = 1, 24
_QUIET_FACTOR = 4  # on the frames between views while nothing moves, once there are enough to outvote a subject
_ENOUGH_VIEWS = 8
# At either end of a pan, what lies behind a logo shows only in the narrow gap between it and the border.
_END_SPACING, _END_LENGTH = 0.012, 0.3
_END_BYTES = 16 << 20  # of luma that waits for each end: on disk for the first, and in memory for the latest
_DOUBT_LENGTH = 0.6  # by then an overlay has been noticed, if there is one
_PIECE_SPACING = 0.03  # between the views of a strip: a near post then moves by about its own width
_DEEP = 0.08  # parallax, as a share of the shift: a camera that is turned by hand has less


class _Waiting(NamedTuple):
    frame_index: int
    frame: Callable[[], Frame]
    travelled: float


class ViewSampler:
    def __init__(self, store: KeyframeStore, watch: LayerWatch, always: bool) -> None:
        """Unless ``always``, views are kept only while something moves or is fixed in the frame."""
        self._store, self._watch, self._always = store, watch, always
        self._counts: Counter[int] = Counter()  # by keyframe
        self._travelled = self._flat_until = 0.0  # a scene that was far from deep is not measured again until then
        self._latest_index, self._latest_travelled = 0, 0.0  # at the latest view or keyframe
        self._opening: list[_Waiting] = []
        self._closing: deque[_Waiting] = deque()
        self._place, self._reached = np.zeros(2), np.zeros((2, 2))  # the view's, and the least and most at any view
        self.pieces: set[int] = set()  # the views that were kept only for a strip

    def add(self, index: int, frame: Frame, pose: RelativePose | None, step: Homography | None) -> None:
        """``pose`` is None for a keyframe. ``step`` leads from the frame before."""
        if step is not None:
            (x, y), (width, height) = centre_shift(step, frame.size), frame.size
            self._travelled += max(abs(x) / width, abs(y) / height)
            self._place += x / width, y / height
        if pose is None or self._is_due(index, pose.reference_keyframe):
            self._latest_index, self._latest_travelled = index, self._travelled
            if pose is not None:
                self._counts[pose.reference_keyframe] += 1
                self._store.add_view(index, frame)
        elif self._is_new_piece(pose, frame):
            self.pieces.add(index)
            self._store.add_view(index, frame)
        else:
            self._hold(index, frame)
            return
        self._reached = np.array([np.minimum(self._reached[0], self._place), np.maximum(self._reached[1], self._place)])

    def flush(self) -> None:
        """Keep the views at both ends, in case the input ends here."""
        for index, frame, _ in [*self._opening, *self._closing] if self._watch.has_fixed else ():
            if index not in self._store.images:
                self._store.add_view(index, frame())

    def _is_due(self, index: int, keyframe: int) -> bool:
        movement, count, frames = self._watch.movement, self._counts[keyframe], index - self._latest_index
        least = 2 ** (count // (_STILL_VIEWS_PER_DOUBLING if self._always else _VIEWS_PER_DOUBLING))
        if not (movement or self._always) or frames < least:
            return False
        most = least * (_STILL_FRAMES if self._always else _FRAMES)
        most *= 1 if movement or count < _ENOUGH_VIEWS else _QUIET_FACTOR
        return frames >= most or self._travelled - self._latest_travelled > _SPACING

    def _is_new_piece(self, pose: RelativePose, frame: Frame) -> bool:
        """Whether the frame lies past all views so far, in a scene with depth. Near things may pass for movement."""
        if self._travelled < self._flat_until and not self._watch.movement:
            return False
        if max(*(self._reached[0] - self._place), *(self._place - self._reached[1])) < _PIECE_SPACING:
            return False
        depth = np.inf if self._watch.movement else pose.depth(frame.size)
        self._flat_until = self._travelled + _PIECE_SPACING * (depth < _DEEP / 2)
        return depth > _DEEP

    def _hold(self, index: int, frame: Frame) -> None:
        most, travelled = _END_BYTES // frame.luma.nbytes, self._travelled
        spacing = max(_END_SPACING, _END_LENGTH / max(most, 1))
        if travelled < _END_LENGTH:
            if most and travelled - (self._opening[-1].travelled if self._opening else 0) > spacing:
                self._opening.append(_Waiting(index, self._store.set_aside(frame), travelled))
        elif not self._watch.has_fixed:
            self._closing.clear()
            if travelled > _DOUBT_LENGTH:
                self._opening.clear()
        elif not self._closing or travelled - self._closing[-1].travelled > spacing:
            self._closing.append(_Waiting(index, lambda: frame, travelled))
            while len(self._closing) > most or (self._closing and self._closing[0].travelled < travelled - _END_LENGTH):
                self._closing.popleft()
