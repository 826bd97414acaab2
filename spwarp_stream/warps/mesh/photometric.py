"""The mesh energy with a photometric term, solved again from the last mesh (after Lin and others, 2017).

The last mesh, which holds the sparse matches, is the rest shape. Vertices move within their own frames, and then go
through that mesh. So straight means straight in the frame, and a sphere's pole is no special place.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ...features.match.overlap_windows import Windows
from ...geometry.grid import Grid, cells_for, lattice, wrapped
from ...geometry.points import lengths, mil, perpendicular
from ...options import MeshWeights
from ...runtime.types import Array, Lines, Points, Size
from ..placement import Placement
from .energy import Energy
from .folds import stiffened
from .problem import NormalEquations, normal_equations
from .rows import Stencils, Unknowns
from .solver import MeshSolver
from .strain_limit import STRAIN, Prominence, StrainLimit


@dataclass(frozen=True)
class PhotometricOptions:
    total_cells: int = 6000  # over all meshes: bounds the time of the solve
    fewest_cells: int = 250  # of each: enough to follow a kerb
    most_misfit: float = 20  # mil between a grid and its cubic: more than parallax makes on average
    weight: float = 4.0  # of a cell full of sure windows, where a point match weighs 1
    straightness: float = 30  # times the weight of the salient lines, which so many more rows would outvote
    prior: float = 2e-3  # draws each vertex to the last mesh, so that a correction fades within ten cells
    loss_scales: tuple[float, ...] = (12, 3)  # mil, for each solve: a window that misses by this counts half
    tolerance: float = 0.2  # of the loss scale, for each solve


PHOTOMETRIC = PhotometricOptions()


def _mesh_cells(grids: Mapping[int, Grid]) -> dict[int, Size]:
    """Where each is about as fine as its grid, they are the same."""
    count = max(PHOTOMETRIC.total_cells / len(grids), PHOTOMETRIC.fewest_cells)
    return {
        k: grid.cells if 2 * count > np.prod(grid.cells) else cells_for(grid.size, count) for k, grid in grids.items()
    }


def aligned_grids(
    grids: Mapping[int, Grid],
    windows: Mapping[tuple[int, int], Windows],
    windows_per_frame: float,
    lines: Mapping[int, Lines],
    fixed: Collection[int],
    weights: MeshWeights,
    keeps_lines: bool,
    prominence: Prominence,
) -> dict[int, Grid]:
    """``windows`` are by the keyframe that they lie in and the one they were found in. ``lines`` stay straight."""
    sizes = {keyframe: grids[keyframe].size for keyframe in sorted({k for pair in windows for k in pair})}
    cells, smooth = _mesh_cells({k: grids[k] for k in sizes}), {k: _smoothed(grids[k]) for k in sizes}
    unknowns = Unknowns(sizes, cells, set(fixed))
    if not unknowns.count:
        return dict(grids)
    at_rest = {keyframe: Grid(size, lattice(size, cells[keyframe])) for keyframe, size in sizes.items()}
    energy = Energy(
        Placement("plane", sizes, dict(at_rest)),
        at_rest,
        cells,
        replace(weights, saliency=PHOTOMETRIC.straightness * weights.saliency),
    )
    terms = [
        _with_bends(term, grids[k], smooth[k]) if keeps_lines and name == "saliency" else term
        for k in unknowns.spans
        for name, term in energy.shape(k, lines[k], [], at_rest[k])
    ]
    shape, straightening = normal_equations(terms, unknowns)
    shape += PHOTOMETRIC.prior * scipy.sparse.eye_array(unknowns.count)
    rows, offsets, trust = _rows(windows, _misses(windows, grids, smooth), unknowns)
    trust *= PHOTOMETRIC.weight * np.median([np.prod(each) for each in cells.values()]) / windows_per_frame
    unit, moves = float(np.median([mil(size) for size in sizes.values()])), np.zeros(unknowns.count)
    limit = StrainLimit(unknowns, at_rest, {k: _kinks(at_rest[k], grids[k], smooth[k]) for k in sizes}, prominence)

    def solve(scale: float) -> Array:
        misses = np.square(rows @ moves + offsets).reshape(2, -1).sum(axis=0) / (scale * unit) ** 2
        weighted = rows.T @ scipy.sparse.diags_array(trust / np.tile(1 + misses, 2))
        system = limit.added_to(NormalEquations(shape + weighted @ rows, straightening - weighted @ offsets))
        return MeshSolver(*system, unknowns, moves).solve(PHOTOMETRIC.tolerance * scale * unit)

    for number, scale in enumerate(PHOTOMETRIC.loss_scales + PHOTOMETRIC.loss_scales[-1:] * STRAIN.most_solves, 1):
        moves = solve(scale)
        if not limit.tighten(moves) and number >= len(PHOTOMETRIC.loss_scales):
            break
    moved = {k: Grid(sizes[k], at_rest[k].vertices + unknowns.of(k, moves)) for k in unknowns.spans}
    return dict(grids) | {k: _moved(grids[k], smooth[k], stiffened(mesh, at_rest[k])) for k, mesh in moved.items()}


def _with_bends(lines: Stencils, grid: Grid, smooth: Grid) -> Stencils:
    """The bends that the last mesh left count too, so that they do not add up from solve to solve."""
    bends = _in_frame(np.dot(lines.coefficients, grid(lines.points)), lines.points[:, 1], smooth)
    return replace(lines, offsets=(bends * lines.directions).sum(axis=1))


def _kinks(mesh: Grid, grid: Grid, smooth: Grid) -> Points:
    """How far the last mesh has moved each vertex from the smooth warp, within the frame."""
    points = mesh.vertices.reshape(-1, 2)
    return _in_frame(wrapped(grid(points) - smooth(points), grid.period), points, smooth).reshape(mesh.vertices.shape)


def _in_frame(shifts: Points, points: Points, grid: Grid) -> Points:
    """Small shifts on the canvas, as shifts of those points of the frame."""
    return np.linalg.solve(grid.jacobians(points), shifts[..., None])[..., 0]


def _misses(
    windows: Mapping[tuple[int, int], Windows], grids: Mapping[int, Grid], smooth: Mapping[int, Grid]
) -> Points:
    """By how far each window would have to move within its own frame, to land where it was found."""
    misses = []
    for (own, other), each in windows.items():
        gaps = wrapped(grids[other](each.found) - grids[own](each.points), grids[own].period)
        misses.append(_in_frame(gaps, each.points, smooth[own]))
    return np.concatenate(misses)


def _rows(
    windows: Mapping[tuple[int, int], Windows], misses: Points, unknowns: Unknowns
) -> tuple[scipy.sparse.csr_array, Array, Array]:
    """W, c and the weights of the residuals W·d + c: first across each window's edge, then along it."""
    every = Windows(*map(np.concatenate, zip(*windows.values(), strict=True)))
    pairs = np.tile(np.repeat(np.array(list(windows)), [len(each.points) for each in windows.values()], axis=0), (2, 1))
    # A shift along an edge is arbitrary, and must not count as a miss.
    along = perpendicular(every.normals) * np.sqrt(every.weights[:, 1:] / np.maximum(every.weights[:, :1], 1e-9))
    directions = np.vstack([every.normals, along])
    ones = np.ones(len(directions))
    own = Stencils(pairs[:, :1], np.tile(every.points, (2, 1))[:, None], (1,), directions, ones, ones)
    theirs = np.einsum("ni,nij->nj", directions, np.tile(every.shapes, (2, 1, 1)))
    other = replace(own, keyframes=pairs[:, 1:], points=np.tile(every.found, (2, 1))[:, None], directions=theirs)
    offsets = -(directions * np.tile(misses, (2, 1))).sum(axis=1)
    return own.assemble(unknowns)[0] - other.assemble(unknowns)[0], offsets, np.tile(every.weights[:, 0], 2)


def _smoothed(grid: Grid) -> Grid:
    """The cubic that fits the grid best, or the grid itself where no cubic does, as around a pole."""
    x, y = (lattice((2, 2), grid.cells) - 0.5).reshape(-1, 2).T
    powers = np.column_stack([x**i * y**j for i in range(4) for j in range(4 - i)])
    places = grid.vertices.reshape(-1, 2)
    middle = places[len(places) // 2]
    places = middle + wrapped(places - middle, grid.period)
    fitted = powers @ np.linalg.solve(powers.T @ powers + 1e-9 * np.eye(10), powers.T @ places)
    fits = lengths(fitted - places).mean() < PHOTOMETRIC.most_misfit * grid.zoom * mil(grid.size)
    return Grid(grid.size, fitted.reshape(grid.vertices.shape), grid.period) if fits else grid


def _moved(grid: Grid, smooth: Grid, mesh: Grid) -> Grid:
    """``mesh`` moves points within the frame. Through ``grid`` itself, straight lines would slide over its kinks."""
    vertices = lattice(grid.size, grid.cells)
    return Grid(grid.size, grid.vertices + wrapped(smooth(mesh(vertices)) - smooth.vertices, grid.period), grid.period)
