"""Checking an array of pixels, and making a frame of it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, LimitError
from ..imaging.frame import Frame, Metadata, ReadLimits
from ..runtime.types import Pixels, Size

_MOST_CHANNELS = 256  # of an array, as a hyperspectral camera has
_FLOAT_OVERSHOOT = 0.25  # past 0..1, as filters leave it, is clipped; more suggests another range, such as 0..255


def check_frame_size(name: str, size: Size, limit: float) -> None:
    pixels = size[0] * size[1]
    if pixels > limit:  # a frame may have a quarter of max_megapixels
        raise LimitError(
            f"{name}: {size[0]} x {size[1]} pixels is past the limit of {limit / 1e6:g} MP for one frame; "
            f"raise max_megapixels (--max-megapixels) to {np.ceil(4 * pixels / 1e6):.0f}"
        )


def frame_from_array(
    array: Any, name: str, limits: ReadLimits, metadata: Metadata | None = None, copy: bool = True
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
    metadata = metadata or Metadata()
    # Channels outnumber a side only if they come first, or if this is a stack of frames.
    if pixels.ndim != 3 or pixels.size == 0 or pixels.shape[2] > max(min(*pixels.shape[:2], _MOST_CHANNELS), 4):
        raise InputError(f"{name}: shape {shape} is not (H, W), (H, W, 3) or (H, W, 4), nor has it more channels last")
    if pixels.shape[2] > 4 and not metadata.channel_names:
        metadata = replace(metadata, channel_names=numbered_channels(pixels.shape[2]))
    check_frame_size(name, (shape[1], shape[0]), limits.max_pixels)
    dtype = pixels.dtype.newbyteorder("=")
    if dtype.kind == "f" and not limits.labels:
        pixels, copy = _quantise(pixels, name), False
    elif dtype not in (np.uint8, np.uint16) and not (limits.labels and dtype.kind in "buif"):
        raise InputError(f"{name}: dtype {dtype} is not uint8, uint16 or float in 0..1")
    valid = None
    if pixels.shape[2] in (2, 4) and not metadata.channel_names:
        valid = pixels[..., -1] > (np.iinfo(pixels.dtype).max // 2 if pixels.dtype.kind == "u" else 0.5)
        pixels, valid = pixels[..., :-1], None if valid.all() else valid
    own = np.array(pixels, pixels.dtype.newbyteorder("="), order="C", copy=copy or None)
    shown = (
        own.mean(axis=2, keepdims=True, dtype=np.float32).round().astype(own.dtype) if metadata.channel_names else own
    )
    luma = _brightened(shown) if dtype == np.uint16 and not limits.labels else shown
    return Frame(luma, lambda: shown, dtype, name, valid, metadata, channels=own if metadata.channel_names else None)


def numbered_channels(count: int) -> tuple[str, ...]:
    return tuple(f"channel {number}" for number in range(1, count + 1))


def _brightened(pixels: Pixels) -> Pixels:
    """Sensors put 10, 12 or 14 bits into 16, which looks black. Matching gets them shifted to the full range."""
    bits = max(int(pixels.max()).bit_length(), 8)
    shift = (16 - bits) // 2 * 2
    return pixels << shift if shift else pixels


def _quantise(pixels: Pixels, name: str) -> Pixels:
    """Floats in 0..1 as uint16."""
    low, high = float(pixels.min()), float(pixels.max())
    if not np.isfinite([low, high]).all():
        raise InputError(f"{name}: holds NaN or infinity; exclude such pixels with alpha or a mask")
    if low < -_FLOAT_OVERSHOOT or high > 1 + _FLOAT_OVERSHOOT:
        raise InputError(f"{name}: float pixels must lie in 0..1, but these run from {low:g} to {high:g}")
    scaled = np.multiply(pixels, 65535, dtype=np.float32)
    return np.rint(scaled.clip(0, 65535, out=scaled), out=scaled).astype(np.uint16)
