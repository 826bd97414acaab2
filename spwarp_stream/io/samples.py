"""A picture's pixels as the integers that a file holds."""

import numpy as np

from ..runtime.types import Mask, Pixels


def file_samples(image: Pixels, alpha: Mask | None) -> Pixels:
    """With alpha as the last channel."""
    if image.dtype.kind == "f":
        image = np.rint(image.astype(np.float32) * 65535).astype(np.uint16)
    if alpha is None:
        return image
    return np.dstack([image, alpha * image.dtype.type(np.iinfo(image.dtype).max)])
