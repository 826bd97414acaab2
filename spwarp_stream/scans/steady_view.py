"""The shake of a camera that stays on one view, from the tracks on the still background."""

from typing import NamedTuple

import numpy as np

from ..geometry.flow_fit import find_motion
from ..runtime.types import Array, Homography, Indices, Mask, Points
from ..scene.record import FrameRecord

_FEWEST_STILL = 10  # points: fewer may agree by chance
_TOLERANCE = 0.75  # tracking pixels: a point that strays further from its first place in the view has moved
_NOISE = 0.15  # tracking pixels: a smaller shake is the tracker's own error
_NEW_POINT_WEIGHT = 0.05  # a point that has just been found may be on something slow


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


def as_complex(points: Points) -> Array:
    return np.ascontiguousarray(points).view(complex)[:, 0]


def as_points(places: Array) -> Points:
    return np.ascontiguousarray(places, complex).view(float).reshape(-1, 2)


class SteadyView:
    """Each point keeps the place at which it was first seen, so that errors hardly add up."""

    def __init__(self, first: FrameRecord, background_ids: Indices) -> None:
        self.view_from_frame = Similarity()  # of the latest frame; the view is the first frame's
        self._ids, self._homes = first.tracks.ids, as_complex(first.tracks.points)
        self._weights = np.isin(self._ids, background_ids).astype(float)  # 0 once a point has moved
        self._still: Mask = self._weights > 0

    @property
    def still_tracks(self) -> tuple[Indices, Array]:
        """Their ids, and their places in the view."""
        return self._ids[self._still], self._homes[self._still]

    def update(self, record: FrameRecord) -> bool:
        """Returns whether a still background was found. If not, the camera is taken to be where it was."""
        tracks, pixel = record.tracks, float(record.pyramid.step[0])
        if tracks.ids is not self._ids:
            self._take_rows(record)
        weights, start = self._weights * tracks.found, self.view_from_frame.matrix()
        homes = as_points(self._homes)
        misses = find_motion(tracks.points, homes, weights, start, record.size, _TOLERANCE * pixel).misses
        still: Mask = (weights > 0) & (misses < _TOLERANCE * pixel)
        if np.count_nonzero(still & (weights == 1)) < _FEWEST_STILL:
            # With the background hidden, only what stays exactly where it is can be more of it.
            at_rest = np.abs(self.view_from_frame(as_complex(tracks.points)) - self._homes) < _TOLERANCE * pixel
            still = (weights > 0) & at_rest
        self._still, self._weights[tracks.found & ~still] = still, 0
        if np.count_nonzero(still) < _FEWEST_STILL:
            return False
        found = as_complex(tracks.points)[still]
        fit = _fit_similarity(found, self._homes[still])
        self.view_from_frame = fit if np.abs(fit(found) - found).mean() > _NOISE * pixel else Similarity()
        return True

    def _take_rows(self, record: FrameRecord) -> None:
        """At a new anchor. Points that have moved start anew, since they may have come to rest."""
        tracks = record.tracks
        homes, weights = self.view_from_frame(as_complex(tracks.anchored)), np.full(len(tracks.ids), _NEW_POINT_WEIGHT)
        _, old, new = np.intersect1d(self._ids, tracks.ids, assume_unique=True, return_indices=True)
        stayed = self._weights[old] > 0
        homes[new[stayed]], weights[new[stayed]] = self._homes[old[stayed]], 1
        self._ids, self._homes, self._weights = tracks.ids, homes, weights


def _fit_similarity(source: Array, target: Array) -> Similarity:
    centred = source - source.mean()
    spread = np.vdot(centred, centred).real
    rotation = complex(np.vdot(centred, target) / spread) if spread else 1
    return Similarity(rotation, complex(target.mean() - rotation * source.mean()))
