"""Keeping links from being off by whole periods where the scene repeats."""

from dataclasses import replace

import numpy as np

from ..features.extraction import Features
from ..features.match.pixels import match_near
from ..features.match.repetition import AliasTest, Repetition, find_repetition, witnesses
from ..features.match.two_view import TwoViewGeometry, match_guided
from ..geometry.homography import Matches, fit_homography, inverted, misses, project
from ..geometry.points import perpendicular, unit
from ..runtime.types import Homography

_ALIASES = 120  # that are tried; a photo may lie anywhere in its neighbour
_MOST_PARALLAX = 0.4  # of a period: a match further from the homography is more likely on the next repeat
_FEWEST_MATCHES = 8  # twice what a homography needs


def repetition_of(source: Features, target: Features, target_from_source: Homography) -> Repetition | None:
    """That of either frame, as the source would see it."""
    if own := source.tracking_corners.derived(find_repetition):
        return own
    other = target.tracking_corners.derived(find_repetition)
    return other and other.seen_from(inverted(target_from_source), source.size)


def without_alias(source: Features, target: Features, geometry: TwoViewGeometry) -> TwoViewGeometry | None:
    """A match by appearance, moved to the right repeat. None if the two frames do not tell which that is."""
    if (repetition := repetition_of(source, target, geometry.target_from_source)) is None:
        return geometry
    one, other = (witnesses(f.tracking_corners.pyramid(), f.tracking_corners.valid_region) for f in (source, target))
    test = AliasTest(one, other, repetition, geometry.target_from_source)
    test.correct(_ALIASES, unique_only=False)
    return match_predicted(source, target, test.homography) if test.is_decided() else None


def match_predicted(
    source: Features, target: Features, homography: Homography, seeds: Matches | None = None
) -> TwoViewGeometry | None:
    """``match_guided``, but held to the repeat that the homography predicts, if the scene repeats."""
    if (repetition := repetition_of(source, target, homography)) is None:
        return match_guided(source, target, homography, seeds)
    geometry = match_guided(source, target, homography, seeds) if seeds else match_near(source, target, homography)
    if geometry is None:
        return None
    matches, back, most = geometry.matches, inverted(homography), _MOST_PARALLAX * repetition.shortest
    ends, across = matches.source_lines, perpendicular(unit(np.diff(matches.source_lines, axis=1)))
    points = misses(back, matches.target, matches.source) < most
    lines = (np.abs(((project(back, matches.target_lines) - ends) * across).sum(axis=2)) < most).all(axis=1)
    if points.sum() < _FEWEST_MATCHES:
        return None
    kept = Matches(matches.source[points], matches.target[points], ends[lines], matches.target_lines[lines])
    return replace(
        geometry,
        target_from_source=fit_homography(kept),
        matches=kept,
        point_ids=geometry.point_ids[points],
        line_ids=geometry.line_ids[lines],
    )
