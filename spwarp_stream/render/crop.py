"""The largest rectangle that the frames fill."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from ..geometry.grid import Grid
from ..options import CropKind
from ..runtime.jit import kernel
from ..runtime.types import Array, Box, Mask, Size
from .coarse import CoarseCanvas, KeyframeImage
from .components import connected_components
from .painting import pixels_under

_MIN_KEPT_AREA = 0.6  # of the covered area: crop="auto" would rather leave a ragged outline than keep less
_SHORT, _LONG = 0.75, 0.9  # of the panorama's length: after a zoom, the largest rectangle is often one end alone
_MIN_LONG_AREA = 0.6  # of the largest rectangle, for a longer one to be taken instead
_MAX_HOLE_AREA = 0.02  # of the covered area: a smaller hole, such as a masked logo, is not worth cropping around
_INSET = 1.5  # coarse pixels: takes a side of the coarse rectangle safely inside the true outline
_SEARCH_WIDTH = 4  # coarse pixels: how far out from there the true outline can lie
_LEFT, _TOP, _RIGHT, _BOTTOM = range(4)


class _RoughCrop(NamedTuple):
    box: Box  # on the coarse canvas
    whole_ring: bool
    worthwhile: bool  # for crop="auto"


def find_crop(
    coarse: CoarseCanvas, grids: Mapping[int, Grid], images: Mapping[int, KeyframeImage], canvas: Size, crop: CropKind
) -> Box:
    """Found on the coarse canvas, then moved out to the exact pixel. A ring keeps its full width."""
    covered = _without_holes(coarse.coverage(), coarse.ring)
    rough, whole_ring, worthwhile = _rough_box(covered, coarse.ring)
    box = [round((edge - _outward(side) * _INSET) / coarse.factor) for side, edge in enumerate(rough)]
    if whole_ring:
        box[_LEFT], box[_RIGHT] = 0, canvas[0]
    empty = box[_RIGHT] <= box[_LEFT] or box[_BOTTOM] <= box[_TOP]
    if empty or (crop == "auto" and not worthwhile):
        return 0, 0, *canvas
    for side in (_TOP, _BOTTOM, _LEFT, _RIGHT):
        outward, axis, opposite = _outward(side), side % 2, side ^ 2
        band = list(box)  # just outside this side
        band[opposite] = box[side]
        band[side] = int(np.clip(box[side] + outward * np.ceil(_SEARCH_WIDTH / coarse.factor), 0, canvas[axis]))
        filled = np.asarray(_covered(grids, images, (band[0], band[1], band[2], band[3])).all(axis=axis))
        box[side] += outward * int(np.argmin(np.append(filled[::outward], False)))
    return box[0], box[1], box[2], box[3]


def rough_crop(coarse: CoarseCanvas, crop: CropKind) -> Mask:
    """About what the ``crop`` option will leave of the coarse canvas."""
    covered = _without_holes(coarse.coverage(), coarse.ring)
    box, _, worthwhile = _rough_box(covered, coarse.ring)
    if crop and (worthwhile or crop != "auto"):
        covered = np.zeros_like(covered)
        covered[box[_TOP] : box[_BOTTOM], box[_LEFT] : box[_RIGHT]] = True
    return covered


def _rough_box(covered: Mask, ring: bool) -> _RoughCrop:
    """The largest rectangle, unless a slightly smaller one goes all the way along."""
    if ring and _area(box := largest_rectangle(covered & covered.all(axis=1, keepdims=True))):
        return _RoughCrop(box, True, _area(box) >= _MIN_KEPT_AREA * covered.sum())
    box = largest_rectangle(covered)
    worthwhile = _area(box) >= _MIN_KEPT_AREA * covered.sum()
    width, height = (np.count_nonzero(covered.any(axis=axis)) for axis in (0, 1))
    axis, length = int(width < height), max(width, height)
    if box[2 + axis] - box[axis] < _SHORT * length:
        long = largest_rectangle(covered & (covered.sum(axis=1 - axis, keepdims=True) >= _LONG * length))
        box = long if _area(long) >= _MIN_LONG_AREA * _area(box) else box
    return _RoughCrop(box, False, worthwhile)


def _area(box: Box) -> int:
    return (box[_RIGHT] - box[_LEFT]) * (box[_BOTTOM] - box[_TOP])


def _outward(side: int) -> int:
    return -1 if side in (_LEFT, _TOP) else 1


def _covered(grids: Mapping[int, Grid], images: Mapping[int, KeyframeImage], box: Box) -> Mask:
    covered = np.zeros((box[3] - box[1], box[2] - box[0]), bool)
    for keyframe, grid in grids.items():
        for columns, usable, y, x in pixels_under(grid, images[keyframe], box):
            if (valid := images[keyframe].valid) is not None:  # bilinear sampling needs the neighbours too
                for dy, dx in product((-1, 1), repeat=2):
                    usable &= valid()[(y + dy).clip(0, grid.size[1] - 1), (x + dx).clip(0, grid.size[0] - 1)]
            covered[:, columns] |= usable
    return covered


def _without_holes(covered: Mask, ring: bool) -> Mask:
    gaps = connected_components(~np.pad(covered, ((1, 1), (0, 0)) if ring else 1))
    small = np.bincount(gaps.ravel()) < _MAX_HOLE_AREA * covered.sum()
    small[gaps[0, 0]] = small[gaps[-1, -1]] = False  # the outside is no hole
    return np.asarray(covered | small[gaps[1:-1] if ring else gaps[1:-1, 1:-1]])


def largest_rectangle(filled: Mask) -> Box:
    best = np.zeros(4, np.int64)
    _largest_rectangle(filled, np.zeros(filled.shape[1] + 1, np.int64), np.zeros(filled.shape[1] + 1, np.int64), best)
    return int(best[0]), int(best[1]), int(best[2]), int(best[3])


@kernel("b1[2] i8[1]! i8[1]! i8[1]!")
def _largest_rectangle(filled: Array, heights: Array, stack: Array, best: Array) -> None:
    """Each row is the floor of a histogram, whose largest rectangle one pass with a stack finds."""
    largest = 0
    for y in range(filled.shape[0]):
        depth = 0
        for x in range(filled.shape[1] + 1):
            heights[x] = heights[x] + 1 if x < filled.shape[1] and filled[y, x] else 0
            while depth and heights[stack[depth - 1]] >= heights[x]:
                depth -= 1
                height, left = heights[stack[depth]], stack[depth - 1] + 1 if depth else 0
                if height * (x - left) > largest:
                    largest = height * (x - left)
                    best[0], best[1], best[2], best[3] = left, y + 1 - height, x, y + 1
            stack[depth] = x
            depth += 1
