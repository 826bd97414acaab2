"""A keyframe that is ready for its last resampling, into the full-size picture."""

from dataclasses import dataclass

import numpy as np

from ..geometry.grid import Grid, wrapped
from ..geometry.points import lengths
from ..imaging.antialiasing import shrink_sharply
from ..imaging.resizing import shrink
from ..io.array_store import ArrayStore
from ..runtime.types import Array, Box, Pixels, Size
from ..scene.keyframe_image import KeyframeImage
from .sampling import BlendWeights, ExposureModel, accumulate

# Zooms are canvas pixels per frame pixel.
_ALIASING_ZOOM = 0.75  # a few taps skip pixels when a whole frame shrinks by more
_HARMLESS_ZOOM = 0.9  # a lens leaves next to nothing in the top tenth of the frequencies, which could then alias
_LEAST_CUTOFF = 0.4  # six taps filter no more than this


@dataclass(frozen=True)
class Sampler:
    grid: Grid
    image: KeyframeImage  # shrunk first, if sampling would skip pixels
    exposure: ExposureModel
    cutoffs: Array | None = None  # as ``accumulate`` takes them

    @classmethod
    def of(
        cls, grid: Grid, image: KeyframeImage, exposure: ExposureModel, is_sharp: bool, store: ArrayStore
    ) -> "Sampler":
        if grid.zoom <= _ALIASING_ZOOM:
            image = image.shrunk(grid.zoom * np.array(grid.size), store, shrink_sharply if is_sharp else shrink)
        height, width = image.pixels().shape[:2]
        return cls(grid, image, exposure, _cutoffs(grid, (width, height)) if is_sharp else None)

    def add_to(self, sums: Pixels, column: int, box: Box, weights: BlendWeights) -> None:
        """Accumulate that box of the canvas."""
        grid, valid = self.grid, self.image.valid() if self.image.valid else None
        source, pixels = grid.rasterise(box), self.image.pixels()
        accumulate(sums, column, source, box, grid, pixels, valid, self.exposure, weights, self.cutoffs)


def _cutoffs(grid: Grid, size: Size) -> Array:
    """At each vertex: the share of the image's frequencies, along x and along y, that the canvas can hold."""
    zooms = []
    for axis in range(2):
        edges = lengths(wrapped(np.diff(grid.vertices, axis=1 - axis), grid.period))
        zooms.append(np.concatenate([edges, edges.take([-1], 1 - axis)], 1 - axis) * (grid.cells[axis] / size[axis]))
    known = (_LEAST_CUTOFF, _ALIASING_ZOOM, _HARMLESS_ZOOM), (_LEAST_CUTOFF, _ALIASING_ZOOM, 1)
    return np.asarray(np.interp(zooms, *known), np.float32)
