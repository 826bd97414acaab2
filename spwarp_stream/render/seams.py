"""Which keyframe each place is taken from.

Frames are laid down one by one, each along the cheapest cut through its overlap with those before.
A cut costs what the two sides differ by, so it goes around misalignment and whatever has moved.
"""

from collections.abc import Mapping

import numpy as np

from ..imaging.neighbourhoods import dilated, neighbour_sums
from ..io.array_store import StoredArray
from ..runtime.types import Array
from ..runtime.workers import Workers
from .coarse import CoarseCanvas, WarpedKeyframe
from .median import MedianStack
from .mincut import banded_cut

_PRECISION = 16  # steps of cost per grey level
_LENGTH = 2.0  # what a cut costs where the sides agree
_OFF_CENTRE = 0.8  # the middle of a frame is sharpest and best exposed
_DEFORMED = 20.0
_BORDER = 8.0  # blending needs room on both sides of a seam
_STRANGER = 0.1  # per grey level by which a frame differs from most others


def difference(a: Array, b: Array) -> Array:
    gaps = np.abs(a - b)
    return np.asarray(np.maximum(np.maximum(gaps[..., 0], gaps[..., 1]), gaps[..., 2]))


def find_seams(draft: CoarseCanvas, colours: Mapping[int, StoredArray], workers: Workers) -> tuple[Array, Array]:
    """The keyframe that owns each pixel of the draft, or -1, and the (H, W, 4) mosaic that gives."""
    owners = np.full(draft.shape, -1, np.int32)
    mosaic, costs = np.zeros((*draft.shape, 4), np.float32), np.zeros(draft.shape, np.float32)
    usual = _usual_colours(draft, colours) if len(colours) > 2 else None

    def price(keyframe: int) -> Array:
        patch = draft.patches[keyframe]
        cost = _cost_of_use(patch)
        if usual is not None:
            others = usual[patch.place]
            cost += _STRANGER * (difference(colours[keyframe](), others) * others[..., 3] - 20).clip(0, 40)
        return cost

    for (keyframe, patch), cost in zip(draft.patches.items(), workers.ahead(price, draft.patches), strict=True):
        place = patch.place
        old, new = mosaic[place], colours[keyframe]()
        taken = _cut(old, new, costs[place] - cost)
        np.copyto(old, new, where=taken[..., None])
        mosaic[place] = old
        owners[place], costs[place] = np.where(taken, keyframe, owners[place]), np.where(taken, cost, costs[place])
    return owners, mosaic


def _usual_colours(draft: CoarseCanvas, colours: Mapping[int, StoredArray]) -> Array:
    """The median, where at least three frames can vote."""
    stack = MedianStack(*draft.shape, depth=5)
    for keyframe, patch in draft.patches.items():
        stack.add(colours[keyframe](), patch.box[1], patch.columns)
    usual = stack.medians()
    usual[..., 3] = stack.counts >= 3
    return usual


def _cost_of_use(patch: WarpedKeyframe) -> Array:
    x, y = patch.offsets()
    height, width = patch.picture.pixels().shape[:2]
    inward = np.minimum((1 - x) * (width / 2), (1 - y) * (height / 2))
    cost = _OFF_CENTRE * patch.radii_squared() + _BORDER * np.maximum(1 - inward / 4, 0)
    return np.asarray(np.fmax(cost, 0) + np.fmax(_DEFORMED * _anisotropy(patch.source()), 0))


def _anisotropy(source: Array) -> Array:
    """0 where the frame is only turned and scaled, and towards 2 as it is sheared or squeezed."""
    (xy, yy), (xx, yx) = np.gradient(source, axis=(1, 2))
    return np.asarray(((xx - yy) ** 2 + (xy + yx) ** 2) / (xx**2 + xy**2 + yx**2 + yy**2 + 1e-12))


def _cut(old: Array, new: Array, saving: Array) -> Array:
    """Where ``new`` replaces ``old``. ``saving`` is what each pixel gains by that, seams aside."""
    has_old, has_new = old[..., 3] > 0, new[..., 3] > 0
    shared, taken = has_old & has_new, has_new & ~has_old
    if not shared.any():
        return taken
    rows, columns = (np.flatnonzero(shared.any(axis=axis)) for axis in (1, 0))
    window = np.s_[max(rows[0] - 1, 0) : rows[-1] + 2, max(columns[0] - 1, 0) : columns[-1] + 2]
    shared = shared[window]
    gaps = difference(old[window], new[window]) * shared
    # Spread out, so that a cut keeps clear of thin limbs and of the gaps between them.
    price = (0.5 * gaps + 0.5 * dilated(gaps, 2) + _LENGTH) * shared
    beside = neighbour_sums(taken[window].astype(np.float32) - (has_old & ~has_new)[window])
    preference = saving[window] * shared + 2 * price * beside
    taken[window] |= banded_cut(preference * _PRECISION, price * _PRECISION, shared)
    return taken
