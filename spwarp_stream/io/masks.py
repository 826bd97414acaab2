"""The ``mask`` option: which pixels of every frame to use."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import OptionError
from ..imaging.frame import Frame, ReadLimits, inside_bars
from ..runtime.types import Mask
from .source import is_path
from .stills import read_still


def load_mask(mask: Any, limit: float, name: str = "mask") -> Mask | None:
    """(H, W) bool from an array or a picture, in which zero, black or transparent excludes."""
    if mask is None:
        return None
    if is_path(mask):
        picture = read_still(Path(mask), ReadLimits(limit))
        values, opaque = picture.decode(), picture.valid
    else:
        values, opaque = np.asarray(mask), None
    if values.ndim not in (2, 3) or values.dtype.kind not in "buif" or values.size == 0:
        raise OptionError(f"{name} must be a picture's path or an (H, W) array, not one of shape {values.shape}")
    if values.ndim == 3:
        values = values[..., :3].max(axis=2)
    # Half the maximum, since a mask saved as JPEG is not quite black.
    valid = values > values.max() / 2
    if opaque is not None:
        valid = opaque & valid if valid[opaque].any() else opaque
    if not valid.any():
        raise OptionError(f"{name} excludes every pixel; it must be true, or white, where pixels are used")
    return np.asarray(valid)


def apply_mask(frame: Frame, mask: Mask | None) -> Frame:
    if mask is None:
        return frame
    width, height = frame.shape.full_size
    if mask.shape != (height, width):
        raise OptionError(f"mask is {mask.shape[1]} x {mask.shape[0]}, but {frame.name} is {width} x {height}")
    valid = mask[inside_bars((width, height), frame.bars)]
    return replace(frame, valid=valid if frame.valid is None else valid & frame.valid)
