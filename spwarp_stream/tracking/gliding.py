"""Following a steady pan for a few frames on a few of the tracks.

Layers are sorted, anchors renewed and keyframes chosen only on the frames between, on which all tracks are followed.
"""

from dataclasses import dataclass

import numpy as np

from ..features.flow import track_points
from ..geometry.flow_fit import refine_motion
from ..geometry.homography import project
from ..geometry.points import lengths, mil
from ..imaging.pyramid import Pyramid
from ..runtime.types import Homography, Points
from ..scene.record import Tracks
from .point_search import SEARCH
from .point_tracker import TrackState


@dataclass(frozen=True)
class GlideOptions:
    points: int = 48  # fix a frame's place to a tenth of a tracking pixel
    most_frames: int = 3  # in a row: a second motion is noticed within a tenth of a second
    most_ground: float = 0.035  # of a frame, likewise
    least_found: float = 0.8  # of the points; if more stray, something has changed


GLIDE = GlideOptions()


class Glide:
    """From a state in which all tracks were followed."""

    def __init__(self, state: TrackState) -> None:
        assert state.step is not None
        tracks, size = state.tracks, state.anchor.valid_region.size
        rows = np.flatnonzero(tracks.in_scene & tracks.clear)
        self._rows = rows[np.arange(GLIDE.points) * len(rows) // GLIDE.points] if len(rows) > GLIDE.points else rows[:0]
        self.frames, self.motion, self.step = 0, np.eye(3), state.step  # the motion is since that state
        self._state, self._size = state, size
        self._anchored, self._points, self._slips = (
            each.take(self._rows, axis=0) for each in (tracks.anchored, tracks.points, state.slips)
        )

    def follow(self, frame: Pyramid) -> Tracks | None:
        """None if all tracks are due."""
        if not len(self._rows) or self.frames >= GLIDE.most_frames:
            return None
        guesses, shape = project(self.step, self._points) + self._slips, self.motion @ self._state.layers.motion
        if lengths(guesses[0] - self._state.tracks.points[self._rows[0]]) > GLIDE.most_ground * max(self._size):
            return None
        points, scores = track_points(self._state.anchor.pyramid(), frame, self._anchored, guesses, shape, 2)
        start, tolerance = self._shifted(points - guesses), SEARCH.tolerance * mil(self._size)
        is_alike = scores > SEARCH.least_correlation
        step, misses = refine_motion(self._points, points - self._slips, is_alike, start, self._size, 2 * tolerance)
        is_found = is_alike & (misses < tolerance)
        if np.count_nonzero(is_found) < GLIDE.least_found * len(is_found):
            return None
        self.frames, self.motion, self.step = self.frames + 1, step @ self.motion, step
        self._points = np.where(is_found[:, None], points, project(step, self._points))
        tracks = self._state.tracks
        every, found = tracks.points.copy(), np.zeros(len(tracks.ids), bool)
        every[self._rows], found[self._rows] = self._points, is_found
        return tracks._replace(points=every, found=found, clear=found)

    def _shifted(self, errors: Points) -> Homography:
        """The last step, with the median of what it missed by."""
        x, y = np.sort(errors, axis=0)[len(errors) // 2]
        return np.array([[1, 0, x], [0, 1, y], [0, 0, 1]]) @ self.step
