"""Closes the steps in brightness that a multi-band blend leaves.

That blend needs both frames on both sides of a seam. Where one frame ends at the seam, is excluded
or is defective, part of their difference stays. The remaining step is measured along the seam and spread
smoothly into the frames on either side, as a membrane would spread it.
"""

from collections.abc import Mapping

import numpy as np

from ...imaging.neighbourhoods import dilated
from ...imaging.pyramid import blur
from ...imaging.resizing import expand
from ...io.array_store import ArrayStore, StoredArray
from ...runtime.types import Array, Indices, Mask
from ...runtime.workers import Workers
from ..coarse import CoarseCanvas
from ..seams.graph_cut import difference
from .weights import StoredWeights, likeness, stored_weights

_CELL_HALVINGS = 2  # a step is averaged in cells of four coarse pixels, which evens out misalignment
_CELL = 1 << _CELL_HALVINGS
_SIGMAS = 8.0, 3.0, 1.0  # cells: each narrower blur corrects the wider, nearer to the seam
_FADE = 0.1  # of the weight on a straight seam: where a blur leaves less, its correction fades out
_VISIBLE_STEP = 0.75  # grey levels, on one side
_LARGE_STEP = 12.0  # grey levels: a round leaves about a sixth of a step, which then needs a second
_EVEN_SHARE = 0.05  # of a defect: sides that differ by less share a step about evenly


def without_steps(
    weights: Mapping[int, StoredWeights],
    coarse: CoarseCanvas,
    colours: Mapping[int, StoredArray],
    defects: Mapping[int, StoredArray],
    owners: Indices,
    store: ArrayStore,
    workers: Workers,
    rounds: int = 2,
) -> dict[int, StoredWeights]:
    """Further ``rounds`` than one are run only after a large step."""

    def rim(keyframe: int) -> tuple[Array, ...]:
        """The pixels on both sides of its seams: their places, the blended colours and the defects."""
        warped, own = coarse.warped[keyframe], owners[coarse.warped[keyframe].region] == keyframe
        y, x = np.nonzero(dilated(own, 1) & dilated(~own, 1) & (colours[keyframe]()[..., 3] > 0))
        blended = colours[keyframe]()[y, x, :3] + _shown_change(
            weights[keyframe]().values[:, : own.shape[1]], own, y, x
        )
        defect = defects[keyframe]()[y, x] if keyframe in defects else np.zeros(len(y))
        return (y + warped.box[1]) * coarse.shape[1] + warped.columns[x], np.full(len(y), keyframe), blended, defect

    places, frames, blended, defect = map(np.concatenate, zip(*workers.map(rim, colours), strict=True))
    is_own = owners.ravel()[places] == frames
    shown = np.full(owners.size, -1, np.int32)
    shown[places[is_own]] = np.flatnonzero(is_own)
    hidden = np.flatnonzero(~is_own & (shown[places] >= 0))
    shown = shown[places[hidden]]
    steps, trust = blended[shown] - blended[hidden], likeness(difference(blended[shown], blended[hidden]))
    variances = defect**2 + _EVEN_SHARE**2  # each side gives way as far as it may be wrong
    shares = (variances[hidden] / (variances[hidden] + variances[shown]))[:, None]
    pulled, places = frames[np.r_[hidden, shown]], np.tile(places[hidden], 2)
    trust = np.tile(trust, 2)[:, None]
    pulls = np.hstack([np.vstack([steps * shares, steps * (shares - 1)]) * trust, trust])

    def mended(keyframe: int) -> tuple[StoredWeights, float]:
        warped, own = coarse.warped[keyframe], pulled == keyframe
        (y, x), (height, width) = np.divmod(places[own], coarse.shape[1]), warped.source().shape[1:]
        y, x = ((each + _CELL // 2) // _CELL for each in (y - warped.box[1], (x - warped.box[0]) % coarse.shape[1]))
        shape = height // _CELL + 2, width // _CELL + 2
        cells = [np.bincount(y * shape[1] + x, part, shape[0] * shape[1]).reshape(shape) for part in pulls[own].T]
        change = _spread(np.array(cells, np.float32))
        if (step := float(np.abs(change).max())) < _VISIBLE_STEP:
            return weights[keyframe], step
        for _ in range(_CELL_HALVINGS):
            change = expand(change)
        values = weights[keyframe]().values[:, :width].copy()
        for channel in range(3):
            values[..., channel] += change[channel, :height, :width]
        return stored_weights(coarse, warped, values, store), step

    results, sizes = zip(*workers.map(mended, weights), strict=True)
    closed = dict(zip(weights, results, strict=True))
    if rounds > 1 and max(sizes) > _LARGE_STEP:
        return without_steps(closed, coarse, colours, defects, owners, store, workers, rounds - 1)
    return closed


def _shown_change(values: Array, own: Mask, y: Indices, x: Indices) -> Array:
    """What the blend adds at these pixels, or past the seam beside them: there it jumps, and would hide the step."""
    dy, dx = np.indices((3, 3)).reshape(2, -1, 1) - 1
    around = (y + dy).clip(0, len(own) - 1) * own.shape[1] + (x + dx).clip(0, own.shape[1] - 1)
    around = np.where(own[y, x], around[len(around) // 2], around)
    counted = own.take(around)
    sums = np.einsum("kn,knc->nc", counted, values.reshape(-1, 4).take(around, axis=0))
    return np.asarray(sums[:, :3] / counted.sum(axis=0)[:, None])


def _spread(cells: Array) -> Array:
    """(4, h, w) weighted colours and their weights, to (3, h, w) colours that fade with distance from them."""
    change = np.zeros_like(cells[:3])
    for sigma in _SIGMAS:
        on_a_seam = _CELL / (sigma * np.sqrt(2 * np.pi))
        left = np.array([blur(plane, sigma) for plane in cells[:3] - change * cells[3]])
        change += left / (blur(cells[3], sigma) + np.float32(_FADE * on_a_seam))
    return change
