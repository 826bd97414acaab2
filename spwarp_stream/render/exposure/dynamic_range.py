"""Keeps exposure compensation within what one image can show.

At equal exposure some highlights lie above white, and one tone curve brings them back. From sun to
shade a scene spans more than a curve can hold, and equal exposure would burn out one end and blacken
the other, where the camera had exposed both well. Only then is the panorama multiplied by a factor that
varies slowly over the canvas, and gives some of the camera's choice back. Overlaps still agree,
because all frames share both.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...geometry.grid import wrapped
from ...geometry.points import centre, lengths
from ...runtime.types import Array, Indices
from ..coarse import CoarseCanvas
from ..sampling import ToneCurve
from .overlaps import CLIPPED, Samples
from .photometry import Photometry

_HIGHLIGHT_QUANTILE, _HIGHLIGHT_CEILING = 0.93, 275  # of a frame's view, and the grey level that a curve holds easily
_SQUEEZED = 70  # grey levels off that ceiling per unit of shoulder, under which highlights lose contrast sooner
_MEAN_FLOOR = 80  # grey levels: a view that is darker on average looks underexposed
_FREE_DIMMING = 0.3  # log gain: this much makes no shade black
_SMOOTHING_SIGMA = 0.3  # frame diagonals: wide enough that the factor is nearly a plane across one frame
_SMOOTHING_RADIUS = 6  # sigmas: frames further off have no weight to speak of
_ROUNDS = 6  # smoothing cancels only part of the excess each time
_PROBES = np.array([[0, 0], [-0.5, 0], [0.5, 0], [0, -0.5], [0, 0.5]])  # half diagonals: where that plane is fitted

_TOP_QUANTILE = 0.995  # of the picture: the little above it, such as glints, may burn out
_KNEE_DROP = 1.0  # grey levels below white that the curve takes, for each one above white that it must hold
_LOWEST_KNEE = 64  # grey levels: shadows keep their contrast


class RangeFit(NamedTuple):
    """The logarithm of the factor, as a plane over each frame, and the curve that follows it."""

    offsets: Array  # (K,) at the frame's centre
    slopes: Array  # (K, 2) per half diagonal
    tone: ToneCurve


def fit_range(coarse: CoarseCanvas, samples: Samples, photometry: Photometry) -> RangeFit:
    best, shoulder = _best_samples(samples, photometry.log_factors), photometry.common.shoulder
    burnt, brightest = samples.peaks[best] >= CLIPPED, samples.colours.max(axis=0)

    def light(level: float) -> float:
        return float(np.log((level + 1) / max(1 - shoulder * level / 255, 1e-3)))

    means, peaks = photometry.corrected(samples.brightness)[best], photometry.corrected(brightest)[best] * ~burnt
    sample_at = np.full(coarse.shape, -1, np.int32)
    sample_at.ravel()[samples.places[best]] = np.arange(len(best))
    least, most = np.full(len(coarse.warped), -np.inf), np.full(len(coarse.warped), np.inf)
    for frame, (warped, own) in enumerate(zip(coarse.warped.values(), samples.by_frame, strict=False)):
        if len(own):
            view = sample_at[warped.region]
            view = view[(view >= 0) & np.isfinite(warped.source()[0])]  # with what is excluded from the frame
            as_shot = np.log(warped.image.headroom) - photometry.log_factors[own].mean()
            highlights = np.sort(peaks[view])[int(_HIGHLIGHT_QUANTILE * len(view))]
            room = light(_HIGHLIGHT_CEILING - _SQUEEZED * shoulder) - light(highlights)
            lack = light(_MEAN_FLOOR) - light(means[view].mean())
            # The exposure of a frame that is itself too dark is no choice to go back to.
            most[frame] = max(room, as_shot * (photometry.well_lit[frame] if as_shot < 0 else 1))
            least[frame] = min(lack, as_shot - _FREE_DIMMING, most[frame])
    offsets, slopes = _smooth_factor(coarse, least, most)

    log_factors = offsets[samples.frames] + (slopes[samples.frames].T * samples.offsets).sum(axis=0)
    peaks = replace(photometry, log_factors=photometry.log_factors + log_factors).corrected(brightest)[best] * ~burnt
    top = float(np.quantile(np.append(peaks, 0), _TOP_QUANTILE))
    tone = ToneCurve(max(255 - _KNEE_DROP * (top - 255), _LOWEST_KNEE), top) if top > 256 else ToneCurve()
    return RangeFit(offsets, slopes, tone)


def _best_samples(samples: Samples, log_factors: Array) -> Indices:
    """For each place, the sample that had the most light without clipping, or else the least light."""
    clipped, changes = samples.peaks >= CLIPPED, np.diff(samples.places, prepend=-1) > 0
    order = np.lexsort([np.where(clipped, -log_factors, log_factors), clipped, samples.places])
    return np.asarray(order[changes])


def _smooth_factor(coarse: CoarseCanvas, least: Array, most: Array) -> tuple[Array, Array]:
    """Offsets and slopes of a log factor that leaves 0 only to come between these bounds at each frame."""
    grids = [warped.grid for warped in coarse.warped.values()]
    if least.max() <= 0 <= most.min():
        return np.zeros(len(grids)), np.zeros((len(grids), 2))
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
        reached = log_factors.mean(axis=1)
        excess = reached - reached.clip(least, most)
        log_factors -= [weights @ excess[near] for near, weights in smoothing]
    return log_factors.mean(axis=1), log_factors @ _PROBES / (_PROBES**2).sum(axis=0)
