"""Why there is no panorama, and why frames were left out of one."""

from collections.abc import Collection

from ..errors import AlignmentError, InputError, OptionError, warn
from ..mapping.mapper import Mapper, Scene
from ..mapping.trajectory import Trajectory
from ..options import Options
from .dropped import describe_dropped
from .input_log import InputLog

_MOST_REASONS = 3  # in one line of warning


def require_panorama(scene: Scene, log: InputLog, mapper: Mapper, options: Options) -> None:
    """Raise an error that names the cause, unless the scene has keyframes to stitch."""
    reference = options.reference
    count, usable, advice = log.count, log.usable, "a panorama needs at least two that overlap"
    if usable < 2 and log.unreadable:
        raise InputError(log.unreadable[0] + ("" if count == 1 else f"; that leaves {usable} of {count} frames"))
    if count < 2:
        raise AlignmentError(f"{log.origin}: {'only one frame' if count else 'no frames'}; {advice}")
    if usable < 2:
        raise AlignmentError(f"{log.origin}: {count - usable} of {count} frames are blank or lack detail; {advice}")
    if reference is not None and reference not in scene:
        cause = log.skipped.get(reference, f"there are only {count} frames")
        raise OptionError(f"reference={reference} cannot be used: {cause}")
    if len(mapper.graph.features) == 1 or (len(scene) == 1 and mapper.frames_in(scene) > usable / 2):
        if options.subjects != "once":
            return
        raise AlignmentError(
            f"{log.origin}: the camera never moves; pan or move it to take in more than one frame, or use "
            'subjects="remove" (--subjects) for the empty scene, or "trail" for what moves along its path'
        )
    if len(scene) == 1:
        what = "no two frames overlap" if reference is None else f"the reference, frame {reference}, overlaps no other"
        raise AlignmentError(f"{log.origin}: {what}; let neighbours share about a third, with some detail in it")


def dropped_frames(stitched: Collection[int], log: InputLog, mapper: Mapper) -> dict[int, str]:
    """Why each frame has no place beside the ``stitched`` keyframes."""
    dropped, graph = dict(log.skipped), mapper.graph
    keyframes = {index: pose.reference_keyframe for index, pose in mapper.relative_poses.items()}
    for index, keyframe in (keyframes | {index: index for index in graph.features}).items():
        if keyframe not in stitched:
            alone = mapper.frames_in(graph.scene(keyframe)) == 1
            dropped[index] = log.named(index, "overlaps no other frame" if alone else "part of a separate scene")
    return dict(sorted(dropped.items()))


def warn_of_dropped(dropped: dict[int, str], log: InputLog) -> None:
    if dropped:
        causes = describe_dropped(dropped)
        more = "; ..." if len(causes) > _MOST_REASONS else ""
        warn(f"{len(dropped)} of {log.count} frames left out: {'; '.join(causes[:_MOST_REASONS])}{more}")


def warn_of_unused(trajectories: list[Trajectory], log: InputLog) -> None:
    """Of the frames that are in none of several panoramas."""
    unused = set(range(log.count)).difference(*(trajectory.shapes for trajectory in trajectories))
    warn_of_dropped({index: trajectories[0].dropped[index] for index in sorted(unused)}, log)
