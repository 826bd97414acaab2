"""Why there is no panorama, and why frames were left out of one."""

from collections import Counter
from collections.abc import Collection, Mapping

from ..errors import AlignmentError, InputError, OptionError, StitchError, warn
from ..options import Options
from .causes import Cause, Why
from .dropped import summarise_dropped
from .input_log import InputLog
from .snapshot import Snapshot

_STILL_ADVICE = (
    "pan or move it to take in more than one frame, or use "
    'subjects="remove" (--subjects) for the empty scene, or "trail" for what moves along its path'
)


def require_frames(snapshot: Snapshot, options: Options) -> None:
    """Raise an error that names the cause, unless two frames can be used, and the reference is among them."""
    reference, log = options.reference, snapshot.log
    count, usable, advice = log.count, log.usable, "a panorama needs at least two that overlap"
    if usable < 2 and log.unreadable:
        raise InputError(log.unreadable[0] + ("" if count == 1 else f"; that leaves {usable} of {count} frames"))
    if count < 2:
        raise AlignmentError(f"{log.origin}: {'only one frame' if count else 'no frames'}; {advice}")
    if usable < 2:
        raise AlignmentError(f"{log.origin}: {count - usable} of {count} frames are blank or lack detail; {advice}")
    if reference is not None and reference not in snapshot.mapper.graph.features:
        raise unusable_reference(reference, log)


def unusable_reference(reference: int, log: InputLog) -> OptionError:
    cause = log.skipped.get(reference, f"there are only {log.count} frames")
    return OptionError(f"reference={reference} cannot be used: {cause}")


def no_panorama(excluded: Mapping[int, Why], snapshot: Snapshot, options: Options) -> StitchError:
    """The error for an input of which every scene was ``excluded``, or the reference's was."""
    log, reference, counts = snapshot.log, options.reference, Counter(excluded.values())
    cause = counts.most_common(1)[0][0] if reference is None else excluded[reference]
    if cause is Cause.FORWARD:
        return AlignmentError(
            f"{log.origin}: the camera moves forward or back, which widens no view; turn it or move it sideways, or "
            "choose a part of the clip where it does so with start and end (--start, --end)"
        )
    if cause is Cause.STILL and counts[cause] > log.usable / 2:
        return AlignmentError(f"{log.origin}: the camera never moves; {_STILL_ADVICE}")
    if cause is Cause.ALONE:
        what = "no two frames overlap" if reference is None else f"the reference, frame {reference}, overlaps no other"
        return AlignmentError(f"{log.origin}: {what}; let neighbours share about a third, with some detail in it")
    if reference is not None:
        return OptionError(f"reference={reference} cannot be used: {cause}")
    reasons = summarise_dropped(unused_frames((), excluded, snapshot), log)
    return AlignmentError(f"{log.origin}: no scene makes a panorama: {reasons}")


def unused_frames(used: Collection[int], known: Mapping[int, Why], snapshot: Snapshot) -> dict[int, str]:
    """Why each frame but those ``used`` has no place. One without a ``known`` cause is of another scene."""
    log, known = snapshot.log, {**known, **dict.fromkeys(snapshot.passed_over, Cause.PASSED_OVER)}
    return {
        index: log.skipped[index]
        if index in log.skipped and index not in known
        else log.named(index, known.get(index, Cause.SEPARATE))
        for index in sorted(set(range(log.count)).difference(used))
    }


def warn_of_dropped(dropped: dict[int, str], log: InputLog) -> None:
    if dropped:
        warn(f"{len(dropped)} of {log.count} frames left out: {summarise_dropped(dropped, log)}")


def no_scan(snapshot: Snapshot, options: Options) -> StitchError:
    """Why the pass or scroll that was asked for gives no panorama."""
    log, advice = snapshot.log, 'leave motion (--motion) at "auto"'
    if len(log.shapes) < 2 and log.unreadable:
        return InputError(log.unreadable[0])
    if log.count < 2:
        return AlignmentError(
            f"{log.origin}: {'only one frame' if log.count else 'no frames'}; a pass or a scroll needs at least two"
        )
    if options.motion == "scroll":
        return AlignmentError(f"{log.origin}: no page scrolls along one side of the frame; {advice}")
    if snapshot.camera_left_view:
        return AlignmentError(f"{log.origin}: the whole view moves, but a pass needs a fixed camera; {advice}")
    return AlignmentError(f"{log.origin}: nothing passes the camera; {advice}")


def warn_of_stillness() -> None:
    warn(f"the camera hardly moves, so the picture is about one frame; {_STILL_ADVICE}")
