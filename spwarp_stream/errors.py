"""The exceptions and the warning that the library raises."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class StitchError(Exception):
    """No panorama could be made. The base of all errors here; the message names the cause.

    Examples
    --------
    >>> import spwarp_stream as sp
    >>> try:
    ...     sp.stitch("sample_data/photos/1.jpg")
    ... except sp.StitchError as error:
    ...     print(type(error).__name__, error)
    AlignmentError sample_data/photos/1.jpg: only one frame; a panorama needs at least two that overlap
    """


class InputError(StitchError):
    """A file or an array cannot be read as frames, or as a layout."""


class OptionError(StitchError, ValueError):
    """An option has a value that it does not accept."""


class AlignmentError(StitchError):
    """The frames were read, but do not add up to a panorama."""


class LimitError(StitchError):
    """An input or the canvas is larger than ``max_megapixels`` allows, or the process may map too little memory."""


class OutputError(StitchError):
    """A file cannot be written."""


class StitchWarning(UserWarning):
    """A panorama was made, but it has a flaw that shows, or input was damaged or left out.

    Examples
    --------
    >>> import warnings
    >>> import spwarp_stream as sp
    >>> with warnings.catch_warnings(action="error", category=sp.StitchWarning):  # accept nothing doubtful
    ...     panorama = sp.stitch("sample_data/photos")
    """


_collector: ContextVar[Callable[[str], None] | None] = ContextVar("collector", default=None)


def warn(message: str) -> None:
    """Issue a ``StitchWarning`` at the caller's own line."""
    if collect := _collector.get():
        return collect(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and str(frame.f_globals.get("__package__")).partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, StitchWarning, stacklevel=level)


@contextmanager
def collected_warnings(show: Callable[[str], None] | None = None) -> Iterator[list[str]]:
    """Gather this context's warnings instead. Unlike ``warnings.catch_warnings``, it is safe among threads."""
    messages: list[str] = []

    def collect(message: str) -> None:
        if message not in messages:  # a clip that is played is read twice
            messages.append(message)
            if show:
                show(message)

    token = _collector.set(collect)
    try:
        yield messages
    finally:
        _collector.reset(token)
