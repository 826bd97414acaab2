"""Photos of one view, a burst or a bracket: which belong together, and which is the base of the merge."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...geometry.grid import Grid, lattice, wrapped
from ...imaging.sharpness import blurredness
from ...scene.keyframe_image import KeyframeImage
from ...scene.trajectory import Trajectory
from .thumbnails import Comparison, Thumbnail
from .weighted_mean import BRACKET_STEP

SAME_VIEW = 0.08  # of a frame: how far a hand wanders during a burst or a bracket
_MID_GREY = 110  # grey levels
_TOO_DARK, _TOO_BRIGHT = 30, 240  # the median grey level of a photo that shows half of its view badly
_KEYFRAME_BONUS = 0.03  # log sharpness: a keyframe is placed more exactly


class View(NamedTuple):
    base: int
    members: list[int]  # the base included
    rejected: list[int]  # photos that are blurred, or that the others do not agree with
    is_bracket: bool
    rival: int | None = None  # of two photos that disagree, the other: only their neighbours can tell which is right


def find_views(
    trajectory: Trajectory, photos: Collection[int], images: Mapping[int, KeyframeImage], white: float
) -> Iterator[View]:
    """The views that more than one of the ``photos`` show, in whatever order the photos came."""
    grids = {index: trajectory.grid(index) for index in sorted(photos)}
    corners = {index: grid(lattice(grid.size, (1, 1))).reshape(-1, 2) for index, grid in grids.items()}
    left = list(grids)
    while left:
        first = grids[left[0]]
        offsets = wrapped(np.array([corners[index] for index in left]) - corners[left[0]], first.period)
        near = np.abs(offsets).max(axis=(1, 2)) < SAME_VIEW * first.zoom * max(first.size)
        members, left = np.compress(near, left).tolist(), np.compress(~near, left).tolist()
        if len(members) > 1:
            yield _view({index: grids[index] for index in members}, trajectory.grids, images, white)


def _view(
    grids: Mapping[int, Grid], keyframes: Collection[int], images: Mapping[int, KeyframeImage], white: float
) -> View:
    thumbnails, members = {index: Thumbnail.of(images[index], white) for index in grids}, list(grids)
    levels = {index: np.append(each.colours.mean(axis=0)[each.valid], 0) for index, each in thumbnails.items()}
    ordered = sorted(members, key=lambda index: levels[index].mean())

    def oddness(index: int) -> tuple[float, ...]:
        """A middle exposure is the photographer's choice, unless it is nearly black or nearly white."""
        median, rank = float(np.median(levels[index])), ordered.index(index) - (len(ordered) - 1) / 2
        return max(_TOO_DARK - median, median - _TOO_BRIGHT, 0), abs(rank), abs(levels[index].mean() - _MID_GREY)

    typical = min(members, key=oddness)
    on_canvas = grids[typical](thumbnails[typical].points)
    found = {
        index: Comparison(thumbnails[typical], thumbnails[index], grids[index].inverse(on_canvas)) for index in members
    }
    gains = {index: np.log(each.gain) / np.log(BRACKET_STEP) for index, each in found.items()}
    agreeing = [index for index in members if index == typical or found[index].agrees]
    # A flash is brighter too, but unevenly. In a bracket, what moves may spoil the agreement.
    if np.ptp([gains[index] for index in agreeing]) > 1 or min(max(gains.values()), -min(gains.values())) > 1:
        return View(typical, members, [], True)
    if len(members) == 2 > len(agreeing):
        return View(members[-1], members[-1:], [], False, rival=members[0])
    sound = agreeing if len(agreeing) > len(members) / 2 else members
    base = max(sound, key=lambda index: found[index].sharpness + _KEYFRAME_BONUS * (index in keyframes))
    sound = [index for index in sound if not blurredness(found[base].sharpness - found[index].sharpness)]
    return View(base, sound, [index for index in members if index not in sound], False)
