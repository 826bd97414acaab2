"""The ``progress`` argument: a function of the caller's, or True for a bar."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..options import require

Report = Callable[[Any], object]


def check_progress(progress: Any) -> None:
    require(
        progress is None or isinstance(progress, bool) or callable(progress), "progress", progress, "True or a function"
    )


@contextmanager
def reporting(progress: Report | bool | None, total: int | None, unit: str) -> Iterator[Report | None]:
    """Yields the function to call after each step, if any."""
    if not isinstance(progress, bool):
        yield progress
    elif not progress:
        yield None
    else:
        # In a notebook this is a widget, or, where none are installed, a warning and then the same bar as text.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "IProgress not found")
            from tqdm.auto import tqdm

        with tqdm(total=total, unit=unit) as bar:
            yield lambda _: bar.update()
