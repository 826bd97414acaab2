"""The ``keep`` and ``avoid`` options on the coarse canvas: where each keyframe must give way to any other."""

from collections.abc import Mapping

import numpy as np

from ..imaging.neighbourhoods import dilated
from ..runtime.types import Array, Mask
from .coarse import CoarseCanvas

_MARGIN = 2  # coarse pixels: a seam and its blending stay this far outside what was chosen


def vetoes(coarse: CoarseCanvas, choices: Mapping[int, Array]) -> dict[int, Mask]:
    """By keyframe, over its box. ``choices`` are as ``Trajectory`` has them."""
    if not choices:
        return {}
    keepers = np.full(coarse.shape, -1, np.int32)
    for margin in (_MARGIN, 0):  # a margin yields to another frame's choice
        for keyframe, choice in choices.items():
            warped = coarse.warped[keyframe]
            kept = dilated(warped.sample(choice > 0), margin) & warped.seen()
            keepers[warped.region] = np.where(kept, keyframe, keepers[warped.region])
    found = {}
    for keyframe, warped in coarse.warped.items():
        keeper = keepers[warped.region]
        avoided = dilated(warped.sample(choices[keyframe] < 0), _MARGIN) if keyframe in choices else False
        found[keyframe] = (avoided | (keeper >= 0)) & (keeper != keyframe)
    return {keyframe: veto for keyframe, veto in found.items() if veto.any()}
