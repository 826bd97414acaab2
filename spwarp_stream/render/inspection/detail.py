"""The fine detail of each keyframe, and what two keyframes share of it, summed over the pixels of the coarse canvas.

A step of two pixels in a kerb is lost on the coarse canvas. So each of its pixels is a *cell* here, which keeps the
second moments of the finer pixels within. Any mosaic can then be compared with the frames at the coarse canvas's cost.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...imaging.pyramid import blur
from ...imaging.resizing import grey
from ...io.array_store import StoredArray
from ...runtime.interpolation import bilinear
from ...runtime.jit import kernel
from ...runtime.simd import LANES, load, store
from ...runtime.types import Array, GreyImage, Mask
from ...runtime.workers import Workers
from ..coarse import Window
from ..draft import Draft
from .strain import strain
from .visibility import VISIBILITY, strain_visibility, window_means


@dataclass(frozen=True)
class DetailOptions:
    """Lengths are in *screen pixels*: those of a frame that is shown at ``screen_side``, or at its own size if less."""

    screen_side: int = 960  # pixels along a frame's longer side: as far as people zoom into a panorama
    most_per_cell: int = 4  # fine pixels along a cell's side: the time grows with the square
    smoothing: float = 1.0  # sigma: noise, and a difference in sharpness, are no flaw
    shading: float = 10.0  # sigma: the blend evens out what is smoother than this


DETAIL = DetailOptions()
_GREY = np.array([0.299, 0.587, 0.114, 0], np.float32)  # from a coarse colour
_TINY = np.float32(0.01)  # grey levels: where nothing is shown, the gain is 1


class Detail(NamedTuple):
    """Of one keyframe. The maps span its box on the coarse canvas, and are 0 where it is not ``seen``."""

    fine: StoredArray  # uint8 grey levels, with several pixels along each side of a cell
    seen: Mask
    gains: GreyImage  # from the frame's grey levels to the picture's
    means: GreyImage  # of each cell's fine pixels
    relief: GreyImage  # those means, less the shading
    energy: GreyImage  # the mean square of the fine pixels, less the shading, and with the gains
    tensor: Array  # (3, h, w): the mean products of the gradients xx, xy and yy, per fine pixel, likewise
    deformed: GreyImage | None  # how much it shows that the warp deforms each cell; None if nowhere


class Shared(NamedTuple):
    """Of two keyframes."""

    first: Window  # of the first one's box
    second: Window
    products: GreyImage  # as ``Detail.energy``, and 0 unless both see the cell


class DetailCanvas:
    """Works out each keyframe and each pair when they are first asked for."""

    def __init__(self, draft: Draft) -> None:
        self.coarse, self._colours, self._store = draft.coarse, draft.colours, draft.store
        self._images, self._judges_strain = draft.frames.whole or draft.frames.images, not draft.frames.is_rectangled
        grids = [warped.grid for warped in self.coarse.warped.values()]
        self.cell = float(np.median([min(DETAIL.screen_side / max(grid.size), 1) / grid.zoom for grid in grids]))
        self._per_cell = int(np.clip(round(self.cell), 1, DETAIL.most_per_cell))
        self._details: dict[int, Detail] = {}
        self._shared: dict[tuple[int, int], Shared | None] = {}
        self._mean_view, self._mean_shading = self._common_shading()

    def prepare(self, keyframes: Iterable[int], workers: Workers) -> None:
        missing = [keyframe for keyframe in keyframes if keyframe not in self._details]
        self._details.update(zip(missing, workers.map(self._measure, missing), strict=True))

    def __getitem__(self, keyframe: int) -> Detail:
        if keyframe not in self._details:
            self._details[keyframe] = self._measure(keyframe)
        return self._details[keyframe]

    def shared(self, first: int, second: int) -> Shared | None:
        """None if their boxes do not overlap."""
        if first > second:
            other = self.shared(second, first)
            return other and Shared(other.second, other.first, other.products)
        if (first, second) not in self._shared:
            windows = self.coarse.overlap(first, second)
            self._shared[first, second] = windows and Shared(*windows, self._products(first, second, *windows))
        return self._shared[first, second]

    def _common_shading(self) -> tuple[GreyImage, GreyImage]:
        """The mean of all keyframes in grey, and its shading, which one frame alone cannot tell near its border."""
        total, count = np.zeros((2, *self.coarse.shape), np.float32)
        for keyframe, warped in self.coarse.warped.items():
            colours = self._colours[keyframe]()
            shown = colours[..., 3] > 0
            total[warped.region] += (colours @ _GREY) * shown
            count[warped.region] += shown
        total /= np.maximum(count, 1)
        return total, _smoothed(total, count > 0, DETAIL.shading / self.cell)

    def _products(self, first: int, second: int, own: Window, other: Window) -> GreyImage:
        a, b, side = self[first], self[second], self._per_cell
        products = np.empty(a.means[own].shape, np.float32)
        origins = np.array([[window[0].start, window[1].start] for window in (own, other)]) * side
        _mean_products(a.fine(), b.fine(), origins, side, products)
        products += a.relief[own] * b.relief[other] - a.means[own] * b.means[other]
        return np.asarray(products * a.gains[own] * b.gains[other] * (a.seen[own] & b.seen[other]))

    def _measure(self, keyframe: int) -> Detail:
        warped, image, side = self.coarse.warped[keyframe], self._images[keyframe], self._per_cell
        grid = warped.grid.scaled(side)
        left, top, right, bottom = (side * edge for edge in warped.box)
        source = grid.rasterise((left, top, right, bottom))
        width, height = np.rint(min(grid.zoom, 1) * np.array(grid.size)).astype(int).clip(2).tolist()
        small = blur(grey(image.pixels(), (width, height)), DETAIL.smoothing * side / self.cell)
        fine = np.empty(source.shape[1:], np.uint8)
        _sample(small, source, *grid.size, fine)
        moments = np.empty((5, *warped.source().shape[1:]), np.float32)
        _moments(fine, side, moments)
        # A cell on the frame's outline has fine pixels outside it.
        corners = (source[0, y::side, x::side] for y in (0, side - 1) for x in (0, side - 1))
        seen = np.isfinite(sum(corners))
        if image.valid:
            seen &= ~warped.sample(~image.valid())
        means, squares, *tensor = moments * seen
        sigma, colours = DETAIL.shading / self.cell, self._colours[keyframe]()
        shown = seen & (colours[..., 3] > 0)
        gains = (blur((colours @ _GREY) * shown, sigma) + _TINY) / (blur(means * shown, sigma) + _TINY)
        view, common = (each[warped.region] / gains for each in (self._mean_view, self._mean_shading))
        relief = (means - common - _smoothed(means - view, seen, sigma)) * seen
        energy = (squares - means**2 + relief**2) * gains**2
        tensors, deformed = np.array(tensor) * gains**2, None
        if self._judges_strain and (strains := strain(warped.grid)).max() > VISIBILITY.strain[0]:
            windowed = window_means(np.concatenate([[energy], tensors]), self.cell)
            deformed = strain_visibility(warped.nearest(strains), windowed[0], windowed[1:]) * seen
        return Detail(self._store.put(fine), seen, gains, means, relief, energy, tensors, deformed)


def _smoothed(image: GreyImage, known: Mask, sigma: float) -> GreyImage:
    return np.asarray(blur(image * known, sigma) / (blur(known.astype(np.float32), sigma) + np.float32(1e-6)))


@kernel("f4[2] f4[3] f4 f4 u1[2]!")
def _sample(image: Array, source: Array, frame_width: float, frame_height: float, out: Array) -> None:
    (height, width), count = image.shape, out.shape[1]
    length = count + -count % LANES
    places, values = np.zeros((2, length), np.float32), np.empty(length, np.float32)
    for row in range(len(out)):
        for axis in range(2):
            for i in range(count):
                places[axis, i] = source[axis, row, i]
        for i in range(0, length, LANES):
            x = (load(places, i) + 0.5) * (width / frame_width) - 0.5
            y = (load(places, length + i) + 0.5) * (height / frame_height) - 0.5
            store(values, i, bilinear(image, 0, height, width, x, y) + 0.5)
        for i in range(count):
            out[row, i] = np.int32(min(values[i], np.float32(255)))


@kernel("u1[2] i8 f4[3]!")
def _moments(fine: Array, side: int, out: Array) -> None:
    """For each cell: the mean, the mean square, and the mean products of the gradients xx, xy and yy."""
    (height, width), u = fine.shape, np.uint64
    sums = np.empty((5, width), np.int32)
    for row in range(out.shape[1]):
        sums[:] = 0
        for y in range(row * side, (row + 1) * side):
            here, below = fine[y], fine[min(y + 1, height - 1)]
            for x in range(u(width - 1)):
                a, b, c, d = np.int32(here[x]), np.int32(here[x + u(1)]), np.int32(below[x]), np.int32(below[x + u(1)])
                across, down = b + d - a - c, c + d - a - b
                sums[0, x] += a
                sums[1, x] += a * a
                sums[2, x] += across * across
                sums[3, x] += across * down
                sums[4, x] += down * down
            sums[0, width - 1] += here[width - 1]
            sums[1, width - 1] += np.int32(here[width - 1]) ** 2
        for plane in range(5):
            scale = np.float32((1 if plane < 2 else 1 / 4) / (side * side))
            for column in range(out.shape[2]):
                total = 0
                for x in range(column * side, (column + 1) * side):
                    total += sums[plane, u(x)]
                out[plane, row, column] = total * scale


@kernel("u1[2] u1[2] i8[2] i8 f4[2]!")
def _mean_products(first: Array, second: Array, origins: Array, side: int, out: Array) -> None:
    """Over each cell. ``origins`` holds the row and column at which the cells start in each image."""
    width, u = out.shape[1] * side, np.uint64
    sums = np.empty(width, np.int32)
    for row in range(len(out)):
        sums[:] = 0
        for y in range(row * side, (row + 1) * side):
            a, b = first[origins[0, 0] + y, origins[0, 1] :], second[origins[1, 0] + y, origins[1, 1] :]
            for x in range(u(width)):
                sums[x] += np.int32(a[x]) * np.int32(b[x])
        for column in range(out.shape[1]):
            total = 0
            for x in range(column * side, (column + 1) * side):
                total += sums[u(x)]
            out[row, column] = total / (side * side)
