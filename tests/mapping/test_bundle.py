import numpy as np
import pytest

from spwarp_stream.geometry.cameras import normaliser, undistort
from spwarp_stream.geometry.homography import project
from spwarp_stream.geometry.points import corners, inside, lengths, scatter
from spwarp_stream.mapping.adjustment.bundle import BundleAdjustment
from spwarp_stream.mapping.adjustment.bundle_kernels import LENGTH, LINE, POINT
from spwarp_stream.mapping.adjustment.landmarks import Tracks
from spwarp_stream.mapping.models.planar import PlanarModel
from spwarp_stream.mapping.models.rotation import RotationModel

from .. import scenes

VIEWS = scenes.pan(0, 36, 4)
SIZES = dict.fromkeys(range(4), scenes.SIZE)
NORMAL = normaliser(scenes.SIZE)
TRUTH = np.array([NORMAL @ scenes.homography(VIEWS[0], view) @ np.linalg.inv(NORMAL) for view in VIEWS])


def observations(random, count, shape, noise):
    """Tracks of points or segments that two or more of the views see."""
    starts, keyframes, places = [0], [], []
    while len(starts) <= count:
        host = VIEWS[len(starts) % 4]
        place = random.random(2) * scenes.SIZE + random.uniform(-60, 60, shape)
        seen = [(k, project(scenes.homography(host, view), place)) for k, view in enumerate(VIEWS)]
        seen = [(k, p) for k, p in seen if inside(p, scenes.SIZE).all()]
        if len(seen) > 1 and (len(shape) == 1 or lengths(place[1] - place[0]) > 40):
            for k, p in seen:
                slid = p if len(shape) == 1 else p[0] + random.uniform([[0], [0.85]], [[0.15], [1]]) * (p[1] - p[0])
                keyframes.append(k)
                places.append(slid + random.normal(0, noise, shape))
            starts.append(len(places))
    return Tracks(np.array(starts), np.array(keyframes, int), np.reshape(places, (-1, *shape)))


def problem(seed, points, lines, noise=0.5):
    random = np.random.default_rng(seed)
    start = TRUTH + np.array([0, 1, 1, 1])[:, None, None] * random.normal(0, 0.01, (4, 3, 3))
    return BundleAdjustment(
        SIZES, observations(random, points, (2,), noise), observations(random, lines, (2, 2), noise)
    ), start


def error(matrices):
    """RMS pixels between neighbouring views, where they overlap."""
    misses, points = [], scatter(scenes.SIZE)
    for k in range(3):
        truth = project(scenes.homography(VIEWS[k], VIEWS[k + 1]), points)
        found = project(np.linalg.inv(NORMAL) @ matrices[k + 1] @ np.linalg.inv(matrices[k]) @ NORMAL, points)
        misses.append(lengths(found - truth)[inside(truth, scenes.SIZE)])
    return np.sqrt(np.mean(np.concatenate(misses) ** 2))


def plain_residuals(bundle, matrices, hosts, distortion, landmarks):
    """The paper's three terms. Landmarks are given in the coordinates of the cameras ``hosts``."""
    residuals = np.empty((len(bundle.kinds), 2))
    for o, landmark in enumerate(np.repeat(np.arange(len(landmarks)), np.diff(bundle.starts))):
        host = hosts[bundle.cameras[bundle.starts[landmark]]]
        landed = project(matrices[bundle.cameras[o]] @ np.linalg.inv(host), landmarks[landmark]) @ (1, 1j)
        raw, seen = bundle.observed[o] @ (1, 1j), undistort(bundle.observed[o], distortion) @ (1, 1j)
        if bundle.kinds[o] == POINT:
            residuals[o] = (landed[0] - seen[0]).real, (landed[0] - seen[0]).imag
        elif bundle.kinds[o] == LINE:
            residuals[o] = ((landed - seen[0]) / np.sign(seen[1] - seen[0])).imag
        else:
            residuals[o] = (
                abs(landed[1] - landed[0]) - abs(raw[1] - raw[0]),
                ((landed - raw).sum() / np.sign(raw[1] - raw[0])).real,
            )
    return 500 * residuals


def test_residuals_and_jacobians_match_the_formulas_and_finite_differences():
    bundle, matrices = problem(0, 6, 6)
    landmarks = bundle.observed[bundle.starts[:-1]] + np.random.default_rng(0).normal(0, 0.01, (12, 2, 2))
    state = bundle.linearise(matrices, 0.03, landmarks)
    assert set(bundle.kinds) == {POINT, LINE, LENGTH}

    def residuals(step):
        moved = (np.eye(3) + np.append(step[:8], 0).reshape(3, 3)) @ matrices
        return plain_residuals(bundle, moved, matrices, 0.03 + step[8], landmarks + step[9:].reshape(2, 2))

    assert np.allclose(state.residuals, residuals(np.zeros(13)))
    numeric = np.stack([(residuals(step) - residuals(-step)) / 2e-6 for step in 1e-6 * np.eye(13)], axis=-1)
    assert np.allclose(np.concatenate([state.by_camera, state.by_landmark], axis=2), numeric, atol=1e-3)


@pytest.mark.parametrize("kind", ["turning", "flat"])
def test_models_derivatives_match_finite_differences(kind):
    rotations = np.array([np.linalg.qr(view.world_from_pixels)[0].T for view in VIEWS])
    model = RotationModel(rotations, np.array([0, 0.1, -0.1, 0.2]), 1.7, 0.02, focal_hint=1.5)
    if kind == "flat":
        model = PlanarModel(TRUTH, 0.02, stiffness=3.0, headings=np.tile([[0.99, 0.1], [-0.1, 0.99]], (4, 1, 1)))
    basis, derivatives = model.basis(), model.prior()[1]
    for parameter, step in enumerate(1e-6 * np.eye(basis.shape[2])):
        after, before = model.stepped(np.tile(step, (4, 1))), model.stepped(np.tile(-step, (4, 1)))
        change = after.matrices @ np.linalg.inv(before.matrices)
        general = (change / change[:, 2:, 2:] - np.eye(3)).reshape(4, 9)
        general[:, 8] = after.distortion - before.distortion
        assert np.allclose(general / 2e-6, basis[..., parameter], atol=1e-5)
        assert np.allclose((after.prior()[0] - before.prior()[0]) / 2e-6, derivatives[..., parameter], atol=1e-5)


def test_schur_complement_matches_dense_elimination():
    bundle, matrices = problem(1, 8, 5)
    state = bundle.linearise(matrices, 0.0, bundle.observed[bundle.starts[:-1]])
    blocks, gradient, _, _ = bundle._eliminate(state, np.inf, 4)
    jacobian = np.zeros((len(bundle.kinds), 2, 36 + 4 * 13))
    for o, (camera, landmark) in enumerate(
        zip(bundle.cameras, np.arange(13).repeat(np.diff(bundle.starts)), strict=True)
    ):
        jacobian[o, :, 9 * camera : 9 * camera + 9] = state.by_camera[o]
        jacobian[o, :, 36 + 4 * landmark : 40 + 4 * landmark] = state.by_landmark[o]
    roots = np.sqrt(bundle.weights).repeat(2)
    cameras, landmarks = np.hsplit(jacobian.reshape(len(roots), -1) * roots[:, None], [36])
    rest = np.eye(len(roots)) - landmarks @ np.linalg.pinv(landmarks)
    reduced = np.zeros((4, 4, 9, 9))
    reduced[bundle._block_rows, bundle._block_columns] = blocks
    assert np.allclose(reduced.swapaxes(1, 2).reshape(36, 36), cameras.T @ rest @ cameras, atol=0.1)
    assert np.allclose(gradient.ravel(), cameras.T @ rest @ (state.residuals.ravel() * roots), atol=0.01)


def test_adjustment_lowers_the_error_against_truth():
    bundle, start = problem(2, 200, 0)
    assert error(start) > 3
    assert error(bundle.adjust(PlanarModel(start), 2.0).matrices) < 0.3


def test_lines_lower_it_further_where_points_are_few():
    errors = np.array(
        [
            [error(b.adjust(PlanarModel(start), 2.0).matrices) for b, start in (problem(seed, 12, n) for n in (0, 60))]
            for seed in range(6)
        ]
    )
    assert (errors[:, 1] < errors[:, 0]).all()
    assert errors[:, 1].mean() < 0.5 * errors[:, 0].mean()


def test_outliers_do_little_harm():
    bundle, start = problem(3, 200, 0)
    bundle.observed[1::17] += 0.15
    assert error(bundle.adjust(PlanarModel(start), 1.0).matrices) < 0.5


def test_turning_cameras_recover_the_focal_length():
    bundle, _ = problem(4, 200, 30)
    focal = VIEWS[0].focal / lengths(corners(scenes.SIZE)[0] - corners(scenes.SIZE)[2]) * 2
    rotations = np.diag([1 / focal, 1 / focal, 1]) @ TRUTH @ np.diag([focal, focal, 1])
    assert bundle.adjust(RotationModel(rotations, np.zeros(4), 1.3 * focal), 2.0).focal == pytest.approx(
        focal, rel=0.02
    )
