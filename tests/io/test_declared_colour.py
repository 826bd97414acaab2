"""Photos that name their colour space, and hold no profile."""

import io
import struct

import numpy as np
import pytest
from PIL import ExifTags, Image, ImageCms, PngImagePlugin

from spwarp_stream.imaging.frame import ReadLimits
from spwarp_stream.io.output import write_picture
from spwarp_stream.io.stills import read_still

from .heif import write_heic
from .test_video import ffmpeg

# One green in three spaces, worked out from the standards' matrices.
IN_SRGB, IN_P3, IN_ADOBE_RGB = (60, 180, 90), (96, 178, 100), (112, 179, 96)


def flat(colour):
    return np.full((64, 64, 3), colour, np.uint8)


def adobe_jpeg(path, space=0xFFFF, index="R03", colour=IN_ADOBE_RGB):
    exif = Image.Exif()
    exif.get_ifd(ExifTags.IFD.Exif).update({ExifTags.Base.ColorSpace: space, ExifTags.IFD.Interop: {1: index}})
    Image.fromarray(flat(colour)).save(path, "JPEG", exif=exif, quality=100)


def png(path, name, content, colour=IN_P3):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(name, content)
    Image.fromarray(flat(colour)).save(path, "PNG", pnginfo=chunks)


def chromaticities(*colours):
    return struct.pack(">8I", 31270, 32900, *colours, 15000, 6000)


def avif(path):
    Image.fromarray(flat(IN_P3)).save(plain := path.with_suffix(".png"))
    tags = "scale=out_range=pc,format=yuv444p,setparams=range=pc:colorspace=smpte170m:color_primaries=12:color_trc=13"
    ffmpeg("-i", plain, "-vf", tags, "-c:v", "libaom-av1", "-cpu-used", "8", "-crf", "2", "-f", "avif", path)


WIDE = {
    "Adobe RGB by the standard": adobe_jpeg,
    "Adobe RGB by its own value": lambda path: adobe_jpeg(path, 2, "R98"),
    "HEIC": lambda path: write_heic(flat(IN_P3), path, primaries=12),
    "AVIF": avif,
    "PNG code points": lambda path: png(path, b"cICP", bytes([12, 13, 0, 1])),
    "PNG chromaticities": lambda path: png(path, b"cHRM", chromaticities(68000, 32000, 26500, 69000)),
}
PLAIN = {
    "converted since": lambda path: adobe_jpeg(path, 1, colour=IN_SRGB),
    "uncalibrated": lambda path: adobe_jpeg(path, index="R98"),
    "HEIC": lambda path: write_heic(flat(IN_SRGB), path, primaries=1),
    "PNG": lambda path: png(path, b"cHRM", chromaticities(64000, 33000, 30000, 60000)),
    "nonsense": lambda path: png(path, b"cHRM", chromaticities(0, 0, 0, 0)),
}


@pytest.mark.parametrize("kind", WIDE)
@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_named_space_is_shown_in_its_true_colours(tmp_path, kind, suffix):
    WIDE[kind](tmp_path / "photo")
    frame = read_still(tmp_path / "photo", ReadLimits(np.inf))
    write_picture(out := tmp_path / f"out.{suffix}", frame.decode(), metadata=frame.metadata)
    with Image.open(out) as picture:
        profile = io.BytesIO(picture.info["icc_profile"])
        shown = ImageCms.profileToProfile(picture, profile, ImageCms.createProfile("sRGB"))
        if suffix == "png":
            assert picture.getexif().get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.ColorSpace] == 0xFFFF
    assert shown.getpixel((32, 32)) == pytest.approx(IN_SRGB, abs=4)


@pytest.mark.parametrize("kind", PLAIN)
def test_srgb_gets_no_profile(tmp_path, kind):
    PLAIN[kind](tmp_path / "photo")
    assert read_still(tmp_path / "photo", ReadLimits(np.inf)).metadata.profile is None
