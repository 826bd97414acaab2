"""Which frames are kept besides the keyframes: to see what hides the scene, and for the pieces of a strip."""

from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..imaging.frame import Frame
from ..scene.archive import Budget, FrameArchive, Reason
from ..scene.relative_pose import RelativePose
from ..segmentation.watch import LayerWatch

LINGERING = Budget(per_doubling=24)  # on request: a camera that stands still needs many moments of one place

# Distances are in frames: widths along x, and heights along y.
_SPACING = 0.08  # the scene shows in a gap of twice that, between a subject and the border
_FRAMES = 12  # between views while the camera is slower than that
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
    def __init__(self, archive: FrameArchive, watch: LayerWatch, always: bool) -> None:
        """Unless ``always``, views are kept only while something moves or is fixed in the frame."""
        self._archive, self._watch, self._always = archive, watch, always
        self.saw_depth = False
        self._counts: Counter[int] = Counter()  # by keyframe
        self._travelled = self._flat_until = 0.0  # a scene that was far from deep is not measured again until then
        self._frames, self._latest_travelled = 0, 0.0  # since, and at, the latest view or keyframe
        self._opening: list[_Waiting] = []
        self._closing: deque[_Waiting] = deque()
        self._place, self._reached = np.zeros(2), np.zeros((2, 2))  # the view's, and the least and most at any view

    def add(self, index: int, frame: Frame, pose: RelativePose | None, shift: complex) -> None:
        """``pose`` is None for a keyframe. ``shift`` is since the frame before, in frame widths and heights."""
        self._frames, self._travelled = self._frames + 1, self._travelled + max(abs(shift.real), abs(shift.imag))
        self._place += shift.real, shift.imag
        if pose is None or self._keeps_view(index, frame, pose.reference_keyframe):
            self._frames, self._latest_travelled = 0, self._travelled
        elif self._is_new_piece(pose, frame):
            self._archive.keep(index, frame, Reason.PIECE)
        else:
            self._hold(index, frame)
            return
        self._reached = np.array([np.minimum(self._reached[0], self._place), np.maximum(self._reached[1], self._place)])

    def flush_into(self, archive: FrameArchive) -> None:
        """Keep the views at both ends, as if the input ended here."""
        for index, frame, _ in [*self._opening, *self._closing] if self._watch.has_fixed else ():
            archive.keep(index, frame(), Reason.VIEW)

    def _keeps_view(self, index: int, frame: Frame, keyframe: int) -> bool:
        movement = self._watch.movement
        most = 1 if self._always else _FRAMES
        most *= 1 if movement or self._counts[keyframe] < _ENOUGH_VIEWS else _QUIET_FACTOR
        is_due = self._frames >= most or self._travelled - self._latest_travelled > _SPACING
        is_kept = (movement or self._always) and is_due and self._archive.offer(index, frame, Reason.VIEW, keyframe)
        self._counts[keyframe] += is_kept
        return is_kept

    def _is_new_piece(self, pose: RelativePose, frame: Frame) -> bool:
        """Whether the frame lies past all views so far, in a scene with depth. Near things may pass for movement."""
        if self._travelled < self._flat_until and not self._watch.movement:
            return False
        is_past = max(*(self._reached[0] - self._place), *(self._place - self._reached[1])) >= _PIECE_SPACING
        if not is_past and (self.saw_depth or self._travelled < _PIECE_SPACING):
            return False
        depth = np.inf if self._watch.movement else pose.depth(frame.size)
        self._flat_until = self._travelled + _PIECE_SPACING * (depth < _DEEP / 2)
        self.saw_depth |= depth > _DEEP
        return is_past and depth > _DEEP

    def _hold(self, index: int, frame: Frame) -> None:
        most, travelled = _END_BYTES // frame.luma.nbytes, self._travelled
        spacing = max(_END_SPACING, _END_LENGTH / max(most, 1))
        if travelled < _END_LENGTH:
            if most and travelled - (self._opening[-1].travelled if self._opening else 0) > spacing:
                self._opening.append(_Waiting(index, self._archive.set_aside(frame), travelled))
        elif not self._watch.has_fixed:
            self._closing.clear()
            if travelled > _DOUBT_LENGTH:
                self._opening.clear()
        elif not self._closing or travelled - self._closing[-1].travelled > spacing:
            self._closing.append(_Waiting(index, lambda: frame, travelled))
            while len(self._closing) > most or (self._closing and self._closing[0].travelled < travelled - _END_LENGTH):
                self._closing.popleft()
