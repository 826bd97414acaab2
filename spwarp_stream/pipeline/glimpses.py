"""Tiny copies of stored frames, to tell which of two that show a place shows it better."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry.grid import lattice
from ..imaging.neighbourhoods import dilated
from ..imaging.resizing import resize_nearest, shrink, size_within
from ..render.coarse import KeyframeImage
from ..render.overlaps import CLIPPED
from ..render.sharpness import FEWEST_PATCHES, log_sharpness_ratios, patch_sharpness
from ..runtime.types import Array, Mask, Points, Size

_PIXELS = 4000
_BLACK = 6  # grey levels: a darker pixel says nothing of the gain
_TOLERANCE, _RELATIVE_TOLERANCE = 5, 0.06  # grey levels, and of the brightness: pixels that differ more disagree
_MOST_DISAGREEING = 0.15  # of an overlap: more than passers-by cover
_HIGHLIGHT_PERCENTILE = 97
_LEVELS = np.linspace(0, 1, 9)  # quantiles at which two glimpses are matched: few, so that damage cannot be
_PATCH_STRIDE = 23  # pixels of a glimpse, between those at which sharpness is compared


@dataclass(frozen=True)
class Comparison:
    """Of a glimpse with another, at the first one's pixels."""

    shared: Mask
    clipped: Mask  # in the other
    gain: float  # the other's brightness over its own
    agrees: bool  # once their histograms are matched
    sharpness: float  # the logarithm of the other's over its own


@dataclass(frozen=True)
class Glimpse:
    image: KeyframeImage
    size: Size  # of the frame
    colours: Array  # (C, h, w), with white at 255
    valid: Mask

    @classmethod
    def of(cls, image: KeyframeImage, white: float) -> "Glimpse":
        pixels = image.pixels()
        size = pixels.shape[1], pixels.shape[0]
        small = size_within(size, _PIXELS)
        valid = np.ones(small[::-1], bool) if image.valid is None else resize_nearest(image.valid(), small)
        return cls(image, size, np.moveaxis(shrink(pixels, small), -1, 0).copy() * (255 / white), ~dilated(~valid, 1))

    @cached_property
    def points(self) -> Points:
        """Its pixels, in the frame."""
        corners = lattice(self.size, (self.valid.shape[1], self.valid.shape[0]))
        return np.asarray((corners[:-1, :-1] + corners[1:, 1:]).reshape(-1, 2) / 2)

    @cached_property
    def highlights(self) -> float:
        return float(np.percentile(self.colours.max(axis=0), _HIGHLIGHT_PERCENTILE)) + 1

    @cached_property
    def unclipped(self) -> Mask:
        """With a margin, for misalignment."""
        return np.asarray(dilated(self.colours.max(axis=0), 1) < CLIPPED)

    def compare(self, other: "Glimpse", landed: Points) -> Comparison:
        """``landed`` are its ``points`` in the other frame."""
        shares = ((landed + 0.5) / other.size).T.reshape(2, *self.valid.shape)
        inside = ((shares >= 0) & (shares < 1)).all(axis=0)
        x, y = (np.where(inside, shares[axis] * other.valid.shape[1 - axis], 0).astype(int) for axis in (0, 1))
        shared, own, theirs = inside & self.valid & other.valid[y, x], self.colours, other.colours[:, y, x]
        clipped = theirs.max(axis=0) >= CLIPPED
        judged = shared & ~clipped & (own.max(axis=0) < CLIPPED)
        lit = judged & (np.minimum(own.mean(axis=0), theirs.mean(axis=0)) > _BLACK)
        if not lit.any():
            return Comparison(shared, clipped, 1.0, False, 0.0)
        gain = float(np.median(theirs.mean(axis=0)[lit] / own.mean(axis=0)[lit]))
        sources, targets = (np.quantile(each.mean(axis=0)[judged], _LEVELS) for each in (own, theirs))
        matched = own * (np.interp(own.mean(axis=0), sources, targets) / (own.mean(axis=0) + 1e-3))
        # Each pixel may lie anywhere among its neighbours' values, since the two are aligned only roughly.
        high, low = (sign * np.array([dilated(sign * plane, 1) for plane in matched]) for sign in (1, -1))
        differs = (np.maximum(theirs - high, low - theirs) > _TOLERANCE + _RELATIVE_TOLERANCE * theirs).any(axis=0)
        patches = np.flatnonzero(judged)[::_PATCH_STRIDE]
        _, ratios = log_sharpness_ratios(
            patch_sharpness(self.image.pixels(), (self.points[patches] + 0.5) / self.size),
            patch_sharpness(other.image.pixels(), shares.reshape(2, -1).T[patches]),
        )
        sharpness = float(np.median(ratios)) if len(ratios) >= FEWEST_PATCHES else 0.0
        return Comparison(shared, clipped, gain, bool(differs[judged].mean() < _MOST_DISAGREEING), sharpness)
