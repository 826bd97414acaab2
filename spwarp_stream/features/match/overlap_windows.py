"""How two placed frames still differ, window by window: the photometric term, solved for a shift in each window.

A window fixes the shift only across its edges, so it counts by its structure tensor. A horizon or a door frame thus
ties two frames together although it has no corner.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...geometry.grid import Grid
from ...geometry.homography import Matches, fit_homography, jacobians
from ...geometry.points import inside
from ...imaging.pyramid import Pyramid, blur
from ...imaging.resizing import resize_nearest
from ...runtime.types import Array, Mask, Points
from ..flow import WINDOW
from ..lattice_flow import LatticeFlow, LatticeFlowOptions


@dataclass(frozen=True)
class WindowOptions:
    half_detail: float = 2.5  # grey levels per pixel: a gradient that counts half, since noise has about a third
    least_detail: float = 0.1  # of a full weight: a flatter window is not searched for
    correlations: tuple[float, float] = (0.7, 0.93)  # between which a window's weight rises from 0 to 1
    sure: float = 0.93  # correlation: a window above it is not searched for again
    near_levels: int = 2  # of the pyramid: reach 6 pixels from where the meshes put a window,
    wide_levels: int = 4  # and 24, for what the sparse matches missed
    fewest: int = 12  # windows, to fit their shape


WINDOWS = WindowOptions()
_FLOW = LatticeFlowOptions(WINDOWS.correlations, fill=(), median_filter=False)


@dataclass(frozen=True)
class GreyFrame:
    pyramid: Pyramid
    valid: Mask | None  # of any size that spans the frame

    @cached_property
    def _tensor(self) -> Array:
        """(3, h, w) at a quarter of the size: the mean products of the gradients xx, xy and yy over a window."""
        image = self.pyramid.level(0)
        rising, falling = image[1:, 1:] - image[:-1, :-1], image[:-1, 1:] - image[1:, :-1]
        across, down = (rising + falling) / 2, (rising - falling) / 2
        return np.array(
            [blur(blur(a * b, 1, 2), WINDOW / 8, 2) for a, b in ((across, across), (across, down), (down, down))]
        )

    def edges(self, points: Points) -> tuple[Points, Array]:
        """The unit normal of each window's main edge, and (N, 2) weights from 0 to 1: across the edge and along it."""
        x, y = np.rint(points / self.pyramid.step / 4).astype(int).clip(0, np.array(self._tensor.shape[:0:-1]) - 1).T
        xx, xy, yy = self._tensor[:, y, x].astype(float)
        angle, spread = np.arctan2(2 * xy, xx - yy) / 2, np.hypot(xx - yy, 2 * xy)
        strong, weak = (xx + yy + spread) / 2, (xx + yy - spread) / 2
        # Along a strong edge, a little of its own strength passes for texture.
        energies = np.column_stack([strong, np.maximum(weak - strong / 20, 0)])
        return np.column_stack([np.cos(angle), np.sin(angle)]), energies / (energies + WINDOWS.half_detail**2)

    def shows(self, points: Points, size: tuple[int, int]) -> Mask:
        """Whether each point's window lies on usable pixels."""
        shown = inside(points, size, WINDOW / 2 * self.pyramid.step[0])
        if self.valid is not None:
            cells = np.ceil(size / self.pyramid.step / (WINDOW / 2)).astype(int)
            clear = blur(resize_nearest(self.valid, tuple(cells)).astype(np.float32), 0.7) > 0.9
            x, y = (np.nan_to_num(points) / size * cells).astype(int).clip(0, cells - 1).T
            shown &= clear[y, x]
        return shown


class Windows(NamedTuple):
    """Of one frame, found in another."""

    points: Points
    found: Points  # in the other frame
    shapes: Array  # (N, 2, 2): from a step in the other frame to the same step in this one
    normals: Points
    weights: Array  # (N, 2): for the normal, and for its perpendicular


def find_windows(
    own: GreyFrame, other: GreyFrame, grids: tuple[Grid, Grid], vertices: Points, wanted: Mask
) -> Windows | None:
    """At the ``wanted`` vertices of a lattice over the ``own`` frame. None if the frames share too few."""
    normals, weights = own.edges(vertices[wanted])
    usable = (weights[:, 0] > WINDOWS.least_detail) & own.shows(vertices[wanted], grids[0].size)
    wanted, predicted = _subset(wanted, usable), np.zeros(vertices.shape)
    predicted[wanted] = grids[1].inverse(grids[0](vertices[wanted]))
    wanted = _subset(wanted, other.shows(predicted[wanted], grids[1].size))
    if np.count_nonzero(wanted) < WINDOWS.fewest:
        return None
    predicted[~wanted] = 0
    shape = fit_homography(Matches(vertices[wanted], predicted[wanted]))
    flow = LatticeFlow(own.pyramid, other.pyramid, vertices, predicted, _FLOW)
    flow.search(wanted, shape, WINDOWS.near_levels)
    flow.search(wanted & (flow.correlations < WINDOWS.correlations[0]), shape, WINDOWS.wide_levels)
    flow.propagate(wanted, shape, WINDOWS.sure, (2, 1))
    found = predicted + flow.offsets
    wanted &= flow.weights() > 0
    wanted = _subset(wanted, other.shows(found[wanted], grids[1].size))
    points, found = vertices[wanted], found[wanted]
    normals, weights = own.edges(points)
    weights *= flow.weights()[wanted, None]
    shapes = np.linalg.inv(jacobians(shape, points))
    return Windows(points, found, shapes, normals, weights)


def _subset(marked: Mask, kept: Mask) -> Mask:
    """``kept`` has a value for each marked element."""
    subset = np.zeros_like(marked)
    subset[marked] = kept
    return subset
