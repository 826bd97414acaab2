"""OpenCV's order of channels and its ``VideoCapture``, without importing it."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from ..runtime.types import Array, Pixels

_ROWS_AT_ONCE = 64  # of a picture on disk


def swapped(item: Any) -> Any:
    """An array's BGR as RGB, or the other way. Grey, and anything that knows its own colours, stays as it is."""
    if hasattr(item, "getbands") or not (hasattr(item, "__array__") or hasattr(item, "__array_interface__")):
        return item
    pixels = np.asarray(item)
    if pixels.ndim != 3 or pixels.shape[2] not in (3, 4):
        return item
    return pixels[..., ::-1] if pixels.shape[2] == 3 else pixels[..., [2, 1, 0, 3]]


def as_bgr(image: Pixels) -> Pixels:
    """Contiguous, since OpenCV draws on nothing else. A picture on disk is changed there."""
    if not isinstance(image, np.memmap):
        return np.ascontiguousarray(swapped(image))
    for top in range(0, len(image), _ROWS_AT_ONCE):
        image[top : top + _ROWS_AT_ONCE] = swapped(image[top : top + _ROWS_AT_ONCE])
    return image


def is_capture(source: Any) -> bool:
    return not isinstance(source, Iterable) and all(hasattr(source, name) for name in ("isOpened", "read"))


def captured_frames(capture: Any) -> Iterator[Array]:
    """As RGB, from where the capture stands. It stays open."""
    if not capture.isOpened():
        raise InputError("the VideoCapture is not open; check its file or its camera's number")
    while (result := capture.read())[0]:
        yield swapped(result[1])
