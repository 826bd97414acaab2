"""Bringing photos with different colour profiles into one."""

from ..errors import warn
from ..runtime.types import Array


def convert_profile(pixels: Array, source: bytes | None, target: bytes | None, name: str) -> Array:
    """Convert RGB pixels between ICC profiles, where None stands for sRGB."""
    if source == target or pixels.shape[2] != 3:
        return pixels
    import imagecodecs

    srgb = imagecodecs.cms_profile("srgb")
    try:
        converted: Array = imagecodecs.cms_transform(
            pixels, source or srgb, target or srgb, colorspace="rgb", outcolorspace="rgb", intent=1
        )
    except (imagecodecs.CmsError, ValueError):
        warn(f"{name}: its colour profile cannot be converted, so its colours are taken as they are")
        return pixels
    return converted
