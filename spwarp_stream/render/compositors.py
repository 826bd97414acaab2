"""The compositors: one for each ``blend``, one that copies labels, and the preview."""

from abc import ABC, abstractmethod
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..io.array_store import ArrayStore, StoredArray
from ..options import Blend
from ..runtime.heap import release_free_memory
from ..runtime.timing import StageTimer
from ..runtime.types import Array, Box, Pixels
from ..runtime.workers import Workers
from ..scene.layout_data import SeamLabels
from .blend.painting import MEDIAN_DEPTH, Painter, nearest
from .blend.seam_levelling import without_steps
from .blend.weights import feathered, multiband, unblended
from .coarse import CoarseCanvas
from .compositor import Composite, Compositor, Crop, PlacedFrames
from .crop import find_crop
from .exposure.lighting import Lighting, find_lighting
from .sampling import ExposureModel
from .seams.graph_cut import find_seams
from .strips import STRIP_PIXELS, Strip, assemble

_OVERLAP = 0.65  # of a frame: leaves a seam room to go around things, with three views of most places
_MEDIAN_OVERLAP = 0.90  # of a frame: a median needs many views of each place
_MEDIAN_STRIP_PIXELS = STRIP_PIXELS * 5 // MEDIAN_DEPTH  # so that its stack takes a few blended strips' memory


@dataclass(frozen=True)
class _CoarseMosaic:
    """The keyframes on the coarse canvas, with exposure equalised and seams found."""

    canvas: CoarseCanvas
    lighting: Lighting
    colours: dict[int, StoredArray]
    owners: Array
    image: Pixels
    store: ArrayStore


class _Blending(ABC):
    """Exposure, seams and the crop are worked out coarsely. A subclass says how full-size pixels are mixed."""

    keyframe_overlap = _OVERLAP
    _strip_pixels = STRIP_PIXELS

    def compose(self, frames: PlacedFrames, crop: Crop, workers: Workers, timer: StageTimer) -> Composite:
        with closing(ArrayStore()) as store:
            strip, box, seams = self._plan(frames, crop, store, workers, timer)
            with timer.stage("blend"):
                release_free_memory(len(frames.grids), is_last=True)
                image, mask = assemble(strip, box, frames.dtype, workers, self._strip_pixels)
        return Composite(image, mask, box, seams)

    def _plan(
        self, frames: PlacedFrames, crop: Crop, store: ArrayStore, workers: Workers, timer: StageTimer
    ) -> tuple[Strip, Box, SeamLabels]:
        """The coarse canvas is gone when this returns, before the picture takes its memory."""
        grids = frames.grids
        with timer.stage("exposure"):
            coarse = CoarseCanvas.build(grids, frames.canvas, frames.images, store, workers)
            lighting = find_lighting(frames, coarse, store, workers)
            exposures = lighting.exposures
            exposed = workers.map(lambda k: store.put(coarse.warped[k].colours(exposures[k])), grids)
            colours = dict(zip(grids, exposed, strict=True))
        with timer.stage("seams"):
            release_free_memory(len(grids))
            seams = find_seams(coarse, colours, lighting.defects, workers)
            mosaic = _CoarseMosaic(coarse, lighting, colours, *seams, store)
        with timer.stage("blend"):
            release_free_memory(len(grids))
            box = _crop_box(crop, coarse, frames)
            strip = self._strips(_painter(frames, exposures, store, workers), mosaic, workers)
        return strip, box, SeamLabels(mosaic.owners, coarse.factor)

    @abstractmethod
    def _strips(self, painter: Painter, mosaic: _CoarseMosaic, workers: Workers) -> Strip: ...


class MultibandCompositor(_Blending):
    """Each place from one keyframe, with the seams hidden by Burt and Adelson's multi-band blend."""

    def _strips(self, painter: Painter, mosaic: _CoarseMosaic, workers: Workers) -> Strip:
        coarse, colours, owners, store = mosaic.canvas, mosaic.colours, mosaic.owners, mosaic.store
        defects = mosaic.lighting.defects
        if mosaic.lighting.keeps_values:
            return partial(painter.blended, unblended(coarse, colours, defects, owners, store))
        weights = multiband(coarse, colours, defects, owners, mosaic.image, store, workers)
        return partial(painter.blended, without_steps(weights, coarse, colours, defects, owners, store, workers))


class LinearCompositor(_Blending):
    """The paper's feathering, in which misalignment shows as ghosts."""

    def _strips(self, painter: Painter, mosaic: _CoarseMosaic, workers: Workers) -> Strip:
        return partial(painter.blended, feathered(mosaic.canvas, mosaic.lighting.defects, mosaic.store))


class MedianCompositor(_Blending):
    """The median of the keyframes over each pixel, which leaves out what moves."""

    keyframe_overlap = _MEDIAN_OVERLAP
    _strip_pixels = _MEDIAN_STRIP_PIXELS

    def _strips(self, painter: Painter, mosaic: _CoarseMosaic, workers: Workers) -> Strip:
        return painter.median


@dataclass(frozen=True)
class CopyCompositor:
    """Unchanged values of any type, each from the nearest pixel of one keyframe, along known seams."""

    seams: SeamLabels
    keyframe_overlap = _OVERLAP

    def compose(self, frames: PlacedFrames, crop: Crop, workers: Workers, timer: StageTimer) -> Composite:
        box = crop if isinstance(crop, tuple) else (0, 0, *frames.canvas)
        with timer.stage("blend"):
            strip = partial(nearest, frames.grids, frames.images, self.seams.owners, self.seams.factor, frames.channels)
            return Composite(*assemble(strip, box, frames.dtype, workers, STRIP_PIXELS), box, self.seams)


BLENDS: dict[Blend, Compositor] = {
    "multiband": MultibandCompositor(),
    "linear": LinearCompositor(),
    "median": MedianCompositor(),
}


def render_preview(frames: PlacedFrames, workers: Workers) -> Array:
    """A quick uint8 picture from small copies of the frames: feathered, with nothing equalised."""
    with closing(ArrayStore()) as store:
        weights = feathered(CoarseCanvas.build(frames.grids, frames.canvas, frames.images, store, workers), {}, store)
        unchanged = dict.fromkeys(frames.grids, ExposureModel())
        painter = Painter(frames.grids, frames.images, unchanged, np.uint8, frames.channels)
        whole = (0, 0, *frames.canvas)
        return assemble(partial(painter.blended, weights), whole, frames.dtype, workers, STRIP_PIXELS).image


def _crop_box(crop: Crop, coarse: CoarseCanvas, frames: PlacedFrames) -> Box:
    if isinstance(crop, tuple):
        return crop
    if not crop:
        return 0, 0, *frames.canvas
    return find_crop(coarse, frames.grids, frames.images, frames.canvas, crop)


def _painter(frames: PlacedFrames, exposures: dict[int, ExposureModel], store: ArrayStore, workers: Workers) -> Painter:
    filtered = workers.map(lambda k: frames.images[k].antialiased(frames.grids[k], store), frames.grids)
    return Painter(
        frames.grids, dict(zip(frames.grids, filtered, strict=True)), exposures, frames.depth, frames.channels
    )
