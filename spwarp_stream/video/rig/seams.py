"""A rig's seams: minimum cuts that stay where they are until something comes near them.

The cameras are laid down in order, so each but the first has one seam, against all those before it.
"""

from collections.abc import Sequence

import numpy as np

from ...imaging.neighbourhoods import dilated, neighbour_sums
from ...imaging.pyramid import blur
from ...render.seams.mincut import banded_cut
from ...runtime.types import Array, Mask
from ..lattice import View, window_around
from .overlaps import INSIDE, largest_gap

# Costs are per node, in grey levels of difference across the seam.
_COST_STEPS = 32  # per grey level: the cut works in whole numbers
_LENGTH_COST = 2.0  # where the sides agree: keeps a seam short
_BORDER_COST, _BORDER_WIDTH = 8.0, 3  # at a frame's border, falling to 0 over that many nodes: blending needs room
_OFF_CENTRE_COST = 0.3  # for a node that is taken from the frame in which it lies further out
_CHANGE_COST = 0.3  # for a node that changes sides: a seam moves no further than it must
_INTRUDER_COST = 40.0  # on something that has come into the overlap, and between the two places where it is seen
_CLEARANCE = 2  # nodes that a seam keeps from a difference, which covers the width of the blend

_INTRUDER_GAP = 16.0  # grey levels above a node's usual difference
_USUAL_RISE, _USUAL_FALL = 0.005, 0.2  # per moment: what stands still for some seconds becomes part of the scene
_ALARM = 10.0  # grey levels by which a node of the seam must have become dearer for the seam to be cut again
_LEAST_SAVING = 100.0  # summed along the seam, for that cut to be taken: a fingertip costs more
_REVIEW_MOMENTS, _WORTHWHILE = 15, 0.7  # so often, a seam that costs at most this share of the present one is taken
_BLEND_SIGMA = 0.8  # nodes
_FADE_STEP = 0.2  # of opacity per moment where the sides look alike; where they do not, a fade would show a ghost


class Seams:
    def __init__(self, count: int, shape: tuple[int, int]) -> None:
        self._seams = [_Seam(shape) for _ in range(count - 1)]

    def place(self, views: Sequence[View]) -> None:
        """At the start, and whenever a camera has shifted."""
        depth, feather = views[0].depth, views[0].feather
        for seam, view in zip(self._seams, views[1:], strict=True):
            seam.place(depth, feather, view)
            depth, feather = np.maximum(depth, view.depth), np.maximum(feather, view.feather)

    def update(self, colours: Sequence[Array]) -> list[Array]:
        """Each camera's opacity at the next moment, from their corrected colours. 0 where a camera is hidden."""
        mosaic, opacities = colours[0], [np.ones(colours[0].shape[1:], np.float32)]
        for seam, above in zip(self._seams, colours[1:], strict=True):
            opacities.append(seam.update(mosaic, above))
            if seam is not self._seams[-1]:
                mosaic = np.where(opacities[-1] > 0.5, above, mosaic)
        shows = np.ones(opacities[0].shape, bool)
        for camera in reversed(range(len(opacities))):
            opacities[camera], shows = opacities[camera] * dilated(shows, 1), shows & (opacities[camera] < 1)
        return opacities


class _Seam:
    def __init__(self, shape: tuple[int, int]) -> None:
        self._taken = np.zeros(shape, bool)  # by the upper camera
        self._opacity = np.zeros(shape, np.float32)
        self._usual = np.full(shape, 255, np.float32)  # the difference between the two sides
        self._cost_at_cut = np.zeros(shape, np.float32)
        self._moments = 0

    def place(self, depth: Array, feather: Array, view: View) -> None:
        """``depth`` and ``feather`` are the greatest among the cameras underneath."""
        free = np.minimum(depth, view.depth) > INSIDE
        forced = (view.depth > depth) & ~free
        self._taken = np.where(free, self._taken, forced)
        self._opacity = np.where(free, self._opacity, forced).astype(np.float32)
        self._window = window = window_around(free, 1) if free.any() else np.s_[:0, :0]
        self._free, self._forced = free[window], forced[window]
        to_border = np.minimum(depth, view.depth)[window]
        self._least_cost = _LENGTH_COST + _BORDER_COST * np.maximum(1 - to_border / _BORDER_WIDTH, 0)
        self._centrality = ((view.feather - feather) / np.maximum(view.feather + feather, 1e-6))[window] * self._free
        # Parallax lies along the line between the cameras, and so most likely across their overlap.
        inside = np.where(self._free, self._centrality, np.nan)
        down, across = (np.nansum(np.abs(np.diff(inside, axis=axis))) for axis in (0, 1))
        self._across = int(across >= down)

    def update(self, under: Array, above: Array) -> Array:
        window = self._window
        if not self._free.size:
            return self._opacity
        gaps = largest_gap(under[:, window[0], window[1]] - above[:, window[0], window[1]]) * self._free
        intruders = self._intruders(gaps)
        nearby = dilated(gaps, _CLEARANCE)
        cost = (0.5 * (gaps + nearby) + _INTRUDER_COST * intruders + self._least_cost) * self._free
        self._move_if_worthwhile(cost)
        wanted = np.where(self._free, blur(self._taken[window].astype(np.float32), _BLEND_SIGMA), self._forced)
        step = np.where(intruders | (nearby > 2 * _INTRUDER_GAP) | (self._moments == 0), 1, _FADE_STEP)
        opacity = self._opacity[window]
        opacity += (wanted.round(2) - opacity).clip(-step, step)
        self._moments += 1
        return self._opacity

    def _intruders(self, gaps: Array) -> Mask:
        """A near thing is at two places. A seam between those would lose it, though the sides agree there."""
        usual = self._usual[self._window]
        new = gaps > usual + _INTRUDER_GAP
        rate = np.where(gaps > usual, _USUAL_RISE, _USUAL_FALL if self._moments else 1)
        usual += rate * (gaps - usual) * self._free
        solid = ~dilated(~new, 1)  # misalignment leaves only thin lines
        if not solid.any():
            return solid
        after = np.logical_or.accumulate(solid, axis=self._across)
        before = np.flip(np.logical_or.accumulate(np.flip(solid, self._across), axis=self._across), self._across)
        return dilated(after & before, 1 + _CLEARANCE)

    def _move_if_worthwhile(self, cost: Array) -> None:
        taken, cost_at_cut = self._taken[self._window], self._cost_at_cut[self._window]
        on_seam = self._on_seam(taken)
        urgent = not self._moments or ((cost - cost_at_cut)[on_seam] > _ALARM).any()
        if urgent or self._moments % _REVIEW_MOMENTS == 0:
            # A node beside a part that only one side covers pays for a seam unless it joins that side.
            beside = neighbour_sums((2 * self._forced.astype(np.float32) - 1) * ~self._free)
            preference = 2 * cost * beside + _OFF_CENTRE_COST * self._centrality
            preference += _CHANGE_COST * (2 * taken - 1) * self._free if self._moments else 0
            cut = banded_cut(preference * _COST_STEPS, cost * _COST_STEPS, self._free) | self._forced
            now, then = cost[on_seam].sum(), cost[self._on_seam(cut)].sum()
            if not self._moments or then < (now - _LEAST_SAVING if urgent else _WORTHWHILE * now):
                taken[:] = cut
            cost_at_cut[:] = cost if urgent else np.minimum(cost, np.where(on_seam, cost_at_cut, cost))

    def _on_seam(self, taken: Mask) -> Mask:
        return np.asarray(dilated(taken, 1) & dilated(~taken, 1) & self._free)
