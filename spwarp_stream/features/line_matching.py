"""Matching segments, given roughly where each should land and the grey levels across it."""

from dataclasses import dataclass

import numpy as np

from ..geometry.points import lengths, perpendicular, unit
from ..runtime.jit import kernel
from ..runtime.types import Array

_ACROSS = np.array([-10, -7, -4.5, -2.5, -1, 1, 2.5, 4.5, 7, 10])
_ALONG = np.linspace(0.1, 0.9, 6)
_LARGEST_TURN = np.radians(5)
_LEAST_LIKENESS = 0.75


@dataclass(frozen=True)
class Segments:
    ends: Array  # (M, 2, 2)
    profiles: Array  # (M, 11): a unit vector of grey levels across the segment, then its log contrast

    def __len__(self) -> int:
        return len(self.ends)


def measure_profiles(image: Array, ends: Array) -> Array:
    direction = ends[:, 1] - ends[:, 0]
    along = (ends[:, 0] + 0.5).T[..., None] + direction.T[..., None] * _ALONG
    across = perpendicular(unit(direction)).T[..., None] * _ACROSS
    x, y = (along[..., None].astype(np.float32) + across[:, :, None].astype(np.float32)).astype(np.int32)
    levels = image.take(y.clip(0, image.shape[0] - 1) * image.shape[1] + x.clip(0, image.shape[1] - 1)).mean(axis=1)
    mean = levels.mean(axis=1, keepdims=True)
    contrast = np.linalg.norm(levels - mean, axis=1, keepdims=True) + 1e-3
    return np.hstack([(levels - mean) / contrast, np.log(contrast / (mean + 20))])


def match_segments(expected: Segments, found: Segments, tolerances: Array) -> Array:
    """(M, 2) index pairs. ``expected`` holds one image's segments, moved to where they should land.

    Each may be off by its tolerance in pixels. A segment with two equally good partners gets none.
    """
    if not len(expected) or not len(found):
        return np.zeros((0, 2), np.int64)
    costs = np.full((len(expected), len(found)), np.inf, np.float32)
    sides = [_as_rays(segments.ends) for segments in (expected, found)]
    _pair_costs(sides[0], expected.profiles, sides[1], found.profiles, tolerances, costs)
    rows, best = np.arange(len(costs)), costs.argmin(axis=1)
    lowest = costs[rows, best]
    kept = np.flatnonzero(np.isfinite(lowest) & (lowest <= 1.3 * costs.min(axis=0)[best] + 0.05))
    # Pieces of one broken edge are no rivals.
    chosen = sides[1][best[kept]]
    offsets = found.ends.mean(axis=1) @ perpendicular(chosen[:, 2:4]).T
    apart = np.abs(offsets.T - (perpendicular(chosen[:, 2:4]) * chosen[:, :2]).sum(axis=1, keepdims=True))
    rival = np.where(apart > 0.15 * tolerances[kept, None], costs[kept], np.inf).min(axis=1)
    kept = kept[rival > 1.3 * lowest[kept] + 0.1]
    return np.column_stack([kept, best[kept]])


def _as_rays(ends: Array) -> Array:
    direction = ends[:, 1] - ends[:, 0]
    return np.column_stack([ends[:, 0], unit(direction), lengths(direction)])


@kernel("f8[2] f4[2] f8[2] f4[2] f8[1] f4[2]!")
def _pair_costs(a: Array, a_profiles: Array, b: Array, b_profiles: Array, tolerances: Array, costs: Array) -> None:
    last = a_profiles.shape[1] - 1
    for i in range(len(a)):
        x, y, ux, uy, length = a[i, 0], a[i, 1], a[i, 2], a[i, 3], a[i, 4]
        for j in range(len(b)):
            cosine, sine = ux * b[j, 2] + uy * b[j, 3], ux * b[j, 3] - uy * b[j, 2]
            if cosine < np.cos(_LARGEST_TURN):
                continue
            start = (b[j, 0] - x) * ux + (b[j, 1] - y) * uy
            low, high = max(start, 0.0), min(start + b[j, 4] * cosine, length)
            if not high - low > 0.5 * min(length, b[j, 4]):
                continue
            offset = (b[j, 1] - y) * ux - (b[j, 0] - x) * uy
            distance = max(abs(offset + (low - start) * sine), abs(offset + (high - start) * sine)) / tolerances[i]
            likeness = 0.0
            for k in range(last):
                likeness += a_profiles[i, k] * b_profiles[j, k]
            contrast = abs(a_profiles[i, last] - b_profiles[j, last])
            if distance < 1 and likeness > _LEAST_LIKENESS and contrast < 0.8:
                unshared = 1 - (high - low) / max(length, b[j, 4])
                costs[i, j] = 0.6 * distance + 3 * (1 - likeness) + 0.4 * contrast + 0.3 * unshared
