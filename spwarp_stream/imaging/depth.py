"""Pictures of any depth as the 8 bits that a screen shows."""

import colorsys

import numpy as np

from ..runtime.types import Pixels

CLIPPED = 245  # grey levels: compression leaves a burnt-out channel anywhere above this
_FEW_BITS = 1 << 14  # 16-bit values that all lie under this come from a sensor with fewer bits


def white_level(image: Pixels) -> float:
    """The value to show as white. A picture that would look nearly black is stretched to its brightest."""
    if image.dtype == np.uint16:
        brightest = int(image.max())
        return max(brightest, 255) if brightest < _FEW_BITS else 65535
    return 255 if image.dtype == np.uint8 else 1


def to_8_bits(image: Pixels, white: float) -> Pixels:
    if image.dtype == np.uint8:
        return image
    if image.dtype == np.uint16:
        return np.asarray(to_8_bits(np.arange(65536.0), white)[image])
    return np.asarray(np.rint(image * np.float32(255 / white)).clip(0, 255).astype(np.uint8))


def in_false_colour(image: Pixels) -> Pixels:
    """(H, W, C) channels as 8-bit RGB: each is stretched to its brightest, and added in a hue of its own."""
    count, shown = image.shape[2], np.zeros((*image.shape[:2], 3), np.uint8)
    hues = np.array([colorsys.hsv_to_rgb(number / max(count, 3), 1, 1) for number in range(count)])
    for plane, tint in zip(np.moveaxis(image, 2, 0), hues / hues.sum(axis=0).clip(1), strict=True):
        grey = np.rint(plane * np.float32(255 / max(float(plane.max()), 1e-6))).astype(np.uint8)
        shown += (np.arange(256)[:, None] * tint).astype(np.uint8)[grey]
    return shown
