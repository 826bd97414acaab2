"""What ImageJ and OME say in a TIFF's description: which pages are channels, and how large a pixel is."""

import math
import re
from contextlib import suppress
from html import unescape
from typing import NamedTuple

MICRONS_PER_INCH = 25_400
_MICRONS = {"nm": 1e-3, "µm": 1, "μm": 1, "um": 1, "micron": 1, "microns": 1, r"\u00B5m": 1, "mm": 1e3, "cm": 1e4}


class Description(NamedTuple):
    channels: int = 1
    stride: int = 1  # pages from one channel to the next
    names: tuple[str, ...] = ()
    dpi: tuple[float, float] | None = None


def parse_description(text: str, per_unit: tuple[float, float]) -> Description:
    """``per_unit`` is the file's resolution, whose unit ImageJ gives here."""
    with suppress(KeyError, ValueError, ArithmeticError):  # a broken description is no reason to lose the pixels
        if text.startswith("ImageJ="):
            values = dict(re.findall(r"^(\w+)=(.*)$", text, re.MULTILINE))
            microns = _MICRONS.get(values.get("unit", ""), math.nan)
            return Description(int(values.get("channels", 1)), dpi=_dpi(microns / per_unit[0], microns / per_unit[1]))
        if pixels := re.search(r"<(?:\w+:)?Pixels\b([^>]*)>(.*?)</(?:\w+:)?Pixels>", text, re.DOTALL):
            return _from_ome(_attributes(pixels[1]), re.findall(r"<(?:\w+:)?Channel\b([^>]*)>", pixels[2]))
    return Description()


def _from_ome(pixels: dict[str, str], channels: list[str]) -> Description:
    before = pixels["DimensionOrder"][2:].partition("C")[0]
    sizes = (
        float(pixels.get(f"PhysicalSize{axis}", "nan")) * _MICRONS.get(pixels.get(f"PhysicalSize{axis}Unit", "µm"), 0)
        for axis in "XY"
    )
    names = tuple(_attributes(channel).get("Name", "") for channel in channels)
    return Description(
        int(pixels["SizeC"]), math.prod(int(pixels[f"Size{axis}"]) for axis in before), names, _dpi(*sizes)
    )


def _attributes(tag: str) -> dict[str, str]:
    return {name: unescape(value) for name, _, value in re.findall(r"""(\w+)\s*=\s*(["'])(.*?)\2""", tag)}


def _dpi(across: float, down: float) -> tuple[float, float] | None:
    """From a pixel's sides in microns."""
    is_known = all(0 < side < math.inf for side in (across, down))
    return (MICRONS_PER_INCH / across, MICRONS_PER_INCH / down) if is_known else None
