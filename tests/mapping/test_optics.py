"""Wide lenses and rolling shutters, against rendered truth."""

import numpy as np
import pytest

import spwarp_stream as sp
from spwarp_stream.geometry.optics import Lens
from spwarp_stream.geometry.points import scatter

from .optics import Shot, equidistant, pinhole, sphere_error


@pytest.mark.parametrize(
    ("curvature", "radius"),
    [(1, np.tan), (0.25, lambda angle: 2 * np.tan(angle / 2)), (0, lambda angle: angle)],
    ids=["rectilinear", "stereographic", "equidistant"],
)
def test_the_lens_family_holds_the_classic_projections(curvature, radius):
    angles, lens = np.linspace(0, 1.1, 12), Lens(0.6, curvature)
    points = np.column_stack([0.6 * radius(angles), 0 * angles])
    rays = np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
    assert lens.rays(points) == pytest.approx(rays, abs=1e-6)
    assert lens.points(rays) == pytest.approx(points, abs=1e-4)


def test_a_full_turn_through_a_fisheye_closes_and_its_layout_renders_it_again(tmp_path):
    shots = [Shot(yaw, equidistant(140), pitch=5) for yaw in np.linspace(0, 385, 90)]
    clip = [shot.frame() for shot in shots]
    panorama = sp.stitch(clip)
    assert len(panorama.frames) == len(shots)
    assert panorama.mask.shape[1] == pytest.approx(400 * 360 / 140, rel=0.01)
    assert sphere_error(panorama, shots) < 0.4
    panorama.layout.save(tmp_path / "ring.layout")
    assert np.array_equal(sp.Layout.load(tmp_path / "ring.layout").render(clip).image, panorama.image)


def test_strong_barrel_distortion_is_taken_out_unless_the_lens_is_said_to_be_rectilinear():
    shots = [Shot(yaw, lambda r: np.arctan(r / 195 / (1 - 0.27 * (r / 200) ** 2))) for yaw in np.linspace(0, 100, 40)]
    clip = [shot.frame() for shot in shots]
    assert sphere_error(sp.stitch(clip, projection="sphere"), shots) < 0.13
    assert sphere_error(sp.stitch(clip, projection="sphere", lens="rectilinear"), shots) > 0.6


@pytest.mark.parametrize("lens", ["auto", "fisheye"])
def test_circular_fisheye_photos_make_a_sphere_with_no_rims(lens):
    shots = [Shot(yaw, equidistant(185, 700), (720, 720)) for yaw in (0, 90, 180, 270)]
    panorama = sp.stitch([shot.frame(circle=350) for shot in shots], lens=lens)
    assert "sphere" in repr(panorama)
    assert sphere_error(panorama, shots, reach=260) < 0.4
    assert panorama.mask.shape[0] > 0.4 * panorama.mask.shape[1]
    assert (panorama.image.max(axis=2) < 15).mean() < 0.001


def test_a_fisheye_on_a_plane_has_straight_lines():
    shots = [Shot(yaw, equidistant(90)) for yaw in (-12, 0, 12)]
    panorama = sp.stitch([shot.frame() for shot in shots], projection="plane", lens="fisheye", reference=1)
    points = scatter(shots[1].size, 40)
    around, along = np.radians(shots[1].directions(points)).T
    truth = np.column_stack([np.tan(around), np.tan(along) / np.cos(around)]) * 400 / np.radians(90)
    assert np.ptp(panorama.to_panorama(1, points) - truth, axis=0).max() < 6


def test_a_rolling_shutter_leaves_verticals_upright():
    speeds = 2.4 + 1.6 * np.sin(np.arange(50) / 6)
    shots = [
        Shot(yaw, pinhole(350), swept=0.8 * speed)
        for yaw, speed in zip(np.cumsum(speeds) - speeds / 2, speeds, strict=True)
    ]
    panorama = sp.stitch([shot.frame() for shot in shots], projection="sphere")
    assert sphere_error(panorama, shots) < 0.1  # the rows of the fastest frame are 3° apart
