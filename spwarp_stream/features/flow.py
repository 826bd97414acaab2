"""Tracking small windows from one image into another: pyramidal Lucas-Kanade.

Each window is first warped by a given affine map and matched for gain and bias, so the images may
differ in rotation, zoom and exposure.
"""

import numpy as np

from ..imaging.pyramid import Pyramid
from ..runtime.interpolation import bilinear
from ..runtime.jit import helper, kernel
from ..runtime.simd import LANES, load, positions, store, total
from ..runtime.types import Array, Homography, Points

MATCH_CORRELATION = 0.8  # of two windows that match; below it the tracker has settled on something else
WINDOW = 12  # pixels a side; with a border for its gradients, a row still fits one SIMD vector
_AREA = WINDOW * WINDOW
_PADDED = WINDOW + 2
_LENGTH = WINDOW * LANES
_USED = (np.arange(LANES) < WINDOW).astype(np.float32)  # a row of a window is padded to fill the lanes
_HALF = (WINDOW - 1) / 2

_MIN_AREA_RATIO, _MAX_AREA_RATIO = 0.01, 100  # past a tenfold zoom, two windows share no detail
_MAX_COORDINATE = 1e7  # pixels; a guess this far off comes from behind the camera
_DAMPING = 0.01  # of the Hessian's trace; keeps a window from sliding along an edge
_MAX_STEP = 2  # pixels per iteration; the gradients say little about anything further
_MIN_COARSE_CORRELATION = 0.5  # below it a coarse level has gone astray, and leaves the guess as it was
# A coarse level need only bring the next within reach, so it is held to less than the finest.
_COARSE_ITERATIONS, _FINE_ITERATIONS = 5, 8
_COARSE_EPSILON, _FINE_EPSILON = 0.2, 0.06  # pixels; a shorter step ends the iterations
_COARSE_UPRIGHT, _FINE_UPRIGHT = 0.12, 0.015  # an affine map this near the identity is skipped, as a shift is faster


def track_points(
    source: Pyramid, target: Pyramid, points: Points, guesses: Points, homography: Homography, levels: int
) -> tuple[Points, Array]:
    """Where ``points`` lie in the target, and the correlation there (0 if lost), in frame pixels.

    ``homography`` gives only each window's shape. The search reaches about 3·2^(levels − 1) pixels of the
    pyramid from each guess.
    """
    found, scores = np.array(guesses, float), np.zeros(len(points))
    levels = min(levels, len(source.levels), len(target.levels))
    images = source.data, source.levels, source.step, target.data, target.levels, target.step
    _lucas_kanade(*images, points, homography, levels, found, scores)
    return found, scores


@helper
def _sample_window(
    data: Array, offset: int, height: int, width: int, side: int,
    x: float, y: float, xx: float, xy: float, yx: float, yy: float, out: Array,
) -> None:  # fmt: skip
    """``side`` rows from (x, y) along the columns of an affine map, with the border repeated."""
    xs, ys = x + positions() * xx, y + positions() * yx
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
    """Fill ``template`` with the patch's values and two gradients, each less its mean.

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
def _lucas_kanade(
    source: Array, source_levels: Array, source_step: Array, target: Array, target_levels: Array, target_step: Array,
    points: Array, h: Array, levels: int, found: Array, scores: Array,
) -> None:  # fmt: skip
    """Inverse compositional, for a shift alone. ``found`` holds the guesses, and gets the results."""
    if min(source_levels[0, 1], source_levels[0, 2], target_levels[0, 1], target_levels[0, 2]) < _PADDED:
        return
    patch, template = np.empty((_PADDED + 1) * LANES, np.float32), np.empty(3 * _LENGTH, np.float32)
    store(patch, _PADDED * LANES, load(_USED, 0))  # unused lanes reach into this row, so it must be finite
    for point in range(len(points)):
        x, y = points[point, 0], points[point, 1]
        depth = h[2, 0] * x + h[2, 1] * y + h[2, 2]
        u, v = (h[0, 0] * x + h[0, 1] * y + h[0, 2]) / depth, (h[1, 0] * x + h[1, 1] * y + h[1, 2]) / depth
        # The homography's Jacobian, between the two pyramids. Its inverse shapes the template.
        zoom = source_step[0] / target_step[0] / depth
        a, b = (h[0, 0] - u * h[2, 0]) * zoom, (h[0, 1] - u * h[2, 1]) * zoom
        c, d = (h[1, 0] - v * h[2, 0]) * zoom, (h[1, 1] - v * h[2, 1]) * zoom
        det = a * d - b * c
        if not (
            _MIN_AREA_RATIO < det < _MAX_AREA_RATIO and abs(found[point, 0]) + abs(found[point, 1]) < _MAX_COORDINATE
        ):
            continue
        xx, xy, yx, yy = d / det, -b / det, -c / det, a / det
        start_x, start_y = (x + 0.5) / source_step[0] - 0.5, (y + 0.5) / source_step[1] - 0.5
        u, v = (found[point, 0] + 0.5) / target_step[0] - 0.5, (found[point, 1] + 0.5) / target_step[1] - 0.5
        for level in range(levels - 1, -1, -1):
            zoom = float(1 << level)
            offset, height, width = source_levels[level, 0], source_levels[level, 1], source_levels[level, 2]
            x, y = start_x / zoom - _HALF - 1, start_y / zoom - _HALF - 1
            upright = max(abs(xx - 1), abs(xy), abs(yx), abs(yy - 1)) < (_COARSE_UPRIGHT if level else _FINE_UPRIGHT)
            if upright and 0 <= x < width - LANES and 0 <= y < height - _PADDED:
                _shift_window(source, offset, width, _PADDED, x, y, patch)
            else:
                x, y = x + (1 - xx - xy) * (_HALF + 1), y + (1 - yx - yy) * (_HALF + 1)
                _sample_window(source, offset, height, width, _PADDED, x, y, xx, xy, yx, yy, patch)
            mean, energy, hxx, hxy, hyy, along_x, along_y = _make_template(patch, template)
            damping = _DAMPING * (hxx + hyy) + 1  # the 1, here and below, keeps a blank window from dividing by zero
            hxx, hyy = hxx + damping, hyy + damping
            offset, height, width = target_levels[level, 0], target_levels[level, 1], target_levels[level, 2]
            x, y, score = u / zoom - _HALF, v / zoom - _HALF, 0.0
            within = False
            for _ in range(_COARSE_ITERATIONS if level else _FINE_ITERATIONS):
                within = 0 <= x < width - WINDOW and 0 <= y < height - WINDOW
                if within and x < width - LANES:
                    _shift_window(target, offset, width, WINDOW, x, y, patch)
                else:
                    _sample_window(target, offset, height, width, WINDOW, x, y, 1.0, 0.0, 0.0, 1.0, patch)
                window_energy, product, across, down = _correlate(patch, template, mean)
                gain = np.sqrt((energy + 1.0) / (window_energy + 1.0))
                score = product * gain / (energy + 1.0)
                ex, ey = along_x - gain * across, along_y - gain * down
                step_x = (hyy * ex - hxy * ey) / (hxx * hyy - hxy * hxy)
                step_y = (hxx * ey - hxy * ex) / (hxx * hyy - hxy * hxy)
                length = np.sqrt(step_x * step_x + step_y * step_y)
                x, y = x + step_x / max(length / _MAX_STEP, 1.0), y + step_y / max(length / _MAX_STEP, 1.0)
                if length < (_COARSE_EPSILON if level else _FINE_EPSILON):
                    break
            if level == 0 or score > _MIN_COARSE_CORRELATION:
                u, v = (x + _HALF) * zoom, (y + _HALF) * zoom
            scores[point] = score if within else 0.0
        found[point, 0], found[point, 1] = (u + 0.5) * target_step[0] - 0.5, (v + 0.5) * target_step[1] - 0.5
