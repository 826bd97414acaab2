"""What every kind of motion ends as, and all that composing needs to know of it."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import LimitError
from ..geometry.canvas import Canvas
from ..geometry.grid import Grid
from ..geometry.pose import Angles, Pose
from ..mapping.links import Link
from ..render.poles import POLE_REACH
from ..runtime.types import Box, Points, Size
from ..scene.layout_data import SeamLabels, Sphere
from ..scene.trajectory import Trajectory
from .snapshot import Job


@dataclass(frozen=True)
class Reconstruction:
    trajectory: Trajectory  # on the canvas
    canvas: Size
    projection: str = "plane"
    sphere: Sphere | None = None
    merges: dict[int, tuple[int, ...]] = field(default_factory=dict)  # by keyframe: the frames to merge into it
    links: list[Link] = field(default_factory=list)
    # A scan knows where its pieces join and where its picture ends. For a camera, composing finds both.
    seams: SeamLabels | None = None
    box: Box | None = None
    idle: frozenset[int] = frozenset()  # frames that are left out with no cause for a warning
    fixed: frozenset[int] = frozenset()  # keyframes that no repair may bend
    unmeshed: frozenset[int] = frozenset()  # keyframes at a sphere's pole, which only their pixels can align
    keeps_lines: bool = False  # what is straight in a frame is on the canvas: a plane, and no lens to undo
    poses: dict[int, Pose] = field(default_factory=dict)
    facing: Angles | None = None  # as ``Placement`` has it

    def with_grids(self, grids: dict[int, Grid]) -> tuple["Reconstruction", Points]:
        """These lie on the present canvas, which is fitted around them anew. Also returns how far all has shifted."""
        canvas, trajectory = Canvas.around(grids, 1), self.trajectory
        if trajectory.period:  # a ring starts where it did
            canvas = replace(canvas, shift=canvas.shift * (0, 1))
        poses = {index: pose for index, pose in trajectory.relative_poses.items() if index not in grids}
        moved = replace(
            self,
            trajectory=replace(trajectory, grids=canvas.place(grids), relative_poses=poses),
            canvas=canvas.size,
            sphere=self.sphere and self.sphere._replace(horizon_row=self.sphere.horizon_row + float(canvas.shift[1])),
        )
        moved, down = moved.from_pole_to_pole()
        return moved, canvas.shift + (0, down)

    def from_pole_to_pole(self) -> tuple["Reconstruction", float]:
        """A ring's canvas ends exactly at each pole that it comes near. Also returns how far down all has shifted."""
        if not (self.sphere and self.projection == "sphere" and self.trajectory.period):
            return self, 0.0
        (width, height), (top, bottom) = self.canvas, self.sphere.pole_rows
        has_top, has_bottom = top > -POLE_REACH * width, bottom < height + POLE_REACH * width
        if not (has_top or has_bottom):
            return self, 0.0
        down = -top if has_top else round(bottom) - bottom
        grids = {keyframe: grid.scaled(1, np.array([0, down])) for keyframe, grid in self.trajectory.grids.items()}
        moved = replace(
            self,
            trajectory=replace(self.trajectory, grids=grids),
            canvas=(width, int((bottom if has_bottom else height) + down + 0.25)),
            sphere=self.sphere._replace(horizon_row=self.sphere.horizon_row + down),
        )
        return moved, down


def check_size(canvas: Canvas, job: Job) -> None:
    (width, height), limit = canvas.size, job.options.max_megapixels
    if width * height / 1e6 > limit:
        raise LimitError(
            f"{job.snapshot.log.origin}: the canvas would be {width} x {height} pixels, past the limit of "
            f"{limit:g} MP; lower scale (--scale) or raise max_megapixels (--max-megapixels)"
        )
