"""A term that leaves a mesh supple, until it would pull a thing that the picture shows out of shape."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ...geometry.grid import Grid
from ...runtime.types import Array, Points
from .problem import NormalEquations
from .rows import Unknowns

Prominence = Callable[[int, Points], Array]  # of points in a keyframe: from 0, for unseen or bare, to 1


@dataclass(frozen=True)
class StrainOptions:
    limit: float = 0.2  # of an edge's length: under what an inspection finds
    slack: float = 1.3  # times the limit: not worth another solve
    first_weight: float = 3.0  # of an edge at twice the limit, where a point match weighs 1
    most_solves: int = 3


STRAIN = StrainOptions()


class StrainLimit:
    """Each edge of a mesh that changes by more than the limit is stiffened, by as much as it takes."""

    def __init__(
        self, unknowns: Unknowns, at_rest: Mapping[int, Grid], moved: Mapping[int, Points], prominence: Prominence
    ) -> None:
        """The vertices have ``moved`` by so much already, within their frames."""
        ends, offsets, scales = [], [], []
        for keyframe in unknowns.spans:
            grid, columns = at_rest[keyframe], unknowns.of(keyframe, np.arange(unknowns.count))
            shown = prominence(keyframe, grid.vertices)
            for axis, (a, b) in enumerate(((np.s_[:, :-1], np.s_[:, 1:]), (np.s_[:-1, :], np.s_[1:, :]))):
                ends.append(np.column_stack([columns[a].ravel(), columns[b].ravel()]))
                offsets.append((moved[keyframe][b] - moved[keyframe][a]).ravel())
                scales.append(np.maximum(shown[a], shown[b]).ravel() * grid.cells[axis] / grid.size[axis])
        pairs = np.concatenate(ends)
        entries = np.tile([-1.0, 1.0], len(pairs)), pairs.ravel(), np.arange(0, pairs.size + 1, 2)
        self._rows = scipy.sparse.csr_array(entries, shape=(len(pairs), unknowns.count))
        self._offsets, self._scales = np.concatenate(offsets), np.concatenate(scales)
        self._weights = np.zeros(len(self._scales))

    def tighten(self, moves: Array) -> bool:
        """Returns whether any edge was far past the limit."""
        changes = np.hypot(*(self._rows @ moves + self._offsets).reshape(-1, 2).T)
        excess = changes * self._scales / STRAIN.limit
        over = excess > 1
        self._weights[over] = self._weights[over] * excess[over] ** 2 + STRAIN.first_weight * (excess[over] - 1)
        return bool(excess.max() > STRAIN.slack)

    def added_to(self, system: NormalEquations) -> NormalEquations:
        if not self._weights.any():
            return system
        weighted = self._rows.T @ scipy.sparse.diags_array(self._weights.repeat(2))
        return NormalEquations(system[0] + weighted @ self._rows, system[1] - weighted @ self._offsets)
