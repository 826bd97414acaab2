"""Bringing one frame onto another, to a fraction of a pixel, so that the two can be merged."""

from dataclasses import dataclass

import numpy as np

from ...features.lattice_flow import FillPass, LatticeFlow, LatticeFlowOptions
from ...geometry.grid import Grid, cells_for, lattice
from ...geometry.homography import Matches, fit_homography
from ...imaging.pyramid import Pyramid
from ...imaging.resizing import grey, size_within
from ...runtime.jit import kernel
from ...runtime.simd import LANES, if_less, load, maximum, minimum, store
from ...runtime.types import Array, Mask, Pixels, Size
from ...runtime.windowed_sinc import SCRATCH_LENGTH, sinc_colours
from ...scene.keyframe_image import KeyframeImage

_CELLS = 600  # in a small frame, each is as wide as a tracking window
_FULL_SIZE_PIXELS = 100_000  # a larger frame is tracked at down to half its size, which also halves its noise
_LEVELS = 2  # reach a dozen pixels from where the mosaic put a point
_FLOW = LatticeFlowOptions(
    correlations=(0.6, 0.9),  # from what noise reaches by chance, to a sure match
    fill=(FillPass(1.5, 0.01), FillPass(0, 0.15)),  # a sure match keeps most of its own offset
    median_filter=False,
)
_FEWEST_VERTICES = 16  # that both frames see
_NO_MASK = np.zeros((0, 0), bool)


@dataclass(frozen=True)
class Registered:
    """A frame, and where in it each vertex of a lattice over the base frame lies."""

    image: KeyframeImage
    shares: Array  # (rows + 1, columns + 1, 2) of its width and height; NaN far outside it

    @classmethod
    def unmoved(cls, image: KeyframeImage) -> "Registered":
        return cls(image, lattice((1, 1), (1, 1)) + 0.5)

    @property
    def shows_all(self) -> bool:
        """Whether the frame is a photo of the base frame's view, give or take a tenth."""
        return not np.isnan(self.shares).any()

    def warped(self, size: Size, rows: slice = slice(None)) -> Array:
        """(4, rows, width) as a base frame of that size would show it: the colour in 0..255, then 1 where valid."""
        top, bottom, _ = rows.indices(size[1])
        out, valid = np.empty((4, bottom - top, size[0]), np.float32), self.image.valid
        warp_rows(self.image.pixels(), valid() if valid else None, self.shares, top, size[1], out)
        return out


def tracking_pyramid(pixels: Pixels) -> Pyramid:
    """With its contrast stretched, as dim frames and measurements need."""
    size = pixels.shape[1], pixels.shape[0]
    image = grey(pixels, size_within(size, max(_FULL_SIZE_PIXELS, size[0] * size[1] / 4)))
    some = image[::8, ::8]
    return Pyramid.build((image - some.mean()) * (64 / max(some.std(), np.float32(1e-3))), size)


def register(base: Pyramid, base_grid: Grid, image: KeyframeImage, grid: Grid) -> Registered | None:
    """Starts from the frames' places on the canvas. None if the frames hardly overlap."""
    vertices = lattice(base_grid.size, cells_for(base_grid.size, _CELLS))
    guesses = grid.inverse(base_grid(vertices.reshape(-1, 2))).reshape(vertices.shape)
    seen = np.isfinite(guesses[..., 0])
    if seen.sum() < _FEWEST_VERTICES:
        return None
    flow = LatticeFlow(base, tracking_pyramid(image.pixels()), vertices, guesses, _FLOW)
    flow.search(seen, fit_homography(Matches(vertices[seen], guesses[seen])), _LEVELS)
    return Registered(image, (flow.landed() + 0.5) / grid.size)


def warp_rows(pixels: Pixels, valid: Mask | None, shares: Array, top: int, height: int, out: Array) -> None:
    """By the sharp filter, since a mean of bilinear samples is softer than any frame."""
    _warp(pixels, _NO_MASK if valid is None else valid, shares, 255 / np.iinfo(pixels.dtype).max, top, height, out)


@kernel("px[3] b1[2] f8[3] f4 i8 i8 f4[3]!", rare=True)
def _warp(pixels: Array, valid: Array, shares: Array, scale: float, top: int, full_height: int, out: Array) -> None:
    f, u = np.float32, np.uint64
    (height, width, _), count = pixels.shape, out.shape[2]
    rows, columns, length = shares.shape[0] - 1, shares.shape[1] - 1, count + -count % LANES
    line = np.empty(columns + 1, np.float32)  # where a row crosses the lattice
    places, planes = np.zeros((2, length), np.float32), np.empty((4, length), np.float32)
    scratch = np.zeros(SCRATCH_LENGTH, np.float32)
    for row in range(out.shape[1]):
        down = (top + row + 0.5) * rows / full_height
        for axis, side in enumerate((width, height)):
            for column in range(columns + 1):
                above, below = shares[int(down), column, axis], shares[int(down) + 1, column, axis]
                line[column] = (above + (down - int(down)) * (below - above)) * side - 0.5
            end = 0
            for column in range(columns):
                begin, end = end, int(np.ceil((column + 1) * count / columns - 0.5))
                start, span = line[column], line[column + 1] - line[column]
                for i in range(u(begin), u(end)):
                    places[axis, i] = start + ((f(i) + f(0.5)) * f(columns / count) - f(column)) * span
        for i in range(0, length, LANES):
            x, y = load(places, i), load(places, length + i)
            seen = if_less(-0.5, x, if_less(x, width - 0.5, 1, 0), 0)
            store(planes, 3 * length + i, if_less(-0.5, y, if_less(y, height - 0.5, seen, 0), 0))
            for c, colour in enumerate(sinc_colours(pixels, x, y, 1, 1, scratch)):
                store(planes, c * length + i, minimum(maximum(colour * scale, 0), 255))
        for i in range(count if valid.size else 0):
            if planes[3, i]:
                planes[3, i] = valid[min(int(places[1, i] + 0.5), height - 1), min(int(places[0, i] + 0.5), width - 1)]
        for c in range(4):
            plane = out[c, row]
            for i in range(count):
                plane[i] = planes[c, i] * planes[3, i]
