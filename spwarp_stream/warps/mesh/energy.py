"""The terms of the paper's mesh energy, as stencils on the displacement from a base grid.

On a single perspective the terms measure the warp itself, as in the paper. On a cylinder, a sphere
or a travelling strip they measure the displacement, so that the projection keeps its shape.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...geometry.grid import Grid, lattice, map_each, wrapped
from ...geometry.homography import project
from ...geometry.points import centre, inside, lengths, perpendicular, unit
from ...mapping.adjustment.landmarks import Tracks
from ...options import MeshWeights
from ...runtime.types import Array, Indices, Lines, Mask, Points, Size
from ..placement import Placement
from ..quasi import u_direction
from .rows import Stencils

# Weights are relative to that of a point match.
_OVERLAP_SMOOTHNESS = 0.07  # weak, so that it decides only where an overlap has no matches
_OUTER_SMOOTHNESS = 1.0  # beyond the overlap: firmer, so that parallax at its edge is not carried on outwards
_MOST_POINTS_PER_CELL = 4  # matches that count in full: as many as fix its four vertices
_MOST_LINES_PER_CELL = 1  # samples along lines that count in full: more repeat one measurement
_EXTENT_WEIGHT = 0.05  # weaker still: it only has to outweigh the little that a chain gains by shrinking
_SAMPLES_PER_CELL = 2  # along a line, so that each cell that it crosses holds about two
_STRIDES = 1, 2, 4, 8  # samples: long ones hold a whole line straight, where short ones would let it bow gently
_MAX_LINE_OFFSET = 0.8  # segment lengths from its middle: further out, its extension says little about the line
_PAIRED_OBSERVATIONS = 2  # each is tied to this many after it, which keeps the system sparse where many frames overlap
_CELL_BITS = 10  # of a key, for each of a cell's two indices


@dataclass(frozen=True)
class Energy:
    """Builds the terms. A ``rest_shape`` is the grid that a mesh should have where no match pulls it."""

    placement: Placement
    bases: dict[int, Grid]  # the placement, from which displacements are measured
    cells: dict[int, Size]  # of each mesh, across and down
    weights: MeshWeights

    def alignment(self, tracks: Tracks) -> Stencils:
        """Ep. Eliminating the paper's landmark leaves a term for every two observations of it."""
        first, second, weights = self._pairs(tracks)
        pairs = np.column_stack([first, second])
        on_canvas = map_each(self.bases, tracks.keyframes, tracks.positions)
        offsets = wrapped(on_canvas[first] - on_canvas[second], self.placement.period)
        keyframes, points = tracks.keyframes[pairs], tracks.positions[pairs]
        weights = self._balance(keyframes, points, weights, _MOST_POINTS_PER_CELL)
        return Stencils(keyframes, points, (1, -1), None, offsets, weights)

    def naturalness(self, tracks: Tracks) -> Stencils:
        """El. The ends of one observation, or if balanced all of it, land on the line of the other."""
        first, second, weights = self._pairs(tracks)
        swap = tracks.keyframes[first] == self.placement.reference
        first, second = np.where(swap, second, first), np.where(swap, first, second)
        a, b = tracks.positions[first], tracks.positions[second]
        steps = np.ones(len(a), int)
        if self.weights.balanced:
            steps = self._sample_steps(a, tracks.keyframes[first])
        pair, p = _subdivide(a, steps)
        # q is the point of the second segment that lies opposite p on the canvas.
        keyframes = np.column_stack([tracks.keyframes[first], tracks.keyframes[second]])[pair]
        on_canvas = map_each(self.bases, keyframes[:, 0], p)
        ends = map_each(self.bases, tracks.keyframes[second], b)[pair]
        direction = wrapped(ends[:, 1] - ends[:, 0], self.placement.period)
        share = (wrapped(on_canvas - ends[:, 0], self.placement.period) * unit(direction)).sum(axis=1)
        share /= np.maximum(lengths(direction), 1e-9)
        q = b[pair, 0] + share[:, None] * (b[pair, 1] - b[pair, 0])
        normals = perpendicular(unit(direction))
        gaps = wrapped(on_canvas - map_each(self.bases, keyframes[:, 1], q), self.placement.period)
        points, weights = np.stack([p, q], axis=1), weights[pair]
        if self.weights.balanced:
            weights = weights * (np.abs(share - 0.5) < _MAX_LINE_OFFSET)
        weights = self._balance(keyframes, points, weights, _MOST_LINES_PER_CELL)
        return Stencils(
            keyframes, points, (1, -1), normals, (gaps * normals).sum(axis=1), weights * self.weights.naturalness
        )

    def shape(
        self, keyframe: int, lines: Lines, earlier: list[int], rest_shape: Grid
    ) -> Iterator[tuple[str, Stencils]]:
        """One mesh's own terms, by name. The paper's Ω is the part that no ``earlier`` keyframe overlaps."""
        size, cells, weights = self.placement.sizes[keyframe], self.cells[keyframe], self.weights
        vertices = lattice(size, cells)
        if self.placement.homographies is None:
            for runs in (vertices, vertices.swapaxes(0, 1)):
                yield "perspective", self._keep_slopes(keyframe, runs_of(runs, 2), weights.perspective)
                yield "projective", self._keep_spacing(keyframe, runs_of(runs, 3), weights.projective, rest_shape)
        else:
            u_lines, v_lines = self._cross_lines(keyframe)
            for runs in (u_lines, v_lines):
                yield "perspective", self._keep_slopes(keyframe, runs_of(runs, 2, size), weights.perspective)
            yield "perspective", self._keep_spacing(keyframe, runs_of(v_lines, 3, size), weights.perspective)
            triples = runs_of(u_lines, 3, size)
            in_omega = self._outside_overlap(keyframe, earlier, triples).all(axis=1)
            yield "projective", self._keep_spacing(keyframe, triples[in_omega], weights.projective)
            # The paper leaves u free inside the overlap, which matters where it has no matches.
            for runs in (vertices, vertices.swapaxes(0, 1)) if weights.balanced else ():
                triples = runs_of(runs, 3)
                is_outer = self._outside_overlap(keyframe, earlier, triples).any(axis=1)
                smoothness = np.where(is_outer, _OUTER_SMOOTHNESS, _OVERLAP_SMOOTHNESS)
                yield "smoothness", self._keep_spacing(keyframe, triples, smoothness, rest_shape)
        yield "saliency", self._saliency(keyframe, lines)

    def _saliency(self, keyframe: int, lines: Lines) -> Stencils:
        """Es. Long lines keep their slopes, or if balanced only stay straight."""
        ids, points = _subdivide(lines, self._sample_steps(lines, np.array([keyframe])))
        if not self.weights.balanced:
            pairs = np.stack([points[:-1], points[1:]], axis=1)[ids[1:] == ids[:-1]]
            return self._keep_slopes(keyframe, pairs, self.weights.saliency)
        triples = np.concatenate(
            [
                np.flatnonzero(ids[: -2 * stride] == ids[2 * stride :])[::stride, None] + stride * np.arange(3)
                for stride in _STRIDES
            ]
        )
        # In cells. Dividing by it makes each residual the angle of a kink, times a cell's side.
        reach = (triples[:, 1] - triples[:, 0]) / _SAMPLES_PER_CELL
        return self._keep_straight(keyframe, points[triples], self.weights.saliency / reach**2)

    def extent(self, keyframe: int, rest_shape: Grid) -> Stencils:
        """Each row and column keeps its length.

        Residuals are measured on the canvas, so without this a chain lowers them by shrinking.
        """
        vertices = lattice(self.placement.sizes[keyframe], self.cells[keyframe])
        ends = np.concatenate([vertices[:, [0, -1]], vertices[[0, -1]].swapaxes(0, 1)])
        wanted = np.diff(rest_shape(ends), axis=1)[:, 0]
        excess = np.diff(self.bases[keyframe](ends), axis=1)[:, 0] - wanted
        return single_mesh(keyframe, ends, (-1, 1), unit(wanted), (excess * unit(wanted)).sum(axis=1), _EXTENT_WEIGHT)

    def _pairs(self, tracks: Tracks) -> tuple[Indices, Indices, Array]:
        """Observations to align, and the paper's weights, scaled so that a track of two has 1."""
        max_gap = _PAIRED_OBSERVATIONS if self.weights.balanced else np.inf
        first, second = tracks.pairs(max_gap)
        counts = tracks.counts[tracks.track_ids[first]].clip(max=max_gap + 1)
        return first, second, (2 / counts) ** 2

    def _cross_lines(self, keyframe: int) -> tuple[Points, Points]:
        """(lines, samples, 2) along u and along v: a cell apart, sampled every half cell."""
        assert self.placement.homographies is not None
        size = self.placement.sizes[keyframe]
        u = u_direction(self.placement.homographies[keyframe], size)
        side = float(self._cell_sides(np.array([keyframe]))[0])
        reach = np.ceil(np.hypot(*size) / side / 2)
        across = np.arange(-reach, reach + 1)[:, None, None]
        along = np.arange(-reach * _SAMPLES_PER_CELL, reach * _SAMPLES_PER_CELL + 1)[:, None] / _SAMPLES_PER_CELL
        v = perpendicular(u)
        return centre(size) + side * (across * v + along * u), centre(size) + side * (across * u + along * v)

    def _outside_overlap(self, keyframe: int, earlier: list[int], points: Points) -> Mask:
        homographies, sizes = self.placement.homographies, self.placement.sizes
        assert homographies is not None
        outside = np.ones(points.shape[:-1], bool)
        for other in earlier:
            other_from_frame = np.linalg.solve(homographies[other], homographies[keyframe])
            outside &= ~inside(project(other_from_frame, points), sizes[other])
        return outside

    def _keep_slopes(self, keyframe: int, pairs: Points, weight: float) -> Stencils:
        """Each step keeps the direction that the placement gives it."""
        base = np.diff(self.bases[keyframe](pairs), axis=1)[:, 0]
        normals = perpendicular(unit(np.diff(self.placement.canvas_from_frame[keyframe](pairs), axis=1)[:, 0]))
        offsets = (base * normals).sum(axis=1) * (self.placement.homographies is not None)
        return single_mesh(keyframe, pairs, (-1, 1), normals, offsets, weight)

    def _keep_spacing(
        self, keyframe: int, triples: Points, weight: float | Array, rest_shape: Grid | None = None
    ) -> Stencils:
        """Second differences vanish, or equal those of ``rest_shape``."""
        on_canvas = self.bases[keyframe](triples) - (0 if rest_shape is None else rest_shape(triples))
        return single_mesh(
            keyframe, triples, (1, -2, 1), None, on_canvas[:, 0] - 2 * on_canvas[:, 1] + on_canvas[:, 2], weight
        )

    def _keep_straight(self, keyframe: int, triples: Points, weight: float | Array) -> Stencils:
        """A line may turn as a whole, as alignment needs, but not bend."""
        on_canvas = self.bases[keyframe](triples)
        normals = perpendicular(unit(on_canvas[:, 2] - on_canvas[:, 0]))
        return single_mesh(keyframe, triples, (1, -2, 1), normals, np.zeros(len(triples)), weight)

    def _sample_steps(self, lines: Lines, keyframes: Indices) -> Indices:
        steps = np.ceil(_SAMPLES_PER_CELL * lengths(lines[:, 1] - lines[:, 0]) / self._cell_sides(keyframes))
        return np.asarray(np.maximum(steps.astype(int), 1))

    def _cell_sides(self, keyframes: Indices) -> Array:
        known, sides = self._sides
        return np.asarray(sides[np.searchsorted(known, keyframes)])

    @cached_property
    def _sides(self) -> tuple[Indices, Array]:
        known = sorted(self.cells)
        areas = np.prod([self.placement.sizes[k] for k in known], axis=1)
        return np.array(known), np.sqrt(areas / np.prod([self.cells[k] for k in known], axis=1))

    def _balance(self, keyframes: Indices, points: Points, weights: Array, most: int) -> Array:
        """Scale weights so that a cell's matches with one other frame count as ``most`` at most."""
        for keyframe in self.placement.polar:
            weights = weights * (keyframes != keyframe).all(axis=1)
        if not self.weights.balanced or not len(weights):
            return weights
        later, rows = keyframes.argmax(axis=1), np.arange(len(points))
        cells = (points[rows, later] / self._cell_sides(keyframes[rows, later])[:, None]).astype(np.int64)
        cell_keys = cells.clip(0, (1 << _CELL_BITS) - 1) @ (1 << _CELL_BITS, 1)
        pair_keys = np.sort(np.searchsorted(sorted(self.cells), keyframes), axis=1) @ (len(self.cells), 1)
        groups = np.unique((pair_keys << 2 * _CELL_BITS) + cell_keys, return_inverse=True)[1]
        return np.asarray(weights / np.maximum(np.bincount(groups, weights) / most, 1)[groups])


def single_mesh(
    keyframe: int,
    points: Points,
    coefficients: tuple[float, ...],
    normals: Points | None,
    offsets: Array,
    weight: float | Array,
) -> Stencils:
    return Stencils(
        np.full(points.shape[:2], keyframe), points, coefficients, normals, offsets, np.full(len(points), weight)
    )


def runs_of(lines: Points, length: int, within: Size | None = None) -> Points:
    """Every ``length`` consecutive samples of (lines, samples, 2), as (runs, length, 2)."""
    count = lines.shape[1] - length + 1
    runs = np.stack([lines[:, start : start + count] for start in range(length)], axis=2).reshape(-1, length, 2)
    return runs if within is None else runs[inside(runs[:, 0], within) & inside(runs[:, -1], within)]


def _subdivide(segments: Lines, steps: Indices) -> tuple[Indices, Points]:
    """Divide each segment into its number of steps. Gives the segment of each point, and the points."""
    ids = np.repeat(np.arange(len(segments)), steps + 1)
    share = (np.arange(len(ids)) - (np.cumsum(steps + 1) - steps - 1)[ids]) / steps[ids]
    return ids, segments[ids, 0] + share[:, None] * (segments[ids, 1] - segments[ids, 0])
