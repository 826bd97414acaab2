"""Following the camera from frame to frame.

Every frame is compared with a keyframe, its anchor, rather than with the frame before, so errors
do not add up. The frames before only say where to look.
"""

from dataclasses import dataclass

import numpy as np

from ..features.flow import follow
from ..features.pyramid import Pyramid
from ..features.views import Features, mil
from ..geometry.homography import Matches, fit_homography, inside, is_plausible, lengths, project
from ..geometry.parallax import agree_with_neighbours
from ..geometry.ransac import ransac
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


class Tracker:
    def __init__(self, anchor: Features, frame_from_anchor: Array, velocity: Array) -> None:
        """``velocity`` is the homography from the frame before the latest to the latest."""
        self.velocity = velocity
        self._size, self._points, self._pyramid = anchor.size, anchor.coarse.points, anchor.coarse.pyramid()
        strengths = anchor.coarse.strengths
        self._clear = strengths > min(0.1 * strengths.max(initial=0), 3.0)
        self._homography = frame_from_anchor
        self._offsets = np.zeros_like(self._points)  # each point's parallax

    def track(self, pyramid: Pyramid) -> Tracking | None:
        expected = self.velocity @ self._homography
        tracking = self._attempt(pyramid, expected, 2)
        if tracking is None or tracking.share < 0.6:  # a jerk: look further
            wider = self._attempt(pyramid, expected, 5)
            if wider is not None and (tracking is None or wider.share > tracking.share):
                tracking = wider
        if tracking is None or tracking.share < 0.2:
            self.velocity = np.eye(3)
            return None
        homography, matches = tracking.frame_from_anchor, tracking.matches
        self.velocity, self._homography = homography @ np.linalg.inv(self._homography), homography
        self._offsets[:] = 0
        self._offsets[tracking.found] = matches.target - project(homography, matches.source)
        return tracking

    def _attempt(self, pyramid: Pyramid, expected: Array, levels: int) -> Tracking | None:
        step = mil(self._size)
        guesses = project(expected, self._points) + self._offsets
        visible = np.flatnonzero(inside(guesses, self._size, 6 * pyramid.step[0]))
        found, scores = follow(self._pyramid, pyramid, self._points[visible], guesses[visible], expected, levels)
        good = visible[scores > _LEAST_CORRELATION]
        p, q = self._points[good], found[scores > _LEAST_CORRELATION]
        chosen = _background(p, q, 3 * step)
        if chosen is None:
            return None
        homography, inliers = chosen
        if not inliers.all():
            planar = project(homography, p)
            residuals = q - planar
            overlay = (lengths(q - p) < step) & ~inliers
            near = np.flatnonzero((lengths(residuals) < _MOST_PARALLAX * step) & ~overlay)
            inliers[near] |= agree_with_neighbours(p[near], residuals[near], 1.5 * step, 0.02)
        matches = Matches(p[inliers], q[inliers])
        homography = fit_homography(matches, 3 * step)
        if not is_plausible(homography, matches.source):
            return None
        share = self._clear[good[inliers]].sum() / (self._clear[visible].sum() + 1)
        return Tracking(homography, matches, good[inliers], float(share))


def _background(p: Array, q: Array, threshold: float) -> tuple[Array, Array] | None:
    """Of the two commonest motions, the one that spans more of the frame.

    A subject that the camera follows, or a caption, may hold more corners than the scene, but
    seldom surrounds it.
    """
    first = ransac(Matches(p, q), threshold, 200)
    if first is None or first[1].sum() < _FEWEST_POINTS:
        return None
    rest = np.flatnonzero(~first[1])
    second = ransac(Matches(p[rest], q[rest]), threshold, 100) if len(rest) > max(0.2 * len(p), 12) else None
    if second is None or second[1].sum() < _FEWEST_POINTS:
        return first
    others = lengths(project(second[0], p) - q) < threshold

    def extent(members: Array) -> float:
        return float(np.sqrt(members.sum() * max(np.linalg.det(np.cov(p[members].T)), 0)))

    return (second[0], others) if extent(others) > extent(first[1]) else first
