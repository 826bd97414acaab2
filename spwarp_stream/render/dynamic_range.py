"""Keeps exposure compensation within what one image can show.

From sun to shade a scene spans more than that. Equal exposure would burn out one end and blacken
the other, where the camera had exposed both well. So the panorama is multiplied by a factor that
varies slowly over the canvas and cancels the extreme part of the gains. Overlaps still agree,
because all frames share it.
"""

from typing import NamedTuple

import numpy as np

from ..geometry.grid import wrapped
from ..geometry.points import centre, lengths
from ..runtime.types import Array
from .coarse import CoarseCanvas

_MAX_LOG_GAIN = 0.4  # a factor of 1.5 either way: no frame strays far from how the camera exposed it
_HIGHLIGHT_CEILING = 245  # grey levels: a gain may lift a frame's highlights to just short of white
_SMOOTHING_SIGMA = 0.3  # frame diagonals: wide enough that the factor is nearly a plane across one frame
_SMOOTHING_RADIUS = 6  # sigmas: frames further off have no weight to speak of
_ROUNDS = 6  # smoothing cancels only part of the excess each time
_PROBES = np.array([[0, 0], [-0.5, 0], [0.5, 0], [0, -0.5], [0, 0.5]])  # half diagonals: where that plane is fitted


class GainCorrection(NamedTuple):
    """The logarithm of the factor, as a plane over each frame."""

    offsets: Array  # (K,) at the frame's centre
    slopes: Array  # (K, 2) per half diagonal


def compress_gains(coarse: CoarseCanvas, log_gains: Array, highlights: Array) -> GainCorrection:
    """``log_gains`` and ``highlights``, in grey levels, have one entry per keyframe."""
    ceilings = np.log(_HIGHLIGHT_CEILING / np.maximum(highlights, 1)).clip(0, _MAX_LOG_GAIN)
    grids = [warped.grid for warped in coarse.warped.values()]
    probes = np.array([grid(centre(grid.size) + _PROBES * np.hypot(*grid.size) / 2) for grid in grids])
    sigma = _SMOOTHING_SIGMA * np.median([grid.zoom * np.hypot(*grid.size) for grid in grids])
    smoothing = []  # for each frame: the frames near it, and their weights at its probes
    for points in probes:
        distances = lengths(wrapped(points[:, None] - probes[:, 0], grids[0].period)) / sigma
        near = np.flatnonzero(distances[0] < _SMOOTHING_RADIUS)
        gaussian = np.exp(-0.5 * distances[:, near] ** 2) + 1e-12
        smoothing.append((near, gaussian / gaussian.sum(axis=1, keepdims=True)))
    log_factors = np.zeros(probes.shape[:2])
    for _ in range(_ROUNDS):
        corrected = log_gains + log_factors.mean(axis=1)
        excess = corrected - corrected.clip(-_MAX_LOG_GAIN, ceilings)
        log_factors -= [weights @ excess[near] for near, weights in smoothing]
    return GainCorrection(log_factors.mean(axis=1), log_factors @ _PROBES / (_PROBES**2).sum(axis=0))
