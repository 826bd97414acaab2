"""Following cameras that shift against each other: hand-held ones, a flexing mount, a knock.

A camera that turns about its centre changes its picture by a homography. So the calibrated mesh stays, and each
camera has a correction that takes its frames back to where they were at calibration. A rigid rig is left unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import warn
from ...features.extraction import PHOTO_BUDGET, Corners, PreparedFrame
from ...features.flow import MATCH_CORRELATION, track_points
from ...features.match.guided_search import GuidedSearchOptions, match_corners
from ...features.match.two_view import match_by_appearance
from ...geometry.grid import Grid, wrapped
from ...geometry.homography import Matches, fit_homography, inverted, project
from ...geometry.points import centre, inside, lengths, mil, scatter
from ...imaging.frame import Frame
from ...runtime.types import Array, Homography, Points

_CHECK_MOMENTS = 3  # between looks at a rig that has been steady
_CORNERS = 400  # per frame, so that a narrow overlap has some dozens
_WITNESSES = 60  # corners that tell whether the camera's own picture has moved
# One pass, which reaches about 20 mil. The fit is robust, so matches need not agree with their neighbours.
_SEARCH = GuidedSearchOptions(levels=(3,), neighbour_tolerance=None)
_FEWEST_MATCHES, _LEAST_FOUND = 8, 0.2  # of an overlap's clear corners; with less, two cameras have lost each other
_MARGIN = 10  # mil inside a frame, where a corner's window fits

_STILL = 0.5  # mil: a corner that has moved less is where it was
_ALIGNED = 1.2  # mil between the two sightings of a corner: no more than a mesh leaves
_QUORUM = 0.3  # of the corners: if so many are still, or aligned, the other corners are on a passer-by
_RATE = 0.6  # of a small correction, per moment: the rest would be mostly noise
_JUMP = 4.0  # mil: a larger correction is made at once
_CALM_MOMENTS = 15  # in which the corrections add up to less than ``_STILL``, after which following stops
_WORTH_A_WARNING = 15.0  # mil, or about a degree
_LOST_CHECKS, _MOST_BACKOFF = 30, 16  # looks in a row: before a warning, and at most between two searches

_LOSS_SCALES = 8, 4, 2, 1.5  # mil, by round of reweighting
_SEARCH_SCALES = 300, 100, 30, 10, *_LOSS_SCALES  # after a search, which may have found the camera anywhere
_MOST_WEIGHT = 30  # matches: the errors of more are not independent
_TURN_PRIOR, _SHAPE_PRIOR = 1e-3, 1e-2  # against a match's 1: on a step of rotation, and on all of any other change
_FOCAL = 1.7  # half diagonals: a phone's. A small turn hardly depends on it.
# Changes of a homography: yaw, pitch and roll, and then the five that only a search is sure enough of.
_GENERATORS = np.array(
    [
        [[0, 0, 1], [0, 0, 0], [-(_FOCAL**-2), 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, -(_FOCAL**-2), 0]],
        [[0, -1, 0], [1, 0, 0], [0, 0, 0]],
        [[1, 0, 0], [0, 1, 0], [0, 0, 0]],
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 0], [0, 1, 0]],
    ]
)
_TURNS = 3
_MIL = 1 / 500  # half diagonals


@dataclass
class _Camera:
    calibrated: Grid
    name: str
    change: Array  # in mil along each generator
    witnesses: Corners | None = None  # from when the camera was last compared with the other cameras
    reported: bool = False

    def correction(self, change: Array | None = None) -> Homography:
        """calibrated_from_frame."""
        size = self.calibrated.size
        (x, y), unit = centre(size), mil(size) / _MIL
        pixels_from_unit = np.array([[unit, 0, x], [0, unit, y], [0, 0, 1]])
        half = np.tensordot(_MIL / 2 * (self.change if change is None else change), _GENERATORS, 1)
        turned = inverted(np.eye(3) - half) @ (np.eye(3) + half)  # Cayley's transform keeps a rotation a rotation
        return np.asarray(pixels_from_unit @ turned @ inverted(pixels_from_unit))

    def to_canvas(self, points: Points, change: Array | None = None) -> Points:
        return self.calibrated(project(self.correction(change), points))


class _Sightings(NamedTuple):
    cameras: tuple[int, int]
    points: tuple[Points, Points]


class Drift:
    def __init__(self, grids: Sequence[Grid], names: Sequence[str], is_fresh: bool) -> None:
        """Unless the calibration ``is_fresh``, the cameras may have shifted before the first moment."""
        self._time = 0.0
        self._cameras = [
            _Camera(grid, name, np.zeros(len(_GENERATORS))) for grid, name in zip(grids, names, strict=True)
        ]
        self._mil = float(np.median([mil(grid.size) * grid.zoom for grid in grids]))  # canvas pixels
        self._pairs = {(a, b): _guide(grids[a], grids[b]) for b in range(len(grids)) for a in range(b)}
        self._pairs = {pair: guide for pair, guide in self._pairs.items() if guide is not None}
        self._lost = dict.fromkeys(self._pairs, 0)  # for how many looks
        middles = np.array([grid(centre(grid.size)) for grid in grids])
        self._middle = int(np.round(lengths(middles - middles.mean(axis=0))).argmin())
        self._anchors, self._is_fresh, self._moment = {self._middle}, is_fresh, -1
        self._recent: list[Array] = []  # the changes at the latest moments, while following

    def grids(self) -> list[Grid]:
        return [
            Grid.sample(camera.to_canvas, grid.size, grid.cells, grid.period) if camera.change.any() else grid
            for camera, grid in ((camera, camera.calibrated) for camera in self._cameras)
        ]

    def update(self, frames: Sequence[Frame], time: float) -> bool:
        """Whether the grids have changed. ``time`` is in seconds, for warnings."""
        self._moment, self._time = self._moment + 1, time
        if not self._recent and self._moment % _CHECK_MOMENTS:
            return False
        prepared = [PreparedFrame(frame) for frame in frames]
        if not self._recent and self._moment:
            still = {k for k, camera in enumerate(self._cameras) if _is_still(camera.witnesses, prepared[k])}
            if len(still) == len(frames):
                return False
            self._anchors = still or {self._middle}
        corners = [each.all_corners(_CORNERS) for each in prepared]
        has_changed = (self._moment > 0 or not self._is_fresh) and self._compare(prepared, corners)
        for k, camera in enumerate(self._cameras):
            if not any(count for pair, count in self._lost.items() if k in pair):
                camera.witnesses = corners[k]
        return has_changed

    def _compare(self, prepared: Sequence[PreparedFrame], corners: Sequence[Corners]) -> bool:
        tracked = [found for pair in self._pairs if (found := self._track(pair, corners))]
        searched = [found for pair in self._pairs if self._lost[pair] and (found := self._search(pair, prepared))]
        before = np.array([camera.change for camera in self._cameras])
        if not (searched or self._recent) and all(self._is_aligned(each) for each in tracked):
            return False
        after = self._fit(tracked + searched, before, is_search=bool(searched))
        if np.abs(after - before).max() < _JUMP and self._moment:
            after = before + _RATE * (after - before)
        self._recent = [*self._recent[1 - _CALM_MOMENTS :], after]
        if len(self._recent) == _CALM_MOMENTS and np.ptp(self._recent, axis=0).max() < _STILL:
            self._recent = []
        for camera, change in zip(self._cameras, after, strict=True):
            camera.change = change
            if np.abs(change[:_TURNS]).max() > _WORTH_A_WARNING and not camera.reported:
                camera.reported = True
                warn(
                    f"{camera.name}: has shifted against the other cameras by {self._time:.1f} s; "
                    "it is aligned again, and followed from there"
                )
        return True

    def _track(self, pair: tuple[int, int], corners: Sequence[Corners]) -> _Sightings | None:
        (a, b), (source, target) = (self._cameras[k] for k in pair), (corners[k] for k in pair)
        back, size = inverted(b.correction()), b.calibrated.size
        homography = back @ self._pairs[pair] @ a.correction()

        def predict(points: Points) -> Points:
            """Through the meshes, or by the homography where a mesh cannot be inverted."""
            rough, predicted = project(homography, points), np.full(points.shape, np.nan)
            near = inside(rough, size, _MARGIN * mil(size))
            exact = project(back, b.calibrated.inverse(a.to_canvas(points[near])))
            predicted[near] = np.where(np.isfinite(exact), exact, rough[near])
            return predicted

        found = match_corners(source, target, predict, _SEARCH, homography)
        if len(found.ids) >= max(_FEWEST_MATCHES, _LEAST_FOUND * found.clear):
            self._lost[pair] = 0
            return _Sightings(pair, (source.points[found.ids], found.target))
        self._lost[pair] += found.clear >= _FEWEST_MATCHES / _LEAST_FOUND / 2  # a bare wall tells nothing
        return None

    def _search(self, pair: tuple[int, int], prepared: Sequence[PreparedFrame]) -> _Sightings | None:
        """Match a lost pair by appearance, which is slow, and so is tried ever less often."""
        count = self._lost[pair]
        if count == _LOST_CHECKS:
            first, second = (self._cameras[k].name for k in pair)
            warn(f"{first} and {second} no longer match at {self._time:.1f} s; one may be covered or turned away")
        if count & (count - 1) and count % _MOST_BACKOFF:
            return None
        geometry = match_by_appearance(*(prepared[k].describe(False, PHOTO_BUDGET) for k in pair))
        return _Sightings(pair, (geometry.matches.source, geometry.matches.target)) if geometry else None

    def _residuals(self, sightings: _Sightings, changes: Array) -> Points:
        """The gaps on the canvas between each corner's two sightings, in mil."""
        a, b = (self._cameras[k].to_canvas(p, changes[k]) for k, p in zip(*sightings, strict=True))
        return wrapped(a - b, self._cameras[0].calibrated.period) / self._mil

    def _is_aligned(self, sightings: _Sightings) -> bool:
        residuals = self._residuals(sightings, np.array([camera.change for camera in self._cameras]))
        return bool(np.mean(lengths(residuals) < _ALIGNED) >= _QUORUM)

    def _fit(self, found: Sequence[_Sightings], changes: Array, is_search: bool) -> Array:
        """Gauss-Newton with a Cauchy loss, over all cameras but the anchors."""
        free = np.zeros(changes.shape, bool)
        free[:, : None if is_search else _TURNS] = True
        free[list(self._anchors)] = False
        is_shape = np.broadcast_to(np.arange(changes.shape[1]) >= _TURNS, changes.shape)[free]
        changes, slopes = changes.copy(), list[Array]()
        for scale in _SEARCH_SCALES if is_search else _LOSS_SCALES:
            if is_search or not slopes:
                slopes = [self._jacobian(sightings, changes, free) for sightings in found]
            matrix = np.diag(np.where(is_shape, _SHAPE_PRIOR, _TURN_PRIOR))
            gradient = _SHAPE_PRIOR * is_shape * changes[free]
            for sightings, jacobian in zip(found, slopes, strict=True):
                residuals = self._residuals(sightings, changes)
                weights = min(_MOST_WEIGHT / len(residuals), 1) / (1 + (lengths(residuals) / scale) ** 2)
                weighted = jacobian * weights.repeat(2)
                matrix, gradient = matrix + weighted @ jacobian.T, gradient + weighted @ residuals.ravel()
            changes[free] -= np.linalg.solve(matrix, gradient)
        return changes

    def _jacobian(self, sightings: _Sightings, changes: Array, free: Array) -> Array:
        """(free parameters, residuals), by steps of one mil."""
        residuals = self._residuals(sightings, changes)
        jacobian = np.zeros((np.count_nonzero(free), residuals.size))
        for row, (camera, parameter) in zip(jacobian, np.argwhere(free), strict=True):
            if camera in sightings.cameras:
                stepped = changes.copy()
                stepped[camera, parameter] += 1
                row[:] = (self._residuals(sightings, stepped) - residuals).ravel()
        return jacobian


def _guide(source: Grid, target: Grid) -> Homography | None:
    """Roughly target_from_source, if the two overlap."""
    points = scatter(source.size, _CORNERS)
    landed = target.inverse(source(points))
    shared = inside(landed, target.size)
    return fit_homography(Matches(points[shared], landed[shared])) if shared.sum() >= _FEWEST_MATCHES else None


def _is_still(witnesses: Corners | None, prepared: PreparedFrame) -> bool:
    """Whether a camera still sees what it saw. False for a camera that had no clear corners."""
    if witnesses is None or not (clear := witnesses.are_clear(slice(None))).any():
        return False
    points = witnesses.points[clear][:: clear.sum() // _WITNESSES + 1]
    found, correlations = track_points(witnesses.pyramid(), prepared.pyramid, points, points, np.eye(3), 1)
    stayed = (correlations > MATCH_CORRELATION) & (lengths(found - points) < _STILL * mil(prepared.frame.size))
    return bool(stayed.mean() >= _QUORUM)
