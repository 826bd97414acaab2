"""Matching segments, given roughly where each should land and the grey levels across it."""

from dataclasses import dataclass

import numpy as np

from ...geometry.points import lengths, perpendicular, unit
from ...runtime.jit import kernel
from ...runtime.types import Array, GreyImage, Indices, Lines

_ACROSS = np.array([-10, -7, -4.5, -2.5, -1, 1, 2.5, 4.5, 7, 10])  # pixels; densest at the edge, where levels change
_ALONG = np.linspace(0.1, 0.9, 6)  # shares of the length; the ends are left out, as other edges meet them
_DARK_OFFSET = 20  # grey levels added to the mean, so that noise in shadows is no high contrast

# What a candidate must meet, besides lying within the tolerance.
_MAX_ANGLE = np.radians(5)  # small, since the prediction has taken out the camera's turn
_MIN_OVERLAP = 0.5  # of the shorter segment; detectors break an edge at different places
_MIN_CORRELATION = 0.75  # of the profiles; tells an edge from a parallel one beside it
_MAX_LOG_CONTRAST = 0.8  # a factor of 2.2, which leaves room for blur and exposure
# The terms of its cost. At the bounds above, each is between 0.3 and 0.75, so that none decides alone.
_DISTANCE_COST, _CORRELATION_COST, _CONTRAST_COST, _OVERLAP_COST = 0.6, 3, 0.4, 0.3

_COST_RATIO = 1.3  # costs within this factor, plus a margin for those near zero, count as equal
_CROSS_CHECK_MARGIN, _RIVAL_MARGIN = 0.05, 0.1
_SAME_EDGE = 0.15  # of the tolerance; a segment this near the best one's line is another piece of it, and no rival


@dataclass(frozen=True)
class Segments:
    ends: Lines
    profiles: Array  # (M, 11): a unit vector of grey levels across the segment, then its log contrast

    def __len__(self) -> int:
        return len(self.ends)


def measure_profiles(image: GreyImage, ends: Lines) -> Array:
    """Each segment's descriptor, as ``Segments.profiles`` holds it."""
    direction = ends[:, 1] - ends[:, 0]
    along = (ends[:, 0] + 0.5).T[..., None] + direction.T[..., None] * _ALONG
    across = perpendicular(unit(direction)).T[..., None] * _ACROSS
    x, y = (along[..., None].astype(np.float32) + across[:, :, None].astype(np.float32)).astype(np.int32)
    levels = image.take(y.clip(0, image.shape[0] - 1) * image.shape[1] + x.clip(0, image.shape[1] - 1)).mean(axis=1)
    mean = levels.mean(axis=1, keepdims=True)
    contrast = np.linalg.norm(levels - mean, axis=1, keepdims=True) + 1e-3
    return np.hstack([(levels - mean) / contrast, np.log(contrast / (mean + _DARK_OFFSET))])


def match_segments(expected: Segments, found: Segments, tolerances: Array) -> Indices:
    """(M, 2) index pairs. ``expected`` holds one image's segments, moved to where they should land.

    Each may be off by its tolerance in pixels. A segment with two equally good partners gets none.
    """
    if not len(expected) or not len(found):
        return np.zeros((0, 2), np.int64)
    costs = np.full((len(expected), len(found)), np.inf, np.float32)
    sides = [_origin_direction_length(segments.ends) for segments in (expected, found)]
    _pair_costs(sides[0], expected.profiles, sides[1], found.profiles, tolerances, costs)
    rows, best = np.arange(len(costs)), costs.argmin(axis=1)
    lowest = costs[rows, best]
    mutual = lowest <= _COST_RATIO * costs.min(axis=0)[best] + _CROSS_CHECK_MARGIN
    kept = np.flatnonzero(np.isfinite(lowest) & mutual)
    # The ratio test, against segments whose middles lie off the chosen one's line.
    chosen = sides[1][best[kept]]
    offsets = found.ends.mean(axis=1) @ perpendicular(chosen[:, 2:4]).T
    apart = np.abs(offsets.T - (perpendicular(chosen[:, 2:4]) * chosen[:, :2]).sum(axis=1, keepdims=True))
    rival = np.where(apart > _SAME_EDGE * tolerances[kept, None], costs[kept], np.inf).min(axis=1)
    kept = kept[rival > _COST_RATIO * lowest[kept] + _RIVAL_MARGIN]
    return np.column_stack([kept, best[kept]])


def _origin_direction_length(ends: Lines) -> Array:
    direction = ends[:, 1] - ends[:, 0]
    return np.column_stack([ends[:, 0], unit(direction), lengths(direction)])


@kernel("f8[2] f4[2] f8[2] f4[2] f8[1] f4[2]!")
def _pair_costs(a: Array, a_profiles: Array, b: Array, b_profiles: Array, tolerances: Array, costs: Array) -> None:
    """Fill in the cost of each pair that is a candidate."""
    last = a_profiles.shape[1] - 1
    for i in range(len(a)):
        x, y, ux, uy, length = a[i, 0], a[i, 1], a[i, 2], a[i, 3], a[i, 4]
        for j in range(len(b)):
            cosine, sine = ux * b[j, 2] + uy * b[j, 3], ux * b[j, 3] - uy * b[j, 2]
            if cosine < np.cos(_MAX_ANGLE):
                continue
            start = (b[j, 0] - x) * ux + (b[j, 1] - y) * uy
            low, high = max(start, 0.0), min(start + b[j, 4] * cosine, length)
            if not high - low > _MIN_OVERLAP * min(length, b[j, 4]):
                continue
            offset = (b[j, 1] - y) * ux - (b[j, 0] - x) * uy
            distance = max(abs(offset + (low - start) * sine), abs(offset + (high - start) * sine)) / tolerances[i]
            correlation = 0.0
            for k in range(last):
                correlation += a_profiles[i, k] * b_profiles[j, k]
            contrast = abs(a_profiles[i, last] - b_profiles[j, last])
            if distance < 1 and correlation > _MIN_CORRELATION and contrast < _MAX_LOG_CONTRAST:
                unshared = 1 - (high - low) / max(length, b[j, 4])
                costs[i, j] = (
                    _DISTANCE_COST * distance
                    + _CORRELATION_COST * (1 - correlation)
                    + _CONTRAST_COST * contrast
                    + _OVERLAP_COST * unshared
                )
