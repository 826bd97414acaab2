"""The kernels that compare frames, each against a plain reference."""

import numpy as np
import pytest
from scipy import ndimage

from spwarp_stream.features import differencing
from spwarp_stream.features.differencing import CELL, EdgeVotes, add_edge_votes, cell_residuals, warp_grey
from spwarp_stream.segmentation import consensus
from spwarp_stream.segmentation.aperture import Aperture

from .props import texture

A, B = ((128 + 40 * texture((53, 38), 1.5, seed)).clip(0, 255).astype(np.float32) for seed in (0, 1))
H = np.array([[1.02, 0.03, 4.3], [-0.02, 0.99, -2.6], [1e-4, -2e-4, 1]])


def test_warping():
    y, x = np.indices(A.shape)
    u, v, w = np.tensordot(H, [x, y, np.ones_like(x)], 1)
    expected = ndimage.map_coordinates(A, [v / w, u / w], order=1, cval=-1)
    assert (expected < 0).any()
    assert np.allclose(warp_grey(A, H), expected, atol=1e-3)


def test_cell_residuals():
    shifts, other = np.array([[0, 0], [2, 0], [-3, 1]]), np.where(np.arange(53) < 45, 0.8 * B, -1).astype(np.float32)
    samples = other[::CELL, ::CELL] >= 0
    ratios = np.sort(((A[::CELL, ::CELL] + 1) / (other[::CELL, ::CELL] + 1 + ~samples))[samples])
    slack = differencing._SLACK * np.abs(2 * np.array(np.gradient(A))).max(axis=0)
    padded, expected = np.pad(other, 5, constant_values=-1), np.zeros((6, 8))
    for row, column in np.ndindex(expected.shape):
        top, left = 1 + row * CELL, 1 + column * CELL
        own, means = A[top:, left:][:CELL, :CELL], []
        for dx, dy in shifts:
            theirs = padded[top + dy + 5 :, left + dx + 5 :][:CELL, :CELL]
            gaps = np.minimum(np.abs(own - ratios[len(ratios) // 2] * theirs), np.abs(own - theirs))
            means.append(np.inf if theirs.min() < 0 else (gaps - slack[top:, left:][:CELL, :CELL]).clip(0).mean())
        if np.isfinite(means[0]):
            expected[row, column] = min(means) - differencing._CONTRAST_SHARE * np.abs(own - own.mean()).mean()
    found = cell_residuals(A, other, shifts, -np.inf)
    assert np.allclose(found[:, :7], expected[:, :7], atol=1e-3)
    assert not cell_residuals(A, other, shifts, 1)[:, 7].any()


def test_edge_votes():
    def unit_gradient(image):
        gradient = 2 * np.array(np.gradient(image))[::-1]
        return gradient / np.sqrt((gradient**2).sum(axis=0) + differencing._WEAK_GRADIENT**2)

    warped, votes = warp_grey(B, H), np.zeros((7, *A.shape), np.float32)
    add_edge_votes(A, B, warped, votes)
    seen = ndimage.minimum_filter(warped, footprint=[[0, 1, 0], [1, 0, 1], [0, 1, 0]]) >= 0
    surplus = (np.abs(A - warped) - 2 * np.abs(A - B)) * (warped >= 0)
    products = (unit_gradient(A) * unit_gradient(warped)).sum(axis=0) * seen
    expected = EdgeVotes(*unit_gradient(A), products, seen, surplus, A, A * A)
    assert np.allclose(votes[:, 1:-1, 1:-1], np.array(expected)[:, 1:-1, 1:-1], atol=1e-3)


def test_differences_and_votes_between_views():
    random = np.random.default_rng(0)
    a, b = random.uniform(0, 40, (2, 5, 9, 21)).astype(np.float32)
    a[4], b[4] = random.choice([0, 0.1, 1], (2, 9, 21))
    own, other, found = a[:, 2:8, 3:20], b[:, 1:7, :17], np.empty((6, 17), np.float32)
    trust = np.minimum(own[4], other[4])
    expected = (np.abs(own - other)[:3].max(axis=0) - np.minimum(own[3], other[3]).clip(max=9)).clip(0) * (trust > 0)
    consensus._subtract(a, 2, 3, b, 1, 0, 9, found)
    assert np.allclose(found, expected, atol=1e-4)
    consensus._vote(a, 2, 3, b, 1, 0, 0.5, found)
    assert np.allclose(found, 0.5 * trust / (1 + (expected / consensus._AGREEMENT) ** 4), atol=1e-5)


def test_an_aperture_is_a_large_lit_disc():
    y, x = np.indices((135, 240))
    scene = (140 + 25 * texture((240, 135), 3, 0)).astype(np.float32)
    assert Aperture.find(scene * (np.hypot(x - 124, y - 66) < 75)) == pytest.approx((124, 66, 75), abs=1)
    for lit in (True, np.hypot(x - 124, y - 66) < 20, (abs(x - 120) < 80) & (abs(y - 67) < 50), abs(y - 67) < 40):
        assert Aperture.find(scene * lit) is None
