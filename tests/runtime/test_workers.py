"""The caller of a map is one of its threads."""

import threading
from contextlib import closing

import pytest

from spwarp_stream.runtime.workers import Workers


def test_two_threads_are_the_caller_and_one_more():
    both = threading.Barrier(2, timeout=30)

    def meet(number):
        both.wait()
        return number, threading.get_ident()

    with closing(Workers(2)) as workers:
        numbers, threads = zip(*workers.map(meet, range(2)), strict=True)
    assert numbers == (0, 1)
    assert threading.get_ident() in threads


def test_a_busy_pool_leaves_the_work_to_the_caller_and_errors_keep_their_turn():
    released = threading.Event()
    with closing(Workers(2)) as workers:
        busy = workers.submit(lambda: released.wait(30))
        results = workers.imap(lambda number: 6 // number, [3, 2, 0, 1])
        assert [next(results), next(results)] == [2, 3]
        with pytest.raises(ZeroDivisionError):
            next(results)
        released.set()
        assert busy.result()
