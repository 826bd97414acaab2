"""The motion that a layer of tracked points shares, found without random samples.

A fit grows from the commonest shift, so the result does not depend on the points' order, and no homography is bent to
span two layers.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import kernel
from ..runtime.types import Array, Homography, Mask, Points, Size

_MOST_ROUNDS = 12  # a seed of a few points takes about six to grow over a frame that rolls
_SETTLED = 0.01  # of the weights' sum: a smaller change ends the rounds
# The square of a track's noise over that of a usual change of shape. It holds what a narrow band leaves undetermined.
_RIDGE = 0.003
_SLANT = 0.03  # pixels of flow per pixel of distance, as on a surface that is seen at an angle


class LayerFit(NamedTuple):
    homography: Homography
    misses: Array  # pixels, for every point


def refine_motion(
    source: Points, target: Points, weights: Array, start: Homography, size: Size, reach: float
) -> LayerFit:
    """From a homography that is right to within ``reach`` pixels. Points further off have no say (Tukey's loss)."""
    fit = LayerFit(np.array(start), np.empty(len(source)))
    _fit(source, target, weights, *size, reach, False, *fit)
    return fit


def find_motion(
    source: Points, target: Points, weights: Array, shape: Homography, size: Size, reach: float
) -> LayerFit:
    """As ``refine_motion``, from ``shape`` followed by the shift that has the most weight."""
    fit = LayerFit(np.array(shape), np.empty(len(source)))
    _fit(source, target, weights, *size, reach, True, *fit)
    return fit


@kernel("f8[2] f8[2] f8[1] f8 f8 f8 b1 f8[2]! f8[1]!", brief=True)
def _fit(
    source: Array, target: Array, weights: Array, width: float, height: float, reach: float, seeks: bool,
    h: Array, misses: Array,
) -> None:  # fmt: skip
    """Finds a correction ``c`` to ``h``, in half diagonals from the frame's centre."""
    count, scale = len(source), 2 / np.sqrt(width * width + height * height)
    limit, pairs = (reach * scale) ** 2, np.empty((4, count))
    for i in range(count):
        depth = h[2, 0] * source[i, 0] + h[2, 1] * source[i, 1] + h[2, 2]
        for k, middle in enumerate((width / 2, height / 2)):
            pairs[k, i] = ((h[k, 0] * source[i, 0] + h[k, 1] * source[i, 1] + h[k, 2]) / depth - middle) * scale
            pairs[2 + k, i] = (target[i, k] - middle) * scale
    c, system, rows = np.empty(8), np.empty((8, 9)), np.empty((2, 9))
    for k in range(8):
        c[k] = 1.0 if k == 0 or k == 4 else 0.0
    most = 0.0
    for i in range(count if seeks else 0):
        if weights[i] > 0:
            dx, dy, votes = pairs[2, i] - pairs[0, i], pairs[3, i] - pairs[1, i], 0.0
            for j in range(count):
                square = (pairs[2, j] - pairs[0, j] - dx) ** 2 + (pairs[3, j] - pairs[1, j] - dy) ** 2
                votes += weights[j] * max(1 - square / limit, 0.0)
            if votes > most:
                most, c[2], c[5] = votes, dx, dy
    before = 0.0
    for round_ in range(_MOST_ROUNDS + 1):
        for k in range(72):
            system[k // 9, k % 9] = 0.0
        for k in range(8):
            system[k, k] = 1e-9 if k == 2 or k == 5 else _RIDGE
            system[k, 8] = system[k, k] * (c[k] if k == 2 or k == 5 else 1.0 if k == 0 or k == 4 else 0.0)
        total = 0.0
        for i in range(count):
            x, y, u, v = pairs[0, i], pairs[1, i], pairs[2, i], pairs[3, i]
            depth = c[6] * x + c[7] * y + 1
            square = ((c[0] * x + c[1] * y + c[2]) / depth - u) ** 2 + ((c[3] * x + c[4] * y + c[5]) / depth - v) ** 2
            misses[i] = np.sqrt(square) / scale
            if weights[i] > 0 and square < limit:
                weight = weights[i] * (1 - square / limit) ** 2
                total += weight
                for row in range(2):
                    seen = v if row else u
                    for k, value in enumerate((x, y, 1.0)):
                        rows[row, 3 * row + k], rows[row, 3 - 3 * row + k] = value, 0.0
                    rows[row, 6], rows[row, 7], rows[row, 8] = -seen * x, -seen * y, seen
                for k in range(8):
                    a, b = weight * rows[0, k], weight * rows[1, k]
                    for j in range(9):
                        system[k, j] += a * rows[0, j] + b * rows[1, j]
        if round_ == _MOST_ROUNDS or abs(total - before) <= _SETTLED * total:
            break
        before = total
        for k in range(64):  # Gauss-Jordan elimination
            pivot, row = k // 8, k % 8
            factor = 0.0 if row == pivot else system[row, pivot] / system[pivot, pivot]
            for j in range(9):
                system[row, j] -= factor * system[pivot, j]
        for k in range(8):
            c[k] = system[k, 8] / system[k, k]
    for j in range(3):
        x, y, z = (h[0, j] - width / 2 * h[2, j]) * scale, (h[1, j] - height / 2 * h[2, j]) * scale, h[2, j]
        h[2, j] = c[6] * x + c[7] * y + z
        h[0, j] = (c[0] * x + c[1] * y + c[2] * z) / scale + width / 2 * h[2, j]
        h[1, j] = (c[3] * x + c[4] * y + c[5] * z) / scale + height / 2 * h[2, j]


def count_companions(points: Points, flow: Points, among: Mask, asked: Mask, radius: float, tolerance: float) -> Array:
    """(N, 2): for each ``asked`` point, how many within ``radius`` move alike, and how many do not."""
    counts = np.zeros((len(points), 2))
    _count_companions(points, flow, among, asked, radius, tolerance, counts)
    return counts


@kernel("f8[2] f8[2] b1[1] b1[1] f8 f8 f8[2]!", brief=True)
def _count_companions(
    points: Array, flow: Array, among: Array, asked: Array, radius: float, tolerance: float, counts: Array
) -> None:
    for i in range(len(points)):
        for j in range(len(points) if asked[i] else 0):
            square = (points[j, 0] - points[i, 0]) ** 2 + (points[j, 1] - points[i, 1]) ** 2
            if square < radius * radius and among[j] and j != i:
                gap = np.sqrt((flow[j, 0] - flow[i, 0]) ** 2 + (flow[j, 1] - flow[i, 1]) ** 2)
                counts[i, 0 if gap < tolerance + _SLANT * np.sqrt(square) else 1] += 1
