"""The exceptions and the warning that the library raises."""

import warnings


class StitchError(Exception):
    """No panorama could be made. The message names the cause."""


class InputError(StitchError):
    """A file or an array cannot be read as frames, or as a layout."""


class OptionError(StitchError, ValueError):
    """An option has a value that it does not accept."""


class AlignmentError(StitchError):
    """The frames were read, but do not add up to a panorama."""


class LimitError(StitchError):
    """An input or the canvas is larger than ``max_megapixels`` allows."""


class OutputError(StitchError):
    """A file cannot be written."""


class StitchWarning(UserWarning):
    """A panorama was made, but input was damaged or left out."""


def warn(message: str) -> None:
    warnings.warn(message, StitchWarning, stacklevel=2)
