"""Scenes with little to hold on to, and scenes that repeat."""

import cv2
import numpy as np
import pytest

import spwarp_stream as sp

from .. import scenes
from ..textures import cut, grain, misplacement, noisy, pattern, stars

pytestmark = pytest.mark.filterwarnings("error::spwarp_stream.StitchWarning")

MARKS = [(100 + 170 * k, 80 + 47 * (k % 3)) for k in range(10)]


def walk(count, speed):
    """Places along a scene 300 pixels high, at a changing speed."""
    time = np.arange(count)
    return np.column_stack([220 + np.cumsum(speed * (1 + np.sin(time / 4) / 4)), 150 + 4 * np.sin(time / 3)])


def film(scene, places, sigma=1.0, dtype=np.uint8):
    return noisy([cut(scene, place) for place in places], sigma, dtype)


def assert_placed(panorama, places, most, **views):
    assert len(panorama.frames) == len(places)
    assert misplacement(panorama, places, **views) < most


def town():
    return scenes.wall()[200:500].mean(axis=2, dtype=np.float32)


def test_a_few_hundred_counts_are_tracked_despite_hot_pixels():
    places = walk(20, 14)
    frames = film(7400 + 1.2 * town(), places, 1.5, np.uint16)
    for frame in frames:
        frame[[20, 100, 200], [300, 50, 170]] = 60000
    assert_placed(sp.stitch(frames), places, 1)


def test_photos_at_a_tenth_of_their_brightness_are_matched(photos, photo_views):
    panorama = sp.stitch(noisy([0.1 * photo for photo in photos], 0))
    assert len(panorama.frames) == 3
    assert np.percentile(scenes.transfer_errors(panorama, photo_views), 95) < 1


def test_plaster_fainter_than_the_noise_is_tracked():
    places = walk(24, 14)
    assert_placed(sp.stitch(film(180 + 0.6 * grain((300, 900), 2.5), places)), places, 2)


@pytest.mark.parametrize("plaster", [0.6, 0], ids=["faint", "blank"])
def test_a_ring_closes_across_a_bare_wall(plaster):
    views = scenes.pan(0, 380, 96, size=(320, 200))
    pixels = np.stack(np.meshgrid(np.arange(320.0), np.arange(200.0)), axis=-1)
    wall = 185 + plaster * grain((400, 400), 2.5)

    def look(view):
        x, y, z = np.moveaxis(view.rays(pixels), -1, 0)
        around, down = np.degrees(np.arctan2(x, z)) % 360 - 150, np.degrees(np.arctan2(y, np.hypot(x, z)))
        bare = cv2.remap(wall, np.float32(200 + 6.4 * around), np.float32(200 + 6.4 * down), cv2.INTER_LINEAR)
        return np.where(np.abs(around) < 27, bare, scenes.look(view).mean(axis=2))

    panorama = sp.stitch(noisy(map(look, views)))
    assert len(panorama.frames) == len(views)
    turns = np.array([panorama.to_panorama(i, [[159.5, 99.5]])[0, 0] for i in range(96)]) / panorama.image.shape[1]
    misses = np.exp(2j * np.pi * (turns - np.linspace(0, 380, 96) / 360))
    assert np.abs(np.angle(misses / misses.mean(), deg=True)).max() < 1


@pytest.mark.parametrize(("count", "degrees"), [(170, [0, 0, 0]), (170, [0, 40, 200]), (35, [0, -70, 15])])
def test_stars_are_matched_at_any_angle(count, degrees):
    size, places = (600, 500), np.array([[420.0, 420], [1020, 430], [720, 410]])
    sky = stars((850, 1450), count * 4)
    photos = noisy([cut(sky, place, size, angle) for place, angle in zip(places, degrees, strict=True)], 3)
    assert_placed(sp.stitch(photos), places, 1.5, size=size, degrees=degrees)


def test_tiles_that_share_a_thin_strip_of_faint_grain():
    size, shuffled = (400, 320), np.random.default_rng(0).permutation(6)
    places = np.array([(220.3 + 372 * x + 2 * y, 180.6 + 296 * y - x) for y in range(2) for x in range(3)])[shuffled]
    scene, light = 120 + 3 * grain((680, 1200), 2), np.linspace(0.9, 1.1, 400)
    assert_placed(sp.stitch(noisy([cut(scene, place, size) * light for place in places])), places, 3, size=size)


@pytest.mark.parametrize("kind", ["stars", "grain"])
def test_unrelated_photos_are_not_linked_by_what_the_sensor_adds_to_all(kind):
    shape = 300, 400
    if kind == "stars":
        photos = [stars(shape, 100, seed) + stars(shape, 15, 9, sigma=0.6) for seed in range(5)]
    else:
        photos = [120 + 4 * grain(shape, 2, seed) + 2 * grain(shape, 1.5, 9) for seed in range(5)]
    with pytest.raises(sp.AlignmentError, match="no two frames overlap"):
        sp.stitch(noisy(photos))


@pytest.mark.parametrize(("period", "rows"), [(50, 300), (40, 20), (16, 12)], ids=["shelf", "bricks", "mosaic"])
def test_a_pattern_is_followed_at_more_than_half_a_period_a_frame_and_past_dropped_frames(period, rows):
    places = np.delete(walk(24, 30), [9, 17, 18], axis=0)
    assert_placed(sp.stitch(film(pattern((300, 1300), period, rows, MARKS[:7]), places)), places, 1)


def test_shuffled_photos_of_a_shelf_find_their_own_repeats():
    places = np.array([(220.0 + 190 * k, 150 + 3 * k) for k in (0, 3, 1, 5, 2, 4)])
    assert_placed(sp.stitch(film(pattern((300, 1500), 50, 300, MARKS[:8]), places)), places, 1)


def test_a_turn_past_a_brick_wall_that_is_seen_at_a_slant():
    wall = pattern((700, 2400), 44, 22, [(100 + 170 * k, 180 + 77 * (k % 3)) for k in range(13)])
    views, pixels = scenes.pan(-32, 32, 20), np.stack(np.meshgrid(*map(np.arange, scenes.SIZE)), axis=-1)
    places = (np.float32(rays[..., :2] / rays[..., 2:] * 430 + (1200, 300)) for rays in (v.rays(pixels) for v in views))
    panorama = sp.stitch(noisy(cv2.remap(wall, where, None, cv2.INTER_LINEAR) for where in places))
    assert len(panorama.frames) == len(views)
    assert np.percentile(scenes.transfer_errors(panorama, views, step=2), 95) < 1


def test_a_pattern_with_nothing_unique_draws_a_warning():
    with pytest.warns(sp.StitchWarning, match="the scene repeats"):
        sp.stitch(film(pattern((300, 900), 50, 300), walk(12, 30)))


def test_steady_motion_carries_on_from_the_one_unique_mark():
    places = walk(24, 30)
    assert_placed(sp.stitch(film(pattern((300, 1300), 50, 300, [(200, 100)]), places)), places, 1)
