"""Edited clips, mixed folders, the check of the layout, and failing soon, against rendered truth."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from PIL import Image

import spwarp_stream as sp
from spwarp_stream.cli import main
from spwarp_stream.features.match.two_view import TwoViewGeometry
from spwarp_stream.geometry.homography import Matches, project
from spwarp_stream.geometry.points import centre, scatter
from spwarp_stream.mapping.graph import KeyframeGraph
from spwarp_stream.mapping.links import Link
from spwarp_stream.mapping.motion_fitting import MotionFitter
from spwarp_stream.tracking import dissolves
from tools.clips import write_clip

from .. import scenes
from ..scenes import FIELD, SIZE, difference, frames, pan, transfer_errors, view, window

SMALL = 280, 210  # for frames that must be ray-traced one by one


def dissolved(first, second, count):
    """The last ``count`` frames of one shot, mixed with the first of the next."""
    shares = np.arange(1, count + 1) / (count + 1)
    mixed = [cv2.addWeighted(a, 1 - s, b, s, 0) for a, b, s in zip(first[-count:], second, shares, strict=False)]
    return first[:-count] + mixed + second[count:]


def stitched(source, **options):
    with pytest.warns(sp.StitchWarning) as caught:
        return sp.stitch(source, **options), " ".join(str(warning.message) for warning in caught)


def texture(seed, size=SIZE):
    noise = np.random.default_rng(seed).integers(0, 255, (size[1] // 6, size[0] // 6, 3), np.uint8)
    return cv2.resize(noise, size, interpolation=cv2.INTER_CUBIC)


@pytest.fixture(scope="module")
def drive():
    return [scenes.TOWN.render(view(90, position=(x, 0, 0), size=SMALL), 1) for x in np.linspace(0, 12, 44)]


@pytest.fixture
def searches(monkeypatch):
    """The frames that are searched for by appearance."""
    searched, recognise = [], KeyframeGraph.recognise

    def counted(graph, index, *rest):
        searched.append(index)
        return recognise(graph, index, *rest)

    monkeypatch.setattr(KeyframeGraph, "recognise", counted)
    return searched


@pytest.mark.parametrize("count", [3, 16])
def test_a_dissolve_mixes_no_places_and_costs_neither_shot_a_frame(count):
    shots = pan(0, 60, 50), pan(180, 215, 40)
    clip = dissolved(*map(frames, shots), count)
    with pytest.warns(sp.StitchWarning, match=rf"frames {50 - count}-49 \(part of a dissolve"):
        first, second = sp.stitch_all(iter(clip), crop=False)
    assert first.frames == list(range(50 - count))
    assert second.frames == list(range(50, 90 - count))
    for panorama, views in (first, dict(enumerate(shots[0]))), (second, dict(enumerate(shots[1], 50 - count))):
        assert np.percentile(transfer_errors(panorama, views, 3), 95) < 1
        for index in panorama.frames[0], panorama.frames[-1]:
            assert difference(panorama, index, clip[index]) < 2.5


def test_the_last_pure_frame_is_kept_although_its_shot_gains_contrast():
    gains = np.interp(np.arange(50), [34, 42], [0.65, 0.78]), np.full(40, 0.455)
    first, second = (
        [(128 + (frame - 128.0) * gain).astype(np.uint8) for frame, gain in zip(frames(shot), by_frame, strict=True)]
        for shot, by_frame in zip((pan(0, 60, 50), pan(180, 215, 40)), gains, strict=True)
    )
    assert stitched(dissolved(first, second, 16))[0].frames == list(range(34))


@pytest.mark.parametrize(("drift", "kinds"), [(0, [True]), (0.4, [False]), (1.2, [])])
def test_a_dip_is_faint_where_the_shots_own_detail_fills_it(drift, kinds):
    shares = np.linspace(0, 1, 21)[:, None].repeat(2, axis=1)
    energies = (1 - shares) ** 2 * np.exp(drift * shares) + 0.5 * shares**2 * np.exp(drift * (1 - shares))
    assert [dip.is_clear for dip in dissolves._fit(np.log(energies), np.zeros(1, int), 20)] == kinds


def test_a_dip_in_exposure_is_no_dissolve():
    shares = np.clip(np.arange(-12, 28) / 16, 0, 1)
    gains = np.hypot(shares, 1 - shares)  # takes as much detail from each frame as a dissolve would
    clip = [(frame * gain).astype(np.uint8) for frame, gain in zip(frames(pan(0, 45, 40)), gains, strict=True)]
    assert sp.stitch(clip).frames == list(range(40))


def test_the_command_saves_each_shot_and_says_why_the_others_make_none(tmp_path, capsys):
    shots = pan(0, 30, 20), [view(100)] * 10, pan(180, 220, 25), pan(280, 283, 10)
    clip = write_clip(tmp_path / "film.mp4", [frame for shot in shots for frame in frames(shot)])
    assert main([str(clip), "--all", "--projection", "cylinder", "-o", str(tmp_path / "shot.png")]) == 0
    widths = [Image.open(path).width for path in sorted(tmp_path.glob("shot*.png"))]
    assert widths == pytest.approx(np.radians([FIELD + 30, FIELD + 40]) * view().focal, rel=0.04)
    said = capsys.readouterr().err
    assert "0.7 to 1.0 s (the camera never moves" in said
    assert "1.8 to 2.1 s (this scene is hardly larger than one frame" in said


def test_a_long_held_shot_gives_way_to_a_short_pan():
    panorama, said = stitched(frames(pan(180, 183, 30) + pan(0, 25, 15)))
    assert panorama.frames == list(range(30, 45))
    assert "frames 0-29 (this scene is hardly larger" in said


def test_held_shots_alone_make_no_panorama():
    with pytest.raises(sp.AlignmentError, match=r"no scene makes a panorama: frames 0-19 \(this scene is hardly"):
        list(sp.stitch_all(frames(pan(0, 3, 10) + pan(180, 183, 10))))


def test_a_camera_that_hardly_moves_suggests_subjects():
    assert "subjects=" in stitched(frames(pan(0, 1.2, 30)))[1]


def test_a_mixed_folder_with_a_burst_loses_no_photo(tmp_path):
    burst, singles = frames(pan(100, 101, 5)), [texture(seed, (160, 120)) for seed in range(18)]
    for number, photo in enumerate(burst + singles + frames([view(0), view(200), view(25), view(180)])):
        Image.fromarray(photo).save(tmp_path / f"{number:02}.png", compress_level=1)
    with pytest.warns(sp.StitchWarning, match="23 of 27 frames left out.*overlaps no other frame"):
        assert [panorama.frames for panorama in sp.stitch_all(tmp_path)] == [[23, 25], [24, 26]]


def test_a_poster_in_two_places_does_not_join_them():
    photos = [texture(1, (640, 480)), texture(2, (640, 480))]
    photos[0][150:290, 400:540] = photos[1][170:310, 250:390] = texture(3)[:140, :140]
    with pytest.raises(sp.AlignmentError, match="no two frames overlap"):
        sp.stitch(photos)


@pytest.mark.parametrize("step", [1, -1])
def test_driving_is_named(drive, step):
    with pytest.raises(sp.AlignmentError, match="moves forward"):
        sp.stitch(drive[::step])


def test_the_pan_before_a_drive_is_kept(drive):
    views = pan(40, 90, 30, size=SMALL)
    panorama, said = stitched(frames(views) + drive)
    assert set(range(28)) <= set(panorama.frames) <= set(range(45))
    assert "-73 (the camera moves forward" in said
    assert np.percentile(transfer_errors(panorama, views, 5), 95) < 1.5


def test_a_drive_between_two_pans_is_left_out(drive):
    before, after = pan(50, 90, 40, size=SMALL), pan(90, 130, 40, size=SMALL)
    panorama, said = stitched(frames(before) + drive + drive[::-1] + frames(after))
    assert {*range(35), *range(148, 168)} <= set(panorama.frames)
    assert not {*range(55, 75), *range(95, 120)} & set(panorama.frames)
    assert "moves forward" in said


def test_a_zoom_is_not_taken_for_driving():
    views = [view(yaw, field=FIELD - 1.2 * yaw) for yaw in np.linspace(0, 18, 40)]
    assert sp.stitch(frames(views)).frames == list(range(40))


def test_a_strip_whose_chain_runs_away_in_scale_stays_upright():
    """As when the camera walks on while it pans: the ground grows from each keyframe to the next."""
    points, middle, rng = scatter(SIZE, 60), centre(SIZE), np.random.default_rng(0)
    step = np.array([[1.1, 0, -0.1 * middle[0] - 40], [0, 1.1, -0.1 * middle[1]], [0, 0, 1]])
    ids = np.full((len(points), 2), -1)

    def link(source):
        matches = Matches(points, project(step, points) + rng.normal(0, 1.5, points.shape))
        return Link(source, source + 1, TwoViewGeometry(step, matches, ids, ids[:0], 0.5), tracked=True)

    motion = MotionFitter(dict.fromkeys(range(40), SIZE), [link(k) for k in range(39)], None, True).fit_travel()
    for camera in motion.cameras.values():
        top, bottom = project(camera.world_from_pixels, np.array([middle - (0, 50), middle + (0, 50)]))
        assert top[1] < bottom[1]


@pytest.mark.parametrize("fault", [np.diag([-1.0, -1, 1]), np.diag([-1.0, 1, 1])], ids=["upside down", "mirrored"])
def test_cameras_that_the_adjustment_got_wrong_are_left_out(monkeypatch, fault):
    fit = MotionFitter.fit_travel

    def spoiled(fitter, reference=None):
        motion = fit(fitter, reference)
        if 4 in motion.cameras:
            motion.cameras[4] = replace(motion.cameras[4], frame_from_world=fault @ motion.cameras[4].frame_from_world)
        return motion

    monkeypatch.setattr(MotionFitter, "fit_travel", spoiled)
    panorama, said = stitched([window(x) for x in range(0, 1000, 200)], motion="travel")
    assert panorama.frames == [0, 1, 2, 3]
    assert "frame 4 (no one camera motion" in said
    assert panorama.image.shape[1] == pytest.approx(1000, abs=4)


def test_a_frame_that_would_be_a_blur_is_left_out():
    fields = [70, 28, 12, 6, 5, 5, 5, 5]
    yaws = [0, 0, 0, 0, 1.2, 2.4, -1.2, -2.4]
    photos = [scenes.TOWN.render(view(yaw, field=field), 1) for yaw, field in zip(yaws, fields, strict=True)]
    panorama, said = stitched(photos, motion="travel")
    assert set(range(2, 8)) <= set(panorama.frames)  # frame 1 is enlarged by about the limit
    assert "would be folded or smeared" in panorama.dropped[0]
    assert "at one zoom" in said


def test_a_photo_that_lands_on_another_place_is_left_out():
    world = texture(1, (1000, 480))
    look_alike = np.hstack([texture(2, (300, 480)), world[:, 700:900]])
    panorama, said = stitched([world[:, 100:500], world[:, 300:690], world[:, 580:], look_alike])
    assert panorama.frames == [0, 1, 2]
    assert "frame 3 (lands on frames that show something else" in said


def test_a_long_loss_of_tracking_costs_few_searches_and_ends_when_the_view_returns(searches):
    views, rng = pan(0, 45, 90), np.random.default_rng(0)
    covered = range(20, 70)
    clip = [
        rng.integers(0, 20, (*SIZE[::-1], 3), np.uint8) if i in covered else scenes.look(v) for i, v in enumerate(views)
    ]
    panorama, _ = stitched(clip)
    assert panorama.frames == [index for index in range(90) if index not in covered]
    assert len(searches) < 22
    assert {index for index, reason in panorama.dropped.items() if "passed over" in reason} == set(covered) - set(
        searches
    )
    assert np.percentile(transfer_errors(panorama, views, 4), 95) < 1


def circuit(seed):
    """Wires on a lattice, so that any two parts of the page share many corners by chance."""
    rng, page = np.random.default_rng(seed), np.full((500, 1900, 3), 255, np.uint8)
    for _ in range(330):
        start = rng.integers(0, (48, 13)) * 40
        end = start + np.roll((rng.integers(1, 5) * 40, 0), rng.integers(2))
        cv2.line(page, start.tolist(), end.tolist(), (0, 0, 0), 2)
        cv2.circle(page, end.tolist(), int(rng.choice([3, 4, 9])), (0, 0, 0), int(rng.choice([-1, 2])))
    return page


@pytest.mark.filterwarnings("ignore::spwarp_stream.StitchWarning")
@pytest.mark.parametrize("seed", range(3))
def test_pages_of_a_drawing_do_not_land_on_each_other(seed):
    page, lefts = circuit(seed), (0, 433, 871, 1297)
    panorama = sp.stitch([page[:, left : left + 600] for left in lefts], motion="travel")
    assert panorama.frames == [0, 1, 2, 3]
    places = [panorama.to_panorama(index, [centre((600, 500))])[0] for index in range(4)]
    assert np.abs(np.diff(places, axis=0) - np.outer(np.diff(lefts), (1, 0))).max() < 5
