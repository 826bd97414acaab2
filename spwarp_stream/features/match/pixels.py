"""Matching two frames in which keypoints found nothing, by their pixels or by the pattern of their spots.

It serves faint texture, light that moves with the camera, thin overlaps and stars. Stars apart, the frames must have
about one scale, and be about upright or upside down to each other.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...geometry.homography import Matches, inverted, project
from ...geometry.neighbours import nearest
from ...geometry.points import lengths, mil, scatter
from ...runtime.types import Homography, Indices, Points
from ..detect.faint import faint_corners
from ..extraction import Features
from ..flow import WINDOW, track_points
from .constellations import Constellation, match_constellations
from .correlation import SIGNIFICANT, CorrelationImage, Correlator, Peak
from .two_view import TwoViewGeometry, beyond_chance, match_guided

_ANGLES = 0, -6, 6, 180, 174, 186  # degrees; each serves for 4 to either side, and a survey returns upside down
_FINE_ANGLES = [turn + angle for turn in (0, 180) for angle in range(-4, 5)]  # degrees: thin strokes need a closer fit
_FAINT_CORNERS = 1000
_LEAST_SHARE = 0.25  # of the corners or spots in the overlap, that must be found again
_FEWEST_MATCHES = 15  # corners, so that the share is no accident
_AMPLE_MATCHES = 60  # corners; with fewer, most of the overlap's must be found
_LEAST_SPOT_CORRELATION = 0.7  # of the median spot's window with its match
_MANY_MATCHES = 250  # corners; with more, they average out their errors
_SURE_SHARE = 0.6  # likewise: with so many, a guess was right, and needs no correlation
_LEAST_MOTION = 12  # mil; with less, what matches may be the sensor's own pattern, or hot pixels


class PixelSearch:
    """Looks for one frame in others."""

    def __init__(self, features: Features) -> None:
        self._features = features

    @cached_property
    def _correlator(self) -> Correlator:
        return Correlator(self._features.tracking_corners.derived(CorrelationImage.of), _ANGLES)

    @cached_property
    def _lineless_correlator(self) -> Correlator:
        return Correlator(self._features.tracking_corners.derived(CorrelationImage.of).without_lines(), _FINE_ANGLES)

    def match(self, source: Features) -> TwoViewGeometry | None:
        """From ``source`` to the frame that is looked for."""
        target = self._features
        if geometry := _match_spots(source, target):
            return geometry
        image = source.tracking_corners.derived(CorrelationImage.of)
        if (peak := self._correlator.peak(image)).significance <= SIGNIFICANT:
            return None
        if geometry := _confirm_peak(source, target, peak):
            return geometry
        peak = self._lineless_correlator.peak(image.without_lines())
        return _confirm_peak(source, target, peak) if peak.significance > SIGNIFICANT else None


def match_shifted(source: Features, target: Features, guess: Homography | None) -> TwoViewGeometry | None:
    """Of two tiles that a stage has shifted, by about the ``guess``. In a pattern, the nearest repeat is taken."""
    geometry = None if guess is None else match_near(source, target, guess)
    if geometry and geometry.confidence > _SURE_SHARE and len(geometry.matches.source) >= _FEWEST_MATCHES:
        return geometry
    from .overlap import match_overlap  # its imports are slow

    if (matches := match_overlap(source.dense_corners, target.dense_corners, guess)) is None:
        return None
    shift = np.eye(3)
    shift[:2, 2] = matches.target[0] - matches.source[0]
    if not _has_moved(matches, target):
        return None
    return _confirm(source, target, shift) or TwoViewGeometry(shift, matches, *_no_ids(matches), _SURE_SHARE)


def _confirm_peak(source: Features, target: Features, peak: Peak) -> TwoViewGeometry | None:
    geometry = _confirm(source, target, inverted(peak.target_from_source))
    return geometry if geometry and beyond_chance(source, target, geometry) > _LEAST_SHARE else None


def prefer_spots(source: Features, target: Features, geometry: TwoViewGeometry) -> TwoViewGeometry:
    """A star is placed better by its own centre than by a corner's window, which may hold only half of it."""
    matches = geometry.matches
    if len(matches.source) > _MANY_MATCHES or len(matches.source_lines) or not _lie_on_spots(matches.source, source):
        return geometry
    return _match_spots(source, target) or geometry


def match_near(source: Features, target: Features, homography: Homography) -> TwoViewGeometry | None:
    """As ``match_guided``, without the coarse levels, which a repeating or faint texture would lead astray."""
    points = scatter(source.size)
    points = points[target.dense_corners.valid_region(project(homography, points))]
    return match_guided(source, target, homography, Matches(points, project(homography, points)))


def _confirm(source: Features, target: Features, homography: Homography) -> TwoViewGeometry | None:
    def is_sound(geometry: TwoViewGeometry) -> bool:
        count = len(geometry.matches.source)
        enough = count >= _FEWEST_MATCHES and geometry.confidence > (_LEAST_SHARE if count >= _AMPLE_MATCHES else 1 / 2)
        return enough and _has_moved(geometry.matches, target)

    if (geometry := match_near(source, target, homography)) and is_sound(geometry):
        # A spot has several corners, so a few spots that line up by chance would pass for many matches.
        on_spots = _lie_on_spots(geometry.matches.source, source)
        return _match_spots(source, target, geometry.target_from_source) if on_spots else geometry
    faint = (replace(f, dense_corners=faint_corners(f.dense_corners, _FAINT_CORNERS)) for f in (source, target))
    if (geometry := match_near(next(faint), next(faint), homography)) and is_sound(geometry):
        return replace(geometry, point_ids=_no_ids(geometry.matches)[0])  # these corners are not the frames' own
    return None


def _match_spots(source: Features, target: Features, guess: Homography | None = None) -> TwoViewGeometry | None:
    spots = match_constellations(_spots(source), _spots(target), guess)
    if spots is None or spots.share <= _LEAST_SHARE or not _has_moved(spots.matches, target):
        return None
    homography, matches, share = spots
    pyramids = source.dense_corners.pyramid(), target.dense_corners.pyramid()
    if np.median(track_points(*pyramids, matches.source, matches.target, homography, 1)[1]) < _LEAST_SPOT_CORRELATION:
        return None  # rows of windows line up with any other rows
    return TwoViewGeometry(homography, matches, *_no_ids(matches), share)


def _spots(features: Features) -> Constellation:
    return features.dense_corners.derived(Constellation)


def _lie_on_spots(corners: Points, features: Features) -> bool:
    """Whether most of them have one in their window."""
    squares = nearest(_spots(features).points, corners, 1).squared_distances
    return bool(np.count_nonzero(squares < (WINDOW * features.dense_corners.pyramid().step[0]) ** 2) > len(corners) / 2)


def _has_moved(matches: Matches, target: Features) -> bool:
    return bool(np.median(lengths(matches.target - matches.source)) > _LEAST_MOTION * mil(target.size))


def _no_ids(matches: Matches) -> tuple[Indices, Indices]:
    return np.full((len(matches.source), 2), -1), np.full((len(matches.source_lines), 2), -1)
