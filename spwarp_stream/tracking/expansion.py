"""Telling that the camera moves along its line of sight, from how tracks spread between one anchor and the next.

Moving forward spreads the picture, as a zoom does, but spreads near things faster than far ones. Ground is counted in
log scale here: a picture that spreads by 1 has moved about as much as one that shifts by ``furthest_heading``.
"""

import math
from bisect import bisect
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..geometry.points import mil
from ..runtime.types import Indices, Size
from ..scene.record import FrameRecord, Tracks


@dataclass(frozen=True)
class ExpansionOptions:
    fewest_points: int = 20
    most_points: int = 60  # every pair of them is compared
    least_separation: float = 100  # mil: the distance between a nearer pair is too noisy
    full_spread: float = 0.3  # of the expansion, if all of that is forward motion: a zoom has none, a road over 1
    spread_of_noise: float = 1.2e-3  # a third of a mil between two points a quarter of a diagonal apart
    spread_per_shift: float = 4e-4  # per mil: what the perspective of a pan leaves, through a wide lens
    furthest_heading: float = 400  # mil from the centre to where the camera heads; beyond, new ground comes in
    sway_samples: int = 3  # to either side: the sway of a walk averages out over them
    switch_cost: float = 0.2  # log scale, to begin or end a stretch: a step or two towards the scene does no harm
    cut_cost: float = 0.015  # the same at a cut or an end, where only noise has to be outweighed


EXPANSION = ExpansionOptions()


class _Sample(NamedTuple):
    """Of the flow from an anchor to the last frame that was tracked from it."""

    frames: range
    expansion: float  # the median growth in the log distance between two points
    spread: float  # the interquartile range of that growth
    shift: complex  # mil


class ExpansionLog:
    def __init__(self) -> None:
        self._samples: list[_Sample] = []
        self._cuts: list[int] = []  # frames that do not follow the one before
        self._open: tuple[Tracks, int, Size] | None = None  # the latest tracks, with their frame and its size

    def add(self, record: FrameRecord) -> None:
        if self._open and self._open[0].anchor != record.tracks.anchor:
            self._samples.append(_measure(*self._open))
        self._cuts += [record.index] * (not record.follows)
        self._open = None if record.step is None else (record.tracks, record.index, record.size)

    def advances(self) -> list[range]:
        """The frames in which moving forward or back explains more of the flow than moving sideways or zooming does."""
        samples = self._samples + ([_measure(*self._open)] if self._open else [])
        joined = [bisect(self._cuts, a.frames[0]) == bisect(self._cuts, b.frames[0]) for a, b in pairwise(samples)]
        costs = [EXPANSION.switch_cost if is_joined else EXPANSION.cut_cost for is_joined in (False, *joined, False)]
        runs = [
            run
            for sign in (1, -1)
            for run in _best_runs([_score(samples, position, sign) for position in range(len(samples))], costs)
        ]
        return [range(samples[run[0]].frames.start, samples[run[-1]].frames.stop) for run in runs]


def _score(samples: list[_Sample], position: int, sign: int) -> float:
    """The sample's ground forward, or back for a ``sign`` of -1, less its other ground, by the samples around it."""
    near = samples[max(position - EXPANSION.sway_samples, 0) : position + EXPANSION.sway_samples + 1]
    expansion = sign * sum(sample.expansion for sample in near)
    parallax = sum(s.spread - EXPANSION.spread_of_noise - EXPANSION.spread_per_shift * abs(s.shift) for s in near)
    forward = min(max(expansion, 0), max(parallax, 0) / EXPANSION.full_spread)
    # Sway cancels among the samples, and a pan that comes before or after is not this sample's.
    sideways = min(abs(sum(sample.shift for sample in near)), len(near) * abs(samples[position].shift))
    other = abs(expansion) - forward + sideways / EXPANSION.furthest_heading
    return float(forward - other) / len(near)


def _best_runs(scores: list[float], costs: list[float]) -> list[range]:
    """The runs with the greatest summed score, less the ``costs`` of the gaps at which they begin and end (Viterbi)."""
    outside, inside, switches = 0.0, -math.inf, []
    for score, cost in zip([*scores, 0.0], costs, strict=False):
        switches.append((inside - cost > outside, outside - cost > inside))
        outside, inside = max(outside, inside - cost), max(inside, outside - cost) + score
    runs, is_inside, stop = [], False, 0
    for position in reversed(range(len(switches))):
        if switches[position][is_inside]:
            runs += [range(position, stop)] * is_inside
            is_inside, stop = not is_inside, position
    return runs[::-1]


def _measure(tracks: Tracks, index: int, size: Size) -> _Sample:
    """Distances between points need no fitted model, and a minority that moves by itself leaves their median alone."""
    frames, kept = range(tracks.anchor, index + 1), np.flatnonzero(tracks.found & tracks.clear)
    if len(kept) < EXPANSION.fewest_points:
        return _Sample(frames, 0, 0, 0)
    kept = kept[:: len(kept) // EXPANSION.most_points + 1]
    a, b = (points.take(kept, axis=0).view(complex)[:, 0] / mil(size) for points in (tracks.anchored, tracks.points))
    first, second = _pairs(len(kept))
    before, after = np.abs(a[first] - a[second]), np.abs(b[first] - b[second])
    ratios = (after / np.maximum(before, 1e-9))[np.minimum(before, after) > EXPANSION.least_separation]
    if not len(ratios) or tracks.is_faint:  # faint tracks are too rough to tell parallax
        return _Sample(frames, 0, 0, complex((b - a).mean()))
    low, median, high = np.log(np.sort(ratios)[len(ratios) * np.arange(1, 4) // 4])
    return _Sample(frames, median, high - low, complex((b - a).mean()))


@cache
def _pairs(count: int) -> Indices:
    return np.array(np.triu_indices(count, 1), np.int16)
