"""One moment of a rig as one image."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...imaging.frame import Frame
from ...runtime.types import Array, Pixels
from ...runtime.workers import Workers
from ...scene.layout_data import LayoutData
from ..colour import RigColour
from ..lattice import Lattice, View, usable_part
from ..painting import paint
from ..pixel_format import PixelFormat
from .drift import Drift
from .framing import Framing
from .overlaps import find_overlaps
from .seams import Seams


class Joiner:
    """Holds what carries over from one moment to the next."""

    def __init__(
        self, layout: LayoutData, first: Sequence[Frame], names: Sequence[str], is_fresh: bool, workers: Workers
    ) -> None:
        grids = [layout.trajectory.grids[camera] for camera in range(len(first))]
        self._workers, self._lattice = workers, Lattice.over(layout.box, grids)
        dtype = np.result_type(*(frame.dtype for frame in first))
        self._format = PixelFormat.of([frame.decode() for frame in first], dtype, layout)
        self._size = layout.box[2] - layout.box[0], layout.box[3] - layout.box[1]
        self._usable = [usable_part(frame, layout.trajectory.exclusions.get(k)) for k, frame in enumerate(first)]
        self._drift = Drift(grids, names, is_fresh)
        self._colour = None if self._format.keeps_values else RigColour(len(grids))
        self._seams = Seams(len(grids), self._lattice.shape)
        self._grids = grids
        self._views = [View(self._lattice, *each) for each in zip(grids, self._usable, strict=True)]
        self._place()
        self._framing = Framing(self._lattice, layout.box, self._views)

    def _place(self) -> None:
        for camera, grid in enumerate(self._drift.grids()):
            if grid is not self._grids[camera]:
                self._grids[camera], self._views[camera] = grid, View(self._lattice, grid, self._usable[camera])
        self._overlaps = find_overlaps(self._views)
        self._seams.place(self._views)

    def join(self, frames: Sequence[Frame], time: float) -> Pixels:
        masked = [replace(frame, valid=usable) for frame, usable in zip(frames, self._usable, strict=True)]
        if self._drift.update(masked, time):
            self._place()
            self._framing.place(self._views)

        def read(camera: int) -> tuple[Pixels, Array]:
            pixels = self._format.paintable(frames[camera].decode())
            return pixels, self._views[camera].colours(pixels, self._format.stretch)

        pixels, colours = zip(*self._workers.map(read, range(len(frames))), strict=True)
        if self._colour:
            gains, offsets = self._colour.update(self._views, self._overlaps, colours)
        else:
            gains, offsets = np.ones((len(frames), 3), np.float32), [np.zeros_like(each) for each in colours]
        corrected = [np.minimum(c * g[:, None, None] + o, 255) for c, g, o in zip(colours, gains, offsets, strict=True)]
        offsets = [each / np.float32(self._format.stretch) for each in offsets]
        layers = list(map(View.layer, self._views, pixels, gains, offsets, self._seams.update(corrected)))
        picture = self._format.blank(self._size)
        layers += self._framing.surround(picture.dtype.type)
        paint(picture, layers, self._framing.next_viewport(), self._workers)
        return self._format.finished(picture)
