"""The homography that most points and lines agree on."""

import numpy as np

from ..runtime.jit import kernel
from ..runtime.types import Array
from .homography import Matches, denormalised


def ransac(matches: Matches, threshold: float, trials: int = 2000) -> tuple[Array, Array] | None:
    """A homography and its inliers (points first, then lines), or None if the matches fix none.

    ``threshold`` is in target pixels. The samples come from a fixed sequence, so results repeat.
    """
    if len(matches) < 4:
        return None
    points, lines, from_source, from_target = matches.constraints()
    best, inliers = np.zeros(9), np.zeros(len(matches), bool)
    _search(points, lines, threshold * from_target[0, 0], trials, best, inliers)
    if np.count_nonzero(inliers) < 4:
        return None
    return denormalised(best.reshape(3, 3), from_source, from_target), inliers


@kernel("f8[3] f8[3] f8 i8 f8[1]! b1[1]!", brief=True)
def _search(points: Array, lines: Array, threshold: float, trials: int, best: Array, inliers: Array) -> None:
    count, limit = len(points), threshold * threshold
    system, h, agrees = np.empty((8, 9)), np.empty(9), np.empty(count, np.bool_)
    lowest, state, trial, needed = np.inf, 12345, 0, trials
    while trial < needed:
        trial += 1
        for pick in range(4):
            state = (state * 1103515245 + 12345) & 0x7FFFFFFF
            match = (state * count) >> 31
            for row in range(2):
                for k in range(9):
                    system[2 * pick + row, k] = lines[match, row, k // 3] * points[match, row, k % 3]
        solvable = True
        for column in range(8):  # Gauss-Jordan elimination with h9 = 1
            pivot = column
            for row in range(column + 1, 8):
                if abs(system[row, column]) > abs(system[pivot, column]):
                    pivot = row
            lead = system[pivot, column]
            if abs(lead) < 1e-7:
                solvable = False
                break
            for k in range(9):
                h[k] = system[pivot, k] / lead
                system[pivot, k] = system[column, k]
            for row in range(8):
                factor = system[row, column]
                for k in range(9):
                    system[row, k] = h[k] if row == column else system[row, k] - factor * h[k]
        if not solvable:
            continue
        for k in range(8):
            h[k] = -system[k, 8]
        h[8] = 1.0
        if (h[0] - h[2] * h[6]) * (h[4] - h[5] * h[7]) - (h[1] - h[2] * h[7]) * (h[3] - h[5] * h[6]) < 0.02:
            continue  # a mirror or a collapse
        cost, support = 0.0, 0
        for match in range(count):
            miss = 0.0
            for row in range(2):
                x, y = points[match, row, 0], points[match, row, 1]
                depth = h[6] * x + h[7] * y + 1
                a, b, c = lines[match, row, 0], lines[match, row, 1], lines[match, row, 2]
                distance = (a * (h[0] * x + h[1] * y + h[2]) + b * (h[3] * x + h[4] * y + h[5])) / depth + c
                miss += distance * distance if depth > 0 else limit
            agrees[match] = miss < limit
            support += miss < limit
            cost += miss if miss < limit else limit
            if cost > lowest:
                break
        if cost < lowest:
            lowest = cost
            for k in range(9):
                best[k] = h[k]
            for match in range(count):
                inliers[match] = agrees[match]
            share = support / count
            needed = int(min(trials, 20 + 8 / (share * share * share * share + 1e-9)))
