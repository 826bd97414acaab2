"""What a picture is of, as far as a crop must know: things that the frames show whole against a plain backdrop."""

from dataclasses import dataclass

import numpy as np

from ..imaging.neighbourhoods import dilated
from ..runtime.types import Indices, Mask, Pixels
from .components import connected_components
from .seams.graph_cut import difference


@dataclass(frozen=True)
class ProminenceOptions:
    edge: float = 8.0  # grey levels between neighbouring coarse pixels: clouds and shading change more slowly
    least_backdrop: float = 0.17  # of the picture: a sky, a wall or a table, and no mere patch between things
    least_tip: float = 0.02  # of the picture's shorter side, by which a thing sticks out of the crop
    least_width: int = 7  # coarse pixels, with its edges: a thinner tip is a twig or a wire
    least_body: float = 0.015  # of the picture, that the whole thing covers: more than a lamp or a cloud does
    least_contrast: float = 25.0  # grey levels between a tip and the backdrop around it
    outskirts: float = 0.15  # of the picture, at each end: what stands there, joined to the rest, is only its setting


PROMINENCE = ProminenceOptions()


def severed_tips(colours: Pixels, covered: Mask, kept: Mask) -> Mask:
    """The parts of such things that lie outside the rectangle ``kept``. A thing that the frames cut anyway has none."""
    rim = dilated(np.pad(~covered, 1, constant_values=True), 1)[1:-1, 1:-1]
    things, severed = covered & ~_backdrop(colours, covered, rim), np.zeros(covered.shape, bool)
    outside, spans = things & ~kept, [np.flatnonzero(kept.any(axis=axis)) for axis in (1, 0)]
    tips, reach = connected_components(outside), max(round(PROMINENCE.least_tip * min(map(len, spans))), 1) + 1
    is_tip = _counts(tips, outside & rim) == 0
    if not is_tip[tips[outside]].any():
        return severed
    solid = dilated(~dilated(~things, PROMINENCE.least_width // 2), PROMINENCE.least_width // 2)
    for part in (dilated(kept & things, 1), ~dilated(kept, reach), solid):
        is_tip &= _counts(tips, outside & part) > 0  # goes on inside, sticks out far, and is thick
    for label in np.flatnonzero(is_tip):
        tip, bodies = (tips == label) & outside, connected_components(solid)
        body, around = np.isin(bodies, bodies[tip & solid]), dilated(tip, 2) & covered & ~things
        if body.sum() > PROMINENCE.least_body * covered.sum() and around.any():
            contrast = np.abs(colours[tip] - colours[around].mean(axis=0)).max(axis=1).mean()
            places = [(along.mean() - span[0]) / len(span) for along, span in zip(np.nonzero(tip), spans, strict=True)]
            is_central = min(abs(place - 0.5) for place in places) < 0.5 - PROMINENCE.outskirts
            severed |= tip & (contrast > PROMINENCE.least_contrast and (is_central or not (body & rim).any()))
    return severed


def _backdrop(colours: Pixels, covered: Mask, rim: Mask) -> Mask:
    """The large areas that no edge parts from the ``rim`` of all that is covered."""
    plain = covered.copy()
    for a, b in ((np.s_[1:, :], np.s_[:-1, :]), (np.s_[:, 1:], np.s_[:, :-1])):
        is_even = (difference(colours[a], colours[b]) < PROMINENCE.edge) | ~(covered[a] & covered[b])
        plain[a] &= is_even
        plain[b] &= is_even
    areas = connected_components(plain)
    is_large = _counts(areas, plain) > PROMINENCE.least_backdrop * np.count_nonzero(covered)
    return np.asarray((is_large & (_counts(areas, plain & rim) > 0))[areas])


def _counts(labels: Indices, marked: Mask) -> Indices:
    """By label: how many of its pixels are marked."""
    return np.bincount(labels[marked], minlength=labels.max() + 1)
