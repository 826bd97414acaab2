"""Bringing one frame onto another, to a fraction of a pixel, so that the two can be merged."""

from dataclasses import dataclass

import numpy as np

from ...features.lattice_flow import FillPass, LatticeFlow, LatticeFlowOptions
from ...geometry.grid import Grid, cells_for, lattice
from ...geometry.homography import Matches, fit_homography
from ...imaging.pyramid import Pyramid
from ...imaging.resizing import grey, size_within
from ...runtime.jit import helper, kernel
from ...runtime.simd import LANES, load, store
from ...runtime.types import Array, Mask, Pixels, Size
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
_PAD = 2  # pixels: how far cubic interpolation reaches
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
    """Catmull-Rom interpolation, since a mean of bilinear samples is softer than any frame."""
    _warp(pixels, _NO_MASK if valid is None else valid, shares, 255 / np.iinfo(pixels.dtype).max, top, height, out)


@helper
def _cubic_weights(t: np.float32) -> tuple[np.float32, ...]:
    f = np.float32
    before, after = f(-0.5) * t * (f(1) - t) * (f(1) - t), f(-0.5) * t * t * (f(1) - t)
    own = f(1) + t * t * (f(1.5) * t - f(2.5))
    return before, own, f(1) - before - own - after, after


@helper
def _padded_rows(pixels: Array, first: int, last: int, scale: float) -> Array:
    """Rows ``first`` to ``last``, flat, as floats and with the border repeated, so that four pixels fit one load."""
    height, width, channels = pixels.shape
    length = (width + 2 * _PAD) * channels
    padded = np.empty((last - first + 1) * length + LANES, np.float32)
    padded[-LANES:] = 0
    for y in range(first, last + 1):
        source, row = pixels[min(max(y, 0), height - 1)].reshape(-1), padded[(y - first) * length :]
        inner = row[_PAD * channels :]
        for i in range(width * channels):
            inner[i] = np.float32(source[i]) * scale
        for i in range(_PAD * channels):
            row[i], inner[width * channels + i] = inner[i % channels], inner[(width - 1) * channels + i % channels]
    return padded


@kernel("px[3] b1[2] f8[3] f4 i8 i8 f4[3]!", rare=True)
def _warp(pixels: Array, valid: Array, shares: Array, scale: float, top: int, full_height: int, out: Array) -> None:
    """Each row takes several passes, so that they vectorise."""
    f, u = np.float32, np.uint64
    (height, width, channels), count = pixels.shape, out.shape[2]
    rows, columns = shares.shape[0] - 1, shares.shape[1] - 1
    lines = np.empty((out.shape[1], 2, columns + 1), np.float32)  # where each row crosses the lattice
    low, high = f(height), f(0)
    for row in range(out.shape[1]):
        down = (top + row + 0.5) * rows / full_height
        for column in range(columns + 1):
            for axis, side in enumerate((width, height)):
                above, below = shares[int(down), column, axis], shares[int(down) + 1, column, axis]
                lines[row, axis, column] = (above + (down - int(down)) * (below - above)) * side - 0.5
            y = lines[row, 1, column]
            low, high = y if y < low else low, y if y > high else high
    first, length = int(max(min(low, high), f(0))) - _PAD, (width + 2 * _PAD) * channels
    padded = _padded_rows(pixels, first, max(int(min(high, f(height))), first + _PAD) + _PAD + 1, scale)
    places, taps = np.empty((2, count), np.float32), np.empty((8, count), np.float32)
    starts, sums = np.empty(count, np.int64), np.empty(count * LANES, np.float32)
    for row in range(out.shape[1]):
        for column in range(columns):
            begin, end = (
                int(np.ceil(column * count / columns - 0.5)),
                int(np.ceil((column + 1) * count / columns - 0.5)),
            )
            for axis in range(2):
                start, span = lines[row, axis, column], lines[row, axis, column + 1] - lines[row, axis, column]
                for i in range(u(begin), u(end)):
                    places[axis, i] = start + ((f(i) + f(0.5)) * f(columns / count) - f(column)) * span
        seen = out[3, row]
        for i in range(count):
            x, y = places[0, i], places[1, i]
            inside = (x > f(-0.5)) & (x < f(width - 0.5)) & (y > f(-0.5)) & (y < f(height - 0.5))
            seen[i], places[0, i], places[1, i] = f(inside), x if inside else f(0), y if inside else f(first + _PAD)
        for axis in range(2):
            along, a, b, c, d = places[axis], taps[4 * axis], taps[4 * axis + 1], taps[4 * axis + 2], taps[4 * axis + 3]
            for i in range(count):
                a[i], b[i], c[i], d[i] = _cubic_weights(along[i] - np.floor(along[i]))
        for i in range(count):
            left, upper = np.int32(np.floor(places[0, i])), np.int32(np.floor(places[1, i]))
            starts[i] = (upper - 1 - first) * length + (left - 1 + _PAD) * channels
        for i in range(count if valid.size else 0):
            seen[i] *= valid[min(int(places[1, i] + 0.5), height - 1), min(int(places[0, i] + 0.5), width - 1)]
        for i in range(count):
            at = starts[i]
            upper_half = load(padded, at) * taps[4, i] + load(padded, at + length) * taps[5, i]
            lower_half = load(padded, at + 2 * length) * taps[6, i] + load(padded, at + 3 * length) * taps[7, i]
            store(sums, i * LANES, upper_half + lower_half)
        for c in range(3):
            plane, step = out[c, row], u(channels)
            for i in range(count):
                at = u(i * LANES + c % channels)
                near = sums[at] * taps[0, i] + sums[at + step] * taps[1, i]
                plane[i] = seen[i] * (near + sums[at + u(2) * step] * taps[2, i] + sums[at + u(3) * step] * taps[3, i])
