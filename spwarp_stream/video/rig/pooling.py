"""Two cameras' matches from several moments, as one set. What does not recur among them was only passing."""

from collections.abc import Sequence

import numpy as np

from ...features.match.two_view import TwoViewGeometry
from ...geometry.homography import Matches, fit_homography, project
from ...geometry.neighbours import nearest
from ...geometry.parallax import interpolate
from ...geometry.points import lengths, perpendicular, unit
from ...runtime.types import Array, Homography, Mask

_SAME_VIEW = 40.0  # mil between two moments' homographies: with more, one is wrong or fits something near
_SOFTNESS = 6.0  # mil: the scale of the loss, as for two photos
_VOTERS, _TOLERANCE = 5, 3.0  # matches of other moments around one, and the mil by which it may differ from them
_SLANT = 0.03  # of the distance to those, which is added, since surfaces slant
_LINE_REACH = 300  # mil: how far points tell of a line's parallax
_LINE_TOLERANCE = 8.0  # mil: more than for points, since a line may be the only feature on its surface
_IDS_PER_CAMERA = 1 << 14  # more than the pooled matches of a pair
_LEAST_RECURRING = 0.15  # of the matches: with fewer, the scene itself changes, as it does before a rig that travels


def pooled(moments: Sequence[TwoViewGeometry], target: int, pixels_per_mil: float) -> TwoViewGeometry:
    """The matches of all ``moments``, as if they were from the first. ``target`` is the second camera."""

    def misses(homography: Homography, matches: Matches) -> Array:
        return np.asarray(matches.target - project(homography, matches.source))

    apart = np.array([[np.median(lengths(misses(a.target_from_source, b.matches))) for b in moments] for a in moments])
    agreeing = apart < _SAME_VIEW * pixels_per_mil
    typical = int((agreeing @ [len(each.matches) for each in moments] - 1e-6 * apart.sum(axis=1)).argmax())
    moments, homography = (
        [moments[k] for k in np.flatnonzero(agreeing[typical]).tolist()],
        moments[typical].target_from_source,
    )
    # Hand-held cameras shift between moments, which must not be taken for parallax.
    shifts = np.array([np.median(misses(homography, each.matches), axis=0) for each in moments])
    parts = [
        (m.source, m.target - shift, m.source_lines, m.target_lines - shift)
        for m, shift in zip((each.matches for each in moments), shifts - shifts[0], strict=True)
    ]
    every = Matches(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    residuals = misses(homography, every)
    origins = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
    points = _recur(every.source, residuals, origins, _TOLERANCE * pixels_per_mil)
    ends = every.source_lines.reshape(-1, 2)
    parallax = interpolate(every.source[points], residuals[points], ends, _LINE_REACH * pixels_per_mil)
    gaps = (project(homography, ends) + parallax).reshape(-1, 2, 2) - every.target_lines[:, :1]
    normals = perpendicular(unit(every.target_lines[:, 1] - every.target_lines[:, 0]))
    lines = np.abs(np.einsum("med,md->me", gaps, normals)).max(axis=1, initial=0) < _LINE_TOLERANCE * pixels_per_mil
    kept = Matches(every.source[points], every.target[points], every.source_lines[lines], every.target_lines[lines])
    # Features of different moments are not the same, so each gets a number of its own.
    point_ids, line_ids = (
        np.column_stack([target * _IDS_PER_CAMERA + np.arange(count), np.full(count, -1)])
        for count in (points.sum(), lines.sum())
    )
    confidence = max(each.confidence for each in moments)
    return TwoViewGeometry(fit_homography(kept, _SOFTNESS * pixels_per_mil), kept, point_ids, line_ids, confidence)


def _recur(points: Array, residuals: Array, origins: Array, tolerance: float) -> Mask:
    """Which matches have the parallax that the other moments show around them. All, if few would be left."""
    recurring = np.ones(len(points), bool)
    for origin in range(origins.max() + 1 if origins.any() else 0):
        own = origins == origin
        found, squares = nearest(points[~own], points[own], _VOTERS)
        gaps = lengths(residuals[own] - np.median(residuals[~own][found], axis=1))
        recurring[own] = gaps < tolerance + _SLANT * np.sqrt(np.median(squares, axis=1))
    return recurring if recurring.mean() > _LEAST_RECURRING else np.ones(len(points), bool)
