"""Following small windows from one image into another: pyramidal Lucas-Kanade.

Each window is first warped by a given affine map and matched for gain and bias, so the images may
differ in rotation, zoom and exposure.
"""

import numpy as np

from ..geometry.homography import jacobians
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
    shapes = jacobians(homography, points) * source.step / target.step[:, None]
    found, scores = target.from_frame(guesses), np.zeros(len(points))
    levels = min(levels, len(source.levels), len(target.levels))
    arguments = (source.data, source.levels, target.data, target.levels, source.from_frame(points), shapes)
    _follow(*arguments, levels, found, scores)
    return target.to_frame(found), scores


@helper
def _sample_window(
    data: Array, offset: int, height: int, width: int, side: int,
    x0: float, y0: float, xx: float, xy: float, yx: float, yy: float, out: Array,
) -> None:  # fmt: skip
    """``side`` rows from (x0, y0) along the columns of an affine map, with the border repeated."""
    f, u = np.float32, np.uint64
    for row in range(side):
        for column in range(side):
            x = min(max(x0 + xx * f(column) + xy * f(row), f(0)), f(width - 1.001))
            y = min(max(y0 + yx * f(column) + yy * f(row), f(0)), f(height - 1.001))
            at = u(offset + np.int32(y) * width + np.int32(x))
            fx, fy = x - f(np.int32(x)), y - f(np.int32(y))
            upper = data[at] + fx * (data[at + u(1)] - data[at])
            lower = data[at + u(width)] + fx * (data[at + u(width + 1)] - data[at + u(width)])
            out[u(row * _STRIDE + column)] = upper + fy * (lower - upper)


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


@kernel("f4[1] i8[2] f4[1] i8[2] f8[2] f8[3] i8 f8[2]! f8[1]!")
def _follow(
    source: Array, source_levels: Array, target: Array, target_levels: Array,
    points: Array, shapes: Array, levels: int, found: Array, scores: Array,
) -> None:  # fmt: skip
    f = np.float32
    if min(source_levels[0, 1], source_levels[0, 2], target_levels[0, 1], target_levels[0, 2]) < _PADDED:
        return
    patch, window = np.empty(_PADDED * _STRIDE + 2, np.float32), np.empty(_LENGTH, np.float32)
    template, gx, gy = np.empty(_LENGTH, np.float32), np.empty(_LENGTH, np.float32), np.empty(_LENGTH, np.float32)
    used = np.empty(_LENGTH, np.float32)
    for k in range(len(patch)):
        patch[k] = 0
    for k in range(_LENGTH):
        used[k], window[k] = k % _STRIDE < WINDOW, 0
    for point in range(len(points)):
        det = shapes[point, 0, 0] * shapes[point, 1, 1] - shapes[point, 0, 1] * shapes[point, 1, 0]
        if not (0.01 < det < 100 and abs(found[point, 0]) + abs(found[point, 1]) < 1e6):
            continue
        xx, xy = f(shapes[point, 1, 1] / det), f(-shapes[point, 0, 1] / det)
        yx, yy = f(-shapes[point, 1, 0] / det), f(shapes[point, 0, 0] / det)
        for level in range(levels - 1, -1, -1):
            zoom = float(1 << level)
            offset, height, width = source_levels[level, 0], source_levels[level, 1], source_levels[level, 2]
            x, y = points[point, 0] / zoom - _HALF - 1, points[point, 1] / zoom - _HALF - 1
            upright = max(abs(xx - 1), abs(xy), abs(yx), abs(yy - 1)) < (0.12 if level else 0.015)
            if upright and 0 <= x < width - _STRIDE and 0 <= y < height - _PADDED:
                _shift_window(source, offset, width, _PADDED, x, y, patch)
            else:
                x, y = x + (1 - xx - xy) * (_HALF + 1), y + (1 - yx - yy) * (_HALF + 1)
                _sample_window(source, offset, height, width, _PADDED, f(x), f(y), xx, xy, yx, yy, patch)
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
            x, y, score = found[point, 0] / zoom - _HALF, found[point, 1] / zoom - _HALF, 0.0
            within = False
            for _ in range(5 if level else 8):
                within = 0 <= x < width - WINDOW and 0 <= y < height - WINDOW
                if within and x < width - _STRIDE:
                    _shift_window(target, offset, width, WINDOW, x, y, window)
                else:
                    _sample_window(target, offset, height, width, WINDOW, f(x), f(y), f(1), f(0), f(0), f(1), window)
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
                if length < (0.2 if level else 0.04):
                    break
            if level == 0 or score > 0.5:  # a coarse level that went astray leaves the guess as it was
                found[point, 0], found[point, 1] = (x + _HALF) * zoom, (y + _HALF) * zoom
            scores[point] = score if within else 0.0
