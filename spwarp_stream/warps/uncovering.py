"""Keeping a border and overlays out of a strip: other views fill in what an overlay hides in a piece."""

from collections.abc import Mapping

import numpy as np

from ..geometry.canvas import Canvas
from ..geometry.grid import lattice
from ..imaging.neighbourhoods import dilated
from ..imaging.resizing import resize_nearest
from ..runtime.types import Indices, Mask
from ..tracking.fixed import Fixed
from .pushbroom import Piece

_CELL = 2  # cells of a piece's mask, for each cell of the canvas: a stretched view then leaves no gaps
_OVERLAP = 2  # cells of the canvas around a hole, in which to hide the seam
_LEAST_GAIN = 0.02  # of the holes: a view that fills less is not worth compositing


def uncovered(pieces: Mapping[int, Piece], fixed: Fixed) -> dict[int, Mask]:
    """The exclusions of the views that are shown. An overlay stays only where no view sees behind it."""
    exclusions = {view: piece.excluded for view, piece in pieces.items() if piece.excluded is not None}
    shape = next(iter(exclusions.values())).shape
    border, overlays = (np.zeros(shape, bool) if mask is None else resize_nearest(mask, shape[::-1]) for mask in fixed)
    if not overlays.any():
        return {view: excluded | border for view, excluded in exclusions.items()}

    grids = {view: piece.grid for view, piece in pieces.items()}
    size = next(iter(grids.values())).size
    canvas = Canvas.around(grids, shape[1] / size[0] / _CELL)
    grids, centres = canvas.place(grids), lattice(size, (2 * shape[1], 2 * shape[0]))[1::2, 1::2]

    def cells(view: int) -> Indices:
        x, y = np.moveaxis(np.rint(grids[view](centres)).astype(int).clip(0, np.subtract(canvas.size, 1)), -1, 0)
        return np.asarray(y * canvas.size[0] + x)

    holes = np.zeros(canvas.size[::-1], bool)
    for view, excluded in exclusions.items():
        holes.flat[cells(view)[overlays & ~excluded]] = True
    around, unfilled = dilated(holes, _OVERLAP).ravel(), holes.ravel().copy()
    clear = ~dilated(border | overlays, _CELL)
    for view in sorted(pieces, key=lambda view: view not in exclusions):
        if np.count_nonzero(unfilled[(landed := cells(view))[clear]]) > _LEAST_GAIN * _CELL**2 * holes.sum():
            exclusions[view] = exclusions.get(view, np.ones(shape, bool)) & ~(around[landed] & clear)
            unfilled[landed[clear]] = False
    unfilled = dilated(unfilled.reshape(holes.shape), _OVERLAP).ravel()
    return {view: excluded | border | (overlays & ~unfilled[cells(view)]) for view, excluded in exclusions.items()}
