"""Sampling a frame onto the canvas: bilinear for plans and previews, and sharp for the finished picture."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..geometry.grid import Grid
from ..runtime.interpolation import bilinear, bilinear_colours
from ..runtime.jit import helper, kernel
from ..runtime.simd import LANES, if_less, load, maximum, minimum, root, store, total
from ..runtime.types import Array, Box, Mask, Pixels
from ..runtime.windowed_sinc import SCRATCH_LENGTH, sinc_colours

_NEARLY_WHITE = 230.0  # grey levels: from here up in all channels, a pixel is ever more likely to be burnt out
_LAST_CELL = 1.001  # a coordinate this far below an array's length still has a neighbour to interpolate with
_NO_MASK = np.zeros((0, 0), bool)
_NO_LATTICE = np.zeros((0, 0, 0), np.float32)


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

    def __call__(self, values: Array) -> Array:
        excess = np.maximum(values - self.knee, 0)
        return np.asarray(values - excess + 2 * excess / (1 + np.sqrt(1 + self.bend * excess)))


@dataclass(frozen=True)
class ExposureModel:
    """Multiplies a pixel's light by a gain, and then applies the tone curve.

    A camera records light as a power of v / (1 - shoulder·v), for a value v in 0..1, and gains apply to that ratio.
    """

    gains: Array | None = None  # (3, rows, columns): red, green and blue, from corner to corner of the frame
    shoulder: float = 0.0
    tone: ToneCurve = ToneCurve()
    white: float = 255.0  # the grey level at which the frame clips: lower if a sensor fills only some of 16 bits

    @property
    def mean_gain(self) -> float:
        return 1.0 if self.gains is None else float(self.gains.mean())


@dataclass(frozen=True)
class BlendWeights:
    """A coarse map over the canvas of a frame's weight, and of a colour to add to it."""

    values: Array  # (h, w, 4) float32: red, green, blue, weight
    origin: tuple[int, int] = (0, 0)  # of values[0, 0], in coarse pixels
    factor: float = 0.0  # coarse pixels per canvas pixel

    def support(self, top: int, bottom: int, is_ring: bool = False) -> Box | None:
        """The part of these canvas rows in which the weight is not zero."""
        first, last = (int(np.floor((y + 0.5) * self.factor - 0.5)) - self.origin[1] for y in (top, bottom - 1))
        used = np.flatnonzero(self.values[max(first, 0) : max(last + 2, 0), :, 3].any(axis=0))
        if not len(used):
            return None
        start = max(used[0] - 1, 0) if is_ring else used[0] - 1  # left of the map lies its other end
        left, right = (np.array([start, used[-1] + 1]) + self.origin[0] + 0.5) / self.factor - 0.5
        return int(np.floor(left)), top, int(np.ceil(right)) + 1, bottom


EVERYWHERE = BlendWeights(np.tile(np.array([0, 0, 0, 1], np.float32), (2, 2, 1)))


def accumulate(
    sums: Pixels, column: int, source: Array, box: Box, grid: Grid,
    pixels: Pixels, valid: Mask | None, exposure: ExposureModel, weights: BlendWeights, cutoffs: Array | None = None,
) -> None:  # fmt: skip
    """Add weighted colours in 0..255, and the weights, to (h, W, 4) ``sums`` from ``column`` on.

    ``source`` is ``grid.rasterise(box)``. ``pixels`` may be a smaller copy of the frame. Sampling is bilinear,
    or sharp if ``cutoffs`` gives those of the sinc along x and y, on a (2, rows, columns) lattice over the frame.
    """
    start = (np.array(box[:2]) + 0.5) * weights.factor - 0.5 - weights.origin
    to_grey_levels, white = 255 / np.iinfo(pixels.dtype).max, exposure.white / 255
    parameters = np.array([
        *grid.size, *start, weights.factor, to_grey_levels / white,
        exposure.shoulder / 255, exposure.tone.knee, exposure.tone.bend, white,
    ])  # fmt: skip
    if min(pixels.shape[:2]) < 2:  # interpolation needs a neighbour
        pixels, valid = _two_wide(pixels), None if valid is None else _two_wide(valid)
    gains, cutoffs = (_NO_LATTICE if each is None else each for each in (exposure.gains, cutoffs))
    mask = _NO_MASK if valid is None else valid
    _accumulate(pixels, mask, source, weights.values, gains, cutoffs, parameters, column, sums)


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
def _on_lattice(planes: Array, plane: int, across: Any, down: Any) -> Any:
    """At shares of the frame's size."""
    _, rows, columns = planes.shape
    return bilinear(planes, plane * rows * columns, rows, columns, across * (columns - 1), down * (rows - 1))


@helper
def _amplified(value: Any, gain: Any, shoulder: float) -> Any:
    return value * gain / (1 + shoulder * (gain - 1) * value) if shoulder else value * gain


@helper
def _exposed(colours: Any, gains: Any, shoulder: float, knee: float, bend: float) -> Any:
    """The tone curve scales the channels alike, since bending each by itself would dull a blue sky."""
    red, green = _amplified(colours[0], gains[0], shoulder), _amplified(colours[1], gains[1], shoulder)
    blue = _amplified(colours[2], gains[2], shoulder)
    if bend:
        level = maximum((red + green + blue) * (1 / 3), knee)
        share = (knee + 2 * (level - knee) / (1 + root(1 + bend * (level - knee)))) / level
        red, green, blue = red * share, green * share, blue * share
    return minimum(red, 255), minimum(green, 255), minimum(blue, 255)


@helper
def _whitened(colours: Any, whites: Any, share: Any) -> Any:
    """Gives back that ``share`` of what exposure has taken from white."""
    red, green = colours[0] + (255 - whites[0]) * share, colours[1] + (255 - whites[1]) * share
    return minimum(red, 255), minimum(green, 255), minimum(colours[2] + (255 - whites[2]) * share, 255)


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


@kernel("px[3] b1[2] f4[3] f4[3] f4[3] f4[3] f4[1] i8 f4[3]!")
def _accumulate(
    pixels: Array, valid: Array, source: Array, weights: Array, gains: Array, cutoffs: Array, parameters: Array,
    column: int, sums: Array,
) -> None:  # fmt: skip
    """Sixteen pixels at a time, skipping those that have no weight."""
    (height, width, channels), count = pixels.shape, source.shape[2]
    frame_width, frame_height = parameters[0], parameters[1]
    weights_x, weights_y, factor = parameters[2], parameters[3], parameters[4]
    scale, shoulder, knee, bend, white = parameters[5], parameters[6], parameters[7], parameters[8], parameters[9]
    length, cached_row = count + -count % LANES, -2
    upsampled = np.empty((2, 4, length), np.float32)  # two rows of the blend weights
    places, work = np.empty((2, length), np.float32), np.empty((4, length), np.float32)
    scratch = np.zeros(SCRATCH_LENGTH, np.float32)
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
            across, down = maximum(x + 0.5, 0) * (1 / frame_width), maximum(y + 0.5, 0) * (1 / frame_height)
            x, y = (
                maximum(x + 0.5, 0) * (width / frame_width) - 0.5,
                maximum(y + 0.5, 0) * (height / frame_height) - 0.5,
            )
            if valid.size:
                weight = if_less(bilinear(valid, 0, height, width, x, y), 1, 0, weight)
            if cutoffs.size:
                cutoff_x, cutoff_y = _on_lattice(cutoffs, 0, across, down), _on_lattice(cutoffs, 1, across, down)
                red, green, blue = sinc_colours(pixels, x, y, cutoff_x, cutoff_y, scratch)
                colours = maximum(red, 0), maximum(green, 0), maximum(blue, 0)
            elif channels == 3:
                colours = bilinear_colours(pixels, 0, height, width, x, y)
            else:
                grey = bilinear(pixels, 0, height, width, x, y)
                colours = grey, grey, grey
            # Exposure, which must not turn burnt-out white to grey; then the colour that hides the seams.
            colours, one = (colours[0] * scale, colours[1] * scale, colours[2] * scale), 0 * weight + 1
            own = one, one, one
            if gains.size:
                red, green = _on_lattice(gains, 0, across, down), _on_lattice(gains, 1, across, down)
                own = red, green, _on_lattice(gains, 2, across, down)
            darkest = minimum(minimum(colours[0], colours[1]), colours[2])
            clipped = maximum(darkest - _NEARLY_WHITE, 0) * (1 / (255 - _NEARLY_WHITE))  # 1 at white
            colours = _exposed(colours, own, shoulder, knee, bend)
            if total(clipped) > 0:
                whites = _exposed((255 * one, 255 * one, 255 * one), own, shoulder, knee, bend)
                colours = _whitened(colours, whites, clipped * clipped)
            store(work, at, weight)
            for c, value in enumerate(colours):
                at = c * length + i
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
