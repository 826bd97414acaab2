"""Local tone mapping of a fused bracket, for a view whose range one curve would flatten, such as a room and its window.

As in Durand and Dorsey's method, only a base layer of large shapes is compressed, and detail keeps its
contrast. Chen, Paris and Durand's bilateral grid gives that layer, with the edges of the shapes kept.
"""

import numpy as np

from ...imaging.pyramid import blur
from ...imaging.resizing import shrink, size_within
from ...runtime.jit import kernel
from ...runtime.types import Array, Pixels

_SMALL_PIXELS = 100_000  # of the copy from which the grid is made
_CELL = 0.025  # of the diagonal: the grid's spacing and its blur. Anything smaller is detail
_BIN = 0.35  # log brightness, likewise: a step of three times this belongs wholly to the base layer
_OWN_WEIGHT = 0.01  # of a pixel, for a place in the grid that has none near
_DARK = 4.0  # grey levels: added before the logarithm, so that noise in black is no edge
_SHADOW_QUANTILE, _VISIBLE = 0.35, 72.0  # a picture with so much under that grey level is lifted
_HIGHLIGHT_QUANTILE, _BRIGHT = 0.995, 220.0  # one with so much past white is dimmed to that level, to leave detail room
_MIDDLE = 110.0  # grey levels: what stays as it is
_BENDS = np.geomspace(100, 0.01, 60)  # per unit of log brightness: of the curves that highlights may be given


def compress_locally(pixels: Pixels, unit: float, white: float, gains: tuple[float, float]) -> None:
    """In place, on uint16 ``pixels`` that clip at ``white``, and in which a grey level is ``unit`` counts.

    ``gains`` are the least and the most: those of the shortest exposure and of the longest.
    """
    small = shrink(pixels, size_within((pixels.shape[1], pixels.shape[0]), _SMALL_PIXELS)) * np.float32(257 / unit)
    guide = np.log(small.max(axis=2) + np.float32(_DARK))  # the brightest channel is the first to clip
    shadows, highlights = np.quantile(guide, [_SHADOW_QUANTILE, _HIGHLIGHT_QUANTILE])
    lift = np.clip(np.log(_VISIBLE + _DARK) - shadows, 0, np.log(gains[1]))
    dimming = max(np.log(_BRIGHT) - highlights, np.log(gains[0])) if highlights > np.log(255 + _DARK) else 0
    if not lift and not dimming:
        return
    middle = np.log(_MIDDLE)
    # Shadows are far enough from the middle to keep half of their slope. Highlights lose theirs bit by bit.
    span = max(highlights - middle, 0.1)
    bend = np.interp(span + dimming, np.log1p(_BENDS * span) / _BENDS, _BENDS)
    excess = np.linspace(0, 2 * span, 32)
    levels = np.r_[min(shadows, middle - 2 * lift), middle + excess]
    log_gains = np.r_[lift, np.maximum(np.log1p(bend * excess) / bend - excess, np.log(gains[0])) * (dimming < 0)]
    _apply_gains(np.exp(np.interp(_base_layer(guide), levels, log_gains), dtype=np.float32), unit, white, pixels)


def _base_layer(guide: Array) -> Array:
    """(bins, rows, columns), from black up and from corner to corner: the mean of the pixels near each place."""
    (height, width), cell = guide.shape, _CELL * np.hypot(*guide.shape)
    bins = np.rint((guide - np.log(_DARK)) / _BIN).astype(int)
    shape = int(bins.max()) + 2, round(height / cell) + 2, round(width / cell) + 2
    y, x = (
        np.rint(np.linspace(0, count - 1, side)).astype(int) for count, side in zip(shape[1:], guide.shape, strict=True)
    )
    cells = ((bins * shape[1] + y[:, None]) * shape[2] + x).ravel()
    across_bins = np.exp(-0.5 * np.subtract.outer(*[np.arange(shape[0])] * 2) ** 2)

    def smoothed(values: Array | None) -> Array:
        planes = np.bincount(cells, values, np.prod(shape)).reshape(shape).astype(np.float32)
        return np.tensordot(across_bins, [blur(plane, 1) for plane in planes], 1)

    own = np.log(_DARK) + _BIN * np.arange(shape[0])[:, None, None]  # where no pixel is near
    return np.asarray((smoothed(guide.ravel()) + _OWN_WEIGHT * own) / (smoothed(None) + _OWN_WEIGHT))


@kernel("f4[3] f4 f4 u2[3]!", rare=True)
def _apply_gains(gains: Array, unit: float, white: float, pixels: Array) -> None:
    f, (height, width, channels), (bins, rows, columns) = np.float32, pixels.shape, gains.shape
    line = np.empty((bins, columns), np.float32)
    for y in range(height):
        down = (y + 0.5) / height * (rows - 1)
        for k in range(bins):
            for column in range(columns):
                above = gains[k, int(down), column]
                line[k, column] = above + f(down - int(down)) * (gains[k, int(down) + 1, column] - above)
        for x in range(width):
            peak = f(0)
            for c in range(channels):
                peak = max(peak, f(pixels[y, x, c]))
            level = min(np.log(peak / f(unit * _DARK) + f(1)) * f(1 / _BIN), f(bins - 1.001))
            across = f((x + 0.5) / width * (columns - 1))
            k, column = int(level), int(across)
            lower = line[k, column] + (across - column) * (line[k, column + 1] - line[k, column])
            upper = line[k + 1, column] + (across - column) * (line[k + 1, column + 1] - line[k + 1, column])
            for c in range(channels):
                pixels[y, x, c] = min(pixels[y, x, c] * (lower + (level - k) * (upper - lower)) + 0.5, white)
