"""Names for the types that all layers share.

The array aliases are all one type to a checker. They tell the reader the shape and the unit.
Coordinates are x, y in pixels, with pixel centres on integers.
"""

from os import PathLike
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]  # for kernels' buffers, and what has no name below
Points: TypeAlias = Array  # (..., 2) float: positions or offsets
Lines: TypeAlias = Array  # (..., 2 ends, 2) float: line segments
Rays: TypeAlias = Array  # (..., 3) float: directions, or homogeneous points
Homography: TypeAlias = Array  # (..., 3, 3) float, named as a_from_b
Rotation: TypeAlias = Array  # (..., 3, 3) float
Pixels: TypeAlias = Array  # (H, W, channels): an image in colour, or in grey with one channel
GreyImage: TypeAlias = Array  # (H, W) float32 in 0..255
Mask: TypeAlias = Array  # bool: (H, W) for an image, (N,) for points
Indices: TypeAlias = Array  # integers that index another array

Size = tuple[int, int]  # width, height
Box = tuple[int, int, int, int]  # left, top, right, bottom; the last two are exclusive
AnyPath = str | PathLike[str]
