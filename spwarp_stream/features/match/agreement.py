"""Whether two keyframes look alike all over their overlap, and not only at their matches."""

from collections.abc import Iterator

import numpy as np

from ...geometry.homography import inverted, project
from ...geometry.points import scatter
from ...imaging.pyramid import blur
from ...runtime.types import Array, GreyImage, Homography, Points
from ..extraction import Features

_LEVELS = 2, 3  # of the tracking pyramid, about 120 and 60 pixels wide: one for fine patterns, one for parallax
_BACKGROUND_BLUR = 3.0  # pixels of a level; what is smoother, such as sky above ground, unrelated places share too
_SAMPLES = 1024  # per frame
_FEWEST_SAMPLES = 100  # in the overlap; fewer correlate by chance
_FEWEST_CORNERS = 5  # in the overlap, of both; a bare wall's only detail is the blur of what lies beside it
_LEAST_CONTRAST = 1.0  # grey levels: less is noise


def agreement(source: Features, target: Features, target_from_source: Homography) -> float:
    """The correlation of the overlap's detail: near 0 for unrelated places, and NaN if there is too little to tell."""
    one, other = source.tracking_corners, target.tracking_corners
    seen = other.valid_region(project(target_from_source, one.strong_points)).sum()
    if seen + one.valid_region(project(inverted(target_from_source), other.strong_points)).sum() < _FEWEST_CORNERS:
        return np.nan
    pairs = _shared_detail(source, target, target_from_source)
    return max((float(np.corrcoef(pair)[0, 1]) for pair in pairs), default=np.nan)


def contrast_change(source: Features, target: Features, target_from_source: Homography) -> float:
    """By how much the overlap's detail is stronger in one keyframe, as a logarithm; NaN if there is too little."""
    pairs = _shared_detail(source, target, target_from_source)
    return max((abs(float(np.log(one.std() / other.std()))) for one, other in pairs), default=np.nan)


def _shared_detail(a: Features, b: Features, target_from_source: Homography) -> Iterator[tuple[Array, Array]]:
    """Samples of the same places in both, at each level that has contrast."""
    p = scatter(a.size, _SAMPLES)
    q = project(target_from_source, p)
    shared = a.tracking_corners.valid_region(p) & b.tracking_corners.valid_region(q)
    if a.size == b.size:  # a logo or a followed subject may be known in only one, but is at that place in both
        shared &= b.tracking_corners.valid_region(p) & a.tracking_corners.valid_region(q)
    for level in _LEVELS if shared.sum() >= _FEWEST_SAMPLES else ():
        one, other = _detail(a, level, p[shared]), _detail(b, level, q[shared])
        if min(one.std(), other.std()) > _LEAST_CONTRAST:
            yield one, other


def _detail(features: Features, level: int, points: Points) -> Array:
    pyramid = features.tracking_corners.pyramid()
    level = min(level, len(pyramid.levels) - 1)
    image = np.array(pyramid.level(level))
    return _bilinear(image - blur(image, _BACKGROUND_BLUR), ((points + 0.5) / pyramid.step - 0.5) / 2**level)


def _bilinear(image: GreyImage, points: Points) -> Array:
    last = np.array(image.shape[::-1]) - 1
    points = points.clip(0, last)
    low = points.astype(int)
    (left, top), (right, bottom), (x, y) = low.T, np.minimum(low + 1, last).T, (points - low).T
    upper, lower = (image[row, left] * (1 - x) + image[row, right] * x for row in (top, bottom))
    return np.asarray(upper * (1 - y) + lower * y)
