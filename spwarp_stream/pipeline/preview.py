"""A quick picture of the frames so far, from thumbnails and rough cameras."""

import numpy as np

from ..options import Options
from ..render.compositors import render_preview
from ..runtime.types import Array
from ..runtime.workers import Workers
from ..warps.fit import placed_grids
from ..warps.placement import place
from .choice import main_scan
from .composition import placed_thumbnails
from .ingest import Ingest
from .input_log import InputLog
from .scan_reconstruction import ScanPicture

_CELLS = 64  # per frame: enough to look right


class Previewer:
    """Draws again only when there are other keyframes."""

    def __init__(self, ingest: Ingest, log: InputLog, reference: int | None, workers: Workers) -> None:
        self._ingest, self._log, self._reference, self._workers = ingest, log, reference, workers
        self._picture, self._keyframes = np.zeros((1, 1, 3), np.uint8), list[int]()

    def picture(self) -> Array:
        mapper, archive = self._ingest.mapper, self._ingest.archive
        scored = main_scan(self._ingest.scans.accepted(), self._reference)
        keyframes = scored.scan.keyframes if scored else mapper.main_scene()
        if keyframes != self._keyframes:
            if scored:
                self._picture = ScanPicture.of(scored.scan).preview(archive, self._workers)
            else:
                grids = placed_grids(place(mapper.graph.motion(keyframes[0], keep=False), Options()), _CELLS)
                self._picture = render_preview(placed_thumbnails(grids, self._log.shapes, archive), self._workers)
            self._keyframes = list(keyframes)
        return self._picture.copy()
