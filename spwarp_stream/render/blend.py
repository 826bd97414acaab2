"""Guides: how much of each frame a canvas pixel takes, and what is added to hide the seams.

Burt and Adelson's multi-band blend changes only the coarse bands of a frame. So those are blended on
the draft, and the change is added to each frame as it is sampled. No full-size pyramid is built.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ..imaging.neighbourhoods import dilated
from ..imaging.pyramid import blur, blur_in_turn
from ..io.array_store import ArrayStore, StoredArray
from ..runtime.types import Array
from ..runtime.workers import Workers
from .coarse import BLOCK, LEVELS, CoarseCanvas, WarpedKeyframe
from .sampling import BlendWeights
from .seams import difference

_TRACE = 1e-4  # a weight that counts only where no other frame has any
_FOREIGN = 45.0  # grey levels
_STRETCH = 6.0  # draft pixels

StoredWeights = Callable[[], BlendWeights]


def _stored(draft: CoarseCanvas, patch: WarpedKeyframe, values: Array, store: ArrayStore) -> StoredWeights:
    return partial(lambda load: BlendWeights(load(), patch.box[:2], draft.factor), store.put(values))


def _footprint(patch: WarpedKeyframe) -> Array:
    return dilated(np.isfinite(patch.source()[0]), 2)


def feathered(draft: CoarseCanvas, store: ArrayStore) -> dict[int, StoredWeights]:
    """The linear blend: each frame's weight rises from its border to its centre."""
    guides = {}
    for keyframe, patch in draft.patches.items():
        x, y = patch.offsets()
        values = np.zeros((*x.shape, 4), np.float32)
        values[..., 3] = np.fmax((1 - x) * (1 - y), _TRACE * _footprint(patch))
        guides[keyframe] = _stored(draft, patch, values, store)
    return guides


def multiband(
    draft: CoarseCanvas,
    colours: Mapping[int, StoredArray],
    owners: Array,
    mosaic: Array,
    store: ArrayStore,
    workers: Workers,
) -> dict[int, StoredWeights]:
    def analyse(keyframe: int) -> tuple[list[Array], StoredArray]:
        return _bands(draft.patches[keyframe], colours[keyframe](), mosaic, owners, keyframe, store)

    height, width = draft.shape
    sums = [np.zeros((4, height >> level, width >> level), np.float32) for level in range(1, LEVELS + 1)]
    smooth = {}
    for keyframe, (bands, summed) in zip(colours, workers.ahead(analyse, colours), strict=True):
        smooth[keyframe] = summed
        for level, (total, band) in enumerate(zip(sums, bands, strict=True), 1):
            _add(total, band, *_padded_origin(draft.patches[keyframe], level), draft.ring)
    blended = np.zeros((3, *sums[-1].shape[1:]), np.float32)
    for total in reversed(sums):
        blended = _expand(blended + total[:3] / np.maximum(total[3], 1e-12), draft.ring)

    # Near the edge of its owner, a pixel of the canvas may lie in another frame only.
    unsure = dilated(owners < 0, 2)
    for keyframe, patch in draft.patches.items():
        unsure[patch.place] |= dilated(
            dilated(colours[keyframe]()[..., 3] == 0, 1) & (owners[patch.place] == keyframe), 1
        )

    def guide(keyframe: int) -> StoredWeights:
        patch = draft.patches[keyframe]
        rows, columns = patch.place
        top, left = _padded_origin(patch, 0)
        window = np.s_[:, patch.box[1] - top : patch.box[3] - top, patch.box[0] - left : patch.box[2] - left]
        change = blended[:, rows, columns] - _expand(smooth[keyframe]())[window]
        weight = (owners[rows, columns] == keyframe) + np.float32(_TRACE) * (unsure[rows, columns] & _footprint(patch))
        return _stored(draft, patch, np.stack([*change, weight], axis=-1), store)

    return dict(zip(colours, workers.map(guide, colours), strict=True))


def _padded_origin(patch: WarpedKeyframe, level: int) -> tuple[int, int]:
    return (patch.box[1] // BLOCK - 1) * BLOCK >> level, (patch.box[0] // BLOCK - 1) * BLOCK >> level


def _bands(
    patch: WarpedKeyframe, colours: Array, mosaic: Array, owners: Array, keyframe: int, store: ArrayStore
) -> tuple[list[Array], StoredArray]:
    """The weighted bands of how a frame differs from the mosaic, and their sum at half size."""
    (top, left), shown = _padded_origin(patch, 0), mosaic[patch.place]
    shape = [(-(-end // BLOCK) + 1) * BLOCK - start for start, end in ((top, patch.box[3]), (left, patch.box[2]))]
    planes = np.zeros((5, *shape), np.float32)
    inner = planes[:, patch.box[1] - top : patch.box[3] - top, patch.box[0] - left : patch.box[2] - left]
    inner[4] = own = owners[patch.place] == keyframe
    inner[3] = colours[..., 3] * _blendable(difference(colours, shown), dilated(own, 1) & ~own & (colours[..., 3] > 0))
    inner[:3] = np.moveaxis(colours - shown, -1, 0)[:3] * inner[3]
    buffers, shapes = zip(*(blur_in_turn(plane, ((1.1, 2),) * LEVELS) for plane in planes), strict=True)
    stacked = np.array(buffers)
    pyramid = [stacked[:, start : start + h * w].reshape(-1, h, w) for start, h, w in shapes[0].tolist()]
    bands: list[Array] = []
    coarser = np.zeros_like(pyramid[-1][:3])
    for planes in reversed(pyramid):
        # Where the frame has no pixels, the coarser level carries it on.
        level = (planes[:3] + 1e-3 * coarser) / (planes[3] + 1e-3)
        bands.insert(0, np.concatenate([(level - coarser) * planes[4], planes[4:]]))
        coarser = _expand(level) if len(bands) < LEVELS else level
    return bands, store.put(coarser)


def _blendable(gaps: Array, seam: Array) -> Array:
    """Near 0 where the difference is another object, whose colour must not leak across the seam.

    A long stretch of seam that could not avoid a difference, such as a shadow that moved, is blended anyway.
    """
    alike = 1 / (1 + np.square(np.square(gaps / np.float32(_FOREIGN))))
    unavoidable = blur(seam * (1 - alike), _STRETCH) * np.float32(_STRETCH * np.sqrt(2 * np.pi))
    return np.asarray(np.maximum(alike, np.minimum(np.square(3 * unavoidable), 1)))


def _add(total: Array, part: Array, top: int, left: int, ring: bool) -> None:
    height, width = total.shape[1:]
    for x in range(left % width, -part.shape[2], -width) if ring else (left,):
        y0, y1, x0, x1 = max(top, 0), min(top + part.shape[1], height), max(x, 0), min(x + part.shape[2], width)
        total[:, y0:y1, x0:x1] += part[:, y0 - top : y1 - top, x0 - x : x1 - x]


def _expand(planes: Array, ring: bool = False) -> Array:
    """(C, h, w) to (C, 2h, 2w), undoing the spacing of ``blur(..., step=2)``."""
    channels, height, width = planes.shape
    out = np.empty((channels, 2 * height, 2 * width), np.float32)
    even = out[:, ::2]
    even[..., ::2] = planes
    even[..., 1:-1:2] = 0.5 * (planes[..., :-1] + planes[..., 1:])
    even[..., -1] = 0.5 * (planes[..., -1] + planes[..., 0 if ring else -1])
    out[:, 1:-1:2], out[:, -1] = 0.5 * (even[:, :-1] + even[:, 1:]), even[:, -1]
    return out
