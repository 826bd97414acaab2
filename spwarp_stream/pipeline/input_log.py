"""What is remembered of every input frame, to say afterwards what became of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import PurePath
from typing import NamedTuple

from ..imaging.frame import Frame, FrameShape, UnreadableFrame

_MOST_LISTED = 6  # files or runs of frames, in one message


class Clock(NamedTuple):
    """Of a video file."""

    start: float  # seconds into the file, of frame 0
    rate: float  # frames a second

    def span(self, first: int, last: int) -> str:
        """In seconds, without the unit."""
        return " to ".join(dict.fromkeys(f"{self.start + index / self.rate:.1f}" for index in (first, last)))


@dataclass
class InputLog:
    origin: str = "the input"  # how messages name the source
    count: int = 0
    shapes: dict[int, FrameShape] = field(default_factory=dict)
    names: dict[int, str] = field(default_factory=dict)  # of frames that are files of their own
    skipped: dict[int, str] = field(default_factory=dict)  # why each unusable frame is
    clock: Clock | None = None  # if the input is one video

    def add(self, frame: Frame | UnreadableFrame) -> int:
        """Returns the frame's index."""
        index, self.count = self.count, self.count + 1
        if isinstance(frame, UnreadableFrame):
            self.skipped[index] = frame.reason
        else:
            self.shapes[index] = frame.shape
            if frame.is_file:
                self.names[index] = frame.name
        return index

    @property
    def usable(self) -> int:
        return self.count - len(self.skipped)

    @property
    def unreadable(self) -> list[str]:
        return [reason for index, reason in self.skipped.items() if index not in self.shapes]

    def describe(self, frames: Sequence[int]) -> str:
        """As the user knows them: by their files' names, or by the seconds of a clip. ``frames`` are in order."""
        ends = sorted({frames[0], frames[-1]})
        if all(index in self.names for index in frames):
            return " and ".join(PurePath(self.names[index]).name for index in ends)
        if self.clock:
            return f"{self.clock.span(frames[0], frames[-1])} s of the clip"
        return f"frame{'s' * (len(ends) - 1)} {' and '.join(map(str, ends))}"

    def describe_all(self, frames: Sequence[int]) -> str:
        """As ``describe``, for frames that need not follow each other."""
        runs = [[index for _, index in run] for _, run in groupby(enumerate(frames), lambda item: item[1] - item[0])]
        if all(index in self.names for index in frames):
            return _some([PurePath(self.names[index]).name for index in frames])
        if clock := self.clock:
            return _some(list(dict.fromkeys(clock.span(run[0], run[-1]) for run in runs))) + " s"
        spans = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
        return f"frame{'s' * (len(frames) > 1)} {_some(spans)}"

    def named(self, index: int, reason: object) -> str:
        return f"{self.names[index]}: {reason}" if index in self.names else str(reason)


def _some(items: list[str]) -> str:
    return ", ".join(items[:_MOST_LISTED] + ["..."] * (len(items) > _MOST_LISTED))
