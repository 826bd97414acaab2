"""The detectors beside OpenCV's, and matching against the truth."""

import cv2
import numpy as np
import pytest

from spwarp_stream.features.detect.keypoints import Keypoints, find_keypoints
from spwarp_stream.features.detect.segments import find_segments
from spwarp_stream.features.extraction import PHOTO_BUDGET, PreparedFrame
from spwarp_stream.features.match.points import match_keypoints
from spwarp_stream.features.match.two_view import match_by_appearance
from spwarp_stream.geometry.homography import project
from spwarp_stream.geometry.points import lengths
from spwarp_stream.imaging.frame import ReadLimits
from spwarp_stream.io.arrays import frame_from_array

from .. import scenes


def grey(camera):
    return cv2.cvtColor(scenes.TOWN.render(camera), cv2.COLOR_RGB2GRAY)


def described(pixels):
    return PreparedFrame(frame_from_array(pixels, "frame", ReadLimits(np.inf))).describe(True, PHOTO_BUDGET)


@pytest.mark.parametrize(("roll", "field"), [(0, 50), (40, 50), (110, 33), (180, 72)])
def test_keypoints_match_as_well_as_sifts(roll, field):
    views = scenes.view(0, size=(560, 420)), scenes.view(8, roll=roll, field=field, size=(560, 420))
    images = [grey(camera) for camera in views]

    def sift(image):
        points, descriptors = cv2.SIFT_create(600).detectAndCompute(image, None)
        return Keypoints(np.array([point.pt for point in points]), descriptors.astype(np.uint8))

    def correct(a, b):
        i, j = match_keypoints(a, b).T
        return (lengths(project(scenes.homography(*views), a.points[i]) - b.points[j]) < 2).sum()

    ours = correct(*(find_keypoints(cv2.GaussianBlur(image.astype(np.float32), (0, 0), 0.6), 600) for image in images))
    assert ours >= 0.85 * correct(*map(sift, images)) > 30


def test_segments_cover_what_lsd_finds():
    image = grey(scenes.view(size=(640, 480)))
    theirs = cv2.createLineSegmentDetector().detect(image)[0].reshape(-1, 2, 2)
    ours = find_segments(cv2.GaussianBlur(image.astype(np.float32), (0, 0), 0.6), 12)
    drawn = cv2.polylines(np.zeros_like(image), list(ours.round().astype(np.int32)), False, 1, 3)
    along = np.linspace(*theirs[lengths(theirs[:, 1] - theirs[:, 0]) > 20].swapaxes(0, 1), 9).round().astype(int)
    assert drawn[along[..., 1].clip(0, 479), along[..., 0].clip(0, 639)].mean() > 0.85


def test_noise_has_no_segments():
    noise = np.random.default_rng(0).uniform(0, 255, (300, 400)).astype(np.float32)
    assert len(find_segments(cv2.GaussianBlur(noise, (0, 0), 0.6), 12)) <= 1


def test_matches_are_true_and_keep_the_parallax():
    a, b = scenes.view(0, size=(640, 480)), scenes.view(14, size=(640, 480), position=(0.35, 0, 0))
    overlap = match_by_appearance(*(described(scenes.TOWN.render(camera)) for camera in (a, b)))
    matches = overlap.matches
    assert np.mean(lengths(scenes.TOWN.carry(matches.source, a, b) - matches.target) < 1) > 0.9
    assert np.sum(lengths(project(overlap.target_from_source, matches.source) - matches.target) > 3) > 20
    carried, (start, end) = (
        scenes.TOWN.carry(matches.source_lines.mean(axis=1), a, b),
        matches.target_lines.swapaxes(0, 1),
    )
    off_line = np.abs(((carried - start) @ (1, 1j) / ((end - start) @ (1, 1j))).imag) * lengths(end - start)
    assert len(off_line) > 80
    assert np.mean(off_line < 1.5) > 0.9


def test_different_places_do_not_match_though_their_windows_are_alike():
    assert match_by_appearance(*(described(scenes.look(scenes.view(yaw))) for yaw in (0, 115))) is None
