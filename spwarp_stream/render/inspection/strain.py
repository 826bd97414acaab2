"""Where a warp has pulled a frame out of shape. Comparing a picture with its frames through that warp cannot tell."""

from functools import cache

import numpy as np

from ...geometry.grid import Grid, wrapped
from ...runtime.types import Array, GreyImage

_REACH = 0.12  # of a frame's longer side, a sigma: what changes more slowly passes for perspective
_POLAR_SPAN = 1 / 3  # of a full turn: a frame that spans more is near a pole, where the sphere itself deforms it
_MOST_STRETCH = 2.5  # of one direction over the other, that a projection makes by right only near its pole


def strain(grid: Grid) -> GreyImage:
    """For each cell: by what share its shape departs from that which its surroundings lead the eye to expect."""
    if grid.period and np.ptp(grid.extent[:, 0]) > _POLAR_SPAN * grid.period:
        return np.zeros(grid.cells[::-1], np.float32)
    vertices, sides = grid.vertices, np.divide(grid.size, grid.cells)
    across, down = (wrapped(np.diff(vertices, axis=1 - axis), grid.period) / sides[axis] for axis in range(2))
    # A Jacobian is a similarity and a stretch, each a complex number.
    across, down = (across[1:] + across[:-1]) @ (0.5, 0.5j), (down[:, 1:] + down[:, :-1]) @ (0.5, 0.5j)
    found = np.array([across - 1j * down, across + 1j * down]) / 2
    rows, columns = (_smoother(grid.cells[axis], grid.size[axis] / max(grid.size)) for axis in (1, 0))
    expected = rows @ found @ columns.T
    similarity, stretch = np.abs(expected)
    is_regular = similarity + stretch < _MOST_STRETCH * (similarity - stretch)
    return np.asarray(np.abs(found - expected).sum(axis=0) / (similarity + 1e-9) * is_regular, np.float32)


@cache
def _smoother(count: int, length: float) -> Array:
    """The matrix of a local linear fit, which unlike a blur keeps a slope up to the ends."""
    places = np.arange(count) * length / count
    offsets = places - places[:, None]
    weights = np.exp(-((offsets / _REACH) ** 2) / 2)
    first, second = ((weights * offsets**power).sum(axis=1, keepdims=True) for power in (1, 2))
    weights *= second + 1e-12 - first * offsets
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
