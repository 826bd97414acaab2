"""Following a steady motion for a few frames with less work.

The corners that a full search has just found are known to lie on the scene. While nearly all of them keep moving
together from frame to frame, no consensus has to be sought, and without parallax half of them will do.
"""

from typing import NamedTuple

import numpy as np

from ..features.flow import WINDOW, track_points
from ..geometry.homography import Matches, fit_homography, project
from ..geometry.points import mil
from ..imaging.pyramid import Pyramid
from ..runtime.jit import kernel
from ..runtime.types import Array, Homography, Indices, Size

FEWEST_CORNERS = 40  # that are followed: with fewer, each one that could be found again matters
_MOST_FRAMES = 3  # in a row: a second motion, or a corner that comes back, is noticed within a tenth of a second
_STEP_TOLERANCE = 1.5  # mil from the common step: more than noise, and than parallax adds in one frame
_LEAST_KEPT = 0.88  # of the corners in view; if more stray, something has changed


class SteadyStep(NamedTuple):
    step: Homography  # from the frame before
    kept_share: float  # of the corners that were still in view
    prediction_error: float  # pyramid pixels


class SteadyCorners:
    def __init__(self, ids: Indices, matches: Matches, size: Size) -> None:
        """``matches`` lead from the keyframe to the latest frame. They and the ``ids`` are kept up to date."""
        self.ids, self.matches, self._size = ids, matches, size
        self._frames = 0

    def follow(
        self, pyramids: tuple[Pyramid, Pyramid], velocity: Homography, shape: Homography, levels: int, alike: float
    ) -> SteadyStep | None:
        """None if a full search is due. ``alike`` is the least correlation, and the rest is as for ``track_points``."""
        self._frames += 1
        if self._frames > _MOST_FRAMES:
            return None
        points, before, tolerance = self.matches.source, self.matches.target, _STEP_TOLERANCE * mil(self._size)
        guesses = project(velocity, before)
        found, scores = track_points(*pyramids, points, guesses, shape, levels)
        kept = scores > alike
        if np.count_nonzero(kept) < FEWEST_CORNERS:
            return None
        step = fit_homography(Matches(before.compress(kept, axis=0), found.compress(kept, axis=0)), tolerance)
        border = WINDOW / 2 * pyramids[1].step[0]
        share, error = _keep_agreeing(project(step, before), guesses, found, *self._size, border, tolerance, kept)
        if share < _LEAST_KEPT:
            return None
        self.ids, self.matches = self.ids[kept], Matches(points.compress(kept, axis=0), found.compress(kept, axis=0))
        return SteadyStep(step, share, error / pyramids[1].step[0])


@kernel("f8[2] f8[2] f8[2] f8 f8 f8 f8 b1[1]!", brief=True)
def _keep_agreeing(
    stepped: Array, guesses: Array, found: Array, width: float, height: float, border: float, tolerance: float,
    kept: Array,
) -> tuple[float, float]:  # fmt: skip
    """Returns the share of the corners in view that are kept, and their mean distance from the ``guesses``."""
    count = in_view = 0
    error = 0.0
    for i in range(len(found)):
        x, y = stepped[i, 0], stepped[i, 1]
        kept[i] = kept[i] and (found[i, 0] - x) ** 2 + (found[i, 1] - y) ** 2 < tolerance * tolerance
        in_view += kept[i] or (border < x < width - 1 - border and border < y < height - 1 - border)
        if kept[i]:
            count += 1
            error += np.sqrt((found[i, 0] - guesses[i, 0]) ** 2 + (found[i, 1] - guesses[i, 1]) ** 2)
    return count / max(in_view, 1), error / max(count, 1)
