"""Where each place of one frame is in the next, whatever its depth: a lattice flow from several guesses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.grid import Grid, lattice
from ..geometry.homography import centre_shift, jacobians, project
from ..geometry.points import centre, inside
from ..imaging.neighbourhoods import dilated
from ..imaging.pyramid import Pyramid, blur
from ..imaging.resizing import resize_nearest
from ..runtime.types import Array, Homography, Mask, Size
from .flow import MATCH_CORRELATION, WINDOW
from .lattice_flow import FillPass, LatticeFlow, LatticeFlowOptions

_SPACING = 8  # pixels of the pyramid: windows overlap, so that a thin post cannot slip between them
_WIDE_LEVELS, _NEAR_LEVELS = 4, 2  # of the pyramid: for a guess that ignores depth, and for a neighbour's
_SURE = 0.95  # correlation: a window above it is not tried again
_NEIGHBOUR_STEPS = 4, 1  # lattice points: coarse windows blur a depth edge over the first, and fine ones the second
_HALF_DETAIL = 2.5  # grey levels per pixel: a window with this gradient counts half, since noise has about a third
_FILL_WEIGHT = 0.03  # of a sure window: the say that wider surroundings have
_FLOW = LatticeFlowOptions(
    correlations=(MATCH_CORRELATION, MATCH_CORRELATION),
    fill=tuple(FillPass(sigma, _FILL_WEIGHT) for sigma in (np.inf, 6, 2, 0.6)),
    median_filter=True,
)


@dataclass(frozen=True)
class DenseFlow:
    """The arrays have the shape of the grid's lattice."""

    grid: Grid  # from the source to the target
    guess: Homography
    found: Array  # (..., 2) from 0 to 1: how much detail fixes the flow along x and along y
    lost: Array  # from 0 to 1: how much detail was not found, as at the edge of a near thing
    hidden: Mask  # by what is ignored, in either frame


def dense_flow(
    source: Pyramid, target: Pyramid, size: Size, guess: Homography, ignored: Sequence[Mask] = ()
) -> DenseFlow:
    """Each ``ignored`` mask spans both frames, at any size."""
    height, width = source.level(0).shape
    points = lattice(size, (max(width // _SPACING, 2), max(height // _SPACING, 2)))
    planar, detail = project(guess, points), _detail(source, points)
    hidden = np.zeros(points.shape[:2], bool)
    for mask in ignored:
        cells = dilated(resize_nearest(mask, points.shape[1::-1]), 1)
        x, y = np.moveaxis(np.rint(planar / size * cells.shape[::-1]).astype(int), -1, 0)
        hidden |= cells | cells[y.clip(0, len(cells) - 1), x.clip(0, cells.shape[1] - 1)]
    detail[hidden] = 0
    flow, textured = LatticeFlow(source, target, points, planar, _FLOW), detail.max(axis=2) > _FILL_WEIGHT
    flow.search(textured, guess, _NEAR_LEVELS)
    flow.search(textured & (flow.correlations < _SURE), guess, _WIDE_LEVELS)
    # What stands upright on sheared ground keeps its shape, and the far distance or a followed subject hardly moves.
    rigid = _rigid(guess, size)
    for share, levels in ((1, _WIDE_LEVELS), (0, _NEAR_LEVELS)):
        starts = project(rigid, points) - planar - (1 - share) * np.array(centre_shift(rigid, size))
        flow.search(textured & (flow.correlations < MATCH_CORRELATION), rigid, levels, starts)
    flow.propagate(textured, guess, _SURE, _NEIGHBOUR_STEPS)

    landed, weights, margin = flow.landed(detail), flow.weights(), WINDOW / 2 * source.step[0]
    visible = inside(points, size, margin) & inside(landed, size, margin)
    lost = detail.max(axis=2) * ((weights == 0) & visible)
    return DenseFlow(Grid(size, landed), guess, detail * (weights > 0)[..., None], lost, hidden)


def _rigid(homography: Homography, size: Size) -> Homography:
    """Its shift at the centre, and the turn of a line along that shift, which parallax does not change."""
    middle, shift = centre(size), np.array(centre_shift(homography, size))
    turn = np.exp(1j * np.angle(jacobians(homography, middle[None])[0] @ shift @ (1, 1j) * (shift @ (1, -1j))))
    linear = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]])
    return np.vstack([np.column_stack([linear, middle + shift - linear @ middle]), (0, 0, 1)])


def _detail(pyramid: Pyramid, points: Array) -> Array:
    """From 0 to 1 at each point: how strong its window's gradients are, along x and along y."""
    image = pyramid.level(0)
    energies = [blur(np.square(np.diff(image, axis=axis)), WINDOW / 4, 2) for axis in (1, 0)]
    x, y = np.moveaxis((points + 0.5) / pyramid.step / 2, -1, 0).astype(int)
    energy = np.stack([each[y.clip(0, len(each) - 1), x.clip(0, each.shape[1] - 1)] for each in energies], axis=-1)
    return np.asarray(energy**2 / (energy**2 + _HALF_DETAIL**4))
