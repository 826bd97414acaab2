"""The compositors: one for each ``blend``, one that copies labels, and the preview."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..io.array_store import ArrayStore
from ..options import Blend
from ..runtime.heap import release_free_memory
from ..runtime.timing import StageTimer
from ..runtime.types import Array, Box
from ..runtime.workers import Workers
from ..scene.layout_data import SeamLabels
from .blend.painting import MEDIAN_DEPTH, Painter, nearest
from .blend.seam_levelling import without_steps
from .blend.weights import StoredWeights, feathered, multiband, unblended
from .coarse import CoarseCanvas
from .compositor import Composite, Crop, PlacedFrames
from .draft import Draft
from .sampler import Sampler
from .sampling import ExposureModel, MaskedImage
from .strips import STRIP_PIXELS, Strip, assemble, stacked

_OVERLAP = 0.65  # of a frame: leaves a seam room to go around things, with three views of most places
_MEDIAN_OVERLAP = 0.90  # of a frame: a median needs many views of each place
_MEDIAN_STRIP_PIXELS = STRIP_PIXELS * 5 // MEDIAN_DEPTH  # so that its stack takes a few blended strips' memory
_PREVIEW_STEEPNESS = 12  # rough cameras would leave ghosts in a wide fade


class Painting(NamedTuple):
    """All that painting the full-size picture takes. It holds no coarse canvas, which is large."""

    strip: Strip
    strip_pixels: int
    box: Box
    seams: SeamLabels
    dtype: np.dtype[Any]
    keyframes: int
    store: ArrayStore

    def finish(self, workers: Workers, timer: StageTimer) -> Composite:
        with closing(self.store), timer.stage("blend"):
            release_free_memory(self.keyframes, is_last=True)
            image, mask = assemble(self.strip, self.box, self.dtype, workers, self.strip_pixels)
        return Composite(image, mask, self.box, self.seams)


Mix = Callable[[Painter, Box], MaskedImage]


def _weighted(weights: Mapping[int, StoredWeights]) -> Mix:
    return lambda painter, box: painter.blended(weights, box)


class Blending(ABC):
    """From a draft. A subclass says how full-size pixels are mixed."""

    keyframe_overlap = _OVERLAP
    _strip_pixels = STRIP_PIXELS

    def painting(self, draft: Draft, workers: Workers, timer: StageTimer) -> Painting:
        frames, seams = draft.frames, draft.seams
        with timer.stage("blend"):
            release_free_memory(len(frames.grids))
            mix = self._mix(draft, workers)
            painters = (_painter(each, draft.lighting.exposures, draft.store, workers) for each in frames.by_channel())
            strip = stacked([partial(mix, painter) for painter in painters])
        return Painting(strip, self._strip_pixels, draft.box, seams, frames.dtype, len(frames.grids), draft.store)

    @abstractmethod
    def _mix(self, draft: Draft, workers: Workers) -> Mix: ...


class MultibandCompositor(Blending):
    """Each place from one keyframe, with the seams hidden by Burt and Adelson's multi-band blend."""

    def _mix(self, draft: Draft, workers: Workers) -> Mix:
        coarse, colours, owners, store = draft.coarse, draft.colours, draft.mosaic.owners, draft.store
        defects = draft.lighting.defects
        if draft.lighting.keeps_values:
            return _weighted(unblended(coarse, colours, defects, owners, store))
        weights = multiband(coarse, colours, defects, owners, draft.mosaic.colours, store, workers)
        return _weighted(without_steps(weights, coarse, colours, defects, owners, store, workers))


class LinearCompositor(Blending):
    """The paper's feathering, in which misalignment shows as ghosts."""

    def _mix(self, draft: Draft, workers: Workers) -> Mix:
        return _weighted(feathered(draft.coarse, draft.lighting.defects, draft.store))


class MedianCompositor(Blending):
    """The median of the keyframes over each pixel, which leaves out what moves."""

    keyframe_overlap = _MEDIAN_OVERLAP
    _strip_pixels = _MEDIAN_STRIP_PIXELS

    def _mix(self, draft: Draft, workers: Workers) -> Mix:
        return Painter.median


@dataclass(frozen=True)
class CopyCompositor:
    """Unchanged values of any type, each from the nearest pixel of one keyframe, along known seams."""

    seams: SeamLabels

    def compose(self, frames: PlacedFrames, crop: Crop, workers: Workers, timer: StageTimer) -> Composite:
        box = crop if isinstance(crop, tuple) else (0, 0, *frames.canvas)
        with timer.stage("blend"):
            seams = self.seams.owners, self.seams.factor
            strip = stacked(
                [partial(nearest, each.grids, each.images, *seams, each.channels) for each in frames.by_channel()]
            )
            return Composite(*assemble(strip, box, frames.dtype, workers, STRIP_PIXELS), box, self.seams)


BLENDS: dict[Blend, Blending] = {
    "multiband": MultibandCompositor(),
    "linear": LinearCompositor(),
    "median": MedianCompositor(),
}


def render_preview(frames: PlacedFrames, workers: Workers) -> Array:
    """A quick uint8 picture from small copies of the frames, with nothing equalised."""
    with closing(ArrayStore()) as store:
        coarse = CoarseCanvas.build(frames.grids, frames.canvas, frames.images, store, workers)
        weights = feathered(coarse, {}, store, _PREVIEW_STEEPNESS)
        painter = _painter(frames, dict.fromkeys(frames.grids, ExposureModel()), store, workers)
        whole = (0, 0, *frames.canvas)
        return assemble(partial(painter.blended, weights), whole, frames.dtype, workers, STRIP_PIXELS).image


def _painter(frames: PlacedFrames, exposures: dict[int, ExposureModel], store: ArrayStore, workers: Workers) -> Painter:
    def sampler(keyframe: int) -> Sampler:
        return Sampler.of(frames.grids[keyframe], frames.images[keyframe], exposures[keyframe], frames.is_sharp, store)

    samplers = dict(zip(frames.grids, workers.map(sampler, frames.grids), strict=True))
    return Painter(samplers, frames.depth, frames.channels)
