"""Each place comes from the frame that shows it best, against the wall that the frames were cut from."""

import cv2
import numpy as np
import pytest

import spwarp_stream as sp

from .. import scenes
from .test_merging import shots, truth


def shaken(image):
    return cv2.blur(image, (5, 3))


def kept_detail(panorama, index, wanted):
    """By quarter of a frame: the picture's fine detail over the truth's. Frames must lie on whole pixels."""
    left, top = np.rint(panorama.to_panorama(index, np.array([[200.0, 150]]))[0] - (190, 140)).astype(int)
    shown, wanted = panorama.image[top : top + 280, left : left + 380].astype(float), wanted[10:-10, 10:-10]
    fine = [(image - cv2.GaussianBlur(image, (0, 0), 1.5)).reshape(280, 4, -1) for image in (shown, wanted)]
    return fine[0].std(axis=(0, 2)) / fine[1].std(axis=(0, 2))


@pytest.mark.parametrize(("speed", "phase"), [(2, 3), (6, 0), (6, 5), (11, 2), (17, 4)])
@pytest.mark.filterwarnings("ignore:the picture has")  # only blurred frames see the two ends
def test_a_pan_is_as_sharp_as_its_every_seventh_frame(speed, phase):
    lights = [truth(x) for x in range(700, 1300, speed)]
    panorama = sp.stitch(shots(each if i % 7 == phase else shaken(each) for i, each in enumerate(lights)), crop=False)
    sharp = range(phase, len(lights), 7)
    assert min(kept_detail(panorama, index, lights[index]).min() for index in sharp) > 0.9
    assert len(panorama.keyframes) <= 11


def test_a_sharp_pan_needs_no_more_keyframes_than_its_ground():
    assert len(sp.stitch(shots(truth(x) for x in range(700, 1300, 6))).keyframes) == 6


def test_a_place_comes_from_the_photo_that_saw_it_largest():
    wide, close = scenes.view(0, field=60), scenes.view(12, field=30)
    photos = scenes.frames([wide, close])
    panorama = sp.stitch(photos, crop=False)
    owners = panorama.layout.render([np.full((300, 400), index, np.uint8) for index in (0, 1)], labels=True).image
    x, y = np.rint(panorama.to_panorama(1, np.mgrid[40:360:20, 40:260:20].reshape(2, -1).T)).astype(int).T
    assert (owners[y, x] == 1).mean() > 0.95
