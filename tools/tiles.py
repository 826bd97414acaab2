"""Tiles of an endless rendered specimen, as a motorised stage takes them."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import ndimage

from spwarp_stream.runtime.types import Array, Points

_PERIODS = 601, 809, 1013  # pixels, of three textures. They share no factor, so their sum never repeats
_GRAINS = 1.3, 3.0, 7.0  # pixels, as sigmas


@cache
def _textures() -> list[Array]:
    random = np.random.default_rng(0)
    noises = (random.normal(size=(period, period)) for period in _PERIODS)
    smooth = (ndimage.gaussian_filter(noise, grain, mode="wrap") for noise, grain in zip(noises, _GRAINS, strict=True))
    return [(each / each.std()).astype(np.float32) for each in smooth]


def tile(corner: Points, side: int) -> Array:
    """uint8, with its first pixel at that x and y, which need not be whole."""
    (left, top), fraction, margin = np.floor(corner).astype(int), corner % 1, 4
    rows, columns = (np.arange(start - margin, start + side + margin) for start in (top, left))
    total = sum(texture.take(rows, 0, mode="wrap").take(columns, 1, mode="wrap") for texture in _textures())
    shifted = ndimage.shift(total, -fraction[::-1], mode="nearest") if fraction.any() else np.asarray(total)
    return np.asarray(120 + 22 * shifted[margin:-margin, margin:-margin]).clip(0, 255).astype(np.uint8)


def stage(columns: int, rows: int, side: int, share: float, error: float) -> tuple[Points, Points]:
    """The stated corners, row by row, of tiles that overlap by that ``share``; and the true ones."""
    stated = np.indices((rows, columns))[::-1].reshape(2, -1).T * side * (1 - share)
    return stated, stated + np.random.default_rng(1).uniform(-error, error, stated.shape)


def tiles(corners: Points, side: int) -> Iterator[Array]:
    return (tile(corner, side) for corner in corners)
