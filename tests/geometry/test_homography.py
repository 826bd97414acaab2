import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spwarp_stream as sp
from spwarp_stream.geometry import homography as h
from spwarp_stream.geometry.neighbours import nearest
from spwarp_stream.geometry.parallax import agree_with_neighbours
from spwarp_stream.geometry.points import corners, inside, perpendicular, scatter, unit
from spwarp_stream.geometry.ransac import ransac

SIZE = 640, 480
TRUE = np.array([[1.1, 0.05, 120], [-0.04, 0.95, -15], [3e-4, -1e-4, 1]])


def plain(matrix, points):
    rays = np.concatenate([points, np.ones((*points.shape[:-1], 1))], axis=-1) @ matrix.T
    return rays[..., :2] / rays[..., 2:]


def planted(random, points, lines):
    p, segments = random.random((points, 2)) * SIZE, random.random((lines, 2, 2)) * SIZE
    moved = plain(TRUE, segments)
    slid = moved[:, :1] + np.array([[0.2], [1.3]]) * (moved[:, 1:] - moved[:, :1])
    return h.Matches(p, plain(TRUE, p), segments, slid)


def miss(matrix):
    return np.abs(plain(matrix, corners(SIZE)) - plain(TRUE, corners(SIZE))).max()


def test_projection_and_its_derivatives_match_numpy():
    points = scatter(SIZE)
    assert np.allclose(h.project(TRUE, points), plain(TRUE, points))
    numeric = np.stack(
        [(plain(TRUE, points + step) - plain(TRUE, points - step)) / 2e-3 for step in 1e-3 * np.eye(2)], -1
    )
    assert np.allclose(h.jacobians(TRUE, points), numeric, atol=1e-7)
    assert np.allclose(h.magnification(TRUE, points), np.linalg.det(numeric), atol=1e-7)


def test_shares_seen_match_numpy():
    matrices, sizes = np.array([TRUE, np.linalg.inv(TRUE), -np.eye(3)]), np.array([SIZE, (300, 480), SIZE])
    seen = [inside(plain(matrix, scatter(SIZE)), size) for matrix, size in zip(matrices[:2], sizes, strict=False)]
    assert np.allclose(
        h.visible_fractions(matrices, sizes, SIZE), [*np.mean(seen, axis=1), 0, np.any(seen, axis=0).mean()]
    )


def test_constraints_measure_distances_in_the_target():
    matches, wrong = planted(np.random.default_rng(0), 5, 4), TRUE + [[0, 0, 3], [0, 0, -2], [0, 0, 0]]
    points, lines, from_source, from_target = matches.constraints()
    rays = points @ (from_target @ wrong @ np.linalg.inv(from_source)).T
    distances = (lines * rays / rays[..., 2:]).sum(axis=2) / from_target[0, 0]
    normals = perpendicular(unit(matches.target_lines[:, 1] - matches.target_lines[:, 0]))[:, None]
    assert np.allclose(distances[:5], plain(wrong, matches.source) - matches.target)
    assert np.allclose(
        distances[5:], ((plain(wrong, matches.source_lines) - matches.target_lines) * normals).sum(axis=2)
    )


@pytest.mark.parametrize(("points", "lines"), [(4, 0), (0, 4), (3, 1), (1, 3), (30, 30)])
def test_dlt_is_exact_on_points_and_lines(points, lines):
    assert miss(h.fit_homography(planted(np.random.default_rng(1), points, lines))) < 1e-3


def test_dlt_matches_reweighted_least_squares_in_numpy():
    random = np.random.default_rng(2)
    exact = planted(random, 40, 10)
    matches = h.Matches(
        exact.source, exact.target + random.normal(0, 2, (40, 2)), exact.source_lines, exact.target_lines
    )
    points, lines, from_source, from_target = matches.constraints()
    rows, depths = (lines[..., None] * points[..., None, :]).reshape(-1, 9), np.ones((100, 1))
    for _ in range(2):
        solution = np.append(np.linalg.lstsq(rows[:, :8] / depths, -rows[:, 8] / depths[:, 0])[0], 1).reshape(3, 3)
        depths = points.reshape(-1, 3) @ solution[2:].T
    assert np.allclose(h.fit_homography(matches), h.rescaled(np.linalg.inv(from_target) @ solution @ from_source))


def test_ransac_recovers_the_model_and_the_planted_outliers():
    random = np.random.default_rng(3)
    matches = planted(random, 30, 30)
    matches.target[:15] += random.uniform(20, 90, (15, 2))
    matches.target_lines[:15] = random.random((15, 2, 2)) * SIZE
    model, inliers = ransac(matches, 1.0)
    assert miss(model) < 1e-3
    assert np.array_equal(inliers, np.arange(60) % 30 >= 15)


def test_parallax_does_not_pass_for_a_turn():
    points = scatter((2, 1.5)) - (0.5, 0.25)
    moved = points + np.column_stack([0.3 + 0.1 * points[:, 1], 0 * points[:, 1]])
    assert abs(h.fit_similarity(points, moved)[1, 0]) > 0.03
    assert abs(h.fit_travel(points, moved)[1, 0]) < 0.003


@given(
    st.integers(1, 200), st.integers(1, 12), st.sampled_from([(1, 1), (50, 0.1), (0, 1), (0, 0)]), st.integers(0, 99)
)
def test_nearest_matches_brute_force(count, wanted, spread, seed):
    random = np.random.default_rng(seed)
    points, queries = random.random((count, 2)) ** 3 * spread, random.normal(0.5, 1, (30, 2)) ** 3
    squares = ((queries[:, None] - points) ** 2).sum(axis=2)
    found, distances = nearest(points, queries, wanted)
    assert np.allclose(distances, np.sort(squares, axis=1)[:, :wanted])
    assert np.allclose(distances, np.take_along_axis(squares, found, axis=1))
    assert np.diff(np.sort(found), axis=1).all()


def test_agreement_matches_brute_force():
    points, residuals = np.random.default_rng(0).random((2, 150, 2)) * [[[300]], [[5]]]
    apart, gaps = (np.linalg.norm(values[:, None] - values, axis=2) for values in (points, residuals))
    expected = np.take_along_axis(gaps < 1 + 0.03 * apart, apart.argsort(axis=1)[:, 1:9], axis=1).sum(axis=1) >= 3
    assert 0.2 < expected.mean() < 0.8
    assert np.array_equal(agree_with_neighbours(points, residuals, 1.0, asked=np.arange(1, 150, 2)), expected[1::2])


def test_inverse():
    assert np.allclose(h.inverted(-TRUE), np.linalg.inv(-TRUE))


def test_a_near_layer_is_kept_and_a_lone_mismatch_is_not():
    points = scatter(SIZE, 400)
    residuals = np.where(points[:, :1] > 400, (20.0, 0), 0)
    residuals[7] += 9
    agreeing = agree_with_neighbours(points, residuals, 1.0)
    assert not agreeing[7]
    assert agreeing.mean() > 0.97


@given(st.lists(st.tuples(*[st.integers(0, 3)] * 4), max_size=9), st.sampled_from(["mesh", "apap-qh", "homography"]))
@pytest.mark.filterwarnings("ignore::spwarp_stream.StitchWarning")
def test_degenerate_matches_give_a_finite_warp_or_a_clear_error(rows, warp):
    """Points of a 4 x 4 lattice are often repeated or collinear."""
    p, q = np.hsplit(np.array(rows, float).reshape(-1, 4) * 100, 2)
    fitted = ransac(h.Matches(p, q), 3.0)
    assert fitted is None or np.isfinite(fitted[0]).all()
    try:
        mapped = sp.fit_warp(p, q, (320, 320), warp=warp)(p)
    except sp.AlignmentError:
        return
    assert np.isfinite(mapped).all()


@pytest.mark.parametrize("warp", ["mesh", "apap-qh", "homography"])
def test_four_matches_in_general_position_are_not_degenerate(warp):
    p = np.array([[0.0, 0], [300, 0], [300, 200], [100, 300]])
    assert np.allclose(sp.fit_warp(p, p + (100, 0), (320, 320), warp=warp)(p), p + (100, 0), atol=0.1)
