"""Which appearances of the subjects the picture shows."""

from collections.abc import Mapping

import numpy as np

from ..imaging.neighbourhoods import dilated
from ..runtime.types import Array, Mask
from .coarse import CoarseCanvas
from .foreground import Foreground

SURROUNDINGS = 5  # coarse pixels that come with a subject, for its faint parts: spokes, hair, a shadow
_EDGE = 2  # coarse pixels: a subject this near an edge is cut by it
_BODY = 12.0  # coarse pixels from what was seen to move, over which a part fades into a wake, a shadow or parallax
_HALF_CUT = 60.0  # grey levels times coarse pixels, along an edge: about a wrist. It halves an appearance's worth
_WHOLE = 0.7  # of the full worth, for a trail
_SEVERED = 0.1  # likewise: with less, it is better left out
_CROPPED_WORTH = 0.2  # of an appearance that the picture's edge cuts
_CENTRE_PREFERENCE = 0.4  # the share of its worth that an appearance loses at the picture's end
_UNAVOIDABLE_WORTH = 4  # more, where no view shows the scene instead: any other choice leaves a second subject there
_FRAGMENT = 0.35  # of a typical appearance's contrast: less is a part of a subject, or a speck

Shown = dict[int, Mask]  # by view, over its box


def show_once(coarse: CoarseCanvas, found: Mapping[int, Foreground], picture: Mask) -> Shown:
    """The subjects of one moment, so that none can appear twice. ``picture`` is what the crop will leave."""
    rows, columns = np.nonzero(picture)
    middle, reach = np.array([columns.mean(), rows.mean()]), np.hypot(np.ptp(rows), np.ptp(columns)) / 2 + 1
    unavoidable = picture.copy()
    for view, foreground in found.items():
        unavoidable[coarse.warped[view].region] &= (foreground.labels > 0) | ~foreground.seen
    wholeness = {view: _wholeness(coarse, view, foreground, picture) for view, foreground in found.items()}

    def worth(view: int) -> float:
        warped, foreground = coarse.warped[view], found[view]
        distance = min(np.hypot(*(np.add(warped.box[:2], warped.box[2:]) / 2 - middle)) / reach, 1)
        bodies = _body_contrast(foreground, picture[warped.region]) + _UNAVOIDABLE_WORTH * _body_contrast(
            foreground, unavoidable[warped.region]
        )
        bodies /= warped.grid.zoom**2  # in the frame's own pixels, so that detail counts and enlargement does not
        return float(bodies @ wholeness[view] * (1 - _CENTRE_PREFERENCE * distance) * min(foreground.sharpness, 1) ** 2)

    view = max(found, key=worth)
    chosen = wholeness[view] > _SEVERED
    return {view: chosen[found[view].labels]} if chosen.any() else {}


def show_trail(coarse: CoarseCanvas, found: Mapping[int, Foreground], picture: Mask) -> Shown:
    """In order of time, each whole appearance that has room beside those before."""
    whole = {view: _wholeness(coarse, view, foreground, picture) > _WHOLE for view, foreground in found.items()}
    largest = [(foreground.contrast * whole[view]).max() for view, foreground in found.items()]
    typical = np.median([contrast for contrast in largest if contrast] or 0)
    taken, shown = np.zeros(coarse.shape, bool), {}
    for view, foreground in found.items():
        region = coarse.warped[view].region
        chosen = whole[view] & (foreground.shares(taken[region]) == 0) & (foreground.contrast > _FRAGMENT * typical)
        if chosen.any():
            shown[view] = chosen[foreground.labels]
            taken[region] |= dilated(shown[view], 2 * SURROUNDINGS)
    return shown


def _wholeness(coarse: CoarseCanvas, view: int, foreground: Foreground, picture: Mask) -> Array:
    """By label: 1 if whole, less if the picture's edge cuts it, and towards 0 if it would end in mid-picture."""
    within = picture[coarse.warped[view].region]
    severed, cropped = (
        _HALF_CUT / (_HALF_CUT + _body_contrast(foreground, dilated(beyond, _EDGE) & within) / _EDGE)
        for beyond in (~foreground.seen & within, ~within)
    )
    return np.asarray(severed * (_CROPPED_WORTH + (1 - _CROPPED_WORTH) * cropped) * (foreground.contrast > 0))


def _body_contrast(foreground: Foreground, where: Mask) -> Array:
    """By label."""
    where = where & (foreground.labels > 0)
    weights = foreground.differences[where] * np.exp(-np.square(foreground.distances[where] / _BODY))
    return np.bincount(foreground.labels[where], weights, len(foreground.contrast))
