"""Saying which flaws remain: as a list for programs, and as one warning if a user would notice them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import warn
from ..render.inspection.inspector import Patch
from ..scene.flaw import Flaw, FlawCause
from .repair import Attempt
from .snapshot import Job


@dataclass(frozen=True)
class NoticeOptions:
    """From where on a user would notice. Both were set by opening real pictures at full size."""

    area: float = 1.5  # per 1000 of the picture, that all flaws cover
    weight: float = 2500  # of one flaw, in screen pixels of a faint break: a door frame or a body that is cut through


NOTICE = NoticeOptions()
_ROWS, _COLUMNS = ("top", "", "bottom"), ("left", "", "right")
_WHAT: dict[FlawCause, str] = {
    "misalignment": "edges are broken or bent",
    "movement": "something that moved is cut or doubled",
}


def report_flaws(attempt: Attempt, job: Job) -> list[Flaw]:
    inspection = attempt.inspection
    flaws = [_flaw(patch, attempt, job) for patch in inspection.patches]
    if flaws and (inspection.area > NOTICE.area or inspection.patches[0].weight > NOTICE.weight):
        warn(_message(flaws, attempt, job))
    return flaws


def place_in_words(x: float, y: float) -> str:
    """For shares of the picture's width and height."""
    return f"{_ROWS[min(int(3 * y), 2)]} {_COLUMNS[min(int(3 * x), 2)]}".strip() or "middle"


def _flaw(patch: Patch, attempt: Attempt, job: Job) -> Flaw:
    left, top, right, bottom = attempt.draft.box
    low, high = np.reshape(patch.box, (2, 2)) / attempt.draft.coarse.factor - (left, top)
    corners = np.array([np.floor(low), np.ceil(high)]).clip(0, (right - left, bottom - top)).astype(int)
    x0, y0, x1, y1 = corners.ravel().tolist()
    return Flaw((x0, y0, x1, y1), tuple(sorted(patch.keyframes)), _cause(patch, attempt, job))


def _cause(patch: Patch, attempt: Attempt, job: Job) -> FlawCause:
    """On the move, near things differ between views as subjects do, so only a turn can tell the two apart."""
    coarse, (left, top, right, bottom) = attempt.draft.coarse, patch.box
    marked = np.zeros(coarse.shape, bool)
    marked[top:bottom, left:right] = True
    for keyframe in patch.keyframes if attempt.reconstruction.trajectory.motion == "turn" else ():
        warped = coarse.warped[keyframe]
        if (warped.sample(job.snapshot.watch.moving_around(keyframe, 1)) & marked[warped.region]).any():
            return "movement"
    return "misalignment"


def _message(flaws: Sequence[Flaw], attempt: Attempt, job: Job) -> str:
    (left, top, right, bottom), worst, log = attempt.draft.box, flaws[0], job.snapshot.log
    x, y = np.reshape(worst.box, (2, 2)).mean(axis=0)
    place = place_in_words(x / (right - left), y / (bottom - top))
    count = f"{len(flaws)} flaws that could not be mended; at the worst," if flaws[1:] else "a flaw:"
    return (
        f"the picture has {count} {_WHAT[worst.cause]} at the {place} (x {x:.0f}, y {y:.0f}), "
        f"from {log.describe(worst.frames)}; {_advice(worst, attempt, job)}"
    )


def _advice(flaw: Flaw, attempt: Attempt, job: Job) -> str:
    if not job.snapshot.history.is_clip:
        return (
            "choose which photo supplies the place with keep or avoid (--report shows how), "
            "or take the photos from one spot, with more overlap"
        )
    again = (
        "or leave that part out with start and end (--start, --end)" if job.snapshot.log.clock else "or film it again"
    )
    if flaw.cause == "movement":
        other = "" if job.options.subjects == "remove" else 'try subjects="remove" (--subjects), '
        return f"{other or 'pan more slowly past what moves, '}{again}"
    is_turn = attempt.reconstruction.trajectory.motion == "turn"
    return f"{'turn the camera about its lens' if is_turn else 'keep further from near things'}, {again}"
