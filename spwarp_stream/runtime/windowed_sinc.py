"""Sharp samples of an image at sixteen places at once: a windowed sinc of six taps, with its ringing limited.

Each place filters its rows as whole vectors, and a transposition then lets all places filter their columns together.
A vector holds six greens, but only five reds and five blues. So along x the outer taps of those two are taken to differ
from green as their neighbours do, since colour has little fine detail. The image's border is repeated.
"""

from typing import Any

from .jit import helper
from .simd import LANES, floor, load, maximum, minimum, store, transpose
from .types import Array

_TAPS, _BEFORE = 6, 2  # and how many of those come before the pixel at or before the place
_TAPER = 11.5  # square pixels: stands for the sinc's further zeros, and puts samples within 0.005 px of their place
_PEAK_SLOPE = 0.5  # pixels for which the slopes on both sides of a peak may go on: halfway, where the two meet

# Where each vector, or each square of vectors, lies in the scratch array.
_COLUMN, _ROW, _WEIGHTS = 0, LANES, 2 * LANES
_BORDER = _WEIGHTS + _TAPS * LANES
_BY_PLACE = _BORDER + _TAPS * LANES
_BY_TAP = _BY_PLACE + LANES * LANES
SCRATCH_LENGTH = _BY_TAP + LANES * LANES


@helper
def _weight(distance: Any, cutoff: Any) -> Any:
    """A polynomial that is close to Lanczos's kernel of three lobes, and needs no sines."""
    square = distance * distance
    scaled = square * cutoff * cutoff
    taper = (1 - scaled * (1 / _TAPER)) * (1 - scaled * (1 / _TAPER))
    return (1 - scaled) * (1 - scaled * (1 / 4)) * (1 - scaled * (1 / 9)) * taper * taper * (1 - square * (1 / 9))


@helper
def _weights(offset: Any, cutoff: Any) -> Any:
    """For a place up to a pixel past the third tap."""
    a, b, c = _weight(offset + 2, cutoff), _weight(offset + 1, cutoff), _weight(offset, cutoff)
    d, e, f = _weight(offset - 1, cutoff), _weight(offset - 2, cutoff), _weight(offset - 3, cutoff)
    share = 1 / (a + b + c + d + e + f)
    return a * share, b * share, c * share, d * share, e * share, f * share


@helper
def _filtered(taps: Any, weights: Any) -> Any:
    """Within the range of the four inner taps, which leaves an edge no halo. Only a peak may rise between two."""
    first, before, near, next_, after, last = taps
    value = first * weights[0] + before * weights[1] + near * weights[2]
    value = value + next_ * weights[3] + after * weights[4] + last * weights[5]
    rising, falling = near + (near - before) * _PEAK_SLOPE, next_ + (next_ - after) * _PEAK_SLOPE
    high = maximum(maximum(maximum(before, near), maximum(next_, after)), minimum(rising, falling))
    low = minimum(minimum(minimum(before, near), minimum(next_, after)), maximum(rising, falling))
    return minimum(maximum(value, low), high)


@helper
def _six(values: Array, first: int, step: int) -> Any:
    a, b, c = load(values, first), load(values, first + step), load(values, first + 2 * step)
    return a, b, c, load(values, first + 3 * step), load(values, first + 4 * step), load(values, first + 5 * step)


@helper
def _beside_green(scratch: Array, second: int, greens: Any) -> Any:
    """The taps of red or of blue, from where the ``second`` lies."""
    b, c = load(scratch, second), load(scratch, second + 3 * LANES)
    d, e = load(scratch, second + 6 * LANES), load(scratch, second + 9 * LANES)
    return b + greens[0] - greens[1], b, c, d, e, e + greens[5] - greens[4]


@helper
def sinc_colours(pixels: Array, x: Any, y: Any, cutoff_x: Any, cutoff_y: Any, scratch: Array) -> Any:
    """Red, green and blue of (H, W, 1 or 3) integer ``pixels``. NaN counts as 0.

    A cutoff is the share of the image's frequencies that is kept, from 1 down to about a half.
    """
    height, width, channels = pixels.shape
    x, y = minimum(maximum(x, 0), width - 1), minimum(maximum(y, 0), height - 1)
    columns, rows, to_green = floor(x), floor(y), channels // 2
    store(scratch, _COLUMN, columns)
    store(scratch, _ROW, rows)
    for tap, weight in enumerate(_weights(y - rows, cutoff_y)):
        store(scratch, _WEIGHTS + tap * LANES, weight)
    for lane in range(LANES):
        left, top, at = int(scratch[_COLUMN + lane]) - _BEFORE, int(scratch[_ROW + lane]) - _BEFORE, _WEIGHTS + lane
        if left >= 0 and left + _TAPS <= width and top >= 0 and top + _TAPS < height and width >= LANES:
            taps = _six(pixels, (top * width + left) * channels + to_green, width * channels)
        else:
            for tap in range(_TAPS):
                row = min(max(top + tap, 0), height - 1)
                for k in range(to_green, _TAPS * channels - to_green):
                    column = min(max(left + k // channels, 0), width - 1)
                    scratch[_BORDER + tap * LANES + k - to_green] = pixels[row, column, k % channels]
            taps = _six(scratch, _BORDER, LANES)
        a, b, c = scratch[at], scratch[at + LANES], scratch[at + 2 * LANES]
        own = a, b, c, scratch[at + 3 * LANES], scratch[at + 4 * LANES], scratch[at + 5 * LANES]
        store(scratch, _BY_PLACE + lane * LANES, _filtered(taps, own))
    transpose(scratch, _BY_PLACE, LANES, scratch, _BY_TAP, LANES)
    weights, greens = _weights(x - columns, cutoff_x), _six(scratch, _BY_TAP, channels * LANES)
    green = _filtered(greens, weights)
    if channels == 1:
        return green, green, green
    reds, blues = (
        _beside_green(scratch, _BY_TAP + 2 * LANES, greens),
        _beside_green(scratch, _BY_TAP + 4 * LANES, greens),
    )
    return _filtered(reds, weights), green, _filtered(blues, weights)
