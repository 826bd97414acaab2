"""Bilinear sampling of a frame onto the canvas: the one place where pixels are resampled."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..geometry.grid import Grid
from ..runtime.jit import helper, kernel
from ..runtime.types import Array, Box, Mask, Pixels

_NEARLY_WHITE = 230.0  # grey levels: from here up in all channels, a pixel is ever more likely to be burnt out
_LAST_CELL = 1.001  # a coordinate this far below an array's length still has a neighbour to interpolate with
_NO_MASK = np.zeros((0, 0), bool)
_NO_SHADING = np.zeros((0, 0), np.float32)
# The sampler's working rows, after the three colours. _CLIPPED rises from 0 at nearly white to 1 at white.
_SHADING, _FX, _FY, _CLIPPED, _WEIGHT = range(3, 8)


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
    total: Pixels, column: int, source: Array, box: Box, grid: Grid,
    pixels: Pixels, valid: Mask | None, exposure: ExposureModel, weights: BlendWeights,
) -> None:  # fmt: skip
    """Add weighted colours in 0..255, and the weights, to (h, W, 4) ``total`` from ``column`` on.

    ``source`` is ``grid.rasterise(box)``. ``pixels`` may be a smaller copy of the frame.
    """
    start = (np.array(box[:2]) + 0.5) * weights.factor - 0.5 - weights.origin
    to_grey_levels, white = 255 / np.iinfo(pixels.dtype).max, exposure.white / 255
    parameters = np.array([
        *grid.size, *start, weights.factor, *exposure.falloff, *exposure.gains, to_grey_levels / white, *exposure.slope,
        exposure.shoulder / 255, exposure.tone.knee, exposure.tone.bend, white,
    ])  # fmt: skip
    mask, shading = _NO_MASK if valid is None else valid, _NO_SHADING if exposure.shading is None else exposure.shading
    _accumulate(pixels, mask, source, weights.values, shading, parameters, column, total)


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
def _exp(x: np.float32) -> np.float32:
    """Within 0.01% up to 1, and unlike the library's it vectorises."""
    f = np.float32
    eighth = f(1) + x * (f(1 / 8) + x * (f(1 / 128) + x * f(1 / 3072)))
    quarter = eighth * eighth
    return quarter * quarter * (quarter * quarter)


@helper
def _look_up(lattice: Array, x: np.float32, y: np.float32) -> np.float32:
    """Bilinear, at shares of its width and height."""
    f, (rows, columns) = np.float32, lattice.shape
    x, y = min(max(x, f(0)), f(1)) * f(columns - _LAST_CELL), min(max(y, f(0)), f(1)) * f(rows - _LAST_CELL)
    row, column = int(y), int(x)
    upper = lattice[row, column] + (x - f(column)) * (lattice[row, column + 1] - lattice[row, column])
    lower = lattice[row + 1, column] + (x - f(column)) * (lattice[row + 1, column + 1] - lattice[row + 1, column])
    return upper + (y - f(row)) * (lower - upper)


@helper
def _expose(value: np.float32, gain: np.float32, shoulder: float, knee: float, bend: float) -> np.float32:
    f = np.float32
    value *= gain / (f(1) + shoulder * (gain - f(1)) * value)
    over = max(value - knee, f(0))
    return min(value - over + f(2) * over / (f(1) + np.sqrt(f(1) + bend * over)), f(255))


@kernel("px[3] b1[2] f4[3] f4[3] f4[2] f4[1] i8 f4[3]!")
def _accumulate(
    pixels: Array, valid: Array, source: Array, weights: Array, shading: Array, parameters: Array,
    column: int, total: Array,
) -> None:  # fmt: skip
    """Each row takes several passes, so that all but the one that fetches pixels vectorise."""
    f, u = np.float32, np.uint64
    height, width, channels = pixels.shape
    flat, mask, count = pixels.reshape(-1), valid.reshape(-1), source.shape[2]
    frame_width, frame_height = parameters[0], parameters[1]
    weights_x, weights_y, factor = parameters[2], parameters[3], parameters[4]
    a, b, scale = parameters[5], parameters[6], parameters[10]
    shoulder, knee, bend, white = parameters[13], parameters[14], parameters[15], parameters[16]
    zoom_x, zoom_y = f(width) / frame_width, f(height) / frame_height
    per_radius = f(4) / (frame_width * frame_width + frame_height * frame_height)
    slope_x, slope_y = parameters[11] * np.sqrt(per_radius), parameters[12] * np.sqrt(per_radius)
    green, blue = u(1 if channels == 3 else 0), u(2 if channels == 3 else 0)
    upsampled, cached_row = np.empty((2, 4, count), np.float32), -2
    work, top_left = np.empty((8, count), np.float32), np.empty((2, count), np.int32)
    for row in range(source.shape[1]):
        # The blend weights along this row, and the span in which they are not zero.
        coarse_y = min(max(weights_y + f(row) * factor, f(0)), f(weights.shape[0] - _LAST_CELL))
        for coarse_row in range(max(int(coarse_y), cached_row + 2), int(coarse_y) + 2):
            _upsample_row(weights, coarse_row, weights_x, factor, upsampled[coarse_row % 2])
        cached_row, fraction = int(coarse_y), coarse_y - f(int(coarse_y))
        above, below = upsampled[cached_row % 2], upsampled[1 - cached_row % 2]
        for i in range(count):
            weight = above[3, i] + fraction * (below[3, i] - above[3, i])
            work[_WEIGHT, i] = weight if source[0, row, i] > -1 else f(0)
        first, last = 0, count
        while first < last and not work[_WEIGHT, first] > 0:
            first += 1
        while first < last and not work[_WEIGHT, last - 1] > 0:
            last -= 1
        span = range(u(first), u(last))
        # The vignette and slope at each pixel, and where to fetch it.
        for i in span:
            x, y = source[0, row, i], source[1, row, i]
            x, y = x + f(0.5) if x > -1 else f(0), y + f(0.5) if y > -1 else f(0)
            dx, dy = x - f(0.5) * frame_width, y - f(0.5) * frame_height
            radius, tilt = (dx * dx + dy * dy) * per_radius, slope_x * dx + slope_y * dy
            work[_SHADING, i] = _exp(radius * (a + b * radius) + tilt)
            x, y = min(max(x * zoom_x - f(0.5), f(0)), f(width - 1)), min(max(y * zoom_y - f(0.5), f(0)), f(height - 1))
            work[_FX, i], work[_FY, i] = x - np.floor(x), y - np.floor(y)
            top_left[0, i], top_left[1, i] = np.int32(x), np.int32(y)
        if shading.size:
            for i in span:
                x, y = f(top_left[0, i]) + work[_FX, i], f(top_left[1, i]) + work[_FY, i]
                work[_SHADING, i] *= _exp(_look_up(shading, (x + f(0.5)) / f(width), (y + f(0.5)) / f(height)))
        # Bilinear interpolation.
        for i in span:
            fx, fy = work[_FX, i], work[_FY, i]
            p00 = u(top_left[1, i] * width + top_left[0, i])
            p01 = p00 + u(fx > 0)
            p10, p11 = p00 + u(width if fy > 0 else 0), p01 + u(width if fy > 0 else 0)
            if mask.size and not (mask[p00] & mask[p01] & mask[p10] & mask[p11]):
                work[_WEIGHT, i] = 0
            p00, p01, p10, p11 = p00 * u(channels), p01 * u(channels), p10 * u(channels), p11 * u(channels)
            w11 = fx * fy
            w01, w10 = fx - w11, fy - w11
            w00 = f(1) - fx - w10
            for c, at in enumerate((u(0), green, blue)):
                upper = w00 * f(flat[p00 + at]) + w01 * f(flat[p01 + at])
                work[c, i] = upper + w10 * f(flat[p10 + at]) + w11 * f(flat[p11 + at])
        # Exposure, which must not turn burnt-out white to grey; then the colour that hides the seams, and the weight.
        burnt = 0
        for i in span:
            darkest = min(work[0, i], work[1, i], work[2, i]) * scale
            work[_CLIPPED, i] = max(darkest - f(_NEARLY_WHITE), f(0)) * f(1 / (255 - _NEARLY_WHITE))
            burnt += darkest > f(_NEARLY_WHITE)
        for c in range(3):
            gain = parameters[7 + c]
            for i in span:
                work[c, i] = _expose(work[c, i] * scale, work[_SHADING, i] * gain, shoulder, knee, bend)
            if burnt:
                for i in span:
                    greyed = f(255) - _expose(f(255), work[_SHADING, i] * gain, shoulder, knee, bend)
                    work[c, i] = min(work[c, i] + greyed * work[_CLIPPED, i] * work[_CLIPPED, i], f(255))
            for i in span:
                added = above[c, i] + fraction * (below[c, i] - above[c, i])
                work[c, i] = work[_WEIGHT, i] * (work[c, i] * white + added)
        out = total[row, column:].reshape(-1)
        for i in span:
            at = i * u(4)
            out[at] += work[0, i]
            out[at + u(1)] += work[1, i]
            out[at + u(2)] += work[2, i]
            out[at + u(3)] += work[_WEIGHT, i]


def resolve(total: Pixels, dtype: type, channels: int) -> MaskedImage:
    """Divide accumulated colours by their weights."""
    image: Array = np.empty((*total.shape[:2], 3), dtype)
    mask = np.empty(total.shape[:2], bool)
    _resolve(total.reshape(-1), np.iinfo(dtype).max, image.reshape(-1), mask.reshape(-1))
    return MaskedImage(image[..., :channels], mask)


@kernel("f4[1] f4 px[1]! b1[1]!")
def _resolve(total: Array, top: float, image: Array, mask: Array) -> None:
    f = np.float32
    for i in range(len(mask)):
        weight = total[4 * i + 3]
        mask[i], scale = weight > 0, top / f(255) / weight if weight > 0 else f(0)
        for c in range(3):
            image[3 * i + c] = np.int32(min(max(total[4 * i + c] * scale + f(0.5), f(0)), top))
