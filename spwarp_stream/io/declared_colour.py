"""ICC profiles for photos that name their colour space and hold no profile. None stands for sRGB."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from ..runtime.types import Array

Chromaticities = tuple[float, ...]  # x and y of white, red, green and blue

_D65 = 0.3127, 0.329
_SRGB = *_D65, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06
_ADOBE_RGB, _ADOBE_GAMMA = (*_D65, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06), 563 / 256
_P3_COLOURS = 0.68, 0.32, 0.265, 0.69, 0.15, 0.06
# By the code points of ITU-T H.273. The other primaries and curves in use are sRGB's, or are shown as if they were.
_PRIMARIES = {
    9: (*_D65, 0.708, 0.292, 0.17, 0.797, 0.131, 0.046),  # BT.2020
    11: (0.314, 0.351, *_P3_COLOURS),  # cinema's P3
    12: (*_D65, *_P3_COLOURS),  # Display P3
}
_GAMMAS = {4: 2.2, 5: 2.8, 8: 1.0}
_SAME_CHROMATICITY = 0.005  # in x or y: programs round sRGB's differently
UNCALIBRATED = 0xFFFF  # EXIF's ColorSpace for all but sRGB
_ADOBE_SPACE, _ADOBE_INDEX = 2, "R03"  # an unofficial ColorSpace, and the standard's interoperability index
_CURVE_STEPS = 1024  # of a profile's table: the error between two is under one level of 16 bits
_CREATION_TIME = slice(24, 36)  # in a profile's header
_FIXED_TIME = np.array([2000, 1, 1, 0, 0, 0], ">u2").tobytes()  # so that the same input gives the same file


def profile_from_exif(values: Mapping[str, Any]) -> bytes | None:
    """A camera that is set to Adobe RGB says so only in its tags."""
    space = values.get("ColorSpace")
    if isinstance(space, int) and (
        space == _ADOBE_SPACE or (space == UNCALIBRATED and values.get("InteropIndex") == _ADOBE_INDEX)
    ):
        return _profile(_ADOBE_RGB, _ADOBE_GAMMA)
    return None


def profile_from_code_points(primaries: int, transfer: int) -> bytes | None:
    """As HEIC, AVIF and PNG state them."""
    if primaries not in _PRIMARIES and transfer not in _GAMMAS:
        return None
    return _profile(_PRIMARIES.get(primaries, _SRGB), _GAMMAS.get(transfer))


def profile_from_chromaticities(chromaticities: Chromaticities, gamma: float | None) -> bytes | None:
    """As older PNGs state them."""
    if len(chromaticities) != len(_SRGB) or np.allclose(chromaticities, _SRGB, rtol=0, atol=_SAME_CHROMATICITY):
        return None
    return _profile(chromaticities, gamma) if all(0 < each < 1 for each in chromaticities) else None


def is_declared(profile: bytes) -> bool:
    """Whether the profile was made here, and so is known not to be sRGB's."""
    return profile[_CREATION_TIME] == _FIXED_TIME


@lru_cache
def _profile(chromaticities: Chromaticities, gamma: float | None) -> bytes | None:
    """With no ``gamma``, the curve is sRGB's."""
    import imagecodecs

    white, *colours = ((x, y, 1.0) for x, y in zip(chromaticities[::2], chromaticities[1::2], strict=True))
    curve: dict[str, Any] = {"gamma": gamma} if gamma else {"transferfunction": _srgb_curve()}
    try:
        made = imagecodecs.cms_profile("rgb", whitepoint=white, primaries=np.ravel(colours).tolist(), **curve)
    except (imagecodecs.CmsError, ValueError):  # the three colours span no space
        return None
    return made[: _CREATION_TIME.start] + _FIXED_TIME + made[_CREATION_TIME.stop :]


def _srgb_curve() -> Array:
    signal = np.linspace(0, 1, _CURVE_STEPS)
    light = np.where(signal <= 0.04045, signal / 12.92, ((signal + 0.055) / 1.055) ** 2.4)
    return np.rint(65535 * light).astype(np.uint16)
