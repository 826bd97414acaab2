"""What the values of deep frames mean: where their white is, and whether they are measurements."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ...options import Switch
from ...runtime.types import Array
from ...scene.keyframe_image import KeyframeImage

_FEW_COUNTS = 900  # a photo from a sensor of 10 bits or more spans more
_PEDESTAL = 2  # times the span: a photo has shadows nearer to black
_SPAN_PERCENTILES = 1, 99  # dead pixels and hot spots aside
_SAMPLES = 64  # along each side of a frame


def are_values_kept(images: Collection[KeyframeImage], dtype: np.dtype[Any], exposure: Switch) -> bool:
    """On request, or for measurements: deep data that spans few counts, or lies on a pedestal as temperatures do."""
    if any(image.channels for image in images):  # whose mean says nothing of each one's gain
        return True
    if exposure != "auto" or dtype == np.uint8:
        return not exposure
    low, high = np.percentile(_some_counts(images), _SPAN_PERCENTILES)
    is_grey = all(image.pixels().shape[2] == 1 for image in images)
    return bool(high - low < _FEW_COUNTS or (is_grey and low > _PEDESTAL * (high - low)))


def sensor_white(images: Collection[KeyframeImage], dtype: np.dtype[Any]) -> float:
    """In grey levels. Sensors put 10, 12 or 14 bits into 16."""
    if dtype != np.uint16:
        return 255
    brightest = max(int(image.pixels().max()) * 65535 // np.iinfo(image.pixels().dtype).max for image in images)
    return ((1 << max(brightest.bit_length() + 1, 8) // 2 * 2) - 1) / 257


def _some_counts(images: Collection[KeyframeImage]) -> Array:
    found = []
    for image in images:
        pixels = image.pixels()
        some = tuple(slice(None, None, side // _SAMPLES + 1) for side in pixels.shape[:2])
        counts = pixels[some] if image.valid is None else pixels[some][image.valid()[some]]
        found.append(counts.ravel() * (65535 / np.iinfo(pixels.dtype).max))
    return np.concatenate([*found, [] if any(map(len, found)) else [0]])
