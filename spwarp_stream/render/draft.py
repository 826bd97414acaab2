"""A picture on the coarse canvas: exposure, seams and crop are settled, to be inspected before it is painted."""

from dataclasses import dataclass

import numpy as np

from ..io.array_store import ArrayStore, StoredArray
from ..runtime.heap import release_free_memory
from ..runtime.timing import StageTimer
from ..runtime.types import Box, Mask
from ..runtime.workers import Workers
from ..scene.layout_data import SeamLabels
from .choices import vetoes
from .coarse import CoarseCanvas
from .compositor import Crop, PlacedFrames
from .crop import find_crop
from .exposure.lighting import Lighting, find_lighting
from .seams.graph_cut import Mosaic, along_seams, find_seams, pixel_costs


@dataclass(frozen=True)
class Draft:
    frames: PlacedFrames
    coarse: CoarseCanvas
    lighting: Lighting
    colours: dict[int, StoredArray]  # by keyframe, over its box, with its exposure corrected
    costs: dict[int, StoredArray]  # likewise: of taking each pixel
    mosaic: Mosaic
    box: Box  # the part of the canvas that the picture shows
    store: ArrayStore  # of all that is stored, which lasts as long as the draft does

    @classmethod
    def of(
        cls, frames: PlacedFrames, crop: Crop, workers: Workers, timer: StageTimer, seams: SeamLabels | None = None
    ) -> "Draft":
        """With those ``seams``, or else with its own."""
        grids, store = frames.grids, ArrayStore()
        with timer.stage("exposure"):
            coarse = CoarseCanvas.build(grids, frames.canvas, frames.images, store, workers)
            lighting = find_lighting(frames, coarse, store, workers)
            exposed = workers.map(lambda k: store.put(coarse.warped[k].colours(lighting.exposures[k])), grids)
            colours = dict(zip(grids, exposed, strict=True))
        with timer.stage("seams"):
            release_free_memory(len(grids))
            vetoed = vetoes(coarse, frames.choices)
            costs = pixel_costs(coarse, colours, lighting.defects, vetoed, store, workers)
            lighting = lighting.with_defects(vetoed, store)  # so that blending lets nothing of them through
            if seams:
                mosaic = along_seams(seams.resampled(coarse.shape, coarse.factor), coarse, colours, costs)
            else:
                mosaic = find_seams(coarse, colours, costs)
        with timer.stage("blend"):
            box = _crop_box(crop, coarse, frames, mosaic)
        return cls(frames, coarse, lighting, colours, costs, mosaic, box, store)

    @property
    def seams(self) -> SeamLabels:
        return SeamLabels(self.mosaic.owners, self.coarse.factor)

    @property
    def picture(self) -> Mask:
        """What the crop keeps of the coarse canvas."""
        left, top, right, bottom = np.rint(np.array(self.box) * self.coarse.factor).astype(int)
        picture = np.zeros(self.coarse.shape, bool)
        picture[min(top, len(picture) - 1) : max(bottom, top + 1), min(left, right - 1).clip(0) : max(right, 1)] = True
        return picture


def _crop_box(crop: Crop, coarse: CoarseCanvas, frames: PlacedFrames, mosaic: Mosaic) -> Box:
    if isinstance(crop, tuple):
        return crop
    if not crop:
        return 0, 0, *frames.canvas
    return find_crop(coarse, frames, mosaic.colours, crop)
