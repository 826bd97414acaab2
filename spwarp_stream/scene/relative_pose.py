"""The place of a frame that is no keyframe, held through the keyframes beside it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..geometry.grid import Grid, cells_for, wrapped
from ..geometry.homography import Matches, centre_shift, inverted, project
from ..geometry.parallax import agree_with_neighbours, interpolate
from ..geometry.points import lengths, mil
from ..runtime.jit import kernel
from ..runtime.types import Array, Homography, Points, Size

_PARALLAX_REACH = 200  # mil: a tracked point says nothing of the depth further away than this
_LONE_OFFSET = 3  # mil: a track this far from its neighbours is on a subject, and would put a bulge in the frame
_GRID_CELLS = 2000  # about as fine as a keyframe's own grid
_DEPTH_QUANTILE = 0.85  # leaves out the few mismatches
_HANDOVER = 0.01  # of a frame: how far past the first keyframe's border the second takes over


@dataclass(frozen=True, slots=True)
class RelativePose:
    keyframes: tuple[int, int]  # the one that it was tracked from, and the next one (or the same)
    keyframe_from_frame: Homography  # (2, 3, 3)
    parallax: Array  # (N, 4) float16: a place as a share of the frame's size, and its offset in the first keyframe

    @classmethod
    def measure(cls, keyframe: int, frame_from_keyframe: Homography, matches: Matches, size: Size) -> "RelativePose":
        back = inverted(frame_from_keyframe)
        measured, tolerance = np.empty((len(matches.source), 4), np.float32), _LONE_OFFSET * mil(size)
        if _measure_offsets(matches.source, matches.target, back, *size, measured) > tolerance:
            far = np.flatnonzero(lengths(measured[:, 2:]) > tolerance)
            lone = far[~agree_with_neighbours(matches.target, measured[:, 2:], tolerance / 2, asked=far)]
            measured = np.delete(measured, lone, axis=0) if len(lone) else measured
        return cls((keyframe, keyframe), np.array([back, back]), measured.astype(np.float16))

    @classmethod
    def flat(cls, keyframe: int, keyframe_from_frame: Homography) -> "RelativePose":
        """With no parallax."""
        return cls((keyframe, keyframe), np.array([keyframe_from_frame] * 2), np.zeros((0, 4), np.float16))

    @property
    def reference_keyframe(self) -> int:
        return self.keyframes[0]

    def depth(self, size: Size) -> float:
        """The parallax of most tracked points, as a share of the shift from the first keyframe."""
        misses = np.sort(np.append(lengths(self.parallax[:, 2:]), 0))
        shift = math.hypot(*centre_shift(self.keyframe_from_frame[0], size))
        return float(misses[int(_DEPTH_QUANTILE * len(misses))] / max(shift, mil(size)))

    def followed_by(self, keyframe: int, keyframe_from_reference: Homography) -> "RelativePose":
        first = self.keyframe_from_frame[0]
        both = np.array([first, keyframe_from_reference @ first])
        return RelativePose((self.reference_keyframe, keyframe), both, self.parallax)

    def grid(self, size: Size, keyframe_grids: Mapping[int, Grid]) -> Grid:
        """Through the first keyframe where that sees the point, and through the second beyond."""
        first, second = (keyframe_grids[keyframe] for keyframe in self.keyframes)
        places, offsets = np.hsplit(self.parallax.astype(float), 2)

        def overshoot(points: Points, keyframe: Grid) -> Array:
            return np.asarray(np.maximum(np.abs((points + 0.5) / keyframe.size - 0.5).max(axis=1) - 0.5, 0))

        def warp(points: Points) -> Points:
            a, b = (project(homography, points) for homography in self.keyframe_from_frame)
            a += interpolate(places * size, offsets, points, _PARALLAX_REACH * mil(size))
            share = overshoot(a, first) ** 2 / (overshoot(a, first) ** 2 + overshoot(b, second) ** 2 + _HANDOVER**2)
            landed = first(a)
            return np.asarray(landed + share[:, None] * wrapped(second(b) - landed, first.period))

        return Grid.sample(warp, size, cells_for(size, _GRID_CELLS), first.period)


@kernel("f8[2] f8[2] f8[2] f8 f8 f4[2]!", brief=True)
def _measure_offsets(source: Array, target: Array, back: Array, width: float, height: float, out: Array) -> float:
    """Fill in the rows of ``RelativePose.parallax``, and return the longest offset."""
    longest = 0.0
    for i in range(len(out)):
        x, y = target[i, 0], target[i, 1]
        depth = max(back[2, 0] * x + back[2, 1] * y + back[2, 2], 1e-12)
        across = source[i, 0] - (back[0, 0] * x + back[0, 1] * y + back[0, 2]) / depth
        down = source[i, 1] - (back[1, 0] * x + back[1, 1] * y + back[1, 2]) / depth
        out[i, 0], out[i, 1], out[i, 2], out[i, 3] = x / width, y / height, across, down
        longest = max(longest, np.sqrt(across * across + down * down))
    return longest
