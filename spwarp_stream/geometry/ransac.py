"""The homography that most points and lines agree on."""

from typing import NamedTuple

import numpy as np

from ..runtime.jit import kernel
from ..runtime.types import Array, Homography, Mask
from .homography import Matches, denormalised

_MAX_TRIALS = 2000  # by default; finds a quarter of inliers almost surely
_BASE_TRIALS = 20  # on top of those that the inlier share asks for, since a clean sample may still be a noisy one
_CLEAN_SAMPLES = 8  # expected before the search stops; the chance of none is e⁻⁸, or 0.03%
_MIN_PIVOT = 1e-7  # in normalised coordinates; below it the sample repeats a match or lies on one line
_MIN_AREA_RATIO = 0.02  # at the matches' centroid; below it the homography mirrors or collapses them


class Consensus(NamedTuple):
    homography: Homography
    inliers: Mask  # points first, then lines


def ransac(matches: Matches, threshold: float, trials: int = _MAX_TRIALS) -> Consensus | None:
    """The best homography through four of the matches, or None if they fix none.

    ``threshold`` is in target pixels. The samples come from a fixed sequence, so results repeat.
    """
    if len(matches) < 4:
        return None
    points, lines, from_source, from_target = matches.constraints()
    best, inliers = np.zeros(9), np.zeros(len(matches), bool)
    _msac(points, lines, threshold * from_target[0, 0], trials, best, inliers)
    if np.count_nonzero(inliers) < 4:
        return None
    return Consensus(denormalised(best.reshape(3, 3), from_source, from_target), inliers)


@kernel("f8[3] f8[3] f8 i8 f8[1]! b1[1]!", brief=True)
def _msac(points: Array, lines: Array, threshold: float, trials: int, best: Array, inliers: Array) -> None:
    """Hypotheses are scored as in MSAC: by the sum of squared errors, each cut off at the threshold."""
    count, limit = len(points), threshold * threshold
    system, h, is_inlier = np.empty((8, 9)), np.empty(9), np.empty(count, np.bool_)
    best_cost, state, trial, needed = np.inf, 12345, 0, trials
    while trial < needed:
        trial += 1
        for pick in range(4):
            state = (state * 1103515245 + 12345) & 0x7FFFFFFF  # the C standard's example generator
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
            if abs(lead) < _MIN_PIVOT:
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
        if (h[0] - h[2] * h[6]) * (h[4] - h[5] * h[7]) - (h[1] - h[2] * h[7]) * (h[3] - h[5] * h[6]) < _MIN_AREA_RATIO:
            continue
        cost, support = 0.0, 0
        for match in range(count):
            error = 0.0
            for row in range(2):
                x, y = points[match, row, 0], points[match, row, 1]
                depth = h[6] * x + h[7] * y + 1
                a, b, c = lines[match, row, 0], lines[match, row, 1], lines[match, row, 2]
                distance = (a * (h[0] * x + h[1] * y + h[2]) + b * (h[3] * x + h[4] * y + h[5])) / depth + c
                error += distance * distance if depth > 0 else limit
            is_inlier[match] = error < limit
            support += error < limit
            cost += error if error < limit else limit
            if cost > best_cost:
                break
        if cost < best_cost:
            best_cost = cost
            for k in range(9):
                best[k] = h[k]
            for match in range(count):
                inliers[match] = is_inlier[match]
            share = support / count
            needed = int(min(trials, _BASE_TRIALS + _CLEAN_SAMPLES / (share * share * share * share + 1e-9)))
