"""What is remembered of every input frame, to say afterwards what became of it."""

from dataclasses import dataclass, field

from ..imaging.frame import Frame, FrameShape, UnreadableFrame


@dataclass
class InputLog:
    origin: str = "the input"  # how messages name the source
    count: int = 0
    shapes: dict[int, FrameShape] = field(default_factory=dict)
    names: dict[int, str] = field(default_factory=dict)  # of frames that are files of their own
    skipped: dict[int, str] = field(default_factory=dict)  # why each unusable frame is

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

    def named(self, index: int, reason: object) -> str:
        return f"{self.names[index]}: {reason}" if index in self.names else str(reason)
