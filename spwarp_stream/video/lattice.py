"""The coarse lattice over the picture, and what one frame looks like on it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..geometry.grid import Grid
from ..imaging.frame import Frame
from ..imaging.neighbourhoods import dilated
from ..imaging.resizing import resize_nearest, shrink, size_within
from ..runtime.types import Array, Box, Mask, Pixels, Size
from .painting import Layer, Viewport, paint

_FRAME_NODES = 14_000  # about 160 x 90: a distant walker is a few nodes wide, and a mesh is smooth between them
_MARGIN = 5  # nodes past a frame's border for which its coordinates are continued
_ALIASING_ZOOM = 0.75  # picture pixels per frame pixel: bilinear sampling skips pixels when a frame shrinks by more
_UINT16_PER_UINT8 = 257
_UNCHANGED = np.ones(3)

Window = tuple[slice, slice]  # rows and columns of nodes


@dataclass(frozen=True)
class Lattice:
    left: float  # the canvas's x and y at the first node
    top: float
    spacing: int  # canvas pixels between nodes
    shape: tuple[int, int]  # rows and columns

    @classmethod
    def over(cls, box: Box, grids: Iterable[Grid]) -> "Lattice":
        """With a node to spare on each side."""
        area = np.median([grid.zoom**2 * math.prod(grid.size) for grid in grids])
        spacing = max(round(math.sqrt(area / _FRAME_NODES)), 1)
        rows, columns = (math.ceil((box[axis + 2] - box[axis] - 1) / spacing) + 3 for axis in (1, 0))
        return cls(box[0] - spacing, box[1] - spacing, spacing, (rows, columns))

    def viewport(self, box: Box) -> Viewport:
        return Viewport((box[0] - self.left) / self.spacing, (box[1] - self.top) / self.spacing, 1 / self.spacing)

    def around(self, grid: Grid) -> tuple["Lattice", Window]:
        """The part that a frame touches, and its place in the whole."""
        extent = (grid.extent - (self.left, self.top)) / self.spacing + [[-_MARGIN], [_MARGIN]]
        left, top = extent[0].clip(0, np.array(self.shape[::-1]) - 2).astype(int).tolist()
        right, bottom = extent[1].clip((left + 2, top + 2), self.shape[::-1]).astype(int).tolist()
        if grid.period:
            left, right = 0, self.shape[1]
        origin = self.left + left * self.spacing, self.top + top * self.spacing
        return Lattice(*origin, self.spacing, (bottom - top, right - left)), np.s_[top:bottom, left:right]

    def source(self, grid: Grid) -> Array:
        """(2, h, w): the frame's x and y at each node, continued for a few nodes past its border, and then NaN."""
        margin = math.ceil(_MARGIN * self.spacing / grid.zoom)
        size = grid.size[0] + 2 * margin, grid.size[1] + 2 * margin
        cells = max(grid.cells[0], 8), max(grid.cells[1], 8)
        wider = Grid.sample(lambda points: grid(points - margin), size, cells, grid.period)
        shift = (self.spacing - 1) / 2 - np.array([self.left, self.top])
        return wider.scaled(1 / self.spacing, shift).rasterise((0, 0, *self.shape[::-1])) - np.float32(margin)


class View:
    """A frame's place on a lattice. Each array is over the nodes."""

    def __init__(self, lattice: Lattice, grid: Grid, usable: Mask | None = None) -> None:
        """``usable`` has the frame's size."""
        source = lattice.source(grid)
        known, self._source = np.isfinite(source[0]), np.nan_to_num(source, nan=-1e4)
        self._size, self._zoom, self._nodes_per_pixel = grid.size, grid.zoom, grid.zoom / lattice.spacing
        across, down = (
            np.minimum(along + 0.5, side - 0.5 - along) * np.float32(self._nodes_per_pixel)
            for along, side in zip(self._source, grid.size, strict=True)
        )
        if usable is not None:
            from_mask = self._depth_in(usable)
            across, down = np.minimum(across, from_mask), np.minimum(down, from_mask)
        self.depth: Array = np.maximum(np.minimum(across, down), -_MARGIN)  # nodes from the border; negative outside
        self.feather: Array = np.maximum(across, 0) * np.maximum(down, 0)  # 0 at the border, and highest in the middle
        # Each corner of every cell that the frame touches.
        self.reach: Mask = dilated(self.depth > -0.5, 1) & ~dilated(~known, 1)

    def _depth_in(self, usable: Mask) -> Array:
        from scipy.ndimage import distance_transform_edt, map_coordinates  # slow to import

        size = self._shrunk_size(self._nodes_per_pixel)
        inside = shrink((~usable).view(np.uint8)[..., None], size)[..., 0] == 0
        if inside.all() or not inside.any():
            return np.full(self._source.shape[1:], max(size) if inside.any() else -_MARGIN, np.float32)
        depths = np.where(inside, distance_transform_edt(inside) - 1, -distance_transform_edt(~inside))
        return np.asarray(map_coordinates(depths, self._source_in(size)[::-1], np.float32, order=1, mode="nearest"))

    def _shrunk_size(self, factor: float) -> Size:
        width, height = size_within(self._size, math.prod(self._size) * factor**2)
        return max(width, 2), max(height, 2)

    def _source_in(self, size: Size) -> Array:
        factors = np.divide(size, self._size, dtype=np.float32)[:, None, None]
        return np.asarray((self._source + 0.5) * factors - 0.5)

    def colours(self, pixels: Pixels, stretch: float) -> Array:
        """(3, h, w): the frame's mean colour around each node, times ``stretch``."""
        size, shape = self._shrunk_size(self._nodes_per_pixel), self.depth.shape
        small = (shrink(pixels, size) * _UINT16_PER_UINT8 + 0.5).astype(np.uint16)
        sampled, no_offsets = np.zeros((*shape, 3), np.uint16), np.zeros((3, *shape), np.float32)
        paint(sampled, [Layer(small, self._source_in(size), _UNCHANGED, no_offsets, self.reach)], Viewport(0, 0, 1))
        return np.multiply(sampled.transpose(2, 0, 1), stretch / _UINT16_PER_UINT8, dtype=np.float32, order="C")

    def layer(self, pixels: Pixels, gains: Array, offsets: Array, opacity: Array) -> Layer:
        source = self._source
        if self._zoom <= _ALIASING_ZOOM:
            size, scale = self._shrunk_size(self._zoom), np.iinfo(pixels.dtype).max / 255
            pixels, source = (shrink(pixels, size) * scale + 0.5).astype(pixels.dtype), self._source_in(size)
        return Layer(pixels, source, gains, offsets, opacity * self.reach)


def window_around(marked: Mask, margin: int) -> Window:
    """Some must be marked."""
    rows, columns = (np.flatnonzero(marked.any(axis=axis)) for axis in (1, 0))
    return np.s_[
        max(rows[0] - margin, 0) : rows[-1] + margin + 1, max(columns[0] - margin, 0) : columns[-1] + margin + 1
    ]


def usable_part(frame: Frame, excluded: Mask | None) -> Mask | None:
    """A mask at the frame's size, or None for the whole frame. ``excluded`` spans the frame, at any size."""
    if excluded is None:
        return frame.valid
    usable = resize_nearest(~excluded, frame.size)
    return usable if frame.valid is None else usable & frame.valid
