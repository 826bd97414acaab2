"""Each stretch of a clip gets its own motion, and harmless changes to the clip do not change it."""

import warnings

import cv2
import numpy as np
import pytest

import spwarp_stream as sp
from tools.clips import write_clip

from ..scans import sliding_scenes as sliding
from ..scenes import frames, pan, view, window

pytestmark = pytest.mark.filterwarnings("error::spwarp_stream.StitchWarning")

TRAIN_SIZE = sliding.WIDTH, sliding.HEIGHT


@pytest.fixture(scope="module")
def train():
    return sliding.passing(np.arange(sliding.WIDTH + 60, -sliding.LENGTH - 60, -21.3))[0]


def carriages(panorama):
    return len(sliding.patches(panorama.image, sliding.RED))


@pytest.mark.parametrize("train_first", [True, False])
def test_a_train_and_a_pan_in_either_order(train, train_first):
    turn = frames(pan(0, 50, 30, size=TRAIN_SIZE))
    motions = [panorama.motion for panorama in sp.stitch_all(train + turn if train_first else turn + train)]
    assert motions == (["pass", "turn"] if train_first else ["turn", "pass"])


@pytest.mark.parametrize(
    "twin",
    [lambda clip: clip[::-1], lambda clip: [frame for frame in clip for _ in range(2)], lambda clip: clip[::2]],
    ids=["reversed", "doubled", "halved"],
)
def test_a_train_is_whole_however_it_is_played(train, twin):
    panorama = sp.stitch(twin(train))
    assert (panorama.motion, carriages(panorama)) == ("pass", sliding.CARRIAGES)


def test_falling_snow_does_not_hide_a_train(train):
    rng = np.random.default_rng(0)
    flakes, speeds = rng.uniform(0, TRAIN_SIZE, (250, 2)), rng.normal((0.5, 4), (0.7, 0.8), (250, 2))
    snowy = [frame.copy() for frame in train]
    for index, frame in enumerate(snowy):
        for flake in (flakes + index * speeds) % TRAIN_SIZE:
            cv2.circle(frame, np.rint(flake * 16).astype(int).tolist(), 24, (255, 255, 255), -1, cv2.LINE_AA, 4)
    with warnings.catch_warnings(action="ignore"):  # once the train has gone, the snow hides the background
        panorama = sp.stitch(snowy)
    assert panorama.motion == "pass"
    assert panorama.image.shape[1] == pytest.approx(sp.stitch(train).image.shape[1], rel=0.06)


def test_repeated_frames_change_nothing_and_all_have_a_place():
    clip = frames(pan(0, 60, 40))
    plain, doubled = sp.stitch(clip), sp.stitch(frame for frame in clip for _ in range(2))
    assert np.array_equal(plain.image, doubled.image)
    assert doubled.frames == list(range(80))
    assert doubled.to_panorama(51, [200, 150]) == pytest.approx(plain.to_panorama(25, [200, 150]))


@pytest.mark.parametrize("kind", ["pan", "train"])
def test_asking_for_a_picture_changes_nothing(train, kind):
    clip = train if kind == "train" else frames(pan(0, 130, 60))
    with sp.Stitcher() as stitcher:
        for index, frame in enumerate(clip):
            update = stitcher.add(frame)
            if index > 35 and index % 7 == 0:
                assert update.preview().size < stitcher.panorama().image.size * 4
        assert np.array_equal(stitcher.panorama().image, sp.stitch(clip).image)


def test_a_ring_closes_although_the_lens_swings_on_an_arm():
    angles = np.radians(np.linspace(0, 385, 130))
    views = [
        view(np.degrees(a), position=(1.2 * np.sin(a), 0, 1.2 * np.cos(a)), size=(200, 350), field=35) for a in angles
    ]
    panorama = sp.stitch(frames(views))
    assert "sphere" in repr(panorama)
    assert panorama.to_panorama(0, [100, 175]) == pytest.approx(panorama.to_panorama(121, [100, 175]), abs=15)


@pytest.mark.parametrize("sweep", [0, 60], ids=["in place", "in a pan"])
def test_a_clip_that_starts_upright_stays_so_however_far_it_rolls(sweep):
    rolls = np.interp(np.arange(70), [3, 22], [0, 95])
    panorama = sp.stitch(frames([view(sweep * i / 69, i / 10, roll) for i, roll in enumerate(rolls)]), crop=False)
    top, bottom = panorama.to_panorama(0, [[200, 50], [200, 250]])
    assert abs(np.degrees(np.arctan2(*(bottom - top)))) < 3


def bubbles(length):
    """A page of white boxes with random marks, and where it is solid."""
    rng, page, solid = np.random.default_rng(1), np.zeros((length, 240, 3), np.uint8), np.zeros((length, 240, 1), bool)
    for top in range(10, length - 60, 58):
        box = np.s_[top : top + 48, (left := rng.integers(5, 80)) : left + 150]
        page[box], solid[box] = 255 - 230 * (rng.random((24, 75, 1)) < 0.2).repeat(2, 0).repeat(2, 1), True
    return page, solid


@pytest.mark.parametrize(("step", "pace"), [(9, 0), (200, 0), (8, 0.5)], ids=["chat", "screenshots", "game"])
def test_the_front_layer_of_a_screen_keeps_its_proportions(step, pace):
    (page, solid), backdrop = bubbles(1000), window(600, 20, size=(800, 240)).swapaxes(0, 1)
    tops = range(0, 601, step)
    clip = [np.where(solid[top : top + 400], page[top : top + 400], backdrop[int(pace * top) :][:400]) for top in tops]
    panorama, shown = sp.stitch(clip), np.s_[: tops[-1] + 400]
    assert panorama.motion == "scroll"
    assert np.array_equal(panorama.image * solid[shown], page[shown])


def test_a_video_of_repeating_tiles_does_not_run_away(tmp_path):
    rng = np.random.default_rng(0)
    level = np.zeros((224, 900, 3), np.uint8)
    level[160:] = np.tile(rng.integers(60, 255, (4, 4, 3), np.uint8).repeat(4, 0).repeat(4, 1), (4, 57, 1))[:, :900]
    for x in rng.choice(54, 20, replace=False):
        level[96:112, 16 * x : 16 * x + 16] = rng.integers(60, 255, (4, 4, 3)).repeat(4, 0).repeat(4, 1)
    lefts = [*range(0, 300, 4), *[300] * 30, *range(300, 600, 4)]
    clip = [level[:, left : left + 256].copy() for left in lefts]
    for index, frame in enumerate(clip):
        frame[140:160, 20 + 2 * (index % 100) :][:, :14] = 255
    panorama = sp.stitch(write_clip(tmp_path / "level.mp4", clip))
    assert (panorama.motion, panorama.image.shape[1]) == ("scroll", pytest.approx(lefts[-1] + 256, abs=3))
