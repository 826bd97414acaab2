import json
import zipfile

import numpy as np
import pytest

import spwarp_stream as sp
from spwarp_stream.geometry.points import scatter

from .. import scenes


@pytest.mark.parametrize(
    "options", [{}, {"blend": "median", "scale": 0.6}, {"projection": "sphere", "mask": np.tri(300, 400, 330)}]
)
def test_a_reloaded_layout_reproduces_the_picture_and_the_mapping(tmp_path, clip, options):
    panorama = sp.stitch(clip, **options)
    panorama.layout.save(tmp_path / "rig")
    again = sp.Layout.load(tmp_path / "rig").render(clip)
    assert np.array_equal(again.image, panorama.image)
    assert np.array_equal(again.mask, panorama.mask)
    assert (again.frames, again.keyframes) == (panorama.frames, panorama.keyframes)
    assert all(
        np.array_equal(again.to_panorama(i, scatter(scenes.SIZE)), panorama.to_panorama(i, scatter(scenes.SIZE)))
        for i in (0, 7)
    )


def test_another_band_needs_no_features(photo_panorama):
    band = photo_panorama.layout.render(np.full((3, 300, 400), 30_000, np.uint16))
    assert np.array_equal(band.mask, photo_panorama.mask)
    assert np.abs(band.image[band.mask] - 30_000.0).max() <= 1


@pytest.mark.parametrize("dtype", [np.uint8, np.int32, np.float64])
def test_labels_are_copied_and_never_blended(photo_panorama, dtype):
    squares = (np.indices((300, 400)) // 25).sum(axis=0) % 2 * 100
    labels = photo_panorama.layout.render([(squares + 7 * number).astype(dtype) for number in range(3)], labels=True)
    assert labels.image.dtype == dtype
    assert np.array_equal(labels.mask, photo_panorama.mask)
    assert np.unique(labels.image[labels.mask]).tolist() == [0, 7, 14, 100, 107, 114]
    for number, (x, y) in enumerate([(37, 162), (212, 162), (362, 137)]):
        column, row = labels.to_panorama(number, (x, y)).round().astype(int)
        assert labels.image[row, column] == squares[y, x] + 7 * number


def test_grey_labels_may_come_before_coloured_ones(photo_panorama):
    labels = [np.full((300, 400), 9, np.uint8), *[np.full((300, 400, 3), (1, 2, 3), np.uint8)] * 2]
    rendered = photo_panorama.layout.render(labels, labels=True)
    assert np.unique(rendered.image[rendered.mask], axis=0).tolist() == [[1, 2, 3], [9, 9, 9]]


def test_other_frames_must_fit(photo_panorama, photos):
    with pytest.raises(sp.InputError, match="needs frame 2"):
        photo_panorama.layout.render(photos[:2])
    with pytest.raises(sp.InputError, match="frame 0 is 400 x 200.*400 x 300"):
        photo_panorama.layout.render([photo[:200] for photo in photos])


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 3}, "version 3 is unknown"), ({"box": [0, 0, 10**6, 5]}, "damaged"), ({"keyframes": []}, "damaged")],
)
def test_an_unknown_version_or_a_wrong_header(tmp_path, photo_panorama, change, message):
    photo_panorama.layout.save(tmp_path / "good")
    with zipfile.ZipFile(tmp_path / "good") as good, zipfile.ZipFile(tmp_path / "bad", "w") as bad:
        for name in good.namelist():
            bad.writestr(
                name, json.dumps(json.loads(good.read(name)) | change) if name == "layout.json" else good.read(name)
            )
    with pytest.raises(sp.InputError, match=message):
        sp.Layout.load(tmp_path / "bad")


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-99], lambda data: data[:9000] + bytes(9) + data[9009:]]
)
def test_a_damaged_file(tmp_path, photo_panorama, damage):
    photo_panorama.layout.save(tmp_path / "rig")
    (tmp_path / "rig").write_bytes(damage((tmp_path / "rig").read_bytes()))
    with pytest.raises(sp.InputError, match="rig: not a layout, or a damaged one"):
        sp.Layout.load(tmp_path / "rig")
