"""From a pass or a scroll to its picture and its layout."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..geometry.canvas import Canvas
from ..geometry.grid import Grid
from ..geometry.homography import project
from ..options import MotionKind, Options
from ..render.compositor import Composite, PlacedFrames
from ..render.patchwork import CELL, PatchworkCompositor, at_points, cheapest_owners
from ..runtime.timing import StageTimer
from ..runtime.types import Array, Box, Homography, Points
from ..runtime.workers import Workers
from ..scans.page import analyse_page
from ..scans.passage import Passage
from ..scans.slit import fit_track
from ..scans.stabiliser import Similarity
from ..scans.sweep import Sweep
from ..scene.keyframe_image import KeyframeImage
from ..scene.relative_pose import RelativePose
from ..scene.trajectory import Trajectory
from .keyframe_store import KeyframeStore

# Along the motion: a similarity needs few cells, a homography enough to look straight.
_GRID_CELLS, _PERSPECTIVE_CELLS = 2, 32
_NO_PARALLAX = np.zeros((0, 4), np.float16)
_STRIP_CELLS = 4  # in a strip's width, so that strips fade into each other over a quarter of it


@dataclass(frozen=True)
class SlidingPicture:
    """A sweep's frames on a canvas that is not yet shifted or scaled."""

    sweep: Sweep
    store: KeyframeStore
    motion: MotionKind
    canvas_from_frame: dict[int, Homography]
    grids: dict[int, Grid]
    slits: dict[int, float]  # by keyframe: where along it its strip is best taken
    band: tuple[float, float] | None  # across the canvas: where a pass moves

    @classmethod
    def of(cls, sweep: Sweep, store: KeyframeStore) -> "SlidingPicture":
        motion: MotionKind
        if isinstance(sweep, Passage):
            track = fit_track(sweep)
            motion, places, slits, band = "pass", track.canvas_from_frame, track.slits, track.band
        else:
            # Whole pixels, so that text is copied and not resampled.
            places = {i: Similarity(1, complex(np.round(offset))).matrix() for i, offset in sweep.offsets.items()}
            motion, slits, band = "scroll", dict.fromkeys(sorted(sweep.keyframes), sweep.frame_length / 2), None
        count = _PERSPECTIVE_CELLS if next(iter(places.values()))[2, :2].any() else _GRID_CELLS
        cells = (_GRID_CELLS, count) if sweep.axis else (count, _GRID_CELLS)
        grids = {k: Grid.sample(partial(project, places[k]), sweep.shape.size, cells) for k in slits}
        return cls(sweep, store, motion, places, grids, slits, band)

    def trajectory(self, canvas: Canvas, dropped: dict[int, str]) -> Trajectory:
        keyframes, places, poses = np.array(list(self.grids)), self.canvas_from_frame, {}
        positions = np.array([self.sweep.offsets[keyframe] for keyframe in self.grids])
        for index in sorted(places.keys() - self.grids.keys()):
            nearest = int(keyframes[np.abs(positions - self.sweep.offsets[index]).argmin()])
            keyframe_from_frame = np.linalg.solve(places[nearest], places[index])
            poses[index] = RelativePose((nearest, nearest), np.array([keyframe_from_frame] * 2), _NO_PARALLAX)
        shapes = dict.fromkeys(sorted(places), self.sweep.shape)
        return Trajectory(self.motion, shapes, canvas.place(self.grids), poses, dropped)

    def compose(
        self, trajectory: Trajectory, canvas: Canvas, options: Options, workers: Workers, timer: StageTimer
    ) -> Composite:
        placed, axis = self.store.placed(trajectory, canvas.size, options.exposure), self.sweep.axis
        with timer.stage("seams"):
            if self.band:
                cell = max(CELL, self.sweep.spacing / _STRIP_CELLS)
                cost, kept = partial(self._distance_from_slit, placed), self._covered(self.band)
            else:
                positions = {k: int(self.canvas_from_frame[k][axis, 2]) for k in self.grids}
                page = analyse_page(placed.images, positions, axis)
                cell, cost = CELL, partial(page.cost)
                first, last = page.columns if options.crop is True else page.plain_columns
                kept = first - 0.5, last - 0.5
            seams = cheapest_owners(placed.grids, canvas.size, cell * canvas.scale, cost)
        box = self._box(canvas, kept) if options.crop else (0, 0, *canvas.size)
        return PatchworkCompositor(seams, self.motion == "scroll").compose(placed, box, workers, timer)

    def preview(self, workers: Workers) -> Array:
        placed = self.store.placed_thumbnails(self.grids)
        seams = cheapest_owners(placed.grids, placed.canvas, 2, partial(self._distance_from_slit, placed))
        return PatchworkCompositor(seams).compose(placed, False, workers, StageTimer()).image

    def _distance_from_slit(self, placed: PlacedFrames, keyframe: int, points: Points) -> Array:
        size, axis = self.sweep.shape.size, self.sweep.axis
        image: KeyframeImage = placed.images[keyframe]
        distance = np.abs(points[..., axis] - self.slits[keyframe])
        if image.valid:
            reach = np.eye(2)[axis] * self.sweep.spacing / _STRIP_CELLS  # of the fade
            for side in (-1, 0, 1):
                distance += size[axis] * ~at_points(image.valid(), points + side * reach, size)
        return np.asarray(distance)

    def _covered(self, band: tuple[float, float]) -> tuple[float, float]:
        """The part of the band that every keyframe sees at its slit."""
        axis, ends = self.sweep.axis, np.full((2, 2), np.median(list(self.slits.values())))
        ends[:, 1 - axis] = -0.5, self.sweep.shape.size[1 - axis] - 0.5
        seen = np.array([grid(ends)[:, 1 - axis] for grid in self.grids.values()])
        return max(band[0], seen[:, 0].max()), min(band[1], seen[:, 1].min())

    def _box(self, canvas: Canvas, kept: tuple[float, float]) -> Box:
        """The canvas between these two edges across the motion, and between the slanted ends of the end frames."""
        axis, edges = self.sweep.axis, np.empty((2, 2))
        outlines = np.array([grid.vertices if axis else grid.vertices.swapaxes(0, 1) for grid in self.grids.values()])
        edges[:, axis] = outlines[:, 0, :, axis].max(axis=1).min(), outlines[:, -1, :, axis].min(axis=1).max()
        edges[:, 1 - axis] = kept
        low, high = (edges + canvas.shift + 0.5) * canvas.scale
        left, top = np.rint(low).astype(int).clip(0, np.array(canvas.size) - 1).tolist()
        right, bottom = np.rint(high).astype(int).clip((left + 1, top + 1), canvas.size).tolist()
        return left, top, right, bottom
