"""Whether a clip shows travel past things at very different depths, judged by the flow between a few of its views."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...features.dense_flow import DenseFlow
from ...geometry.grid import lattice
from ...geometry.homography import Matches, fit_homography, project
from ...geometry.points import mil
from ...imaging.neighbourhoods import dilated
from ...runtime.types import Mask
from .rectification import level_motion

# Motions are shares of the shift.
_LEAST_DEPTH = 0.035  # that a homography leaves in most columns: a mesh absorbs less without bending things
_DEEP_ROWS = 0.85  # the quantile of a column's rows that must be off by that much
_COST_OF_ACROSS = 2  # in depth: pieces cannot follow a camera that also moves forward, or a crowd that moves by itself
_COST_IN_A_TURN = 8  # likewise, where a narrow turn fits the corners: what it misses is then likelier to be a subject
_MOST_DETAIL = 0.7  # the quantile that stands for most of it
_POST_SPEED, _POST_HEIGHT = 1.4, 0.6  # a post is this much faster than the scene, over this share of a column
_FEWEST_WITH_POSTS, _POST_DEPTH = 2, 0.12  # flows, since one may be a passer-by; and the depth that they count as
_SLOW, _FAST = 0.4, 0.7  # a followed subject drifts by less than the one, and the scene moves by more than the other
_FEWEST_ABOVE = 3  # lattice points: fewer are a mismatch, or a twig
_LASTING, _SUBJECT_AREA = 0.6, 0.005  # of the flows, and of the frame: a gap between near things does not stay put
_SURE = 0.3  # of ``DenseFlow.found``
_LOSS_SCALE = 1  # mil: the flow's own error


class _Evidence(NamedTuple):
    followed: Mask  # on the lattice
    depth: float = 0.0  # in a typical column
    across: float = np.inf
    has_post: bool = False


def passes_near_things(flows: Sequence[DenseFlow], fits_a_turn: bool) -> bool:
    """Not if a subject is followed, which pieces would show many times."""
    followed, depths, across, posts = map(np.array, zip(*map(_evidence, flows), strict=True))
    if np.mean(followed.mean(axis=0) > _LASTING) > _SUBJECT_AREA:
        return False
    depth = np.median(depths) + _POST_DEPTH * (posts.sum() >= _FEWEST_WITH_POSTS)
    return bool(depth - (_COST_IN_A_TURN if fits_a_turn else _COST_OF_ACROSS) * np.median(across) > _LEAST_DEPTH)


def _followed(slow: Mask, fast: Mask, rows: int) -> Mask:
    """What is slow in front of the scene. The far distance is slow too, but lies above all that is fast."""
    above = fast.cumsum(axis=rows)
    if rows:  # the camera travels along y, so either side may be the far one
        above = np.minimum(above, above[:, -1:] - above)
    return np.asarray(dilated(slow & (above >= _FEWEST_ABOVE), 1))


def _evidence(flow: DenseFlow) -> _Evidence:
    size, landed = flow.grid.size, flow.grid.vertices
    points, sure, cornered = lattice(size, flow.grid.cells), flow.found.max(axis=2) > _SURE, flow.found.min(2) > _SURE
    if cornered.sum() < points.shape[1]:
        return _Evidence(np.zeros_like(sure))
    motion, direction = level_motion(flow)
    shift, rows = max(np.median(motion.real[cornered]), 1), int(abs(direction.imag) > abs(direction.real))
    homography = fit_homography(Matches(points[sure], landed[sure]), _LOSS_SCALE * mil(size))
    misses = np.abs((project(homography, points) - landed) @ (direction.real, direction.imag)) * sure
    across, along = (np.quantile(np.abs(part[cornered]), _MOST_DETAIL) for part in (motion.imag, motion.real))
    return _Evidence(
        _followed(sure & (motion.real < _SLOW * shift), sure & (motion.real > _FAST * shift), rows),
        float(np.median(np.quantile(misses, _DEEP_ROWS, axis=rows)) / shift),
        float(across / max(along, 1)),
        bool((sure & (motion.real > _POST_SPEED * shift)).mean(axis=rows).max() > _POST_HEIGHT),
    )
