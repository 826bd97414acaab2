"""The largest rectangle that the frames fill, and that leaves no frame out."""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from ..geometry.grid import Grid
from ..imaging.neighbourhoods import dilated
from ..options import CropKind
from ..runtime.jit import kernel
from ..runtime.types import Array, Box, Indices, Mask, Pixels
from ..scene.keyframe_image import KeyframeImage
from .blend.painting import pixels_under
from .coarse import CoarseCanvas, WarpedKeyframe
from .components import connected_components
from .compositor import PlacedFrames
from .prominence import severed_tips

_MIN_KEPT_AREA = 0.6  # of the covered area: crop="auto" would rather leave a ragged outline than keep less
_MIN_SPANNING_AREA = 0.6  # of the largest rectangle, for one that holds every keyframe's middle to be taken instead
_MAX_SCRAP_AREA = 0.25  # of a frame: a view that shows less, such as a piece of a strip, does not steer the crop
_MAX_HOLE_AREA = 0.02  # of the covered area: a smaller hole, such as a masked logo, is not worth cropping around
_HEADROOM = 5  # coarse pixels around a thing that the crop spares
_INSET = 1.5  # coarse pixels: takes a side of the coarse rectangle safely inside the true outline
_SEARCH_WIDTH = 4  # coarse pixels: how far out from there the true outline can lie
_LEFT, _TOP, _RIGHT, _BOTTOM = range(4)


class _RoughCrop(NamedTuple):
    box: Box  # on the coarse canvas
    whole_ring: bool
    worthwhile: bool  # for crop="auto"


def find_crop(coarse: CoarseCanvas, frames: PlacedFrames, colours: Pixels, crop: CropKind) -> Box:
    """Found on the coarse canvas, then moved out to the exact pixel. A ring keeps its full width.

    With ``"auto"``, it spares what the mosaic's ``colours`` show the picture to be of, if need be with empty corners.
    """
    grids, images, canvas = frames.grids, frames.images, frames.canvas
    covered = _without_holes(coarse.coverage(), coarse.ring)
    rough, whole_ring, worthwhile = _rough_box(coarse, covered)
    if crop == "auto" and worthwhile and len(spared := _spared(colours, covered, rough)):
        other = _rough_box(coarse, covered, spared)
        rough = other.box if other.worthwhile else _widened(rough, spared)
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


def _spared(colours: Pixels, covered: Mask, box: Box) -> Indices:
    """(N, 2) x and y outside the ``box`` that the picture must hold."""
    kept = np.zeros_like(covered)
    kept[box[_TOP] : box[_BOTTOM], box[_LEFT] : box[_RIGHT]] = True
    tips = severed_tips(colours, covered, kept)
    return np.argwhere(dilated(tips, _HEADROOM if tips.any() else 0) & covered)[:, ::-1]


def _widened(box: Box, points: Indices) -> Box:
    left, top = np.minimum(points.min(axis=0), box[:2]).tolist()
    right, bottom = np.maximum(points.max(axis=0) + 1, box[2:]).tolist()
    return left, top, right, bottom


def rough_crop(coarse: CoarseCanvas, crop: CropKind) -> Mask:
    """About what the ``crop`` option will leave of the coarse canvas."""
    covered = _without_holes(coarse.coverage(), coarse.ring)
    box, _, worthwhile = _rough_box(coarse, covered)
    if crop and (worthwhile or crop != "auto"):
        covered = np.zeros_like(covered)
        covered[box[_TOP] : box[_BOTTOM], box[_LEFT] : box[_RIGHT]] = True
    return covered


def cropped_out(coarse: CoarseCanvas, picture: Mask) -> list[int]:
    """The keyframes whose middles lie outside the ``picture``."""
    return [
        k for k, warped in coarse.warped.items() if (at := _middle(warped)) is not None and not picture[at[1], at[0]]
    ]


def _rough_box(coarse: CoarseCanvas, covered: Mask, spared: Iterable[Indices] = ()) -> _RoughCrop:
    """The largest rectangle, unless one that is not much smaller holds every keyframe's middle and what is ``spared``.

    After a zoom, or with one photo above a row, the largest is often a part of the scene alone.
    """
    whole_rows = covered.all(axis=1, keepdims=True)
    whole_ring = coarse.ring and bool(whole_rows.any())
    filled = covered & whole_rows if whole_ring else covered
    middles = (middle for warped in coarse.warped.values() if (middle := _middle(warped)) is not None)
    points = np.array([*middles, *spared]).reshape(-1, 2)

    def outside(box: Box) -> bool:
        return bool(((points < box[:2]) | (points >= box[2:])).any())

    box = largest_rectangle(filled)
    if outside(box):
        spanning = _largest_around(filled, points)
        box = spanning if _area(spanning) >= _MIN_SPANNING_AREA * _area(box) else box
    return _RoughCrop(box, whole_ring, not outside(box) and _area(box) >= _MIN_KEPT_AREA * covered.sum())


def _middle(warped: WarpedKeyframe) -> Indices | None:
    """The x and y that halve what the keyframe shows, on the coarse canvas. None if it shows only a scrap."""
    rows, columns = np.nonzero(warped.seen())
    if len(rows) <= _MAX_SCRAP_AREA * warped.grid.zoom**2 * np.prod(warped.grid.size):
        return None
    return np.array([warped.columns[int(np.median(columns))], warped.box[_TOP] + int(np.median(rows))])


def _largest_around(filled: Mask, points: Indices) -> Box:
    """The largest filled rectangle that holds all the points; empty if there is none."""
    gaps = np.pad((~filled).cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))  # a summed-area table
    y, x = np.arange(filled.shape[0])[:, None], np.arange(filled.shape[1])
    left, top = np.minimum(x, points[:, 0].min()), np.minimum(y, points[:, 1].min())
    right, bottom = np.maximum(x, points[:, 0].max()) + 1, np.maximum(y, points[:, 1].max()) + 1
    # A pixel can belong only if the box around it and the points has no gap.
    return largest_rectangle(gaps[bottom, right] - gaps[top, right] - gaps[bottom, left] + gaps[top, left] == 0)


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
