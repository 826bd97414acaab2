"""The stage between warping and compositing for ``crop="warp"``: every keyframe is bent by one map of the canvas."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace

import numpy as np

from ..errors import warn
from ..features.extraction import Features
from ..geometry.canvas import Canvas
from ..geometry.grid import Grid
from ..io.array_store import ArrayStore
from ..render.coarse import CoarseCanvas
from ..runtime.types import Points
from ..runtime.workers import Workers
from ..scene.archive import FrameArchive
from ..scene.trajectory import Trajectory
from ..warps.mesh.problem import GRID_CELLS
from ..warps.mesh.rectangle import fit_rectangle
from .composition import placed_frames

RECTANGLING_OVERLAP = 0.9  # of a frame: a clip's outline then has small steps, which need little bending
_FRAME_PIXELS, _TOTAL_PIXELS = 100_000, 3_000_000  # on the coarse canvas: the outline is found to one of its pixels
_LINE_SAMPLES = 17  # on a line across a whole frame, they are about a cell and a half apart
_LEAST_BEND = 0.5  # coarse pixels: less is within the rounding of the outline, which is then a rectangle already


def rectangled(
    trajectory: Trajectory, archive: FrameArchive, features: Mapping[int, Features], workers: Workers
) -> Trajectory | None:
    """The trajectory with its outline bent to a rectangle, or None if it stays as it is."""
    canvas = Canvas.around(trajectory.grids, 1)
    grids = canvas.place(trajectory.grids)
    images = placed_frames(trajectory, canvas.size, archive, False).images
    frame_pixels = min(_FRAME_PIXELS, _TOTAL_PIXELS / len(grids))
    with closing(ArrayStore()) as arrays:
        coarse = CoarseCanvas.build(grids, canvas.size, images, arrays, workers, frame_pixels)
        covered = coarse.coverage()
    if not covered.any():
        return None
    small = {keyframe: warped.grid for keyframe, warped in coarse.warped.items()}
    lines = [small[k](_samples(features[k])) for k in small if k in features] or [np.zeros((0, _LINE_SAMPLES, 2))]
    frame_area = float(np.median([grid.zoom**2 * np.prod(grid.size) for grid in small.values()]))
    displacement = fit_rectangle(covered, lines, frame_area, coarse.ring)
    if displacement is None:
        warn(
            "the outline is too far from a rectangle to be bent into one without smearing, so it was only cropped; "
            "to keep all of it in a rectangle, use crop=False and fill=True (--no-crop --fill)"
        )
    if displacement is None or np.ptp(displacement.vertices, axis=(0, 1)).max() < _LEAST_BEND:
        return None
    bent = {keyframe: _bent(grid, displacement, coarse) for keyframe, grid in grids.items()}
    return replace(trajectory, grids=bent, is_rectangled=True)


def _samples(features: Features) -> Points:
    return np.linspace(features.long_lines[:, 0], features.long_lines[:, 1], _LINE_SAMPLES, axis=1)


def _bent(grid: Grid, displacement: Grid, coarse: CoarseCanvas) -> Grid:
    """A grid with few cells is split first, so that all keyframes follow the bend alike."""
    split = max(round(np.sqrt(GRID_CELLS / np.prod(grid.cells))), 1)
    if split > 1:
        grid = Grid.sample(grid, grid.size, (grid.cells[0] * split, grid.cells[1] * split), grid.period)
    places = grid.scaled(coarse.factor).vertices
    if coarse.ring:
        places[..., 0] = (places[..., 0] + 0.5) % coarse.shape[1] - 0.5
    return Grid(grid.size, grid.vertices + displacement(places) / coarse.factor, grid.period)
