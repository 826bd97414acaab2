"""Saying where sorting out subjects and overlays fell short of what was asked. Each place is whole, and so no flaw."""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from ..errors import warn
from ..imaging.neighbourhoods import dilated
from ..options import Subjects
from ..render.coarse import CoarseCanvas
from ..render.components import connected_components
from ..runtime.types import Mask
from ..segmentation.foreground import Foreground
from ..segmentation.subjects import Shown
from .flaw_report import place_in_words

_LEAST_AREA = 25  # coarse pixels, of which a view has about 250 across: a walker in the middle distance
_DISTINCT = 24  # grey levels from the scene: fainter parts of a subject are a shadow or a wake


def warn_of_leftovers(
    coarse: CoarseCanvas,
    found: Mapping[int, Foreground],
    shown: Shown,
    exclusions: Mapping[int, Mask],
    picture: Mask,
    subjects: Subjects,
) -> None:
    """``picture`` is what the crop will leave. The ``exclusions`` span the frames of the views that are used."""
    seen, offered, clear = np.zeros((3, *coarse.shape), bool)
    for view, excluded in exclusions.items():
        warped, foreground = coarse.warped[view], found[view]
        usable = foreground.seen & ~warped.sample(excluded)
        seen[warped.region] |= foreground.seen
        offered[warped.region] |= usable
        is_subject = (foreground.contrast > 0)[foreground.labels] & (foreground.differences > _DISTINCT)
        clear[warped.region] |= usable & ~is_subject
    enclosed = ndimage.binary_fill_holes(offered)  # the crop can leave out what is open to the edge
    if place := _largest(picture & enclosed & ~dilated(~seen | offered, 1), picture):
        warn(f"a logo or a caption hides a place at the {place} in every frame, so it is empty; add frames between")
    if subjects == "remove" and (place := _largest(picture & offered & ~clear, picture)):
        warn(f"something that moves is left at the {place}, since no frame shows what is behind it; film for longer")
    if subjects == "trail" and len(shown) < 2:
        what = "only one whole appearance has room" if shown else "nothing that moves is seen whole"
        warn(f"the trail is no trail: {what}; film a subject that goes further than its own width")


def _largest(marked: Mask, picture: Mask) -> str | None:
    """Where the largest marked part lies, if it is large enough to notice."""
    parts = connected_components(marked)
    areas = np.bincount(parts[marked], minlength=1)
    if areas.max() < _LEAST_AREA:
        return None
    part, whole = np.argwhere(marked & (parts == areas.argmax())), np.argwhere(picture)
    y, x = (part.mean(axis=0) - whole.min(axis=0)) / (np.ptp(whole, axis=0) + 1)
    return place_in_words(x, y)
