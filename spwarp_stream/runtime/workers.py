"""The threads of one stitcher, and keeping BLAS from adding its own."""

import os
import queue
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import partial
from typing import Any, Generic, TypeVar

from .limits import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_POLL_SECONDS = 0.2  # soon enough to feel like an answer
_FORK_WAIT_SECONDS = 10  # a bound, so that a stuck task cannot hang a fork
_BACKGROUND_TASKS: weakref.WeakSet[Future[None]] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):  # in the child, nothing would finish these tasks
    os.register_at_fork(before=lambda: wait(list(_BACKGROUND_TASKS), timeout=_FORK_WAIT_SECONDS))


def patient_get(items: "queue.Queue[Item] | queue.SimpleQueue[Item]") -> Item:
    """Wait for a queue's next item, in steps, since on Windows Ctrl-C does not interrupt a wait."""
    while True:
        with suppress(queue.Empty):
            return items.get(timeout=_POLL_SECONDS)


class _Job(Generic[Result]):
    def __init__(self, task: Callable[[], Result], pool: ThreadPoolExecutor) -> None:
        self._task, self.future = task, pool.submit(copy_context().run, task)

    def take_over(self) -> None:
        """Run it on this thread, unless another has begun to."""
        if self.future.cancel():
            self.future = Future()
            try:
                self.future.set_result(self._task())
            except Exception as error:  # raised in its turn
                self.future.set_exception(error)


def _first_result(jobs: deque[_Job[Result]]) -> Result:
    for job in jobs:
        if jobs[0].future.done():
            break
        job.take_over()
    return jobs.popleft().future.result()


class Workers:
    """Maps a function over items on threads. Results keep their order, whatever the number of threads.

    The caller is one of the threads: rather than wait, it takes on items. Each thread has a heap of its own to fill.
    """

    def __init__(self, threads: int | None = None) -> None:
        self.count = threads or usable_cores()
        self._pool = ThreadPoolExecutor(max(self.count - 1, 1), "spwarp")
        self._background = ThreadPoolExecutor(1, "spwarp-aside")
        self._process = os.getpid()

    @property
    def _serial(self) -> bool:
        return self.count == 1 or self._process != os.getpid()  # a fork leaves the threads behind

    def run_in_background(self, task: Callable[[], None]) -> Future[None]:
        """Run a task on the one background thread, after those before it. It may use ``map``."""
        if self._serial:
            return self.submit(task)
        future = self._background.submit(copy_context().run, task)
        _BACKGROUND_TASKS.add(future)
        return future

    def submit(self, task: Callable[[], Result]) -> Future[Result]:
        """Like ``run_in_background``, but on the pool, so the task must not use ``map``."""
        if not self._serial:
            return self._pool.submit(task)
        done: Future[Result] = Future()
        done.set_result(task())
        return done

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        items = list(items)
        return list(self.imap(function, items, len(items)) if len(items) > 1 else map(function, items))

    def imap(self, function: Callable[[Item], Result], items: Iterable[Item], depth: int = 0) -> Iterator[Result]:
        """Like ``map``, but lazy: at most ``depth`` items, or one per thread, are worked on early."""
        if self._serial:
            yield from map(function, items)
            return
        jobs: deque[_Job[Result]] = deque()
        try:
            for item in items:
                jobs.append(_Job(partial(function, item), self._pool))
                if len(jobs) > (depth or self.count):
                    yield _first_result(jobs)
            while jobs:
                yield _first_result(jobs)
        finally:
            for job in jobs:
                job.future.cancel()

    def close(self) -> None:
        self._background.shutdown()
        self._pool.shutdown(cancel_futures=True)


class _SerialBlas:
    """BLAS threads would compete with ours and make sums depend on the core count.

    The setting is process-wide, so it is counted: the last user restores it.
    """

    def __init__(self) -> None:
        self._controller: Any = None
        self._limit: Any = None
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._controller is None:
                import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
                from threadpoolctl import ThreadpoolController

                self._controller = ThreadpoolController().select(user_api="blas")
            if self._users == 0:
                self._limit = self._controller.limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limit.restore_original_limits()


serial_blas = _SerialBlas()
