"""What a record's tracks say of a page that may scroll."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..geometry.homography import project
from ..geometry.points import corners, lengths
from ..runtime.types import Points
from ..scene.record import FrameRecord


@dataclass(frozen=True)
class TrackedPageOptions:
    found_share: float = 0.7  # of the tracks, to speak for the screen
    moving_quantile: float = 0.8  # of their steps: bars stay, and a few sprites are faster than the page
    margin: float = 4  # pixels on top of that step
    rigid: float = 0.6  # tracking pixels by which a page's step may turn, grow or leave its axis


TRACKED = TrackedPageOptions()


class TrackedStep(NamedTuple):
    reach: float = np.inf  # pixels: the most that the page can have moved
    shift: Points | None = None  # of the page itself, if it holds most of the tracks


def tracked_step(before: FrameRecord, record: FrameRecord) -> TrackedStep:
    """Where tiles repeat, a profile alone runs away by whole periods. Screenshots may be tracked on a repeat too."""
    tracks, has_same_rows = record.tracks, before.tracks.ids is record.tracks.ids
    origins = before.tracks.points if has_same_rows else tracks.anchored
    found = tracks.found & before.tracks.found if has_same_rows else tracks.found
    least = TRACKED.found_share * np.count_nonzero(tracks.clear)
    if not record.frame.is_video or record.step is None or np.count_nonzero(tracks.found) < least or not found.any():
        return TrackedStep()
    steps = (tracks.points - origins)[found]
    shift, reach = np.median(steps, axis=0), float(np.quantile(lengths(steps), TRACKED.moving_quantile))
    is_shared = np.mean(lengths(steps - shift) < TRACKED.rigid * record.pyramid.step[0]) > TRACKED.found_share
    return TrackedStep(reach + TRACKED.margin, shift if is_shared and not moves_as_a_camera(record) else None)


def moves_as_a_camera(record: FrameRecord) -> bool:
    """Whether one layer fills the view, and it turns, grows or moves along both axes."""
    if record.step is None or record.is_layered:
        return False
    outline = corners(record.size)
    flow = project(record.step, outline) - outline
    return bool(max(np.ptp(flow, axis=0).max(), np.abs(flow[0]).min()) > TRACKED.rigid * record.pyramid.step[0])
