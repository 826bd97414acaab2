"""Each kernel beside a slow, obvious reference."""

import numpy as np
import pytest
from scipy import ndimage

from spwarp_stream.features.detect import corners, descriptors, keypoints, segments
from spwarp_stream.features.flow import WINDOW, track_points
from spwarp_stream.features.match import lines as line_matching
from spwarp_stream.features.match import recognition
from spwarp_stream.features.match.points import match_keypoints
from spwarp_stream.imaging.pyramid import Pyramid, blur, blur_cascade
from spwarp_stream.imaging.resizing import binned_grey, grey, shrink


def texture(shape, sigma=2.0, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), sigma)
    return (128 + 40 * noise / noise.std()).astype(np.float32)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("size", [(7, 5), (18, 20), (35, 17), (36, 40), (1, 1)])
@pytest.mark.parametrize("channels", [1, 3])
def test_shrink_averages_areas(dtype, size, channels):
    pixels = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (40, 36, channels), dtype)
    fine = pixels.repeat(size[1], axis=0).repeat(size[0], axis=1) * (255 / np.iinfo(dtype).max)
    expected = fine.reshape(size[1], 40, size[0], 36, -1).mean(axis=(1, 3))
    assert np.allclose(shrink(pixels, size), expected, atol=1e-3)
    assert np.allclose(grey(pixels, size), expected @ ([0.299, 0.587, 0.114] if channels == 3 else [1]), atol=1e-3)


@pytest.mark.parametrize(("sigma", "step"), [(0.7, 1), (2.5, 1), (1.1, 2)])
def test_blur_matches_scipy(sigma, step):
    image = texture((31, 45), 0.5)
    expected = ndimage.gaussian_filter(image, sigma, mode="nearest", radius=int(3 * sigma))
    assert np.allclose(blur(image, sigma, step), expected[::step, ::step], atol=1e-3)


@pytest.mark.parametrize(("shape", "side"), [((48, 64), 4), ((47, 65), 3), ((50, 61), 3), ((48, 64), 16)])
def test_binning_averages_whole_blocks_and_repeats_the_border(shape, side):
    luma = np.random.default_rng(0).integers(200, 256, shape, np.uint8)
    height, width = (round(length / side) for length in shape)
    blocks = np.pad(luma, (0, side), "edge")[: height * side, : width * side].reshape(height, side, width, side)
    binned, spanned = binned_grey(luma[..., None], (width, height))
    assert spanned == (width * side, height * side)
    assert np.allclose(binned, blocks.mean(axis=(1, 3)), atol=1e-3)


def test_binning_colours_gives_their_luma():
    colours = np.random.default_rng(0).integers(0, 256, (48, 64, 3), np.uint8)
    luma = (colours @ (0.299, 0.587, 0.114)).reshape(12, 4, 16, 4).mean(axis=(1, 3))
    assert np.allclose(binned_grey(colours, (16, 12))[0], luma, atol=0.5)


def test_each_pass_blurs_the_one_before():
    image, passes = texture((31, 45), 0.5), ((0.7, 1), (0, 2), (2.5, 1), (1.1, 2))
    data, shapes = blur_cascade(image, passes)
    for (sigma, step), (start, height, width) in zip(passes, shapes, strict=True):
        image = ndimage.gaussian_filter(image, sigma, mode="nearest", radius=int(3 * sigma))[::step, ::step]
        assert np.allclose(data[start : start + height * width].reshape(height, width), image, atol=1e-3)


def test_gradient_energy():
    image = texture((25, 30))
    across, down = (np.diff(image, axis=axis)[:24:8, :29] for axis in (1, 0))
    assert corners.squared_gradients(image, 8) == pytest.approx(((across**2).sum() / 750, (down**2).sum() / 750))


def test_structure_tensor():
    image, tensor = texture((22, 30)), np.zeros((3, 5, 7), np.float32)
    corners._structure_tensor(image, tensor)
    gy, gx = (part[1:-1, 1:-1] for part in np.gradient(image))
    assert np.allclose(tensor, np.array([gx * gx, gx * gy, gy * gy]).reshape(3, 5, 4, 7, 4).sum(axis=(2, 4)), atol=0.05)


@pytest.mark.parametrize("linear", [np.eye(2), np.array([[1.1, 0.2], [-0.15, 0.95]])])
def test_following_reaches_the_peak_of_the_correlation(linear):
    homography = np.vstack([np.column_stack([linear, (2.3, 4.6)]), (0, 0, 1)])
    back = np.linalg.inv(homography)[[1, 0, 2]][:, [1, 0, 2]]
    image = texture((120, 120))
    source, target = (Pyramid.build(x, (120, 120)) for x in (image, 0.7 * ndimage.affine_transform(image, back) + 20))
    points = np.random.default_rng(0).uniform(40, 70, (12, 2))
    truth = points @ linear.T + homography[:2, 2]
    found, scores = track_points(source, target, points, truth + (4, -3), homography, 3)
    assert np.abs(found - truth).max() < 0.15
    offsets = np.stack(np.meshgrid(*[np.arange(WINDOW) - (WINDOW - 1) / 2] * 2), axis=-1).reshape(-1, 2)
    for p, q, score in zip(points, found, scores, strict=True):
        a = ndimage.map_coordinates(source.level(0), (p + offsets @ np.linalg.inv(linear).T).T[::-1], order=1)
        b = ndimage.map_coordinates(target.level(0), (q + offsets).T[::-1], order=1)
        assert score == pytest.approx(np.corrcoef(a, b)[0, 1], abs=0.003)


def test_extrema():
    image = texture((70, 80), 1.5)
    stack = np.array([ndimage.gaussian_filter(image, 1.25 * 2 ** (k / 3)) for k in range(6)])
    dog, expected = np.diff(stack, axis=0).astype(float), []
    peaks = (dog == ndimage.maximum_filter(dog, 3)) & (dog > 0.3) | (dog == ndimage.minimum_filter(dog, 3)) & (
        dog < -0.3
    )
    for s, y, x in np.argwhere(peaks[1:-1, 4:-4, 4:-4]) + (1, 4, 4):
        cube, units = dog[s - 1 : s + 2, y - 1 : y + 2, x - 1 : x + 2].T, np.eye(3, dtype=int)

        def at(offset, cube=cube):
            return cube[tuple(offset + 1)]

        gradient = np.array([at(a) - at(-a) for a in units]) / 2
        hessian = np.array(
            [
                [
                    at(a) + at(-a) - 2 * at(0 * a) if a @ b else (at(a + b) + at(-a - b) - at(a - b) - at(b - a)) / 4
                    for b in units
                ]
                for a in units
            ]
        )
        step = -np.linalg.solve(hessian, gradient)
        if np.trace(hessian[:2, :2]) ** 2 < 12.1 * np.linalg.det(hessian[:2, :2]) and np.abs(step).max() < 1:
            expected.append([*(step + (x, y, s)), abs(dog[s, y, x] + gradient @ step / 2)])
    found = np.empty((500, 4))
    found = found[: keypoints._find_extrema(stack, found)]
    assert len(expected) > 10
    assert np.allclose(sorted(found.tolist()), sorted(expected), atol=0.01)


def test_gradient_histograms():
    image, x, y, spacing, angle = texture((60, 60)), 30.3, 28.6, 1.2, 0.7
    pose = (np.array([value]) for value in (x, y, 0, spacing, angle))
    found = descriptors._histograms(image[None], *pose, descriptors._DESCRIPTOR_WINDOW)[0]
    across, down = np.meshgrid(*[np.arange(20) - 9.5] * 2)
    places = x + 1j * y + (across + 1j * down) * spacing * np.exp(1j * angle)
    gy, gx = (
        2 * part[1:-1, 1:-1].ravel()
        for part in np.gradient(ndimage.map_coordinates(image, [places.imag, places.real], order=1))
    )
    apart = np.abs((np.arctan2(gy, gx)[:, None] * 4 / np.pi - np.arange(8) + 4) % 8 - 4)
    pooling = np.kron(*[descriptors._pooling(18, 4, 8.0)] * 2)
    expected = (pooling @ (np.maximum(1 - apart, 0) * np.hypot(gx, gy)[:, None])).ravel()
    assert np.allclose(found, expected, atol=0.01 * expected.max())


def near_copies(random, count):
    a = random.integers(0, 90, (count, 128))
    return a.astype(np.uint8), (a + random.integers(-1, 2, a.shape) * random.integers(0, 70, (count, 1))).clip(
        0, 120
    ).astype(np.uint8)


def test_descriptor_matching():
    random = np.random.default_rng(0)
    a, b = near_copies(random, 300)
    b = random.permutation(b)[:250]
    distances = np.linalg.norm(a[:, None].astype(float) - b, axis=2)
    best, (first, second) = distances.argmin(axis=1), np.sort(distances, axis=1)[:, :2].T
    kept = (first < 0.85 * second) & (distances.argmin(axis=0)[best] == np.arange(300))
    found = match_keypoints(*(keypoints.Keypoints(random.random((len(x), 2)), x) for x in (a, b)))
    assert 50 < kept.sum() < 250
    assert sorted(found.tolist()) == [[i, best[i]] for i in np.flatnonzero(kept)]


def test_votes():
    index, (query, copies) = recognition.PlaceIndex(), near_copies(np.random.default_rng(0), 200)
    images = copies[:120], copies[80:], copies[::-1, ::-1]
    for image in images:
        index.add(image)
    strengths = np.zeros((200, 3))
    for number, image in enumerate(images):
        collide = (index._hash(query)[:, None] == index._hash(image)).any(axis=2)
        closeness = 1 - ((query[:, None].astype(float) - image) ** 2).sum(axis=2) / recognition._MAX_SQUARED_DISTANCE
        strengths[:, number] = (closeness * collide).max(axis=1).clip(0)
    expected = (strengths**2 / np.maximum((strengths > 0).sum(axis=1, keepdims=True), 1)).sum(axis=0)
    assert np.allclose(index.votes(query), expected)
    assert expected[2] == 0 < expected[:2].min()


def test_edge_gradients():
    image, found, ranks = texture((30, 40)), np.zeros((3, 30, 40), np.float32), np.full((30, 40), 255, np.uint8)
    segments._measure_gradients(image, found, ranks)
    gx, gy = np.diff(image[1:] + image[:-1], axis=1) / 2, np.diff(image[:, 1:] + image[:, :-1], axis=0) / 2
    size = np.hypot(gx, gy)
    expected = np.array([gx / size * (size > 1.5), gy / size * (size > 1.5), size])
    assert np.allclose(found[:, 1:-2, 1:-2], expected[:, 1:-1, 1:-1], atol=1e-3)
    crests = np.where(abs(gx) > abs(gy), *(size == ndimage.maximum_filter1d(size, 3, axis) for axis in (1, 0)))
    assert np.array_equal(ranks[2:-3, 2:-3] < 255, (crests & (size > 2.25))[2:-2, 2:-2])


@pytest.mark.parametrize("degrees", [0, 17, 45, 100, 200, 313])
def test_a_region_grows_into_the_line_of_its_edge(degrees):
    normal = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    pixels = np.stack(np.meshgrid(np.arange(100), np.arange(100)), axis=-1)
    image = (120 + 60 * np.tanh((pixels - (50.3, 48.1)) @ normal)).astype(np.float32)
    ((start, end),) = segments.find_segments(image, 10)
    assert np.abs((np.array([start, end]) - (50.3, 48.1)) @ normal).max() < 0.1
    assert (end - start) @ (normal[1], -normal[0]) > 90


def test_collinear_pieces_merge_across_a_tree_and_others_do_not():
    pieces = np.array([[[0, 0], [100, 10]], [[240, 24], [160, 16.5]], [[105, 16], [155, 21]], [[600, 60], [640, 64]]])
    assert np.array_equal(segments.merge_collinear(pieces, 1.5, 100), [[[0, 0], [240, 24]], *pieces[2:]])


def test_line_pair_costs():
    random = np.random.default_rng(0)
    a = random.uniform(0, 200, (25, 2, 2))
    b, profiles = a + random.normal(0, 3, a.shape), random.normal(0.3, 0.12, (2, 25, 11))
    profiles[..., :10] /= np.linalg.norm(profiles[..., :10], axis=2, keepdims=True)
    found, expected = np.full((2, 25, 25), np.inf, np.float32)
    line_matching._pair_costs(
        line_matching._origin_direction_length(a),
        profiles[0],
        line_matching._origin_direction_length(b),
        profiles[1],
        np.full(25, 6.0),
        found,
    )
    for i, j in np.ndindex(25, 25):
        (start, end), others = a[i] @ (1, 1j), b[j] @ (1, 1j)
        local, sizes = (
            (others - start) * abs(end - start) / (end - start),
            (abs(end - start), abs(others[1] - others[0])),
        )
        shared = local.real.clip(0, sizes[0])
        distance = np.abs(np.interp(shared, local.real, local.imag)).max() / 6
        likeness, contrast = profiles[0, i, :10] @ profiles[1, j, :10], abs(profiles[0, i, 10] - profiles[1, j, 10])
        if (
            abs(np.angle(local[1] - local[0], True)) < 5
            and np.ptp(shared) > min(sizes) / 2
            and distance < 1
            and likeness > 0.75
        ):
            expected[i, j] = (
                0.6 * distance + 3 * (1 - likeness) + 0.4 * contrast + 0.3 * (1 - np.ptp(shared) / max(sizes))
            )
    assert np.isfinite(expected).sum() > 8
    assert np.allclose(found, expected, atol=0.01)
