"""A frame's place on the canvas: a regular grid whose vertices have been moved."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..runtime.jit import helper, kernel
from ..runtime.simd import LANES, if_less, load, maximum, positions, root, store
from ..runtime.types import Array, Box, Indices, Points, Size
from .neighbours import nearest
from .points import inside

_EXTENSION = 0.1  # of a frame: how far past its border the inverse is defined
_SEEDS = 12  # at least, along the longer side: vertices from the nearest of which Newton's method starts
_MAX_ITERATIONS = 40  # enough for half steps to converge
_FULL_STEPS = 8  # iterations; after them, half steps end a hop between two cells
_CONVERGED = 1e-7  # canvas pixels; far below anything that shows
_MAX_ERROR = 1e-3  # canvas pixels; a point that is still further off has no inverse
# Cells overlap a little, so that rounding leaves no pixel between two of them.
_BOX_MARGIN = 0.01  # canvas pixels
_HALF_CELL = 0.5001  # of a cell, from its middle
_SLIGHT_TWIST = 0.04  # of a cell: with less, two iterations invert it to within a fifth of that overlap


def lattice(size: Size, cells: Size) -> Points:
    """(rows + 1, columns + 1, 2) vertices that span a frame to the outer edges of its pixels."""
    points = np.empty((cells[1] + 1, cells[0] + 1, 2))
    points[..., 0] = np.arange(cells[0] + 1) * (size[0] / cells[0]) - 0.5
    points[..., 1] = np.arange(cells[1] + 1)[:, None] * (size[1] / cells[1]) - 0.5
    return points


def cells_for(size: Size, count: float) -> Size:
    """Columns and rows of about ``count`` square cells."""
    side = np.sqrt(size[0] * size[1] / count)
    return max(round(size[0] / side), 2), max(round(size[1] / side), 2)


def wrapped(offsets: Points, period: float) -> Points:
    """(..., 2) differences of canvas points, taken the short way round a ring."""
    return np.asarray(offsets - np.rint(offsets[..., :1] / period) * (period, 0)) if period else offsets


def as_points(points: Any) -> Points:
    """Check a caller's points, and give them the shape (N, 2)."""
    values = np.asarray(points, float)
    if values.size and (values.ndim == 0 or values.shape[-1] != 2):
        raise InputError(f"points must have shape (N, 2), not {values.shape}")
    return values.reshape(-1, 2)


def map_each(warps: Mapping[int, Callable[[Points], Points]], keys: Indices, points: Points) -> Points:
    """Map each of ``points`` by the warp that its key names."""
    mapped, order = np.empty(points.shape), np.argsort(keys, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else ():
        mapped[group] = warps[int(keys[group[0]])](points[group])
    return mapped


@dataclass(frozen=True)
class Grid:
    """Bilinear inside each cell. Where ``period`` is not 0, canvas x repeats with that period."""

    size: Size
    vertices: Points  # (rows + 1, columns + 1, 2)
    period: float = 0.0

    @classmethod
    def sample(cls, warp: Callable[[Points], Points], size: Size, cells: Size, period: float = 0.0) -> "Grid":
        points = lattice(size, cells)
        return cls(size, warp(points.reshape(-1, 2)).reshape(points.shape), period)

    @property
    def cells(self) -> Size:
        return self.vertices.shape[1] - 1, self.vertices.shape[0] - 1

    def __call__(self, points: Points) -> Points:
        """Frame to canvas, continued linearly past the border."""
        points = np.asarray(points, float)
        mapped = np.empty(points.shape)
        _forward(self.vertices, *self.size, self.period, points.reshape(-1, 2), mapped.reshape(-1, 2))
        return mapped

    def inverse(self, points: Points) -> Points:
        """Canvas to frame; NaN more than a tenth of the frame past its border."""
        step = max(max(self.cells) // _SEEDS, 1)
        seeds = lattice(self.size, self.cells)[::step, ::step].reshape(-1, 2)
        seeds_on_canvas = self.vertices[::step, ::step].reshape(-1, 2)
        origin = seeds_on_canvas[len(seeds_on_canvas) // 2]
        relative = wrapped(np.where(np.isfinite(points), points, 0) - origin, self.period)
        found = seeds[nearest(wrapped(seeds_on_canvas - origin, self.period), relative, 1).indices[:, 0]]
        _newton(self.vertices, *self.size, self.period, points, found)
        found[~inside((found + 0.5) / self.size - 0.5, (1, 1), -_EXTENSION - 1e-9)] = np.nan
        return found

    def jacobians(self, points: Points) -> Array:
        """(N, 2, 2): the step on the canvas for a step of one pixel in the frame."""
        return np.stack([wrapped(self(points + step) - self(points - step), self.period) for step in np.eye(2) / 2], -1)

    def displaced(self, displacement: "Grid") -> "Grid":
        """Each vertex moved by what ``displacement``, a grid of offsets, holds at its place in the frame."""
        return Grid(self.size, self.vertices + displacement(lattice(self.size, self.cells)), self.period)

    def scaled(self, factor: float, shift: Points | float = 0.0) -> "Grid":
        """The grid on a canvas that is moved by ``shift`` and then resized, pixel edges staying edges."""
        return Grid(self.size, (self.vertices + shift + 0.5) * factor - 0.5, self.period * factor)

    @cached_property
    def extent(self) -> Points:
        """(2, 2): the least and the greatest x, y. On a ring it may reach past either end."""
        middle = self.vertices[self.cells[1] // 2, self.cells[0] // 2]
        points = (middle + wrapped(self.vertices - middle, self.period)).reshape(-1, 2)
        extent = np.array([[points[:, 0].min(), points[:, 1].min()], [points[:, 0].max(), points[:, 1].max()]])
        if self.period and extent[1, 0] - extent[0, 0] > self.period / 2:  # a pole is in view
            extent[:, 0] = -0.5, self.period - 0.5
        return extent

    @cached_property
    def zoom(self) -> float:
        """Canvas pixels per frame pixel, in a typical cell."""
        area = np.median(self.corner_areas()[0]) * np.prod(self.cells)
        return float(np.sqrt(max(area, 1e-12) / (self.size[0] * self.size[1])))

    def outline(self) -> Points:
        """The border's vertices, clockwise and closed."""
        v = self.vertices
        return np.concatenate([v[0], v[1:, -1], v[-1, -2::-1], v[-2::-1, 0]])

    def corner_areas(self) -> Array:
        """(4, rows, columns): the signed area that each corner of each cell spans. A fold is negative."""
        across = wrapped(np.diff(self.vertices, axis=1), self.period)
        down = wrapped(np.diff(self.vertices, axis=0), self.period)
        pairs = [(a, b) for a in (across[:-1], across[1:]) for b in (down[:, :-1], down[:, 1:])]
        return np.array([a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0] for a, b in pairs])

    def rasterise(self, box: Box) -> Array:
        """(2, height, width) float32: the frame's x and y under each canvas pixel of ``box``, or NaN."""
        width, height = box[2] - box[0], box[3] - box[1]
        source = np.full(2 * height * width + LANES, np.nan, np.float32)
        _rasterise(self.vertices, *self.size, self.period, *box, source)
        return source[:-LANES].reshape(2, height, width)


@helper
def _cell(vertices: Array, row: int, column: int, period: float) -> tuple[float, ...]:
    """Coefficients of a + b·s + c·t + d·s·t, for x and then for y."""
    ax, ay = vertices[row, column, 0], vertices[row, column, 1]
    bx, by = vertices[row, column + 1, 0] - ax, vertices[row, column + 1, 1] - ay
    cx, cy = vertices[row + 1, column, 0] - ax, vertices[row + 1, column, 1] - ay
    dx, dy = vertices[row + 1, column + 1, 0] - ax, vertices[row + 1, column + 1, 1] - ay
    if period > 0:
        bx -= period * np.rint(bx / period)
        cx -= period * np.rint(cx / period)
        dx -= period * np.rint(dx / period)
    return ax, bx, cx, dx - bx - cx, ay, by, cy, dy - by - cy


@helper
def _evaluate(vertices: Array, width: float, height: float, period: float, x: float, y: float) -> tuple[float, ...]:
    """The canvas point, and its derivatives by the frame's x and y."""
    rows, columns = vertices.shape[0] - 1, vertices.shape[1] - 1
    s, t = (x + 0.5) * columns / width, (y + 0.5) * rows / height
    column = int(s if s < columns else columns - 1) if s > 0 else 0
    row = int(t if t < rows else rows - 1) if t > 0 else 0
    s, t = s - column, t - row
    ax, bx, cx, dx, ay, by, cy, dy = _cell(vertices, row, column, period)
    return (
        ax + bx * s + (cx + dx * s) * t, ay + by * s + (cy + dy * s) * t,
        (bx + dx * t) * columns / width, (cx + dx * s) * rows / height,
        (by + dy * t) * columns / width, (cy + dy * s) * rows / height,
    )  # fmt: skip


@kernel("f8[3] f8 f8 f8 f8[2] f8[2]!")
def _forward(vertices: Array, width: float, height: float, period: float, points: Array, mapped: Array) -> None:
    for i in range(len(points)):
        value = _evaluate(vertices, width, height, period, points[i, 0], points[i, 1])
        mapped[i, 0], mapped[i, 1] = value[0], value[1]


@kernel("f8[3] f8 f8 f8 f8[2] f8[2]!")
def _newton(vertices: Array, width: float, height: float, period: float, points: Array, found: Array) -> None:
    for i in range(len(points)):
        x, y, error = found[i, 0], found[i, 1], np.inf
        for iteration in range(_MAX_ITERATIONS):
            px, py, xx, xy, yx, yy = _evaluate(vertices, width, height, period, x, y)
            ex, ey = points[i, 0] - px, points[i, 1] - py
            if period > 0:
                ex -= period * np.rint(ex / period)
            error = abs(ex) + abs(ey)
            if error < _CONVERGED:
                break
            step = (1.0 if iteration < _FULL_STEPS else 0.5) / (xx * yy - xy * yx)
            x, y = x + step * (yy * ex - xy * ey), y + step * (xx * ey - yx * ex)
        found[i, 0] = x if error < _MAX_ERROR else np.nan
        found[i, 1] = y if error < _MAX_ERROR else np.nan


@kernel("f8[3] f8 f8 f8 i8 i8 i8 i8 f4[1]!")
def _rasterise(
    vertices: Array, width: float, height: float, period: float,
    left: int, top: int, right: int, bottom: int, out: Array,
) -> None:  # fmt: skip
    """Invert each cell's bilinear map at every pixel of its bounding box.

    ``out`` holds the plane of x, that of y, and a vector to spare.
    """
    rows, columns = vertices.shape[0] - 1, vertices.shape[1] - 1
    cell_width, cell_height, plane = width / columns, height / rows, (right - left) * (bottom - top)
    for row in range(rows):
        for column in range(columns):
            ax, bx, cx, dx, ay, by, cy, dy = _cell(vertices, row, column, period)
            ax, ay = ax - left, ay - top
            y0 = int(max(np.ceil(ay + min(0.0, by, cy, by + cy + dy) - _BOX_MARGIN), 0.0))
            y1 = int(min(np.floor(ay + max(0.0, by, cy, by + cy + dy) + _BOX_MARGIN) + 1, float(bottom - top)))
            if y0 >= y1:
                continue
            low, high = min(0.0, bx, cx, bx + cx + dx) - _BOX_MARGIN, max(0.0, bx, cx, bx + cx + dx) + _BOX_MARGIN
            if period > 0:
                ax -= period * np.floor((ax + high) / period)
            # From the cell's middle, its affine part alone gives s0 and t0. Then s = s0 − es·s·t, and t = t0 − et·s·t.
            middle_x, middle_y = (bx + cx) / 2 + dx / 4, (by + cy) / 2 + dy / 4
            bx, by, cx, cy = bx + dx / 2, by + dy / 2, cx + dx / 2, cy + dy / 2
            area = bx * cy - by * cx
            sx, sy, tx, ty = cy / area, -cx / area, -by / area, bx / area
            es, et = sx * dx + sy * dy, tx * dx + ty * dy
            first_x, first_y = (column + 0.5) * cell_width - 0.5, (row + 0.5) * cell_height - 0.5
            while ax + low < right - left and area > 0:
                end = int(min(np.floor(ax + high) + 1, float(right - left)))
                for x in range(int(max(np.ceil(ax + low), 0.0)), end, LANES):
                    hx = if_less(positions(), end - x, positions() + (x - ax - middle_x), np.nan)
                    for y in range(y0, y1):
                        hy, at = np.float32(y - ay - middle_y), y * (right - left) + x
                        s, t = hx * sx + hy * np.float32(sy), hx * tx + hy * np.float32(ty)
                        product = s * t
                        if abs(es) + abs(et) < _SLIGHT_TWIST:
                            product = (s - es * product) * (t - et * product)
                        else:
                            linear = 1 + s * et + t * es
                            product = 2 * product / (linear + root(linear * linear - 4 * es * et * product))
                        s, t = s - es * product, t - et * product
                        off_centre = maximum(t * t, s * s)
                        store(out, at, if_less(off_centre, _HALF_CELL**2, s * cell_width + first_x, load(out, at)))
                        at += plane
                        store(out, at, if_less(off_centre, _HALF_CELL**2, t * cell_height + first_y, load(out, at)))
                ax += period if period > 0 else np.inf
