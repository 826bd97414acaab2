"""A coarse copy of the canvas, on which exposure, seams, blending and the crop are worked out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.grid import Grid
from ..io.array_store import ArrayStore, StoredArray
from ..runtime.types import Array, Box, Indices, Mask, Pixels, Size
from ..runtime.workers import Workers
from ..scene.keyframe_image import KeyframeImage
from .sampling import EVERYWHERE, ExposureModel, accumulate

LEVELS = 5  # of the multi-band blend: its coarsest band is then a few pixels across a frame
BLOCK = 1 << LEVELS  # coarse pixels: the side of one pixel of that band
_TOTAL_PIXELS = 320_000  # of all warped keyframes together: bounds the time that seams and blending take
_FRAME_PIXELS = 20_000, 45_000  # the least that leaves a seam detail to follow, and the most that is worth its time
_MOST_PIXELS = 1_500_000  # of them all, however many: bounds the memory of a large set
_PADDING = 2  # coarse pixels around a warped keyframe: room for its blend weights to reach past its outline

Window = tuple[slice, slice]  # rows and columns
Region = tuple[slice, Indices | slice]  # the same, where the columns may wrap around a ring


@dataclass(frozen=True)
class WarpedKeyframe:
    """A keyframe on the coarse canvas."""

    grid: Grid
    box: Box  # may pass the end of a ring
    columns: Indices  # the canvas's column for each of the box's, wrapped around a ring
    image: KeyframeImage  # shrunk to the canvas's resolution
    source: StoredArray  # (2, h, w): the frame's x and y at each pixel of the box, NaN outside the frame

    @property
    def region(self) -> Region:
        """Indexes the box in an array of the canvas. Indexing gives a copy if the box wraps, and otherwise a view."""
        contiguous = self.columns[-1] - self.columns[0] == len(self.columns) - 1
        columns = slice(self.columns[0], self.columns[-1] + 1) if contiguous else self.columns
        return slice(self.box[1], self.box[3]), columns

    def colours(self, exposure: ExposureModel) -> Pixels:
        """(h, w, 4): the colour in 0..255, then 1 where the frame covers the pixel."""
        source, valid = self.source(), self.image.valid
        total = np.zeros((*source.shape[1:], 4), np.float32)
        accumulate(total, 0, source, self.box, self.grid, self.image.pixels(), valid and valid(), exposure, EVERYWHERE)
        return total

    def peaks(self) -> Array:
        """The brightest channel of each pixel, as it was shot."""
        red, green, blue, _ = np.moveaxis(self.colours(ExposureModel()), -1, 0)
        return np.asarray(np.maximum(np.maximum(red, green), blue))

    def seen(self) -> Mask:
        """Where in the box the frame has a usable pixel."""
        return np.asarray(
            self.colours(ExposureModel())[..., 3] > 0 if self.image.valid else np.isfinite(self.source()[0])
        )

    def sample(self, mask: Mask) -> Mask:
        """A mask of any size that spans the frame, over the box."""
        return np.asarray(self.nearest(mask) & np.isfinite(self.source()[0]))

    def nearest(self, values: Array) -> Array:
        """As ``sample``, for any values. Those outside the frame mean nothing."""
        x, y = (
            np.fmin(np.fmax((along + 0.5) * (cells / side), 0), cells - 1).astype(np.int32)
            for along, cells, side in zip(self.source(), values.shape[::-1], self.grid.size, strict=True)
        )
        return np.asarray(values[y, x])

    def offsets(self) -> tuple[Array, Array]:
        """How far each pixel is from the frame's centre along x and y: 1 at the border, NaN outside."""
        x, y = self.source()
        return np.abs((x + 0.5) * (2 / self.grid.size[0]) - 1), np.abs((y + 0.5) * (2 / self.grid.size[1]) - 1)

    def radii_squared(self) -> Array:
        """The squared distance of each pixel from the frame's centre: 1 at the corners."""
        (x, y), (width, height) = self.offsets(), self.grid.size
        return np.asarray((x * x * width**2 + y * y * height**2) / (width**2 + height**2))


@dataclass(frozen=True)
class CoarseCanvas:
    factor: float  # coarse pixels per canvas pixel
    shape: tuple[int, int]  # height and width, in whole blocks
    ring: bool  # a full turn: x wraps around
    warped: dict[int, WarpedKeyframe]  # by keyframe

    @classmethod
    def build(
        cls,
        grids: Mapping[int, Grid],
        canvas: Size,
        images: Mapping[int, KeyframeImage],
        store: ArrayStore,
        workers: Workers,
        frame_pixels: float | None = None,
    ) -> "CoarseCanvas":
        ring = bool(next(iter(grids.values())).period)
        area = np.median([grid.zoom**2 * grid.size[0] * grid.size[1] for grid in grids.values()])
        frame_pixels = frame_pixels or min(
            np.clip(_TOTAL_PIXELS / len(grids), *_FRAME_PIXELS), _MOST_PIXELS / len(grids)
        )
        factor = min(float(np.sqrt(frame_pixels / area)), 1.0)
        if ring:  # every level of the pyramid must wrap at a whole pixel
            factor = BLOCK * max(round(canvas[0] * factor / BLOCK), 1) / canvas[0]
        height, width = (BLOCK * int(np.ceil(length * factor / BLOCK - 1e-9)) for length in canvas[::-1])

        def warp(keyframe: int) -> WarpedKeyframe:
            grid = grids[keyframe].scaled(factor)
            left, top = np.floor(grid.extent[0]).astype(int) - _PADDING
            right, bottom = np.ceil(grid.extent[1]).astype(int) + 1 + _PADDING
            left, right = (left, min(right, left + width)) if ring else (max(left, 0), min(right, width))
            box = int(left), max(int(top), 0), int(right), min(int(bottom), height)
            image = images[keyframe].shrunk(factor * grids[keyframe].zoom * np.array(grid.size), store)
            return WarpedKeyframe(grid, box, np.arange(left, right) % width, image, store.put(grid.rasterise(box)))

        return cls(factor, (height, width), ring, dict(zip(grids, workers.map(warp, grids), strict=True)))

    @property
    def frame_pixels(self) -> float:
        """Those that a typical keyframe covers."""
        return float(np.median([each.grid.zoom**2 * np.prod(each.grid.size) for each in self.warped.values()]))

    def showing(self, images: Mapping[int, KeyframeImage], store: ArrayStore, workers: Workers) -> "CoarseCanvas":
        """The same canvas, with other images in the keyframes' places."""

        def warp(keyframe: int) -> WarpedKeyframe:
            warped = self.warped[keyframe]
            return replace(warped, image=images[keyframe].shrunk(np.array(warped.image.pixels().shape[1::-1]), store))

        return replace(self, warped=dict(zip(self.warped, workers.map(warp, self.warped), strict=True)))

    def overlap(self, first: int, second: int) -> tuple[Window, Window] | None:
        """The part of each keyframe's box that the other keyframe's box shares."""
        a, b, width = self.warped[first].box, self.warped[second].box, self.shape[1]
        x = b[0] + (round((a[0] + a[2] - b[0] - b[2]) / 2 / width) * width if self.ring else 0)
        left, top, right, bottom = max(a[0], x), max(a[1], b[1]), min(a[2], x + b[2] - b[0]), min(a[3], b[3])
        if left >= right or top >= bottom:
            return None
        return (
            (slice(top - a[1], bottom - a[1]), slice(left - a[0], right - a[0])),
            (slice(top - b[1], bottom - b[1]), slice(left - x, right - x)),
        )

    def coverage(self) -> Mask:
        covered = np.zeros(self.shape, bool)
        for warped in self.warped.values():
            covered[warped.region] |= warped.seen()
        return covered


def owners_in(owners: Indices) -> list[int]:
    """The keyframes in a map of owners. Each has the first pixel of a run, and runs are few."""
    starts = np.append(owners[:, 0], owners[:, 1:][owners[:, 1:] != owners[:, :-1]])
    return [keyframe for keyframe in np.unique(starts).tolist() if keyframe >= 0]
