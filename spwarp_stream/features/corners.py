"""Places that can be tracked, spread evenly over an image (Shi and Tomasi's measure)."""

import numpy as np

from ..runtime.jit import kernel
from ..runtime.types import Array, GreyImage, Points

_BLOCK = 4  # pixels; three blocks make the tracker's window
_MIN_EIGENVALUE = 0.15  # (grey levels per pixel)²; low, since a bare wall's faint corners are better than none
_MIN_EIGENVALUE_RATIO = 0.02  # smaller over larger; below it lies an edge, along which a match would slide
_CELL_ROUNDING = 0.2  # blocks added before rounding a cell's side, to err towards fewer corners than asked
_MIN_CELL = 2  # blocks a side; closer corners would share most of their windows
_SHARPNESS_STRIDE = 8  # rows; a sample is enough to compare frames


def find_corners(image: GreyImage, count: int, gain: float = 1.0) -> tuple[Points, Array]:
    """The best corner in each of about ``count`` cells, and its strength: the structure tensor's least eigenvalue.

    Strengths are those of the image times ``gain``.
    """
    rows, columns = (image.shape[0] - 2) // _BLOCK, (image.shape[1] - 2) // _BLOCK
    if rows < 3 or columns < 3:
        return np.zeros((0, 2)), np.zeros(0)
    tensor = np.zeros((3, rows, columns), np.float32)
    _structure_tensor(image, tensor)
    tensor = tensor[:, :-2] + tensor[:, 1:-1] + tensor[:, 2:]
    xx, xy, yy = (tensor[..., :-2] + tensor[..., 1:-1] + tensor[..., 2:]) * (gain / (3 * _BLOCK)) ** 2
    mean, half_gap = (xx + yy) / 2, np.sqrt(((xx - yy) / 2) ** 2 + xy**2)
    smaller, larger = mean - half_gap, mean + half_gap
    strength = np.where(smaller > _MIN_EIGENVALUE_RATIO * larger, smaller, 0)
    side = max(round(np.sqrt(strength.size / count) + _CELL_ROUNDING), _MIN_CELL)
    strength = np.pad(strength, [(0, -length % side) for length in strength.shape])
    tiles = strength.reshape(-1, side, strength.shape[1] // side, side).swapaxes(1, 2)
    cells = tiles.reshape(*tiles.shape[:2], -1)
    best = cells.max(axis=2)
    y, x = np.nonzero(best > _MIN_EIGENVALUE)
    within = cells[y, x].argmax(axis=1)
    blocks = np.column_stack([x * side + within % side, y * side + within // side])
    return (blocks + 1.5) * _BLOCK + 0.5, best[y, x]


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


def sharpness(fine: GreyImage, coarse: GreyImage) -> float:
    """Gradient energy of an image over that of its half-size copy. Blur lowers it; exposure does not."""
    return _gradient_energy(fine) / (_gradient_energy(coarse) + 1e-9)


@kernel("f4[2]", brief=True)
def _gradient_energy(image: Array) -> float:
    across = down = 0.0
    for y in range(0, image.shape[0] - 1, _SHARPNESS_STRIDE):
        row, below = image[y], image[y + 1]
        for x in range(len(row) - 1):
            across += (row[x + 1] - row[x]) ** 2
            down += (below[x] - row[x]) ** 2
    # The geometric mean notices motion blur, which spares one direction.
    return float(np.sqrt(across * down) / image.size)
