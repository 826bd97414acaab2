"""The stored pixels of one frame."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..imaging.resizing import resize_nearest, shrink
from ..io.array_store import ArrayStore, StoredArray
from ..runtime.types import Array, Mask, Pixels, Size

_UINT16_PER_UINT8 = 257


@dataclass(frozen=True)
class KeyframeImage:
    """A keyframe's pixels."""

    pixels: StoredArray  # (H, W, 1 or 3) uint8 or uint16
    valid: StoredArray | None = None  # (H, W) bool; None if every pixel is usable
    headroom: float = 1.0  # of a fused bracket: it is stored this many times darker than it should be shown
    channels: tuple[StoredArray, ...] = ()  # each (H, W, 1), if it has channels of their own; ``pixels`` is their mean

    def without(self, excluded: Mask, store: ArrayStore) -> "KeyframeImage":
        """``excluded`` is stretched to the image's size."""
        valid = resize_nearest(~excluded, self.pixels().shape[1::-1])
        return replace(self, valid=store.put(valid if self.valid is None else valid & self.valid()))

    def shrunk(
        self, wanted: Array, store: ArrayStore, resize: Callable[[Pixels, Size], Pixels] = shrink
    ) -> "KeyframeImage":
        """A copy of about the ``wanted`` width and height, but never larger."""
        pixels = self.pixels()
        size = tuple(np.rint(wanted).astype(int).clip(1, pixels.shape[1::-1]).tolist())
        small = (resize(pixels, size) * _UINT16_PER_UINT8 + 0.5).astype(np.uint16)
        if self.valid is None:
            return replace(self, pixels=store.put(small))
        valid = shrink((~self.valid()).view(np.uint8)[..., None], size)[..., 0] == 0
        return replace(self, pixels=store.put(small), valid=store.put(valid))
