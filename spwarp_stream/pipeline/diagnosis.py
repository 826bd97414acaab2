"""Why there is no panorama, and why frames were left out of one."""

from collections import Counter
from collections.abc import Collection, Mapping

from ..errors import AlignmentError, InputError, OptionError, StitchError, warn
from ..mapping.mapper import Mapper
from ..options import Options
from ..scene.trajectory import Trajectory
from . import causes
from .dropped import summarise_dropped
from .input_log import InputLog

_STILL_ADVICE = (
    "pan or move it to take in more than one frame, or use "
    'subjects="remove" (--subjects) for the empty scene, or "trail" for what moves along its path'
)


def require_frames(log: InputLog, mapper: Mapper, options: Options) -> None:
    """Raise an error that names the cause, unless two frames can be used, and the reference is among them."""
    reference = options.reference
    count, usable, advice = log.count, log.usable, "a panorama needs at least two that overlap"
    if usable < 2 and log.unreadable:
        raise InputError(log.unreadable[0] + ("" if count == 1 else f"; that leaves {usable} of {count} frames"))
    if count < 2:
        raise AlignmentError(f"{log.origin}: {'only one frame' if count else 'no frames'}; {advice}")
    if usable < 2:
        raise AlignmentError(f"{log.origin}: {count - usable} of {count} frames are blank or lack detail; {advice}")
    if reference is not None and reference not in mapper.graph.features:
        cause = log.skipped.get(reference, f"there are only {count} frames")
        raise OptionError(f"reference={reference} cannot be used: {cause}")


def no_panorama(excluded: Mapping[int, str], log: InputLog, mapper: Mapper, options: Options) -> StitchError:
    """The error for an input of which every scene was ``excluded``, or the reference's was."""
    reference, counts = options.reference, Counter(excluded.values())
    cause = counts.most_common(1)[0][0] if reference is None else excluded[reference]
    if cause == causes.FORWARD:
        return AlignmentError(
            f"{log.origin}: the camera moves forward or back, which widens no view; turn it or move it sideways, or "
            "choose a part of the clip where it does so with start and end (--start, --end)"
        )
    if cause == causes.STILL and counts[cause] > log.usable / 2:
        return AlignmentError(f"{log.origin}: the camera never moves; {_STILL_ADVICE}")
    if cause == causes.ALONE:
        what = "no two frames overlap" if reference is None else f"the reference, frame {reference}, overlaps no other"
        return AlignmentError(f"{log.origin}: {what}; let neighbours share about a third, with some detail in it")
    if reference is not None:
        return OptionError(f"reference={reference} cannot be used: {cause}")
    reasons = summarise_dropped(unused_frames((), excluded, log, mapper), log.names)
    return AlignmentError(f"{log.origin}: no scene makes a panorama: {reasons}")


def unused_frames(used: Collection[int], known: Mapping[int, str], log: InputLog, mapper: Mapper) -> dict[int, str]:
    """Why each frame but those ``used`` has no place. One without a ``known`` cause is of another scene."""
    known = {**known, **dict.fromkeys(mapper.footage.passed_over, causes.PASSED_OVER)}
    return {
        index: log.skipped[index]
        if index in log.skipped and index not in known
        else log.named(index, known.get(index, causes.SEPARATE))
        for index in sorted(set(range(log.count)).difference(used))
    }


def warn_of_dropped(dropped: dict[int, str], log: InputLog) -> None:
    if dropped:
        warn(f"{len(dropped)} of {log.count} frames left out: {summarise_dropped(dropped, log.names)}")


def warn_of_unused(trajectories: list[Trajectory], log: InputLog) -> None:
    """Of the frames that are in none of several panoramas."""
    unused = set(range(log.count)).difference(*(trajectory.shapes for trajectory in trajectories))
    warn_of_dropped({index: trajectories[0].dropped[index] for index in sorted(unused)}, log)


def warn_of_stillness() -> None:
    warn(f"the camera hardly moves, so the picture is about one frame; {_STILL_ADVICE}")
