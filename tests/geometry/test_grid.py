import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from spwarp_stream.geometry.grid import Grid, lattice
from spwarp_stream.geometry.points import inside, scatter


@st.composite
def grids(draw, period=0.0):
    size, cells = draw(st.tuples(*[st.integers(8, 90)] * 2)), draw(st.tuples(*[st.integers(1, 7)] * 2))
    turn, zoom = draw(st.floats(-np.pi, np.pi)), draw(st.floats(0.5, 2))
    jitter = np.random.default_rng(draw(st.integers(0, 99))).uniform(-0.15, 0.15, (cells[1] + 1, cells[0] + 1, 2))
    points = (lattice(size, cells) + jitter * size / cells) @ (1, 1j) * zoom * np.exp(1j * turn)
    return Grid(size, np.stack([points.real, points.imag], axis=-1), period)


@given(grids())
def test_mapping_matches_scipy(grid):
    nodes, points = lattice(grid.size, grid.cells), scatter(grid.size) * 1.2 - 3
    reference = RegularGridInterpolator(
        (nodes[:, 0, 1], nodes[0, :, 0]), grid.vertices, bounds_error=False, fill_value=None
    )
    assert np.allclose(grid(points), reference(points[:, ::-1]))


@given(grids())
def test_inverse_round_trips(grid):
    points = scatter(grid.size)
    assert np.allclose(grid.inverse(grid(points)), points, atol=1e-4)


def test_inverse_extends_a_tenth_of_a_frame():
    grid = Grid.sample(lambda points: 2 * points + 5, (100, 50), (4, 3))
    points = np.array([[-10, 20], [109, 54], [-11.5, 20], [50, 55], [np.nan, 0]])
    found = grid.inverse(2 * points + 5)
    assert np.allclose(found[:2], points[:2])
    assert np.isnan(found[2:]).all()


@given(grids())
def test_rasterising_is_the_inverse_at_every_pixel(grid):
    (left, top), (right, bottom) = grid.extent.astype(int) + [[-3], [4]]
    source = np.moveaxis(grid.rasterise((left, top, right, bottom)), 0, -1).reshape(-1, 2)
    pixels = np.stack(np.meshgrid(np.arange(left, right), np.arange(top, bottom)), axis=-1).reshape(-1, 2)
    hit = np.isfinite(source[:, 0])
    assert np.allclose(grid(source[hit]), pixels[hit], atol=0.01)
    assert hit[inside(grid.inverse(pixels.astype(float)), grid.size, 0.01)].all()
    assert inside(source[hit], grid.size, -0.05).all()


def test_a_frame_across_the_end_of_a_ring_shows_at_both_ends():
    grid = Grid.sample(lambda points: (points + (180, 1)) % 200 - (0, 1), (40, 10), (4, 2), period=200)
    x = grid.rasterise((0, 4, 200, 5))[0, 0]
    assert np.allclose(np.r_[x[180:], x[:20]], np.arange(40), atol=1e-3)
    assert np.isnan(x[20:180]).all()
    assert np.allclose(grid.inverse(np.array([[5.0, 4], [190, 4]])), [[25, 4], [10, 4]])
