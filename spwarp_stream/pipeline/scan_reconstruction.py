"""From a pass or a scroll to its trajectory, its seams and its box."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..geometry.canvas import Canvas
from ..geometry.grid import Grid
from ..geometry.homography import project
from ..options import MotionKind, Options
from ..render.compositor import PlacedFrames
from ..render.patchwork import CELL, PatchworkCompositor, at_points, cheapest_owners
from ..runtime.timing import StageTimer
from ..runtime.types import Array, Box, Homography, Points
from ..runtime.workers import Workers
from ..scans.backdrop import analyse_backdrop
from ..scans.linear_scan import LinearScan
from ..scans.page import analyse_page
from ..scans.pass_segment import PassSegment
from ..scans.scrolling import Scroll
from ..scans.slit import fit_slit
from ..scans.steady_view import Similarity
from ..scene.keyframe_image import KeyframeImage
from ..scene.layout_data import SeamLabels
from ..scene.relative_pose import RelativePose
from ..scene.trajectory import Trajectory
from .causes import Cause
from .composition import placed_frames
from .reconstruction import Reconstruction, check_size
from .snapshot import Job, ScoredScan, Snapshot

# Along the motion: a similarity needs few cells, a homography enough to look straight.
_GRID_CELLS, _PERSPECTIVE_CELLS = 2, 32
_STRIP_CELLS = 4  # in a strip's width, so that strips fade into each other over a quarter of it


def reconstruct_scan(scored: ScoredScan, job: Job) -> Reconstruction:
    picture, options = ScanPicture.of(scored.scan), job.options
    canvas = Canvas.around(picture.grids, options.scale)
    check_size(canvas, job)
    trajectory = picture.trajectory(canvas, _dropped(scored, job.snapshot))
    with job.timer.stage("seams"):
        placed = placed_frames(trajectory, canvas.size, job.snapshot.archive, options.exposure)
        seams, box = picture.seams_and_box(placed, canvas, options)
    idle = frozenset(index for index, cause in scored.around.items() if cause is Cause.NOTHING_PASSES)
    in_others = {index for other, _ in job.snapshot.scans for index in other.offsets}
    return Reconstruction(trajectory, canvas.size, seams=seams, box=box, idle=idle - in_others)


def _dropped(scored: ScoredScan, snapshot: Snapshot) -> dict[int, str]:
    """Why each frame has no place in this scan's picture."""
    (scan, around), log = scored, snapshot.log
    in_others, last = {index for other, _ in snapshot.scans for index in other.offsets}, max(scan.offsets)

    def cause(index: int) -> Cause:
        if index in in_others:
            return Cause.SEPARATE
        if not isinstance(scan, PassSegment):
            return Cause.OTHER_SCREEN
        return around.get(index, Cause.CAMERA_MOVED if index > last else Cause.SEPARATE)

    unplaced = (index for index in range(log.count) if index not in scan.offsets)
    return {index: log.named(index, cause(index)) if index in log.shapes else log.skipped[index] for index in unplaced}


@dataclass(frozen=True)
class ScanPicture:
    """A scan's frames on a canvas that is not yet shifted or scaled."""

    scan: LinearScan
    motion: MotionKind
    canvas_from_frame: dict[int, Homography]
    grids: dict[int, Grid]
    slits: dict[int, float]  # by keyframe: where along it its strip is best taken
    band: tuple[float, float] | None  # across the canvas: where a pass moves

    @classmethod
    def of(cls, scan: LinearScan) -> "ScanPicture":
        motion: MotionKind
        if isinstance(scan, PassSegment):
            track = fit_slit(scan)
            motion, places, slits, band = "pass", track.canvas_from_frame, track.slits, track.band
        else:
            # Whole pixels, so that text is copied and not resampled.
            places = {i: Similarity(1, complex(np.round(offset))).matrix() for i, offset in scan.offsets.items()}
            motion, slits, band = "scroll", dict.fromkeys(sorted(scan.keyframes), scan.frame_length / 2), None
        count = _PERSPECTIVE_CELLS if next(iter(places.values()))[2, :2].any() else _GRID_CELLS
        cells = (_GRID_CELLS, count) if scan.axis else (count, _GRID_CELLS)
        grids = {k: Grid.sample(partial(project, places[k]), scan.shape.size, cells) for k in slits}
        return cls(scan, motion, places, grids, slits, band)

    def trajectory(self, canvas: Canvas, dropped: dict[int, str]) -> Trajectory:
        keyframes, places, poses = np.array(list(self.grids)), self.canvas_from_frame, {}
        positions = np.array([self.scan.offsets[keyframe] for keyframe in self.grids])
        for index in sorted(places.keys() - self.grids.keys()):
            nearest = int(keyframes[np.abs(positions - self.scan.offsets[index]).argmin()])
            keyframe_from_frame = np.linalg.solve(places[nearest], places[index])
            poses[index] = RelativePose.flat(nearest, keyframe_from_frame)
        shapes = dict.fromkeys(sorted(places), self.scan.shape)
        return Trajectory(self.motion, shapes, canvas.place(self.grids), poses, dropped)

    def seams_and_box(self, placed: PlacedFrames, canvas: Canvas, options: Options) -> tuple[SeamLabels, Box]:
        axis = self.scan.axis
        if self.band:
            cell = max(CELL, self.scan.spacing / _STRIP_CELLS)
            cost, kept = partial(self._distance_from_slit, placed), self._covered(self.band)
        else:
            positions = {k: int(self.canvas_from_frame[k][axis, 2]) for k in self.grids}
            has_backdrop = isinstance(self.scan, Scroll) and self.scan.has_backdrop
            page = (analyse_backdrop if has_backdrop else analyse_page)(placed.images, positions, axis)
            cell, cost = CELL, partial(page.cost)
            first, last = page.columns if options.crop is True else page.plain_columns
            kept = first - 0.5, last - 0.5
        seams = cheapest_owners(placed.grids, canvas.size, cell * canvas.scale, cost)
        return seams, self._box(canvas, kept) if options.crop_kind else (0, 0, *canvas.size)

    def grid(self, index: int) -> Grid:
        """Of any of its frames."""
        cells = next(iter(self.grids.values())).cells
        return Grid.sample(partial(project, self.canvas_from_frame[index]), self.scan.shape.size, cells)

    def preview(self, placed: PlacedFrames, workers: Workers) -> Array:
        seams = cheapest_owners(placed.grids, placed.canvas, 2, partial(self._distance_from_slit, placed))
        return PatchworkCompositor(seams).compose(placed, False, workers, StageTimer()).image

    def _distance_from_slit(self, placed: PlacedFrames, keyframe: int, points: Points) -> Array:
        size, axis = self.scan.shape.size, self.scan.axis
        image: KeyframeImage = placed.images[keyframe]
        distance = np.abs(points[..., axis] - self.slits[keyframe])
        if image.valid:
            reach = np.eye(2)[axis] * self.scan.spacing / _STRIP_CELLS  # of the fade
            for side in (-1, 0, 1):
                distance += size[axis] * ~at_points(image.valid(), points + side * reach, size)
        return np.asarray(distance)

    def _covered(self, band: tuple[float, float]) -> tuple[float, float]:
        """The part of the band that every keyframe sees at its slit."""
        axis, ends = self.scan.axis, np.full((2, 2), np.median(list(self.slits.values())))
        ends[:, 1 - axis] = -0.5, self.scan.shape.size[1 - axis] - 0.5
        seen = np.array([grid(ends)[:, 1 - axis] for grid in self.grids.values()])
        return max(band[0], seen[:, 0].max()), min(band[1], seen[:, 1].min())

    def _box(self, canvas: Canvas, kept: tuple[float, float]) -> Box:
        """The canvas between these two edges across the motion, and between the slanted ends of the end frames."""
        axis, edges = self.scan.axis, np.empty((2, 2))
        outlines = np.array([grid.vertices if axis else grid.vertices.swapaxes(0, 1) for grid in self.grids.values()])
        edges[:, axis] = outlines[:, 0, :, axis].max(axis=1).min(), outlines[:, -1, :, axis].min(axis=1).max()
        edges[:, 1 - axis] = kept
        low, high = (edges + canvas.shift + 0.5) * canvas.scale
        left, top = np.rint(low).astype(int).clip(0, np.array(canvas.size) - 1).tolist()
        right, bottom = np.rint(high).astype(int).clip((left + 1, top + 1), canvas.size).tolist()
        return left, top, right, bottom
