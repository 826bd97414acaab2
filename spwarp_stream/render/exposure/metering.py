"""Gives back the exposure that the camera chose, so that each part of the picture looks about as its own frames do.

A camera opens up for shade and closes down for sun. Equal exposure would undo that, and leave one end bleached and the
other muddy. So the picture is multiplied by a factor that varies slowly over the canvas. Overlaps still agree, since
all frames share that factor. A change of exposure that did not follow the scene, such as a fade, is not given back.
"""

from collections.abc import Callable

import numpy as np

from ...geometry.grid import Grid, lattice, wrapped
from ...geometry.points import lengths
from ...runtime.types import Array
from .overlaps import Samples
from .photometry import Photometry
from .residuals import NODES, at_samples

_HIGHLIGHT_QUANTILE = 0.95  # of a frame: cameras meter for the mean, or for this
_UNNOTICED = 0.15  # log gain: a part that is this near to its frames' exposure is left as it is
_WELL_EXPOSED, _EXPOSURE_SIGMA = (
    135,
    50,
)  # grey levels: a frame's exposure counts where it shows a place about so bright
_LEAST_SPREAD = 0.05  # log brightness between views: with less, a scene gives a camera nothing to follow
_FAIRLY_LIT = 0.5  # of the typical frame's ``well_lit``: the exposure of a worse frame is no choice to go back to
_SMOOTHING_SIGMA = 0.15  # frame diagonals: a narrower change of brightness would show as a band in the sky
_SMOOTHING_RADIUS = 9  # sigmas between two frames' centres: past this, neither has a weight to speak of on the other


def metered_exposure(grids: list[Grid], samples: Samples, photometry: Photometry, reference: int | None) -> Array:
    """(K, NODES, NODES): the logarithm of the factor, over each frame. The ``reference`` frame keeps its exposure."""
    trust = np.minimum(photometry.well_lit / (_FAIRLY_LIT * np.median(photometry.well_lit)), 1)
    vignette = photometry.shading.lattice(grids[0].size).mean()
    wanted = -_metered_share(samples, photometry, trust) * trust * (photometry.exposure_changes + vignette)
    wanted *= 1 - (_UNNOTICED / np.maximum(np.abs(wanted), _UNNOTICED)) ** 2
    if not wanted.any():
        return np.zeros((len(grids), NODES, NODES))
    well_exposed = np.exp(-0.5 * ((samples.brightness - _WELL_EXPOSED) / _EXPOSURE_SIGMA) ** 2)
    weights = (well_exposed * trust[samples.frames]) @ at_samples(samples, np.arange(len(well_exposed)), len(grids))
    smoothed, targets = _smoothing(grids, weights), wanted.repeat(NODES**2)
    log_factors = smoothed(targets)
    # A second pass restores what smoothing took from a narrow part, such as a strip of sky.
    log_factors = (log_factors + smoothed(targets - log_factors)).clip(wanted.min(), wanted.max())
    log_factors = log_factors.reshape(-1, NODES, NODES)
    return np.asarray(log_factors - (0 if reference is None else log_factors[reference].mean()))


def _smoothing(grids: list[Grid], weights: Array) -> Callable[[Array], Array]:
    """A weighted Gaussian mean over the canvas, of values at all frames' nodes."""
    nodes = np.array([grid(lattice(grid.size, (NODES - 1,) * 2).reshape(-1, 2)) for grid in grids], np.float32)
    sigma = _SMOOTHING_SIGMA * np.median([grid.zoom * np.hypot(*grid.size) for grid in grids])
    nodes, period, weights = nodes / np.float32(sigma), grids[0].period / sigma, weights.reshape(len(grids), -1)
    centres = nodes[:, NODES**2 // 2]

    def smoothed(values: Array) -> Array:
        means = []
        for own, centre in zip(nodes, centres, strict=True):
            near = np.flatnonzero(lengths(wrapped(centres - centre, period)) < _SMOOTHING_RADIUS)
            gaussian = np.exp(-0.5 * lengths(wrapped(own[:, None] - nodes[near].reshape(-1, 2), period)) ** 2)
            shares = gaussian * weights[near].ravel() + 1e-30
            means.append(shares @ values.reshape(weights.shape)[near].ravel() / shares.sum(axis=1))
        return np.concatenate(means)

    return smoothed


def _metered_share(samples: Samples, photometry: Photometry, trust: Array) -> float:
    """From 0 to 1: how much of the views' variance in brightness the camera's exposure has taken out."""
    frames = [frame for frame, own in enumerate(samples.by_frame) if len(own)]
    if len(frames) < 2:
        return 0.0
    readings = []
    for frame in frames:
        levels = np.sort(samples.brightness[samples.by_frame[frame]])
        readings.append((levels.mean(), levels[int(_HIGHLIGHT_QUANTILE * len(levels))]))
    shoulder, values = photometry.shoulder / 255, np.array(readings) * photometry.headroom[frames, None] + 1
    as_shot = np.log(values / (1 - shoulder * np.minimum(values, 255)))
    equalised = as_shot + photometry.exposure_changes[frames, None]

    def variance(lights: Array) -> Array:
        mean = np.average(lights, axis=0, weights=trust[frames])
        return np.asarray(np.average((lights - mean) ** 2, axis=0, weights=trust[frames]) + _LEAST_SPREAD**2)

    return max(1 - float((variance(as_shot) / variance(equalised)).min()), 0.0)
