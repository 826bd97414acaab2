"""The place of a frame that is no keyframe, held through the keyframes beside it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..features.views import mil
from ..geometry.grid import Grid, cells_for, lattice, wrapped
from ..geometry.homography import Matches, project
from ..geometry.parallax import interpolate
from ..runtime.types import Array, Size

PARALLAX_CELLS = (10, 10)


@dataclass(frozen=True, slots=True)
class Tie:
    anchors: tuple[int, int]  # the keyframe that it was tracked from, and the next one (or the same)
    anchor_from_frame: Array  # (2, 3, 3)
    parallax: Array  # float16 offsets in the first anchor, on a lattice over the frame

    @classmethod
    def measure(cls, anchor: int, frame_from_anchor: Array, matches: Matches, size: Size) -> "Tie":
        back = np.linalg.inv(frame_from_anchor)
        residuals = matches.source - project(back, matches.target)
        points = lattice(size, PARALLAX_CELLS)
        parallax = interpolate(matches.target, residuals, points.reshape(-1, 2), 200 * mil(size))
        return cls((anchor, anchor), np.array([back, back]), parallax.reshape(points.shape).astype(np.float16))

    def followed_by(self, keyframe: int, keyframe_from_anchor: Array) -> "Tie":
        first = self.anchor_from_frame[0]
        return Tie((self.anchors[0], keyframe), np.array([first, keyframe_from_anchor @ first]), self.parallax)

    def grid(self, size: Size, keyframes: Mapping[int, Grid]) -> Grid:
        """Through the first anchor where that sees the point, and through the second beyond."""
        first, second = (keyframes[anchor] for anchor in self.anchors)

        def warp(points: Array) -> Array:
            a = project(self.anchor_from_frame[0], points) + Grid(size, self.parallax.astype(float))(points)
            b = project(self.anchor_from_frame[1], points)
            past = [np.maximum(np.abs((p + 0.5) / g.size - 0.5).max(axis=1) - 0.5, 0) for p, g in ((a, first), (b, second))]
            share = past[0] / (past[0] + past[1] + 0.01)
            landed = first(a)
            return np.asarray(landed + share[:, None] * wrapped(second(b) - landed, first.period))

        return Grid.sample(warp, size, cells_for(size, 2000), first.period)
