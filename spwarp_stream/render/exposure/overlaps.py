"""Samples of the keyframes on one lattice over the coarse canvas, from which their light is compared."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...imaging.depth import CLIPPED as CLIPPED
from ...mapping.adjustment.landmarks import distinct_pairs
from ...runtime.types import Array, Indices, Mask
from ...runtime.workers import Workers
from ..coarse import CoarseCanvas
from ..sampling import ExposureModel

_SAMPLES_PER_FRAME = 700  # ample for three gains
_TOTAL_SAMPLES = 8_000, 900_000  # over all frames: a few frames can afford more each, and thousands fewer
_MOST_PAIRS_PER_SAMPLE = 1.0  # where many frames overlap, more pairs only repeat what is known


class Pairs(NamedTuple):
    """Two samples of one place, each from another frame."""

    first: Indices  # (P,) into the samples: that of the earlier frame
    second: Indices
    links: Indices  # (P,) a number from 0 for each two frames that overlap
    ends: Indices  # (L, 2) the frames of each link

    def mean(self, values: Array, weights: Array) -> Array:
        """(L,) over each link."""
        sums, totals = (np.bincount(self.links, each, len(self.ends)) for each in (values * weights, weights))
        return np.asarray(sums / np.maximum(totals, 1e-12))


@dataclass(frozen=True)
class Samples:
    """In order of place. Colours are scaled so that white is 255."""

    places: Indices  # (N,) a number for each place of the canvas
    frames: Indices  # (N,) counting the keyframes from 0
    colours: Array  # (3, N): the mean of five coarse pixels
    peaks: Array  # (N,) their brightest channel
    ranges: Array  # (N,) of their green
    points: Array  # (2, N) in the frame, from -1 to 1 along each side
    offsets: Array  # (2, N) from the frame's centre, in half diagonals

    @classmethod
    def take(cls, coarse: CoarseCanvas, white: float, workers: Workers) -> "Samples":
        keyframes = list(coarse.warped.values())
        area = np.median([len(warped.columns) * (warped.box[3] - warped.box[1]) for warped in keyframes])
        step = max(
            round(np.sqrt(area * len(keyframes) / np.clip(_SAMPLES_PER_FRAME * len(keyframes), *_TOTAL_SAMPLES))), 1
        )

        def read(frame: int) -> tuple[Array, ...]:
            warped = keyframes[frame]
            colours, size = warped.colours(ExposureModel()), np.array(warped.grid.size, np.float32)[:, None]
            rows = np.flatnonzero(np.arange(warped.box[1], warped.box[3])[1:-1] % step == 0) + 1
            columns = np.flatnonzero(warped.columns[1:-1] % step == 0) + 1
            width = len(warped.columns)
            at = (rows[:, None] * width + columns).ravel()
            around = colours.reshape(-1, 4).take(at + np.array([0, -width, width, -1, 1])[:, None], axis=0)
            covered = around[..., 3].all(axis=0)
            around, (y, x) = around[:, covered] * np.float32(255 / white), np.divmod(at[covered], width)
            high, points = around.max(axis=0).T, (warped.source()[:, y, x] + 0.5) * (2 / size) - 1
            return (
                (y + warped.box[1]) * coarse.shape[1] + warped.columns[x],
                np.full(len(x), frame),
                around.mean(axis=0).T[:3],
                np.maximum(np.maximum(high[0], high[1]), high[2]),
                high[1] - around[..., 1].min(axis=0),
                points,
                points * (size / np.hypot(*size)),
            )

        parts = zip(*workers.map(read, range(len(keyframes))), strict=True)
        columns = [np.concatenate(part, axis=-1) for part in parts]
        order = np.argsort(columns[0], kind="stable")
        places, *others = (column.take(order, axis=-1) for column in columns)
        return cls(np.cumsum(np.diff(places, prepend=-1) > 0), *others)

    @cached_property
    def brightness(self) -> Array:
        return np.asarray(self.colours.mean(axis=0))

    @cached_property
    def by_frame(self) -> list[Indices]:
        """Each frame's samples. The list ends with the last frame that has any."""
        return np.split(np.argsort(self.frames, kind="stable"), np.cumsum(np.bincount(self.frames))[:-1])

    def pairs(self, among: Mask) -> Pairs:
        chosen = np.flatnonzero(among)
        first, second = distinct_pairs(np.r_[np.flatnonzero(np.diff(self.places[chosen], prepend=-1)), len(chosen)])
        kept = np.random.default_rng(0).random(len(first)) * len(first) < _MOST_PAIRS_PER_SAMPLE * len(chosen)
        first, second, count = chosen[first[kept]], chosen[second[kept]], self.frames.max(initial=0) + 1
        codes, links = np.unique(self.frames[first] * count + self.frames[second], return_inverse=True)
        return Pairs(first, second, links, np.column_stack(np.divmod(codes, count)))
