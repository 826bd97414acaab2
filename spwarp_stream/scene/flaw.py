"""What is wrong in a finished picture."""

from dataclasses import dataclass
from typing import Literal

FlawCause = Literal["misalignment", "movement"]


@dataclass(frozen=True)
class Flaw:
    """A place in a panorama that no frame shows that way, and that could not be mended.

    Attributes
    ----------
    box : tuple of int
        Left, top, right and bottom in the picture's pixels.
    frames : tuple of int
        Indices of the frames that meet there.
    cause : {"misalignment", "movement"}
        The frames show the same thing at different places, or different things.

    Examples
    --------
    >>> import spwarp_stream as sp
    >>> sp.stitch("sample_data/photos").flaws
    []
    """

    box: tuple[int, int, int, int]
    frames: tuple[int, ...]
    cause: FlawCause
