"""Layouts that commit 651ae40 wrote, in version 2 of the format, keep opening and give the pictures that they gave.

Each test runs on the stored file, and on a copy that was loaded and saved again.
"""

import json
import zipfile
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import spwarp_stream as sp

from ... import scenes
from .. import readings
from ..test_layouts import AREA_TOLERANCE, POSITION_TOLERANCE
from . import cases
from .cases import FOLDER, MAKERS, PLAYED, Case, case

# Grey levels between two thumbnails. The mean allows for rounding, but not for a shift of one pixel. The largest gap
# allows for a seam that moves, but not for a piece of a subject.
MOST_MEAN_GAP, MOST_GAP = 1, 24


@dataclass
class Opened:
    name: str
    case: Case
    record: dict
    layout: sp.Layout
    panorama: sp.Panorama


@pytest.fixture(scope="module", params=["stored", "saved again"])
def load(request, tmp_path_factory):
    def load(name):
        layout = sp.Layout.load(FOLDER / f"{name}.layout")
        if request.param == "saved again":
            layout.save(copy := tmp_path_factory.mktemp(name) / "again")
            layout = sp.Layout.load(copy)
        record = json.loads((FOLDER / f"{name}.json").read_text())
        return Opened(name, case(name), record, layout, layout.render(case(name).frames))

    return load


@pytest.fixture(scope="module", params=MAKERS)
def opened(request, load):
    return load(request.param)


def assert_looks_as_stored(image, name):
    with Image.open(FOLDER / f"{name}.png") as stored:
        gaps = np.abs(readings.thumbnail(image).astype(int) - np.asarray(stored))
    assert gaps.mean() < MOST_MEAN_GAP
    assert gaps.max() < MOST_GAP


def pink_boxes(image):
    """Left, width and height of each pink patch, from left to right."""
    labels, _ = ndimage.label(np.minimum(image[..., 0], image[..., 2]).astype(int) - image[..., 1] > 128)
    return np.array(sorted((x.start, x.stop - x.start, y.stop - y.start) for y, x in ndimage.find_objects(labels)))


@pytest.mark.parametrize(
    ("name", "motion", "features"),
    [
        ("subject", "turn", {"excluding"}),
        ("pass", "pass", set()),
        ("scroll", "scroll", set()),
        ("strip", "travel", {"excluding", "pieces"}),
        ("merge", "turn", {"merges"}),
        ("rig", "turn", {"rig"}),
    ],
)
def test_each_stored_file_has_its_feature(name, motion, features):
    """Read by the format in docs/layouts.md, since a ``Layout`` does not tell."""
    with zipfile.ZipFile(FOLDER / f"{name}.layout") as archive:
        header = json.loads(archive.read("layout.json"))
        excludes = any(np.load(archive.open(f"excluded_{index}.npy")).any() for index in header["excluding"])
    assert (header["version"], header["motion"], excludes) == (2, motion, "excluding" in features)
    assert {key for key in ("excluding", "pieces", "merges", "rig") if header[key]} == features
    assert header["channels"] == case(name).options.get("channels", "rgb")
    assert header["exposure"] == case(name).options.get("exposure", "auto")


def test_the_geometry_is_as_recorded(opened):
    found, record = readings.geometry(opened.panorama, opened.case.frames), opened.record
    assert opened.panorama.motion == record["motion"]
    for key in ("shape", "frames", "keyframes", "dropped"):
        assert found[key] == record[key], key
    for key in ("to_panorama", "to_frame"):
        np.testing.assert_allclose(found[key], record[key], rtol=0, atol=POSITION_TOLERANCE, equal_nan=False)
    assert found["covered"] == pytest.approx(record["covered"], rel=AREA_TOLERANCE)


def test_the_picture_is_the_one_that_the_release_made(opened):
    assert_looks_as_stored(opened.panorama.image, opened.name)


def test_labels_follow_the_saved_seams(opened):
    areas = readings.label_areas(opened.layout, opened.case.frames)
    assert areas == pytest.approx(opened.record["label_areas"], rel=AREA_TOLERANCE)


def test_each_placed_frame_is_played(opened):
    # The warning shows that the layout is still known to be made of pieces.
    with pytest.warns(sp.StitchWarning) if opened.name == "strip" else nullcontext():
        images = list(opened.layout.play(opened.case.to_play))
    count = len(opened.case.cameras[0] if opened.case.cameras else opened.record["frames"])
    assert [list(image.shape) for image in images] == [opened.record["shape"]] * count
    if opened.name in PLAYED:
        assert_looks_as_stored(images[-1], f"{opened.name}-played")


def test_the_subject_is_there_once_and_whole(load):
    ((_, *size),) = pink_boxes(load("subject").panorama.image)
    assert size == pytest.approx(cases.FIGURE, abs=2)


def test_the_train_has_each_door_in_its_place(load):
    lefts, widths, _ = pink_boxes(load("pass").panorama.image).T
    assert np.diff(lefts) == pytest.approx(np.diff(cases.DOORS), abs=1)
    assert widths == pytest.approx(cases.DOOR_WIDTH, abs=1)


def test_the_page_is_exact_between_one_header_and_one_footer(load):
    wrong = (load("scroll").panorama.image != cases.page()).any(axis=2)
    wrong[390:392, 240:264] = False  # the release leaves two rows of the last frame's button
    assert not wrong.any()


def test_the_strip_has_each_post_once_and_whole(load):
    image = load("strip").panorama.image
    sizes = pink_boxes(image)[:, 1:]
    assert sizes == pytest.approx(np.tile([cases.POST_WIDTH, len(image)], (len(cases.POSTS), 1)), abs=2)


def test_merged_frames_take_the_noise_out(load):
    shown, covered = scenes.seen_from(load("merge").panorama, 3, cases.SIZE)
    noise = (shown - cases.without_noise(3))[ndimage.binary_erosion(covered, iterations=4)].std()
    assert noise < cases.NOISE / 2  # the mean of four frames


def test_the_merged_picture_is_saved_in_true_colours(load, tmp_path):
    panorama = load("merge").panorama
    panorama.save(tmp_path / "a.png")
    with Image.open(tmp_path / "a.png") as saved:
        assert np.array_equal(np.asarray(saved)[..., :3], panorama.image[..., ::-1])


def test_the_rig_keeps_each_cameras_values_and_needs_both(load):
    rig = load("rig")
    for index, (x, frame) in enumerate(zip((10, 240), rig.case.frames, strict=True)):
        part = np.s_[20:60, x : x + 60]  # outside the overlap
        shown, covered = scenes.seen_from(rig.panorama, index, cases.SIZE)
        assert shown[part][covered[part]].mean() == pytest.approx(frame[part][covered[part]].mean(), abs=1)
    with pytest.raises(sp.InputError):
        list(rig.layout.play(rig.case.cameras[:1]))
