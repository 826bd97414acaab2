"""Following the camera from frame to frame.

Every frame is compared with a keyframe, its anchor, rather than with the frame before, so errors
do not add up. The frames before only say where to look.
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
from ..runtime.types import Array

_LEAST_CORRELATION = 0.7
_FEWEST_POINTS = 10
_MOST_PARALLAX = 25  # mil


@dataclass(frozen=True)
class Tracking:
    frame_from_anchor: Array
    matches: Matches  # from the anchor to the frame
    found: Array  # which of the anchor's corners those are
    share: float  # of the anchor's clear corners in view that were found
    parallax: float  # mil: the most that the homography misses by, a few points aside


class Tracker:
    def __init__(self, anchor: Corners, frame_from_anchor: Array, velocity: Array) -> None:
        """``velocity`` is the homography from the frame before the latest to the latest."""
        self.velocity = velocity
        self._size, self._points, self._pyramid = anchor.usable.size, anchor.points, anchor.pyramid()
        self._clear = anchor.are_clear(slice(None))
        self._overlay = np.zeros(len(self._points), bool)  # corners that are no part of the scene
        self._share = 1.0
        self._most = 0  # corners found in any one frame
        self._surprise = np.inf  # how far off the latest guess was, in pixels of the pyramid
        self._homography = frame_from_anchor
        self._places = project(frame_from_anchor, self._points)  # in the latest frame
        self._was_found = np.zeros(len(self._points), bool)

    @property
    def remaining(self) -> float:
        """The corners found in the latest frame, as a share of the most that ever were."""
        return np.count_nonzero(self._was_found) / max(self._most, 1)

    def track(self, pyramid: Pyramid, least_share: float = 0.2) -> Tracking | None:
        expected, guesses = self.velocity @ self._homography, project(self.velocity, self._places)
        visible = np.flatnonzero(inside(guesses, self._size, 6 * pyramid.step[0]) & ~self._overlay)
        # Here and below, take and compress pick rows several times faster than indexing does.
        points, starts = self._points.take(visible, axis=0), guesses.take(visible, axis=0)

        def search(levels: int) -> tuple[Array, Array]:
            found, scores = track_points(self._pyramid, pyramid, points, starts, expected, levels)
            alike = scores > _LEAST_CORRELATION
            return visible[alike], found.compress(alike, axis=0)

        near = search(1 if self._surprise < 0.8 else 2)
        tracking = self._explain(*near, visible)
        if tracking is None or tracking.share < 0.75 * self._share:  # a jerk: look further
            # Coarse levels reach far, but a large subject misleads them, so both depths get a say.
            corners, found = (np.concatenate(parts) for parts in zip(near, search(3), search(5), strict=True))
            distinct = np.unique(np.rint(found / pyramid.step / 2) @ (1, 1e4) + 1j * corners, return_index=True)[1]
            tracking = self._explain(corners[distinct], found[distinct], visible) or tracking
        if tracking is None or tracking.share < least_share:
            self.velocity = np.eye(3)
            return None
        homography, matches = tracking.frame_from_anchor, tracking.matches
        self.velocity = homography @ inverted(self._homography)
        again = self._was_found[tracking.found]
        if tracking.parallax > 2 and np.count_nonzero(again) >= _FEWEST_POINTS:
            # The homography may have hopped to another layer.
            self.velocity = fit_homography(Matches(self._places[tracking.found[again]], matches.target[again]))
        errors = lengths(guesses.take(tracking.found, axis=0) - matches.target)
        self._surprise = max(float(errors.sum() / len(errors) / pyramid.step[0]), min(self._surprise, 2) * 0.7)
        self._homography, self._share = homography, tracking.share
        self._most = max(self._most, len(tracking.found))
        self._places, self._was_found = project(homography, self._points), np.zeros(len(self._points), bool)
        self._places[tracking.found], self._was_found[tracking.found] = matches.target, True
        return tracking

    def _explain(self, good: Array, q: Array, visible: Array) -> Tracking | None:
        """The camera's motion, from corners ``good`` having been found at ``q``."""
        step, p = mil(self._size), self._points.take(good, axis=0)
        chosen = _background(p, q, 3 * step)
        if chosen is None:
            return None
        homography, inliers = chosen
        if not inliers.all():
            planar = project(homography, p)
            residuals = q - planar
            # What hardly moves while the scene does is a subject or a caption, not parallax.
            overlay = (lengths(q - p) < 0.3 * lengths(planar - p)) & ~inliers
            self._overlay[good[overlay]] = True
            near = np.flatnonzero((lengths(residuals) < _MOST_PARALLAX * step) & ~overlay)
            doubtful = np.flatnonzero(~inliers[near])
            if len(doubtful):
                around = p.take(near, axis=0), residuals.take(near, axis=0)
                inliers[near[doubtful]] = agree_with_neighbours(*around, 1.5 * step, 0.02, doubtful)
        matches = Matches(p.compress(inliers, axis=0), q.compress(inliers, axis=0))
        homography = fit_homography(matches, 3 * step)
        if len(matches) < 40 and not is_plausible(homography, matches.source):
            return None
        misses = np.sort(lengths(project(homography, matches.source) - matches.target))
        parallax = float(misses[len(misses) * 85 // 100] / step)
        found = np.zeros(len(self._points), bool)  # a corner may have been found in two places
        found[good[inliers]] = True
        share = np.count_nonzero(found & self._clear) / (np.count_nonzero((self._clear & ~self._overlay)[visible]) + 1)
        return Tracking(homography, matches, good[inliers], share, parallax)


def _background(p: Array, q: Array, threshold: float) -> tuple[Array, Array] | None:
    """Of the two commonest motions, the one that spans more of the frame.

    A subject that the camera follows, or a caption, may hold more corners than the scene, but
    seldom surrounds it.
    """
    first = ransac(Matches(p, q), threshold, 200)
    if first is None or np.count_nonzero(first[1]) < _FEWEST_POINTS:
        return None
    rest = np.flatnonzero(~first[1])
    second = ransac(Matches(p[rest], q[rest]), threshold, 100) if len(rest) > max(0.2 * len(p), 12) else None
    if second is None or second[1].sum() < _FEWEST_POINTS:
        return first
    others = lengths(project(second[0], p) - q) < threshold

    def extent(members: Array) -> float:
        x, y = p.compress(members, axis=0).T
        x, y = x - x.sum() / len(x), y - y.sum() / len(y)
        return float((x @ x) * (y @ y) - (x @ y) ** 2) / len(x)

    return (second[0], others) if extent(others) > extent(first[1]) else first
