"""Telling captions from subjects. Subtitles come and go, so they are not among what is fixed in all frames.

A caption's edges are at the same place in the frame a while before or after, though the scene has moved.
"""

import numpy as np

from ..render.coarse import CoarseCanvas, WarpedKeyframe
from ..runtime.types import Array, Indices, Mask

_FRAMES_APART = 6  # a caption stays for twice this at least, and a followed subject strays by a pixel in it
_LEAST_SHIFT = 8  # coarse pixels of the scene meanwhile: more than a letter's width
_LEAST_LIKENESS = 0.8  # of gradients; the scene behind the letters takes away some
_LEAST_ON_EACH_AXIS = 0.4  # likewise: a long subject that slides along itself keeps the edges of one axis


def are_captions(coarse: CoarseCanvas, view: int, pieces: Indices, count: int) -> Mask:
    """For each of the ``count`` labels in ``pieces``, which lies over the view's box and is 0 for the scene."""
    captions, own = np.zeros(count, bool), coarse.warped[view]
    places, labels = own.source()[:, pieces > 0], pieces[pieces > 0]
    before = [other for other in coarse.warped if other <= view - _FRAMES_APART]
    after = [other for other in coarse.warped if other >= view + _FRAMES_APART]
    for other in (coarse.warped[other] for other in before[-1:] + after[:1]):
        if np.abs(np.subtract(other.box, own.box)).max() > _LEAST_SHIFT and other.grid.size == own.grid.size:
            a, b = _gradients(own, places), _gradients(other, places)
            products, energies = (
                np.array([np.bincount(labels, axis, count) for axis in x]) for x in (a * b, (a * a + b * b) / 2)
            )
            is_alike = products.sum(axis=0) > _LEAST_LIKENESS * energies.sum(axis=0)
            captions |= is_alike & (products >= _LEAST_ON_EACH_AXIS * energies).all(axis=0)
    return captions


def _gradients(view: WarpedKeyframe, places: Array) -> Array:
    """(2, N) in grey, at (2, N) x and y of the frame."""
    pixels = view.image.pixels()
    x, y = (
        ((along + 0.5) * (cells / side)).astype(int).clip(1, max(cells - 2, 1))
        for along, cells, side in zip(places, pixels.shape[1::-1], view.grid.size, strict=True)
    )
    grey = np.pad(pixels[..., pixels.shape[2] // 2].astype(np.float32), (0, 2))  # green will do
    return np.array([grey[y, x + 1] - grey[y, x - 1], grey[y + 1, x] - grey[y - 1, x]])
