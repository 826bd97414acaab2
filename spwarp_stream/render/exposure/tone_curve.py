"""The one tone curve that brings back the highlights which equal exposure would burn out."""

import numpy as np

from ...runtime.types import Array
from ..sampling import ToneCurve

_STILL_DETAIL = 244.0  # grey levels: a place that its frame shows darker than this must not come out brighter
_FULL_CHANNEL = 252.0  # the same for the brightest channel of a pale colour
_PALE = 226.0  # grey levels: saving the channel of any deeper colour, such as a blue sky's, would dull all the picture
_ROUNDING = 3.0  # grey levels by which a brighter place may rise
_MAY_BURN = 0.0005  # of the samples, such as glints
_TOPS = 255 + 2 * 1.25 ** np.arange(22)  # grey levels that a curve may bring down to white, in order of strength
_KNEE_DROP = 1.0  # grey levels below white that the curve takes, for each one above white that it must hold
_LOWEST_KNEE = 96  # grey levels: shadows and middle tones keep their contrast


def fit_tone_curve(as_shot: Array, colours: Array) -> ToneCurve:
    """The gentlest that will do, from the samples' brightness as shot and their (3, N) corrected ``colours``."""
    corrected = colours.mean(axis=0)
    unclipped = (_FULL_CHANNEL * corrected / colours.max(axis=0).clip(1)).clip(_PALE, _STILL_DETAIL)
    limits = np.maximum(as_shot + _ROUNDING, unclipped)
    burnt = (corrected > limits) & (limits < 255)
    curve, values, limits = ToneCurve(), corrected[burnt], limits[burnt]
    for top in _TOPS.tolist():
        if np.count_nonzero(curve(values) > limits) <= _MAY_BURN * len(as_shot):
            break
        curve = ToneCurve(max(255 - _KNEE_DROP * (top - 255), _LOWEST_KNEE), top)
    return curve
