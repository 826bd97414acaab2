"""Logos and captions in photos, such as stills of a broadcast: shapes that keep their colours while the view moves on.

Photos are too few for the votes of ``overlays``, and too far apart to need them. Distances are in pixels of a photo
about 480 across.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..imaging.neighbourhoods import closed, dilated
from ..imaging.resizing import shrink, size_within
from ..render.components import connected_components
from ..runtime.types import Array, Mask
from ..scene.keyframe_image import KeyframeImage


@dataclass(frozen=True)
class StillOverlayOptions:
    pixels: int = 130_000  # as for tracking: the strokes of a date stamp still show
    fewest_views: int = 3  # two views of a street share edges by chance
    most_views: int = 6  # that are compared
    tolerance: float = 14  # grey levels between the views: noise and compression
    edge: float = 30  # grey levels from one pixel to the next, which that tolerance cannot fake
    fewest_edges: int = 40  # pixels in one shape, along each axis: a skyline or a ruled line has only one
    stroke_gap: int = 3  # edges within twice this are one shape
    reach: int = 24  # from its edges over its plain parts: further on, what stays the same is the sky
    most_share: float = 0.2  # of the photo: more is a pattern of the sensor or of a screen
    margin: int = 2  # for soft edges and ringing


STILL_OVERLAYS = StillOverlayOptions()


def fixed_in_stills(views: Sequence[KeyframeImage]) -> Mask | None:
    """The ``views`` have one size, and no two show the same. The mask spans them; None if nothing is fixed."""
    options = STILL_OVERLAYS
    if len(views) < options.fewest_views:
        return None
    size = size_within(views[0].pixels().shape[1::-1], options.pixels)
    low = high = shrink(views[0].pixels(), size)
    steps = [_spread(np.diff(low, axis=axis, append=low.take([-1], axis))) for axis in (0, 1)]
    for view in views[1 : options.most_views]:
        small = shrink(view.pixels(), size)
        low, high = np.minimum(low, small), np.maximum(high, small)
        same = _spread(high - low) < options.tolerance
        edges = [same & np.roll(same, -1, axis) & (step > options.edge) for axis, step in enumerate(steps)]
        if min(map(np.count_nonzero, edges)) < options.fewest_edges:
            return None
    shapes = connected_components(dilated(edges[0] | edges[1], options.stroke_gap))
    counts = np.min([np.bincount(shapes[each], minlength=shapes.max() + 1) for each in edges], axis=0)
    fixed = (counts >= options.fewest_edges)[shapes] & same
    if not fixed.any():
        return None
    for _ in range(options.reach):
        fixed = dilated(fixed, 1) & same
    fixed = dilated(closed(fixed, options.stroke_gap), options.margin)
    return fixed if fixed.mean() < options.most_share else None


def _spread(differences: Array) -> Array:
    """The largest among the colours."""
    return np.asarray(np.maximum.reduce(list(np.moveaxis(np.abs(differences), -1, 0))))
