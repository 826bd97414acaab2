"""Comparing two small grey frames pixel by pixel, once the scene's motion between them is undone."""

from typing import NamedTuple

import numpy as np

from ..imaging.gain import median_gain
from ..runtime.interpolation import bilinear
from ..runtime.jit import kernel
from ..runtime.simd import LANES, if_less, minimum, positions, store
from ..runtime.types import Array, GreyImage, Homography, Indices, Size

CELL = 6  # pixels a side: enough that another place seldom looks the same by chance
_UNSEEN = -1.0  # the value of a warped pixel that the other frame does not have
_SLACK = 0.35  # of the difference across a pixel: what a misalignment of 0.7 pixels leaves
_CONTRAST_SHARE = 0.2  # of a cell's mean deviation: what blur, a change of light and occlusion leave in foliage
_WEAK_GRADIENT = 3.0  # grey levels across two pixels: noise and compression seldom reach it in a small frame


def warp_grey(image: GreyImage, image_from_result: Homography, size: Size | None = None) -> GreyImage:
    """At the image's own size, unless one is given. What it does not reach is negative."""
    width, height = size or image.shape[::-1]
    result = np.full(width * height + LANES, _UNSEEN, np.float32)
    if min(image.shape) > 1:
        _warp(image, image_from_result, width, height, result)
    return result[:-LANES].reshape(height, width)


@kernel("f4[2] f4[2] i8 i8 f4[1]!")
def _warp(image: Array, h: Array, columns: int, rows: int, out: Array) -> None:
    """A row's last vector runs on into the next row, or into a spare one."""
    height, width = image.shape
    for y in range(rows):
        for start in range(0, columns, LANES):
            x = positions() + start
            scale = 1 / (h[2, 0] * x + (h[2, 1] * y + h[2, 2]))
            u, v = (h[0, 0] * x + (h[0, 1] * y + h[0, 2])) * scale, (h[1, 0] * x + (h[1, 1] * y + h[1, 2])) * scale
            values = if_less(minimum(u, v), 0, _UNSEEN, bilinear(image, 0, height, width, u, v))
            store(out, y * columns + start, if_less(u, width - 1, if_less(v, height - 1, values, _UNSEEN), _UNSEEN))


def cell_residuals(image: GreyImage, other: GreyImage, shifts: Indices, enough: float) -> Array:
    """For each cell, the least mean difference from ``other`` under any of the (N, 2) ``shifts``, in grey levels.

    A change of exposure and slight misalignment are forgiven. Shifts are tried in order until one leaves less
    than ``enough``. A cell that the first takes out of view gets 0.
    """
    own, others = image[::CELL, ::CELL], other[::CELL, ::CELL]
    gain = float(median_gain(others, own, others >= 0))
    residuals = np.zeros(((image.shape[0] - 2) // CELL, (image.shape[1] - 2) // CELL), np.float32)
    _match_cells(image, other, gain, shifts, enough, residuals)
    return residuals


@kernel("f4[2] f4[2] f4 i8[2] f4 f4[2]!")
def _match_cells(image: Array, other: Array, gain: float, shifts: Array, enough: float, residuals: Array) -> None:
    f = np.float32
    height, width = image.shape
    own, slack = np.empty((CELL, CELL), np.float32), np.empty((CELL, CELL), np.float32)
    for row in range(residuals.shape[0]):
        for column in range(residuals.shape[1]):
            top, left, mean, spread, best = 1 + row * CELL, 1 + column * CELL, f(0), f(0), f(np.inf)
            for i in range(CELL):
                above, middle, below = image[top + i - 1, left:], image[top + i, left - 1 :], image[top + i + 1, left:]
                for j in range(CELL):
                    own[i, j], mean = middle[j + 1], mean + middle[j + 1] * f(1 / CELL**2)
                    slack[i, j] = f(_SLACK) * max(abs(middle[j + 2] - middle[j]), abs(below[j] - above[j]))
            for i in range(CELL):
                for j in range(CELL):
                    spread += abs(own[i, j] - mean)
            for k in range(len(shifts)):
                x, y, total, lowest = left + shifts[k, 0], top + shifts[k, 1], f(0), f(-1)
                if 0 <= y <= height - CELL and 0 <= x <= width - CELL:
                    lowest = f(0)
                    for i in range(CELL):
                        others = other[y + i, x:]
                        for j in range(CELL):
                            # A clipped highlight does not follow the exposure.
                            gap = min(abs(own[i, j] - gain * others[j]), abs(own[i, j] - others[j]))
                            total, lowest = total + max(gap - slack[i, j], f(0)), min(lowest, others[j])
                if lowest >= 0:
                    best = min(best, (total - f(_CONTRAST_SHARE) * spread) * f(1 / CELL**2))
                elif k == 0:
                    best = f(0)
                if best < enough:
                    break
            residuals[row, column] = best


class EdgeVotes(NamedTuple):
    """Sums over frames, at each pixel. A gradient is scaled to nearly 1 at any clear edge."""

    across: Array  # the gradient along x
    down: Array
    products: Array  # of the gradient with that of the earlier frame, warped
    counts: Array  # of frames in which the warped one reaches the pixel
    surplus: Array  # of the difference from the warped frame, over twice that from the unwarped one
    sums: Array  # of the image
    squares: Array


def add_edge_votes(image: GreyImage, earlier: GreyImage, warped: GreyImage, votes: Array) -> None:
    """``votes`` is (7, H, W) float32, in the order of ``EdgeVotes``."""
    _add_edge_votes(image, earlier, warped, votes)


@kernel("f4[2] f4[2] f4[2] f4[3]!")
def _add_edge_votes(image: Array, earlier: Array, other: Array, votes: Array) -> None:
    f = np.float32
    for y in range(1, image.shape[0] - 1):
        above, row, below = image[y - 1, 1:], image[y], image[y + 1, 1:]
        other_above, other_row, other_below = other[y - 1, 1:], other[y], other[y + 1, 1:]
        across, down, products, counts = votes[0, y, 1:], votes[1, y, 1:], votes[2, y, 1:], votes[3, y, 1:]
        for x in range(len(row) - 2):
            gx, gy = row[x + 2] - row[x], below[x] - above[x]
            hx, hy = other_row[x + 2] - other_row[x], other_below[x] - other_above[x]
            g = f(1) / np.sqrt(gx * gx + gy * gy + f(_WEAK_GRADIENT**2))
            h = f(1) / np.sqrt(hx * hx + hy * hy + f(_WEAK_GRADIENT**2))
            seen = f(min(other_row[x + 2], other_row[x], other_below[x], other_above[x]) >= 0)
            across[x] += gx * g
            down[x] += gy * g
            products[x] += seen * (gx * hx + gy * hy) * g * h
            counts[x] += seen
    for y in range(image.shape[0]):
        row, before, warped = image[y], earlier[y], other[y]
        surplus, sums, squares = votes[4, y], votes[5, y], votes[6, y]
        for x in range(len(row)):
            surplus[x] += abs(row[x] - warped[x]) - f(2) * abs(row[x] - before[x]) if warped[x] >= 0 else f(0)
            sums[x] += row[x]
            squares[x] += row[x] * row[x]
