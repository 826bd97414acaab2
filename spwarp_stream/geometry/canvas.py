"""Fitting a canvas around placed frames."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..runtime.types import Mask, Points, Size
from .grid import Grid

_ROUNDING = 1e-6  # pixels; an edge that misses a pixel's centre only by rounding still covers it


@dataclass(frozen=True)
class Canvas:
    """Frames are moved by whole pixels, so that at scale 1 a reference is copied, not resampled."""

    size: Size
    shift: Points  # added before scaling
    scale: float

    @classmethod
    def around(cls, grids: Mapping[int, Grid], scale: float, unused: Mapping[int, Mask] | None = None) -> "Canvas":
        """It need not hold the parts of frames that are ``unused``. Each of those masks spans its frame."""
        extents = np.array([_extent(grid, (unused or {}).get(key)) for key, grid in grids.items()])
        first, last = np.ceil(extents[:, 0].min(axis=0) - _ROUNDING), np.floor(extents[:, 1].max(axis=0) + _ROUNDING)
        period = next(iter(grids.values())).period
        if period:  # a ring is exactly one turn wide, in whole pixels
            first[0], last[0] = -(period // 2), period - period // 2 - 1
            scale = max(round(period * scale), 1) / period
        width, height = np.maximum(np.rint((last - first + 1) * scale), 1).tolist()
        return cls((int(width), int(height)), -first, scale)

    def place(self, grids: Mapping[int, Grid]) -> dict[int, Grid]:
        moved = {key: grid.scaled(self.scale, self.shift) for key, grid in grids.items()}
        return {key: Grid(grid.size, grid.vertices, float(round(grid.period))) for key, grid in moved.items()}


def _extent(grid: Grid, unused: Mask | None) -> Points:
    if unused is None or grid.period:
        return grid.extent
    if unused.all():
        return np.array([[np.inf] * 2, [-np.inf] * 2])
    rows, columns = np.nonzero(~unused)
    points = grid((np.column_stack([columns, rows]) + 0.5) * np.divide(grid.size, unused.shape[::-1]) - 0.5)
    return np.array([points.min(axis=0), points.max(axis=0)])
