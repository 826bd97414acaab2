"""Blend weights: how much of each frame a canvas pixel takes, and the colour that is added to hide the seams.

Burt and Adelson's multi-band blend changes only the coarse bands of a frame. So those are blended on
the coarse canvas, and the change is added to each frame as it is sampled. No full-size pyramid is built.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ...imaging.neighbourhoods import dilated
from ...imaging.pyramid import blur, blur_cascade
from ...imaging.resizing import expand
from ...io.array_store import ArrayStore, StoredArray
from ...runtime.types import Array, GreyImage, Indices, Mask, Pixels
from ...runtime.workers import Workers
from ..coarse import BLOCK, LEVELS, CoarseCanvas, WarpedKeyframe
from ..sampling import BlendWeights
from ..seams.graph_cut import difference

_FALLBACK_WEIGHT = 1e-4  # of a full weight: so small that it counts only where no other frame has any
_NEAR_BORDER = 1 / 8  # a linear weight that steepness leaves as it is, so that few fall to the fallback
_EDGE_MARGIN = 2  # coarse pixels: a full-size pixel this near a frame's coarse outline may lie on either side of it
_PYRAMID_SIGMA = 1.1  # pixels: the blur before each halving, close to Burt and Adelson's five taps
_FILL_WEIGHT = 1e-3  # of a covered pixel: lets the coarser level fill in only where the frame has no pixels
_OTHER_OBJECT_DIFFERENCE = 45.0  # grey levels: once exposure is equal, frames that differ more show different things
_SEAM_WINDOW_SIGMA = 6.0  # coarse pixels: the length of seam over which a mismatch is averaged
_MISMATCH_GAIN = 3  # a seam that mismatches over a third of that length is blended in full
_SOUNDNESS_POWER = 4  # leaves a burnt-out pixel a sixteenth of its weight, so that its white does not tint a good sky

StoredWeights = Callable[[], BlendWeights]


class _LaplacianPyramid(NamedTuple):
    """The bands of the difference between a frame and the mosaic, without the finest band."""

    bands: list[Array]  # (4, h, w), from half size down: the colour times the seam mask, then that mask
    collapsed: StoredArray  # (3, h, w) at half size: the sum of the bands before masking


def stored_weights(coarse: CoarseCanvas, warped: WarpedKeyframe, values: Pixels, store: ArrayStore) -> StoredWeights:
    if coarse.ring and values.shape[1] == coarse.shape[1]:  # a frame around a pole meets itself
        values = np.concatenate([values, values[:, :1]], axis=1)
    load, origin, factor = store.put(values), warped.box[:2], coarse.factor
    return lambda: BlendWeights(load(), origin, factor)


def _footprint(warped: WarpedKeyframe) -> Mask:
    return dilated(np.isfinite(warped.source()[0]), _EDGE_MARGIN)


def feathered(
    coarse: CoarseCanvas, defects: Mapping[int, StoredArray], store: ArrayStore, steepness: float = 1
) -> dict[int, StoredWeights]:
    """Each frame's weight rises from its border to its centre: linearly, or with that power."""
    weights = {}
    for keyframe, warped in coarse.warped.items():
        x, y = warped.offsets()
        values = np.zeros((*x.shape, 4), np.float32)
        rising = ((1 - x) * (1 - y) / _NEAR_BORDER) ** steepness * _NEAR_BORDER
        values[..., 3] = np.fmax(rising, _FALLBACK_WEIGHT * _footprint(warped))
        if keyframe in defects:
            values[..., 3] *= _FALLBACK_WEIGHT ** defects[keyframe]()
        weights[keyframe] = stored_weights(coarse, warped, values, store)
    return weights


def unblended(
    coarse: CoarseCanvas,
    colours: Mapping[int, StoredArray],
    defects: Mapping[int, StoredArray],
    owners: Indices,
    store: ArrayStore,
) -> dict[int, StoredWeights]:
    """Each frame has full weight between its seams, and keeps its values."""
    needs_fallback, weights = _near_owners_edge(coarse, colours, owners), {}
    for keyframe, warped in coarse.warped.items():
        weight = _owned(warped, owners[warped.region] == keyframe, defects.get(keyframe), needs_fallback)
        weights[keyframe] = stored_weights(coarse, warped, np.pad(weight[..., None], ((0, 0), (0, 0), (3, 0))), store)
    return weights


def multiband(
    coarse: CoarseCanvas,
    colours: Mapping[int, StoredArray],
    defects: Mapping[int, StoredArray],
    owners: Indices,
    mosaic: Pixels,
    store: ArrayStore,
    workers: Workers,
) -> dict[int, StoredWeights]:
    """Each frame has full weight between its seams, and a colour that swaps its coarse bands for the blended ones."""

    shown_sound = np.ones(coarse.shape, np.float32)
    for keyframe, defect in defects.items():
        region = coarse.warped[keyframe].region
        shown_sound[region] -= defect() * (owners[region] == keyframe)

    def decompose(keyframe: int) -> _LaplacianPyramid:
        warped = coarse.warped[keyframe]
        sound = shown_sound[warped.region] * (1 - defects[keyframe]() if keyframe in defects else 1)
        own = owners[warped.region] == keyframe
        return _laplacian_pyramid(warped, colours[keyframe](), mosaic, own, sound**_SOUNDNESS_POWER, store)

    height, width = coarse.shape
    sums = [np.zeros((4, height >> level, width >> level), np.float32) for level in range(1, LEVELS + 1)]
    collapsed = {}
    for keyframe, pyramid in zip(colours, workers.imap(decompose, colours), strict=True):
        collapsed[keyframe] = pyramid.collapsed
        for level, (total, band) in enumerate(zip(sums, pyramid.bands, strict=True), 1):
            _add(total, band, *_padded_origin(coarse.warped[keyframe], level), coarse.ring)
    blended = np.zeros((3, *sums[-1].shape[1:]), np.float32)
    for total in reversed(sums):
        blended = expand(blended + total[:3] / np.maximum(total[3], 1e-12), coarse.ring)
    needs_fallback = _near_owners_edge(coarse, colours, owners)

    def blend_weights(keyframe: int) -> StoredWeights:
        warped = coarse.warped[keyframe]
        rows, columns = warped.region
        top, left = _padded_origin(warped, 0)
        window = np.s_[:, warped.box[1] - top : warped.box[3] - top, warped.box[0] - left : warped.box[2] - left]
        change = blended[:, rows, columns] - expand(collapsed[keyframe]())[window]
        weight = _owned(warped, owners[warped.region] == keyframe, defects.get(keyframe), needs_fallback)
        return stored_weights(coarse, warped, np.stack([*change, weight], axis=-1), store)

    return dict(zip(colours, workers.map(blend_weights, colours), strict=True))


def _owned(warped: WarpedKeyframe, own: Mask, defect: StoredArray | None, needs_fallback: Mask) -> Array:
    fallback = np.float32(_FALLBACK_WEIGHT) * (needs_fallback[warped.region] & _footprint(warped))
    weight = np.asarray(own + fallback)
    if defect:  # a spoilt frame gives way to the very edge of a good one
        weight[defect() >= 1] *= _FALLBACK_WEIGHT**2
    return weight


def _near_owners_edge(coarse: CoarseCanvas, colours: Mapping[int, StoredArray], owners: Indices) -> Mask:
    """Where a full-size pixel may fall outside the frame that owns it, and so must come from another."""
    near = dilated(owners < 0, _EDGE_MARGIN)
    near[[0, -1]] = True  # a frame's edge may lie within the canvas's outermost pixels
    near[:, [0, -1]] |= not coarse.ring
    for keyframe, warped in coarse.warped.items():
        edge = dilated(colours[keyframe]()[..., 3] == 0, 1) & (owners[warped.region] == keyframe)
        near[warped.region] |= dilated(edge, 1)
    return near


def _padded_origin(warped: WarpedKeyframe, level: int) -> tuple[int, int]:
    """The top and left of a frame's pyramid at ``level``. The pyramid spans whole blocks, and one more each side."""
    return (warped.box[1] // BLOCK - 1) * BLOCK >> level, (warped.box[0] // BLOCK - 1) * BLOCK >> level


def _laplacian_pyramid(
    warped: WarpedKeyframe, colours: Pixels, mosaic: Pixels, own: Mask, sound: Array, store: ArrayStore
) -> _LaplacianPyramid:
    """Past its ``own`` part, a frame counts as far as it and the mosaic are ``sound``, so that no defect leaks out."""
    (top, left), shown = _padded_origin(warped, 0), mosaic[warped.region]
    shape = [(-(-end // BLOCK) + 1) * BLOCK - start for start, end in ((top, warped.box[3]), (left, warped.box[2]))]
    planes = np.zeros((5, *shape), np.float32)  # the weighted difference in three colours, its weight, the seam mask
    inner = planes[:, warped.box[1] - top : warped.box[3] - top, warped.box[0] - left : warped.box[2] - left]
    inner[4] = own
    seam = dilated(own, 1) & ~own & (colours[..., 3] > 0)
    inner[3] = colours[..., 3] * _blendable(difference(colours, shown), seam) * np.maximum(own, sound)
    inner[:3] = np.moveaxis(colours - shown, -1, 0)[:3] * inner[3]
    buffers, shapes = zip(*(blur_cascade(plane, ((_PYRAMID_SIGMA, 2),) * LEVELS) for plane in planes), strict=True)
    stacked = np.array(buffers)
    gaussian = [stacked[:, start : start + h * w].reshape(-1, h, w) for start, h, w in shapes[0].tolist()]
    bands: list[Array] = []
    coarser = np.zeros_like(gaussian[-1][:3])
    for planes in reversed(gaussian):
        level = (planes[:3] + _FILL_WEIGHT * coarser) / (planes[3] + _FILL_WEIGHT)
        bands.insert(0, np.concatenate([(level - coarser) * planes[4], planes[4:]]))
        coarser = expand(level) if len(bands) < LEVELS else level
    return _LaplacianPyramid(bands, store.put(coarser))


def likeness(differences: Array) -> Array:
    """From 1 where two frames show the same thing, to 0."""
    return np.asarray(1 / (1 + np.square(np.square(differences / np.float32(_OTHER_OBJECT_DIFFERENCE)))))


def _blendable(differences: GreyImage, seam: Mask) -> Array:
    """A weight that is near 0 where the frame shows another object, whose colour must not leak across the seam.

    A long stretch of seam that could not avoid a difference, such as a shadow that moved, is blended anyway.
    """
    alike = likeness(differences)
    # Scaled so that it is 1 on a straight seam that mismatches all along.
    mismatch = blur(seam * (1 - alike), _SEAM_WINDOW_SIGMA) * np.float32(_SEAM_WINDOW_SIGMA * np.sqrt(2 * np.pi))
    return np.asarray(np.maximum(alike, np.minimum(np.square(_MISMATCH_GAIN * mismatch), 1)))


def _add(total: Array, part: Array, top: int, left: int, ring: bool) -> None:
    """Add (C, h, w) ``part`` into ``total``. What passes an edge is dropped, or on a ring wraps around in x."""
    height, width = total.shape[1:]
    for x in range(left % width, -part.shape[2], -width) if ring else (left,):
        y0, y1, x0, x1 = max(top, 0), min(top + part.shape[1], height), max(x, 0), min(x + part.shape[2], width)
        total[:, y0:y1, x0:x1] += part[:, y0 - top : y1 - top, x0 - x : x1 - x]
