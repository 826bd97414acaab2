"""Homographies that change how a flat picture is seen, once its frames are aligned on it. Lines stay straight."""

from collections.abc import Mapping

import numpy as np

from ..geometry.grid import Grid, lattice
from ..geometry.homography import project
from ..geometry.points import centre, lengths
from ..geometry.pose import Angles, Pose
from ..runtime.types import Homography, Lines

_ALIKE = 0.1  # log length: ends that are enlarged more nearly alike are not worth resampling the reference for
_TURNS = np.linspace(0, 0.6, 25)  # of the way from the reference to the far end: the views that are tried
_MOST_LEAN = np.radians(30)  # a line that leans further is no vertical
_FEWEST_VERTICALS = 3
_LEAN_SCALES = 0.2, 0.08, 0.03, 0.015  # radians, by round of reweighting: from any lean to a hand's and a lens's errors
_LEAST_DEPTH = 0.3  # of a corner of the picture, against its middle: a homography that enlarges more is a false one


def centring(grids: Mapping[int, Grid], poses: Mapping[int, Pose], reference: int, own: Homography) -> Homography:
    """Turns the plane from the ``reference``, with its ``own`` homography, until both ends are enlarged alike."""
    middles = np.array([grid(centre(grid.size)) for grid in grids.values()])
    along = np.linalg.svd(middles - middles.mean(axis=0), full_matrices=False)[2][0]
    ends = []
    for sign in (-1, 1):
        keyframe = list(grids)[(sign * middles @ along).argmax()]
        grid = grids[keyframe]
        rim = lattice(grid.size, (1, 1)).reshape(-1, 2)[[0, 1, 3, 2, 0]]
        sides = np.stack([rim[:-1], rim[1:]], axis=1)
        side = sides[(sign * grid(sides).mean(axis=1) @ along).argmax()]
        # As an angle, so that a zoom is not taken for perspective.
        ends.append(
            (keyframe, grid(side), lengths(side[1] - side[0]) / (poses[keyframe].lens.focal * np.hypot(*grid.size)))
        )

    def enlargements(view: Homography) -> list[float]:
        return [float(np.log(lengths(np.subtract(*project(view, side))) / angle)) for _, side, angle in ends]

    if np.ptp(enlargements(np.eye(3))) < _ALIKE:
        return np.eye(3)
    far_keyframe = ends[int(np.argmax(enlargements(np.eye(3))))][0]
    start, target = poses[reference].angles, poses[far_keyframe].angles
    canvas_from_world = own @ poses[reference].pixels_from_world(grids[reference].size)

    def turned(share: float) -> Homography:
        yaw, pitch, _ = np.add(start, share * np.subtract(target, start))
        view = Angles(yaw, pitch, start.roll)
        return np.asarray(canvas_from_world @ start.rotation @ view.rotation.T @ np.linalg.inv(canvas_from_world))

    return min(map(turned, _TURNS), key=lambda view: np.ptp(enlargements(view)))


def uprighting(grids: Mapping[int, Grid], lines: Mapping[int, Lines]) -> Homography | None:
    """Sends the point at which the frames' steep ``lines`` meet to infinity, straight up. None if too few do."""
    extent = np.vstack([grid.extent for grid in grids.values()])
    (x, y), half = (extent.min(axis=0) + extent.max(axis=0)) / 2, float(np.ptp(extent, axis=0).max()) / 2
    normaliser = np.array([[1, 0, -x], [0, 1, -y], [0, 0, half]]) / half
    ends = project(normaliser, np.concatenate([grids[keyframe](own) for keyframe, own in lines.items()]))
    steps = ends[:, 1] - ends[:, 0]
    steep = np.abs(steps[:, 0]) < np.tan(_MOST_LEAN) * np.abs(steps[:, 1])
    if steep.sum() >= _FEWEST_VERTICALS:
        leans, middles, weights = steps[steep, 0] / steps[steep, 1], ends[steep].mean(axis=1), lengths(steps[steep])
        # Lines through one point lean in proportion to where they cross the middle row.
        design, trust = np.column_stack([np.ones(len(leans)), middles[:, 0] - leans * middles[:, 1]]), weights
        for scale in _LEAN_SCALES:
            lean, spread = fit = np.linalg.lstsq(design * trust[:, None], leans * trust)[0]
            trust = weights / (1 + ((design @ fit - leans) / scale) ** 2)
        roll = np.arctan(lean)
        view = rolling(-np.degrees(roll))
        view[2, :2] = spread * np.cos(roll) * view[1, :2]
        if (project(normaliser, extent) @ view[2, :2]).min() + 1 > _LEAST_DEPTH:
            return np.asarray(np.linalg.inv(normaliser) @ view @ normaliser)
    return None


def rolling(degrees: float) -> Homography:
    """The view rolls clockwise, so what it shows turns the other way."""
    return np.asarray(Angles(roll=degrees).rotation.T)


def seen_through(view: Homography, grids: Mapping[int, Grid]) -> dict[int, Grid]:
    return {keyframe: Grid(grid.size, project(view, grid.vertices)) for keyframe, grid in grids.items()}
