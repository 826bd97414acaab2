"""Following small windows from one image into another: pyramidal Lucas-Kanade.

Each window is first warped by a given affine map and matched for gain and bias, so the images may
differ in rotation, zoom and exposure.
"""

import numpy as np

from ..imaging.pyramid import Pyramid
from ..runtime.jit import helper, kernel
from ..runtime.simd import LANES, bilinear, load, store, total
from ..runtime.types import Array

WINDOW = 12
_AREA = WINDOW * WINDOW
_PADDED = WINDOW + 2
_LENGTH = WINDOW * LANES
_COLUMNS = np.arange(LANES, dtype=np.float32)
_USED = (np.arange(LANES) < WINDOW).astype(np.float32)  # a row of a window is padded to fill the lanes
_HALF = (WINDOW - 1) / 2


def track_points(
    source: Pyramid, target: Pyramid, points: Array, guesses: Array, homography: Array, levels: int
) -> tuple[Array, Array]:
    """Where ``points`` lie in the target, and the correlation there (0 if lost), in frame pixels.

    The search reaches about 3·2^(levels − 1) pixels of the pyramid from each guess.
    """
    found, scores = np.array(guesses, float), np.zeros(len(points))
    levels = min(levels, len(source.levels), len(target.levels))
    images = source.data, source.levels, source.step, target.data, target.levels, target.step
    _follow(*images, points, homography, levels, found, scores)
    return found, scores


@helper
def _sample_window(
    data: Array, offset: int, height: int, width: int, side: int,
    x: float, y: float, xx: float, xy: float, yx: float, yy: float, out: Array,
) -> None:  # fmt: skip
    """``side`` rows from (x, y) along the columns of an affine map, with the border repeated."""
    xs, ys = x + load(_COLUMNS, 0) * xx, y + load(_COLUMNS, 0) * yx
    for row in range(side):
        store(out, row * LANES, bilinear(data, offset, height, width, xs + row * xy, ys + row * yy))


@helper
def _shift_window(data: Array, offset: int, width: int, side: int, x: float, y: float, out: Array) -> None:
    """The same for an upright window inside the image."""
    fx, fy, at = x - int(x), y - int(y), offset + int(y) * width + int(x)
    upper = load(data, at) * (1 - fx) + load(data, at + 1) * fx
    for row in range(side):
        at += width
        lower = load(data, at) * (1 - fx) + load(data, at + 1) * fx
        store(out, row * LANES, upper + (lower - upper) * fy)
        upper = lower


@helper
def _make_template(patch: Array, template: Array) -> tuple[float, ...]:
    """Fill ``template`` with the patch's values and two slopes, each less its mean.

    Returns the mean value, then the sums of their products: v·v, x·x, x·y, y·y, x·v and y·v.
    """
    used = load(_USED, 0)
    values = across = down = used * 0
    for at in range(0, _LENGTH, LANES):
        values += load(patch, at + LANES + 1)
        across += load(patch, at + LANES + 2) - load(patch, at + LANES)
        down += load(patch, at + 2 * LANES + 1) - load(patch, at + 1)
    mean, mean_x, mean_y = total(values * used) / _AREA, total(across * used) / _AREA, total(down * used) / _AREA
    vv = xx = xy = yy = xv = yv = used * 0
    for at in range(0, _LENGTH, LANES):
        v = (load(patch, at + LANES + 1) - mean) * used
        x = (load(patch, at + LANES + 2) - load(patch, at + LANES) - mean_x) * (used * 0.5)
        y = (load(patch, at + 2 * LANES + 1) - load(patch, at + 1) - mean_y) * (used * 0.5)
        store(template, at, v)
        store(template, _LENGTH + at, x)
        store(template, 2 * _LENGTH + at, y)
        vv, xx, xy, yy, xv, yv = vv + v * v, xx + x * x, xy + x * y, yy + y * y, xv + x * v, yv + y * v
    return mean, total(vv), total(xx), total(xy), total(yy), total(xv), total(yv)


@helper
def _correlate(window: Array, template: Array, mean: float) -> tuple[float, ...]:
    """The window's energy about its own mean, and its products with the three parts of the template."""
    used = load(_USED, 0)
    values = squares = products = across = down = used * 0
    for at in range(0, _LENGTH, LANES):
        value = (load(window, at) - mean) * used
        values += value
        squares += value * value
        products += value * load(template, at)
        across += value * load(template, _LENGTH + at)
        down += value * load(template, 2 * _LENGTH + at)
    return abs(total(squares) - total(values) ** 2 / _AREA), total(products), total(across), total(down)


@kernel("f4[1] i8[2] f8[1] f4[1] i8[2] f8[1] f8[2] f8[2] i8 f8[2]! f8[1]!")
def _follow(
    source: Array, source_levels: Array, source_step: Array, target: Array, target_levels: Array, target_step: Array,
    points: Array, h: Array, levels: int, found: Array, scores: Array,
) -> None:  # fmt: skip
    if min(source_levels[0, 1], source_levels[0, 2], target_levels[0, 1], target_levels[0, 2]) < _PADDED:
        return
    patch, template = np.empty((_PADDED + 1) * LANES, np.float32), np.empty(3 * _LENGTH, np.float32)
    store(patch, _PADDED * LANES, load(_USED, 0))  # unused lanes reach into this row, so it must be finite
    for point in range(len(points)):
        x, y = points[point, 0], points[point, 1]
        depth = h[2, 0] * x + h[2, 1] * y + h[2, 2]
        u, v = (h[0, 0] * x + h[0, 1] * y + h[0, 2]) / depth, (h[1, 0] * x + h[1, 1] * y + h[1, 2]) / depth
        zoom = source_step[0] / target_step[0] / depth
        a, b = (h[0, 0] - u * h[2, 0]) * zoom, (h[0, 1] - u * h[2, 1]) * zoom
        c, d = (h[1, 0] - v * h[2, 0]) * zoom, (h[1, 1] - v * h[2, 1]) * zoom
        det = a * d - b * c
        if not (0.01 < det < 100 and abs(found[point, 0]) + abs(found[point, 1]) < 1e7):
            continue
        xx, xy, yx, yy = d / det, -b / det, -c / det, a / det
        start_x, start_y = (x + 0.5) / source_step[0] - 0.5, (y + 0.5) / source_step[1] - 0.5
        u, v = (found[point, 0] + 0.5) / target_step[0] - 0.5, (found[point, 1] + 0.5) / target_step[1] - 0.5
        for level in range(levels - 1, -1, -1):
            zoom = float(1 << level)
            offset, height, width = source_levels[level, 0], source_levels[level, 1], source_levels[level, 2]
            x, y = start_x / zoom - _HALF - 1, start_y / zoom - _HALF - 1
            upright = max(abs(xx - 1), abs(xy), abs(yx), abs(yy - 1)) < (0.12 if level else 0.015)
            if upright and 0 <= x < width - LANES and 0 <= y < height - _PADDED:
                _shift_window(source, offset, width, _PADDED, x, y, patch)
            else:
                x, y = x + (1 - xx - xy) * (_HALF + 1), y + (1 - yx - yy) * (_HALF + 1)
                _sample_window(source, offset, height, width, _PADDED, x, y, xx, xy, yx, yy, patch)
            mean, energy, hxx, hxy, hyy, along_x, along_y = _make_template(patch, template)
            damping = 0.01 * (hxx + hyy) + 1  # keeps a window from sliding along an edge
            hxx, hyy = hxx + damping, hyy + damping
            offset, height, width = target_levels[level, 0], target_levels[level, 1], target_levels[level, 2]
            x, y, score = u / zoom - _HALF, v / zoom - _HALF, 0.0
            within = False
            for _ in range(5 if level else 8):
                within = 0 <= x < width - WINDOW and 0 <= y < height - WINDOW
                if within and x < width - LANES:
                    _shift_window(target, offset, width, WINDOW, x, y, patch)
                else:
                    _sample_window(target, offset, height, width, WINDOW, x, y, 1.0, 0.0, 0.0, 1.0, patch)
                own_energy, product, across, down = _correlate(patch, template, mean)
                gain = np.sqrt((energy + 1.0) / (own_energy + 1.0))
                score = product * gain / (energy + 1.0)
                ex, ey = along_x - gain * across, along_y - gain * down
                step_x = (hyy * ex - hxy * ey) / (hxx * hyy - hxy * hxy)
                step_y = (hxx * ey - hxy * ex) / (hxx * hyy - hxy * hxy)
                length = np.sqrt(step_x * step_x + step_y * step_y)
                x, y = x + step_x / max(length / 2, 1.0), y + step_y / max(length / 2, 1.0)
                if length < (0.2 if level else 0.06):
                    break
            if level == 0 or score > 0.5:  # a coarse level that went astray leaves the guess as it was
                u, v = (x + _HALF) * zoom, (y + _HALF) * zoom
            scores[point] = score if within else 0.0
        found[point, 0], found[point, 1] = (u + 0.5) * target_step[0] - 0.5, (v + 0.5) * target_step[1] - 0.5
