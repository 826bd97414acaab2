"""Following the camera from frame to frame.

Every frame is compared with a reference keyframe rather than with the frame before, so errors do
not add up. The frames before only say where to look.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ..features.extraction import Corners
from ..features.flow import track_points
from ..geometry.homography import Matches, fit_homography, inverted, is_plausible, misses, project
from ..geometry.parallax import agree_with_neighbours
from ..geometry.points import inside, lengths, mil
from ..geometry.ransac import Consensus, ransac
from ..imaging.pyramid import Pyramid
from ..runtime.types import Homography, Indices, Points
from .layers import Layer, are_distinct, scene_odds
from .steady import FEWEST_CORNERS, SteadyCorners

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
_OPENING_FRAMES = 3  # after these, a scene that moved from the start is beyond any search
_HELD = 15  # mil: how far a followed subject strays in them
_RANSAC_TRIALS = 200  # most tracked points are right, so few samples will do


@dataclass(frozen=True)
class TrackingResult:
    frame_from_reference: Homography
    matches: Matches  # from the reference keyframe to the frame
    found: Indices  # which of the keyframe's corners those are
    inlier_share: float  # of the keyframe's clear corners in view
    parallax: float  # mil: the most that the homography misses by, a few points aside
    rival: "TrackingResult | None" = None  # another motion in the frame, too different to be parallax

    @property
    def layer(self) -> Layer:
        return Layer(self.matches.source, self.matches.target)


class Tracker:
    """Follows one layer of a keyframe's corners."""

    def __init__(
        self, reference: Corners, frame_from_reference: Homography, velocity: Homography, knows_scene: bool = False
    ) -> None:
        """``velocity`` is the homography from the frame before the latest to the latest.

        Of two distinct motions it takes the predicted one if it ``knows_scene``, and else the likelier scene.
        """
        self.velocity, self.knows_scene = velocity, knows_scene
        self._size, self._points, self._pyramid = reference.valid_region.size, reference.points, reference.pyramid()
        self._valid_region = reference.valid_region
        self._clear = reference.are_clear(slice(None))
        self._foreign = np.zeros(len(self._points), bool)  # corners of other layers
        self._inlier_share, self._frames = 1.0, 0
        self._most_found = 0  # corners in any one frame
        self._prediction_error = np.inf  # pyramid pixels
        self._homography = self._searched = frame_from_reference  # in the latest frame, and at the latest full search
        self._places = project(frame_from_reference, self._points)  # at that search
        self._previous = self._homography, self._places  # in the frame before that search
        self._was_found = np.zeros(len(self._points), bool)
        self._steady: SteadyCorners | None = None  # that stand for all since the latest full search

    @property
    def surviving_share(self) -> float:
        """The corners found in the latest frame, as a share of the most that ever were."""
        return np.count_nonzero(self._was_found) / max(self._most_found, 1)

    def track(self, pyramid: Pyramid, least_share: float = LEAST_INLIER_SHARE) -> TrackingResult | None:
        if self._steady:
            if result := self._follow_steadily(self._steady, pyramid):
                return result
            self._places = project(self._homography @ inverted(self._searched), self._places)
            self._places[self._steady.ids], self._steady = self._steady.matches.target, None
        return self._search_all(pyramid, least_share)

    def expect_steady(self, result: TrackingResult) -> None:
        """Take the latest result to be of the scene alone, so that the next frames may be followed with less work."""
        if not self._steady and len(result.found) > FEWEST_CORNERS and self._is_past_opening:
            stride = 2 if result.parallax < _LAYER_PARALLAX and len(result.found) > 2.5 * FEWEST_CORNERS else 1
            some = Matches(result.matches.source[::stride].copy(), result.matches.target[::stride].copy())
            self._steady, self._searched = SteadyCorners(result.found[::stride], some, self._size), self._homography

    @property
    def _is_past_opening(self) -> bool:
        return self.knows_scene or self._frames > _OPENING_FRAMES

    @property
    def _near_levels(self) -> int:
        return 1 if self._prediction_error < _FINE_SEARCH_ERROR else 2

    def _follow_steadily(self, steady: SteadyCorners, pyramid: Pyramid) -> TrackingResult | None:
        pyramids, expected = (self._pyramid, pyramid), self.velocity @ self._homography
        if not (followed := steady.follow(pyramids, self.velocity, expected, self._near_levels, _LEAST_CORRELATION)):
            return None
        self.velocity, self._homography = followed.step, followed.step @ self._homography
        self._note_prediction_error(followed.prediction_error)
        self._inlier_share *= followed.kept_share
        parallax = _parallax(self._homography, steady.matches) / mil(self._size)
        return TrackingResult(self._homography, steady.matches, steady.ids, self._inlier_share, parallax)

    def _search_all(self, pyramid: Pyramid, least_share: float) -> TrackingResult | None:
        expected, guesses = self.velocity @ self._homography, project(self.velocity, self._places)
        visible = np.flatnonzero(inside(guesses, self._size, _BORDER * pyramid.step[0]) & ~self._foreign)
        if self._valid_region.cells is not None:  # what hides the scene in the keyframe will do so in this frame too
            visible = visible[self._valid_region(guesses.take(visible, axis=0))]
        # Here and below, take and compress pick rows several times faster than indexing does.
        points, starts = self._points.take(visible, axis=0), guesses.take(visible, axis=0)

        def search(levels: int) -> tuple[Indices, Points]:
            found, scores = track_points(self._pyramid, pyramid, points, starts, expected, levels)
            alike = scores > _LEAST_CORRELATION
            return visible[alike], found.compress(alike, axis=0)

        near = search(self._near_levels)
        result = self._estimate_motion(*near, visible, guesses)
        if result is None or result.inlier_share < _JERK * self._inlier_share or self._may_hide_scene(result, visible):
            # Coarse levels reach far, but a large subject misleads them, so all depths get a say.
            corners, found = map(np.concatenate, zip(near, *map(search, _WIDE_SEARCH_LEVELS), strict=True))
            distinct = np.unique(np.rint(found / pyramid.step / 2) @ (1, 1e4) + 1j * corners, return_index=True)[1]
            result = self._estimate_motion(corners[distinct], found[distinct], visible, guesses) or result
        if result is None or result.inlier_share < least_share:
            self.velocity = np.eye(3)
            return None
        self._previous, self._frames = (self._homography, self._places), self._frames + 1
        self._update_prediction(result, guesses, pyramid)
        return result

    def _may_hide_scene(self, result: TrackingResult, visible: Indices) -> bool:
        """Whether this is a followed subject, perhaps, and the missing corners a scene that has moved out of reach."""
        if self._is_past_opening or len(visible) - len(result.found) < _SECOND_MOTION_POINTS:
            return False
        return result.rival is None and bool(lengths(result.layer.shift) < _HELD * mil(self._size))

    def split(self, result: TrackingResult, pyramid: Pyramid) -> "Tracker":
        """A tracker for the rival in the latest result. From here on each keeps to its own motion."""
        assert result.rival is not None
        self.knows_scene = True
        self._foreign[np.setdiff1d(result.rival.found, result.found)] = True
        other = copy(self)
        other._foreign, other._was_found = np.ones_like(self._foreign), np.zeros_like(self._was_found)
        other._foreign[result.rival.found], other._most_found = False, 0
        other._homography, other._places = self._previous
        other._update_prediction(result.rival, other._places, pyramid)
        return other

    def take_unclaimed(self, other: "Tracker") -> None:
        """Search for all corners but those that ``other`` has just found, and leave it only those."""
        self._foreign, other._foreign = other._was_found.copy(), ~other._was_found

    def _update_prediction(self, result: TrackingResult, guesses: Points, pyramid: Pyramid) -> None:
        homography, found = result.frame_from_reference, result.matches.target
        self.velocity = homography @ inverted(self._homography)
        again = self._was_found[result.found]
        if result.parallax > _LAYER_PARALLAX and np.count_nonzero(again) >= _FEWEST_POINTS:
            self.velocity = fit_homography(Matches(self._places[result.found[again]], found[again]))
        errors = lengths(guesses.take(result.found, axis=0) - found)
        self._note_prediction_error(float(errors.sum() / len(errors) / pyramid.step[0]))
        self._homography, self._inlier_share = homography, result.inlier_share
        self._most_found = max(self._most_found, len(result.found))
        self._places, self._was_found = project(homography, self._points), np.zeros(len(self._points), bool)
        self._places[result.found], self._was_found[result.found] = found, True

    def _note_prediction_error(self, error: float) -> None:
        self._prediction_error = max(error, min(self._prediction_error, _LARGEST_REMEMBERED_ERROR) * _ERROR_MEMORY)

    def _estimate_motion(self, corners: Indices, q: Points, visible: Indices, guesses: Points) -> TrackingResult | None:
        """This layer's motion, from ``corners`` having been found at ``q``."""
        p = self._points.take(corners, axis=0)
        motions = _commonest_motions(
            p, q, _INLIER_DISTANCE * mil(self._size), _SECOND_MOTION_SHARE if self.knows_scene else 0
        )
        if len(motions) < 2:
            return self._refine(motions[0], corners, q, visible) if motions else None
        a, b = (Layer(p.compress(inliers, axis=0), q.compress(inliers, axis=0)) for _, inliers in motions)
        if not are_distinct(a, b):  # two depths of one scene
            return self._refine(motions[b.extent > a.extent], corners, q, visible)
        if self.knows_scene:
            errors = [np.median(lengths(guesses[corners[inliers]] - q[inliers])) for _, inliers in motions]
            own, other = motions if errors[0] <= errors[1] else motions[::-1]
        else:
            own, other = motions if scene_odds(a, b, self._size) >= 0 else motions[::-1]
        mine = ~other.inliers | own.inliers
        rival = Matches(p[other.inliers], q[other.inliers])
        share = len(rival) / len(visible)
        result = self._refine(
            Consensus(own.homography, own.inliers[mine]), corners[mine], q[mine], np.setdiff1d(visible, corners[~mine])
        )
        return result and replace(
            result, rival=TrackingResult(other.homography, rival, corners[other.inliers], share, 0.0)
        )

    def _refine(self, motion: Consensus, corners: Indices, q: Points, visible: Indices) -> TrackingResult | None:
        """Take in the corners that differ from the motion by parallax, and fit it again."""
        (homography, inliers), step, p = motion, mil(self._size), self._points.take(corners, axis=0)
        if not inliers.all():
            planar = project(homography, p)
            residuals = q - planar
            overlay = (lengths(q - p) < _OVERLAY_MOTION * lengths(planar - p)) & ~inliers
            self._foreign[corners[overlay]] = True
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
        found = np.zeros(len(self._points), bool)  # a corner may have been found in two places
        found[corners[inliers]] = True
        share = np.count_nonzero(found & self._clear) / (np.count_nonzero((self._clear & ~self._foreign)[visible]) + 1)
        return TrackingResult(homography, matches, corners[inliers], share, _parallax(homography, matches) / step)


def _parallax(homography: Homography, matches: Matches) -> float:
    """In pixels."""
    distances = misses(homography, matches.source, matches.target)
    distances.sort()
    return float(distances[len(distances) * _PARALLAX_PERCENTILE // 100])


def _commonest_motions(p: Points, q: Points, threshold: float, least_share: float) -> list[Consensus]:
    """None, one, or two if the first leaves more than ``least_share`` of the points."""
    first = ransac(Matches(p, q), threshold, _RANSAC_TRIALS)
    if first is None or np.count_nonzero(first.inliers) < _FEWEST_POINTS:
        return []
    rest = np.flatnonzero(~first.inliers)
    if len(rest) <= max(least_share * len(p), _SECOND_MOTION_POINTS):
        return [first]
    second = ransac(Matches(p[rest], q[rest]), threshold, _RANSAC_TRIALS // 2)
    if second is None or second.inliers.sum() < _FEWEST_POINTS:
        return [first]
    return [first, Consensus(second.homography, misses(second.homography, p, q) < threshold)]
