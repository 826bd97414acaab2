"""Each keyframe alone on the canvas."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..io.array_store import ArrayStore
from ..runtime.types import Box
from ..runtime.workers import Workers
from .blend.painting import Painter, nearest
from .compositor import PlacedFrames
from .sampler import Sampler
from .sampling import ExposureModel, MaskedImage
from .strips import STRIP_PIXELS, assemble


@dataclass(frozen=True)
class KeyframeLayers:
    """It keeps the keyframes' stored pixels alive."""

    frames: PlacedFrames
    exposures: Mapping[int, ExposureModel] | None  # by keyframe; None for labels, which are copied

    def bounds(self, keyframe: int, box: Box) -> Box | None:
        """The part of the canvas's ``box`` in which the keyframe may show."""
        grid = self.frames.grids[keyframe]
        (left, top), (right, bottom) = np.floor(grid.extent).astype(int) + [[0], [2]]
        if grid.period and (left < 0 or right > grid.period):  # it lies across the ends of a ring
            left, right = box[0], box[2]
        left, top, right, bottom = np.clip([left, top, right, bottom], box[:2] * 2, box[2:] * 2).tolist()
        return (left, top, right, bottom) if left < right and top < bottom else None

    def render(self, keyframe: int, box: Box) -> MaskedImage:
        """Whole, with any subject or logo that the picture leaves out."""
        frames = self.frames
        grid, image = frames.grids[keyframe], (frames.whole or frames.images)[keyframe]
        with closing(ArrayStore()) as store, closing(Workers(1)) as workers:
            if self.exposures is None:
                strip = partial(
                    nearest, {keyframe: grid}, {keyframe: image}, np.full((1, 1), keyframe), 0, frames.channels
                )
            else:
                sampler = Sampler.of(grid, image, self.exposures.get(keyframe, ExposureModel()), frames.is_sharp, store)
                strip = partial(Painter({keyframe: sampler}, frames.depth, frames.channels).summed)
            return assemble(strip, box, frames.dtype, workers, STRIP_PIXELS)
