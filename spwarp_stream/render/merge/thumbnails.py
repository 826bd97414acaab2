"""Tiny copies of stored frames, to tell which of two frames shows a place better."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...geometry.grid import lattice
from ...imaging.gain import GainOptions, median_gain
from ...imaging.neighbourhoods import dilated
from ...imaging.resizing import resize_nearest, shrink, size_within
from ...imaging.sharpness import FEWEST_PATCHES, log_sharpness_ratios, patch_sharpness
from ...runtime.types import Array, Mask, Points, Size
from ...scene.keyframe_image import KeyframeImage
from ..exposure.overlaps import CLIPPED

_PIXELS = 4000
_BLACK = 6  # grey levels: a darker pixel says nothing of the gain
_GAIN = GainOptions(offset=0)  # black is left out, and an offset would understate the steps of a bracket
_TOLERANCE, _RELATIVE_TOLERANCE = 5, 0.06  # grey levels, and of the brightness: pixels that differ more disagree
_MOST_DISAGREEING = 0.08  # of an overlap: more than a passer-by covers
_HIGHLIGHT_QUANTILE = 0.97
_LEVELS = np.linspace(0, 1, 9)  # quantiles at which two histograms are matched: few, so that damage stays unmatched
_PATCH_STRIDE = 23  # pixels of a thumbnail, between the patches whose sharpness is compared


@dataclass(frozen=True)
class Thumbnail:
    image: KeyframeImage
    size: Size  # of the frame
    colours: Array  # (C, h, w), with white at 255
    valid: Mask

    @classmethod
    def of(cls, image: KeyframeImage, white: float) -> "Thumbnail":
        pixels = image.pixels()
        size = pixels.shape[1], pixels.shape[0]
        small = size_within(size, _PIXELS)
        valid = np.ones(small[::-1], bool) if image.valid is None else resize_nearest(image.valid(), small)
        return cls(image, size, np.moveaxis(shrink(pixels, small), -1, 0).copy() * (255 / white), ~dilated(~valid, 1))

    @cached_property
    def points(self) -> Points:
        """The centres of the thumbnail's pixels, in the frame's coordinates."""
        corners = lattice(self.size, (self.valid.shape[1], self.valid.shape[0]))
        return np.asarray((corners[:-1, :-1] + corners[1:, 1:]).reshape(-1, 2) / 2)

    @cached_property
    def highlights(self) -> float:
        return float(np.sort(self.colours.max(axis=0), axis=None)[int(_HIGHLIGHT_QUANTILE * self.valid.size)]) + 1

    @cached_property
    def unclipped(self) -> Mask:
        """With a margin, for misalignment."""
        return np.asarray(dilated(self.colours.max(axis=0), 1) < CLIPPED)


class Comparison:
    """Compares the thumbnail ``own`` with ``other``, at the pixels of ``own``. Each measure is taken on demand."""

    def __init__(self, own: Thumbnail, other: Thumbnail, landed: Points) -> None:
        """``landed`` are ``own.points`` in the other frame."""
        self._own, self._other, self._shares = own, other, (landed + 0.5) / other.size
        shares = self._shares.T.reshape(2, *own.valid.shape)
        inside = ((shares >= 0) & (shares < 1)).all(axis=0)
        x, y = (np.where(inside, shares[axis] * other.valid.shape[1 - axis], 0).astype(int) for axis in (0, 1))
        self._theirs, self.shared = other.colours[:, y, x], inside & own.valid & other.valid[y, x]
        self.clipped = self._theirs.max(axis=0) >= CLIPPED  # in the other
        self._judged = self.shared & ~self.clipped & (own.colours.max(axis=0) < CLIPPED)
        self._greys = own.colours.mean(axis=0), self._theirs.mean(axis=0)

    @cached_property
    def gain(self) -> float:
        """The brightness of ``other`` over that of ``own``."""
        lit = self._judged & (np.minimum(*self._greys) > _BLACK)
        return float(median_gain(*self._greys, lit, _GAIN))

    @cached_property
    def agrees(self) -> bool:
        """Whether the thumbnails show the same scene, once their histograms are matched."""
        if not self._judged.any():
            return False
        sources, targets = (np.quantile(grey[self._judged], _LEVELS) for grey in self._greys)
        matched = self._own.colours * (np.interp(self._greys[0], sources, targets) / (self._greys[0] + 1e-3))
        # Each pixel may lie anywhere among its neighbours' values, since the two are aligned only roughly.
        high, low = (sign * np.array([dilated(sign * plane, 1) for plane in matched]) for sign in (1, -1))
        excess = np.maximum(self._theirs - high, low - self._theirs) - _RELATIVE_TOLERANCE * self._theirs
        return bool((excess > _TOLERANCE).any(axis=0)[self._judged].mean() < _MOST_DISAGREEING)

    @cached_property
    def sharpness(self) -> float:
        """The logarithm of the sharpness of ``other`` over that of ``own``."""
        own, patches = self._own, np.flatnonzero(self._judged)[::_PATCH_STRIDE]
        _, ratios = log_sharpness_ratios(
            patch_sharpness(own.image.pixels(), (own.points[patches] + 0.5) / own.size),
            patch_sharpness(self._other.image.pixels(), self._shares[patches]),
        )
        return float(np.median(ratios)) if len(ratios) >= FEWEST_PATCHES else 0.0
