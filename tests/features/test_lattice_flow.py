from dataclasses import replace

import numpy as np
import pytest

from spwarp_stream.features.lattice_flow import FillPass, LatticeFlow, LatticeFlowOptions
from spwarp_stream.geometry.grid import lattice
from spwarp_stream.imaging.pyramid import Pyramid

from ..textures import grain

SIZE, SHIFT = (240, 160), np.array([3, -2])
VERTICES = lattice(SIZE, (24, 16))[2:-2, 2:-2]
EVERY_VERTEX = np.ones(VERTICES.shape[:2], bool)
OPTIONS = LatticeFlowOptions((0.6, 0.9), (FillPass(np.inf, 0.01), FillPass(1.5, 0.01), FillPass(0, 0.1)), False)


def searched(options=OPTIONS, predicted=VERTICES):
    """A shifted texture, with a blank patch in its middle."""
    image = 128 + 40 * grain(SIZE[::-1], 2)
    image[55:105, 90:150] = 128
    pyramids = (Pyramid.build(each, SIZE) for each in (image, np.roll(image, SHIFT, (1, 0))))
    flow = LatticeFlow(*pyramids, VERTICES, predicted, options)
    flow.search(np.isfinite(predicted[..., 0]), np.eye(3), 2)
    return flow


def test_a_blank_patch_takes_the_flow_around_it():
    flow = searched()
    assert not flow.weights()[6, 9:12].any()
    assert np.abs(flow.landed() - VERTICES - SHIFT)[6, 9:12].max() < 0.3
    assert np.median(np.abs(flow.landed() - VERTICES - SHIFT)) < 0.05


def test_a_worse_search_changes_no_match():
    flow = searched()
    matched, before = flow.correlations > 0.99, flow.offsets.copy()
    flow.search(EVERY_VERTEX, np.eye(3), 1, np.array([14, 14]))
    assert matched.mean() > 0.7
    assert np.array_equal(flow.offsets[matched], before[matched])


@pytest.mark.parametrize("median_filter", [False, True])
def test_the_median_filter_removes_a_mismatch(median_filter):
    flow = searched(replace(OPTIONS, median_filter=median_filter))
    flow.offsets[2, 2] += 9
    assert np.allclose(flow.landed()[2, 2], VERTICES[2, 2] + SHIFT, atol=0.1) == median_filter


def test_vertices_without_a_prediction_stay_unknown_and_spoil_no_others():
    predicted = np.where(VERTICES[..., :1] < 180, VERTICES, np.nan)
    assert np.array_equal(np.isnan(searched(predicted=predicted).landed()), np.isnan(predicted))
