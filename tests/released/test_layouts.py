"""Layouts that release 0.1.0 wrote keep opening, and mean what they meant.

Geometry is held to what that release recorded. The picture is held to the scene, so exposure and seams may improve.
"""

import json
from dataclasses import dataclass

import numpy as np
import pytest

import spwarp_stream as sp

from .. import scenes
from . import readings
from .cases import CASES, FOLDER, Case

# Pixels: ten times the rounding of the records.
POSITION_TOLERANCE = 0.01
# Of an area: another processor may round a pixel on an outline or a seam to the other side.
AREA_TOLERANCE = 0.001
# Mean grey levels between a frame and the picture in its place. Resampling alone stays under it; a shift of one
# pixel does not.
MOST_DIFFERENCE = 3


@dataclass
class Opened:
    case: Case
    record: dict
    layout: sp.Layout
    panorama: sp.Panorama


@pytest.fixture(scope="module", params=CASES)
def opened(request, tmp_path_factory):
    name = request.param
    case, layout = CASES[name](tmp_path_factory.mktemp(name)), sp.Layout.load(FOLDER / f"{name}.layout")
    return Opened(case, json.loads((FOLDER / f"{name}.json").read_text()), layout, layout.render(case.source))


def test_the_geometry_is_as_recorded(opened):
    found, record = readings.geometry(opened.panorama, opened.case.truths), opened.record
    for key in ("shape", "frames", "keyframes", "dropped"):
        assert found[key] == record[key], key
    for key in ("to_panorama", "to_frame"):
        np.testing.assert_allclose(found[key], record[key], rtol=0, atol=POSITION_TOLERANCE, equal_nan=False)
    assert found["covered"] == pytest.approx(record["covered"], rel=AREA_TOLERANCE)


def test_the_picture_shows_the_scene(opened):
    panorama, truths = opened.panorama, opened.case.truths
    differences = [scenes.difference(panorama, index, truths[index]) for index in opened.record["keyframes"]]
    assert max(differences) < MOST_DIFFERENCE


def test_the_blend_is_the_first_pictures(opened):
    blend = opened.case.options.get("blend", "multiband")
    assert np.array_equal(opened.layout.render(opened.case.source, blend=blend).image, opened.panorama.image)


def test_labels_follow_the_saved_seams(opened):
    areas = readings.label_areas(opened.layout, opened.case.truths)
    assert areas == pytest.approx(opened.record["label_areas"], rel=AREA_TOLERANCE)


def test_a_saved_picture_has_its_place_on_the_sphere(opened, tmp_path):
    assert readings.gpano_tags(opened.panorama, tmp_path) == opened.record["gpano"]


def test_saving_again_loses_nothing(opened, tmp_path):
    opened.layout.save(tmp_path / "again")
    layout, truths = sp.Layout.load(tmp_path / "again"), opened.case.truths
    panorama = layout.render(opened.case.source)
    assert np.array_equal(panorama.image, opened.panorama.image)
    assert np.array_equal(panorama.mask, opened.panorama.mask)
    assert readings.geometry(panorama, truths) == readings.geometry(opened.panorama, truths)
    assert readings.label_areas(layout, truths) == readings.label_areas(opened.layout, truths)
    assert readings.gpano_tags(panorama, tmp_path) == opened.record["gpano"]
