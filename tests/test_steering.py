"""The user's last word: which way the picture looks, what it holds, and which frame supplies a place."""

import json
from pathlib import Path

import cv2
import numpy as np
import pytest
from scipy import ndimage

import spwarp_stream as sp
from spwarp_stream.geometry.homography import project

from . import scenes
from .scenes import view

FOCAL = scenes.SIZE[0] / 2 / np.tan(np.radians(scenes.FIELD / 2))
MIDDLE = (np.array(scenes.SIZE) - 1) / 2


def place_of(panorama, views, ray):
    """Where the picture shows a direction of the world, through the frame that sees it most squarely."""
    index = int(np.argmax([each.rays(MIDDLE) @ ray / np.linalg.norm(each.rays(MIDDLE)) for each in views]))
    seen = np.linalg.solve(views[index].world_from_pixels, ray)
    return panorama.to_panorama(index, seen[:2] / seen[2])


def towards(yaw, pitch=0):
    return view(yaw, pitch).rays(MIDDLE)


def test_cameras_are_the_rendered_poses():
    poses = [(-30, 4, 2), (-10, 6, -3), (10, 3, 0), (30, 5, 1)]
    panorama = sp.stitch(scenes.frames([view(*pose) for pose in poses]), projection="cylinder")
    for index, pose in enumerate(poses):
        camera = panorama.camera(index)
        assert camera.focal == pytest.approx(FOCAL, rel=0.02)
        assert (camera.yaw, camera.pitch, camera.roll) == pytest.approx(pose, abs=0.7)
        assert camera.homography is None


def test_a_tracked_frame_has_a_camera_too(clip_panorama, clip_views):
    index = next(index for index in clip_panorama.frames[10:] if index not in clip_panorama.keyframes)
    turned = clip_panorama.camera(index).yaw - clip_panorama.camera(0).yaw
    assert turned == pytest.approx(clip_views[index].yaw - clip_views[0].yaw, abs=0.4)


def test_a_travelling_camera_has_a_homography_and_no_angles():
    panorama = sp.stitch([scenes.window(x) for x in (900, 1100, 1300)], motion="travel", crop=False)
    camera, points = panorama.camera(2), np.array([[10.0, 20], [380, 280]])
    assert (camera.focal, camera.yaw) == (None, None)
    assert project(camera.homography, points) == pytest.approx(points + (400, 0), abs=1.5)


def test_json_lists_the_cameras(run, folder):
    cameras = json.loads(run(folder, "-o", "a.jpg", "--json").out)["cameras"]
    assert [cameras[key]["yaw"] for key in "012"] == pytest.approx([-22, 0, 22], abs=0.6)


@pytest.mark.parametrize("projection", ["plane", "cylinder"])
def test_a_roll_turns_the_horizon(photos, photo_views, projection):
    panorama = sp.stitch(photos, projection=projection, rotate=(0, 0, 10), crop=False)
    across, down = place_of(panorama, photo_views, towards(4)) - place_of(panorama, photo_views, towards(-4))
    assert np.degrees(np.arctan2(down, across)) == pytest.approx(-10, abs=0.5)


def test_yaw_and_pitch_move_the_planes_axis(photos, photo_views):
    """A plane enlarges least where it faces."""
    panorama = sp.stitch(photos, projection="plane", rotate=(12, 0, 0), crop=False)
    left, middle, right = (place_of(panorama, photo_views, towards(yaw, 3))[0] for yaw in (-13, 12, 37))
    assert middle - left == pytest.approx(right - middle, rel=0.02)
    assert right - middle == pytest.approx(FOCAL * np.tan(np.radians(25)), rel=0.03)


def test_upright_makes_verticals_parallel():
    views = scenes.pan(-15, 15, 3, pitch=18)

    def leans(panorama):
        ends = [[place_of(panorama, views, towards(yaw, pitch)) for pitch in (5, 28)] for yaw in (-28, 28)]
        return np.array([np.degrees(np.arctan2(top[0] - foot[0], foot[1] - top[1])) for foot, top in ends])

    assert np.abs(leans(sp.stitch(scenes.frames(views), projection="plane", crop=False))).min() > 5
    assert np.abs(leans(sp.stitch(scenes.frames(views), upright=True, crop=False))).max() < 0.7


PROJECTIONS = {
    "panini": lambda yaw, pitch: (2 * np.tan(yaw / 2), -np.tan(pitch) / np.cos(yaw / 2) ** 2),
    "mercator": lambda yaw, pitch: (yaw, -np.log(np.tan(np.pi / 4 + pitch / 2))),
    "stereographic": lambda yaw, pitch: (
        np.array([np.sin(yaw) * np.cos(pitch), -np.sin(pitch)]) * 2 / (1 + np.cos(yaw) * np.cos(pitch))
    ),
}


@pytest.mark.parametrize("projection", PROJECTIONS)
def test_projections_follow_their_formulas(projection):
    views = scenes.pan(-44, 44, 5, pitch=8)
    panorama = sp.stitch(scenes.frames(views), projection=projection, crop=False)
    angles = np.array([(yaw, pitch) for yaw in (-55, -20, 0, 30, 55) for pitch in (-5, 10, 22)])
    found = np.array([place_of(panorama, views, towards(*each)) for each in angles])
    wanted = np.array([PROJECTIONS[projection](*each) for each in np.radians(angles)])
    found, wanted = found - found.mean(axis=0), wanted - wanted.mean(axis=0)
    assert np.abs(found - wanted * found.std() / wanted.std()).max() < 4


def test_a_plane_enlarges_both_ends_alike():
    panorama = sp.stitch(scenes.frames(scenes.pan(-13, 13, 2)), crop=False)
    left, right = (np.ptp(panorama.to_panorama(k, [[x, 0], [x, 299]])[:, 1]) for k, x in ((0, 0), (1, 399)))
    assert left == pytest.approx(right, rel=0.04)


def test_a_full_sphere_is_two_to_one():
    angles = [(45 * k, pitch) for pitch in (0, -42, 42) for k in range(8)] + [(0, -90), (0, 90)]
    noise = np.random.default_rng(0).normal(0, 900, scenes.sphere().shape[:2]).astype(np.float32)
    textured = (scenes.sphere() + cv2.GaussianBlur(noise, (0, 0), 9)[..., None]).clip(0, 255).astype(np.uint8)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scenes, "sphere", lambda: textured)
        frames = scenes.frames([view(*each, size=(300, 300), field=80) for each in angles])
    panorama = sp.stitch(frames)
    assert panorama.mask.shape[1] == 2 * panorama.mask.shape[0]
    assert panorama.mask.all()


def test_a_crop_box_is_cut_from_the_uncropped_picture(photos, photo_panorama):
    cropped = sp.stitch(photos, crop=(100, 40, 600, 240))
    assert np.array_equal(cropped.image, photo_panorama.image[40:240, 100:600])
    assert cropped.to_panorama(1, MIDDLE) == pytest.approx(photo_panorama.to_panorama(1, MIDDLE) - (100, 40))


def stepped_skyline(has_tower):
    """Three photos of houses under a plain sky. The outer ones lie lower, so a filled crop cuts the tower."""
    scene = np.full((400, 900, 3), (150, 190, 235), np.uint8)
    scene[200:] = scenes.wall()[250:450, 900:1800]
    if has_tower:
        scene[25:200, 435:465] = 90, 60, 50
    return [scene[top : top + 320, left : left + 400] for left, top in ((0, 60), (250, 0), (500, 60))]


def test_the_default_crop_spares_a_tower():
    panorama = sp.stitch(stepped_skyline(has_tower=True), motion="travel")
    assert 3 < panorama.to_panorama(1, [200, 25])[1] < 20
    assert sp.stitch(stepped_skyline(has_tower=False), motion="travel").mask.all()
    assert sp.stitch(stepped_skyline(has_tower=True), motion="travel", crop=True).mask.all()


def test_fill_makes_up_sky_and_leaves_what_was_seen(tmp_path):
    plain, filled = (sp.stitch(stepped_skyline(False), motion="travel", crop=False, fill=f) for f in (False, True))
    assert np.array_equal(filled.mask, plain.mask)
    assert np.array_equal(filled.image[plain.mask], plain.image[plain.mask])
    assert not plain.mask[:50, :200].any()
    assert np.abs(filled.image[:50, :200] - np.array([150, 190, 235])).max() < 8
    ground = filled.image[335:375, 20:200].std(), filled.image[335:375, 420:480].std()
    assert ground[1] > ground[0] / 4  # no smear
    filled.save(tmp_path / "a.png")
    assert cv2.imread(str(tmp_path / "a.png"), cv2.IMREAD_UNCHANGED).shape[2] == 3


def test_the_summary_says_what_helps_a_black_jpeg(run):
    for number, (x, y) in enumerate([(900, 100), (1100, 250), (1300, 330)]):
        cv2.imwrite(f"{number}.png", scenes.window(x, y))
    assert "--fill" in run("0.png", "1.png", "2.png", "-o", "a.jpg").out
    assert "--fill" not in run("0.png", "1.png", "2.png", "-o", "a.png").out


def test_bare_sky_is_placed_by_the_even_steps_of_the_rest():
    scene = scenes.wall()[:, 700:1900].copy()
    scene[:330, 480:] = np.linspace((120, 160, 220), (170, 200, 235), 330)[:, None]
    corners = [(x, y) for y in (0, 170, 340) for x in (0, 260, 520, 780)]
    scene[:330, :480] = scenes.wall()[250:580, 2000:2480]
    noises = np.random.default_rng(0).integers(0, 4, (12, 300, 400, 3), np.uint8)
    frames = [
        scene[y : y + 300, x : x + 400].clip(0, 250) + noise for (x, y), noise in zip(corners, noises, strict=True)
    ]
    panorama = sp.stitch(frames, crop=False)
    assert panorama.frames == list(range(12))
    found = np.array([panorama.to_panorama(index, [0, 0]) for index in range(12)])
    assert np.abs(found - found[0] - corners).max() < 6


BOX = 250, 100, 290, 170


def with_figure(frame):
    frame = frame.copy()
    frame[BOX[1] : BOX[3], BOX[0] : BOX[2]] = 255, 0, 255
    return frame


def figure_area(panorama):
    return int((np.abs(panorama.image - np.array([255, 0, 255])).max(axis=2) < 60).sum())


@pytest.mark.parametrize("form", ["box", "mask", "file"])
def test_keep_shows_a_part_and_avoid_hides_it(form, tmp_path):
    frames = [with_figure(scenes.window(900)), scenes.window(1050), scenes.window(1250)]
    mask = np.zeros((300, 400), bool)
    mask[BOX[1] : BOX[3], BOX[0] : BOX[2]] = True
    cv2.imwrite(str(tmp_path / "mask.png"), mask * np.uint8(255))
    part = {"box": BOX, "mask": mask, "file": tmp_path / "mask.png"}[form]
    kept = sp.stitch(frames, keep={0: part})
    assert figure_area(kept) == pytest.approx(40 * 70, rel=0.1)
    assert figure_area(sp.stitch(frames, avoid={0: part})) == 0
    kept.layout.save(tmp_path / "a.layout")
    assert np.array_equal(sp.Layout.load(tmp_path / "a.layout").render(frames).image, kept.image)


def test_avoid_leaves_no_hole(photos, photo_panorama):
    inside = ndimage.binary_erosion(photo_panorama.mask)  # other seams align the outline a hair differently
    assert sp.stitch(photos, crop=False, avoid={0: (0, 0, 400, 300)}).mask[inside].all()


def test_keep_takes_a_frame_between_keyframes(clip_frames, clip_panorama):
    index = next(index for index in range(12, 30) if index not in clip_panorama.keyframes)
    frames = [with_figure(frame) if number == index else frame for number, frame in enumerate(clip_frames)]
    assert figure_area(sp.stitch(frames, keep={index: BOX})) == pytest.approx(40 * 70, rel=0.25)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--rotate 1,2", "yaw, pitch and roll"),
        ("--crop 5,5,2,9", "left before right"),
        ("--crop 0,0,9000,90", "reaches past the picture"),
        ("--keep 7:0,0,9,9", "only 3 frames"),
        ("--avoid 0:900,0,990,9", "outside the frame"),
        ("--keep 0,0,9,9", "INDEX:"),
        ("--quality 0", "from 1 to 100"),
        ("--layers", "save as .tif"),
    ],
)
def test_a_bad_value_gets_one_line(run, folder, words, cause):
    status, _, said = run(folder, "-o", "a.jpg", *words.split())
    assert (status, said.count("\n"), cause in said) == (2, 1, True), said
    assert not Path("a.jpg").exists()
