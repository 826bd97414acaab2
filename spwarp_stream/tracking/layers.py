"""Which of two motions in a frame is the scene's.

A subject that the camera follows, or a logo, may hold more and sharper corners than the scene. But
the scene surrounds them, and it keeps entering at one border and leaving at the other.
"""

from typing import NamedTuple

import numpy as np

from ..geometry.points import lengths, perpendicular, unit
from ..runtime.types import Points, Size

_DISTINCT = 0.6  # of the faster motion: depths in one scene seldom differ by more, a followed subject nearly always
_BORDER_TO_BORDER = 0.6  # of the frame, along a layer's own motion; corners never quite reach the borders
_FLOW_ODDS = 100  # lets a band of a fifth of the frame outweigh a subject that fills the rest
_OUTSIDE = 0.15  # of a layer's corners, on each side of another, to enclose it


class Layer(NamedTuple):
    """Corners that move together."""

    source: Points  # in the reference keyframe
    target: Points

    @property
    def shift(self) -> Points:
        return np.asarray((self.target - self.source).sum(axis=0) / len(self.source))

    @property
    def extent(self) -> float:
        """Grows with the number of corners, and with the square of the area that they span."""
        x, y = self.source.T
        x, y = x - x.sum() / len(x), y - y.sum() / len(y)
        return float((x @ x) * (y @ y) - (x @ y) ** 2) / len(x)


def are_distinct(a: Layer, b: Layer) -> bool:
    """Whether parallax cannot explain how differently they move."""
    shifts = np.array([a.shift, b.shift])
    return bool(lengths(shifts[0] - shifts[1]) > _DISTINCT * lengths(shifts).max())


def scene_odds(a: Layer, b: Layer, size: Size) -> float:
    """The log odds, from one frame, that ``a`` is the scene rather than ``b``."""
    flow = _flows_past(a, b, size) - _flows_past(b, a, size)
    return float(np.log((a.extent + 1) / (b.extent + 1)) + flow * np.log(_FLOW_ODDS))


def _flows_past(layer: Layer, other: Layer, size: Size) -> int:
    """1 if it crosses the whole frame while the other stays, unless the other lies to both sides, as beside a train."""
    if lengths(layer.shift) < 2 * lengths(other.shift):
        return 0
    along = unit(layer.shift)
    span = np.ptp(layer.source @ along) + lengths(layer.shift)  # corners that have left are part of it too
    own, others = layer.target @ perpendicular(along), other.target @ perpendicular(along)
    enclosed = min(np.mean(others < own.min()), np.mean(others > own.max())) > _OUTSIDE
    return int(span > _BORDER_TO_BORDER * (np.abs(along) @ size) and not enclosed)
