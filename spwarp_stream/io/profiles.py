"""Bringing photos with different colour profiles into one."""

from ..errors import warn
from ..runtime.types import Pixels

_RELATIVE_COLORIMETRIC = 1  # the rendering intent that keeps every colour that the target can show


def colour_space(profile: bytes) -> bytes:
    """The four letters in an ICC profile's header, such as ``b"RGB "`` or ``b"GRAY"``."""
    return profile[16:20]


def convert_profile(pixels: Pixels, source: bytes | None, target: bytes | None, name: str) -> Pixels:
    """Convert RGB pixels between ICC profiles, where None stands for sRGB."""
    if source == target or pixels.shape[2] != 3:
        return pixels
    import imagecodecs

    srgb = imagecodecs.cms_profile("srgb")
    try:
        converted: Pixels = imagecodecs.cms_transform(
            pixels, source or srgb, target or srgb, colorspace="rgb", outcolorspace="rgb", intent=_RELATIVE_COLORIMETRIC
        )
    except (imagecodecs.CmsError, ValueError):
        warn(f"{name}: its colour profile cannot be converted, so its colours are taken as they are")
        return pixels
    return converted
