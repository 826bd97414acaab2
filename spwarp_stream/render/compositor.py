"""What every way of making the picture shares: it takes frames with their places, and gives a picture."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..geometry.grid import Grid
from ..options import CropKind, Switch
from ..runtime.types import Array, Box, Mask, Size
from ..scene.keyframe_image import KeyframeImage
from ..scene.layout_data import SeamLabels

Crop = Box | CropKind  # a known part of the canvas, or the ``crop`` option


@dataclass(frozen=True)
class PlacedFrames:
    grids: Mapping[int, Grid]  # by keyframe: its place on the canvas
    images: Mapping[int, KeyframeImage]
    canvas: Size
    dtype: np.dtype[Any]  # of the picture to make
    exposure: Switch = "auto"  # the option
    whole: Mapping[int, KeyframeImage] | None = None  # the same frames with nothing excluded, if anything is
    has_pieces: bool = False  # ``images`` are the pieces of a strip
    is_sharp: bool = False  # whether the last resampling is, or else bilinear
    reference: int | None = None  # the keyframe whose exposure is kept
    choices: Mapping[int, Array] = field(default_factory=dict)  # as ``Trajectory`` has them
    is_rectangled: bool = False  # likewise

    def by_channel(self) -> list["PlacedFrames"]:
        """For frames with channels of their own, a grey copy for each of those. Otherwise these alone."""

        def channel(images: Mapping[int, KeyframeImage], number: int) -> dict[int, KeyframeImage]:
            return {keyframe: replace(image, pixels=image.channels[number]) for keyframe, image in images.items()}

        return [
            replace(self, images=channel(self.images, number), whole=self.whole and channel(self.whole, number))
            for number in range(len(next(iter(self.images.values())).channels))
        ] or [self]

    @property
    def channels(self) -> int:
        return int(max(self.images[keyframe].pixels().shape[2] for keyframe in self.grids))

    @property
    def depth(self) -> type[np.uint8] | type[np.uint16]:
        """The type that resampled pixels are rounded to, on their way to ``dtype``."""
        return np.uint8 if self.dtype == np.uint8 else np.uint16


@dataclass(frozen=True)
class Composite:
    image: Array  # (H, W, 3), or (H, W) if grey
    mask: Mask
    box: Box  # the part of the canvas that it shows
    seams: SeamLabels
