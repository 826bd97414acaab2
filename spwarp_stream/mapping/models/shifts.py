"""Frames that are only shifted. Their adjustment is linear, and needs one step for each link."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ...geometry.cameras import Camera, normaliser
from ...geometry.points import lengths, mil
from ...runtime.types import Points
from ..adjustment.adjuster import Adjuster
from ..motion import Shifts


@dataclass(frozen=True)
class ShiftOptions:
    loss_scales: tuple[float, ...] = (30, 5, 1)  # pixels, by round: a link that misses by this counts half
    outlier: float = 10  # mil beyond four times the median miss: such a link is false
    whole_pixel: float = 0.06  # pixels: a shift that is nearer to a whole one cannot be told from it, and copies values
    exact: float = 0.35  # pixels, that the median match of a link may miss a pure shift by, noise aside
    mostly: float = 0.9  # of the links


SHIFTS = ShiftOptions()


def fit_shifts(adjuster: Adjuster) -> Shifts:
    links, sizes, root = adjuster.links, adjuster.sizes, adjuster.camera_index[adjuster.root]
    steps = np.array([np.median(link.matches.source - link.matches.target, axis=0) for link in links])
    entries = np.tile([-1.0, 1.0], len(links)), adjuster.ends.ravel(), 2 * np.arange(len(links) + 1)
    rows = scipy.sparse.csr_array(entries, shape=(len(links), len(sizes)))
    held, weights = scipy.sparse.diags_array(1.0 * (np.arange(len(sizes)) == root)), np.ones(len(links))
    for scale in (*SHIFTS.loss_scales, SHIFTS.loss_scales[-1]):
        weighted = rows.T @ scipy.sparse.diags_array(weights)
        corners = scipy.sparse.linalg.splu((weighted @ rows + held).tocsc()).solve(weighted @ steps)
        misses = lengths(rows @ corners - steps)
        weights = 1 / (1 + (misses / (scale + np.median(misses))) ** 2)
    corners = np.where(np.abs(corners - corners.round()) < SHIFTS.whole_pixel, corners.round(), corners)
    used = adjuster.in_tree | (misses < 4 * np.median(misses) + SHIFTS.outlier * mil(sizes[adjuster.root]))
    pixels_from_world = np.linalg.inv(normaliser(sizes[adjuster.root]))

    def camera(keyframe: int, corner: Points) -> Camera:
        shift = np.array([[1, 0, -corner[0]], [0, 1, -corner[1]], [0, 0, 1]])
        return Camera(sizes[keyframe], normaliser(sizes[keyframe]) @ shift @ pixels_from_world)

    cameras = {keyframe: camera(keyframe, corner) for keyframe, corner in zip(sizes, corners, strict=True)}
    return Shifts(cameras, [link for link, is_used in zip(links, used, strict=True) if is_used])


def are_pure_shifts(shifts: Shifts, adjuster: Adjuster) -> bool:
    """Whether all but the odd link fit about as well as their own homographies do."""
    errors = np.array([shifts.link_error(link) for link in adjuster.links])
    floor = SHIFTS.exact / mil(adjuster.sizes[adjuster.root])
    return bool(np.mean(errors < floor + np.minimum(adjuster.parallax_residual, floor)) > SHIFTS.mostly)
