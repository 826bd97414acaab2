"""The steps from placed keyframes to a picture."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from ..geometry.grid import Grid
from ..io.store import Store
from ..options import Blend
from ..runtime.clock import Clock
from ..runtime.types import Array, Box, Size
from ..runtime.workers import Workers
from .blend import feathered, multiband
from .crop import find_crop
from .draft import Draft, Picture
from .exposure import equalise
from .sampling import Tone
from .seams import find_seams
from .strips import MEDIAN_DEPTH, STRIP_PIXELS, Painter, assemble

_ALIASING_ZOOM = 0.75  # bilinear sampling skips pixels when a frame shrinks by more


@dataclass(frozen=True)
class Composite:
    image: Array
    mask: Array
    box: Box  # of the canvas
    owners: Array  # the keyframe on each side of the seams, coarsely
    owners_factor: float


def compose(
    grids: Mapping[int, Grid], canvas: Size, pictures: Mapping[int, Picture], dtype: np.dtype[Any],
    blend: Blend, crop: Box | bool | Literal["auto"], workers: Workers, clock: Clock,
) -> Composite:  # fmt: skip
    store = Store()
    try:
        with clock.stage("exposure"):
            draft = Draft.build(grids, canvas, pictures, store, workers)
            tones = equalise(draft, workers)
            toned = workers.map(lambda keyframe: store.put(draft.patches[keyframe].colours(tones[keyframe])), grids)
            colours = dict(zip(grids, toned, strict=True))
        with clock.stage("seams"):
            owners, mosaic = find_seams(draft, colours, workers)
        with clock.stage("blend"):
            if isinstance(crop, tuple):
                box = crop
            else:
                box = find_crop(draft, grids, pictures, canvas, always=crop is True) if crop else (0, 0, *canvas)
            filtered = workers.map(lambda keyframe: _filtered(grids[keyframe], pictures[keyframe], store), grids)
            channels = max(pictures[keyframe].pixels().shape[2] for keyframe in grids)
            depth = np.uint8 if dtype == np.uint8 else np.uint16
            painter = Painter(grids, dict(zip(grids, filtered, strict=True)), tones, depth, channels)
            if blend == "median":
                image, mask = assemble(painter.median, box, dtype, workers, STRIP_PIXELS * 5 // MEDIAN_DEPTH)
            else:
                linear = blend == "linear"
                guides = (
                    feathered(draft, store) if linear else multiband(draft, colours, owners, mosaic, store, workers)
                )
                image, mask = assemble(partial(painter.blended, guides), box, dtype, workers, STRIP_PIXELS)
        return Composite(image, mask, box, owners, draft.factor)
    finally:
        store.close()


def sketch(grids: Mapping[int, Grid], canvas: Size, pictures: Mapping[int, Picture], workers: Workers) -> Array:
    """A quick uint8 picture from small copies of the frames: feathered, with nothing equalised."""
    store = Store()
    try:
        guides = feathered(Draft.build(grids, canvas, pictures, store, workers), store)
        channels = max(picture.pixels().shape[2] for picture in pictures.values())
        painter = Painter(grids, pictures, dict.fromkeys(grids, Tone()), np.uint8, channels)
        return assemble(partial(painter.blended, guides), (0, 0, *canvas), np.dtype(np.uint8), workers, STRIP_PIXELS)[0]
    finally:
        store.close()


def _filtered(grid: Grid, picture: Picture, store: Store) -> Picture:
    return picture if grid.zoom > _ALIASING_ZOOM else picture.shrunk(grid.zoom * np.array(grid.size), store)
