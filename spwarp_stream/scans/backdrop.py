"""Which keyframe each part of a scroll is taken from, where a wallpaper or a backdrop shows behind the page.

No two keyframes then agree, so none can be outvoted. Strips are taken where least is fixed on the screen instead.
"""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..imaging.resizing import grey
from ..render.patchwork import CELL
from ..runtime.types import Array
from ..scene.keyframe_image import KeyframeImage
from .page import DIFFERENT, PageLayout, masked_penalties

_LIVELY_ROW = 0.1  # of the pixels that change in an average row: fewer are a clock in a bar
_CENTRE_PULL = 0.05  # of the usual clutter, for going from the middle to an end: it only breaks ties


def analyse_backdrop(images: Mapping[int, KeyframeImage], positions: Mapping[int, int], axis: int) -> PageLayout:
    """As ``analyse_page``."""
    order = sorted(positions, key=positions.__getitem__)
    size = images[order[0]].pixels().shape[1::-1]
    changed, edges = np.zeros(size[axis]), np.zeros(size[axis] - 1)  # by row
    views = (grey(images[keyframe].pixels(), size) for keyframe in order)
    for a, b in pairwise(view if axis else view.T for view in views):
        changed += np.count_nonzero(np.abs(a - b) > DIFFERENT, axis=1)
        edges += np.abs(np.diff(a, axis=0)).sum(axis=1)
    lively = np.flatnonzero(changed >= _LIVELY_ROW * changed.mean())
    window, columns = (int(lively[0]), int(lively[-1]) + 1), (0, size[1 - axis])
    strip = int(np.diff([positions[keyframe] for keyframe in order]).max(initial=0)) + 2 * CELL
    slit = window[0] + _plainest(edges[slice(*window)], strip)
    penalties = {keyframe: masked_penalties(images[keyframe], axis) for keyframe in order}
    return PageLayout(axis, size, window, slit, columns, columns, penalties, order[0], order[-1])


def _plainest(edges: Array, strip: int) -> float:
    """The middle of the rows for a strip. Over many frames, only a score, a player or a wallpaper leaves peaks."""
    if strip >= len(edges):
        return len(edges) / 2
    clutter = sliding_window_view(edges, strip).std(axis=1)
    pull = _CENTRE_PULL * clutter.mean() * np.abs(np.linspace(-1, 1, len(clutter)))
    return int((clutter + pull).argmin()) + strip / 2
