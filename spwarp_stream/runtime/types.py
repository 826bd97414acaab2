"""Names for the types that all layers share."""

from os import PathLike
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Size = tuple[int, int]  # width, height
Box = tuple[int, int, int, int]  # left, top, right, bottom; the last two are exclusive
AnyPath = str | PathLike[str]
