"""Whether a dip in a clip's detail is a dissolve: whether one place gives way to another there, in place."""

import numpy as np

from ..features.match.agreement import agreement, contrast_change
from ..features.match.two_view import match_by_appearance, match_guided
from ..geometry.homography import inverted
from .graph import KeyframeGraph

_SAME_CONTRAST = 0.1  # as a logarithm; halfway through a dissolve between like shots, it has fallen by 0.35
_TELLING_OVERLAP = 0.3  # of a frame: in a thinner one, parallax alone can leave nothing alike
_CHANGED = 0.35  # agreement; the two ends of a dissolve have none
_LEAST_CONFIDENCE = 0.2  # share of an overlap's corners that are found again, if the place is the same


def is_dissolve(dip: range, is_clear: bool, graph: KeyframeGraph) -> bool:
    """A dip that is not clear counts only if tracking went through it, from one place into another."""
    features = graph.features
    within = [keyframe for keyframe in features if keyframe in dip]
    middle = dip[len(dip) // 4 : len(dip) - len(dip) // 4]
    links = [link for keyframe in within if keyframe in middle for link in graph.links[keyframe]]
    views = ((features[link.source], features[link.target], link.geometry.target_from_source) for link in links)
    if links and all(contrast_change(*each) < _SAME_CONTRAST for each in views):
        return False  # the camera passed over something bare
    before = max((keyframe for keyframe in features if keyframe < dip.start), default=None)
    after = min((keyframe for keyframe in features if keyframe >= dip.stop), default=None)
    if before is None or after is None:
        return False
    if graph.scene(before) is not graph.scene(after):
        return is_clear
    if match_by_appearance(features[before], features[after]):
        return False  # something passed before the lens
    return any(_is_replaced(keyframe, range(keyframe + 1, after + 1), graph) for keyframe in [before, *within])


def _is_replaced(keyframe: int, later: range, graph: KeyframeGraph) -> bool:
    """Whether tracking led to a later keyframe that overlaps this one, but shows something else."""
    features = graph.features
    for other, (homography, overlap) in graph.neighbours(features[keyframe].size, [(keyframe, np.eye(3))]).items():
        if (
            other in later
            and overlap > _TELLING_OVERLAP
            and agreement(features[keyframe], features[other], homography) < _CHANGED
        ):
            geometry = match_guided(features[other], features[keyframe], inverted(homography))
            if geometry is None or geometry.confidence < _LEAST_CONFIDENCE:
                return True
    return False
