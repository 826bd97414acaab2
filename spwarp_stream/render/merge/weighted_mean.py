"""Merging frames into a base frame: a weighted mean, with less noise and, from a bracket, with more range.

As in Hasinoff and others' burst photography, another frame counts only where it differs from the base
by no more than noise does. So whatever moved, or is misaligned or blurred, is left as the base shows it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...geometry.grid import Grid
from ...imaging.pyramid import blur
from ...io.array_store import ArrayStore
from ...runtime.jit import kernel
from ...runtime.types import Array
from ...runtime.workers import Workers
from ...scene.keyframe_image import KeyframeImage
from ..exposure.local_tone import compress_locally
from ..exposure.overlaps import CLIPPED
from .lost_detail import fine_detail, lost_share
from .registration import Registered, register, tracking_pyramid
from .tone_matching import match_exposures, match_gains

BRACKET_STEP = 1.25  # in grey levels: about two thirds of a stop, more than automatic exposure wavers by

_CELL = 4  # pixels a side, over which differences are summed
_WINDOW_SIGMA, _MARGIN = 0.9, 3  # cells: the blur of those sums, and how far it and the weights' interpolation reach
_STRIP_ROWS = 64 * _CELL
_NOISE_BANDS, _NOISE_ROWS = 5, 4 * _CELL  # the part of a frame in which noise is measured
_BRIGHTNESS_BINS = np.array([16, 40, 80, 140])  # grey levels: noise depends on brightness
_FEWEST_CELLS = 200  # in a bin that has a noise of its own
# A bin that differs by more than so many times this quantile of all cells shows waves, or the edges of lamps.
_QUIET, _MOST_OVER_QUIET = 0.25, 4.0
# Pairs are for a cell's mean squared difference, which shows detail, and its squared mean, which shows a faint object.
_LEAST_NOISE = np.array([4.0, 2.0])  # squared grey levels: a codec's blocks, which repeat from frame to frame
_ALIKE, _UNLIKE = np.array([1.5, 3.0]), np.array([3.0, 6.0])  # times the noise: full weight, and none
_CURVE_ERROR = 0.08  # of the brightness: how far matched exposures still differ
_FULL_CONTRAST = 100  # grey levels: for a frame that spans less, the least noise is smaller in proportion


def merge(
    views: Sequence[tuple[KeyframeImage, Grid]],
    white: float,
    keeps_values: bool,
    are_photos: bool,
    is_sharp: bool,
    store: ArrayStore,
    workers: Workers,
) -> KeyframeImage:
    """The first view is the base. The result has its size and mask, and 16 bits.

    If it ``is_sharp``, it gets back the fine detail of the sharpest frames.
    """
    image, grid = views[0]
    pyramid = tracking_pyramid(image.pixels())
    found = workers.map(lambda view: register(pyramid, grid, *view), views[1:])
    frames = [Registered.unmoved(image), *filter(None, found)]
    matched = match_gains(frames, grid.size, white, not keeps_values)
    gains = np.log([frame.gains.mean() for frame in matched])
    is_one_view = are_photos and all(frame.shows_all for frame in frames)
    is_bracket = is_one_view and not keeps_values and np.ptp(gains) > np.log(BRACKET_STEP)
    base, *others = (match_exposures(frames, grid.size, white) if is_bracket else None) or matched
    if not others:
        return image
    width, height = grid.size
    tops = ((np.arange(_NOISE_BANDS) + 0.5) * max(height - _NOISE_ROWS, 0) / _NOISE_BANDS).astype(int)
    bands = [np.array([frame.rows(slice(top, top + _NOISE_ROWS)) for frame in (base, *others)]) for top in tops]
    noise, lost = _measure_noise(bands, is_bracket), lost_share(bands) if is_sharp and not is_bracket else 0
    reach = max(1.0 if frame.curves is None else float(frame.curves[:, -1].min()) / 255 for frame in (base, *others))
    merged = np.empty((height, width, image.pixels().shape[2]), np.uint16)

    def merge_strip(top: int) -> None:
        rows = slice(max(top - _MARGIN * _CELL, 0), top + _STRIP_ROWS + _MARGIN * _CELL)
        planes = base.rows(rows)
        total = planes * planes[3]
        total[3] = planes[3]
        for other in others:
            own = other.rows(rows)
            differences, brightness = _differences(planes, own, is_bracket)
            excess = differences / noise[:, np.digitize(brightness, _BRIGHTNESS_BINS)]
            weights = ((_UNLIKE - excess.T) / (_UNLIKE - _ALIKE)).T.min(axis=0).clip(0, 1)
            add_weighted(own, weights, total)
        if lost:
            restored = np.float32(lost) * (total[3] - planes[3])  # none where the base stands alone
            total[:3] += [
                restored * fine_detail(plane / np.maximum(total[3], np.float32(1e-20))) for plane in total[:3]
            ]
        total = total[:, top - rows.start :][:, :_STRIP_ROWS]
        scale = np.float32(257 * white / 255 / reach) / np.maximum(total[3], np.float32(1e-20))
        for channel in range(merged.shape[2]):
            merged[top : top + _STRIP_ROWS, :, channel] = (total[channel] * scale + 0.5).clip(0, 257 * white)

    workers.map(merge_strip, range(0, height, _STRIP_ROWS))
    if is_bracket:
        longest = max(1.0, *(frame.exposure for frame in others))
        compress_locally(merged, 257 * white / 255 / reach, 257 * white, (1 / reach, longest))
    return replace(image, pixels=store.put(merged), headroom=reach)


def _differences(base: Array, other: Array, is_bracket: bool) -> tuple[Array, Array]:
    """By cell, the (2, h, w) measures of difference over a window, and the base's brightness."""
    cells = compare_cells(base, other, CLIPPED if is_bracket else np.inf)
    return np.array([blur(plane, _WINDOW_SIGMA) for plane in cells[:2]]), cells[2]


def _measure_noise(bands: list[Array], is_bracket: bool) -> Array:
    """(2, bins): the usual differences from the base, since most of most frames shows the same thing."""
    found, levels = [], []
    for planes, *others in bands:
        for own in others:
            differences, brightness = _differences(planes, own, is_bracket)
            seen = (np.minimum(own[3], planes[3])[::_CELL, ::_CELL] > 0) & (differences[0] > 0)
            found.append(differences[:, seen])
            levels.append(brightness[seen])
    differences, brightness = np.hstack(found), np.concatenate(levels)
    noise = np.zeros((2, len(_BRIGHTNESS_BINS) + 1))
    if not len(brightness):
        return noise + _LEAST_NOISE[:, None]
    bins, (quiet, usual) = np.digitize(brightness, _BRIGHTNESS_BINS), np.quantile(differences, [_QUIET, 0.5], axis=1)
    for index in range(noise.shape[1]):
        own = differences[:, bins == index]
        noise[:, index] = np.median(own, axis=1) if own.shape[1] >= _FEWEST_CELLS else usual
    least = _LEAST_NOISE[:, None] * min(np.ptp(brightness) / _FULL_CONTRAST + 1e-3, 1) ** 2
    if is_bracket:
        least = least + (_CURVE_ERROR * np.r_[_BRIGHTNESS_BINS, 255]) ** 2
    return np.asarray(np.maximum(np.minimum(noise, _MOST_OVER_QUIET * quiet[:, None]), least), np.float32)


def compare_cells(base: Array, other: Array, ceiling: float) -> Array:
    """(3, h, w) by cell: the mean squared difference, the squared mean difference, and the base's brightness.

    Both are (4, H, W). Colours count as equal above the ``ceiling``, and where either has no weight.
    """
    cells = np.zeros((3, -(-base.shape[1] // _CELL), -(-base.shape[2] // _CELL)), np.float32)
    _compare_cells(base, other, ceiling, cells)
    return cells


@kernel("f4[3] f4[3] f4 f4[3]!", rare=True)
def _compare_cells(base: Array, other: Array, ceiling: float, cells: Array) -> None:
    f, (_, height, width) = np.float32, base.shape
    sums = np.empty((3, cells.shape[2] * _CELL), np.float32)  # down the cells' columns
    for row in range(cells.shape[1]):
        for c in range(3):
            for x in range(sums.shape[1]):
                sums[0, x] = sums[1, x] = sums[2, x] = 0
            for y in range(row * _CELL, min((row + 1) * _CELL, height)):
                for x in range(width):
                    gap = min(other[c, y, x], ceiling) - min(base[c, y, x], ceiling)
                    gap = gap if min(other[3, y, x], base[3, y, x]) > 0 else f(0)
                    sums[0, x] += gap * gap
                    sums[1, x] += gap
                    sums[2, x] += base[c, y, x]
            for column in range(cells.shape[2]):
                squares = gaps = level = f(0)
                for x in range(column * _CELL, (column + 1) * _CELL):
                    squares, gaps, level = squares + sums[0, x], gaps + sums[1, x], level + sums[2, x]
                cells[0, row, column] += squares * f(1 / (3 * _CELL**2))
                cells[1, row, column] += gaps * gaps * f(1 / (3 * _CELL**4))
                cells[2, row, column] += level * f(1 / (3 * _CELL**2))


@kernel("f4[3] f4[2] f4[3]!", rare=True)
def add_weighted(planes: Array, weights: Array, total: Array) -> None:
    """Add colours and their weights to ``total``, times the ``weights`` of their cells, interpolated."""
    f, (_, height, width), (rows, columns) = np.float32, planes.shape, weights.shape
    line, stretched = np.empty(columns + 2, np.float32), np.empty((columns + 1) * _CELL, np.float32)
    for y in range(height):
        down = min(max((y + 0.5) / _CELL - 0.5, 0.0), rows - 1.0)
        above, below = weights[int(down)], weights[min(int(down) + 1, rows - 1)]
        for column in range(columns):
            line[column + 1] = above[column] + f(down - int(down)) * (below[column] - above[column])
        line[0], line[columns + 1] = line[1], line[columns]
        for column in range(columns + 1):
            for k in range(_CELL):
                stretched[column * _CELL + k] = line[column] + f((k + 0.5) / _CELL) * (line[column + 1] - line[column])
        own = stretched[_CELL // 2 :]
        for x in range(width):
            own[x] *= planes[3, y, x]
            total[3, y, x] += own[x]
        for c in range(3):
            for x in range(width):
                total[c, y, x] += own[x] * planes[c, y, x]
