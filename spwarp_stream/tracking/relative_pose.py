"""The place of a frame that is no keyframe, held through the keyframes beside it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..geometry.grid import Grid, cells_for, wrapped
from ..geometry.homography import Matches, inverted, project
from ..geometry.parallax import interpolate
from ..geometry.points import mil
from ..runtime.types import Array, Size


@dataclass(frozen=True, slots=True)
class RelativePose:
    anchors: tuple[int, int]  # the keyframe that it was tracked from, and the next one (or the same)
    anchor_from_frame: Array  # (2, 3, 3)
    parallax: Array  # (N, 4) float16: a place as a share of the frame's size, and its offset in the first anchor

    @classmethod
    def measure(cls, anchor: int, frame_from_anchor: Array, matches: Matches, size: Size) -> "RelativePose":
        back = inverted(frame_from_anchor)
        parts = matches.target / size, matches.source - project(back, matches.target)
        return cls((anchor, anchor), np.array([back, back]), np.concatenate(parts, axis=1, dtype=np.float16))

    def followed_by(self, keyframe: int, keyframe_from_anchor: Array) -> "RelativePose":
        first = self.anchor_from_frame[0]
        return RelativePose((self.anchors[0], keyframe), np.array([first, keyframe_from_anchor @ first]), self.parallax)

    def grid(self, size: Size, keyframes: Mapping[int, Grid]) -> Grid:
        """Through the first anchor where that sees the point, and through the second beyond."""
        first, second = (keyframes[anchor] for anchor in self.anchors)

        places, offsets = np.hsplit(self.parallax.astype(float), 2)

        def past(points: Array, anchor: Grid) -> Array:
            return np.asarray(np.maximum(np.abs((points + 0.5) / anchor.size - 0.5).max(axis=1) - 0.5, 0))

        def warp(points: Array) -> Array:
            a, b = (project(homography, points) for homography in self.anchor_from_frame)
            a += interpolate(places * size, offsets, points, 200 * mil(size))
            share = past(a, first) ** 2 / (past(a, first) ** 2 + past(b, second) ** 2 + 1e-4)
            landed = first(a)
            return np.asarray(landed + share[:, None] * wrapped(second(b) - landed, first.period))

        return Grid.sample(warp, size, cells_for(size, 2000), first.period)
