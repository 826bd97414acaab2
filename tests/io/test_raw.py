"""Cameras' RAW files: developed at 16 bits, and all of a set alike."""

import sys

import numpy as np
import pytest
import tifffile
from PIL import Image

import spwarp_stream as sp
from spwarp_stream.imaging.frame import ReadLimits
from spwarp_stream.io.listing import expand
from spwarp_stream.io.raw_file import Development
from spwarp_stream.io.stills import read_still

XYZ_TO_SRGB = [3.2406, -1.5372, -0.4986, -0.9689, 1.8758, 0.0415, 0.0557, -0.204, 1.057]
WARM_LIGHT = 0.9, 1, 0.5
WHITE = 16383


def rationals(values):
    return [part for value in values for part in (round(value * 10000), 10000)]


def write_dng(path, photo, as_shot=WARM_LIGHT, exposure=1, orientation=1):
    """A 14-bit sensor with sRGB's primaries sees ``photo`` in warm light, which the camera takes for ``as_shot``."""
    signal = photo / 255
    light = np.where(signal <= 0.04045, signal / 12.92, ((signal + 0.055) / 1.055) ** 2.4) * WARM_LIGHT * exposure
    rows, columns = np.indices(photo.shape[:2])
    tags = [
        (274, "H", 1, orientation),
        (306, "s", 0, "2024:05:31 18:02:11"),
        (33421, "H", 2, (2, 2)),  # the pattern's size
        (33422, "B", 4, (0, 1, 1, 2)),  # and its colours
        (50706, "B", 4, (1, 4, 0, 0)),  # DNG's version
        (50708, "s", 0, "Test camera"),
        (50717, "I", 1, WHITE),
        (50721, "2i", 9, rationals(XYZ_TO_SRGB)),
        (50728, "2I", 3, rationals(as_shot)),
    ]
    mosaic = np.uint16(light[rows, columns, rows % 2 + columns % 2] * WHITE + 0.5)
    tifffile.imwrite(path, mosaic, photometric="cfa", extratags=tags, metadata=None)
    return path


def developed(path, development=None):
    return read_still(path, ReadLimits(np.inf), development).decode()


@pytest.fixture
def chart():
    """Patches of colour, and a white one."""
    patches = np.random.default_rng(0).integers(40, 220, (4, 5, 3))
    patches[0, 0] = 255
    return patches.repeat(16, axis=0).repeat(16, axis=1)


@pytest.fixture
def raws(tmp_path, photos):
    """The camera's automatic white balance went astray after the first."""
    (folder := tmp_path / "raws").mkdir()
    balances = WARM_LIGHT, (0.5, 1, 0.9), (1, 1, 1)
    return [write_dng(folder / f"{k}.dng", photo, balances[k]) for k, photo in enumerate(photos)]


@pytest.mark.parametrize(("name", "orientation", "turns"), [("é.DNG", 1, 0), ("a.tif", 6, -1), ("a.dng", 8, 1)])
def test_a_raw_file_is_upright_and_true_in_colour(tmp_path, chart, name, orientation, turns):
    frame = read_still(write_dng(tmp_path / name, chart, orientation=orientation), ReadLimits(np.inf))
    assert (frame.dtype, frame.metadata.captured) == (np.uint16, "2024:05:31 18:02:11")
    assert np.abs(frame.decode() / 257 - np.rot90(chart, turns))[8::16, 8::16].max() < 2


def test_the_first_file_that_can_be_read_sets_the_balance_whichever_is_asked_for_first(tmp_path, chart):
    (broken := tmp_path / "0.dng").write_bytes(b"words")
    first, second = write_dng(tmp_path / "1.dng", chart), write_dng(tmp_path / "2.dng", chart, as_shot=(0.5, 1, 0.9))
    assert np.array_equal(developed(second, Development([broken, first, second])), developed(first))
    assert np.abs(developed(second) / 257 - developed(first) / 257).mean() > 10


def test_a_dark_first_photo_brightens_the_set_and_clips_no_other(tmp_path, chart):
    dark, bright = (write_dng(tmp_path / f"{stops}.dng", chart, exposure=2.0**stops) for stops in (-2, 0))
    development = Development([dark, bright])
    shown = [developed(path, development)[8::16, 8::16] / 257 for path in (dark, bright)]
    patches = chart[8::16, 8::16]
    assert np.abs(shown[0] - patches)[patches < 80].max() < 4
    assert (shown[1] > shown[0] + 10).all()
    assert shown[1][patches < 255].max() < 250


def test_every_way_in_gives_the_same_panorama(tmp_path, raws, photo_panorama):
    panorama = sp.stitch(raws[0].parent, crop=False, threads=3)
    assert (panorama.image.dtype, panorama.frames) == (np.uint16, [0, 1, 2])
    colour, wanted = (each.image[each.mask].mean(axis=0) for each in (panorama, photo_panorama))
    assert colour / colour.mean() == pytest.approx(wanted / wanted.mean(), abs=0.02)
    with sp.Stitcher(crop=False, threads=1) as stitcher:
        for path in raws:
            stitcher.add(path)
        assert np.array_equal(stitcher.panorama().image, panorama.image)
    panorama.layout.save(tmp_path / "a.layout")
    assert np.array_equal(sp.Layout.load(tmp_path / "a.layout").render(raws).image, panorama.image)


def test_a_folders_raw_files_are_read_unless_they_have_been_developed(raws, photos):
    twins = [path.with_suffix(".jpg") for path in raws]
    Image.fromarray(photos[0]).save(twins[0])
    assert expand(raws[0].parent) == raws
    Image.fromarray(photos[1]).save(twins[1])
    assert expand(raws[0].parent) == twins[:2]


def test_without_the_extra_the_message_names_it(raws, monkeypatch):
    monkeypatch.setitem(sys.modules, "rawpy", None)
    with pytest.raises(sp.InputError, match=r"0.dng: a camera's RAW file, which needs .*spwarp-stream\[raw\]"):
        sp.stitch(raws[0].parent)


def test_a_file_that_is_cut_short_or_too_large_is_refused(raws):
    with pytest.raises(sp.LimitError, match="0.dng: 400 x 300 pixels"):
        read_still(raws[0], ReadLimits(1000))
    raws[0].write_bytes(raws[0].read_bytes()[:5000])
    with pytest.raises(sp.InputError, match=r"0.dng: a camera's RAW file that cannot be developed \([A-Z]"):
        developed(raws[0])
