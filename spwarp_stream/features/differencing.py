"""Comparing two small grey frames pixel by pixel, once the scene's motion between them is undone."""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import kernel
from ..runtime.types import Array, GreyImage, Homography, Indices

CELL = 6  # pixels a side: enough that another place seldom looks the same by chance
UNSEEN = -1e3  # the value of a warped pixel that the other frame does not have
_SLACK = 0.35  # of the difference across a pixel: what a misalignment of 0.7 pixels leaves
_WEAK_GRADIENT = 3.0  # grey levels across two pixels: noise and compression seldom reach it in a small frame


def warp_grey(image: GreyImage, image_from_result: Homography) -> GreyImage:
    result = np.empty_like(image)
    _warp(image, image_from_result, result)
    return result


@kernel("f4[2] f8[2] f4[2]!")
def _warp(image: Array, h: Array, out: Array) -> None:
    height, width = image.shape
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            scale = 1 / (h[2, 0] * x + h[2, 1] * y + h[2, 2])
            u, v = (h[0, 0] * x + h[0, 1] * y + h[0, 2]) * scale, (h[1, 0] * x + h[1, 1] * y + h[1, 2]) * scale
            if 0 <= u < width - 1 and 0 <= v < height - 1:
                i, j = int(v), int(u)
                upper = image[i, j] + (u - j) * (image[i, j + 1] - image[i, j])
                lower = image[i + 1, j] + (u - j) * (image[i + 1, j + 1] - image[i + 1, j])
                out[y, x] = upper + (v - i) * (lower - upper)
            else:
                out[y, x] = UNSEEN


def cell_residuals(image: GreyImage, other: GreyImage, shifts: Indices, enough: float) -> Array:
    """For each cell, the least mean difference from ``other`` under any of the (N, 2) ``shifts``, in grey levels.

    Shifts are tried in order until one leaves less than ``enough``. A cell that the first takes out of view gets 0.
    """
    residuals = np.zeros(((image.shape[0] - 2) // CELL, (image.shape[1] - 2) // CELL), np.float32)
    _match_cells(image, other, shifts, enough, residuals)
    return residuals


@kernel("f4[2] f4[2] i8[2] f8 f4[2]!")
def _match_cells(image: Array, other: Array, shifts: Array, enough: float, residuals: Array) -> None:
    height, width = image.shape
    for row in range(residuals.shape[0]):
        for column in range(residuals.shape[1]):
            top, left, best = 1 + row * CELL, 1 + column * CELL, np.inf
            for k in range(len(shifts)):
                dx, dy, total, lowest = shifts[k, 0], shifts[k, 1], 0.0, -1.0
                if 0 <= top + dy <= height - CELL and 0 <= left + dx <= width - CELL:
                    lowest = 0.0
                    for y in range(top, top + CELL):
                        for x in range(left, left + CELL):
                            edge = max(abs(image[y, x + 1] - image[y, x - 1]), abs(image[y + 1, x] - image[y - 1, x]))
                            total += max(abs(image[y, x] - other[y + dy, x + dx]) - _SLACK * edge, 0.0)
                            lowest = min(lowest, other[y + dy, x + dx])
                if lowest >= 0:
                    best = min(best, total / CELL**2)
                elif k == 0:
                    best = 0.0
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
