"""One strip of the full-size image, painted from the keyframes that cover it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...geometry.grid import Grid
from ...runtime.types import Array, Box, Indices, Mask
from ...scene.keyframe_image import KeyframeImage
from ..sampler import Sampler
from ..sampling import EVERYWHERE, MaskedImage, resolve
from .median import MedianStack
from .weights import StoredWeights

MEDIAN_DEPTH = 15  # colours kept per pixel: the median's time grows with the square of this


class NearestPixels(NamedTuple):
    """A frame's nearest pixel for each canvas pixel in some columns of a box."""

    columns: slice
    usable: Mask
    y: Indices
    x: Indices


def _pieces(bounds: Box, period: float, box: Box) -> Iterator[tuple[Box, int]]:
    """The parts of ``bounds`` in the columns of ``box``, and the column at which each starts. A ring can give two."""
    top, bottom, turn = max(bounds[1], box[1]), min(bounds[3], box[3]), round(period)
    end = min(bounds[2], bounds[0] + turn) if turn else bounds[2]
    for shift in range(-(bounds[0] // turn + 1) * turn, turn - bounds[0], turn) if turn else (0,):
        left, right = max(bounds[0] + shift, box[0]), min(end + shift, box[2])
        if left < right and top < bottom:
            yield (left - shift, box[1], right - shift, box[3]), left - box[0]


def _bounding_box(grid: Grid) -> Box:
    (left, top), (right, bottom) = np.floor(grid.extent).astype(int).tolist()
    return left, top, right + 2, bottom + 2


def pixels_under(grid: Grid, image: KeyframeImage, box: Box) -> Iterator[NearestPixels]:
    for piece, column in _pieces(_bounding_box(grid), grid.period, box):
        source = grid.rasterise(piece)
        usable = np.isfinite(source[0])
        x, y = (np.fmin(np.fmax(source[axis] + 0.5, 0), grid.size[axis] - 1).astype(np.int32) for axis in (0, 1))
        if image.valid is not None:
            usable &= image.valid()[y, x]
        yield NearestPixels(slice(column, column + piece[2] - piece[0]), usable, y, x)


@dataclass(frozen=True)
class Painter:
    """Renders any box of the canvas from the keyframes, with their exposure corrected."""

    samplers: Mapping[int, Sampler]
    dtype: type  # uint8 or uint16
    channels: int

    @cached_property
    def _extents(self) -> tuple[Indices, Array]:
        """The keyframes, and the corners around each. On a ring they may lie at any x."""
        grids = [sampler.grid for sampler in self.samplers.values()]
        reach = np.inf if grids[0].period else 0
        return np.array(list(self.samplers)), np.array([grid.extent for grid in grids]) + [[-reach, 0], [reach, 0]]

    def _near(self, box: Box) -> list[int]:
        keyframes, extents = self._extents
        return list(keyframes[((extents[:, 1] + 1 >= box[:2]) & (extents[:, 0] <= box[2:])).all(axis=1)].tolist())

    def blended(self, blend_weights: Mapping[int, StoredWeights], box: Box) -> MaskedImage:
        total = np.zeros((box[3] - box[1], box[2] - box[0], 4), np.float32)
        for keyframe in self._near(box):
            sampler, grid = self.samplers[keyframe], self.samplers[keyframe].grid
            weights = blend_weights[keyframe]()
            bounds = weights.support(box[1], box[3], bool(grid.period))
            for piece, column in _pieces(bounds, grid.period, box) if bounds else ():
                sampler.add_to(total, column, piece, weights)
        return resolve(total, self.dtype, self.channels)

    def summed(self, box: Box) -> MaskedImage:
        """With equal weights."""
        total = np.zeros((box[3] - box[1], box[2] - box[0], 4), np.float32)
        for sampler in self.samplers.values():
            for piece, column in _pieces(_bounding_box(sampler.grid), sampler.grid.period, box):
                sampler.add_to(total, column, piece, EVERYWHERE)
        return resolve(total, self.dtype, self.channels)

    def median(self, box: Box) -> MaskedImage:
        stack = MedianStack(box[3] - box[1], box[2] - box[0], MEDIAN_DEPTH)
        for sampler in map(self.samplers.__getitem__, self._near(box)):
            for piece, column in _pieces(_bounding_box(sampler.grid), sampler.grid.period, box):
                layer = np.zeros((box[3] - box[1], piece[2] - piece[0], 4), np.float32)
                sampler.add_to(layer, 0, piece, EVERYWHERE)
                stack.add(layer, 0, column + np.arange(layer.shape[1]))
        return resolve(stack.medians(), self.dtype, self.channels)


def nearest(
    grids: Mapping[int, Grid],
    images: Mapping[int, KeyframeImage],
    owners: Indices,
    factor: float,
    channels: int,
    box: Box,
) -> MaskedImage:
    """Unchanged values of any type: each pixel from its owner, or else from any frame that has it."""
    y, x = (((np.arange(box[axis], box[axis + 2]) + 0.5) * factor).astype(int) for axis in (1, 0))
    owners = owners[y.clip(0, owners.shape[0] - 1)[:, None], x.clip(0, owners.shape[1] - 1)]
    dtype = next(iter(images.values())).pixels().dtype
    image, mask = np.zeros((*owners.shape, channels), dtype), np.zeros(owners.shape, bool)
    for keyframe, grid in grids.items():
        for columns, usable, y, x in pixels_under(grid, images[keyframe], box):
            taken = usable & ((owners[:, columns] == keyframe) | ~mask[:, columns])
            image[:, columns][taken] = images[keyframe].pixels()[y[taken], x[taken]]
            mask[:, columns] |= taken
    return MaskedImage(image, mask)
