"""The rows around a sphere's poles. No grid can be drawn there: the cell that holds a pole spans all longitudes."""

import numpy as np

from ..runtime.types import Array, Mask

POLE_REACH = 3 / 360  # of a full turn: a cell of a wide lens's grid is smaller. A larger gap is one that no frame saw


def close_poles(image: Array, mask: Mask, pole_rows: tuple[bool, bool]) -> None:
    """In place, for the top and the bottom if they are poles: each column goes on as its last drawn pixel."""
    reach = min(int(np.ceil(POLE_REACH * mask.shape[1])) + 2, len(mask))
    for is_pole, rows in zip(pole_rows, (slice(None), slice(None, None, -1)), strict=True):
        pixels, covered = image[rows], mask[rows]
        if is_pole and covered[:reach].any(axis=0).all():
            for row in range(reach - 2, -1, -1):
                gaps = ~covered[row] & covered[row + 1]
                pixels[row, gaps], covered[row, gaps] = pixels[row + 1, gaps], True
