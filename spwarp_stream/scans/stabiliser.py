"""The shake of a camera that stays on one view, measured on the still background."""

from typing import NamedTuple

import numpy as np

from ..features.extraction import PreparedFrame
from ..features.flow import track_points
from ..imaging.pyramid import Pyramid
from ..runtime.types import Array, Homography, Mask

_CORNERS = 200  # enough that a strip of background beside a train holds a few dozen
_MIN_STILL = 10  # corners: fewer may agree by chance
_MIN_CLUSTER_SHARE = 0.2  # of the largest cluster: the background may be far smaller than what passes
_MIN_CORRELATION = 0.8  # of a window that is found again
_TOLERANCE = 0.6  # tracking pixels between corners that move as one
_NOISE = 0.15  # tracking pixels: a smaller shake is the tracker's own error
_LEVELS = 3  # of the pyramid, which reach about 12 tracking pixels from the last frame's place
_ANCHOR_FRAMES = 150  # after this many the anchor is renewed, since light and shadows change


class Similarity(NamedTuple):
    """z -> rotation·z + shift, on points written as x + iy."""

    rotation: complex = 1
    shift: complex = 0

    def __call__(self, points: Array) -> Array:
        return self.rotation * points + self.shift

    def inverse(self, points: Array) -> Array:
        return (points - self.shift) / self.rotation

    def matrix(self) -> Homography:
        a, b = complex(self.rotation), complex(self.shift)
        return np.array([[a.real, -a.imag, b.real], [a.imag, a.real, b.imag], [0, 0, 1]])


def clear_corners(prepared: PreparedFrame, count: int) -> Array:
    """About ``count`` corners at most, spread over the frame, as x + iy."""
    corners = prepared.all_corners(count)
    return np.asarray(corners.points[corners.are_clear(slice(None))] @ (1, 1j))


def track(source: Pyramid, target: Pyramid, points: Array, guesses: Array, levels: int) -> tuple[Array, Mask]:
    """Where points, as x + iy, lie in the target, and which of them were found."""
    pairs = (np.column_stack([z.real, z.imag]) for z in (points, guesses))
    found, scores = track_points(source, target, next(pairs), next(pairs), np.eye(3), levels)
    return found @ (1, 1j), scores > _MIN_CORRELATION


class Stabiliser:
    """Tracks each frame from one anchor frame, so that errors do not add up."""

    def __init__(self, first: PreparedFrame) -> None:
        self.view_from_frame = Similarity()  # of the last frame; the view is the first frame's
        self._anchor_on(first)

    @property
    def has_detail(self) -> bool:
        return len(self._corners) >= _MIN_STILL

    def update(self, prepared: PreparedFrame) -> bool:
        """Returns whether a still background was found. If not, the camera is taken to be where it was."""
        pixel, last = float(prepared.pyramid.step[0]), self.view_from_frame
        found, good = track(self._anchor, prepared.pyramid, self._corners, last.inverse(self._in_view), _LEVELS)
        found, in_view = found[good], self._in_view[good]
        moves = in_view - last(found)
        together = np.abs(moves[:, None] - moves) < _TOLERANCE * pixel
        counts = together.sum(axis=1)
        clusters = np.flatnonzero(counts >= max(_MIN_STILL, _MIN_CLUSTER_SHARE * counts.max(initial=0)))
        if not len(clusters):
            return False
        # What passes moves ever further from where the anchor saw it; the background does not.
        still = together[clusters[np.abs(found - self._corners[good])[clusters].argmin()]]
        for _ in range(2):
            fit = _fit_similarity(found[still], in_view[still])
            errors = np.abs(fit(found) - in_view)
            still = errors <= max(_TOLERANCE * pixel / 2, np.median(errors[still]))
        shakes = np.abs(fit(found[still]) - found[still]).mean() > _NOISE * pixel
        self.view_from_frame = fit if shakes else Similarity()
        self._age += 1
        if self._age >= _ANCHOR_FRAMES:
            self._anchor_on(prepared)
        return True

    def _anchor_on(self, prepared: PreparedFrame) -> None:
        self._anchor, self._corners, self._age = prepared.pyramid, clear_corners(prepared, _CORNERS), 0
        self._in_view = self.view_from_frame(self._corners)


def _fit_similarity(source: Array, target: Array) -> Similarity:
    centred = source - source.mean()
    spread = np.vdot(centred, centred).real
    rotation = complex(np.vdot(centred, target) / spread) if spread else 1
    return Similarity(rotation, complex(target.mean() - rotation * source.mean()))
