"""What the ``exposure`` option means for some frames: their corrections, and which frames to prefer."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...io.array_store import ArrayStore, StoredArray
from ...runtime.types import Mask
from ...runtime.workers import Workers
from ..coarse import CoarseCanvas
from ..compositor import PlacedFrames
from ..sampling import ExposureModel
from ..seams.defects import find_defects, find_spoilt
from .compensation import exposure_models
from .overlaps import Samples
from .photometry import fit_photometry
from .white_level import are_values_kept, sensor_white

_FEWEST_PIXELS = 8000  # of a keyframe, in a large set: with fewer, an overlap of a twelfth holds no sample


@dataclass(frozen=True)
class Lighting:
    exposures: dict[int, ExposureModel]  # by keyframe
    defects: dict[int, StoredArray]  # as ``find_defects`` gives them
    keeps_values: bool  # so blending must not change them either

    def with_defects(self, masks: Mapping[int, Mask], store: ArrayStore) -> "Lighting":
        """Each keyframe is wholly spoilt under its mask."""
        known = {keyframe: self.defects[keyframe]() if keyframe in self.defects else 0 for keyframe in masks}
        added = {k: store.put(np.maximum(known[k], mask, dtype=np.float32)) for k, mask in masks.items()}
        return replace(self, defects=self.defects | added)


def find_lighting(frames: PlacedFrames, coarse: CoarseCanvas, store: ArrayStore, workers: Workers) -> Lighting:
    white = sensor_white(frames.images.values(), frames.dtype)
    if frames.has_pieces and frames.whole:  # pieces overlap too little to compare, and leave no choice of frame
        coarse = coarse.showing(frames.whole, store, workers)
    fine, finer_store = coarse, ArrayStore()
    if coarse.factor < 1 and coarse.frame_pixels < _FEWEST_PIXELS:
        fine = CoarseCanvas.build(frames.grids, frames.canvas, frames.images, finer_store, workers, _FEWEST_PIXELS)
    samples = Samples.take(fine, white, workers)
    finer_store.close()
    photometry = fit_photometry(coarse, samples)
    spoilt = find_spoilt(samples, photometry)
    if spoilt.any():
        photometry = fit_photometry(coarse, samples, spoilt)
    defects = (
        {} if frames.has_pieces else find_defects(coarse, frames.images, samples, photometry, white, store, workers)
    )
    if keeps_values(frames):
        return Lighting(dict.fromkeys(coarse.warped, ExposureModel()), defects, True)
    exposures = exposure_models(coarse, samples, photometry, frames.reference)
    return Lighting({keyframe: replace(model, white=white) for keyframe, model in exposures.items()}, defects, False)


def keeps_values(frames: PlacedFrames) -> bool:
    images = frames.whole if frames.has_pieces and frames.whole else frames.images
    return are_values_kept(images.values(), frames.dtype, frames.exposure)
