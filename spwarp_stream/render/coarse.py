"""A coarse copy of the canvas, on which exposure, seams, blending and the crop are worked out."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..geometry.grid import Grid
from ..imaging.resizing import shrink
from ..io.array_store import ArrayStore, StoredArray
from ..runtime.types import Array, Box, Size
from ..runtime.workers import Workers
from .sampling import EVERYWHERE, ExposureModel, accumulate

LEVELS = 5  # of the multi-band blend
BLOCK = 1 << LEVELS


@dataclass(frozen=True)
class KeyframeImage:
    """A keyframe's pixels."""

    pixels: StoredArray  # (H, W, 1 or 3) uint8 or uint16
    valid: StoredArray | None = None

    def shrunk(self, wanted: Array, store: ArrayStore) -> "KeyframeImage":
        """A copy of about the ``wanted`` width and height, but never larger."""
        pixels = self.pixels()
        size = tuple(np.rint(wanted).astype(int).clip(1, pixels.shape[1::-1]).tolist())
        small = (shrink(pixels, size) * 257 + 0.5).astype(np.uint16)
        if self.valid is None:
            return KeyframeImage(store.put(small))
        return KeyframeImage(
            store.put(small), store.put(shrink((~self.valid()).view(np.uint8)[..., None], size)[..., 0] == 0)
        )


@dataclass(frozen=True)
class WarpedKeyframe:
    """A keyframe on the draft. Its box may pass the end of a ring; ``columns`` are where it lands."""

    grid: Grid
    box: Box
    columns: Array
    picture: KeyframeImage
    source: StoredArray  # what the grid rasterises to

    @property
    def place(self) -> tuple[slice, Array | slice]:
        whole = self.columns[-1] - self.columns[0] == len(self.columns) - 1
        return slice(self.box[1], self.box[3]), slice(self.columns[0], self.columns[-1] + 1) if whole else self.columns

    def colours(self, tone: ExposureModel) -> Array:
        """(h, w, 4): the colour in 0..255, then 1 where the frame covers the pixel."""
        source, valid = self.source(), self.picture.valid
        total = np.zeros((*source.shape[1:], 4), np.float32)
        accumulate(total, 0, source, self.box, self.grid, self.picture.pixels(), valid and valid(), tone, EVERYWHERE)
        return total

    def offsets(self) -> tuple[Array, Array]:
        """How far each pixel is from the frame's centre along x and y: 1 at the border, NaN outside."""
        x, y = self.source()
        return np.abs((x + 0.5) * (2 / self.grid.size[0]) - 1), np.abs((y + 0.5) * (2 / self.grid.size[1]) - 1)

    def radii_squared(self) -> Array:
        (x, y), (width, height) = self.offsets(), self.grid.size
        return np.asarray((x * x * width**2 + y * y * height**2) / (width**2 + height**2))


@dataclass(frozen=True)
class CoarseCanvas:
    factor: float  # draft pixels per canvas pixel
    shape: tuple[int, int]  # whole blocks
    ring: bool
    patches: dict[int, WarpedKeyframe]

    @classmethod
    def build(
        cls,
        grids: Mapping[int, Grid],
        canvas: Size,
        pictures: Mapping[int, KeyframeImage],
        store: ArrayStore,
        workers: Workers,
    ) -> "CoarseCanvas":
        ring = bool(next(iter(grids.values())).period)
        area = np.median([grid.zoom**2 * grid.size[0] * grid.size[1] for grid in grids.values()])
        factor = min(float(np.sqrt(np.clip(500_000 / len(grids), 20_000, 60_000) / area)), 1.0)
        if ring:
            factor = BLOCK * max(round(canvas[0] * factor / BLOCK), 1) / canvas[0]
        height, width = (BLOCK * int(np.ceil(length * factor / BLOCK - 1e-9)) for length in canvas[::-1])

        def patch(keyframe: int) -> WarpedKeyframe:
            grid = grids[keyframe].scaled(factor)
            left, top = np.floor(grid.extent[0]).astype(int) - 2
            right, bottom = np.ceil(grid.extent[1]).astype(int) + 3
            left, right = (left, min(right, left + width)) if ring else (max(left, 0), min(right, width))
            box = int(left), max(int(top), 0), int(right), min(int(bottom), height)
            picture = pictures[keyframe].shrunk(factor * grids[keyframe].zoom * np.array(grid.size), store)
            return WarpedKeyframe(grid, box, np.arange(left, right) % width, picture, store.put(grid.rasterise(box)))

        return cls(factor, (height, width), ring, dict(zip(grids, workers.map(patch, grids), strict=True)))

    def coverage(self) -> Array:
        covered = np.zeros(self.shape, bool)
        for patch in self.patches.values():
            covered[patch.place] |= (
                patch.colours(ExposureModel())[..., 3] > 0 if patch.picture.valid else np.isfinite(patch.source()[0])
            )
        return covered
