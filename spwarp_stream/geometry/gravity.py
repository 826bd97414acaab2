"""Which way is down, for a camera that turns: from how it was held, from vertical lines and from the horizon.

Each cue has a heavy-tailed likelihood, so the one that is most at one with itself decides. People seldom
roll a camera (Brown and Lowe, 2007), and one who does still pans at an even pitch.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..runtime.types import Array, Lines, Rays, Rotation
from .cameras import Camera
from .points import lengths
from .surfaces import rotation_about_pole

# Costs are negative log likelihoods.
_POSES = 3.0  # independent observations that the cameras are worth: a hand's errors last for several frames
_STEADY_ROLL, _STEADY_PITCH = np.radians(0.7), np.radians(0.4)  # about the best that a hand does
_ANY_ROLL, _ANY_PITCH = np.radians(10), np.radians(6)  # past these, the camera was held any way at all
_GAZE = np.radians(8)  # how far up or down a pan usually looks
_LEVEL_GAZE = np.radians(2.5)  # how well a gaze that is meant to be level is
_ON_ITS_SIDE = 0.7  # sine of the roll, about 45°, past which a frame is taken to be stored on its side
_LINE_NOISE = np.radians(0.6)  # of a line's direction, with how far from plumb things are built
_LINE_WEIGHT = 3.0  # for lines as long as the diagonal, in all, in each frame
_HORIZON_WEIGHT = 12.0  # likewise, for one on the horizon, which fixes two angles where a vertical fixes one
_HORIZON_LENGTH = 0.5  # of the diagonal: a shorter line counts less, since it may be any level edge
_MOST_GAIN = 12.0  # past this, lines count less and less: those of one wall share their errors
_MOST_LINES = 300  # the longest; more add time and no precision
_CROSSED_LINES = 24  # the longest: where any two meet may be the vanishing point
_MEANT_TILT = np.radians(15)  # cameras and path that both lean further were meant to
_STARTS = 3  # of the search, from the cameras and as many more from the lines
_SEARCH_STEPS = np.radians([1.5, 0.4, 0.1])  # each grid reaches past the step of the one before
_SEARCH_GRID = np.stack(np.meshgrid(np.arange(-4, 5), [0], np.arange(-4, 5)), axis=-1).reshape(-1, 3)


class WorldLines(NamedTuple):
    """Straight lines as a turning camera sees them."""

    ends: Rays  # (M, 2, 3) of unit length
    lengths: Array  # as shares of a frame's diagonal

    @classmethod
    def seen_by(cls, cameras: Mapping[int, Camera], lines: Mapping[int, Lines]) -> "WorldLines":
        ends = [_unit(cameras[keyframe].rays(each)) for keyframe, each in lines.items()]
        shares = [lengths(each[:, 1] - each[:, 0]) / np.hypot(*cameras[k].size) for k, each in lines.items()]
        return cls(np.concatenate([np.zeros((0, 2, 3)), *ends]), np.concatenate([[], *shares]))

    @property
    def normals(self) -> Rays:
        return _unit(np.cross(self.ends[:, 0], self.ends[:, 1]))

    def leans(self, downs: Rays) -> Array:
        """(N, M): the sine of the angle by which each line misses each vanishing point."""
        return np.asarray(downs @ self.normals.T / np.sqrt(1.001 - (downs @ _unit(self.ends.sum(axis=1)).T) ** 2))

    def heights(self, downs: Rays) -> Array:
        """(N, M): the sine of the angle by which the further end of each line misses each horizon."""
        return np.asarray(np.maximum(*(np.abs(downs @ self.ends[:, end].T) for end in (0, 1))))


def estimate_gravity(axes: Rotation, lines: WorldLines, opens_upright: bool = False) -> Rays:
    """``axes`` are (K, 3, 3) cameras whose rows are their right, down and forward.

    Most of them are taken to be about upright, or with ``opens_upright`` the first, however far the others roll.
    """
    upright = slice(1 if opens_upright else None)
    longest = np.argsort(-lines.lengths, kind="stable")[:_MOST_LINES]
    lines = WorldLines(lines.ends[longest], lines.lengths[longest])

    def costs(downs: Rays, blur: float) -> Array:
        gains = _line_gains(lines, downs, blur) / len(axes)
        return np.asarray(_pose_costs(axes, upright, downs, blur) - _MOST_GAIN * np.log1p(gains / _MOST_GAIN))

    normals = lines.normals[:_CROSSED_LINES]
    first, second = np.triu_indices(len(normals), 1)
    crossings = _unit(np.cross(normals[first], normals[second]))
    starts = _candidates(axes, upright)
    starts = np.vstack([starts, crossings[np.abs(crossings @ starts.T).max(axis=1) > np.cos(_MEANT_TILT)]])
    candidates = starts[np.argsort(costs(starts, _SEARCH_STEPS[0]), kind="stable")[:_STARTS]]
    candidates = np.vstack([candidates, starts[:_STARTS]])
    for step in _SEARCH_STEPS:
        grids = [(_SEARCH_GRID * step + (0, 1, 0)) @ rotation_about_pole(down, axes[0, 2]) for down in candidates]
        around = _unit(np.array(grids))
        found = costs(around.reshape(-1, 3), step / 2).reshape(len(around), -1)
        best = np.argsort(found.min(axis=1), kind="stable")[:_STARTS]
        candidates = around[best, found[best].argmin(axis=1)]
    return np.asarray(candidates[0] if (axes[upright, 1] @ candidates[0]).sum() > 0 else -candidates[0])


def _candidates(axes: Rotation, upright: slice) -> Rays:
    """Where the search starts: the cameras' own down, and what is perpendicular to their rights or their gazes."""
    right, down, ahead = axes.swapaxes(0, 1)
    agreeing = down[np.sort(down[upright] @ down.T, axis=1)[:, len(down) // 2].argmax()]
    usual = _unit(down[down @ agreeing > _ON_ITS_SIDE].sum(axis=0))
    unrolled = np.linalg.eigh(right.T @ right + (_STEADY_ROLL / _GAZE) ** 2 * ahead.T @ ahead)[1][:, 0]
    pan_axis = np.linalg.eigh(ahead.T @ ahead + _GAZE**2 * (np.eye(3) - np.outer(usual, usual)))[1][:, 0]
    return np.array([usual, unrolled, pan_axis])


def _pose_costs(axes: Rotation, upright: slice, downs: Rays, blur: float) -> Array:
    across, along, pitches = np.moveaxis(axes @ downs.T, 1, 0)
    on_its_side = np.abs(across) > np.maximum(np.abs(along), _ON_ITS_SIDE)
    rolls, pitches = np.asarray(np.where(on_its_side, along, across)), np.arcsin(pitches.clip(-1, 1))
    usual = np.median(pitches, axis=0)
    spreads = _spread(rolls, np.hypot(_STEADY_ROLL, blur), _ANY_ROLL)
    spreads += _spread(pitches - usual, np.hypot(_STEADY_PITCH, blur), _ANY_PITCH)
    costs = _POSES * spreads + np.log(pitches**2 + _LEVEL_GAZE**2).mean(axis=0) / 2
    return np.where(on_its_side[upright].mean(axis=0) > 1 / 2, np.inf, costs)


def _spread(angles: Array, least: float, most: float) -> Array:
    """The logarithm of their mean size over the cameras, which is Laplace's likelihood. It levels off at both ends."""
    return np.asarray(np.log((np.hypot(angles, least) / np.hypot(angles, most)).mean(axis=0)))


def _line_gains(lines: WorldLines, downs: Rays, blur: float) -> Array:
    variance = _LINE_NOISE**2 + blur**2
    gains = _LINE_WEIGHT / (1 + lines.leans(downs) ** 2 / variance) @ lines.lengths
    spans = lines.lengths * np.minimum(lines.lengths / _HORIZON_LENGTH, 1)
    return np.asarray(gains + _HORIZON_WEIGHT / (1 + lines.heights(downs) ** 2 / variance) @ spans)


def _unit(rays: Rays) -> Rays:
    return np.asarray(rays / np.maximum(np.linalg.norm(rays, axis=-1, keepdims=True), 1e-12))
