"""Pictures of any depth as the 8 bits that a screen shows."""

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
