"""Keeping a border and overlays out of a strip: other views fill in what an overlay hides in a piece."""

from collections.abc import Mapping
from functools import lru_cache, partial

import numpy as np

from ...geometry.canvas import Canvas
from ...geometry.grid import lattice
from ...imaging.neighbourhoods import dilated
from ...imaging.resizing import resize_nearest
from ...runtime.greedy_cover import GreedyCoverOptions, greedy_cover
from ...runtime.types import Indices, Mask
from ...scene.overlay_masks import OverlayMasks
from .pieces import Piece

_CELL = 2  # cells of a piece's mask, for each cell of the canvas: a stretched view then leaves no gaps
_OVERLAP = 2  # cells of the canvas around a hole, in which to hide the seam
_REACH = 12  # views to either side of a piece: errors of the flow add up on the way
_COVER = GreedyCoverOptions(max_count=4, near_best=0.9)  # views per hole: of nearly equal ones, the nearest is taken


def uncovered(pieces: Mapping[int, Piece], fixed: OverlayMasks) -> dict[int, Mask]:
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

    @lru_cache(2 * _REACH + 1)
    def cells(view: int) -> Indices:
        x, y = np.moveaxis(np.rint(grids[view](centres)).astype(int).clip(0, np.subtract(canvas.size, 1)), -1, 0)
        return np.asarray(y * canvas.size[0] + x)

    def fillable(clear: Mapping[int, Mask], unfilled: Mask, view: int) -> int:
        """How many ``unfilled`` cells of the canvas the view has a ``clear`` sight of."""
        return len(np.unique(cells(view)[clear[view] & unfilled[cells(view)]]))

    views, hidden, shown = list(pieces), dilated(border | overlays, _CELL), dict(exclusions)
    for owner, excluded in exclusions.items():
        hole = np.zeros(canvas.size[::-1], bool)
        hole.flat[cells(owner)[overlays & ~excluded]] = True
        around, unfilled, position = dilated(hole, _OVERLAP).ravel(), hole.ravel().copy(), views.index(owner)
        others = sorted(views[max(position - _REACH, 0) : position + _REACH + 1], key=lambda view: abs(view - owner))
        # What is near must not come twice.
        clear = {view: ~(hidden | resize_nearest(dilated(pieces[view].near, 1), shape[::-1])) for view in others}
        for view in greedy_cover(others if hole.any() else (), partial(fillable, clear, unfilled), _COVER):
            shown[view] = shown.get(view, np.ones(shape, bool)) & ~(around[cells(view)] & clear[view])
            unfilled[cells(view)[clear[view]]] = False
        shown[owner] = shown[owner] | (overlays & ~dilated(unfilled.reshape(hole.shape), 1).flat[cells(owner)])
    return {view: excluded | border for view, excluded in shown.items()}
