"""Each keyframe alone on the canvas."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..io.array_store import ArrayStore
from ..runtime.types import Box
from ..runtime.workers import Workers
from .blend.painting import Painter, nearest
from .compositor import PlacedFrames
from .sampler import Sampler
from .sampling import ExposureModel, MaskedImage
from .strips import STRIP_PIXELS, Strip, assemble, stacked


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
        image = (self.frames.whole or self.frames.images)[keyframe]
        alone = replace(
            self.frames, grids={keyframe: self.frames.grids[keyframe]}, images={keyframe: image}, whole=None
        )
        with closing(ArrayStore()) as store, closing(Workers(1)) as workers:
            strip = stacked([self._strip(each, keyframe, store) for each in alone.by_channel()])
            return assemble(strip, box, self.frames.dtype, workers, STRIP_PIXELS)

    def _strip(self, alone: PlacedFrames, keyframe: int, store: ArrayStore) -> Strip:
        if self.exposures is None:
            return partial(nearest, alone.grids, alone.images, np.full((1, 1), keyframe), 0, self.frames.channels)
        exposure = self.exposures.get(keyframe, ExposureModel())
        sampler = Sampler.of(alone.grids[keyframe], alone.images[keyframe], exposure, alone.is_sharp, store)
        return Painter({keyframe: sampler}, alone.depth, self.frames.channels).summed
