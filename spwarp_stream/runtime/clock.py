"""Time spent in each stage of one stitch."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter


class Clock:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._inner = 0.0

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the block's wall time, less that of the stages inside it."""
        outer, self._inner, started = self._inner, 0.0, perf_counter()
        try:
            yield
        finally:
            elapsed = perf_counter() - started
            self.seconds[name] = self.seconds.get(name, 0.0) + elapsed - self._inner
            self._inner = outer + elapsed
