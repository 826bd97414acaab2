"""A picture in which each place is copied from one keyframe, with no change of exposure: for a pass or a scroll."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..geometry.grid import Grid, lattice
from ..io.array_store import ArrayStore
from ..runtime.timing import StageTimer
from ..runtime.types import Array, Box, Mask, Pixels, Points, Size
from ..runtime.workers import Workers
from ..scene.layout_data import SeamLabels
from .compositor import Composite, Crop, PlacedFrames
from .sampler import Sampler
from .sampling import BlendWeights, ExposureModel, MaskedImage, resolve
from .strips import STRIP_PIXELS, Strip, assemble, stacked

CELL = 4  # frame pixels: the side of a cell that has one owner
UNOWNED = -1
_BORDER = 2  # cells around a patch: one to fade over, and one since the sampler stops short of the last
_BACKGROUND_FRAMES = 6  # keyframes from which the colour of a line is taken
_BACKGROUND_STRIDE = 13  # pixels between the samples of a line; odd, so as not to fall in step with a pattern


def cheapest_owners(
    grids: Mapping[int, Grid], canvas: Size, cell: float, cost: Callable[[int, Points], Array]
) -> SeamLabels:
    """Give each cell to the keyframe with the least ``cost`` at its place in that frame."""
    shape = np.ceil(np.array(canvas) / cell).astype(int)
    owners, least = np.full(shape[::-1], UNOWNED, np.int32), np.full(shape[::-1], np.inf, np.float32)
    for keyframe, grid in grids.items():
        first = np.floor((grid.extent[0] + 0.5) / cell).astype(int).clip(0, shape)
        last = np.ceil((grid.extent[1] + 0.5) / cell).astype(int).clip(0, shape)
        x, y = ((np.arange(first[axis], last[axis]) + 0.5) * cell - 0.5 for axis in (0, 1))
        points = _to_frame(grid, x, y)
        costs, window = cost(keyframe, points), (slice(first[1], last[1]), slice(first[0], last[0]))
        costs = costs.astype(np.float32)
        owners[window][costs < least[window]] = keyframe
        np.minimum(least[window], costs, out=least[window])
    return SeamLabels(owners, 1 / cell)


def _to_frame(grid: Grid, x: Array, y: Array) -> Points:
    """(len(y), len(x), 2): the frame's points under the canvas's, for a grid that samples a homography."""

    def from_basis(vertices: Points) -> Array:
        corners = np.vstack([vertices[[0, 0, -1, -1], [0, -1, 0, -1]].T, np.ones(4)])
        return np.asarray(corners[:, :3] * np.linalg.solve(corners[:, :3], corners[:, 3]))

    h = from_basis(lattice(grid.size, (1, 1))) @ np.linalg.inv(from_basis(grid.vertices - grid.vertices[0, 0]))
    x, y = x - grid.vertices[0, 0, 0], y[:, None] - grid.vertices[0, 0, 1]
    u, v, w = ((row[0] * x).astype(np.float32) + (row[1] * y + row[2]).astype(np.float32) for row in h)
    return np.stack([u / w, v / w], axis=-1)


def at_points(cells: Array, points: Points, size: Size) -> Array:
    """The values at points of a frame, of a map of any size that spans the frame."""
    x, y = (
        ((points[..., axis] + 0.5) * (count / size[axis])).astype(int).clip(0, count - 1)
        for axis, count in enumerate(cells.shape[::-1])
    )
    return np.asarray(cells[y, x])


@dataclass(frozen=True)
class PatchworkCompositor:
    """With ``fills``, a cell that has no owner takes the usual colour of its line along the motion."""

    seams: SeamLabels
    fills: bool = False

    def compose(self, frames: PlacedFrames, crop: Crop, workers: Workers, timer: StageTimer) -> Composite:
        box = crop if isinstance(crop, tuple) else (0, 0, *frames.canvas)
        with timer.stage("blend"), closing(ArrayStore()) as store:
            strip = stacked([self._strip(each, store) for each in frames.by_channel()])
            return Composite(*assemble(strip, box, frames.dtype, workers, STRIP_PIXELS), box, self.seams)

    def _strip(self, frames: PlacedFrames, store: ArrayStore) -> Strip:
        depth, channels = np.dtype(frames.depth), frames.channels
        kinds = {(pixels.shape[2], pixels.dtype) for pixels in (each.pixels() for each in frames.images.values())}
        strip: Strip
        if kinds == {(channels, depth)} and all(map(_moves_whole_pixels, frames.grids.values())):
            strip = partial(_copied, frames, self.seams)
        else:
            samplers = {
                keyframe: Sampler.of(grid, frames.images[keyframe], ExposureModel(), frames.is_sharp, store)
                for keyframe, grid in frames.grids.items()
            }
            strip = partial(_faded, samplers, _patches(frames.grids, self.seams), depth, channels)
        if self.fills and (self.seams.owners == UNOWNED).any():
            return partial(_filled, strip, _line_colours(frames, depth, channels))
        return strip


def _moves_whole_pixels(grid: Grid) -> bool:
    shifts = grid.vertices - lattice(grid.size, grid.cells)
    return bool((shifts == np.rint(shifts[0, 0])).all())


def _copied(frames: PlacedFrames, seams: SeamLabels, box: Box) -> MaskedImage:
    """Each pixel exactly as its owner has it."""
    y, x = (((np.arange(box[axis], box[axis + 2]) + 0.5) * seams.factor).astype(int) for axis in (1, 0))
    owners = seams.owners.take(y, axis=0, mode="clip").take(x, axis=1, mode="clip")
    sample = next(iter(frames.images.values())).pixels()
    image, mask = np.zeros((*owners.shape, sample.shape[2]), sample.dtype), np.zeros(owners.shape, bool)
    for keyframe, grid in frames.grids.items():
        corner = np.rint(grid.extent[0] + 0.5).astype(int)
        low, high = np.maximum(corner, box[:2]), np.minimum(corner + grid.size, box[2:])
        if (low < high).all():
            here, there = (tuple(map(slice, low - at, high - at))[::-1] for at in (box[:2], corner))
            source = frames.images[keyframe]
            mine = (owners[here] == keyframe) & (source.valid()[there] if source.valid else True)
            np.copyto(image[here], source.pixels()[there], where=mine[..., None])
            mask[here] |= mine
    return MaskedImage(image, mask)


class _Patch(NamedTuple):
    """A keyframe's cells, with a border of others."""

    cells: Mask
    origin: tuple[int, int]  # among all cells
    factor: float  # cells per canvas pixel

    def weights(self, top: int, bottom: int) -> BlendWeights | None:
        """For these rows of the canvas."""
        first = max(int(top * self.factor) - self.origin[1] - 1, 0)
        part = self.cells[first : max(int(bottom * self.factor) - self.origin[1] + _BORDER + 1, 0)]
        values = np.zeros((*part.shape, 4), np.float32)
        values[..., 3] = part
        return BlendWeights(values, (self.origin[0], self.origin[1] + first), self.factor) if len(part) > 1 else None


def _patches(grids: Mapping[int, Grid], seams: SeamLabels) -> dict[int, _Patch]:
    owners, patches = np.pad(seams.owners, 1, "edge"), {}
    for keyframe, grid in grids.items():
        (left, top), (right, bottom) = ((grid.extent + 0.5) * seams.factor).astype(int).clip(0).tolist()
        mine = owners[top : bottom + 3, left : right + 3] == keyframe
        rows, columns = np.flatnonzero(mine.any(axis=1)), np.flatnonzero(mine.any(axis=0))
        if len(rows):
            cells = np.pad(mine[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1], _BORDER)
            origin = left + int(columns[0]) - 1 - _BORDER, top + int(rows[0]) - 1 - _BORDER
            patches[keyframe] = _Patch(cells, origin, seams.factor)
    return patches


def _faded(
    samplers: Mapping[int, Sampler], patches: Mapping[int, _Patch], depth: np.dtype[Any], channels: int, box: Box
) -> MaskedImage:
    """Resampled, with neighbouring owners fading into each other over one cell."""
    total = np.zeros((box[3] - box[1], box[2] - box[0], 4), np.float32)
    for keyframe, patch in patches.items():
        weights = patch.weights(box[1], box[3])
        support = weights.support(box[1], box[3]) if weights else None
        if weights and support and (left := max(support[0], box[0])) < (right := min(support[2], box[2])):
            samplers[keyframe].add_to(total, left - box[0], (left, box[1], right, box[3]), weights)
    return resolve(total, depth.type, channels)


def _filled(strip: Strip, background: Pixels, box: Box) -> MaskedImage:
    image, mask = strip(box)
    filled = np.where(mask[..., None], image, background[box[1] : box[3], box[0] : box[2]])
    return MaskedImage(filled, np.ones_like(mask))


def _line_colours(frames: PlacedFrames, depth: np.dtype[Any], channels: int) -> Pixels:
    """A view of the canvas's size, with the median colour of each line along the motion."""
    axis = int(np.ptp([grid.extent[0] for grid in frames.grids.values()], axis=0).argmax())
    samples = []
    for keyframe in list(frames.grids)[:: len(frames.grids) // _BACKGROUND_FRAMES + 1]:
        pixels = frames.images[keyframe].pixels()
        lines = (pixels.swapaxes(0, 1) if axis else pixels)[:, ::_BACKGROUND_STRIDE]
        gain = np.iinfo(depth).max / np.iinfo(pixels.dtype).max
        samples.append(np.broadcast_to(np.rint(lines * gain).astype(depth), (*lines.shape[:2], channels)))
    medians = np.median(np.concatenate(samples, axis=1), axis=1).astype(depth)
    count = frames.canvas[1 - axis]
    colours = medians[((np.arange(count) + 0.5) * len(medians) / count).astype(int)]
    return np.broadcast_to(colours[None] if axis else colours[:, None], (*frames.canvas[::-1], channels))
