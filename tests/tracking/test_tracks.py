"""One record for each frame: tracks that outlive keyframes, their layers, and what the history makes of them."""

import cv2
import numpy as np
import pytest

from spwarp_stream.features.extraction import PreparedFrame
from spwarp_stream.geometry.flow_fit import count_companions, find_motion, refine_motion
from spwarp_stream.geometry.homography import centre_shift, project
from spwarp_stream.geometry.points import scatter
from spwarp_stream.imaging.frame import ReadLimits
from spwarp_stream.io.arrays import frame_from_array
from spwarp_stream.tracking.expansion import _best_runs
from spwarp_stream.tracking.frame_meter import FrameMeter
from spwarp_stream.tracking.history import FrameHistory

from ..scenes import SIZE, window
from ..segmentation.props import paste, patchwork


def prepared(image):
    return PreparedFrame(frame_from_array(image, "", ReadLimits(1e7)))


def measured(images):
    history = FrameHistory()
    meter = FrameMeter(history)
    return [meter.measure(index, prepared(image)) for index, image in enumerate(images)], history


def test_a_track_keeps_its_id_and_its_place_in_the_scene_from_anchor_to_anchor():
    records, _ = measured(window(700 + 6 * index) for index in range(40))
    first, last = records[0].tracks, next(record for record in records[::-1] if record.is_complete)
    assert len({record.tracks.anchor for record in records}) > 2
    _, early, late = np.intersect1d(first.ids, last.tracks.ids[last.tracks.found], return_indices=True)
    moved = last.tracks.points[last.tracks.found][late] - first.points[early]
    assert len(moved) > 30
    assert np.abs(moved - (-6 * last.index, 0)).max() < 0.5


def test_a_steady_pan_is_mostly_followed_on_a_few_tracks():
    records, _ = measured(window(700 + 2 * index) for index in range(60))
    assert np.mean([record.is_complete for record in records]) < 0.45
    assert np.abs([np.subtract(centre_shift(record.step, SIZE), (-2, 0)) for record in records[1:]]).max() < 0.1


def test_a_followed_subject_is_a_layer_of_its_own():
    subject = patchwork((120, 120))
    records, _ = measured(paste(window(700 + 6 * index), subject, 140, 90) for index in range(20))
    tracks = next(record for record in records[::-1] if record.is_complete).tracks
    inside = (np.abs(tracks.points - (200, 150)) < 50).all(axis=1)
    outside = (np.abs(tracks.points - (200, 150)) > 70).any(axis=1)
    assert np.count_nonzero(tracks.found & inside) >= 10
    assert tracks.foreign[tracks.found & inside].all()
    assert tracks.foreign[tracks.found & outside].mean() < 0.03  # a few have just been dragged by its edge


def test_what_comes_into_view_later_does_not_become_the_scene():
    scene, lorry = window(700), patchwork((900, 210))
    records, _ = measured(paste(scene.copy(), lorry, 400 - 12 * index, 90) for index in range(60))
    assert max(record.ground for record in records) < 0.001
    assert all(record.step is not None for record in records[1:])


def test_a_fast_roll_is_tracked():
    scene = window(600, 20, size=(600, 600))
    turns = (cv2.getRotationMatrix2D((300, 300), 10 * index, 1) - [[0, 0, 100], [0, 0, 150]] for index in range(6))
    records, _ = measured(cv2.warpAffine(scene, turn, SIZE) for turn in turns)
    angles = [np.degrees(np.arctan2(record.step[0, 1], record.step[0, 0])) for record in records[1:]]
    assert angles == pytest.approx([10] * 5, abs=0.2)


def test_a_cut_is_not_tracked():
    records, _ = measured(window(x) for x in [*range(700, 760, 6), *range(1500, 1530, 6)])
    assert [record.index for record in records if record.step is None] == [0, 10]


def test_a_repeat_is_told_from_a_slow_frame():
    meter = FrameMeter(FrameHistory())
    meter.measure(0, prepared(window(700)))
    nudged = cv2.warpAffine(window(700), np.array([[1, 0, 0.25], [0, 1, 0]]), SIZE, borderMode=cv2.BORDER_REPLICATE)
    assert [meter.is_repeat(prepared(image)) for image in (window(700), nudged)] == [True, False]


@pytest.mark.parametrize(
    ("places", "is_clip", "may_be_burst"),
    [(range(700, 900, 8), True, False), ([700, 702, 699, 701, 700], True, True), (range(300, 1500, 200), False, True)],
    ids=["pan", "burst", "photos"],
)
def test_the_kind_of_input(places, is_clip, may_be_burst):
    _, history = measured(map(window, places))
    assert (history.is_clip, history.may_be_burst) == (is_clip, may_be_burst)


def test_a_layer_is_fitted_alone_and_in_any_order():
    points, truth = scatter(SIZE, 120), np.array([[1.01, 0.02, -9], [-0.02, 1.01, 4], [2e-5, 0, 1]])
    other = points[:, 1] > 200
    landed = np.where(other[:, None], points + (6, 0), project(truth, points))
    shape = np.array([[1.01, 0.017, 0], [-0.017, 1.01, 0], [0, 0, 1]])
    fit = find_motion(points, landed, np.ones(120), shape, SIZE, 1.5)
    assert np.array_equal(fit.misses < 0.1, ~other)
    backwards = find_motion(points[::-1], landed[::-1], np.ones(120), shape, SIZE, 1.5)
    assert project(backwards.homography, points) == pytest.approx(project(fit.homography, points), abs=1e-6)
    near_other = np.array([[1, 0, 5.5], [0, 1, 0.3], [0, 0, 1]])
    assert np.array_equal(refine_motion(points, landed, np.ones(120), near_other, SIZE, 1.5).misses < 0.1, other)


def test_companions_beside_a_plain_count():
    rng = np.random.default_rng(0)
    points, flow = rng.uniform(0, 100, (60, 2)), rng.normal(0, 2, (60, 2))
    among, asked = rng.random((2, 60)) < 0.7
    distances, gaps = (np.linalg.norm(each[:, None] - each, axis=2) for each in (points, flow))
    near = (distances < 30) & among & asked[:, None] & ~np.eye(60, dtype=bool)
    alike = gaps < 1.5 + 0.03 * distances
    expected = np.column_stack([(near & alike).sum(axis=1), (near & ~alike).sum(axis=1)])
    assert np.array_equal(count_companions(points, flow, among, asked, 30, 1.5), expected)


def test_a_stretch_must_pay_for_its_switches():
    scores, costs = [-1, 0.3, -1, 2, -0.3, 2, -1, 0.3], [0.25] * 8 + [0]
    assert _best_runs(scores, costs) == [range(3, 6), range(7, 8)]
