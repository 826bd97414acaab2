import numpy as np
import pytest
from scipy import ndimage

from spwarp_stream.features.extraction import Corners, ValidRegion
from spwarp_stream.features.match.guided_search import GuidedSearchOptions, match_corners
from spwarp_stream.geometry.homography import Matches
from spwarp_stream.geometry.points import lengths, scatter
from spwarp_stream.imaging.pyramid import Pyramid

from ..textures import grain

SIZE = 400, 300
TARGET = 128 + 40 * grain(SIZE[::-1], 2)
ONE_SHORT_PASS = GuidedSearchOptions(levels=(1,))


def bent(points):
    """A map from the source to the target that no homography describes."""
    offsets = points - np.divide(SIZE, 2)
    return points + 3e-6 * offsets * (offsets**2).sum(axis=-1, keepdims=True)


def corners(image):
    return Corners.find(Pyramid.build(image, SIZE), ValidRegion(SIZE, None), 600)


@pytest.fixture(scope="module")
def pair():
    x, y = np.moveaxis(bent(np.stack(np.indices(SIZE[::-1])[::-1], axis=-1)), -1, 0)
    return corners(ndimage.map_coordinates(TARGET, [y, x], mode="nearest")), corners(TARGET)


def test_corners_are_found_near_any_predictor(pair):
    found = match_corners(*pair, lambda points: bent(points) + 1, ONE_SHORT_PASS)
    assert found.confidence > 0.85
    assert np.percentile(lengths(found.target - bent(pair[0].points[found.ids])), 95) < 0.2


def test_corners_without_a_prediction_are_neither_found_nor_missed(pair):
    found = match_corners(*pair, lambda points: np.where(points[:, :1] < 200, bent(points), np.nan), ONE_SHORT_PASS)
    assert pair[0].points[found.ids, 0].max() < 200
    assert found.confidence > 0.85
    nothing = match_corners(*pair, lambda points: points * np.nan, GuidedSearchOptions())
    assert (len(nothing.ids), nothing.confidence) == (0, 0)


def test_seeds_tell_of_the_parallax(pair):
    def predict(points):
        return bent(points) + (12, 0)

    seeds = Matches(scatter(SIZE, 60), bent(scatter(SIZE, 60)))
    assert match_corners(*pair, predict, ONE_SHORT_PASS).confidence < 0.1
    assert match_corners(*pair, predict, ONE_SHORT_PASS, seeds=seeds).confidence > 0.8
