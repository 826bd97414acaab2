import errno
import os
import re

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms

import spwarp_stream as sp
from spwarp_stream.io import array_store, output

from .. import scenes

SUFFIXES = ["jpg", "png", "webp", "tif"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_uncovered_pixels_are_transparent(tmp_path, photo_panorama, suffix):
    photo_panorama.save(tmp_path / f"a.{suffix.upper()}")
    with Image.open(tmp_path / f"a.{suffix.upper()}") as image:
        saved = np.asarray(image.convert("RGBA"), float)
    assert np.abs(saved[..., :3] - photo_panorama.image)[photo_panorama.mask].mean() <= (
        0 if suffix in ("png", "tif") else 3
    )
    assert np.array_equal(saved[..., 3] == 255, photo_panorama.mask | (suffix == "jpg"))
    assert not photo_panorama.mask.all()


@pytest.mark.parametrize("shape", [(900, 700), (900, 700, 3)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_depth_and_grey_are_kept(tmp_path, shape, dtype, masked, suffix):
    image, path = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape, dtype), tmp_path / f"a.{suffix}"
    mask = np.tri(900, 700, dtype=bool) | (not masked)
    output.write_picture(path, image, mask)
    saved = tifffile.imread(path) if suffix == "tif" else imagecodecs.png_decode(path.read_bytes())
    assert saved.dtype == dtype
    assert np.array_equal(saved, np.dstack([image, mask * np.iinfo(dtype).max]) if masked else image)


def test_deep_pixels_are_rounded_for_jpeg(tmp_path):
    for image in (np.full((8, 8), 65535, np.uint16), np.ones((8, 8))):
        output.write_picture(tmp_path / "a.jpg", image)
        assert imagecodecs.jpeg_decode((tmp_path / "a.jpg").read_bytes()).min() == 255


def test_a_large_tiff_is_a_bigtiff_in_strips(tmp_path, monkeypatch):
    monkeypatch.setattr("spwarp_stream.io.tiff_output.CLASSIC_BYTES", 1 << 20)
    output.write_picture(tmp_path / "a.tif", np.zeros((2000, 1000, 3), np.uint8))
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert file.is_bigtiff
        assert len(file.pages[0].dataoffsets) > 3


@pytest.fixture(scope="module")
def tagged(tmp_path_factory):
    folder, exif = tmp_path_factory.mktemp("tagged"), Image.Exif()
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif[274] = 3
    exif.get_ifd(0x8769).update({36867: "2024:05:31 18:02:11", 41989: 300})  # the focal length is wrong
    exif.get_ifd(0x8825)[2] = (48.0, 51.0, 30.0)
    for number, photo in enumerate(scenes.frames(scenes.pan(0, 120, 6, pitch=10))):
        Image.fromarray(photo[::-1, ::-1]).save(folder / f"{number}.jpg", exif=exif, icc_profile=profile, quality=95)
    return sp.stitch(folder, projection="sphere", scale=0.5), profile


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_metadata(tmp_path, tagged, suffix):
    panorama, profile = tagged
    panorama.save(tmp_path / f"a.{suffix}")
    with Image.open(tmp_path / f"a.{suffix}") as image:
        exif, info = image.getexif(), image.info
        assert info["icc_profile"] == profile
        assert exif[306] == "2024:05:31 18:02:11"
        assert 274 not in exif
        assert 0x8825 not in exif
    tags = {name: int(value) for name, value in re.findall(r"<GPano:(\w+)Pixels>(\d+)", info["xmp"].decode())}
    assert b"equirectangular" in info["xmp"]
    assert (tags["CroppedAreaImageHeight"], tags["CroppedAreaImageWidth"]) == panorama.mask.shape
    assert tags["FullPanoWidth"] == pytest.approx(np.pi * scenes.view().focal, rel=0.02)
    horizon = panorama.to_panorama(0, scenes.view(pitch=10).see(np.array([[0, 0, 1]])))[0, 1]
    assert tags["CroppedAreaTop"] + horizon == pytest.approx(tags["FullPanoHeight"] / 2, abs=3)


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space left"), sp.OutputError)],
)
@pytest.mark.parametrize("suffix", [*SUFFIXES, "layout"])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(
    tmp_path, monkeypatch, photo_panorama, suffix, failure, raised
):
    def fail(_):
        raise failure

    path = tmp_path / f"a.{suffix}"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        (photo_panorama.layout if suffix == "layout" else photo_panorama).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


def test_too_wide_for_the_format(tmp_path):
    with pytest.raises(sp.OutputError, match="too large for WEBP.*tif"):
        output.write_picture(tmp_path / "a.webp", np.zeros((2, 17000), np.uint8))


def test_the_store_spills_to_disk_and_reports_a_full_one(monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left")

    shelf, arrays = array_store.ArrayStore(budget=100), [np.arange(count * 6).reshape(-1, 3) for count in (1, 500, 7)]
    loaders = [shelf.put(array) for array in arrays]
    assert all(np.array_equal(load(), array) for load, array in zip(loaders, arrays, strict=True))
    monkeypatch.setattr(array_store, "write_all", fail)
    with pytest.raises(sp.OutputError, match="No space left.*TMPDIR"):
        shelf.put(arrays[1])
