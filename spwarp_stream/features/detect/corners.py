"""Places that can be tracked, spread evenly over an image (Shi and Tomasi's measure)."""

import numpy as np

from ...runtime.jit import kernel
from ...runtime.types import Array, GreyImage, Points

_BLOCK = 4  # pixels; three blocks make the tracker's window
_MIN_EIGENVALUE = 0.15  # (grey levels per pixel)²; low, since a bare wall's faint corners are better than none
_MIN_EIGENVALUE_RATIO = 0.02  # smaller over larger; below it lies an edge, along which a match would slide
_CELL_ROUNDING = 0.2  # blocks added before rounding a cell's side, to err towards fewer corners than asked
_MIN_CELL = 2  # blocks a side; closer corners would share most of their windows


def find_corners(image: GreyImage, count: int, gain: float = 1.0) -> tuple[Points, Array]:
    """The best corner in each of about ``count`` cells, and its strength: the structure tensor's least eigenvalue.

    Strengths are those of the image times ``gain``.
    """
    rows, columns = (image.shape[0] - 2) // _BLOCK, (image.shape[1] - 2) // _BLOCK
    if rows < 3 or columns < 3:
        return np.zeros((0, 2)), np.zeros(0)
    tensor = np.zeros((3, rows, columns), np.float32)
    _structure_tensor(image, tensor)
    side = max(round(np.sqrt((rows - 2) * (columns - 2) / count) + _CELL_ROUNDING), _MIN_CELL)
    best = np.zeros((-(-(rows - 2) // side), -(-(columns - 2) // side), 3))
    _strongest_in_cells(tensor, side, (gain / (3 * _BLOCK)) ** 2, best)
    best = best[best[..., 2] > _MIN_EIGENVALUE]
    return (best[:, :2] + 1.5) * _BLOCK + 0.5, best[:, 2]


@kernel("f4[3] i8 f4 f8[3]!")
def _strongest_in_cells(tensor: Array, side: int, scale: float, best: Array) -> None:
    """Each cell of ``side`` blocks gets the x, y and strength of its best window of 3 x 3 blocks."""
    f, columns = np.float32, tensor.shape[2]
    sums, strengths = np.empty((3, columns), np.float32), np.empty(columns, np.float32)
    for y in range(tensor.shape[1] - 2):
        for k in range(3):
            for x in range(columns):
                sums[k, x] = (tensor[k, y, x] + tensor[k, y + 1, x] + tensor[k, y + 2, x]) * scale
        for x in range(columns - 2):
            xx, yy = sums[0, x] + sums[0, x + 1] + sums[0, x + 2], sums[2, x] + sums[2, x + 1] + sums[2, x + 2]
            xy = sums[1, x] + sums[1, x + 1] + sums[1, x + 2]
            mean, half_gap = f(0.5) * (xx + yy), np.sqrt(f(0.25) * (xx - yy) * (xx - yy) + xy * xy)
            strengths[x] = mean - half_gap if mean - half_gap > f(_MIN_EIGENVALUE_RATIO) * (mean + half_gap) else f(0)
        row = y // side
        for cell in range(best.shape[1]):
            for x in range(cell * side, min((cell + 1) * side, columns - 2)):
                if strengths[x] > best[row, cell, 2]:
                    best[row, cell, 0], best[row, cell, 1], best[row, cell, 2] = x, y, strengths[x]


@kernel("f4[2] f4[3]!")
def _structure_tensor(image: Array, tensor: Array) -> None:
    """Add each block's gradient products, xx, xy and yy, to ``tensor``."""
    width = tensor.shape[2] * _BLOCK
    sums = np.empty((3, width), np.float32)
    xx, xy, yy = sums[0], sums[1], sums[2]
    for row in range(tensor.shape[1]):
        for x in range(width):
            xx[x] = xy[x] = yy[x] = 0
        for y in range(row * _BLOCK, (row + 1) * _BLOCK):
            above, middle, below = image[y], image[y + 1], image[y + 2]
            for x in range(width):
                gx, gy = middle[x + 2] - middle[x], below[x + 1] - above[x + 1]
                xx[x] += gx * gx
                xy[x] += gx * gy
                yy[x] += gy * gy
        for k in range(3):
            for x in range(width):
                tensor[k, row, x // _BLOCK] += np.float32(0.25) * sums[k, x]


@kernel("f4[2] i8", brief=True)
def squared_gradients(image: Array, stride: int) -> tuple[float, float]:
    """Along x and along y: their sums over every ``stride``-th row, per pixel of the image."""
    across = down = 0.0
    for y in range(0, image.shape[0] - 1, stride):
        row, below, in_row, between_rows = image[y], image[y + 1], np.float32(0), np.float32(0)
        for x in range(len(row) - 1):
            in_row += (row[x + 1] - row[x]) * (row[x + 1] - row[x])
            between_rows += (below[x] - row[x]) * (below[x] - row[x])
        across, down = across + float(in_row), down + float(between_rows)
    return across / image.size, down / image.size
