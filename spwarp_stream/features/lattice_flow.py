"""Optical flow at the vertices of a lattice: Lucas-Kanade from predicted places, with gaps filled from around them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..imaging.pyramid import Pyramid, blur
from ..runtime.types import Array, Homography, Mask, Points
from .flow import MATCH_CORRELATION, track_points


class FillPass(NamedTuple):
    """One scale of a normalised convolution."""

    sigma: float  # vertices over which the offsets are averaged: infinity for the whole lattice, 0 for a vertex alone
    prior_weight: float  # against a sure match's 1: of the previous pass's result, or at first of the prediction


@dataclass(frozen=True)
class LatticeFlowOptions:
    correlations: tuple[float, float]  # between which a match's weight rises from 0 to 1: lower for noisy frames
    fill: tuple[FillPass, ...]  # from wide to narrow, so that a gap takes the flow of the nearest matches
    median_filter: bool  # over 3 x 3 vertices, before filling: removes the mismatches that a wide search makes


class LatticeFlow:
    """The best match so far for each vertex. Arrays have the lattice's shape, and positions are in frame pixels."""

    def __init__(
        self, source: Pyramid, target: Pyramid, vertices: Points, predicted: Points, options: LatticeFlowOptions
    ) -> None:
        self._source, self._target, self._options = source, target, options
        self._vertices, self._predicted = vertices, predicted
        self.offsets = np.zeros(vertices.shape)  # of each match from its prediction
        self.correlations = np.zeros(vertices.shape[:2])

    def search(self, wanted: Mask, window_shape: Homography, levels: int, starts: Points | float = 0.0) -> None:
        """Track the ``wanted`` vertices from the offsets ``starts``, and keep the matches that are better."""
        points, guesses = self._vertices[wanted], (self._predicted + starts)[wanted]
        found, correlations = track_points(self._source, self._target, points, guesses, window_shape, levels)
        better = correlations > self.correlations[wanted]
        where = tuple(along[better] for along in np.nonzero(wanted))
        self.offsets[where], self.correlations[where] = found[better] - self._predicted[where], correlations[better]

    def propagate(self, wanted: Mask, window_shape: Homography, sure: float, steps: tuple[int, ...]) -> None:
        """Try the offsets of the matches that are so many ``steps`` away, wherever the correlation is not ``sure``."""
        for step in steps:
            for shift, axis in ((step, 0), (-step, 0), (step, 1), (-step, 1)):
                starts = np.roll(self.offsets, shift, axis)
                neighbour_matched = np.roll(self.correlations, shift, axis) > MATCH_CORRELATION
                differs = np.abs(starts - self.offsets).max(axis=2) > self._source.step[0]
                self.search(wanted & (self.correlations < sure) & neighbour_matched & differs, window_shape, 1, starts)

    def weights(self) -> Array:
        """From 0 to 1: how far each vertex's match is trusted."""
        return np.asarray(np.interp(self.correlations, self._options.correlations, (0, 1)))

    def landed(self, detail: Array | float = 1.0) -> Points:
        """Where each vertex lies in the target, with the gaps filled.

        ``detail`` is (rows, columns, 2) from 0 to 1, and scales a match's weight along x and along y.
        """
        trust = self.weights()
        offsets = _median_of_nine(self.offsets, trust > 0) if self._options.median_filter else self.offsets
        weights = trust[..., None] * detail
        weighted, filled = offsets * weights, np.zeros(offsets.shape)
        for sigma, prior_weight in self._options.fill:
            filled = (_pooled(weighted, sigma) + prior_weight * filled) / (_pooled(weights, sigma) + prior_weight)
        return np.asarray(self._predicted + filled)


def _median_of_nine(offsets: Points, matched: Mask) -> Points:
    """Among the matched vertices around each vertex. Unlike a mean, it keeps the edges between depths."""
    rows, columns = matched.shape
    padded = np.pad(np.where(matched[..., None], offsets, np.inf), ((1, 1), (1, 1), (0, 0)), "edge")
    around = np.sort([padded[y : y + rows, x : x + columns] for y, x in np.ndindex(3, 3)], axis=0)
    median = np.take_along_axis(around, np.isfinite(around).sum(axis=0, keepdims=True) // 2, axis=0)[0]
    return np.where(np.isfinite(median), median, 0)


def _pooled(values: Array, sigma: float) -> Array:
    """(rows, columns, channels) values under a Gaussian, or their sum over the lattice if ``sigma`` is infinite."""
    if sigma == 0:
        return values
    if sigma == np.inf:
        return np.asarray(values.sum(axis=(0, 1)))
    return np.stack([blur(plane, sigma) for plane in np.moveaxis(values, -1, 0)], axis=-1)
