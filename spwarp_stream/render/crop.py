"""The largest rectangle that the frames fill."""

from collections.abc import Mapping

import numpy as np

from ..geometry.grid import Grid
from ..mapping.landmarks import groups
from ..runtime.jit import kernel
from ..runtime.types import Array, Box, Size
from .coarse import CoarseCanvas, KeyframeImage
from .painting import pixels_under

_WORTHWHILE = 0.6  # of the covered area, which crop="auto" must keep
_SMALL_HOLE = 0.02  # of the covered area


def find_crop(
    draft: CoarseCanvas, grids: Mapping[int, Grid], pictures: Mapping[int, KeyframeImage], canvas: Size, always: bool
) -> Box:
    """Found on the draft, then moved out to the exact pixel. A ring keeps its full width."""
    covered = _without_holes(draft.coverage(), draft.ring)
    rough = largest_rectangle(covered & covered.all(axis=1, keepdims=True)) if draft.ring else (0, 0, 0, 0)
    whole_ring = rough[3] > rough[1]
    rough = rough if whole_ring else largest_rectangle(covered)
    limits = (0, 0, *canvas)
    box = [round((edge + (1.5 if side < 2 else -1.5)) / draft.factor) for side, edge in enumerate(rough)]
    box = [0, box[1], canvas[0], box[3]] if whole_ring else box
    small = (rough[2] - rough[0]) * (rough[3] - rough[1]) < _WORTHWHILE * covered.sum()
    if box[2] <= box[0] or box[3] <= box[1] or (small and not always):
        return limits
    for side in (1, 3, 0, 2):
        outward, band = -1 if side < 2 else 1, list(box)
        band[side ^ 2] = box[side]
        band[side] = int(np.clip(box[side] + outward * np.ceil(4 / draft.factor), 0, limits[2 + side % 2]))
        filled = np.asarray(_covered(grids, pictures, (band[0], band[1], band[2], band[3])).all(axis=side % 2))
        box[side] += outward * int(np.argmin(np.append(filled[::outward], False)))
    return box[0], box[1], box[2], box[3]


def _covered(grids: Mapping[int, Grid], pictures: Mapping[int, KeyframeImage], box: Box) -> Array:
    covered = np.zeros((box[3] - box[1], box[2] - box[0]), bool)
    for keyframe, grid in grids.items():
        for columns, usable, _, _ in pixels_under(grid, pictures[keyframe], box):
            covered[:, columns] |= usable
    return covered


def _without_holes(covered: Array, ring: bool) -> Array:
    gaps = _regions(~np.pad(covered, ((1, 1), (0, 0)) if ring else 1))
    small = np.bincount(gaps.ravel()) < _SMALL_HOLE * covered.sum()
    small[gaps[0, 0]] = small[gaps[-1, -1]] = False
    return np.asarray(covered | small[gaps[1:-1] if ring else gaps[1:-1, 1:-1]])


def _regions(marked: Array) -> Array:
    """A number for each connected set of marked pixels, and one for the rest. Importing ndimage would cost more."""
    starts = marked & np.diff(marked, axis=1, prepend=False)
    runs = np.cumsum(starts).reshape(marked.shape) * marked
    touching = marked[1:] & marked[:-1] & (starts[1:] | starts[:-1])
    return groups(runs[1:][touching], runs[:-1][touching], int(runs.max()) + 1)[runs]


def largest_rectangle(filled: Array) -> Box:
    best = np.zeros(4, np.int64)
    _scan(filled, np.zeros(filled.shape[1] + 1, np.int64), np.zeros(filled.shape[1] + 1, np.int64), best)
    return int(best[0]), int(best[1]), int(best[2]), int(best[3])


@kernel("b1[2] i8[1]! i8[1]! i8[1]!")
def _scan(filled: Array, heights: Array, stack: Array, best: Array) -> None:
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
