"""One stretch of a clip in which something slides through the frame along one axis: a train, a belt or a page."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Self

from ..imaging.frame import Frame, FrameShape

_LONG_GAP = 2  # spacings: a frame this far from the last keyframe may share too little with it


@dataclass
class _End:
    """How far the scan has reached in one direction."""

    keyframe_reach: float
    reach: float
    furthest: tuple[int, Frame] | None = None  # the frame that reached it, unless that is a keyframe already


@dataclass(eq=False)
class LinearScan:
    """Places frames on what slides, and makes keyframes of those that show a new part of it.

    Going back or standing still adds none, so the keyframes follow the length of what slides and not of the clip.
    """

    shape: FrameShape
    axis: int  # 0 for across the frame, 1 for up or down
    spacing: float  # pixels between keyframes
    offsets: dict[int, complex] = field(default_factory=dict)  # by frame: x + iy of its corner on what slides
    keyframes: list[int] = field(default_factory=list)
    originals: dict[int, int] = field(default_factory=dict)  # by frame that only repeats another
    _unstored: list[tuple[int, Frame]] = field(default_factory=list)
    _ends: dict[int, _End] = field(default_factory=dict)  # by direction, -1 or 1

    @property
    def frame_length(self) -> int:
        return self.shape.size[self.axis]

    @property
    def travel(self) -> float:
        """Pixels between the two furthest frames."""
        return sum(end.reach for end in self._ends.values())

    @property
    def may_be_a_camera(self) -> bool:
        """Whether a camera that slides over a flat picture would give the same frames."""
        return False

    def along(self, offset: complex) -> float:
        return offset.imag if self.axis else offset.real

    def add(self, index: int, offset: complex, frame: Frame | None = None) -> None:
        """Without its ``frame`` an index is placed, but cannot become a keyframe."""
        self.offsets[index] = offset
        if frame is None:
            return
        position = self.along(offset)
        if not self._ends:
            self._ends = {side: _End(side * position, side * position) for side in (-1, 1)}
            self._keep(index, frame)
        for side, end in self._ends.items():
            reach = side * position
            if reach <= end.reach:
                continue
            if reach - end.keyframe_reach >= _LONG_GAP * self.spacing:
                self._keep_furthest(end)
            end.reach, end.furthest = reach, (index, frame)
            if reach - end.keyframe_reach >= self.spacing:
                self._keep_furthest(end)

    def finished(self, originals: Mapping[int, int]) -> Self:
        """A copy with the ends kept, in which each repeated frame lies where its original does."""
        other = copy(self)
        other.offsets, other.keyframes, other._unstored = dict(self.offsets), list(self.keyframes), []
        other._ends = {side: replace(end) for side, end in self._ends.items()}
        other.keep_ends()
        other.originals = {index: original for index, original in originals.items() if original in self.offsets}
        other.offsets |= {index: self.offsets[original] for index, original in other.originals.items()}
        return other

    def keep_ends(self) -> None:
        """Make keyframes of the furthest frames, which alone show the ends."""
        for end in self._ends.values():
            self._keep_furthest(end)

    def take_new_keyframes(self) -> list[tuple[int, Frame]]:
        taken, self._unstored = self._unstored, []
        return taken

    def _keep_furthest(self, end: _End) -> None:
        if end.furthest:
            self._keep(*end.furthest)
            end.keyframe_reach, end.furthest = end.reach, None

    def _keep(self, index: int, frame: Frame) -> None:
        self.keyframes.append(index)
        self._unstored.append((index, frame))
