"""Following small windows from one image into another: pyramidal Lucas-Kanade.

Each window is first warped by a given affine map and matched for gain and bias, so the images may
differ in rotation, zoom and exposure.
"""

import numpy as np

from ..runtime.jit import helper, kernel
from ..runtime.types import Array
from .pyramid import Pyramid

WINDOW = 12
_AREA = WINDOW * WINDOW
_PADDED = WINDOW + 2
_STRIDE = 16  # rows of windows are padded to the width of a vector
_LENGTH = WINDOW * _STRIDE
_HALF = (WINDOW - 1) / 2


def follow(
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
    x0: float, y0: float, xx: float, xy: float, yx: float, yy: float, scratch: Array, out: Array,
) -> None:  # fmt: skip
    """``side`` rows from (x0, y0) along the columns of an affine map, with the border repeated."""
    f, u = np.float32, np.uint64
    for k in range(side * _STRIDE):  # positions first, since that part vectorises
        column, row = f(np.int32(k) & np.int32(_STRIDE - 1)), f(np.int32(k) >> np.int32(4))
        x = min(max(x0 + xx * column + xy * row, f(0)), f(width - 1.001))
        y = min(max(y0 + yx * column + yy * row, f(0)), f(height - 1.001))
        scratch[0, k], scratch[1, k] = x - np.floor(x), y - np.floor(y)
        scratch[2, k] = np.floor(y) * f(width) + np.floor(x)
    for line in range(side):
        for place in range(side):
            i = u(line * _STRIDE + place)
            at, fx = u(offset) + u(np.int32(scratch[2, i])), scratch[0, i]
            upper = data[at] + fx * (data[at + u(1)] - data[at])
            lower = data[at + u(width)] + fx * (data[at + u(width + 1)] - data[at + u(width)])
            out[i] = upper + scratch[1, i] * (lower - upper)


@helper
def _shift_window(data: Array, offset: int, width: int, side: int, x: float, y: float, out: Array) -> None:
    """The same for an upright window inside the image, whose rows are whole vectors."""
    f, u = np.float32, np.uint64
    fx, fy = f(x - int(x)), f(y - int(y))
    for row in range(side):
        upper = u(offset + (int(y) + row) * width + int(x))
        lower = upper + u(width)
        for column in range(_STRIDE):
            a, b = data[upper + u(column)], data[upper + u(column + 1)]
            c, d = data[lower + u(column)], data[lower + u(column + 1)]
            a, c = a + fx * (b - a), c + fx * (d - c)
            out[u(row * _STRIDE + column)] = a + fy * (c - a)


@kernel("f4[1] i8[2] f8[1] f4[1] i8[2] f8[1] f8[2] f8[2] i8 f8[2]! f8[1]!")
def _follow(
    source: Array, source_levels: Array, source_step: Array, target: Array, target_levels: Array, target_step: Array,
    points: Array, h: Array, levels: int, found: Array, scores: Array,
) -> None:  # fmt: skip
    f = np.float32
    if min(source_levels[0, 1], source_levels[0, 2], target_levels[0, 1], target_levels[0, 2]) < _PADDED:
        return
    patch, window = np.empty(_PADDED * _STRIDE + 2, np.float32), np.empty(_LENGTH, np.float32)
    template, gx, gy = np.empty(_LENGTH, np.float32), np.empty(_LENGTH, np.float32), np.empty(_LENGTH, np.float32)
    used, scratch = np.empty(_LENGTH, np.float32), np.empty((3, _PADDED * _STRIDE), np.float32)
    for k in range(len(patch)):
        patch[k] = 0
    for k in range(_LENGTH):
        used[k], window[k] = k % _STRIDE < WINDOW, 0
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
        xx, xy, yx, yy = f(d / det), f(-b / det), f(-c / det), f(a / det)
        start_x, start_y = (x + 0.5) / source_step[0] - 0.5, (y + 0.5) / source_step[1] - 0.5
        u, v = (found[point, 0] + 0.5) / target_step[0] - 0.5, (found[point, 1] + 0.5) / target_step[1] - 0.5
        for level in range(levels - 1, -1, -1):
            zoom = float(1 << level)
            offset, height, width = source_levels[level, 0], source_levels[level, 1], source_levels[level, 2]
            x, y = start_x / zoom - _HALF - 1, start_y / zoom - _HALF - 1
            upright = max(abs(xx - 1), abs(xy), abs(yx), abs(yy - 1)) < (0.12 if level else 0.015)
            if upright and 0 <= x < width - _STRIDE and 0 <= y < height - _PADDED:
                _shift_window(source, offset, width, _PADDED, x, y, patch)
            else:
                x, y = x + (1 - xx - xy) * (_HALF + 1), y + (1 - yx - yy) * (_HALF + 1)
                _sample_window(source, offset, height, width, _PADDED, f(x), f(y), xx, xy, yx, yy, scratch, patch)
            mean = mean_x = mean_y = f(0)
            for k in range(_LENGTH):
                template[k] = patch[k + _STRIDE + 1] * used[k]
                gx[k] = f(0.5) * (patch[k + _STRIDE + 2] - patch[k + _STRIDE]) * used[k]
                gy[k] = f(0.5) * (patch[k + 2 * _STRIDE + 1] - patch[k + 1]) * used[k]
                mean += template[k]
                mean_x += gx[k]
                mean_y += gy[k]
            mean, mean_x, mean_y = mean / f(_AREA), mean_x / f(_AREA), mean_y / f(_AREA)
            energy = hxx = hxy = hyy = along_x = along_y = f(0)
            for k in range(_LENGTH):
                t, dx, dy = template[k] - mean * used[k], gx[k] - mean_x * used[k], gy[k] - mean_y * used[k]
                template[k], gx[k], gy[k] = t, dx, dy
                energy += t * t
                hxx += dx * dx
                hxy += dx * dy
                hyy += dy * dy
                along_x += dx * t
                along_y += dy * t
            damping = f(0.01) * (hxx + hyy) + f(1)  # keeps a window from sliding along an edge
            hxx, hyy = hxx + damping, hyy + damping
            offset, height, width = target_levels[level, 0], target_levels[level, 1], target_levels[level, 2]
            x, y, score = u / zoom - _HALF, v / zoom - _HALF, 0.0
            within = False
            for _ in range(5 if level else 8):
                within = 0 <= x < width - WINDOW and 0 <= y < height - WINDOW
                if within and x < width - _STRIDE:
                    _shift_window(target, offset, width, WINDOW, x, y, window)
                else:
                    _sample_window(
                        target, offset, height, width, WINDOW, f(x), f(y), f(1), f(0), f(0), f(1), scratch, window
                    )
                total = squares = product = sum_x = sum_y = f(0)
                for k in range(_LENGTH):
                    value = (window[k] - mean) * used[k]
                    total += value
                    squares += value * value
                    product += value * template[k]
                    sum_x += value * gx[k]
                    sum_y += value * gy[k]
                gain = np.sqrt((energy + 1.0) / (abs(squares - total * total / _AREA) + 1.0))
                score = product * gain / (energy + 1.0)
                ex, ey = along_x - gain * sum_x, along_y - gain * sum_y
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
