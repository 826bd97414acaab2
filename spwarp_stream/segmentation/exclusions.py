"""What the picture must not take from each view, and which views besides the keyframes it then needs.

Each pixel of a view has a rank, and is excluded only where another view offers a better one. So no
exclusion leaves a hole, and any compositor can work with what remains.
"""

from collections.abc import Collection, Mapping

import numpy as np
from scipy import ndimage

from ..geometry.grid import lattice
from ..imaging.neighbourhoods import dilated
from ..imaging.resizing import resize_nearest, size_within
from ..render.coarse import CoarseCanvas
from ..runtime.greedy_cover import GreedyCoverOptions, greedy_cover
from ..runtime.types import Array, Mask
from .foreground import Foreground
from .subjects import SURROUNDINGS, Shown

# Where no view is clear of a subject, the best is the one that is furthest from its moving part.
_SHOWN, _SCENE, _BESIDE_SUBJECT, _FAR_FROM_MOVING, _NEAR_MOVING, _MOVING, _FRAME_EDGE, _UNSEEN = range(8)
_LOSS = np.array([0, 0, 0.1, 0.2, 0.6, 1, 1, 2], np.float32)  # per coarse pixel, by the best rank on offer
_MOVING_REACH = 8  # coarse pixels from what was seen to move, per rank from far to moving
_COVER = GreedyCoverOptions(min_gain=8)  # of ``_LOSS``: less is not worth another view and its seams
_OVERLAP = 2  # coarse pixels by which views reach into each other's part, so that no crack opens at full size
_NEEDED_WHOLE = 0.5  # of an overlay: where more must show, it is better whole than cut
_MASK_PIXELS = 60_000  # of an exclusion mask: a little finer than the coarse canvas


def exclude(
    coarse: CoarseCanvas,
    keyframes: Collection[int],
    found: Mapping[int, Foreground],
    shown: Shown,
    overlays: Mapping[int, Mask],
) -> dict[int, Mask]:
    """For each view to use, a mask over its frame. ``overlays`` span the frames that have any."""
    ranks = {view: _rank(found[view], shown.get(view)) for view in found}
    seen = {view: found[view].seen for view in found}
    for view, overlay in overlays.items():
        seen[view] = seen[view] & ~(dilated(coarse.warped[view].sample(overlay), 1) & (ranks[view] != _SHOWN))
    offered = {view: _offer(ranks[view], seen[view]) for view in found}
    used, best = _choose_views(coarse, keyframes, shown.keys(), offered)
    masks = {}
    for view in used:
        best_here = best[coarse.warped[view].region]
        beaten = ranks[view] > best_here
        beaten &= ~dilated(~beaten & seen[view], _OVERLAP)
        # A frame's outermost pixels are often dark or smeared, and exclusions push seams towards them.
        beaten |= dilated(~found[view].seen, 1) & dilated(ranks[view] != _SHOWN, 1) & (best_here == _SCENE)
        masks[view] = _in_frame(coarse, view, beaten)
    hidden = {view: resize_nearest(overlays[view], masks[view].shape[::-1]) for view in masks if view in overlays}
    for view in hidden.keys() & shown.keys():  # a subject that the camera holds steady can look fixed
        hidden[view] &= ~_in_frame(coarse, view, ranks[view] == _SHOWN)
    _exclude_overlays(coarse, masks, hidden, best == _UNSEEN)
    return masks


def _choose_views(
    coarse: CoarseCanvas, keyframes: Collection[int], showing: Collection[int], offered: Mapping[int, Array]
) -> tuple[list[int], Array]:
    """The views to use, in order, and the best rank that they offer at each pixel.

    To the keyframes and the views that show a subject, others are added greedily while they gain enough.
    """
    best = np.full(coarse.shape, _UNSEEN, np.uint8)
    wanted = np.zeros(coarse.shape, bool)  # other views only replace keyframes, and do not widen the picture
    for keyframe in keyframes:
        wanted[coarse.warped[keyframe].region] |= ~dilated(np.isnan(coarse.warped[keyframe].source()[0]), _OVERLAP + 1)

    def use(view: int) -> int:
        region = coarse.warped[view].region
        best[region] = np.minimum(best[region], offered[view])
        return view

    def gain(view: int) -> float:
        region = coarse.warped[view].region
        return float((np.maximum(_LOSS[best[region]] - _LOSS[offered[view]], 0) * wanted[region]).sum())

    used = [use(view) for view in {*keyframes, *showing}]
    for view in greedy_cover([view for view in coarse.warped if view not in used], gain, _COVER):
        used.append(use(view))
    return sorted(used), best


def _offer(rank: Array, seen: Mask) -> Array:
    """A view's ranks, but worse near the edge of what it sees, where it cannot overlap its neighbour."""
    at_edge = np.where(seen, _FRAME_EDGE, _UNSEEN)
    return np.where(dilated(~seen, _OVERLAP + 1), at_edge, rank).astype(np.uint8)


def _rank(foreground: Foreground, shown: Mask | None) -> Array:
    subjects = foreground.labels > 0
    rank = np.full(subjects.shape, _SCENE, np.uint8)
    if subjects.any():
        rank[dilated(subjects, SURROUNDINGS + _OVERLAP)] = _BESIDE_SUBJECT
        steps = np.minimum(foreground.distances // _MOVING_REACH, _MOVING - _FAR_FROM_MOVING)
        rank = np.maximum(rank, dilated((_MOVING - steps) * subjects, 1 + _OVERLAP))
    if shown is not None:
        # The frame's own edge is left to other views, unless the subject reaches it.
        surroundings = dilated(shown, SURROUNDINGS) & ~dilated(subjects & ~shown, 1)
        rank[surroundings & ~dilated(~foreground.seen, 2 * _OVERLAP)] = _SHOWN
        rank[dilated(shown & (foreground.distances < _MOVING_REACH), 1)] = _SHOWN
    return rank


def _exclude_overlays(coarse: CoarseCanvas, masks: dict[int, Mask], overlays: dict[int, Mask], unseen: Mask) -> None:
    """Adds them to the ``masks``. Where no view saw behind a piece of overlay, one view shows the overlay there."""
    holes = {view: _in_frame(coarse, view, dilated(unseen[coarse.warped[view].region], 1)) for view in overlays}
    for shape in {overlay.shape for overlay in overlays.values()}:
        views = [view for view, overlay in overlays.items() if overlay.shape == shape]
        pieces, count = ndimage.label(np.any([overlays[view] for view in views], axis=0))
        for piece in (pieces == number for number in range(1, count + 1)):
            showing = max(views, key=lambda view: np.count_nonzero(holes[view] & piece))
            for view in views:
                masks[view] |= overlays[view] & piece & ~(holes[view] & (view == showing))
            if np.count_nonzero(holes[showing] & piece) > _NEEDED_WHOLE * np.count_nonzero(piece):
                masks[showing] &= ~piece


def _in_frame(coarse: CoarseCanvas, view: int, mask: Mask) -> Mask:
    """A mask over a view's box, as its frame sees it."""
    grid, box = coarse.warped[view].grid, coarse.warped[view].box
    width, height = size_within(grid.size, _MASK_PIXELS)
    if not mask.any():
        return np.zeros((height, width), bool)
    centres = lattice(grid.size, (width, height))[:-1, :-1] + np.divide(grid.size, (width, height)) / 2
    x, y = np.moveaxis(np.rint(grid(centres)).astype(int) - box[:2], -1, 0)
    x = x % coarse.shape[1] if coarse.ring else x
    return np.asarray(mask[y.clip(0, mask.shape[0] - 1), x.clip(0, mask.shape[1] - 1)])
