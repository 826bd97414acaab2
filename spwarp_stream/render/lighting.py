"""What the ``exposure`` option means for some frames: their corrections, and which of them to prefer."""

from dataclasses import dataclass, replace

import numpy as np

from ..io.array_store import ArrayStore, StoredArray
from ..runtime.types import Pixels
from ..runtime.workers import Workers
from .coarse import CoarseCanvas
from .compositor import PlacedFrames
from .exposure import exposure_models
from .flaws import find_flaws
from .overlaps import Samples
from .photometry import fit_photometry
from .sampling import ExposureModel

_FEW_COUNTS = 900  # a photo from a sensor of 10 bits or more spans more
_PEDESTAL = 2  # times the span: a photo has shadows nearer to black
_SPAN_PERCENTILES = 1, 99  # dead pixels and hot spots aside
_SPAN_SAMPLES = 64  # along each side of a frame


@dataclass(frozen=True)
class Lighting:
    exposures: dict[int, ExposureModel]  # by keyframe
    flaws: dict[int, StoredArray]  # as ``find_flaws`` gives them
    keeps_values: bool  # so blending must not change them either


def find_lighting(frames: PlacedFrames, coarse: CoarseCanvas, store: ArrayStore, workers: Workers) -> Lighting:
    white = _white_level(frames)
    samples = Samples.take(coarse, white, workers)
    photometry = fit_photometry(coarse, samples)
    flaws = find_flaws(coarse, frames.images, samples, photometry, white, store, workers)
    if keeps_values(frames):
        return Lighting(dict.fromkeys(coarse.warped, ExposureModel()), flaws, True)
    exposures = exposure_models(coarse, samples, photometry)
    return Lighting({keyframe: replace(model, white=white) for keyframe, model in exposures.items()}, flaws, False)


def keeps_values(frames: PlacedFrames) -> bool:
    """On request, or for measurements: deep data that spans few counts, or lies on a pedestal as temperatures do."""
    if frames.exposure != "auto" or frames.dtype == np.uint8:
        return not frames.exposure
    low, high = np.percentile(np.concatenate([_some_counts(frames, k) for k in frames.grids]), _SPAN_PERCENTILES)
    return bool(high - low < _FEW_COUNTS or (frames.channels == 1 and low > _PEDESTAL * (high - low)))


def _some_counts(frames: PlacedFrames, keyframe: int) -> Pixels:
    image = frames.images[keyframe]
    pixels = image.pixels()
    some = tuple(slice(None, None, side // _SPAN_SAMPLES + 1) for side in pixels.shape[:2])
    counts = pixels[some] if image.valid is None else pixels[some][image.valid()[some]]
    return np.asarray(counts.ravel() * (65535 / np.iinfo(pixels.dtype).max))


def _white_level(frames: PlacedFrames) -> float:
    """In grey levels. Sensors put 10, 12 or 14 bits into 16."""
    if frames.dtype != np.uint16:
        return 255
    brightest = max(
        int(image.pixels().max()) * 65535 // np.iinfo(image.pixels().dtype).max for image in frames.images.values()
    )
    bits = max(brightest.bit_length() + 1, 8) // 2 * 2
    return ((1 << bits) - 1) / 257
