"""Shading that is the same in every frame, as the logarithm of the factor that removes it."""

from typing import NamedTuple

import numpy as np

from ...runtime.types import Array, Indices, Size
from .overlaps import Pairs, Samples

# Priors are shares of the weight of the data. They hold a term near 0 where the overlaps cannot tell.
_VIGNETTE_PRIORS = 0.0005, 0.002  # on r² and r⁴
_FREE_VIGNETTE_PRIOR = 1e-5  # once the shading is known to be strong
_WAVE_PRIOR = 1e-6  # on a wave of order 1. It grows as the fourth power, to carry a smooth shape past the overlaps
_ACROSS_PRIOR = 1.0  # on the waves' profile across a single row: overlaps cannot see it, so any misfit would bend it
_SPAN = 2  # frame sides that a wave of order 1 spans, so that the shading need not level off at the border
_ORDERS = 7  # along each axis: the finest half wave is a third of a side long
LATTICE = 33  # points a side, at which the sampler is given the gains: about 20 to the finest wave

_LEAST_LINKS = 2  # one link is explained by any slope
_SLOPE_ROUNDS = 20  # of reweighting, towards the least absolute error
_LEAST_ERROR = 0.002  # log gain: the accuracy of one link
_SLOPE_RIDGE = 0.002  # square half diagonals: frames that move less along an axis say nothing of the slope there
_UNEXPLAINED, _CONVINCING = 0.7, 0.2  # of the steps in gain, that a slope may leave; and that no coincidence leaves
_STEEPEST = (
    0.35  # log gain per half diagonal: no lamp is so uneven, but exposure steps so from a row of sky to the ground
)
_SEEN_IN_FRAMES = 0.3  # of a slope: the rest may be hidden by the scene's own
_SECOND_AXIS = 0.1  # of the frames' squared movement along the first: they lie in rows


class ShadingBasis(NamedTuple):
    """A radial vignette, and on top of it any smooth shape as a sum of cosine waves."""

    orders: int = 1  # 1 for no waves
    row_axis: int | None = None  # if the frames lie in a single row, its axis in them

    @property
    def priors(self) -> Array:
        """(terms, terms)."""
        if self.orders == 1:
            return np.diag(_VIGNETTE_PRIORS)
        squares, side = np.arange(self.orders) ** 2, 2 * _ORDERS
        rough = _WAVE_PRIOR * (squares[:, None] + squares).ravel()[1:] ** 2
        if self.row_axis is None:
            return np.diag(np.r_[_FREE_VIGNETTE_PRIOR, _FREE_VIGNETTE_PRIOR, rough])
        priors = np.diag(np.r_[_VIGNETTE_PRIORS, rough])
        profiles = self._waves(_square(side)).reshape(side, side, -1).mean(axis=1 - self.row_axis)
        priors[2:, 2:] += _ACROSS_PRIOR * np.cov(profiles.T)
        return priors

    def at(self, samples: Samples, chosen: Indices) -> Array:
        """(len(chosen), terms). Each term is 0 at the frame's centre."""
        return self._terms(samples.points[:, chosen], samples.offsets[:, chosen])

    def total(self, samples: Samples, terms: Array) -> Array:
        return np.asarray(self.at(samples, np.arange(len(samples.places))) @ terms)

    def lattice(self, terms: Array, slope: Array, size: Size) -> Array:
        """(LATTICE, LATTICE), from corner to corner of a frame. The ``slope`` is per half diagonal."""
        points = _square(LATTICE)
        offsets = points * (np.array(size) / np.hypot(*size))[:, None]
        return np.asarray(self._terms(points, offsets) @ terms + slope @ offsets).reshape(LATTICE, LATTICE)

    def _terms(self, points: Array, offsets: Array) -> Array:
        radii = (offsets**2).sum(axis=0)
        return np.column_stack([radii, radii**2, *([self._waves(points)] if self.orders > 1 else [])])

    def _waves(self, points: Array) -> Array:
        """Without their slopes, which ``common_slope`` decides."""

        def waves(points: Array) -> Array:
            angles = (points[..., None] / _SPAN + 1) * (np.arange(self.orders) * np.pi / 2)
            across, down = np.cos(angles, dtype=np.float32)
            return np.asarray((down[:, :, None] * across[:, None]).reshape(len(across), -1)[:, 1:])

        square = _square(_ORDERS * 2)
        slopes = square @ waves(square) / (square[0] @ square[0])
        return np.asarray(waves(points) - waves(np.zeros((2, 1))) - points.T @ slopes.astype(np.float32))


def _square(side: int) -> Array:
    return np.reshape(np.meshgrid(*[np.linspace(-1, 1, side)] * 2), (2, -1))


VIGNETTE = ShadingBasis()


class Shading(NamedTuple):
    basis: ShadingBasis = VIGNETTE
    terms: Array = np.zeros(2)
    slope: Array = np.zeros(2)
    level: float = 0.0  # at the frame's centre

    def lattice(self, size: Size) -> Array:
        return self.basis.lattice(self.terms, self.slope, size) + self.level


def any_shape(samples: Samples, pairs: Pairs) -> ShadingBasis:
    moves = ((samples.offsets[:, pairs.first] - samples.offsets[:, pairs.second]) ** 2).sum(axis=1)
    return ShadingBasis(_ORDERS, int(moves.argmax()) if moves.min() < _SECOND_AXIS * moves.max() else None)


def common_slope(samples: Samples, pairs: Pairs, weights: Array, log_gains: Array, shading: Array) -> Array:
    """(2,) per half diagonal: the part of the shading that overlaps cannot tell from a steady change of exposure.

    Tiles that are lit from one side need a gain that steps up from each to the next. So does a
    scan during which the light fades. Only in the first case do the frames themselves slope.
    """
    none = np.zeros(2)
    if len(pairs.ends) < _LEAST_LINKS:
        return none
    moves = np.column_stack([pairs.mean(axis[pairs.first] - axis[pairs.second], weights) for axis in samples.offsets])
    steps, support = log_gains[pairs.ends[:, 0]] - log_gains[pairs.ends[:, 1]], np.bincount(pairs.links, weights)
    reweighted = support
    for _ in range(_SLOPE_ROUNDS):
        spread = (moves.T * reweighted) @ moves / reweighted.sum()
        slope = np.linalg.solve(spread + _SLOPE_RIDGE * np.eye(2), (reweighted * steps) @ moves / reweighted.sum())
        errors = np.abs(steps - moves @ slope)
        reweighted = support / np.maximum(errors, _LEAST_ERROR)
    error, step = (np.sqrt(each) @ support for each in (errors, np.abs(steps)))  # roots, which forgive an odd frame
    if error**2 >= _UNEXPLAINED * step**2 or np.hypot(*slope) > _STEEPEST:
        return none
    narrow, wide = np.linalg.eigvalsh((moves.T * support) @ moves)
    # Exposure follows time, so it does not repeat one pattern in row after row.
    in_rows = narrow > _SECOND_AXIS * wide and error**2 < _CONVINCING * step**2
    logs = np.log(samples.brightness + 1) + shading + log_gains[samples.frames]
    logs -= (np.bincount(samples.frames, logs) / np.bincount(samples.frames).clip(1))[samples.frames]
    seen = np.linalg.lstsq(samples.offsets @ samples.offsets.T, samples.offsets @ logs)[0]
    return np.asarray(slope) if in_rows or -seen @ slope > _SEEN_IN_FRAMES * slope @ slope else none
