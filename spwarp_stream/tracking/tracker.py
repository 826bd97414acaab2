"""Following the camera from frame to frame.

Every frame is compared with a reference keyframe rather than with the frame before, so errors do
not add up. The frames before only say where to look.
"""

from dataclasses import dataclass

import numpy as np

from ..features.extraction import Corners
from ..features.flow import track_points
from ..geometry.homography import Matches, fit_homography, inverted, is_plausible, project
from ..geometry.parallax import agree_with_neighbours
from ..geometry.points import inside, lengths, mil
from ..geometry.ransac import ransac
from ..imaging.pyramid import Pyramid
from ..runtime.types import Homography, Indices, Mask, Points

LEAST_INLIER_SHARE = 0.2  # of the clear corners in view; chance finds fewer
_LEAST_CORRELATION = 0.7  # of a window with its match; lenient, since the motion is checked afterwards
_FEWEST_POINTS = 10  # a homography has four to spare above its own four, and then some
_SAFE_POINTS = 40  # with fewer, chance can fit a homography, so its shape is checked too
_BORDER = 6  # pyramid pixels: half a tracking window
_FINE_SEARCH_ERROR = 0.8  # pyramid pixels: a prediction this good needs no coarser level
_ERROR_MEMORY = 0.7  # per frame: how slowly a bad prediction is forgotten
_LARGEST_REMEMBERED_ERROR = 2  # pyramid pixels
_JERK = 0.75  # of the latest inlier share: a sudden fall means the prediction was wrong
_WIDE_SEARCH_LEVELS = 3, 5  # reach about 12 and 48 pyramid pixels
_INLIER_DISTANCE = 3  # mil
_MOST_PARALLAX = 25  # mil: a point further from the homography is a mismatch, or moves by itself
_NEIGHBOUR_TOLERANCE, _NEIGHBOUR_SLOPE = 1.5, 0.02  # mil, and mil per mil: how alike neighbours' parallax must be
_PARALLAX_PERCENTILE = 85  # leaves out the few mismatches that remain
_LAYER_PARALLAX = 2  # mil: with more, the homography can hop between depths from one frame to the next
_OVERLAY_MOTION = 0.3  # of the scene's motion: what moves less is a subject or a caption
_SECOND_MOTION_SHARE, _SECOND_MOTION_POINTS = 0.2, 12  # outliers that are worth fitting a motion of their own
_RANSAC_TRIALS = 200  # most tracked points are right, so few samples will do


@dataclass(frozen=True)
class TrackingResult:
    frame_from_reference: Homography
    matches: Matches  # from the reference keyframe to the frame
    found: Indices  # which of the keyframe's corners those are
    inlier_share: float  # of the keyframe's clear corners in view
    parallax: float  # mil: the most that the homography misses by, a few points aside


class Tracker:
    def __init__(self, reference: Corners, frame_from_reference: Homography, velocity: Homography) -> None:
        """``velocity`` is the homography from the frame before the latest to the latest."""
        self.velocity = velocity
        self._size, self._points, self._pyramid = reference.valid_region.size, reference.points, reference.pyramid()
        self._clear = reference.are_clear(slice(None))
        self._overlay = np.zeros(len(self._points), bool)  # corners that are no part of the scene
        self._inlier_share = 1.0
        self._most_found = 0  # corners in any one frame
        self._prediction_error = np.inf  # pyramid pixels
        self._homography = frame_from_reference
        self._places = project(frame_from_reference, self._points)  # in the latest frame
        self._was_found = np.zeros(len(self._points), bool)

    @property
    def surviving_share(self) -> float:
        """The corners found in the latest frame, as a share of the most that ever were."""
        return np.count_nonzero(self._was_found) / max(self._most_found, 1)

    def track(self, pyramid: Pyramid, least_share: float = LEAST_INLIER_SHARE) -> TrackingResult | None:
        expected, guesses = self.velocity @ self._homography, project(self.velocity, self._places)
        visible = np.flatnonzero(inside(guesses, self._size, _BORDER * pyramid.step[0]) & ~self._overlay)
        # Here and below, take and compress pick rows several times faster than indexing does.
        points, starts = self._points.take(visible, axis=0), guesses.take(visible, axis=0)

        def search(levels: int) -> tuple[Indices, Points]:
            found, scores = track_points(self._pyramid, pyramid, points, starts, expected, levels)
            alike = scores > _LEAST_CORRELATION
            return visible[alike], found.compress(alike, axis=0)

        near = search(1 if self._prediction_error < _FINE_SEARCH_ERROR else 2)
        result = self._estimate_motion(*near, visible)
        if result is None or result.inlier_share < _JERK * self._inlier_share:
            # Coarse levels reach far, but a large subject misleads them, so all depths get a say.
            corners, found = map(np.concatenate, zip(near, *map(search, _WIDE_SEARCH_LEVELS), strict=True))
            distinct = np.unique(np.rint(found / pyramid.step / 2) @ (1, 1e4) + 1j * corners, return_index=True)[1]
            result = self._estimate_motion(corners[distinct], found[distinct], visible) or result
        if result is None or result.inlier_share < least_share:
            self.velocity = np.eye(3)
            return None
        self._update_prediction(result, guesses, pyramid)
        return result

    def _update_prediction(self, result: TrackingResult, guesses: Points, pyramid: Pyramid) -> None:
        homography, found = result.frame_from_reference, result.matches.target
        self.velocity = homography @ inverted(self._homography)
        again = self._was_found[result.found]
        if result.parallax > _LAYER_PARALLAX and np.count_nonzero(again) >= _FEWEST_POINTS:
            self.velocity = fit_homography(Matches(self._places[result.found[again]], found[again]))
        errors = lengths(guesses.take(result.found, axis=0) - found)
        remembered = min(self._prediction_error, _LARGEST_REMEMBERED_ERROR) * _ERROR_MEMORY
        self._prediction_error = max(float(errors.sum() / len(errors) / pyramid.step[0]), remembered)
        self._homography, self._inlier_share = homography, result.inlier_share
        self._most_found = max(self._most_found, len(result.found))
        self._places, self._was_found = project(homography, self._points), np.zeros(len(self._points), bool)
        self._places[result.found], self._was_found[result.found] = found, True

    def _estimate_motion(self, corners: Indices, q: Points, visible: Indices) -> TrackingResult | None:
        """The camera's motion, from ``corners`` having been found at ``q``."""
        step, p = mil(self._size), self._points.take(corners, axis=0)
        chosen = _background_motion(p, q, _INLIER_DISTANCE * step)
        if chosen is None:
            return None
        homography, inliers = chosen
        if not inliers.all():
            planar = project(homography, p)
            residuals = q - planar
            overlay = (lengths(q - p) < _OVERLAY_MOTION * lengths(planar - p)) & ~inliers
            self._overlay[corners[overlay]] = True
            near = np.flatnonzero((lengths(residuals) < _MOST_PARALLAX * step) & ~overlay)
            doubtful = np.flatnonzero(~inliers[near])
            if len(doubtful):
                around = p.take(near, axis=0), residuals.take(near, axis=0)
                inliers[near[doubtful]] = agree_with_neighbours(
                    *around, _NEIGHBOUR_TOLERANCE * step, _NEIGHBOUR_SLOPE, doubtful
                )
        matches = Matches(p.compress(inliers, axis=0), q.compress(inliers, axis=0))
        homography = fit_homography(matches, _INLIER_DISTANCE * step)
        if len(matches) < _SAFE_POINTS and not is_plausible(homography, matches.source):
            return None
        misses = np.sort(lengths(project(homography, matches.source) - matches.target))
        parallax = float(misses[len(misses) * _PARALLAX_PERCENTILE // 100] / step)
        found = np.zeros(len(self._points), bool)  # a corner may have been found in two places
        found[corners[inliers]] = True
        share = np.count_nonzero(found & self._clear) / (np.count_nonzero((self._clear & ~self._overlay)[visible]) + 1)
        return TrackingResult(homography, matches, corners[inliers], share, parallax)


def _background_motion(p: Points, q: Points, threshold: float) -> tuple[Homography, Mask] | None:
    """Of the two commonest motions, the one that spans more of the frame.

    A subject that the camera follows, or a caption, may hold more corners than the scene, but
    seldom surrounds it.
    """
    first = ransac(Matches(p, q), threshold, _RANSAC_TRIALS)
    if first is None or np.count_nonzero(first[1]) < _FEWEST_POINTS:
        return None
    rest = np.flatnonzero(~first[1])
    if len(rest) <= max(_SECOND_MOTION_SHARE * len(p), _SECOND_MOTION_POINTS):
        return first
    second = ransac(Matches(p[rest], q[rest]), threshold, _RANSAC_TRIALS // 2)
    if second is None or second[1].sum() < _FEWEST_POINTS:
        return first
    others = lengths(project(second[0], p) - q) < threshold

    def extent(members: Mask) -> float:
        x, y = p.compress(members, axis=0).T
        x, y = x - x.sum() / len(x), y - y.sum() / len(y)
        return float((x @ x) * (y @ y) - (x @ y) ** 2) / len(x)

    return (second[0], others) if extent(others) > extent(first[1]) else first
