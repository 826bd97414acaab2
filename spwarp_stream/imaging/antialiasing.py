"""Shrinking for the finished picture. An average over areas is faster, but is softer and leaves moiré."""

import numpy as np
from PIL import Image

from ..runtime.types import Pixels, Size
from .neighbourhoods import dilated
from .resizing import shrink


def shrink_sharply(pixels: Pixels, size: Size) -> Pixels:
    """As ``shrink``, by Lanczos's filter. The result stays within the range of the averages around, so has no halo."""
    shrunk = shrink(pixels, size)
    for channel in range(pixels.shape[2]):
        plane, averages = Image.fromarray(pixels[..., channel].astype(np.float32)), shrunk[..., channel].copy()
        sharp = np.asarray(plane.resize(size, Image.Resampling.LANCZOS)) * np.float32(255 / np.iinfo(pixels.dtype).max)
        shrunk[..., channel] = sharp.clip(-dilated(-averages, 1), dilated(averages, 1))
    return shrunk
