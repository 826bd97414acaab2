"""Keeping links from being off by whole periods where the scene repeats."""

from ..features.extraction import Features
from ..features.matching import TwoViewGeometry
from ..features.pixel_matching import match_near
from ..features.repetition import AliasTest, Repetition, find_repetition, witnesses
from ..geometry.homography import inverted
from ..runtime.types import Homography

_ALIASES = 120  # that are tried; a photo may lie anywhere in its neighbour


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
    corrected = test.correct(_ALIASES, unique_only=False)
    if not test.is_decided():
        return None
    return match_near(source, target, test.homography) if corrected else geometry
