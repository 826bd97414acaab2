"""What is known of the camera that took a frame."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.cameras import half_diagonal, normalise
from ..geometry.grid import wrapped
from ..geometry.homography import Matches, fit_homography
from ..geometry.points import centre, lengths, scatter
from ..geometry.pose import Angles, Pose
from ..runtime.types import Homography
from .layout_data import LayoutData
from .trajectory import Trajectory

_FEWEST_SHARED = 4  # points that a frame shares with a keyframe: with fewer, its camera is not known


@dataclass(frozen=True)
class Camera:
    """The camera of one frame, from `Panorama.camera`. What does not apply is None.

    Attributes
    ----------
    focal : float or None
        The focal length in the frame's pixels, if the camera turns.
    yaw, pitch, roll : float or None
        In degrees, if the camera turns: to the right of the middle of the view, above the horizon, and clockwise.
        The ``rotate`` option takes the same angles, and does not change these.
    homography : ndarray or None
        (3, 3), from the frame's pixels to the picture's, if that is on a plane. It is the nearest one to the mesh.

    Examples
    --------
    >>> import spwarp_stream as sp
    >>> panorama = sp.stitch("sample_data/photos")
    >>> panorama.camera(0).yaw < panorama.camera(2).yaw
    True
    """

    focal: float | None = None
    yaw: float | None = None
    pitch: float | None = None
    roll: float | None = None
    homography: Homography | None = None


def camera_of(layout: LayoutData, index: int) -> Camera:
    trajectory, homography = layout.trajectory, None
    grid = trajectory.grid(index)
    if layout.projection == "plane":
        points = scatter(grid.size)
        homography = fit_homography(Matches(points + trajectory.shapes[index].bars, grid(points) - layout.box[:2]))
        homography = homography / homography[2, 2]
    if (pose := pose_of(trajectory, layout.poses, index)) is None:
        return Camera(homography=homography)
    return Camera(float(pose.lens.focal * half_diagonal(grid.size)), *pose.angles, homography)


def pose_of(trajectory: Trajectory, poses: Mapping[int, Pose], index: int) -> Pose | None:
    """For a frame that was not adjusted itself, through the nearest keyframe that was."""
    if index in poses or not poses:
        return poses.get(index)
    grid, keyframes = trajectory.grid(index), list(poses)
    middles = np.array([trajectory.grids[k](centre(trajectory.grids[k].size)) for k in keyframes])
    nearest = keyframes[lengths(wrapped(middles - grid(centre(grid.size)), grid.period)).argmin()]
    known, points = trajectory.grids[nearest], scatter(grid.size)
    in_known = known.inverse(grid(points))
    shared = np.isfinite(in_known).all(axis=1)
    if shared.sum() < _FEWEST_SHARED:
        return None
    rays, own, lens = poses[nearest].rays(in_known[shared], known.size), points[shared], poses[nearest].lens
    # Angles between rays shrink in proportion as the lens zooms in.
    for _ in range(3):
        own_rays = lens.rays(normalise(own, grid.size))
        zoom = np.sqrt(own_rays.var(axis=0).sum() / rays.var(axis=0).sum())
        lens = replace(lens, focal=float(lens.focal * zoom))
    left, _, right = np.linalg.svd(rays.T @ lens.rays(normalise(own, grid.size)))
    return Pose(Angles.of(left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right), lens)
