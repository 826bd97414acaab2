"""What the crop keeps, and ``crop="warp"``."""

import numpy as np
import pytest

import spwarp_stream as sp
from spwarp_stream.geometry.grid import lattice
from spwarp_stream.geometry.points import centre, inside, perpendicular, scatter, unit
from spwarp_stream.warps.mesh.rectangle import fit_rectangle

from .. import scenes
from ..scenes import FIELD, SIZE, difference, frames, view, window

WAVY = [(800, 170), (1000, 190), (1200, 205), (1400, 180), (1600, 160)]


def kept(panorama, index, points=None):
    """The share of a frame, or of some of its points, that is in the picture."""
    landed = panorama.to_panorama(index, scatter(SIZE) if points is None else points)
    return inside(landed, panorama.mask.shape[::-1]).mean()


def bow(curve):
    return np.abs((curve - curve[0]) @ perpendicular(unit(curve[-1] - curve[0]))).max()


def one_above_a_row():
    return [*(window(800 + 220 * step, 280) for step in range(4)), window(1130, 90)]


def test_a_photo_above_a_row_is_kept_or_named():
    assert kept(sp.stitch(one_above_a_row()), 4) == 1
    with pytest.warns(sp.StitchWarning, match="leaves out most of frame 4;"):
        cropped = sp.stitch(one_above_a_row(), crop=True)
    assert cropped.mask.all()
    assert kept(cropped, 4) < 0.5


@pytest.mark.parametrize("crop", ["auto", True])
def test_a_zoom_during_a_pan_costs_none_of_its_length(crop):
    zooms = np.interp(np.arange(70), [35, 47], [1, 1.8])
    views = [view(yaw, field=FIELD / zoom) for yaw, zoom in zip(np.linspace(0, 100, 70), zooms, strict=True)]
    panorama = sp.stitch(frames(views), crop=crop)
    horizon = np.linspace([10, centre(SIZE)[1]], [SIZE[0] - 10, centre(SIZE)[1]])
    assert kept(panorama, 0, horizon) == kept(panorama, 69, horizon) == 1


def test_a_pan_that_rises_and_dips_becomes_a_full_rectangle(tmp_path):
    clip = [window(800 + 12 * step, round(170 + 35 * np.sin(step / 12))) for step in range(60)]
    panorama = sp.stitch(clip, crop="warp")
    assert panorama.mask.all()
    assert min(kept(panorama, index) for index in panorama.frames) > 0.95
    assert max(difference(panorama, index, clip[index]) for index in (0, 31, 59)) < 2.5
    verticals = lattice(SIZE, (4, 12))[1:-1, 1:-1].swapaxes(0, 1)
    assert max(bow(panorama.to_panorama(k, line)) for k in panorama.keyframes for line in verticals) < 2
    panorama.layout.save(tmp_path / "bent.layout")
    assert np.array_equal(sp.Layout.load(tmp_path / "bent.layout").render(clip).image, panorama.image)


def test_a_line_that_was_found_stays_straight():
    scene = scenes.wall().copy()
    scene[254:260], scene[260:266] = 20, 240
    photos = [scene[y : y + SIZE[1], x : x + SIZE[0]] for x, y in WAVY]

    def worst_bow(lines):
        panorama = sp.stitch(photos, crop="warp", lines=lines)
        across = [np.linspace([30, 260 - y], [370, 260 - y]) for _, y in WAVY]
        return max(bow(panorama.to_panorama(index, line)) for index, line in enumerate(across))

    assert worst_bow(True) < 1
    assert worst_bow(False) > 3


@pytest.mark.parametrize(
    ("options", "turns"),
    [({}, 1), ({"scale": 0.4}, 0), ({"warp": "homography"}, 0), ({"warp": "apap-qh"}, 0), ({"weights": "paper"}, 0)],
)
def test_photos_become_a_rectangle_with_any_warp_scale_or_direction(options, turns):
    photos = [np.rot90(window(*place), turns) for place in WAVY]
    bent, cropped = (sp.stitch(photos, crop=crop, **options) for crop in ("warp", True))
    assert bent.mask.all()
    assert bent.mask.size > 1.1 * cropped.mask.size
    assert min(kept(bent, index, scatter(photos[0].shape[1::-1])) for index in bent.frames) > 0.95


def test_the_outline_is_that_of_the_mask():
    y, x = np.indices(SIZE[::-1])
    usable = np.hypot((x - 200) / 220, (y - 150) / 140) < 1
    photos = [window(800 + 130 * step) for step in range(4)]
    bent = sp.stitch(photos, mask=usable, crop="warp")
    assert bent.mask.all()
    points = scatter(SIZE)[usable[tuple(np.rint(scatter(SIZE)).astype(int).T[::-1])]]
    assert np.mean([kept(bent, index, points) for index in bent.frames]) > 0.95


def test_a_bent_ring_still_closes_and_is_no_longer_tagged_as_a_sphere(tmp_path):
    photos = frames([view(yaw, 3 + 3 * np.sin(np.radians(2 * yaw))) for yaw in range(0, 360, 30)])
    bent, cropped = (sp.stitch(photos, crop=crop) for crop in ("warp", True))
    assert bent.mask.all()
    assert bent.mask.shape[1] == cropped.mask.shape[1]
    assert bent.mask.shape[0] > 1.1 * cropped.mask.shape[0]
    columns = bent.image.astype(float)
    assert np.abs(columns[:, 0] - columns[:, -1]).mean() < 2 * np.abs(columns[:, 1] - columns[:, 0]).mean()
    for panorama, is_tagged in ((bent, False), (cropped, True)):
        panorama.save(tmp_path / "ring.jpg")
        assert (b"GPano" in (tmp_path / "ring.jpg").read_bytes()) == is_tagged


def test_an_l_is_cropped_and_not_smeared():
    photos = [window(900, y) for y in (0, 170, 340)] + [window(x, 340) for x in (1150, 1400, 1650)]
    with pytest.warns(sp.StitchWarning) as caught:
        refused, cropped = (sp.stitch(photos, crop=crop) for crop in ("warp", True))
    assert "too far from a rectangle" in str(caught[0].message)
    assert refused.mask.all()
    assert np.allclose(refused.to_panorama(4, scatter(SIZE)), cropped.to_panorama(4, scatter(SIZE)))


def test_a_rectangle_is_left_as_it_is():
    displacement = fit_rectangle(np.pad(np.ones((60, 200), bool), 5), [np.zeros((0, 17, 2))] * 3, 6000, False)
    assert np.ptp(displacement.vertices, axis=(0, 1)).max() < 0.05
