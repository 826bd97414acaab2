"""Tracks on a subject that passed for parallax. They would bend the subject wherever their frame is drawn."""

from collections.abc import Mapping
from dataclasses import replace

from ..geometry.homography import project
from ..imaging.neighbourhoods import dilated
from ..mapping.trajectory import Trajectory
from ..render.coarse import CoarseCanvas
from ..render.foreground import Foreground
from ..tracking.relative_pose import RelativePose

_REACH = 3  # coarse pixels: a corner this near a subject has it in its window


def without_subject_tracks(
    trajectory: Trajectory, coarse: CoarseCanvas, found: Mapping[int, Foreground]
) -> dict[int, RelativePose]:
    """The relative poses, less the tracks that start on the foreground of their keyframe."""
    masks = {
        keyframe: dilated(found[keyframe].labels > 0, _REACH) for keyframe in trajectory.grids if keyframe in found
    }
    poses = dict(trajectory.relative_poses)
    for index, pose in poses.items():
        if (mask := masks.get(pose.reference_keyframe)) is not None and mask.any():
            warped, tracks = coarse.warped[pose.reference_keyframe], pose.parallax.astype(float)
            starts = project(pose.keyframe_from_frame[0], tracks[:, :2] * trajectory.shapes[index].size) + tracks[:, 2:]
            x, y = (warped.grid(starts) + 0.5 - warped.box[:2]).astype(int).T
            x = x % coarse.shape[1] if coarse.ring else x
            on_subject = mask[y.clip(0, mask.shape[0] - 1), x.clip(0, mask.shape[1] - 1)]
            poses[index] = replace(pose, parallax=pose.parallax[~on_subject])
    return poses
