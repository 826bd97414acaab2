"""Every way that a camera moves, against rendered truth, with no options."""

import cv2
import numpy as np
import pytest

import spwarp_stream as sp
from spwarp_stream.geometry.homography import fit_similarity, project
from spwarp_stream.geometry.points import centre, lengths, scatter
from spwarp_stream.tracking.point_search import PointSearch

from .. import scenes
from ..scenes import FIELD, SIZE, frames, pan, transfer_errors, view, window

TURN = 2 * np.pi * view().focal


def worst(panorama, views, step=1):
    return np.percentile(transfer_errors(panorama, views, step), 95)


def drift(panorama, origins):
    """How far frames cut from the wall at ``origins`` are from one rigid copy of it, and that copy's scale."""
    points = scatter(SIZE, 20)
    truth = np.vstack([points + origins[index] for index in panorama.frames[::3]])
    landed = np.vstack([panorama.to_panorama(index, points) for index in panorama.frames[::3]])
    fitted = fit_similarity(truth, landed)
    return lengths(project(fitted, truth) - landed).max(), np.hypot(*fitted[0, :2])


def test_a_short_pan_stays_on_a_plane_and_places_every_frame(clip_panorama, clip_views):
    assert "plane" in repr(clip_panorama)
    assert clip_panorama.frames == list(range(30))
    assert len(clip_panorama.keyframes) < 8
    assert worst(clip_panorama, clip_views, 2) < 0.6


def test_a_wide_pan_goes_on_a_level_cylinder():
    views = [view(yaw, 9 + 2 * np.sin(yaw / 17), 2 * np.cos(yaw / 9)) for yaw in np.linspace(0, 200, 110)]
    panorama = sp.stitch(frames(views), crop=False)
    assert "cylinder" in repr(panorama)
    assert worst(panorama, views, 5) < 0.6
    ahead = [np.array([[np.sin(np.radians(v.yaw)), 0, np.cos(np.radians(v.yaw))]]) for v in views]
    horizon = np.vstack([panorama.to_panorama(i, v.see(ahead[i])) for i, v in enumerate(views)])
    assert np.ptp(horizon[:, 1]) < 0.005 * np.ptp(horizon[:, 0])
    assert np.ptp(horizon[:, 0]) == pytest.approx(TURN * 200 / 360, rel=0.02)


def test_a_vertical_pan_past_the_zenith():
    views = [view(pitch=pitch) for pitch in np.linspace(-50, 110, 90)]
    panorama = sp.stitch(frames(views), crop=False)
    assert worst(panorama, views, 4) < 1
    assert panorama.mask.shape[1] < 1.1 * SIZE[0] < panorama.mask.shape[0] / 3


@pytest.mark.parametrize("distortion", [0, 0.04])
def test_a_full_turn_closes_and_holds_nothing_twice(distortion):
    views = pan(0, 400, 161)
    panorama = sp.stitch(scenes.look(camera, distortion) for camera in views)
    assert panorama.mask.shape[1] == pytest.approx(TURN, rel=0.02)
    assert panorama.mask.all()
    points = scatter(SIZE)
    assert np.median(lengths(panorama.to_panorama(8, points) - panorama.to_panorama(152, points))) < 0.5
    steps = np.abs(np.diff(panorama.image.astype(float), axis=1, append=panorama.image[:, :1])).mean(axis=(0, 2))
    assert steps[-1] < 1.5 * steps[np.r_[:8, -9:-1]].max()


def test_a_whole_sphere_of_photos():
    lens = {"field": 80, "size": (480, 480)}
    views = [view(yaw, pitch, **lens) for pitch in (0, 45, -45) for yaw in range(0, 360, 45)]
    views += [view(0, pitch, **lens) for pitch in (90, -90)]
    panorama = sp.stitch(frames(views), crop=False)
    height, width = panorama.mask.shape
    assert "sphere" in repr(panorama)
    assert len(panorama.frames) == len(views)
    assert height == pytest.approx(width / 2, rel=0.02)
    assert panorama.mask[height // 40 : -height // 40].all()
    assert worst(panorama, views[:8]) < 1


@pytest.mark.parametrize("projection", ["plane", "cylinder", "sphere"])
@pytest.mark.parametrize("warp", ["mesh", "apap-qh", "apap", "quasi-homography", "homography"])
def test_every_warp_on_every_projection(photos, photo_views, projection, warp):
    panorama = sp.stitch(photos, projection=projection, warp=warp, lines=warp != "apap")
    assert projection in repr(panorama)
    assert worst(panorama, photo_views) < 0.5


def test_a_plane_forced_on_too_wide_a_view_names_the_remedy():
    with pytest.raises(sp.AlignmentError, match="too wide for a plane.*cylinder"):
        sp.stitch(frames(pan(0, 175, 8)), projection="plane")


def test_a_long_strip_keeps_its_scale_and_stays_straight():
    origins = [(x, 170 + round(12 * np.sin(x / 90))) for x in range(0, 2400, 14)]
    panorama = sp.stitch((window(*origin) for origin in origins), crop=False)
    miss, scale = drift(panorama, origins)
    assert len(panorama.frames) == len(origins)
    assert miss < 2.5
    assert scale == pytest.approx(1, abs=0.005)


@pytest.mark.filterwarnings("ignore:the picture has")  # layers that slide by so much cannot all meet
def test_travel_through_depth_neither_shrinks_nor_curls():
    views = [view(0, 6, position=(x, 0, 0)) for x in np.linspace(-4, 4, 41)]
    clip = [scenes.TOWN.render(camera, 1) for camera in views]
    whole, pieces = sp.stitch(clip, blend="linear"), sp.stitch(clip)
    assert len(whole.frames) == len(pieces.frames) == len(views)
    for index in (0, 20, 40):
        left, right = whole.to_panorama(index, [[0, 120], [399, 120]])
        assert right - left == pytest.approx([399, 0], abs=16)
        # Pieces squeeze what is near along the strip, so only heights keep their scale.
        rows = pieces.to_panorama(index, [[0, 120], [399, 120], [200, 20], [200, 280]])[:, 1]
        assert rows[1::2] - rows[::2] == pytest.approx([0, 260], abs=4)


def test_a_sweep_joins_its_rows():
    xs = list(range(0, 720, 16))
    origins = [(x, 0) for x in xs] + [(xs[-1], y) for y in range(0, 170, 15)] + [(x, 170) for x in xs[::-1]]
    origins += [(0, y) for y in range(170, 340, 15)] + [(x, 340) for x in xs]
    panorama = sp.stitch((window(*origin) for origin in origins), crop=False)
    assert drift(panorama, origins)[0] < 1.5
    assert panorama.mask.shape == pytest.approx((640, 1104), abs=4)


def test_going_to_and_fro_or_standing_still_adds_no_keyframes():
    one_way = frames(pan(-40, 40, 50))
    once = sp.stitch(one_way)
    often = sp.stitch((one_way + one_way[::-1] + one_way[:1] * 20) * 3)
    assert often.keyframes == once.keyframes
    assert len(often.frames) == 360


def test_the_far_end_of_a_swing_is_kept():
    one_way = frames(pan(0, 26, 20))
    assert sp.stitch(one_way + one_way[::-1], crop=False).mask.shape == pytest.approx(
        sp.stitch(one_way, crop=False).mask.shape, abs=3
    )


def test_a_blurred_frame_is_passed_over_for_a_sharp_one():
    clip = frames(pan(0, 100, 91))
    between = sp.stitch(clip).keyframes[1:-1]
    blurred = {index + offset for index in between for offset in (-1, 0)}
    keyframes = sp.stitch(cv2.blur(frame, (5, 1)) if i in blurred else frame for i, frame in enumerate(clip)).keyframes
    assert len(between) > 3
    assert not blurred & set(keyframes)


def test_bundle_adjustment_is_run_again_as_frames_arrive():
    with sp.Stitcher(threads=1) as stitcher:
        counts = [
            (stitcher.add(frame), stitcher._pipeline.ingest.mapper.graph.adjustments)[1]
            for frame in frames(pan(0, 320, 130))
        ]
    assert counts[0] == 0 < counts[80] < counts[-1] < 5


@pytest.mark.parametrize("seed", range(3))
def test_photos_in_any_order_size_and_orientation(seed):
    views = pan(0, 150, 6) + [
        view(15, 20, roll=90),
        view(75, -15, size=(300, 400), field=39),
        view(105, 18, size=(640, 480)),
    ]
    order = np.random.default_rng(seed).permutation(len(views) + 1)
    photos = [*frames(views), scenes.look(view(250))]
    with pytest.warns(sp.StitchWarning, match="overlaps no other frame"):
        panorama = sp.stitch(photos[index] for index in order)
    assert [order[index] for index in panorama.dropped] == [len(views)]
    assert worst(panorama, {place: views[index] for place, index in enumerate(order) if index < len(views)}) < 1


def test_a_frame_waits_until_it_overlaps():
    updates = list(sp.stream(frames([view(0), view(20), view(80), view(50)])))
    assert [update.status for update in updates] == ["keyframe", "keyframe", "pending", "keyframe"]
    assert updates[-1].panorama().frames == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "spoil",
    [np.zeros_like, lambda frame: cv2.blur(frame, (90, 3)), lambda frame: scenes.look(view(200))],
    ids=["hand", "blur", "cut"],
)
@pytest.mark.filterwarnings("ignore::spwarp_stream.StitchWarning")
def test_tracking_recovers_when_the_view_returns(spoil):
    views = pan(0, 90, 60)
    panorama = sp.stitch(spoil(frame) if 25 <= index < 35 else frame for index, frame in enumerate(frames(views)))
    good = {index: camera for index, camera in enumerate(views) if not 25 <= index < 35}
    assert set(good) <= set(panorama.frames)
    assert not set(panorama.keyframes) - set(good)
    assert worst(panorama, good, 3) < 1


def test_of_separate_scenes_the_largest_is_stitched():
    with pytest.warns(sp.StitchWarning, match=r"frames 0-14 \(part of a separate scene"):
        panorama = sp.stitch(frames(pan(180, 200, 15) + pan(0, 50, 30)))
    assert panorama.frames == list(range(15, 45))


@pytest.mark.parametrize(
    "places", [[np.s_[40:290, 80:320]], [np.s_[245:295], np.s_[5:55, 320:395]]], ids=["subject", "caption"]
)
@pytest.mark.filterwarnings("ignore:the picture has")  # a rim of the subject is left
def test_the_camera_follows_the_background(places):
    views, cover = pan(0, 90, 70), cv2.resize(np.random.default_rng(0).integers(0, 255, (50, 67, 3), np.uint8), SIZE)
    clip = frames(views)
    for frame in clip:
        for place in places:
            frame[place] = cover[place]
    panorama = sp.stitch(clip)
    assert len(panorama.frames) == len(views)
    # Most of these points are hidden by the subject. Following it would miss by hundreds of pixels.
    assert np.median(transfer_errors(panorama, views, 4)) < 1.5


def test_zooming_while_turning():
    views = [view(yaw, field=FIELD - 16 * np.sin(np.radians(yaw))) for yaw in np.linspace(0, 180, 110)]
    panorama = sp.stitch(frames(views))
    assert "cylinder" in repr(panorama)
    assert worst(panorama, views, 5) < 1


def test_the_reference_is_copied_exactly(clip_frames):
    panorama = sp.stitch(clip_frames, reference=11, crop=False)
    shifts = panorama.to_panorama(11, scatter(SIZE)) - scatter(SIZE)
    assert np.allclose(shifts, shifts[0].round(), atol=1e-6)
    assert np.allclose(panorama.to_frame(11, centre(SIZE) + shifts[0]), centre(SIZE))


def test_a_ring_about_a_horizontal_axis_still_closes():
    panorama = sp.stitch(np.rot90(frame) for frame in frames(pan(0, 390, 140)))
    assert panorama.mask.shape == pytest.approx((270, TURN), rel=0.1)


def test_a_narrow_lens_over_a_wide_turn_is_no_plane():
    assert "cylinder" in repr(sp.stitch(frames(pan(0, 115, 100, size=(160, 300), field=20))))


def test_a_tilted_camera_in_flight_keeps_its_scale():
    views = [view(pitch=-65, position=(100, -6, z)) for z in np.arange(0, 20, 0.4)]
    panorama = sp.stitch((scenes.TOWN.render(camera, 1) for camera in views), crop=False)
    widths = [lengths(np.diff(panorama.to_panorama(i, [[0, 150], [399, 150]]), axis=0))[0] for i in panorama.frames]
    assert "plane" in repr(panorama)
    assert max(widths) < 1.15 * min(widths)


def test_a_steady_pan_is_followed_with_no_wider_search_and_a_jerk_is_not_missed(monkeypatch):
    searches, search = [], PointSearch.elsewhere
    monkeypatch.setattr(PointSearch, "elsewhere", lambda *arguments: (searches.append(1), search(*arguments))[1])
    views = [view(0.5 * index + 3 * (index > 41), 3 + 2 * (index > 62)) for index in range(90)]
    panorama = sp.stitch(frames(views), crop=False)
    assert 2 <= len(searches) <= 4
    assert panorama.frames == list(range(90))
    assert transfer_errors(panorama, {index: views[index] for index in (*range(39, 46), *range(60, 67))}).max() < 0.6
