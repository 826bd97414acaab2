"""Bilinear sampling of a frame onto the canvas: the one place where pixels are resampled."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..geometry.grid import Grid
from ..runtime.interpolation import bilinear, bilinear_colours
from ..runtime.jit import helper, kernel
from ..runtime.simd import LANES, if_less, load, maximum, minimum, root, store, total
from ..runtime.types import Array, Box, Mask, Pixels

_NEARLY_WHITE = 230.0  # grey levels: from here up in all channels, a pixel is ever more likely to be burnt out
_LAST_CELL = 1.001  # a coordinate this far below an array's length still has a neighbour to interpolate with
_NO_MASK = np.zeros((0, 0), bool)
_NO_SHADING = np.zeros((0, 0), np.float32)


class MaskedImage(NamedTuple):
    image: Pixels
    mask: Mask  # where any frame covers it


class ToneCurve(NamedTuple):
    """Fits 0..``top`` into 0..255. It is the identity up to the ``knee``, and then bends over as a square root does."""

    knee: float = 255.0
    top: float = 255.0

    @property
    def bend(self) -> float:
        """c, where an excess d over the knee becomes 2d / (1 + √(1 + c·d))."""
        span = self.top - self.knee
        return ((2 * span / (255 - self.knee) - 1) ** 2 - 1) / span if self.top > 255 else 0.0


@dataclass(frozen=True)
class ExposureModel:
    """Multiplies a pixel's light by gain·exp(a·r² + b·r⁴ + slope·p + shading), and then applies the tone curve.

    p is its offset from the frame's centre in half diagonals, and r the length of p. A camera records
    light as a power of v / (1 - shoulder·v), for a value v in 0..1, and the factor applies to that ratio.
    """

    gains: Array = field(default_factory=lambda: np.ones(3))  # red, green, blue
    falloff: tuple[float, float] = (0.0, 0.0)  # a and b, which undo the vignette
    slope: tuple[float, float] = (0.0, 0.0)
    shading: Array | None = None  # a lattice from corner to corner of the frame
    shoulder: float = 0.0
    tone: ToneCurve = ToneCurve()
    white: float = 255.0  # the grey level at which the frame clips: lower if a sensor fills only some of 16 bits


@dataclass(frozen=True)
class BlendWeights:
    """A coarse map over the canvas of a frame's weight, and of a colour to add to it."""

    values: Array  # (h, w, 4) float32: red, green, blue, weight
    origin: tuple[int, int] = (0, 0)  # of values[0, 0], in coarse pixels
    factor: float = 0.0  # coarse pixels per canvas pixel

    def support(self, top: int, bottom: int) -> Box | None:
        """The part of these canvas rows in which the weight is not zero."""
        first, last = (int(np.floor((y + 0.5) * self.factor - 0.5)) - self.origin[1] for y in (top, bottom - 1))
        used = np.flatnonzero(self.values[max(first, 0) : max(last + 2, 0), :, 3].any(axis=0))
        if not len(used):
            return None
        left, right = (used[[0, -1]] + (-1, 1) + self.origin[0] + 0.5) / self.factor - 0.5
        return int(np.floor(left)), top, int(np.ceil(right)) + 1, bottom


EVERYWHERE = BlendWeights(np.tile(np.array([0, 0, 0, 1], np.float32), (2, 2, 1)))


def accumulate(
    sums: Pixels, column: int, source: Array, box: Box, grid: Grid,
    pixels: Pixels, valid: Mask | None, exposure: ExposureModel, weights: BlendWeights,
) -> None:  # fmt: skip
    """Add weighted colours in 0..255, and the weights, to (h, W, 4) ``sums`` from ``column`` on.

    ``source`` is ``grid.rasterise(box)``. ``pixels`` may be a smaller copy of the frame.
    """
    start = (np.array(box[:2]) + 0.5) * weights.factor - 0.5 - weights.origin
    to_grey_levels, white = 255 / np.iinfo(pixels.dtype).max, exposure.white / 255
    parameters = np.array([
        *grid.size, *start, weights.factor, *exposure.falloff, *exposure.gains, to_grey_levels / white, *exposure.slope,
        exposure.shoulder / 255, exposure.tone.knee, exposure.tone.bend, white,
    ])  # fmt: skip
    if min(pixels.shape[:2]) < 2:  # interpolation needs a neighbour
        pixels, valid = _two_wide(pixels), None if valid is None else _two_wide(valid)
    mask, shading = _NO_MASK if valid is None else valid, _NO_SHADING if exposure.shading is None else exposure.shading
    _accumulate(pixels, mask, source, weights.values, shading, parameters, column, sums)


def _two_wide(image: Array) -> Array:
    return image.repeat(1 + (image.shape[0] < 2), axis=0).repeat(1 + (image.shape[1] < 2), axis=1)


@helper
def _upsample_row(weights: Array, row: int, start: float, factor: float, out: Array) -> None:
    """One row of the blend weights, stretched to the canvas's columns, as four planes."""
    f = np.float32
    for i in range(out.shape[1]):
        x = min(max(start + f(i) * factor, f(0)), f(weights.shape[1] - _LAST_CELL))
        cell = np.uint32(x)
        for c in range(4):
            left, right = weights[row, cell, c], weights[row, cell + np.uint32(1), c]
            out[c, i] = left + (x - f(cell)) * (right - left)


@helper
def _exp(x: Any) -> Any:
    """The exponential of a vector, within 0.01% up to 1."""
    eighth = 1 + x * (1 / 8 + x * (1 / 128 + x * (1 / 3072)))
    quarter = eighth * eighth
    return quarter * quarter * (quarter * quarter)


@helper
def _expose(value: Any, gain: Any, shoulder: float, knee: float, bend: float) -> Any:
    value = value * gain / (1 + shoulder * (gain - 1) * value) if shoulder else value * gain
    if bend:
        over = maximum(value - knee, 0)
        value = value - over + 2 * over / (1 + root(1 + bend * over))
    return minimum(value, 255)


@helper
def _add_row(work: Array, first: int, last: int, out: Array) -> None:
    """From four planes, to pixels of four values."""
    u = np.uint64
    for i in range(u(first), u(last)):
        at = i * u(4)
        out[at] += work[0, i]
        out[at + u(1)] += work[1, i]
        out[at + u(2)] += work[2, i]
        out[at + u(3)] += work[3, i]


@helper
def _copy_places(source: Array, row: int, places: Array) -> None:
    for axis in range(2):
        for i in range(places.shape[1]):
            places[axis, i] = source[axis, row, i] if i < source.shape[2] else np.float32(np.nan)


@kernel("px[3] b1[2] f4[3] f4[3] f4[2] f4[1] i8 f4[3]!")
def _accumulate(
    pixels: Array, valid: Array, source: Array, weights: Array, shading: Array, parameters: Array,
    column: int, sums: Array,
) -> None:  # fmt: skip
    """Sixteen pixels at a time, skipping those that have no weight."""
    (height, width, channels), count = pixels.shape, source.shape[2]
    frame_width, frame_height = parameters[0], parameters[1]
    weights_x, weights_y, factor = parameters[2], parameters[3], parameters[4]
    a, b, scale = parameters[5], parameters[6], parameters[10]
    shoulder, knee, bend, white = parameters[13], parameters[14], parameters[15], parameters[16]
    per_radius = 4 / (frame_width * frame_width + frame_height * frame_height)
    slope_x, slope_y = parameters[11] * np.sqrt(per_radius), parameters[12] * np.sqrt(per_radius)
    length, cached_row = count + -count % LANES, -2
    upsampled = np.empty((2, 4, length), np.float32)  # two rows of the blend weights
    places, work = np.empty((2, length), np.float32), np.empty((4, length), np.float32)
    for row in range(source.shape[1]):
        coarse_y = min(max(weights_y + row * factor, 0.0), weights.shape[0] - _LAST_CELL)
        for coarse_row in range(max(int(coarse_y), cached_row + 2), int(coarse_y) + 2):
            _upsample_row(weights, coarse_row, weights_x, factor, upsampled[coarse_row % 2])
        cached_row, fraction = int(coarse_y), coarse_y - int(coarse_y)
        above, below = cached_row % 2 * 4 * length, (1 - cached_row % 2) * 4 * length
        _copy_places(source, row, places)
        first, last = count, 0
        for i in range(0, length, LANES):
            x, y, at = load(places, i), load(places, length + i), 3 * length + i
            weight = load(upsampled, above + at) * (1 - fraction) + load(upsampled, below + at) * fraction
            weight = if_less(-1, x, weight, 0)
            if not total(weight) > 0:
                for c in range(4):
                    store(work, c * length + i, weight)
                continue
            first, last = min(first, i), min(i + LANES, count)
            # The vignette and slope at each pixel, and its colour.
            x, y = maximum(x + 0.5, 0), maximum(y + 0.5, 0)
            dx, dy = x - 0.5 * frame_width, y - 0.5 * frame_height
            radius = (dx * dx + dy * dy) * per_radius
            lift = _exp(radius * (a + b * radius) + slope_x * dx + slope_y * dy)
            x, y = x * (width / frame_width) - 0.5, y * (height / frame_height) - 0.5
            if shading.size:
                rows, columns = shading.shape
                across = (minimum(maximum(x, 0), width - 1) + 0.5) * ((columns - 1) / width)
                down = (minimum(maximum(y, 0), height - 1) + 0.5) * ((rows - 1) / height)
                lift = lift * _exp(bilinear(shading, 0, rows, columns, across, down))
            if valid.size:
                weight = if_less(bilinear(valid, 0, height, width, x, y), 1, 0, weight)
            if channels == 3:
                colours = bilinear_colours(pixels, 0, height, width, x, y)
            else:
                grey = bilinear(pixels, 0, height, width, x, y)
                colours = grey, grey, grey
            # Exposure, which must not turn burnt-out white to grey; then the colour that hides the seams.
            darkest = minimum(minimum(colours[0], colours[1]), colours[2]) * scale
            clipped = maximum(darkest - _NEARLY_WHITE, 0) * (1 / (255 - _NEARLY_WHITE))  # 1 at white
            is_burnt = total(clipped) > 0
            store(work, at, weight)
            for c in range(3):
                gain, at = lift * parameters[7 + c], c * length + i
                value = _expose(colours[c] * scale, gain, shoulder, knee, bend)
                if is_burnt:
                    greyed = 255 - _expose(0 * gain + 255, gain, shoulder, knee, bend)
                    value = minimum(value + greyed * clipped * clipped, 255)
                added = load(upsampled, above + at) * (1 - fraction) + load(upsampled, below + at) * fraction
                store(work, at, weight * (value * white + added))
        _add_row(work, first, last, sums[row, column:].reshape(-1))


def resolve(sums: Pixels, dtype: type, channels: int) -> MaskedImage:
    """Divide accumulated colours by their weights."""
    image: Array = np.empty((*sums.shape[:2], 3), dtype)
    mask = np.empty(sums.shape[:2], bool)
    _resolve(sums.reshape(-1), np.iinfo(dtype).max, image.reshape(-1), mask.reshape(-1))
    return MaskedImage(image[..., :channels], mask)


@kernel("f4[1] f4 px[1]! b1[1]!", rare="u2")
def _resolve(sums: Array, top: float, image: Array, mask: Array) -> None:
    f = np.float32
    for i in range(len(mask)):
        weight = sums[4 * i + 3]
        mask[i], scale = weight > 0, top / f(255) / weight if weight > 0 else f(0)
        for c in range(3):
            image[3 * i + c] = np.int32(min(max(sums[4 * i + c] * scale + f(0.5), f(0)), top))
