"""The types in which frames are painted and handed back."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..imaging.depth import white_level
from ..render.compositor import PlacedFrames
from ..render.exposure.lighting import keeps_values
from ..runtime.types import Pixels, Size
from ..scene.keyframe_image import KeyframeImage
from ..scene.layout_data import LayoutData


@dataclass(frozen=True)
class PixelFormat:
    """The output's format: the deepest among the frames, and grey only if all frames are grey."""

    dtype: np.dtype[Any]
    is_grey: bool
    stretch: float  # brings white to 255 grey levels, where a sensor fills few of 16 bits
    keeps_values: bool  # on request, or because they are measurements

    @classmethod
    def of(cls, images: Sequence[Pixels], dtype: np.dtype[Any], layout: LayoutData) -> "PixelFormat":
        """From some (H, W, 1 or 3) integer ``images``, and the type that is handed back."""
        stored = {k: KeyframeImage(partial(np.asarray, image)) for k, image in enumerate(images)}
        grids = dict.fromkeys(stored, next(iter(layout.trajectory.grids.values())))
        placed = PlacedFrames(grids, stored, layout.canvas, dtype, layout.exposure)
        stretch = min(np.iinfo(image.dtype).max / white_level(image) for image in images)
        return cls(dtype, placed.channels == 1, stretch, keeps_values(placed))

    @property
    def _depth(self) -> type[np.uint8] | type[np.uint16]:
        return np.uint8 if self.dtype == np.uint8 else np.uint16

    def blank(self, size: Size) -> Pixels:
        return np.zeros((size[1], size[0], 3), self._depth)

    def paintable(self, pixels: Pixels) -> Pixels:
        """(H, W, 1 or 3) uint8 or uint16, as three channels of the depth that is painted in."""
        if min(pixels.shape[:2]) < 2:
            raise InputError(f"frames of {pixels.shape[1]} x {pixels.shape[0]} pixels are too small for a video")
        if pixels.dtype != self._depth:
            pixels = np.rint(pixels * np.float32(np.iinfo(self._depth).max / np.iinfo(pixels.dtype).max))
        return np.asarray(pixels if pixels.shape[2] == 3 else pixels.repeat(3, axis=2), self._depth)

    def finished(self, picture: Pixels) -> Pixels:
        picture = np.ascontiguousarray(picture[..., 0]) if self.is_grey else picture
        return picture if picture.dtype == self.dtype else (picture / np.float32(65535)).astype(self.dtype)
