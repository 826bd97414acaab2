"""Maxima and sums over the neighbours of each pixel or cell."""

import numpy as np

from ..runtime.types import Array, Mask


def dilated(image: Array, steps: int) -> Array:
    """The maximum over squares of side 2·steps + 1."""
    for _ in range(steps):
        wide = image.copy()
        np.maximum(wide[:, 1:], image[:, :-1], out=wide[:, 1:])
        np.maximum(wide[:, :-1], image[:, 1:], out=wide[:, :-1])
        image = wide.copy()
        np.maximum(image[1:], wide[:-1], out=image[1:])
        np.maximum(image[:-1], wide[1:], out=image[:-1])
    return image


def closed(mask: Mask, steps: int) -> Mask:
    """With gaps up to 2·steps wide filled."""
    pad = steps + 1
    return ~dilated(~dilated(np.pad(mask, pad), steps), steps)[pad:-pad, pad:-pad]


def neighbour_sums(values: Array) -> Array:
    padded = np.pad(values, 1)
    return np.asarray(padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:])
