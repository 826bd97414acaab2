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
def _sample(data: Array, offset: int, height: int, width: int, x: float, y: float) -> float:
    x = min(x, np.float32(width - 1.001)) if x > 0 else np.float32(0)
    y = min(y, np.float32(height - 1.001)) if y > 0 else np.float32(0)
    column, row = np.int32(x), np.int32(y)
    fx, fy = x - np.float32(column), y - np.float32(row)
    at, one, down = np.uint64(offset + row * width + column), np.uint64(1), np.uint64(width)
    upper = data[at] + fx * (data[at + one] - data[at])
    lower = data[at + down] + fx * (data[at + down + one] - data[at + down])
    return upper + fy * (lower - upper)


@kernel("f4[1] i8[2] f4[1] i8[2] f8[2] f8[3] i8 f8[2]! f8[1]!")
def _follow(
    source: Array, source_levels: Array, target: Array, target_levels: Array,
    points: Array, shapes: Array, levels: int, found: Array, scores: Array,
) -> None:  # fmt: skip
    f, u = np.float32, np.uint64
    if min(source_levels[0, 1], source_levels[0, 2], target_levels[0, 1], target_levels[0, 2]) < _PADDED:
        return
    patch, window = np.empty(_PADDED * _PADDED, np.float32), np.empty(_AREA, np.float32)
    template, gx, gy = np.empty(_AREA, np.float32), np.empty(_AREA, np.float32), np.empty(_AREA, np.float32)
    for point in range(len(points)):
        det = shapes[point, 0, 0] * shapes[point, 1, 1] - shapes[point, 0, 1] * shapes[point, 1, 0]
        if not (0.01 < det < 100 and abs(found[point, 0]) + abs(found[point, 1]) < 1e6):
            continue
        xx, xy = f(shapes[point, 1, 1] / det), f(-shapes[point, 0, 1] / det)
        yx, yy = f(-shapes[point, 1, 0] / det), f(shapes[point, 0, 0] / det)
        for level in range(levels - 1, -1, -1):
            zoom = float(1 << level)
            offset, height, width = source_levels[level, 0], source_levels[level, 1], source_levels[level, 2]
            x0 = f(points[point, 0] / zoom - (xx + xy) * (_HALF + 1))
            y0 = f(points[point, 1] / zoom - (yx + yy) * (_HALF + 1))
            for k in range(_PADDED * _PADDED):
                i, j = f(np.int32(k) % np.int32(_PADDED)), f(np.int32(k) // np.int32(_PADDED))
                patch[k] = _sample(source, offset, height, width, x0 + xx * i + xy * j, y0 + yx * i + yy * j)
            for row in range(WINDOW):
                for column in range(WINDOW):
                    k, at = row * WINDOW + column, (row + 1) * _PADDED + column + 1
                    template[k] = patch[at]
                    gx[k] = f(0.5) * (patch[at + 1] - patch[at - 1])
                    gy[k] = f(0.5) * (patch[at + _PADDED] - patch[at - _PADDED])
            mean = mean_x = mean_y = f(0)
            for k in range(_AREA):
                mean += template[k]
                mean_x += gx[k]
                mean_y += gy[k]
            mean, mean_x, mean_y = mean / f(_AREA), mean_x / f(_AREA), mean_y / f(_AREA)
            energy = hxx = hxy = hyy = along_x = along_y = f(0)
            for k in range(_AREA):
                t, dx, dy = template[k] - mean, gx[k] - mean_x, gy[k] - mean_y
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
            for _ in range(6 if level else 12):
                within = 0 <= x < width - WINDOW and 0 <= y < height - WINDOW
                if within:
                    fx, fy = f(x - int(x)), f(y - int(y))
                    for row in range(WINDOW):
                        upper = u(offset + (int(y) + row) * width + int(x))
                        lower = upper + u(width)
                        for column in range(WINDOW):
                            a, b = target[upper + u(column)], target[upper + u(column + 1)]
                            c, d = target[lower + u(column)], target[lower + u(column + 1)]
                            a, c = a + fx * (b - a), c + fx * (d - c)
                            window[row * WINDOW + column] = a + fy * (c - a) - mean
                else:
                    for k in range(_AREA):
                        i, j = f(np.int32(k) % np.int32(WINDOW)), f(np.int32(k) // np.int32(WINDOW))
                        window[k] = _sample(target, offset, height, width, f(x) + i, f(y) + j) - mean
                total = squares = product = sum_x = sum_y = f(0)
                for k in range(_AREA):
                    value = window[k]
                    total += value
                    squares += value * value
                    product += value * template[k]
                    sum_x += value * gx[k]
                    sum_y += value * gy[k]
                gain = np.sqrt((energy + 1.0) / (max(squares - total * total / _AREA, 0.0) + 1.0))
                score = product * gain / (energy + 1.0)
                ex, ey = along_x - gain * sum_x, along_y - gain * sum_y
                step_x = (hyy * ex - hxy * ey) / (hxx * hyy - hxy * hxy)
                step_y = (hxx * ey - hxy * ex) / (hxx * hyy - hxy * hxy)
                length = np.sqrt(step_x * step_x + step_y * step_y)
                x, y = x + step_x / max(length / 2, 1.0), y + step_y / max(length / 2, 1.0)
                if length < (0.1 if level else 0.015):
                    break
            if level == 0 or score > 0.5:  # a coarse level that went astray leaves the guess as it was
                found[point, 0], found[point, 1] = (x + _HALF) * zoom, (y + _HALF) * zoom
            scores[point] = score if within else 0.0
