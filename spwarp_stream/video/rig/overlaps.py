"""Where two cameras of a rig see the same nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ...runtime.types import Array, Mask
from ..lattice import View, Window, window_around

INSIDE = 0.5  # nodes from a frame's border: any nearer, and a node's colour is partly the repeated border
_MARGIN = 2  # nodes around an overlap that belong to its window


@dataclass(frozen=True)
class Overlap:
    cameras: tuple[int, int]
    window: Window
    shared: Mask  # over the window

    def of(self, planes: Array) -> Array:
        return planes[:, self.window[0], self.window[1]]


def find_overlaps(views: Sequence[View]) -> list[Overlap]:
    overlaps, seen = [], [view.depth > INSIDE for view in views]
    for a, b in combinations(range(len(views)), 2):
        if (shared := seen[a] & seen[b]).any():
            window = window_around(shared, _MARGIN)
            overlaps.append(Overlap((a, b), window, shared[window]))
    return overlaps


def largest_gap(difference: Array) -> Array:
    """Among the three colours."""
    return np.asarray(np.abs(difference).max(axis=0))
