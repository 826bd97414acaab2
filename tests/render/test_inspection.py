"""The inspection's kernels against plain references, and what it takes to show."""

import numpy as np
import pytest
from scipy import ndimage

from spwarp_stream.geometry.grid import Grid
from spwarp_stream.geometry.homography import project
from spwarp_stream.render.inspection import detail
from spwarp_stream.render.inspection.strain import strain
from spwarp_stream.render.inspection.visibility import unexplained_variance, visibility


def cell_means(image, side):
    return image.reshape(len(image) // side, side, -1, side).mean(axis=(1, 3))


def grey_levels(shape, seed=0):
    return np.random.default_rng(seed).integers(0, 256, shape, np.uint8)


@pytest.mark.parametrize("side", [1, 2, 3, 4])
def test_moments(side):
    fine, out = grey_levels((5 * side, 7 * side)), np.empty((5, 5, 7), np.float32)
    detail._moments(fine, side, out)
    padded = np.pad(fine.astype(float), ((0, 1), (0, 1)), "edge")
    a, b, c, d = padded[:-1, :-1], padded[:-1, 1:], padded[1:, :-1], padded[1:, 1:]
    across, down = (b + d - a - c) / 2, (c + d - a - b) / 2
    down[:, -1] = 0  # the last column has no gradient
    expected = [cell_means(plane, side) for plane in (a, a * a, across**2, across * down, down**2)]
    assert np.allclose(out, expected, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("side", [1, 3])
def test_mean_products(side):
    first, second, out = grey_levels((30, 40)), grey_levels((25, 33), 1), np.empty((4, 6), np.float32)
    detail._mean_products(first, second, np.array([[3, 5], [2, 9]]), side, out)
    products = first[3:, 5:][: 4 * side, : 6 * side] * second[2:, 9:][: 4 * side, : 6 * side].astype(float)
    assert np.allclose(out, cell_means(products, side))


def test_sampling_a_smaller_copy():
    image, out = grey_levels((20, 30)).astype(np.float32), np.empty((6, 13), np.uint8)
    source = (np.random.default_rng(1).uniform(0.1, 0.9, (6, 13, 2)) * (60, 40)).astype(np.float32)
    detail._sample(image, np.ascontiguousarray(np.moveaxis(source, -1, 0)), 60, 40, out)
    places = (np.moveaxis(source, -1, 0)[::-1] + 0.5) / 2 - 0.5
    assert np.abs(out - ndimage.map_coordinates(image, places, order=1)).max() < 0.51


def test_a_gain_explains_everything():
    energy = np.array([400.0])
    assert unexplained_variance(energy, 0.6 * energy, 0.36 * energy) < 0.01 * energy
    assert unexplained_variance(energy, -energy, energy) == energy


def test_a_break_shows_in_a_strong_edge_alone():
    def shows(energy, share, tensor):
        return visibility(np.array([energy]), np.array([energy * share]), np.array(tensor, float)[:, None])[0]

    assert shows(400.0, 0.5, (50, 0, 1)) > 1
    assert shows(400.0, 0.5, (25, 0, 25)) == 0  # gravel
    assert shows(10.0, 0.5, (50, 0, 1)) == 0  # too faint
    assert shows(400.0, 0.1, (50, 0, 1)) == 0  # off by under a pixel


def test_strain_finds_a_squeeze_and_passes_perspective():
    slanted = np.array([[1.1, 0.1, 5], [0.05, 0.9, 0], [6e-4, 2e-4, 1]])

    def squeezed(points):
        """Halves the width of what lies at (300, 200), as a mesh does to a face that it forces into line."""
        offsets = points - (300, 200)
        return project(slanted, points - 0.5 * offsets * (1, 0) * np.exp(-(offsets**2).sum(-1, keepdims=True) / 30**2))

    assert strain(Grid.sample(lambda points: project(slanted, points), (600, 400), (60, 40))).max() < 0.02
    found = strain(Grid.sample(squeezed, (600, 400), (60, 40)))
    assert found[19:21, 29:31] == pytest.approx(np.full((2, 2), 0.5), abs=0.08)
    assert found[:, :15].max() < 0.03
