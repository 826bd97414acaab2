"""One input frame, whatever it came from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError, LimitError
from ..runtime.types import Array, Size


@dataclass(frozen=True)
class Metadata:
    profile: bytes | None = None  # ICC
    captured: str | None = None  # as in EXIF: "2024:05:31 18:02:11"
    focal: float | None = None  # in half diagonals


@dataclass(frozen=True, slots=True)
class FrameShape:
    """A frame's size inside its letterbox bars, and the bars that were cut off."""

    size: Size
    bars: tuple[int, int] = (0, 0)  # pixels at each side, and at top and bottom

    @property
    def full_size(self) -> Size:
        return self.size[0] + 2 * self.bars[0], self.size[1] + 2 * self.bars[1]


@dataclass(frozen=True)
class Frame:
    """Upright pixels. Colour is made on demand, since most video frames never need it."""

    luma: Array  # (H, W, C) uint8 or uint16: the cheapest thing that gives a grey image
    decode: Callable[[], Array]  # (H, W, 1 or 3) uint8 or uint16
    dtype: np.dtype[Any]  # what the caller gets back
    name: str
    valid: Array | None = None  # (H, W) bool
    metadata: Metadata = Metadata()
    is_file: bool = False
    found_bars: tuple[int, int] = (0, 0)  # letterbox pixels at each side, and at top and bottom
    bars: tuple[int, int] = (0, 0)  # those that have been cut off

    @property
    def size(self) -> Size:
        return self.luma.shape[1], self.luma.shape[0]

    @property
    def shape(self) -> FrameShape:
        return FrameShape(self.size, self.bars)

    def without_bars(self, bars: tuple[int, int]) -> "Frame":
        if not any(bars):
            return self
        window, valid = inside_bars(self.size, bars), self.valid
        return replace(
            self,
            luma=self.luma[window],
            decode=lambda: np.ascontiguousarray(self.decode()[window]),
            valid=None if valid is None else valid[window],
            bars=bars,
        )


@dataclass(frozen=True)
class UnreadableFrame:
    """Holds the place of a damaged file, so that the others keep their indices."""

    reason: str


def inside_bars(size: Size, bars: tuple[int, int]) -> tuple[slice, slice]:
    return slice(bars[1], size[1] - bars[1]), slice(bars[0], size[0] - bars[0])


def check_frame_size(name: str, size: Size, limit: float) -> None:
    pixels = size[0] * size[1]
    if pixels > limit:
        raise LimitError(
            f"{name}: {size[0]} x {size[1]} pixels is past the limit of {limit / 1e6:g} MP for one frame; "
            f"raise max_megapixels (--max-megapixels) to {np.ceil(4 * pixels / 1e6):.0f}"
        )


@dataclass(frozen=True)
class ReadLimits:
    """What counts as a frame."""

    most_pixels: float
    labels: bool = False  # values are kept exactly, whatever their type


def frame_from_array(
    array: Any, name: str, rules: ReadLimits, metadata: Metadata | None = None, copy: bool = True
) -> Frame:
    """Check an array and take its pixels. The copy lets the caller refill its buffer."""
    try:
        pixels = np.asarray(array)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: not an array of pixels ({error})") from None
    if pixels.dtype == object:
        raise InputError(f"{name}: expected an array, an image or a path, not {type(array).__name__}")
    shape = pixels.shape
    if pixels.ndim == 2:
        pixels = pixels[..., None]
    if pixels.ndim != 3 or not 1 <= pixels.shape[2] <= 4 or pixels.size == 0:
        raise InputError(f"{name}: shape {shape} is not (H, W), (H, W, 3) or (H, W, 4)")
    check_frame_size(name, (shape[1], shape[0]), rules.most_pixels)
    dtype = pixels.dtype.newbyteorder("=")
    if dtype.kind == "f" and not rules.labels:
        pixels, copy = _quantise(pixels, name), False
    elif dtype not in (np.uint8, np.uint16) and not (rules.labels and dtype.kind in "buif"):
        raise InputError(f"{name}: dtype {dtype} is not uint8, uint16 or float in 0..1")
    valid = None
    if pixels.shape[2] in (2, 4):
        valid = pixels[..., -1] > (np.iinfo(pixels.dtype).max // 2 if pixels.dtype.kind == "u" else 0.5)
        pixels, valid = pixels[..., :-1], None if valid.all() else valid
    own = np.array(pixels, pixels.dtype.newbyteorder("="), order="C", copy=copy or None)
    return Frame(own, lambda: own, dtype, name, valid, metadata or Metadata())


def _quantise(pixels: Array, name: str) -> Array:
    low, high = float(pixels.min()), float(pixels.max())
    if not np.isfinite([low, high]).all():
        raise InputError(f"{name}: holds NaN or infinity; exclude such pixels with alpha or a mask")
    if low < -0.25 or high > 1.25:  # filters overshoot a little; 0..255 is another matter
        raise InputError(f"{name}: float pixels must lie in 0..1, but these run from {low:g} to {high:g}")
    scaled = np.multiply(pixels, 65535, dtype=np.float32)
    return np.rint(scaled.clip(0, 65535, out=scaled), out=scaled).astype(np.uint16)
