"""Which appearances of the subjects the picture shows."""

from collections.abc import Mapping

import numpy as np

from ..imaging.neighbourhoods import dilated
from ..render.coarse import CoarseCanvas
from ..runtime.types import Array, Mask
from .foreground import Foreground

SURROUNDINGS = 5  # coarse pixels that come with a subject, for its faint parts: spokes, hair, a shadow
_EDGE = 2  # coarse pixels: a subject this near an edge is cut by it
_BODY = 18.0  # coarse pixels from what was seen to move, over which a part fades into a wake, a shadow or parallax
_HALF_CUT = 0.2  # of a subject's size: a cut this long, about across both ankles, halves its worth
_WHOLE = 0.93  # of the full worth, for a trail: only a shadow may be cut
_SEVERED = 0.15  # of the full worth: a subject with less is left out; one cut by the picture's edge has more
_CROPPED_WORTH = 0.2  # of an appearance that the picture's edge cuts
_CRAMPED = (
    0.04  # of a subject, beside the picture's edge or the view's, halves its worth: faint parts may reach further
)
_CENTRE_PREFERENCE = 0.4  # the share of its worth that an appearance loses at the picture's end
_UNAVOIDABLE_WORTH = 4  # more, where no view shows the scene instead: any other choice leaves a second subject there
_FRAGMENT = 0.25  # of a typical appearance's contrast: less is a part of a subject, or a speck

Shown = dict[int, Mask]  # by view, over its box


def show_once(coarse: CoarseCanvas, found: Mapping[int, Foreground], picture: Mask) -> Shown:
    """The subjects of one moment, so that none can appear twice. ``picture`` is what the crop will leave."""
    rows, columns = np.nonzero(picture)
    middle, reach = np.array([columns.mean(), rows.mean()]), np.hypot(np.ptp(rows), np.ptp(columns)) / 2 + 1
    unavoidable = picture.copy()
    for view, foreground in found.items():
        unavoidable[coarse.warped[view].region] &= (foreground.labels > 0) | ~foreground.seen
    wholeness = {view: _wholeness(coarse, view, foreground, picture) for view, foreground in found.items()}

    wholeness = {view: whole * (whole > _SEVERED) for view, whole in wholeness.items()}

    def worth(view: int) -> float:
        warped, foreground = coarse.warped[view], found[view]
        distance = min(np.hypot(*(np.add(warped.box[:2], warped.box[2:]) / 2 - middle)) / reach, 1)
        within = picture[warped.region]
        bodies = _body_sum(foreground, within)
        for beyond in (~within, within & ~foreground.seen):
            bodies /= 1 + np.minimum(_body_sum(foreground, dilated(beyond, SURROUNDINGS)) / (_CRAMPED * bodies + 1), 1)
        bodies += _UNAVOIDABLE_WORTH * _body_sum(foreground, unavoidable[warped.region])
        bodies /= warped.grid.zoom**2  # in the frame's own pixels, so that detail counts and enlargement does not
        return float(bodies @ wholeness[view] * (1 - _CENTRE_PREFERENCE * distance) * min(foreground.sharpness, 1) ** 2)

    view = max(found, key=worth)
    chosen = wholeness[view] > 0
    return {view: chosen[found[view].labels]} if chosen.any() else {}


def show_trail(coarse: CoarseCanvas, found: Mapping[int, Foreground], picture: Mask) -> Shown:
    """As many whole appearances as have room beside each other."""
    wholeness = {view: _wholeness(coarse, view, foreground, picture) for view, foreground in found.items()}
    largest = {view: foreground.contrast.max() for view, foreground in found.items()}
    typical = np.median([contrast for contrast in largest.values() if contrast] or 0)

    def pack(order: list[int]) -> tuple[float, Shown]:
        taken, shown, total = np.zeros(coarse.shape, bool), Shown(), 0.0
        for view in order:
            region, foreground = coarse.warped[view].region, found[view]
            is_whole = wholeness[view] > _WHOLE
            chosen = is_whole & (foreground.contrast > _FRAGMENT * typical)
            if chosen.any() and (chosen := chosen & (foreground.shares(taken[region]) == 0)).any():
                chosen |= foreground.companions(chosen) & is_whole & (foreground.shares(taken[region]) == 0)
                shown[view] = chosen[foreground.labels]
                taken[region] |= dilated(shown[view], 2 * SURROUNDINGS)
                total += foreground.contrast[chosen].sum()
        return total, shown

    # In order of time they lie evenly along a path, but one early subject may then block several larger ones.
    orders = list(found), sorted(found, key=lambda view: -largest[view])
    return max(map(pack, orders), key=lambda packed: packed[0])[1]


def _wholeness(coarse: CoarseCanvas, view: int, foreground: Foreground, picture: Mask) -> Array:
    """By label: 1 for a whole subject, less if the picture's edge cuts it, and near 0 if it ends in mid-picture."""
    if not foreground.contrast.any():
        return np.zeros(len(foreground.contrast))
    within = picture[coarse.warped[view].region]
    # Squared differences make a cut through a shadow count for little.
    per_length = _body_sum(foreground, within, 2) / np.sqrt(_body_sum(foreground, within, 0) + 1) + 1
    severed, cropped = (
        1
        / (1 + np.square(_body_sum(foreground, dilated(beyond, _EDGE) & within, 2) / (_EDGE * _HALF_CUT * per_length)))
        for beyond in (~foreground.seen & within, ~within)
    )
    shown = (foreground.contrast > 0) & (per_length > 1)
    return np.asarray(severed * (_CROPPED_WORTH + (1 - _CROPPED_WORTH) * cropped) * shown)


def _body_sum(foreground: Foreground, where: Mask, power: int = 1) -> Array:
    """By label: a power of the difference from the scene, summed over the subject's body."""
    where = where & (foreground.labels > 0)
    weights = foreground.differences[where].astype(float) ** power * np.exp(
        -np.square(foreground.distances[where] / _BODY)
    )
    return np.bincount(foreground.labels[where], weights, len(foreground.contrast)).astype(float)
