"""Copies of an image at other sizes. Smaller ones average over areas."""

from functools import lru_cache

import numpy as np

from ..runtime.jit import kernel
from ..runtime.simd import LANES, load, store, transpose
from ..runtime.types import Array, GreyImage, Pixels, Size

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601
_WHOLE_LUMA = 299, 587, 114  # the same, in thousandths
_LARGEST_BIN = 16  # pixels a side: their sum just fits 16 bits
_WHOLE_FACTOR_TOLERANCE = 0.13  # relative; a whole factor this near is preferred, as it shrinks fastest and most evenly


@lru_cache(32)
def size_within(size: Size, pixels: float) -> Size:
    """``size``, reduced if need be to hold about that many pixels."""
    factor = max(np.sqrt(size[0] * size[1] / pixels), 1.0)
    if abs(round(factor) / factor - 1) < _WHOLE_FACTOR_TOLERANCE:
        factor = round(factor)
    return max(round(size[0] / factor), 1), max(round(size[1] / factor), 1)


def shrink(pixels: Pixels, size: Size) -> Pixels:
    """(H, W, C) uint8 or uint16 to a smaller float32 image in 0..255, by averaging over areas."""
    return _shrunk(pixels, size, pixels.shape[2])


def _shrunk(pixels: Pixels, size: Size, channels: int) -> Pixels:
    out, gain = np.empty((size[1], size[0], channels), np.float32), 255 / np.iinfo(pixels.dtype).max
    _shrink(pixels.reshape(len(pixels), -1), pixels.shape[2], size[0], gain, out.reshape(size[1], -1))
    return out


def resize_nearest(image: Array, size: tuple[int, ...]) -> Array:
    """To any width and height, for masks and labels."""
    rows, columns = (
        ((np.arange(new) + 0.5) * (old / new)).astype(int) for old, new in zip(image.shape, size[::-1], strict=False)
    )
    return image.take(columns, axis=1).take(rows, axis=0)


def expand(planes: Array, ring: bool = False) -> Array:
    """(C, h, w) to (C, 2h, 2w), undoing the spacing of ``blur(..., step=2)``."""
    channels, height, width = planes.shape
    out = np.empty((channels, 2 * height, 2 * width), np.float32)
    even = out[:, ::2]
    even[..., ::2] = planes
    even[..., 1:-1:2] = 0.5 * (planes[..., :-1] + planes[..., 1:])
    even[..., -1] = 0.5 * (planes[..., -1] + planes[..., 0 if ring else -1])
    out[:, 1:-1:2], out[:, -1] = 0.5 * (even[:, :-1] + even[:, 1:]), even[:, -1]
    return out


def grey(pixels: Pixels, size: Size) -> GreyImage:
    return _shrunk(pixels, size, 1)[..., 0]


def binned_grey(pixels: Pixels, size: Size) -> tuple[GreyImage, Size]:
    """As ``grey``, and the size of the frame that the result spans.

    Every frame of a video pays for this. Its 8-bit values are summed in whole blocks where they give that ``size``,
    which is faster. The last may then reach past the frame, or end short of it.
    """
    height, width, channels = pixels.shape
    side = round(width / size[0])
    is_whole = (round(width / side), round(height / side)) == size and side <= min(width, height, _LARGEST_BIN)
    if not (is_whole and pixels.dtype == np.uint8):
        return grey(pixels, size), (width, height)
    out = np.empty(size[::-1], np.float32)
    _bin(pixels.reshape(height, -1), channels, side, out)
    return out, (size[0] * side, size[1] * side)


@kernel("u1[2] i8 i8 f4[2]!")
def _bin(pixels: Array, channels: int, side: int, out: Array) -> None:
    """The border is repeated. Sums slide along a whole row, since only picking from them does not vectorise."""
    (height, width), length, u = pixels.shape, out.shape[1] * side * channels, np.uint64
    columns, blocks = np.empty(width + 2 * side * channels, np.uint16), np.empty(length, np.uint16)
    share, stride = np.float32(1 / (side * side)), u(side * channels)
    for row in range(out.shape[0]):
        for k in range(side):
            source, kept = pixels[min(row * side + k, height - 1)], np.uint16(0xFFFF if k else 0)
            for x in range(width):
                columns[x] = (columns[x] & kept) + source[x]
        for x in range(width, len(columns)):
            columns[x] = columns[x - channels]
        for k in range(side):
            shifted, kept = columns[k * channels :], np.uint16(0xFFFF if k else 0)
            for x in range(length):
                blocks[x] = (blocks[x] & kept) + shifted[x]
        if channels == 1:
            for x in range(u(out.shape[1])):
                blocks[x] = blocks[x * stride]
            for x in range(out.shape[1]):
                out[row, x] = np.float32(blocks[x]) * share
        else:
            target = out[row]
            for x in range(u(out.shape[1])):
                red, green, blue = blocks[x * stride], blocks[x * stride + u(1)], blocks[x * stride + u(2)]
                luma = (
                    np.int32(red) * _WHOLE_LUMA[0] + np.int32(green) * _WHOLE_LUMA[1] + np.int32(blue) * _WHOLE_LUMA[2]
                )
                target[x] = np.float32(np.int32(luma)) * (share / np.float32(1000))


@kernel("px[2] i8 i8 f8 f4[2]!", rare="u2")
def _shrink(pixels: Array, channels: int, columns: int, gain: float, out: Array) -> None:
    """Rows are summed in bands of LANES. A band is then transposed, so that columns are summed as rows are.

    Colours become luma if ``out`` has room for only one channel.
    """
    f = np.float32
    height, length = pixels.shape
    width = length // channels
    step_y, step_x = height / out.shape[0], width / columns
    taps = int(np.ceil(step_x)) + (0 if width % columns == 0 else 1)
    firsts, shares = np.empty(columns, np.int64), np.empty((columns, taps), np.float32)
    for column in range(columns):
        start = column * step_x
        firsts[column] = int(start) * channels
        for tap in range(taps):
            x = int(start) + tap
            covered = max(min(x + 1.0, start + step_x) - max(float(x), start), 0.0)
            shares[column, tap] = covered * gain / (step_x * step_y)
    stride = (((length + taps * channels) // LANES + 1) | 1) * LANES  # an odd multiple spreads rows over the cache
    band, transposed = np.empty((LANES, stride), np.float32), np.empty(stride * LANES, np.float32)
    for row in range(LANES):
        for i in range(stride):
            band[row, i] = 0
    for top in range(0, out.shape[0], LANES):
        rows = min(LANES, out.shape[0] - top)
        for row in range(rows):
            start, sums = (top + row) * step_y, band[row]
            end = min(start + step_y, float(height))
            for y in range(int(start), int(np.ceil(end)), 2):
                a, b = pixels[y], pixels[min(y + 1, height - 1)]
                of_a, of_b = f(min(y + 1.0, end) - max(float(y), start)), f(min(max(end - y - 1, 0.0), 1.0))
                kept = f(y > start)  # the first pair of rows replaces what the band held
                for i in range(length):
                    sums[i] = kept * sums[i] + of_a * f(a[i]) + of_b * f(b[i])
        for i in range(0, stride, LANES):
            transpose(band, i, stride, transposed, i * LANES, LANES)
        for channel in range(channels):  # in place, since a column needs none to its left
            for column in range(columns):
                at = (firsts[column] + channel) * LANES
                value = load(transposed, at) * shares[column, 0]
                for tap in range(1, taps):
                    value += load(transposed, at + tap * channels * LANES) * shares[column, tap]
                store(transposed, (column * channels + channel) * LANES, value)
        for column in range(columns if out.shape[1] < channels * columns else 0):
            value = load(transposed, 3 * column * LANES) * _LUMA[0]
            for channel in range(1, 3):
                value += load(transposed, (3 * column + channel) * LANES) * _LUMA[channel]
            store(transposed, column * LANES, value)
        for i in range(0, out.shape[1], LANES):
            transpose(transposed, i * LANES, LANES, band, i, stride)
        for row in range(rows):
            target, sums = out[top + row], band[row]
            for i in range(len(target)):
                target[i] = sums[i]
