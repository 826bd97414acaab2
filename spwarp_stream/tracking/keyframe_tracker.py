"""A frame's place relative to a keyframe, from the tracks.

At each new anchor the tracks are looked up in the keyframe itself, so errors do not add up, and what has changed since
the keyframe, as water does, has no say.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from ..features.detect.faint import amplified
from ..features.extraction import Corners
from ..features.flow import WINDOW, track_points
from ..features.match.repetition import find_repetition
from ..geometry.flow_fit import find_motion, refine_motion
from ..geometry.homography import Matches, inverted, project
from ..geometry.parallax import agree_with_neighbours, interpolate
from ..geometry.points import inside, mil, scatter
from ..imaging.pyramid import Pyramid
from ..runtime.types import Homography, Mask, Points
from ..scene.record import FrameRecord, Tracks
from .layers import LAYERS
from .periodic_tracking import AliasGuard, PeriodAmbiguity
from .point_search import SEARCH
from .point_tracker import TrackState, match_weights, no_shifts


@dataclass(frozen=True)
class PoseOptions:
    reach: float = 10  # mil from the homography, within which a point has a say in it
    outlier_ratio: float = 3  # times the parallax: in a flat scene, a window that a subject grazes is further off
    least_reach: float = 0.5  # mil: the tracks' own noise
    most_parallax: float = 25  # mil: a point further from the homography is a mismatch, or moves by itself
    slant: float = 0.02  # mil per mil: how alike neighbours' parallax must be, beyond the noise
    parallax_quantile: float = 0.85  # leaves out the few mismatches that remain
    flat: float = 2  # mil of parallax: with more, a new point is sought further from the homography
    carrying_reach: float = 200  # mil from a followed point, within which others are taken to slip as it does
    remembered_frames: int = 60  # whose poses are put right if another layer turns out to be the scene
    chained_points: int = 32  # stand in for matches where none are found; few, so that measured links outweigh them


POSE = PoseOptions()


@dataclass(frozen=True)
class TrackingResult:
    frame_from_reference: Homography
    matches: Matches  # from the reference keyframe to the frame
    inlier_share: float  # of the clear tracks that the keyframe should show
    parallax: float  # mil: the most that the homography misses by, a few points aside
    carried: Matches | None = None  # with more points, if few were followed and the scene has depth


class KeyframeTracker:
    def __init__(
        self, keyframe: Corners, record: FrameRecord, frame_from_keyframe: Homography | None, ambiguity: PeriodAmbiguity
    ) -> None:
        """From the frame of ``record``, which with no homography is the keyframe itself."""
        self._keyframe, self._pyramid, self._size = keyframe, keyframe.pyramid(), record.size
        self._homography = np.eye(3) if frame_from_keyframe is None else frame_from_keyframe
        self._parallax = 0.0
        self._recent: deque[tuple[int, Tracks]] = deque(maxlen=POSE.remembered_frames)
        self._latest: tuple[Points, Mask] | None = None  # the tracks in the latest frame, and which of them are sound
        # By row of the tracks: their places in the keyframe, which of those are known, and which should be.
        self._tracks, self._places = record.tracks, record.tracks.points
        self._known = self._wanted = record.tracks.found & keyframe.valid_region(self._places)
        if frame_from_keyframe is not None:
            self._known = np.zeros_like(self._known)
            self._look_up(record, frame_from_keyframe)
        repetition = keyframe.derived(find_repetition)
        self.guard = AliasGuard(record, self._homography, repetition, ambiguity) if repetition else None

    def track(self, record: FrameRecord, step: Homography) -> TrackingResult:
        """``step`` leads there from the latest frame."""
        tracks, expected = record.tracks, step @ self._homography
        if record.changes_scene:
            expected = self._seen_from(tracks, expected).frame_from_reference
        if tracks.ids is not self._tracks.ids or record.changes_scene:
            self._look_up(record, expected)
        result = self._fit(tracks.points, self._known & tracks.in_scene, expected)
        due = self._wanted & tracks.clear & ~tracks.foreign
        share = np.count_nonzero(due & self._known & tracks.found) / (np.count_nonzero(due) + 1)
        self._homography, self._parallax = result.frame_from_reference, result.parallax
        carried = self._carry(record, step)
        self._recent.append((record.index, tracks))
        return TrackingResult(self._homography, result.matches, share * result.inlier_share, result.parallax, carried)

    def _carry(self, record: FrameRecord, step: Homography) -> Matches | None:
        """Points that were not followed slip as their neighbours did, which errs by one step's parallax at most."""
        tracks, before = record.tracks, self._latest
        self._latest = points, followed = tracks.points, self._known & tracks.in_scene
        if record.is_complete or self._parallax < POSE.flat or not before or self._recent[-1][1].ids is not tracks.ids:
            return None
        moved, is_sound = project(step, before[0]), before[1]
        if not (both := followed & is_sound).any():
            return None
        moved += interpolate(moved[both], (points - moved)[both], moved, POSE.carrying_reach * mil(self._size))
        self._latest = points, is_sound = np.where(followed[:, None], points, moved), followed | is_sound
        return Matches(self._places[is_sound], points[is_sound])

    def revised(self) -> dict[int, TrackingResult]:
        """The recent frames' results, from those of their points that are now taken for the scene."""
        results, expected, scene = {}, self._homography, self._tracks.ids[self._recent[-1][1].in_scene]
        for index, tracks in reversed(self._recent):
            result = self._seen_from(tracks._replace(foreign=~np.isin(tracks.ids, scene)), expected)
            if not result.inlier_share:
                break
            results[index], expected = result, result.frame_from_reference
        return results

    def recover(self, record: FrameRecord, least_share: float) -> Homography | None:
        """frame_from_keyframe for a frame that no steps lead to, if it lies near the last that any did."""
        found = locate(self._keyframe, record.pyramid, self._homography, least_share)
        if found is None or self.guard is None:
            return found
        step = self.guard.check(record.index, record.pyramid, found @ inverted(self._homography), None)
        return None if step is None else step @ self._homography

    def _seen_from(self, tracks: Tracks, expected: Homography) -> TrackingResult:
        """For tracks with other rows than those that were looked up."""
        _, own, other = np.intersect1d(self._tracks.ids, tracks.ids, assume_unique=True, return_indices=True)
        points, used = self._places.copy(), np.zeros(len(self._places), bool)
        points[own], used[own] = tracks.points[other], self._known[own] & tracks.in_scene[other]
        start = find_motion(self._places, points, used, expected, self._size, LAYERS.tolerance * mil(self._size))
        return self._fit(points, used, start.homography)

    def _look_up(self, record: FrameRecord, expected: Homography) -> None:
        tracks, unit, back = record.tracks, mil(self._size), inverted(expected)
        frame, keyframe = (amplified(each) if tracks.is_faint else each for each in (record.pyramid, self._pyramid))
        guesses = project(back, tracks.points)
        rows = np.searchsorted(self._tracks.ids, tracks.ids).clip(None, max(len(self._known) - 1, 0))
        if len(self._known):
            again = (self._tracks.ids[rows] == tracks.ids) & self._known[rows]
            guesses[again] = self._places[rows[again]]
        wanted = inside(guesses, self._size, WINDOW / 2 * keyframe.step[0])
        if self._keyframe.valid_region.cells is not None:
            wanted &= self._keyframe.valid_region(guesses)
        sought = np.flatnonzero(wanted & tracks.found)
        points, levels = tracks.points.take(sought, axis=0), 2 if self._parallax < POSE.flat else 3
        places, scores = track_points(frame, keyframe, points, guesses.take(sought, axis=0), back, levels)
        weights = match_weights(scores * (scores > SEARCH.least_correlation))
        fit = find_motion(
            places, points, weights * ~tracks.foreign[sought], expected, self._size, LAYERS.tolerance * unit
        )
        is_known = (weights > 0) & (fit.misses < POSE.most_parallax * unit)
        near = np.flatnonzero(is_known)
        if len(doubtful := np.flatnonzero(fit.misses[near] >= LAYERS.tolerance * unit)):
            residuals = points[near] - project(fit.homography, places[near])
            is_known[near[doubtful]] = agree_with_neighbours(
                places[near], residuals, SEARCH.tolerance * unit, POSE.slant, doubtful
            )
        self._tracks, self._places, self._wanted, self._known = tracks, guesses, wanted, np.zeros(len(wanted), bool)
        self._places[sought], self._known[sought] = places, is_known

    def _fit(self, points: Points, used: Mask, expected: Homography) -> TrackingResult:
        """Its share is 0 if too few points are ``used``, and the steps alone give the place; else 1."""
        if np.count_nonzero(used) < LAYERS.fewest_in_scene:
            source = scatter(self._size, POSE.chained_points)
            target = project(expected, source)
            seen = inside(target, self._size)
            seen |= np.count_nonzero(seen) < LAYERS.fewest_in_scene
            return TrackingResult(expected, Matches(source[seen], target[seen]), 0.0, 0.0)
        matches, unit = Matches(self._places.compress(used, axis=0), points.compress(used, axis=0)), mil(self._size)
        weights, reach = np.ones(len(matches)), POSE.reach * unit
        homography, misses = refine_motion(matches.source, matches.target, weights, expected, self._size, reach)
        if np.count_nonzero(misses < reach) < len(misses) / 2:  # the step was another layer's
            homography, misses = find_motion(matches.source, matches.target, weights, expected, self._size, reach)
        misses.sort()
        parallax = float(misses[int(len(misses) * POSE.parallax_quantile)] / unit)
        if (tight := max(POSE.outlier_ratio * parallax, POSE.least_reach) * unit) < min(reach, misses[-1]):
            homography, _ = refine_motion(matches.source, matches.target, weights, homography, self._size, tight)
        return TrackingResult(homography, matches, 1.0, parallax)


def locate(keyframe: Corners, frame: Pyramid, guess: Homography, least_share: float) -> Homography | None:
    """frame_from_keyframe near a ``guess``, if at least that share of the keyframe's clear corners are found."""
    state = TrackState.start(0, keyframe).follow(frame, guess, no_shifts)
    return state.layers.motion if state.is_sound(least_share) else None
