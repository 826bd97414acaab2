"""Sideways travel past a far skyline, a wall and near posts, with a camera that rocks."""

import cv2
import numpy as np
import pytest

import spwarp_stream as sp
from spwarp_stream.geometry.points import centre

from .. import scenes

SIZE, TRAVEL, ROOF = (400, 260), 640, 90
POSTS = [420, 780, 1090, 1400]  # on a layer that moves twice as fast as the wall

# Pieces that fit the wall repeat the slower skyline, and the seams show there.
pytestmark = pytest.mark.filterwarnings("ignore:the picture has")


def film(places, rocking):
    pixels = np.stack(np.meshgrid(*map(np.arange, SIZE)), axis=-1) @ (1, 1j) - centre(SIZE) @ (1, 1j)
    clip = []
    for index, x in enumerate(places):
        level = pixels * np.exp(1j * np.radians(rocking) * np.sin(index / 6))

        def layer(shift, row, level=level):
            maps = (level.real + shift).astype(np.float32), (level.imag + row).astype(np.float32)
            return cv2.remap(scenes.wall(), *maps, cv2.INTER_LINEAR)

        frame = np.where(level.imag[..., None] < ROOF - SIZE[1] / 2, layer(1800 + x / 3, 270), layer(300 + x, 260))
        frame[(np.abs((level.real + 200 + 2 * x)[..., None] - POSTS) < 8).any(axis=2)] = 255, 0, 255
        clip.append(frame)
    return clip


def assert_posts_are_whole(image, count):
    pink = (image[..., 0] > 170) & (image[..., 1] < 70) & (image[..., 2] > 170)
    _, labels, stats, _ = cv2.connectedComponentsWithStats(pink.astype(np.uint8))
    posts = 1 + np.flatnonzero(stats[1:, cv2.CC_STAT_AREA] > 30)
    assert len(posts) == count
    for post in posts:
        rows, columns = np.nonzero(labels == post)
        assert np.ptp(rows) > 0.95 * len(image)
        assert 14 <= np.ptp(columns) <= 23  # 16 wide, and upright


@pytest.fixture(scope="module")
def clip():
    return film(np.linspace(0, TRAVEL, 90), rocking=5)


@pytest.fixture(scope="module")
def strip(clip):
    return sp.stitch(clip)


def test_each_post_is_there_once_upright_and_whole(strip):
    assert strip.motion == "travel"
    assert_posts_are_whole(strip.image, len(POSTS))


def test_the_strip_is_straight_and_to_scale(strip, clip):
    assert strip.frames == list(range(len(clip)))
    middles = np.vstack([strip.to_panorama(index, [centre(SIZE)]) for index in strip.frames[::4]])
    assert np.ptp(middles[:, 1]) < 0.04 * SIZE[1]
    assert strip.mask.shape[1] == pytest.approx(TRAVEL + SIZE[0], rel=0.03)


def test_its_layout_renders_it_again(strip, clip, tmp_path):
    strip.layout.save(tmp_path / "strip.layout")
    assert np.array_equal(sp.Layout.load(tmp_path / "strip.layout").render(clip).image, strip.image)


def test_upwards_and_back_again(clip):
    turned = [np.ascontiguousarray(np.rot90(frame)) for frame in clip + clip[:60:-1]]
    panorama = sp.stitch(turned)
    assert len(panorama.frames) == len(turned)
    assert_posts_are_whole(np.rot90(panorama.image, -1), len(POSTS))


def test_a_logo_is_filled_in_from_other_views(clip):
    stamped = [frame.copy() for frame in clip]
    for frame in stamped:
        frame[198:238, 304:360] = 10
        cv2.putText(frame, "TV", (310, 230), cv2.FONT_HERSHEY_SIMPLEX, 1.2, (0, 255, 0), 4)
    panorama = sp.stitch(stamped)

    def green(image):
        return np.count_nonzero((image[..., 1] > 200) & (image[..., 0] < 60))

    assert green(panorama.image) < 0.1 * green(stamped[0])
    assert panorama.mask.mean() > 0.998
    assert_posts_are_whole(panorama.image, len(POSTS))


def test_a_followed_subject_is_not_taken_for_depth():
    subject = np.random.default_rng(0).integers(0, 2, (8, 30, 1), np.uint8).repeat(8, 0).repeat(8, 1) * np.uint8(
        [255, 0, 255]
    )
    clip = [scenes.window(300 + 7 * index, size=SIZE) for index in range(90)]
    for index, frame in enumerate(clip):
        frame[120:184, 60 + index // 3 :][:, :240] = subject
    image = sp.stitch(clip).image
    shown = np.count_nonzero(image[..., 0].astype(int) - image[..., 1] > 200)
    assert 0.8 < shown / np.count_nonzero(subject[..., 0]) < 1.2
