"""Cameras given as frames: seams, exposure, calibration and drift."""

import tracemalloc
from dataclasses import replace
from itertools import count, cycle, islice

import numpy as np
import pytest

import spwarp_stream as sp
from tools.rig_footage import Walker

from ..scenes import look, view
from .rigs import LEFT, RIGHT, SIZE, backdrop, coat, flicker, misfit, shot, still


@pytest.fixture(scope="module")
def layout():
    return sp.stitch_rig([still(LEFT, 1), still(RIGHT, 1)]).layout


@pytest.fixture(scope="module")
def empty(layout):
    return next(layout.play([still(LEFT, 1), still(RIGHT, 1)]))


@pytest.mark.parametrize("walker", [Walker(5, 2.6, 4), Walker(2.2, 1.1, 4)], ids=["far", "near"])
def test_a_walker_crosses_the_seam_whole_on_a_still_scene(walker):
    cameras = [shot(camera, 60, walker) for camera in (LEFT, RIGHT)]
    images = list(
        sp.stitch_rig([cameras[0], [(frame * 0.85).astype(np.uint8) for frame in cameras[1]]], projection="cylinder")
    )
    assert len(images) == 60
    assert images[0].shape[1] > 1.5 * SIZE[0]
    places = [np.nonzero(coat(image))[1].mean() / image.shape[1] for image in images]
    assert places[0] < 0.25 < 0.75 < places[-1]
    areas = np.array([coat(image).sum() for image in images])
    assert np.abs(np.diff(np.log(areas))).max() < 0.08
    assert flicker(images) < 3


def test_the_seam_stays_where_it_is(layout):
    """Stripes that only one camera has, too fine to count as a difference, show which camera each column is from."""
    stripes = np.where(np.arange(SIZE[1]) % 2, 6, 0).astype(np.uint8)[:, None, None]
    nobody = Walker(distance=-5)
    left, right = shot(LEFT, 40, nobody), shot(RIGHT, 40, nobody)
    plain = layout.play([left, right])
    marked = layout.play([[np.minimum(frame, 249) + stripes for frame in left], right])
    widths = [
        (np.abs(np.diff(a.astype(int) - b, axis=0)).mean(axis=(0, 2)) > 2.5).sum()
        for a, b in zip(marked, plain, strict=True)
    ]
    assert 0.4 * SIZE[0] < widths[0] < SIZE[0]
    assert np.ptp(widths) <= 2


def test_a_step_of_one_cameras_exposure_is_spread_out(layout, empty):
    darker = (backdrop(RIGHT) * 0.7).astype(np.uint8)
    images = list(layout.play([still(LEFT, 70), still(RIGHT, 5) + [darker] * 65]))
    ends = np.array([(image[:, :80].mean(), image[:, -80:].mean()) for image in images])
    assert np.abs(np.diff(np.log(ends), axis=0)).max() < 0.02
    assert ends[-1, 0] / ends[-1, 1] == pytest.approx(ends[0, 0] / ends[0, 1], rel=0.03)
    assert ends[-1, 0] < 0.9 * ends[0, 0]


def test_without_exposure_no_value_changes():
    darker = backdrop(RIGHT) // 2
    video = sp.stitch_rig([still(LEFT, 2), [darker] * 2], exposure=False, crop=False)
    panorama = video.layout.render([backdrop(LEFT), darker])
    x, y = panorama.to_panorama(0, [0, 0]).round().astype(int)
    *_, image = video
    assert image.shape == panorama.image.shape
    assert (image[y + 9 : y + SIZE[1] - 9, x + 9 : x + 150] == backdrop(LEFT)[9:-9, 9:150]).all()
    assert np.mean(image.any(axis=2) != panorama.mask) < 0.005


@pytest.mark.parametrize(("knocked", "turn"), [(1, {"pitch": 3.5, "roll": 1}), (0, {"pitch": 6, "yaw": 2})])
def test_a_knocked_camera_is_aligned_again(layout, empty, knocked, turn, recwarn):
    cameras = [still(LEFT, 18), still(RIGHT, 18)]
    before = (LEFT, RIGHT)[knocked]
    after = replace(
        before, pitch=turn["pitch"], yaw=before.yaw + turn.get("yaw", 0), roll=before.roll + turn.get("roll", 0)
    )
    cameras[knocked][4:] = still(after, 14)
    *_, last = layout.play(cameras)
    assert misfit(last, empty) < 1.2
    assert np.mean(last.max(axis=2) == 0) < 0.001
    assert [str(each.message)[:22] for each in recwarn] == [f"camera {knocked}: has shifted "] * ("yaw" in turn)


def test_a_camera_that_is_turned_away_is_reported(layout):
    with pytest.warns(sp.StitchWarning, match="camera 0 and camera 1 no longer match"):
        list(layout.play([still(LEFT, 100), still(RIGHT, 3) + still(view(130, size=SIZE), 97)]))


def test_three_cameras_of_any_size_and_roll_turn_together():
    def cameras(yaw):
        return [
            view(yaw + 34, roll=-4, size=(640, 480)),
            view(yaw - 34, size=SIZE),
            view(yaw, roll=180, size=(360, 240)),
        ]

    moments = [list(map(look, cameras(yaw))) for yaw in np.arange(12) * 0.8]
    video = sp.stitch_rig(zip(*moments, strict=True))
    layout, images = video.layout, list(video)
    assert images[0].shape[1] > 2 * 640  # at the scale of the finest camera
    last = layout.render(moments[-1])
    top, bottom = last.to_panorama(0, [[320, 0], [320, 479]])
    assert bottom[1] - top[1] > 400
    assert misfit(images[-1], last.image) < 1


def test_cameras_all_around_make_a_ring():
    cameras = [still(view(yaw, size=SIZE, field=85), 2) for yaw in range(0, 360, 60)]
    video = sp.stitch_rig(cameras)
    wanted = video.layout.render([camera[0] for camera in cameras]).image
    *_, image = video
    assert image.shape[1] == pytest.approx(np.pi * SIZE[0] / np.tan(np.radians(42.5)), rel=0.03)
    assert np.abs(image.astype(int) - wanted).mean(axis=(0, 2)).max() < 10


def test_calibration_waits_for_a_lens_cap_to_come_off(empty):
    capped = [np.zeros_like(backdrop(RIGHT))] * 50
    *_, last = sp.stitch_rig([still(LEFT, 90), capped + still(RIGHT, 40)])
    assert misfit(last, empty) < 1


def test_endless_cameras_are_read_as_needed_in_flat_memory():
    pulled = count()

    def endless(camera):
        return (frame for frame, _ in zip(cycle(shot(camera, 7)), pulled))

    with sp.stitch_rig([endless(LEFT), endless(RIGHT)]) as video:
        assert next(pulled) == 0
        list(islice(video, 50))
        assert next(pulled) == 2 * 50 + 1
        tracemalloc.start()
        held = [tracemalloc.get_traced_memory()[0] for _ in islice(video, 42)]
        tracemalloc.stop()
    assert max(held[-14:]) < max(held[7:21]) + 30_000
    assert list(video) == []


@pytest.mark.parametrize("kind", ["bgr", "grey", "deep", "float"])
def test_arrays_come_back_as_they_went_in(layout, empty, kind):
    convert = {
        "bgr": lambda image: image[..., ::-1],
        "grey": lambda image: image[..., 1],
        "deep": lambda image: image * np.uint16(16),
        "float": lambda image: image / np.float32(255),
    }[kind]
    cameras = [[convert(backdrop(camera))] for camera in (LEFT, RIGHT)]
    (image,), wanted = layout.play(cameras, channels="bgr" if kind == "bgr" else "rgb"), convert(empty)
    assert (image.dtype, image.shape, image.flags.c_contiguous) == (wanted.dtype, wanted.shape, True)
    assert np.abs(image.astype(float) - wanted).mean() < 0.01 * wanted.max()


def test_the_mask_keeps_a_logo_out_of_the_overlap():
    mask, frames = np.ones(SIZE[::-1], bool), [backdrop(camera).copy() for camera in (LEFT, RIGHT)]
    mask[100:130, 225:290], frames[0][100:130, 225:290] = False, (255, 0, 255)
    (image,) = sp.stitch_rig([[frame] for frame in frames], mask=mask)
    assert not coat(image).any()


def test_a_saved_layout_joins_other_recordings(layout, empty, tmp_path):
    layout.save(tmp_path / "rig.layout")
    loaded = sp.Layout.load(tmp_path / "rig.layout")
    assert (next(loaded.play([still(LEFT, 1), still(RIGHT, 1)])) == empty).all()
    with pytest.raises(sp.InputError, match="for 2 cameras, and needs a source for each, not 3"):
        loaded.play([still(LEFT, 1)] * 3)
    with pytest.raises(sp.InputError, match="camera 1 frame 0 is 100 x 240, but the layout was made for 320 x 240"):
        next(loaded.play([still(LEFT, 1), [backdrop(RIGHT)[:, :100]]]))


@pytest.mark.parametrize("wrap", [list, iter])
def test_unequal_lengths_give_the_common_part(layout, wrap):
    assert len(list(layout.play([wrap(still(LEFT, 5)), wrap(still(RIGHT, 3))]))) == 3
    with pytest.warns(sp.StitchWarning, match="camera 0 ends first, so the last .* of camera 1 are left out"):
        assert len(list(layout.play([wrap(still(LEFT, 3)), wrap(still(RIGHT, 20))]))) == 3


def test_cameras_that_do_not_overlap_are_named():
    with pytest.raises(sp.AlignmentError, match="no overlap was found between camera 0, camera 2 and camera 1"):
        next(sp.stitch_rig([still(LEFT, 2), still(view(130, size=SIZE), 2), still(RIGHT, 2)]))


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        ("left.mp4", {}, "a list of sources"),
        (["left.mp4"], {}, "at least two cameras"),
        (["left.mp4", "right.mp4"], {}, "left.mp4"),
        ([[], []], {}, "camera 0: no frames"),
        ([[], []], {"subjects": "trail"}, "subjects must be left out for a rig"),
        ([[], []], {"start": 1}, "start and end select a part of a video file"),
    ],
)
def test_bad_input_is_named(sources, options, message):
    with pytest.raises(sp.StitchError, match=message):
        next(sp.stitch_rig(sources, **options))
