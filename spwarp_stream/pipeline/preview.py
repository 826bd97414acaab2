"""A quick picture of the frames so far, from rough cameras, with the latest frame on top."""

from dataclasses import dataclass, replace

import numpy as np

from ..geometry.canvas import Canvas
from ..geometry.grid import Grid
from ..imaging.frame import FrameShape
from ..options import Options
from ..render.compositor import PlacedFrames
from ..render.compositors import render_preview
from ..render.layers import KeyframeLayers
from ..runtime.types import Array, Points
from ..runtime.workers import Workers
from ..scene.keyframe_image import KeyframeImage
from ..warps.fit import placed_grids
from ..warps.placement import place
from .choice import main_scan
from .ingest import Ingest
from .input_log import InputLog
from .scan_reconstruction import ScanPicture

_CELLS = 64  # per frame: enough to look right
_SIDE = 1024  # pixels
_HEADROOM = 0.9  # of that side, once the latest frame has outgrown it: the next few then fit without a new drawing
_UINT8 = np.dtype(np.uint8)


@dataclass(frozen=True)
class _Drawing:
    """Of the keyframes alone."""

    keyframes: list[int]
    grids: dict[int, Grid]  # before the canvas shifts and scales them
    canvas: Canvas
    image: Array


class Previewer:
    """Draws the keyframes again only when there are others, or when the latest frame needs more room."""

    def __init__(self, ingest: Ingest, log: InputLog, reference: int | None, workers: Workers) -> None:
        self._ingest, self._log, self._reference, self._workers = ingest, log, reference, workers
        self._drawing: _Drawing | None = None

    def picture(self) -> Array:
        if scan := self._scan():
            return scan.preview(self._thumbnails(scan.grids, _canvas(scan.grids), scan.scan.shape), self._workers)
        if (drawing := self._current_drawing()) is None:
            return np.zeros((1, 1, 3), np.uint8)
        (left, top), size = self._extent(drawing)
        picture = np.zeros((*size[::-1], *drawing.image.shape[2:]), np.uint8)
        picture[-top : len(drawing.image) - top, -left : drawing.canvas.size[0] - left] = drawing.image
        index, frame = self._log.count - 1, self._ingest.latest_frame
        if frame and (grid := self._on_picture(index, drawing)):
            pixels, valid = frame.decode(), frame.valid
            image = KeyframeImage(lambda: pixels, None if valid is None else lambda: valid)
            alone = KeyframeLayers(PlacedFrames({index: grid}, {index: image}, size, _UINT8, is_sharp=True), {})
            if box := alone.bounds(index, (0, 0, *size)):
                shown, covered = alone.render(index, box)
                part = np.atleast_3d(picture)[box[1] : box[3], box[0] : box[2]]
                np.copyto(part, np.atleast_3d(shown)[..., : part.shape[2]], where=covered[..., None])
        return picture

    def outline(self, index: int) -> Points | None:
        """In the present picture."""
        if scan := self._scan():
            grid = _canvas(scan.grids).place({index: scan.grid(index)})[index] if index in scan.scan.offsets else None
        else:
            grid = self._on_picture(index, drawing) if (drawing := self._current_drawing()) else None
        return grid.outline() if grid else None

    def _scan(self) -> ScanPicture | None:
        scored = main_scan(self._ingest.scans.accepted(), self._reference)
        return scored and ScanPicture.of(scored.scan)

    def _current_drawing(self) -> _Drawing | None:
        mapper, drawing = self._ingest.mapper, self._drawing
        if not (keyframes := mapper.main_scene()):
            return None
        if drawing is None or keyframes != drawing.keyframes:
            grids = placed_grids(place(mapper.graph.motion(keyframes[0], keep=False), Options()), _CELLS)
            drawing = self._draw(list(keyframes), grids, _canvas(grids))
        if (side := max(self._extent(drawing)[1])) > _SIDE:
            canvas = Canvas.around(drawing.grids, drawing.canvas.scale * _HEADROOM * _SIDE / side)
            drawing = self._draw(drawing.keyframes, drawing.grids, canvas)
        self._drawing = drawing
        return drawing

    def _draw(self, keyframes: list[int], grids: dict[int, Grid], canvas: Canvas) -> _Drawing:
        return _Drawing(keyframes, grids, canvas, render_preview(self._thumbnails(grids, canvas), self._workers))

    def _thumbnails(self, grids: dict[int, Grid], canvas: Canvas, shape: FrameShape | None = None) -> PlacedFrames:
        """A scan's frames have a ``shape`` of their own, since a scroll keeps the bars that a camera cuts."""
        placed, shapes = canvas.place(grids), self._log.shapes
        images = {k: self._ingest.archive.thumbnail(k, shape or shapes[k], grid.zoom) for k, grid in placed.items()}
        return PlacedFrames(placed, images, canvas.size, _UINT8, is_sharp=True)

    def _on_drawing(self, index: int, drawing: _Drawing) -> Grid | None:
        index, grids = self._ingest.original_of(index), drawing.grids
        if (pose := self._ingest.mapper.relative_poses.get(index)) and grids.keys() >= set(pose.keyframes):
            grids = {index: pose.grid(self._log.shapes[index].size, grids)}
        return drawing.canvas.place({index: grids[index]})[index] if index in grids else None

    def _on_picture(self, index: int, drawing: _Drawing) -> Grid | None:
        grid = self._on_drawing(index, drawing)
        return grid and replace(grid, vertices=grid.vertices - self._extent(drawing)[0])

    def _extent(self, drawing: _Drawing) -> tuple[Array, tuple[int, int]]:
        """The corner and the size of a picture that holds both the drawing and the latest frame."""
        low, high = np.zeros(2, int), np.array(drawing.canvas.size)
        if grid := self._on_drawing(self._log.count - 1, drawing):
            free = np.array([not grid.period, True])  # a ring has no room to add along x
            low = np.minimum(low, np.rint(grid.extent[0] + 0.5).astype(int) * free)
            high = np.maximum(high, np.rint(grid.extent[1] + 0.5).astype(int) * free)
        return low, (int(high[0] - low[0]), int(high[1] - low[1]))


def _canvas(grids: dict[int, Grid]) -> Canvas:
    return Canvas.around(grids, min(_SIDE / max(Canvas.around(grids, 1).size), 1))
