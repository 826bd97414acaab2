import numpy as np
import pytest

import spwarp_stream as sp
from spwarp_stream.geometry.cameras import normaliser
from spwarp_stream.mapping.models.survey import SurveyModel

from .survey import fly, map_error, neighbour_errors


@pytest.mark.parametrize(("rows", "columns"), [(3, 5), (1, 12)])
def test_many_photos_of_flat_ground_align_and_keep_their_scale(rows, columns):
    photos, ground = fly(rows, columns, distortion=0.05)
    # With no mesh to close gaps, the cameras alone must be right.
    panorama = sp.stitch([photo.of(ground) for photo in photos], warp="homography", crop=False)
    assert panorama.motion == "travel"
    assert neighbour_errors(photos, panorama.to_panorama).max() < 0.2
    distance, scale = map_error(photos, panorama.to_panorama)
    assert distance < 1.5
    assert scale == pytest.approx(1, abs=0.06)


def test_tiles_that_barely_overlap_meet_on_every_side():
    photos, ground = fly(2, 3, tilt=0, climb=0, yaw=0.5, distortion=0.02, overlap=(0.3, 0.2))
    panorama = sp.stitch([photo.of(ground) for photo in photos], crop=False)
    assert neighbour_errors(photos, panorama.to_panorama).max() < 0.3
    assert map_error(photos, panorama.to_panorama)[0] < 0.5


def true_model(**flight):
    photos, _ = fly(**flight)
    matrices = np.array([normaliser(photo.size) @ np.linalg.inv(photo.ground_from_pixels) for photo in photos])
    return SurveyModel(matrices @ np.diag([250, 250, 1]), 0.02, 0, False, 1.0, focal_squared=(340 / 250) ** 2)


def test_no_tilt_of_a_real_camera_counts_as_shear():
    residuals = true_model(rows=2, columns=3, tilt=15, yaw=90).prior()[0]
    assert np.abs(residuals[:, :2]).max() > 1
    assert np.abs(residuals[:, 2:4]).max() < 1e-6


def test_the_priors_derivatives_match_finite_differences():
    model = true_model(rows=2, columns=3, tilt=15, yaw=90)
    derivatives = model.prior()[1]
    for parameter, step in enumerate(1e-6 * np.eye(derivatives.shape[2])):
        after, before = (model.stepped(np.tile(sign * step, (6, 1))).prior()[0] for sign in (1, -1))
        assert np.allclose((after - before) / 2e-6, derivatives[..., parameter], atol=1e-4)


def test_relief_is_trusted_only_where_rows_hold_each_other():
    row, rows = true_model(rows=1, columns=9), true_model(rows=3, columns=3)
    assert row.is_credible(0.2, 0.2)
    assert not row.is_credible(2, 4)
    assert rows.is_credible(2, 4)
    assert not rows.is_credible(2, 1.5)
    assert not true_model(rows=3, columns=3, pitch=35).is_credible(0.2, 4)
