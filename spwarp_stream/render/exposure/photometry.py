"""The light of the keyframes: gains per frame and channel, and one shading for all, that make overlaps agree.

The gains apply to light. A camera records a power of the light, and squeezes highlights under a
shoulder. The power only scales the logarithms that are fitted, and the shoulder is fitted with them.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ...runtime.types import Array, Indices, Mask
from ..coarse import CoarseCanvas
from .overlaps import CLIPPED, Samples
from .shading import VIGNETTE, Shading, ShadingBasis, any_shape, common_slope

_DARKEST, _BRIGHTEST = 8, 235  # grey levels: beyond these a pixel is noise, or partly clipped
_DARKEST_CHANNEL = 0.25  # of the darkest sample: keeps the logarithm of a pure colour finite
_MIN_PAIRS = 20  # of samples in overlaps: gains from fewer would be noise
_NOISE = 4  # grey levels: added to a sample's local range, so that a dark sample counts less
_HALF_WEIGHT_CONTRAST = 0.2  # local range over brightness: in texture, misalignment looks like a change of exposure
_OTHER_COLOUR = 0.8  # between a pair's log ratios by channel: more than white balance changes, so it counts half
_SPOILT_WEIGHT = 0.003  # still far above the prior on a free gain
_CAUCHY_SCALES = 0.16, 0.08, 0.04  # log brightness, by round of reweighting: wide while outliers bias the fit
_SATURATION_PENALTY = 3  # log weight lost per unit of spread between a sample's log channels

# The priors are shares of the weight of the data.
_FREE_GAIN_PRIOR = 1e-7  # only fixes the level of all frames together
_GAIN_PRIOR = 0.004  # holds frames of the usual exposure there, so that small errors do not add up along a pan
_COLOUR_PRIOR = 0.04  # firmer, since white balance changes less than exposure
_SHOULDER_PRIOR = 2e-5  # as much as steps of 3% in gain tell of the shoulder

_SAME_EXPOSURE = 0.04  # log gain
_USUAL_DEVIATIONS = 4  # times the median one: a frame that is further from the usual exposure is odd
_HIGHEST_SHOULDER = 0.9  # at which white moves by a tenth of a change in gain
_WELL_LIT = 200  # grey levels: a frame whose highlights are lower counts less towards the usual exposure
_HIGHLIGHT_QUANTILE = 0.97
_FEWEST_FOR_ANY_SHAPE = 3  # frames: two can be made to agree by shading that neither has
_DENSE_FRAMES = 60  # up to here a dense solve costs less than setting up a sparse one
_TRIAL_PAIRS = 4000  # on which shading of any shape is tried: about 80 for each of its terms
_WORTH_ANY_SHAPE = 0.8  # of the error that a vignette leaves
_SMALLEST_GAIN = 0.002  # log brightness: a quarter of a grey level is not worth more terms


@dataclass(frozen=True)
class Photometry:
    """What makes the frames agree, at their usual exposure. Frames count from 0."""

    log_gains: Array  # (K, 3)
    log_factors: Array  # (N,) by sample: its frame's mean gain, and the shading
    well_lit: Array  # (K,) up to 1: less for a frame that is dim or burnt out
    headroom: Array  # (K,) as ``KeyframeImage`` has it
    spoilt: Mask  # (K,)
    shading: Shading = Shading()
    shoulder: float = 0.0

    @property
    def exposure_changes(self) -> Array:
        """(K,) the logarithm of how much brighter each frame becomes than it was shot."""
        return np.asarray(self.log_gains.mean(axis=1) - np.log(self.headroom))

    def corrected(self, values: Array, log_gains: Array | float = 0.0) -> Array:
        """(..., N) grey levels of the samples, with no limit at white, and with those further gains."""
        factors = np.exp(self.log_factors + log_gains, dtype=np.float32)
        return np.asarray(values * factors / (1 + self.shoulder / 255 * (factors - 1) * values))

    def corrected_colours(self, samples: Samples, log_gains: Array | float = 0.0) -> Array:
        tints = self.log_gains - self.log_gains.mean(axis=1, keepdims=True)
        return self.corrected(samples.colours, tints.T[:, samples.frames] + log_gains)

    def exposed_as(self, frame: int) -> "Photometry":
        """With the exposure and the white balance of that frame."""
        change = self.log_gains[frame] - np.log(self.headroom[frame])
        return replace(self, log_gains=self.log_gains - change, log_factors=self.log_factors - change.mean())


@dataclass(frozen=True)
class _Equations:
    """A row for each pair of samples: their log ratio is the difference of their log gains and shadings."""

    links: Indices  # (P,)
    incidence: Array | scipy.sparse.csr_array  # (L, K): 1 at a link's first frame, and -1 at its second
    shading: Array  # (P, terms)
    shading_priors: Array
    ratios: Array  # (P,)
    levels: Array  # (P,) 0..1: the shoulder scales a row by 1 - shoulder·level
    weights: Array

    def solve_gains(
        self, weights: Array, targets: Array, priors: Array, pull: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """The (K, C) gains that best explain each column of ``targets``, and the right sides that they solve."""
        rows, links = len(weights), self.incidence.shape[0]
        summing = scipy.sparse.csc_array((weights, self.links, np.arange(rows + 1)), shape=(links, rows))
        right = self.incidence.T @ (summing @ targets)
        normal = (self.incidence.T * np.bincount(self.links, weights, links)) @ self.incidence
        if isinstance(normal, np.ndarray):
            return np.linalg.solve(normal + np.diag(priors), right + pull), right
        factors = scipy.sparse.linalg.splu(scipy.sparse.csc_array(normal + scipy.sparse.diags_array(priors)))
        return factors.solve(right + pull), right


@dataclass(frozen=True)
class _Fit:
    log_gains: Array
    terms: Array  # of the shading
    shoulder: float
    weights: Array  # of the rows, low for outliers
    error: float  # the squared mean of roots, on which outliers have little effect


def fit_photometry(coarse: CoarseCanvas, samples: Samples, spoilt: Mask | None = None) -> Photometry:
    """``spoilt`` frames get a gain, but have next to no say in the others'."""
    headroom = np.array([warped.image.headroom for warped in coarse.warped.values()])
    count, nominal, lift = len(headroom), np.log(headroom), headroom[samples.frames]
    pairs = samples.pairs((samples.brightness * lift > _DARKEST) & (samples.peaks < _BRIGHTEST))
    first, second, trust = pairs.first, pairs.second, _how_well_lit(samples, headroom)
    spoilt = np.zeros(count, bool) if spoilt is None else spoilt
    if len(first) < _MIN_PAIRS:
        return Photometry(nominal[:, None].repeat(3, axis=1), nominal[samples.frames], trust, headroom, spoilt)
    logs = np.log(np.maximum(samples.colours, _DARKEST_CHANNEL * _DARKEST / lift))
    ratios = logs.take(second, axis=1) - logs.take(first, axis=1)
    levels = (samples.colours.take(first, axis=1) + samples.colours.take(second, axis=1)) / (2 * 255)
    levels *= headroom.max() == 1  # fusing a bracket undoes its shoulder
    flatness = 1 / (1 + (samples.ranges + _NOISE / lift) / (_HALF_WEIGHT_CONTRAST * samples.brightness + 1e-9))
    flatness *= np.where(spoilt, _SPOILT_WEIGHT, 1)[samples.frames]
    trust *= np.where(spoilt, _SPOILT_WEIGHT, 1)
    links = len(pairs.ends)
    entries = np.tile([1.0, -1.0], links), pairs.ends.ravel(), 2 * np.arange(links + 1)
    incidence = scipy.sparse.csr_array(entries, shape=(links, count))
    incidence = incidence.toarray() if count <= _DENSE_FRAMES else incidence
    same_colour = 1 / (1 + (np.ptp(ratios, axis=0) / _OTHER_COLOUR) ** 4)
    brightness = ratios.mean(axis=0), levels.mean(axis=0), flatness[first] * flatness[second] * same_colour

    def equations(basis: ShadingBasis, rows: slice = slice(None)) -> _Equations:
        shading = basis.at(samples, first[rows]) - basis.at(samples, second[rows])
        return _Equations(pairs.links[rows], incidence, shading, basis.priors, *(each[rows] for each in brightness))

    basis, system = VIGNETTE, equations(VIGNETTE)
    fit = _fit_freely(system)
    general = any_shape(samples, pairs)
    trial = slice(None, None, len(first) // _TRIAL_PAIRS + 1)
    if count >= _FEWEST_FOR_ANY_SHAPE and _explains_more(equations(general, trial), fit, trial):
        basis, system = general, equations(general)
        fit = _fit_freely(system)

    slope = common_slope(samples, pairs, fit.weights, fit.log_gains - nominal, basis.total(samples, fit.terms))
    tilts = slope @ samples.offsets
    system = replace(system, ratios=system.ratios - (tilts[first] - tilts[second]) * (1 - fit.shoulder * system.levels))
    if slope.any():
        fit = _refit(system, fit, np.full(count, _FREE_GAIN_PRIOR), nominal)
    deviations = fit.log_gains - nominal - _usual(fit.log_gains - nominal, trust)
    # Shading of any shape can trade against a drift in the gains, so then all but the odd frames are held.
    usual_spread = max(_SAME_EXPOSURE, _USUAL_DEVIATIONS * np.median(np.abs(deviations)) * (basis is not VIGNETTE))
    fit = _refit(system, fit, _GAIN_PRIOR / (1 + (deviations / usual_spread) ** 2) ** 2 + _FREE_GAIN_PRIOR, nominal)
    log_gains = fit.log_gains - _usual(fit.log_gains - nominal, trust)

    # Saturated colours shift with exposure, so greys tell most about white balance.
    weights = fit.weights * np.exp(-_SATURATION_PENALTY * np.ptp(logs, axis=0)[first])
    tints = ratios / (1 - fit.shoulder * levels)
    priors = np.full(count, _COLOUR_PRIOR * 2 / count * weights.sum() + 1e-9)
    white_balance, _ = system.solve_gains(weights, (tints - tints.mean(axis=0)).T, priors)

    # A vignette leaves the centre as it was. Any other shape has no such place, and leaves the mean.
    shading = basis.total(samples, fit.terms) + tilts
    level = 0.0 if basis is VIGNETTE else -float(shading.mean())
    log_factors, shape = log_gains[samples.frames] + shading + level, Shading(basis, fit.terms, slope, level)
    return Photometry(log_gains[:, None] + white_balance, log_factors, trust, headroom, spoilt, shape, fit.shoulder)


def _fit_freely(system: _Equations) -> _Fit:
    """With next to no prior on the gains."""
    count = system.incidence.shape[1]
    fit = _Fit(np.zeros(count), np.zeros(0), 0.0, system.weights, np.inf)
    for scale in _CAUCHY_SCALES:
        fit = _refit(system, fit, np.full(count, _FREE_GAIN_PRIOR), np.zeros(count), scale)
    return fit


def _explains_more(trial: _Equations, fit: _Fit, rows: slice) -> bool:
    count = len(fit.log_gains)
    start = replace(fit, weights=np.sqrt(fit.weights[rows] * trial.weights))  # its outliers may be shading
    better = _refit(trial, start, np.full(count, _FREE_GAIN_PRIOR), np.zeros(count))
    freedom = 1 - (count + len(better.terms)) / len(trial.ratios)  # more unknowns fit any noise a little better
    return better.error < min(_WORTH_ANY_SHAPE * fit.error * freedom, fit.error - _SMALLEST_GAIN)


def _refit(system: _Equations, fit: _Fit, priors: Array, nominal: Array, scale: float = _CAUCHY_SCALES[-1]) -> _Fit:
    """One round: the gains, drawn to ``nominal`` by ``priors``, and the shading; then the shoulder and the weights."""
    count, total, response = len(priors), fit.weights.sum(), 1 - fit.shoulder * system.levels
    weights, targets = fit.weights * response**2, system.ratios / response
    priors, by_term = priors * (2 / count * total) + 1e-12, system.shading.T * weights
    # The few terms of the shading are dense, so they are solved for through the Schur complement.
    pull = np.pad((priors * nominal)[:, None], ((0, 0), (0, len(by_term))))
    solved, right = system.solve_gains(weights, np.column_stack([targets, system.shading]), priors, pull)
    mixed = right[:, 1:]
    reduced = by_term @ system.shading + system.shading_priors * (total + 1e-9) - mixed.T @ solved[:, 1:]
    terms = np.linalg.solve(reduced, by_term @ targets - mixed.T @ solved[:, 0])
    log_gains = solved[:, 0] - solved[:, 1:] @ terms

    steps = (system.incidence @ log_gains)[system.links] + system.shading @ terms
    design = np.array([steps, -steps * system.levels])
    normal = (design * fit.weights) @ design.T + np.diag([1e-12, _SHOULDER_PRIOR]) * total
    full, lost = np.linalg.solve(normal, design @ (fit.weights * system.ratios))
    shoulder = float(np.clip(lost / full, 0, _HIGHEST_SHOULDER)) if full > 0 else 0.0
    errors = np.abs(steps * response - system.ratios)
    error = float(np.average(np.sqrt(errors), weights=system.weights) ** 2)
    return _Fit(log_gains, terms, shoulder, system.weights / (1 + (errors / scale) ** 2), error)


def _how_well_lit(samples: Samples, headroom: Array) -> Array:
    """By frame, up to 1: less for one that is dim or burnt out."""
    trust = np.zeros(len(headroom))
    for frame, own in enumerate(samples.by_frame):
        if len(own):
            peaks = np.sort(samples.peaks[own])
            highlights = peaks[int(_HIGHLIGHT_QUANTILE * len(own))] * headroom[frame]
            trust[frame] = (min(highlights / _WELL_LIT, 1) * np.mean(peaks < CLIPPED)) ** 2
    return trust + 1e-9


def _usual(log_gains: Array, trust: Array) -> float:
    """The mean of those near the weighted median, so that no odd frame moves it."""
    order = np.argsort(log_gains)
    median = log_gains[order[np.searchsorted(np.cumsum(trust[order]), trust.sum() / 2)]]
    return float(np.average(log_gains, weights=trust * np.exp(-0.5 * ((log_gains - median) / _SAME_EXPOSURE) ** 2)))
