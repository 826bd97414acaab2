"""Where one frame's texture lies in another's, by correlating them at every shift at once."""

from collections.abc import Sequence
from copy import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...geometry.homography import inverted
from ...geometry.points import centre
from ...imaging.pyramid import Pyramid, blur
from ...runtime.types import Array, GreyImage, Homography, Size
from ..detect.faint import texture
from ..differencing import warp_grey
from ..extraction import Corners, ValidRegion

SIGNIFICANT = 6.0  # deviations; the best of a hundred thousand unrelated shifts has about 5
_SIDE = 160  # pixels along a thumbnail's longer side; an overlap of a twentieth still spans eight
_PADDED = 2 * _SIDE, 2 * _SIDE  # so that no shift wraps round
_ANTIALIAS = 0.6  # sigma, in pixels of the thumbnail
_LEAST_OVERLAP = 0.03  # of a frame
_FLAT_QUANTILE = 0.75  # of a spectrum's strengths, at which it is cut: the weak rest is mostly noise
_OFFSET = 100.0  # makes a texture positive, since warping marks what it does not reach as negative


class Peak(NamedTuple):
    significance: float  # in deviations of the correlation over all shifts
    target_from_source: Homography


class CorrelationImage:
    """A frame's texture, small enough to correlate with many others."""

    def __init__(self, pyramid: Pyramid, region: ValidRegion) -> None:
        size = region.size
        scale = max(size) / _SIDE
        self.size = max(int(size[0] / scale), 1), max(int(size[1] / scale), 1)
        self.frame_from_pixels = _scaling(scale, scale)
        smooth = blur(pyramid.level(0), _ANTIALIAS * scale / pyramid.step[0])
        level_from_pixels = inverted(_scaling(*pyramid.step)) @ self.frame_from_pixels
        level_from_pixels[:2, 2] += 1
        self.image = texture(warp_grey(np.pad(smooth, 1, "edge"), level_from_pixels, self.size))
        if region.cells is not None:
            pixels = np.moveaxis(np.indices(self.image.shape)[::-1], 0, -1)
            self.image *= region((pixels + 0.5) * scale - 0.5)

    def without_lines(self) -> "CorrelationImage":
        """Long lines match at any shift along them. They are the spectrum's brightest parts, so it is flattened."""
        other, spectrum = copy(self), np.fft.rfft2(self.image, _PADDED)
        strengths = np.abs(spectrum)
        flattened = spectrum / np.maximum(strengths / (np.quantile(strengths, _FLAT_QUANTILE) + 1e-9), 1)
        other.image = np.fft.irfft2(flattened, _PADDED)[: self.size[1], : self.size[0]].astype(np.float32)
        return other

    @classmethod
    def of(cls, corners: Corners) -> "CorrelationImage":
        return cls(corners.pyramid(), corners.valid_region)


class Correlator:
    """Looks for one frame in others, at some angles."""

    def __init__(self, source: CorrelationImage, degrees: Sequence[float] = (0,)) -> None:
        self._source = source
        self._spectra = {angle: _spectrum(_turned(source.image, angle)).conj() for angle in degrees}

    def peak(self, target: CorrelationImage) -> Peak:
        """The most significant at any angle."""
        spectrum = _spectrum(target.image)
        return max((self._peak(target, spectrum, angle) for angle in self._spectra), key=lambda peak: peak.significance)

    def _peak(self, target: CorrelationImage, spectrum: Array, degrees: float) -> Peak:
        weights, count = _weights(self._source.size, target.size, degrees)
        scores = np.fft.irfft2(self._spectra[degrees] * spectrum, _PADDED) * weights
        y, x = np.unravel_index(scores.argmax(), _PADDED)
        deviation = np.sqrt(np.vdot(scores, scores) / count) + 1e-9
        moved = _turn(self._source.size, degrees)
        moved[:2, 2] += (np.array([x, y]) + _SIDE) % (2 * _SIDE) - _SIDE
        homography = target.frame_from_pixels @ moved @ inverted(self._source.frame_from_pixels)
        return Peak(float(scores[y, x] / deviation), homography)


@lru_cache(16)
def _weights(source: Size, target: Size, degrees: float) -> tuple[Array, int]:
    """At each shift, 1 over the root of the overlap's area, by which chance grows; and how many shifts count."""
    one, other = _turned(np.ones(source[::-1], np.float32), degrees), np.ones(target[::-1], np.float32)
    areas = np.fft.irfft2(_spectrum(one).conj() * _spectrum(other), _PADDED)
    enough = areas > _LEAST_OVERLAP * min(one.size, other.size)
    return enough / np.sqrt(np.maximum(areas, 1)), max(int(enough.sum()), 1)


def _spectrum(image: GreyImage) -> Array:
    return np.fft.rfft2(image, _PADDED)


def _turned(image: GreyImage, degrees: float) -> GreyImage:
    if not degrees:
        return image
    turned = warp_grey(image + np.float32(_OFFSET), inverted(_turn(image.shape[::-1], degrees)))
    return np.asarray((turned - np.float32(_OFFSET)) * (turned >= 0))


def _turn(size: Size, degrees: float) -> Homography:
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    turn[:2, 2] = centre(size) - turn[:2, :2] @ centre(size)
    return turn


def _scaling(x: float, y: float) -> Homography:
    return np.array([[x, 0, (x - 1) / 2], [0, y, (y - 1) / 2], [0, 0, 1]])
