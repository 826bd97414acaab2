"""Sparse least-squares rows over the vertices of several meshes.

Every term of the energy has one shape: a few points, each a bilinear mix of four vertices, summed
with fixed coefficients and measured along a direction.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ...runtime.jit import kernel
from ...runtime.types import Array, Indices, Points, Size

RESIDUALS_AT_ONCE = 20_000  # their rows take about 10 MB, and far more than the normal equations they add up to


class Unknowns:
    """Numbers the vertices that may move. The unknowns are their displacements: x, y, x, y, ..."""

    def __init__(self, sizes: dict[int, Size], cells: dict[int, Size], fixed: set[int]) -> None:
        self.sizes, self.cells = sizes, cells
        self.spans: dict[int, slice] = {}
        self.count = 0
        for keyframe in sizes:
            if keyframe not in fixed:
                columns, rows = cells[keyframe]
                self.spans[keyframe] = slice(self.count, self.count + 2 * (columns + 1) * (rows + 1))
                self.count = self.spans[keyframe].stop
        self.keyframes = np.array(sorted(sizes))
        starts = {keyframe: span.start for keyframe, span in self.spans.items()}
        # For the kernel, by keyframe: its first unknown or -1, its cells across and down, its width and height.
        self.table = np.array([(starts.get(k, -1), *cells[k], *sizes[k]) for k in sorted(sizes)])

    def of(self, keyframe: int, vector: Array) -> Array:
        """One mesh's (rows + 1, columns + 1, 2) part of a vector."""
        shape = self.cells[keyframe][1] + 1, self.cells[keyframe][0] + 1, 2
        return vector[self.spans[keyframe]].reshape(shape) if keyframe in self.spans else np.zeros(shape)


@dataclass(frozen=True)
class Stencils:
    """Residuals ``direction · Σ coefficient · φ(point) + offset``, where φ is the displacement."""

    keyframes: Indices  # (R residuals, T points)
    points: Points  # (R, T, 2)
    coefficients: tuple[float, ...]  # T
    directions: Points | None  # (R, 2); None stands for two rows, along x and along y
    offsets: Array  # (R,), or (R, 2) for two rows
    weights: Array  # (R,), of the squared residual

    @staticmethod
    def merged(terms: Iterable["Stencils"]) -> Iterator["Stencils"]:
        """The same residuals, with those of one shape joined."""
        shapes = defaultdict(list)
        for term in terms:
            shapes[term.coefficients, term.directions is None].append(term)
        for (coefficients, two_rows), alike in shapes.items():
            keyframes, points, offsets, weights = (
                np.concatenate([getattr(term, name) for term in alike])
                for name in ("keyframes", "points", "offsets", "weights")
            )
            directions = None if two_rows else np.concatenate([term.directions for term in alike])
            yield Stencils(keyframes, points, coefficients, directions, offsets, weights)

    def halves(self) -> list["Stencils"]:
        def rows(part: slice) -> Stencils:
            directions = None if self.directions is None else self.directions[part]
            where = self.keyframes[part], self.points[part]
            return Stencils(*where, self.coefficients, directions, self.offsets[part], self.weights[part])

        middle = len(self.weights) // 2
        return [rows(slice(middle)), rows(slice(middle, None))]

    def residual_norms(self, unknowns: Unknowns, displacement: Array) -> Array:
        """(R,) sizes of the residuals in pixels, without their weights."""
        if len(self.weights) > RESIDUALS_AT_ONCE:
            return np.concatenate([half.residual_norms(unknowns, displacement) for half in self.halves()])
        matrix, offsets = replace(self, weights=np.ones(len(self.weights))).assemble(unknowns)
        residuals = (matrix @ displacement + offsets).reshape(-1, 2 if self.directions is None else 1)
        return np.asarray(np.sqrt(np.einsum("ij,ij->i", residuals, residuals)))

    def assemble(self, unknowns: Unknowns) -> tuple[scipy.sparse.csr_array, Array]:
        """W and c, for the energy |W·d + c|²."""
        count, two_rows = len(self.points), self.directions is None
        capacity = count * 8 * len(self.coefficients)
        values, columns = np.empty(capacity), np.empty(capacity, np.int32)
        starts, scales = np.zeros(count * (2 if two_rows else 1) + 1, np.int32), np.sqrt(self.weights)
        directions = np.ones((count, 2)) if self.directions is None else self.directions
        meshes = np.searchsorted(unknowns.keyframes, self.keyframes)
        coefficients, weighted = np.array(self.coefficients), directions * scales[:, None]
        _assemble(unknowns.table, meshes, self.points, coefficients, weighted, two_rows, values, columns, starts)
        matrix = scipy.sparse.csr_array(
            (values[: starts[-1]], columns[: starts[-1]], starts), shape=(len(starts) - 1, unknowns.count)
        )
        return matrix, (self.offsets.T * scales).T.ravel()


@kernel("i8[2] i8[2] f8[3] f8[1] f8[2] b1 f8[1]! i4[1]! i4[1]!")
def _assemble(
    table: Array, meshes: Array, points: Array, coefficients: Array, directions: Array, two_rows: bool,
    values: Array, columns: Array, starts: Array,
) -> None:  # fmt: skip
    """Fill in a CSR matrix. A vertex that several of a row's points share gets one entry."""
    vertices, shares = np.empty(4 * len(coefficients), np.int64), np.empty(4 * len(coefficients))
    filled = 0
    for row in range(len(points)):
        count = 0
        for term in range(len(coefficients)):
            mesh = meshes[row, term]
            first, across, down = table[mesh, 0], table[mesh, 1], table[mesh, 2]
            if first < 0:
                continue
            s = (points[row, term, 0] + 0.5) * across / table[mesh, 3]
            t = (points[row, term, 1] + 0.5) * down / table[mesh, 4]
            x, y = min(max(int(s), 0), across - 1), min(max(int(t), 0), down - 1)
            for corner in range(4):
                right, below = corner % 2, corner // 2
                share = (s - x if right else 1 - s + x) * (t - y if below else 1 - t + y) * coefficients[term]
                vertex, slot = first + 2 * ((y + below) * (across + 1) + x + right), 0
                while slot < count and vertices[slot] != vertex:
                    slot += 1
                if slot == count:
                    vertices[slot], shares[slot] = vertex, 0.0
                    count += 1
                shares[slot] += share
        for axis in range(2):
            for slot in range(count):
                if abs(shares[slot]) > 1e-10:
                    values[filled], columns[filled] = shares[slot] * directions[row, axis], vertices[slot] + axis
                    filled += 1
            starts[2 * row + axis + 1 if two_rows else row + 1] = filled
