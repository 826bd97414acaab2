"""Local tone mapping of a fused bracket, for a view whose range one curve would flatten, such as a room and its window.

As in Durand and Dorsey's method, only a base layer of large shapes is compressed, and detail keeps its
contrast. He's guided filter gives that layer, with the edges of the shapes kept.
"""

import numpy as np

from ...imaging.pyramid import blur
from ...imaging.resizing import expand, shrink
from ...runtime.types import Array, Pixels

_HALVINGS = 2  # the filter is fitted on a smaller copy
_SIGMA = 0.025  # of the diagonal: anything smaller is detail
_EDGE = 0.5  # log brightness: a step of more than this belongs to the base layer
_DARK = 4.0  # grey levels: added before the logarithm, so that noise in black is no edge
_SHADOW_QUANTILE, _VISIBLE = 0.35, 64.0  # a picture with so much under that grey level is lifted
_HIGHLIGHT_QUANTILE, _BRIGHT = 0.95, 185.0  # one with so much past white is dimmed to that level, to leave detail room
_MIDDLE = 110.0  # grey levels: what stays as it is
_ROWS_AT_ONCE = 256  # keeps the float copies small


def compress_locally(pixels: Pixels, unit: float, white: float, gains: tuple[float, float]) -> None:
    """In place, on uint16 ``pixels`` that clip at ``white``, and in which a grey level is ``unit`` counts.

    ``gains`` are the least and the most: those of the shortest exposure and of the longest.
    """
    (height, width), step = pixels.shape[:2], 1 << _HALVINGS
    small = shrink(pixels, (-(-width // step), -(-height // step))) * np.float32(257 / unit)
    guide, peaks = np.log(small.mean(axis=2) + np.float32(_DARK)), small.max(axis=2)
    shadows, highlights = np.quantile(guide, [_SHADOW_QUANTILE, _HIGHLIGHT_QUANTILE])
    lift = np.clip(np.log(_VISIBLE + _DARK) - shadows, 0, np.log(gains[1]))
    is_burnt = np.quantile(peaks, _HIGHLIGHT_QUANTILE) > 255
    dimming = np.clip(np.log(_BRIGHT) - highlights, np.log(gains[0]), 0) * is_burnt
    if not lift and not dimming:
        return
    middle = np.log(_MIDDLE)
    # Each end is far enough from the middle that the curve keeps half of its slope.
    levels = min(shadows, middle - 2 * lift), middle, max(highlights, middle - 2 * dimming)
    coefficients = _guided_filter(guide, max(_SIGMA * np.hypot(*guide.shape), 1))
    for _ in range(_HALVINGS):
        coefficients = expand(coefficients)
    for top in range(0, height, _ROWS_AT_ONCE):
        rows = pixels[top : top + _ROWS_AT_ONCE]
        slope, offset = coefficients[:, top : top + len(rows), :width]
        base = slope * np.log(rows.mean(axis=2, dtype=np.float32) / unit + _DARK) + offset
        rows[:] = np.minimum(rows * np.exp(np.interp(base, levels, (lift, 0, dimming)))[..., None] + 0.5, white)


def _guided_filter(image: Array, sigma: float) -> Array:
    """(2, h, w): the filtered image is the first times the image, plus the second."""
    mean = blur(image, sigma)
    variance = np.maximum(blur(image * image, sigma) - mean * mean, 0)
    slope = variance / (variance + np.float32(_EDGE**2 / 4))
    return np.array([blur(slope, sigma), blur((1 - slope) * mean, sigma)])
