"""Each kernel beside a slow, obvious reference."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.sparse.csgraph import maximum_flow

from spwarp_stream.geometry.grid import Grid
from spwarp_stream.render.blend.median import MedianStack
from spwarp_stream.render.components import connected_components
from spwarp_stream.render.crop import largest_rectangle
from spwarp_stream.render.sampling import EVERYWHERE, BlendWeights, ExposureModel, ToneCurve, accumulate, resolve
from spwarp_stream.render.seams.mincut import banded_cut, minimum_cut

SHAPES = st.tuples(st.integers(1, 14), st.integers(1, 14))
SEEDS = st.integers(0, 999)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [1, 3])
def test_sampling(dtype, channels):
    random, top = np.random.default_rng(0), np.iinfo(dtype).max
    pixels = random.integers(0, top // 2, (20, 30, channels), dtype)
    grid, box = Grid.sample(lambda p: p @ [[1.2, 0.2], [-0.1, 1.1]] + 4.3, (30, 20), (3, 2)), (2, 3, 42, 33)
    exposure = ExposureModel(random.uniform(0.8, 1.2, (3, 3, 4)).astype(np.float32), shoulder=0.4)
    weights = BlendWeights(random.random((9, 11, 4), np.float32), (1, 0), 0.25)
    total, (x, y) = np.zeros((30, 45, 4), np.float32), grid.rasterise(box)
    accumulate(total, 5, np.array([x, y]), box, grid, pixels, None, exposure, weights)

    def sampled(image, y, x):
        return np.stack(
            [
                ndimage.map_coordinates(plane.astype(float), [y, x], order=1, mode="nearest")
                for plane in image.T.swapaxes(1, 2)
            ],
            -1,
        )

    hit = np.isfinite(x)
    rows, columns = np.nonzero(hit)
    gains = sampled(np.moveaxis(exposure.gains, 0, -1), (y[hit] + 0.5) / 10, (x[hit] + 0.5) / 10)
    coarse = sampled(weights.values, (rows + 3.5) / 4 - 0.5, (columns + 2.5) / 4 - 1.5)
    values = sampled(pixels, y[hit], x[hit]) / top
    light = values / (1 - 0.4 * values) * gains
    colours = 255 * light / (1 + 0.4 * light) + coarse[:, :3]
    assert np.allclose(total[:, 5:][hit], np.column_stack([colours, np.ones(len(rows))]) * coarse[:, 3:], atol=0.02)
    image, mask = resolve(total, dtype, 3)
    assert np.array_equal(mask, np.pad(hit, ((0, 0), (5, 0))))
    assert np.abs(image[mask] - colours * top / 255).max() < 0.5 + top / 10000


@pytest.mark.parametrize("gain", [0.7, 1.0, 1.4])
def test_gain_keeps_white_white_and_highlights_apart(gain):
    ramp, total = np.arange(256, dtype=np.uint8)[None, :, None], np.zeros((1, 256, 4), np.float32)
    grid, box = Grid.sample(lambda p: p, (256, 1), (1, 1)), (0, 0, 256, 1)
    exposure = ExposureModel(np.full((3, 2, 2), gain, np.float32), tone=ToneCurve(230, 255 * max(gain, 1)))
    accumulate(total, 0, grid.rasterise(box), box, grid, ramp, None, exposure, EVERYWHERE)
    assert np.allclose(total[0, :160, 0], gain * np.arange(160), atol=0.01)
    assert np.diff(total[0, :, 0]).min() > 0
    assert total[0, -1, 0] == pytest.approx(255, abs=0.01)


@given(st.integers(1, 7), SEEDS)
def test_median(count, seed):
    random, stack = np.random.default_rng(seed), MedianStack(4, 5, 7)
    layers = random.integers(0, 9, (count, 4, 5, 4)).astype(np.float32)
    layers[..., 3] = layers[..., 3] > 2
    for layer in layers:
        stack.add(layer, 0, np.arange(5))
    expected = np.ma.median(np.ma.array(layers, mask=np.repeat(layers[..., 3:] == 0, 4, axis=3)), axis=0)
    assert np.array_equal(stack.medians(), expected.filled(0))


def test_a_full_median_stack_samples_all_frames():
    stack = MedianStack(1, 1, 15)
    for value in range(200):
        stack.add(np.array([[[value, 0, 0, 1]]], np.float32), 0, np.arange(1))
    assert stack.medians()[0, 0, 0] == pytest.approx(100, abs=35)


@given(SHAPES, SEEDS)
def test_largest_rectangle(shape, seed):
    filled = np.random.default_rng(seed).random(shape) > 0.2
    spans = [[(a, b) for b in range(length + 1) for a in range(b + 1)] for length in shape]
    best = max((y1 - y0) * (x1 - x0) for y0, y1 in spans[0] for x0, x1 in spans[1] if filled[y0:y1, x0:x1].all())
    left, top, right, bottom = largest_rectangle(filled)
    assert filled[top:bottom, left:right].all()
    assert (right - left) * (bottom - top) == best


@given(SHAPES, SEEDS)
def test_regions_match_scipys(shape, seed):
    marked = np.random.default_rng(seed).random(shape) > 0.4
    found, expected = connected_components(marked).ravel(), ndimage.label(marked)[0].ravel()
    assert np.array_equal(found[:, None] == found, expected[:, None] == expected)


def cost(choice, preference, across, down):
    return (
        np.abs(preference)[choice != (preference > 0)].sum()
        + across[np.diff(choice, axis=1)].sum()
        + down[np.diff(choice, axis=0)].sum()
    )


@given(SHAPES, SEEDS)
def test_minimum_cut_costs_scipys_maximum_flow(shape, seed):
    random, nodes = np.random.default_rng(seed), np.arange(np.prod(shape)).reshape(shape)
    preference = random.integers(-30, 30, shape) * (random.random(shape) < 0.5)
    across, down = random.integers(0, 15, nodes[:, 1:].shape), random.integers(0, 15, nodes[1:].shape)
    capacity = np.zeros((nodes.size + 2,) * 2, np.int32)
    capacity[nodes[:, :-1], nodes[:, 1:]], capacity[nodes[:-1], nodes[1:]] = across, down
    capacity += capacity.T
    capacity[-2, nodes], capacity[nodes, -1] = preference.clip(0), (-preference).clip(0)
    flow = maximum_flow(scipy.sparse.csr_array(capacity), nodes.size, nodes.size + 1).flow_value
    assert cost(minimum_cut(preference, across, down), preference, across, down) == flow


def test_the_banded_cut_is_nearly_as_cheap():
    price = 30 + 2000 * ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((70, 90)), 3).clip(0)
    preference = np.zeros(price.shape)
    preference[:, 0], preference[:, -1] = -5000, 5000
    edges = preference, price[:, 1:] + price[:, :-1], price[1:] + price[:-1]
    assert cost(banded_cut(preference, price, price > 0), *edges) < 1.15 * cost(minimum_cut(*edges), *edges)
