"""The stage that turns travel past near things into a strip of narrow pieces. Only clips with such views run it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from ..features.dense_flow import DenseFlow, dense_flow
from ..geometry.grid import Grid
from ..geometry.homography import Matches, centre_shift, inverted, project
from ..imaging.pyramid import Pyramid
from ..imaging.resizing import grey, size_within
from ..mapping.links import Link, by_keyframe, strongest_tree
from ..mapping.motion import Motion, Turn
from ..options import Options
from ..runtime.types import Homography, Lines, Size
from ..runtime.workers import Workers
from ..scene.keyframe_image import KeyframeImage
from ..scene.overlay_masks import OverlayMasks
from ..scene.relative_pose import RelativePose
from ..scene.trajectory import Trajectory
from ..warps.pushbroom.depth import passes_near_things
from ..warps.pushbroom.overlay_fill import uncovered
from ..warps.pushbroom.pieces import pushbroom
from ..warps.pushbroom.rectification import rectify

_FLOW_PIXELS = 130_000  # as for tracking
_LEAST_STEP = 0.025  # of a frame: a view that is nearer to the one before adds no piece worth its cost
_MOST_STEP = 0.1  # of a frame: flow reaches no further past near things
_FEWEST_VIEWS = 6  # with fewer, the pieces would be no narrower than keyframes
_MOST_ACROSS = 0.35  # of a frame, plus this share of the travel: a path that strays further is no strip
_PROBES = 7  # pairs of views in which depth is looked for
_RUN = 8  # flows in one task, which share their views' pyramids


def may_be_strip(motion: Motion, options: Options) -> bool:
    """Not if the camera turned, or an option asks for something that pieces cannot give."""
    return (
        not isinstance(motion, Turn)
        and (options.subjects, options.warp, options.blend, options.reference) == ("once", "mesh", "multiband", None)
        and options.motion in ("auto", "travel")
        and options.projection in ("auto", "plane")
    )


def as_strip(
    trajectory: Trajectory,
    links: Sequence[Link],
    images: Mapping[int, KeyframeImage],
    long_lines: Mapping[int, Lines],
    workers: Workers,
    fixed_in: Callable[[Size], OverlayMasks],
) -> Trajectory | None:
    """The trajectory with a piece of each view, or None if the scene is flat or the path no line."""
    path = _Path(trajectory, links)
    found = path.advancing([view for view in trajectory.shapes if view in images])
    if found is None:
        return None
    views, heading = found
    size = trajectory.shapes[views[0]].size
    fixed, valid = fixed_in(size), images[views[0]].valid
    ignored = [mask for mask in (*fixed, ~valid() if valid else None) if mask is not None]

    def flows(run: Sequence[int]) -> list[DenseFlow]:
        pyramids = (Pyramid.build(grey(images[view].pixels(), size_within(size, _FLOW_PIXELS)), size) for view in run)
        steps = zip(pairwise(run), pairwise(pyramids), strict=True)
        return [dense_flow(*pair, size, path.between(*ends), ignored) for ends, pair in steps]

    probes = np.linspace(0, len(views) - 2, _PROBES + 2).astype(int)[1:-1]
    probed = workers.map(lambda first: flows(views[first : first + 2])[0], probes)
    if not passes_near_things(probed, trajectory.motion == "turn"):
        return None
    runs = workers.map(flows, [views[first : first + _RUN + 1] for first in range(0, len(views) - 1, _RUN)])
    chain = [flow for run in runs for flow in run]
    lines = [path.lines_in(view, long_lines) for view in views]
    pieces = dict(zip(views, pushbroom(chain, lines, rectify(chain, heading), heading), strict=True))
    grids = {view: piece.grid for view, piece in pieces.items()}
    nearest = {k: min(views, key=lambda view: abs(view - k)) for k in sorted(trajectory.grids.keys() - grids.keys())}
    beside = [pair for pair in nearest.items() if path.are_close(*pair)]
    for (keyframe, view), (flow,) in zip(beside, workers.map(flows, beside), strict=True):
        grids[keyframe] = Grid(size, grids[view](flow.grid.vertices))
    for keyframe, link in strongest_tree(grids.keys() & trajectory.grids.keys(), by_keyframe(links)):
        grids[keyframe] = _through(link, keyframe, grids)
    exclusions = uncovered(pieces, fixed)
    exclusions |= dict.fromkeys(trajectory.grids.keys() - exclusions.keys(), np.ones((1, 1), bool))  # they place others
    grids = {view: grids[view] for view in exclusions}
    poses = {index: pose for index, pose in trajectory.relative_poses.items() if index not in grids}
    return Trajectory(
        "travel", trajectory.shapes, dict(sorted(grids.items())), poses, trajectory.dropped, exclusions, has_pieces=True
    )


class _Path:
    """How the views of a clip lie beside each other, by short chains alone: the long ones may have curled."""

    def __init__(self, trajectory: Trajectory, links: Sequence[Link]) -> None:
        self._trajectory, self._links = trajectory, by_keyframe(links)

    def between(self, source: int, target: int) -> Homography:
        """Raises KeyError if they are more than two links apart."""
        one, other = self._around(source), self._around(target)
        shared = min(one.keys() & other.keys(), key=lambda k: (one[k][0] + other[k][0], k), default=-1)
        return np.asarray(inverted(other[shared][1]) @ one[shared][1])

    def are_close(self, source: int, target: int) -> bool:
        size = self._trajectory.shapes[target].size
        with suppress(KeyError):
            return bool(np.abs(np.divide(centre_shift(self.between(source, target), size), size)).max() < _MOST_STEP)
        return False

    def advancing(self, views: list[int]) -> tuple[list[int], complex] | None:
        """The views that add ground on the way from one end to the other, and the frame's axis along that way."""
        sizes = {self._trajectory.shapes[view].size for view in views}
        if len(views) < _FEWEST_VIEWS or len(sizes) > 1:
            return None
        (size,) = sizes
        try:
            steps = [centre_shift(self.between(*pair), size) for pair in pairwise(views)]
            places = -np.cumsum([(0, 0), *steps], axis=0) / size
            axis = int(np.ptp(places * size, axis=0).argmax())
            along, across = places[:, axis], places[:, 1 - axis]
            first, last = sorted((int(along.argmin()), int(along.argmax())))
            sign = np.sign(along[last] - along[first])
            chosen = [first]
            for position in range(first + 1, last + 1):
                if sign * (along[position] - along[chosen[-1]]) > _LEAST_STEP:
                    chosen.append(position)
            chosen[-1] = last
            kept = [views[position] for position in chosen]
            for pair in pairwise(kept):
                self.between(*pair)
        except KeyError:  # tracking was lost on the way
            return None
        strays = np.abs(across - np.interp(sign * along, sign * along[chosen], across[chosen])).max()
        is_line = strays < _MOST_ACROSS and np.ptp(across) < _MOST_ACROSS * (1 + np.ptp(along))
        if not is_line or len(kept) < _FEWEST_VIEWS or not self._trajectory.grids.keys() & kept:
            return None
        return kept, complex(sign * 1j**axis)

    def lines_in(self, view: int, long_lines: Mapping[int, Lines]) -> Lines:
        """Those of the view's nearest keyframe."""
        if (pose := self._trajectory.relative_poses.get(view)) is None:
            return long_lines[view]
        nearest = min((0, 1), key=lambda slot: abs(pose.keyframes[slot] - view))
        return project(inverted(pose.keyframe_from_frame[nearest]), long_lines[pose.keyframes[nearest]])

    def _around(self, view: int) -> dict[int, tuple[int, Homography]]:
        """By keyframe near the view: the steps to it, and keyframe_from_view."""
        near = {view: (0, np.eye(3))}
        if pose := self._trajectory.relative_poses.get(view):
            near = {pose.keyframes[slot]: (slot, pose.keyframe_from_frame[slot]) for slot in (1, 0)}
        for keyframe, (steps, homography) in list(near.items()):
            for link in self._links[keyframe]:
                near.setdefault(link.other(keyframe), (steps + 2, link.leaving(keyframe) @ homography))
        return near


def _through(link: Link, keyframe: int, grids: Mapping[int, Grid]) -> Grid:
    """The place of a keyframe that has no piece, through the other end of its link."""
    other, (source, target) = link.other(keyframe), (link.matches.source, link.matches.target)
    matches = Matches(source, target) if keyframe == link.target else Matches(target, source)
    return RelativePose.measure(other, link.leaving(other), matches, grids[other].size).grid(grids[other].size, grids)
