"""Making up what no frame saw, from the picture's own content.

A membrane carries colour and brightness on from the edge, so that a sky stays smooth. Texture is quilted onto it, as by
Efros and Freeman: each block takes the detail of the seen patch that best continues what is around the block. All is
decided on a small copy, and only the detail is read at full size.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..runtime.types import Array, Indices, Mask


@dataclass(frozen=True)
class FillOptions:
    small_pixels: int = 200_000
    block: int = 10  # small pixels. A patch is two blocks a side, and fades into its neighbours
    detail: float = 3.0  # small pixels: the blur that parts texture from colour
    candidates: int = 500  # patches that are tried for each block, most of them from near it
    reach: float = 0.12  # of the picture's longer side: how far off the typical candidate lies
    colour_weight: float = 0.5  # of a patch's colour against the membrane's: keeps grass out of the sky
    busy_weight: float = 0.15  # of a patch's own detail: where several fit, the plain one repeats no thing
    relaxations: int = 12  # of the membrane, on each level
    rows_at_once: int = 128  # keeps the float copies small


FILL = FillOptions()


def fill_unseen(image: Array, seen: Mask, is_ring: bool) -> None:
    """In place, on an (H, W) or (H, W, 3) image. What was seen stays as it is."""
    if seen.all() or not seen.any():
        return
    pixels = image if image.ndim == 3 else image[..., None]
    factor = max(int(np.ceil(np.sqrt(seen.size / FILL.small_pixels))), 1)
    small, known = _shrunk(pixels, seen, factor)
    modes = ("nearest", "wrap" if is_ring else "nearest")
    weight = ndimage.gaussian_filter(known.astype(np.float32), FILL.detail, mode=modes)
    low = ndimage.gaussian_filter(small * known[..., None], FILL.detail, mode=modes, axes=(0, 1))
    low /= np.maximum(weight, 1e-6)[..., None]
    membrane = _membrane(low, known, is_ring)
    offsets = _quilt((small - low) * known[..., None], membrane, known)
    top_value = np.iinfo(image.dtype).max if image.dtype.kind == "u" else 1
    for top in range(0, len(seen), FILL.rows_at_once):
        y, x = np.nonzero(~seen[top : top + FILL.rows_at_once])
        values = _enlarged(membrane, y + top, x, factor) + _quilted(pixels, membrane, offsets, y + top, x, factor)
        pixels[y + top, x] = (values + 0.5 * (top_value > 1)).clip(0, top_value)


def _shrunk(pixels: Array, seen: Mask, factor: int) -> tuple[Array, Mask]:
    """The mean of what was seen in each block, and where that is all of the block."""
    columns, sums, counts = np.arange(0, seen.shape[1], factor), [], []
    for top in range(0, len(seen), factor):
        rows = slice(top, top + factor)
        sums.append(np.add.reduceat((pixels[rows] * seen[rows, :, None]).sum(axis=0, dtype=np.float32), columns))
        counts.append([np.add.reduceat(each.sum(axis=0), columns) for each in (seen[rows], ~seen[rows])])
    seen_counts, unseen_counts = np.array(counts).swapaxes(0, 1)
    known = (unseen_counts == 0) if (unseen_counts == 0).any() else seen_counts > 0
    return (np.array(sums) / seen_counts.clip(1)[..., None]).astype(np.float32), known


def _membrane(values: Array, known: Mask, is_ring: bool) -> Array:
    """Solves Laplace's equation where nothing is ``known``, from coarse to fine."""
    if known.all():
        return values
    height, width = known.shape
    weighted = np.pad(np.dstack([values, np.ones(known.shape)]) * known[..., None], ((0, 1), (0, 1), (0, 0)))
    sums = np.sum([weighted[y : y + height : 2, x : x + width : 2] for y, x in product(range(2), repeat=2)], axis=0)
    coarse = _membrane(sums[..., :-1] / sums[..., -1:].clip(1), sums[..., -1] > 0, is_ring)
    filled = coarse.repeat(2, axis=0).repeat(2, axis=1)[:height, :width]
    for _ in range(FILL.relaxations):
        filled = ndimage.uniform_filter(filled, 3, mode=("nearest", "wrap" if is_ring else "nearest"), axes=(0, 1))
        filled = np.where(known[..., None], values, filled)
    return np.asarray(filled, np.float32)


def _quilt(detail: Array, membrane: Array, known: Mask) -> Array:
    """(rows, columns, 2) by corner of the blocks: from the patch around it to its source, in y and x; NaN for none."""
    block, side, random = FILL.block, 2 * FILL.block, np.random.default_rng(0)
    offsets = np.full((*(np.array(known.shape) // block + 2), 2), np.nan)
    # A source keeps a pixel clear of the edge, since full-size pixels reach that far past a patch.
    whole = ndimage.minimum_filter(known, side + 3, mode="constant")
    if not whole.any():
        return offsets
    margin = (block, side)
    detail, is_set = np.pad(detail, (margin, margin, (0, 0))), np.pad(known, (margin, margin))
    patches = np.moveaxis(sliding_window_view(detail, (side, side), axis=(0, 1)), 2, -1)
    nearest_source = ndimage.distance_transform_edt(~whole, return_distances=False, return_indices=True)
    gaps = sliding_window_view(np.pad(~known, (margin, margin)), (side + 1, side + 1))[::block, ::block].any(
        axis=(2, 3)
    )
    corners, last = np.argwhere(gaps) * block, np.array(known.shape) - 1
    depths = ndimage.distance_transform_edt(~known)[*np.minimum(corners, last).T]
    for corner in corners[np.argsort(depths, kind="stable")]:
        own, (row, column) = np.s_[corner[0] : corner[0] + side, corner[1] : corner[1] + side], corner // block
        spread = random.laplace(0, FILL.reach * max(known.shape), (FILL.candidates, 2)) * (0.3, 1)
        around = offsets[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2].reshape(-1, 2)
        tried = (corner + np.vstack([spread, around[np.isfinite(around[:, 0])]])).astype(int).clip(0, last)
        y, x = nearest_source[:, *tried.T]
        found, context = patches[y, x, ::2, ::2], is_set[own][::2, ::2]
        costs = (np.square(found[:, context] - detail[own][::2, ::2][context])).sum(axis=(1, 2)) / max(context.sum(), 1)
        costs += FILL.colour_weight * np.square(membrane[y, x] - membrane[*np.minimum(corner, last)]).sum(axis=1)
        best = (costs + FILL.busy_weight * np.square(found).sum(axis=3).mean(axis=(1, 2))).argmin()
        offsets[row, column] = y[best] - corner[0], x[best] - corner[1]
        detail[own], is_set[own] = np.where(is_set[own][..., None], detail[own], patches[y[best], x[best]]), True
    return offsets


def _enlarged(small: Array, y: Indices, x: Indices, factor: int) -> Array:
    """(N, C) at those full-size pixels."""
    places = (np.array([y, x]) + 0.5) / factor - 0.5
    return np.transpose(
        [ndimage.map_coordinates(plane, places, order=1, mode="nearest") for plane in np.moveaxis(small, 2, 0)]
    )


def _quilted(pixels: Array, membrane: Array, offsets: Array, y: Indices, x: Indices, factor: int) -> Array:
    """(N, C): the sum of the detail of the four patches over each pixel, with weights that keep its contrast."""
    (rows, down), (columns, across) = (np.divmod((each + 0.5) / (factor * FILL.block), 1) for each in (y, x))
    total, squares = np.zeros((len(y), pixels.shape[2]), np.float32), np.zeros(len(y))
    for i, j in product(range(2), repeat=2):
        own = offsets[rows.astype(int) + i, columns.astype(int) + j]
        weights = ((down if i else 1 - down) * (across if j else 1 - across)) ** 2 * np.isfinite(own[:, 0])
        sources = np.column_stack([y, x]) + factor * np.nan_to_num(own).astype(int)
        source_y, source_x = sources.clip(0, np.array(pixels.shape[:2]) - 1).T
        total += weights[:, None] * (pixels[source_y, source_x] - _enlarged(membrane, source_y, source_x, factor))
        squares += weights**2
    return np.asarray(total / np.sqrt(squares + 1e-12)[:, None])
