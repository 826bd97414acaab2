"""Time spent in each stage of one stitch."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter


class StageTimer:
    """Stages on different threads overlap, so they can add up to more than the whole took."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._thread = threading.local()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the block's wall time, less that of the stages inside it."""
        outer, self._thread.inner, started = getattr(self._thread, "inner", 0.0), 0.0, perf_counter()
        try:
            yield
        finally:
            elapsed = perf_counter() - started
            self.seconds[name] = self.seconds.get(name, 0.0) + elapsed - self._thread.inner
            self._thread.inner = outer + elapsed
