"""The terms of the paper's mesh energy, as stencils on the displacement from a base grid.

On a single perspective the terms measure the warp itself, as in the paper. On a cylinder, a sphere
or a travelling strip they measure the displacement, so that the projection keeps its shape.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry.grid import Grid, lattice, map_each, wrapped
from ..geometry.homography import project
from ..geometry.points import centre, inside, lengths, perpendicular, unit
from ..mapping.landmarks import Tracks
from ..options import MeshWeights
from ..runtime.types import Array, Size
from .placement import Placement
from .quasi import u_direction
from .rows import Stencils

_SMOOTHNESS = 0.3
_EXTENT = 0.05
_STRIDES = 1, 2, 4, 8, 16


@dataclass(frozen=True)
class Energy:
    placement: Placement
    bases: dict[int, Grid]
    cells: dict[int, Size]
    weights: MeshWeights

    def alignment(self, tracks: Tracks) -> Stencils:
        """Ep. Eliminating the paper's landmark leaves a term for every two sightings of it."""
        first, second, weights = self._pairs(tracks)
        pairs = np.column_stack([first, second])
        landed = map_each(self.bases, tracks.keyframes, tracks.places)
        offsets = wrapped(landed[first] - landed[second], self.placement.period)
        keyframes, points = tracks.keyframes[pairs], tracks.places[pairs]
        return Stencils(keyframes, points, (1, -1), None, offsets, self._balance(keyframes, points, weights))

    def naturalness(self, tracks: Tracks) -> Stencils:
        """El. The ends of one sighting, or if balanced all of it, land on the line of the other."""
        first, second, weights = self._pairs(tracks)
        swap = tracks.keyframes[first] == self.placement.reference
        first, second = np.where(swap, second, first), np.where(swap, first, second)
        a, b = tracks.places[first], tracks.places[second]
        steps = np.ones(len(a), int)
        if self.weights.balanced:
            steps = np.ceil(2 * lengths(a[:, 1] - a[:, 0]) / self._cell_sides(tracks.keyframes[first])).astype(int)
        pair, p = _along(a, np.maximum(steps, 1))
        keyframes = np.column_stack([tracks.keyframes[first], tracks.keyframes[second]])[pair]
        landed = map_each(self.bases, keyframes[:, 0], p)
        ends = map_each(self.bases, tracks.keyframes[second], b)[pair]
        direction = wrapped(ends[:, 1] - ends[:, 0], self.placement.period)
        share = (wrapped(landed - ends[:, 0], self.placement.period) * unit(direction)).sum(axis=1)
        share /= np.maximum(lengths(direction), 1e-9)
        q = b[pair, 0] + share[:, None] * (b[pair, 1] - b[pair, 0])
        normals = perpendicular(unit(direction))
        gaps = wrapped(landed - map_each(self.bases, keyframes[:, 1], q), self.placement.period)
        points, weights = np.stack([p, q], axis=1), weights[pair]
        weights = self._balance(
            keyframes, points, weights * ((np.abs(share - 0.5) < 0.8) | (not self.weights.balanced))
        )
        return Stencils(
            keyframes, points, (1, -1), normals, (gaps * normals).sum(axis=1), weights * self.weights.naturalness
        )

    def shape(self, keyframe: int, lines: Array, earlier: list[int], goal: Grid) -> Iterator[tuple[str, Stencils]]:
        """One mesh's own terms. ``earlier`` keyframes are nearer the reference; Ω is what none of them sees."""
        size, cells, weights = self.placement.sizes[keyframe], self.cells[keyframe], self.weights
        vertices = lattice(size, cells)
        if self.placement.homographies is None:
            for runs in (vertices, vertices.swapaxes(0, 1)):
                yield "perspective", self._slopes(keyframe, _runs(runs, 2), weights.perspective)
                yield "projective", self._bends(keyframe, _runs(runs, 3), weights.projective, goal)
        else:
            u_lines, v_lines = self._cross_lines(keyframe)
            unseen = self._unseen(keyframe, earlier)
            for runs in (u_lines, v_lines):
                yield "perspective", self._slopes(keyframe, _runs(runs, 2, size), weights.perspective)
            yield "perspective", self._bends(keyframe, _runs(v_lines, 3, size), weights.perspective)
            triples = _runs(u_lines, 3, size)
            yield "projective", self._bends(keyframe, triples[unseen(triples).all(axis=1)], weights.projective)
            # The paper leaves u free inside the overlap, which matters where it has no matches.
            for runs in (vertices, vertices.swapaxes(0, 1)) if weights.balanced else ():
                yield "smoothness", self._bends(keyframe, _runs(runs, 3), _SMOOTHNESS, goal)
        steps = np.ceil(2 * lengths(lines[:, 1] - lines[:, 0]) / self._cell_sides(np.array([keyframe]))).astype(int)
        owner, points = _along(lines, np.maximum(steps, 1))
        same = owner[1:] == owner[:-1]
        if weights.balanced:
            # Long strides hold a whole line straight, where short ones would let it bow gently.
            starts = [np.flatnonzero(owner[: -2 * stride] == owner[2 * stride :]) for stride in _STRIDES]
            indices = [
                start[::stride, None] + stride * np.arange(3) for start, stride in zip(starts, _STRIDES, strict=True)
            ]
            triples = points[np.concatenate(indices)]
            yield "saliency", self._straight(keyframe, triples, weights.saliency)
        else:
            yield (
                "saliency",
                self._slopes(keyframe, np.stack([points[:-1], points[1:]], axis=1)[same], weights.saliency),
            )

    def extent(self, keyframe: int, goal: Grid) -> Stencils:
        """Each row and column keeps its length.

        Misses are measured on the canvas, so without this a chain lowers them by shrinking.
        """
        vertices = lattice(self.placement.sizes[keyframe], self.cells[keyframe])
        ends = np.concatenate([vertices[:, [0, -1]], vertices[[0, -1]].swapaxes(0, 1)])
        wanted = np.diff(goal(ends), axis=1)[:, 0]
        excess = np.diff(self.bases[keyframe](ends), axis=1)[:, 0] - wanted
        return _own(keyframe, ends, (-1, 1), unit(wanted), (excess * unit(wanted)).sum(axis=1), _EXTENT)

    def _pairs(self, tracks: Tracks) -> tuple[Array, Array, Array]:
        """Sightings to align, and the paper's weights, scaled so that a track of two has 1.

        Tying each only to the next two keeps the system sparse where many frames overlap.
        """
        first, second = tracks.pairs(2 if self.weights.balanced else np.inf)
        counts = tracks.counts[tracks.owners[first]].clip(max=3 if self.weights.balanced else np.inf)
        return first, second, (2 / counts) ** 2

    def _cross_lines(self, keyframe: int) -> tuple[Array, Array]:
        """(lines, samples, 2) along u and along v: a cell apart, sampled every half cell."""
        assert self.placement.homographies is not None
        size = self.placement.sizes[keyframe]
        u = u_direction(self.placement.homographies[keyframe], size)
        side = float(self._cell_sides(np.array([keyframe]))[0])
        reach = np.ceil(np.hypot(*size) / side / 2)
        across, along = np.arange(-reach, reach + 1)[:, None, None], np.arange(-reach, reach + 0.1, 0.5)[:, None]
        v = perpendicular(u)
        return centre(size) + side * (across * v + along * u), centre(size) + side * (across * u + along * v)

    def _unseen(self, keyframe: int, earlier: list[int]) -> Callable[[Array], Array]:
        homographies, sizes = self.placement.homographies, self.placement.sizes
        assert homographies is not None
        steps = {other: np.linalg.solve(homographies[other], homographies[keyframe]) for other in earlier}
        return lambda points: (
            ~np.any(
                [np.zeros(points.shape[:-1], bool)]
                + [inside(project(step, points), sizes[k]) for k, step in steps.items()],
                axis=0,
            )
        )

    def _slopes(self, keyframe: int, pairs: Array, weight: float) -> Stencils:
        """Each step keeps the direction that the placement gives it."""
        base = np.diff(self.bases[keyframe](pairs), axis=1)[:, 0]
        normals = perpendicular(unit(np.diff(self.placement.canvas_from_frame[keyframe](pairs), axis=1)[:, 0]))
        offsets = (base * normals).sum(axis=1) * (self.placement.homographies is not None)
        return _own(keyframe, pairs, (-1, 1), normals, offsets, weight)

    def _bends(self, keyframe: int, triples: Array, weight: float, goal: Grid | None = None) -> Stencils:
        """Second differences vanish, or equal those of ``goal``."""
        landed = self.bases[keyframe](triples) - (0 if goal is None else goal(triples))
        return _own(keyframe, triples, (1, -2, 1), None, landed[:, 0] - 2 * landed[:, 1] + landed[:, 2], weight)

    def _straight(self, keyframe: int, triples: Array, weight: float) -> Stencils:
        """A line may turn as a whole, as alignment needs, but not bend."""
        landed = self.bases[keyframe](triples)
        normals = perpendicular(unit(landed[:, 2] - landed[:, 0]))
        return _own(keyframe, triples, (1, -2, 1), normals, np.zeros(len(triples)), weight)

    def _cell_sides(self, keyframes: Array) -> Array:
        known, sides = self._sides
        return np.asarray(sides[np.searchsorted(known, keyframes)])

    @cached_property
    def _sides(self) -> tuple[Array, Array]:
        known = sorted(self.cells)
        areas = np.prod([self.placement.sizes[k] for k in known], axis=1)
        return np.array(known), np.sqrt(areas / np.prod([self.cells[k] for k in known], axis=1))

    def _balance(self, keyframes: Array, points: Array, weights: Array) -> Array:
        """Scale weights so that a cell's matches with one other frame count once, however many there are."""
        for keyframe in self.placement.polar:
            weights = weights * (keyframes != keyframe).all(axis=1)
        if not self.weights.balanced or not len(weights):
            return weights
        later, rows = keyframes.argmax(axis=1), np.arange(len(points))
        cells = (points[rows, later] / self._cell_sides(keyframes[rows, later])[:, None]).astype(np.int64).clip(0, 1023)
        slots = np.sort(np.searchsorted(sorted(self.cells), keyframes), axis=1)
        groups = np.unique((slots @ (len(self.cells), 1) << 20) + cells @ (1024, 1), return_inverse=True)[1]
        return np.asarray(weights / np.maximum(np.bincount(groups, weights), 1)[groups])


def _own(
    keyframe: int, points: Array, coefficients: tuple[float, ...], normals: Array | None, offsets: Array, weight: float
) -> Stencils:
    return Stencils(
        np.full(points.shape[:2], keyframe), points, coefficients, normals, offsets, np.full(len(points), weight)
    )


def _runs(lines: Array, length: int, within: Size | None = None) -> Array:
    """Every ``length`` consecutive samples of (lines, samples, 2), as (runs, length, 2)."""
    count = lines.shape[1] - length + 1
    runs = np.stack([lines[:, start : start + count] for start in range(length)], axis=2).reshape(-1, length, 2)
    return runs if within is None else runs[inside(runs[:, 0], within) & inside(runs[:, -1], within)]


def _along(segments: Array, steps: Array) -> tuple[Array, Array]:
    """Points that divide each segment into its number of steps, and the segment that each lies on."""
    owner = np.repeat(np.arange(len(segments)), steps + 1)
    share = (np.arange(len(owner)) - (np.cumsum(steps + 1) - steps - 1)[owner]) / steps[owner]
    return owner, segments[owner, 0] + share[:, None] * (segments[owner, 1] - segments[owner, 0])
