"""The one loop that drives a source."""

from collections.abc import Generator
from contextlib import closing
from typing import Protocol, TypeVar

from ..imaging.frame import Frame, UnreadableFrame
from ..io.source import Source
from ..runtime.timing import StageTimer
from ..runtime.workers import Workers

Prepared = TypeVar("Prepared")
Outcome = TypeVar("Outcome", covariant=True)


class FrameSink(Protocol[Prepared, Outcome]):
    workers: Workers
    timer: StageTimer

    def prepare(self, frame: Frame | UnreadableFrame) -> Prepared:
        """The work that needs no other frame. It may run early, on any thread."""

    def add(self, prepared: Prepared) -> Outcome:
        """Called for each frame in order."""


def feed(source: Source, sink: FrameSink[Prepared, Outcome]) -> Generator[Outcome, None, None]:
    """Pull one frame for each outcome that is asked for. Closing the generator closes the source."""
    with closing(source.frames(sink.workers, sink.prepare)) as frames:
        while True:
            with sink.timer.stage("read"):
                prepared = next(frames, None)
            if prepared is None:
                return
            yield sink.add(prepared)
