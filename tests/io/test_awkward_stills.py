"""A photo in a less usual form gives the pixels of its plain twin, or one line that names the cause."""

import io
import subprocess
from dataclasses import replace

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

import spwarp_stream as sp
from spwarp_stream.imaging.frame import Metadata, ReadLimits
from spwarp_stream.io import heif_file
from spwarp_stream.io.listing import expand, without_companions
from spwarp_stream.io.output import write_picture
from spwarp_stream.io.stills import read_still
from tools.clips import ffmpeg_command

from .. import scenes
from .heif import write_heic
from .test_video import hdr


def read(path, labels=False):
    return read_still(path, ReadLimits(np.inf, labels))


def difference(path, twin):
    """In levels of 255."""
    pixels = read(path).decode()
    assert pixels.shape == np.atleast_3d(twin).shape
    return np.abs(pixels * (255 / np.iinfo(pixels.dtype).max) - np.atleast_3d(twin)).mean()


@pytest.fixture
def photo(photos):
    return photos[1][100:228, 100:276]


def deep(*bands):
    return np.dstack(bands).squeeze() * np.uint16(257)


def veiled(photo):
    return np.dstack([photo, np.full(photo.shape[:2], 255)]) * 0.7


GREY = {"photometric": "minisblack", "planarconfig": "contig"}
# For each form: whether it is grey, its samples from the twin's, and how they are declared.
TIFFS = {
    "white is zero": (True, lambda p: ~deep(p), {"photometric": "miniswhite"}),
    "white is zero, 8 bits": (True, lambda p: ~p, {"photometric": "miniswhite"}),
    "grey and alpha": (True, lambda p: deep(p, p | 255), GREY | {"extrasamples": ["unassalpha"]}),
    "signed": (True, lambda p: np.int32(deep(p)), {}),
    "float": (False, lambda p: np.float32(p / 255), {}),
    "big-endian BigTIFF": (False, deep, {"bigtiff": True, "byteorder": ">"}),
    "planar": (False, lambda p: np.moveaxis(p, 2, 0), {"planarconfig": "separate"}),
    "tiled": (False, deep, {"tile": (64, 64)}),
    "infrared": (False, lambda p: deep(p, p[..., 1]), {"extrasamples": ["unspecified"]}),
    "five bands": (False, lambda p: np.dstack([p, p[..., :2]]), {"extrasamples": ["unspecified"] * 2}),
    "premultiplied": (False, lambda p: np.uint16(veiled(p) * 257), {"extrasamples": ["assocalpha"]}),
    "premultiplied float": (False, lambda p: np.float32(veiled(p) / 255), {"extrasamples": ["assocalpha"]}),
    "JPEG 2000": (False, np.asarray, {"compression": "jpeg2000"}),
    "LERC": (False, np.asarray, {"compression": "lerc"}),
    "WebP": (False, np.asarray, {"compression": "webp", "compressionargs": {"lossless": True}}),
}


@pytest.mark.parametrize("name", TIFFS)
def test_tiff(tmp_path, photo, name):
    grey, samples, settings = TIFFS[name]
    twin = photo[..., 1] if grey else photo
    tifffile.imwrite(tmp_path / "a.tif", samples(twin), **{"photometric": None if grey else "rgb"} | settings)
    assert difference(tmp_path / "a.tif", twin) < 0.05
    assert read(tmp_path / "a.tif").valid is None


def test_a_tiff_of_twelve_bits(tmp_path, photo):
    """Packed here, since an older imagecodecs only unpacks."""
    values = np.uint16(photo[..., 1] * (4095 / 255) + 0.5)
    bits = (values[..., None] >> np.arange(11, -1, -1) & 1).reshape(len(photo), -1)
    tifffile.imwrite(tmp_path / "a.tif", np.packbits(bits, axis=1), metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages[0].tags["ImageWidth"].overwrite(photo.shape[1])
        file.pages[0].tags["BitsPerSample"].overwrite(12)
    assert difference(tmp_path / "a.tif", photo[..., 1]) < 0.05


def test_a_tiff_of_jpeg_is_turned_once(tmp_path, photo):
    turned = [(274, "H", 1, 3, True)]
    tifffile.imwrite(tmp_path / "a.tif", photo[::-1, ::-1], compression="jpeg", extratags=turned)
    assert difference(tmp_path / "a.tif", photo) < 4


@pytest.mark.parametrize("marked", [0, 1])
def test_a_tiffs_thumbnail_is_passed_over(tmp_path, photo, marked):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(photo[::4, ::4], subfiletype=marked)
        file.write(photo)
    assert difference(tmp_path / "a.tif", photo) == 0


def test_wide_integers_are_labels_and_no_picture(tmp_path):
    labels = np.arange(-6, 6).reshape(3, 4) << 40
    tifffile.imwrite(tmp_path / "a.tif", labels, photometric="minisblack")
    assert np.array_equal(read(tmp_path / "a.tif", labels=True).decode()[..., 0], labels)
    with pytest.raises(sp.InputError, match="int64 values do not lie in 0..65535"):
        read(tmp_path / "a.tif")


@pytest.mark.parametrize("name", ["a.dng", "a.NEF", "renamed.tif", "no-extension"])
def test_a_raw_file_does_not_give_its_preview(tmp_path, photo, name):
    with tifffile.TiffWriter(tmp_path / name) as file:
        file.write(photo[::2, ::2], subfiletype=1, subifds=1)
        file.write(deep(photo[..., 1]), photometric="cfa")
    assert expand(tmp_path if "." in name else tmp_path / name) == [tmp_path / name]
    assert read(tmp_path / name).decode().shape[:2] == photo.shape[:2]


@pytest.mark.parametrize("bits", [10, 12])
def test_few_bits_in_sixteen_keep_their_values_and_show_in_a_jpeg(tmp_path, photos, photo_panorama, bits):
    gain = (2**bits - 1) / 255
    panorama = sp.stitch([np.uint16(photo * gain + 0.5) for photo in photos], crop=False)
    brightness = photo_panorama.image.mean()
    assert panorama.image.mean() / gain == pytest.approx(brightness, rel=0.02)
    panorama.save(tmp_path / "a.jpg")
    assert read(tmp_path / "a.jpg").decode().mean() == pytest.approx(brightness, rel=0.15)


@pytest.mark.parametrize("name", ["all.tif", "all.png", "all.webp"])
def test_the_pages_of_a_lone_file_are_its_frames(tmp_path, photos, photo_panorama, name):
    first, *others = map(Image.fromarray, photos)
    first.save(tmp_path / name, save_all=True, append_images=others, lossless=True, method=0)
    assert np.array_equal(sp.stitch(tmp_path / name, crop=False).image, photo_panorama.image)
    others[0].save(tmp_path / "next.bmp")
    with pytest.warns(sp.StitchWarning, match=f"{name}: only the first of its 3 pages"):
        assert sp.stitch(tmp_path).frames == [0, 1]


@pytest.mark.parametrize("settings", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
def test_a_jpeg_may_lack_its_end_marker_but_no_pixels(tmp_path, photo, settings):
    Image.fromarray(photo).save(whole := io.BytesIO(), "JPEG", **settings)
    (tmp_path / "a.jpg").write_bytes(whole.getvalue()[:-2])
    assert difference(tmp_path / "a.jpg", np.asarray(Image.open(whole))) == 0
    for missing in (8, 300, 1500):
        (tmp_path / "a.jpg").write_bytes(whole.getvalue()[:-missing])
        with pytest.raises(sp.InputError, match="a.jpg: cannot be read"):
            read(tmp_path / "a.jpg")


@pytest.mark.parametrize("at_the_end", [False, True])
def test_a_png_with_megabytes_of_xmp(tmp_path, photo, at_the_end):
    (text := PngImagePlugin.PngInfo()).add_itxt("XML:com.adobe.xmp", "history " * 300_000, zip=True)
    Image.fromarray(photo).save(saved := io.BytesIO(), "PNG", pnginfo=text)
    data = saved.getvalue()
    if at_the_end:
        start, end = data.index(b"iTXt") - 4, data.index(b"IDAT") - 4
        data = data[:start] + data[end:-12] + data[start:end] + data[-12:]
    (tmp_path / "a.png").write_bytes(data)
    assert difference(tmp_path / "a.png", photo) == 0


@pytest.mark.parametrize("transfer", ["smpte2084", "arib-std-b67"])
def test_an_hdr_avif_is_tone_mapped(tmp_path, photo, transfer):
    photo = photo // 3 * 2  # below the knee of the curve
    tags = f"scale=out_color_matrix=bt2020,format=yuv444p10le,setparams=color_trc={transfer}:color_primaries=bt2020"
    words = f"-f rawvideo -pix_fmt rgb48le -s 176x128 -i - -vf {tags}:colorspace=bt2020nc -cpu-used 8 -crf 2".split()
    signal = np.rint(hdr(photo, transfer) * 65535).astype("<u2")
    subprocess.run(ffmpeg_command(*words, tmp_path / "a.avif"), input=signal.tobytes(), check=True)
    assert np.abs(signal / 257 - photo).mean() > 9
    assert difference(tmp_path / "a.avif", photo) < 3


@pytest.mark.parametrize("tiles", [False, True])
def test_heic_with_a_turn_tags_and_alpha(tmp_path, photo, tiles):
    exif, profile, opaque = Image.Exif(), imagecodecs.cms_profile("adobergb"), np.tri(128, 176, dtype=bool)
    exif[274] = 6  # an iPhone states its turn twice
    exif.get_ifd(0x8769).update({36867: "2024:05:31 18:02:11", 36881: "+02:00", 41989: 26})
    write_heic(photo, tmp_path / "a.heic", tiles, 3, exif, profile, np.uint8(opaque * 255))
    frame = read(tmp_path / "a.heic")
    assert difference(tmp_path / "a.heic", np.rot90(photo, 3)) < 3.5
    assert np.array_equal(frame.valid, np.rot90(opaque, 3))
    wanted = Metadata(profile, "2024:05:31 18:02:11+02:00", pytest.approx(26 / 21.63), has_full_chroma=False)
    assert replace(frame.metadata, camera={}, photo=None) == wanted


def test_heic_of_ten_bits_with_its_index_last(tmp_path, photo):
    write_heic(photo, tmp_path / "a.heic", pixel_format="yuv420p10le", index_last=True)
    assert read(tmp_path / "a.heic").dtype == np.uint16
    assert difference(tmp_path / "a.heic", photo) < 3.5


def test_an_ffmpeg_that_gives_one_tile_is_noticed(tmp_path, photo, monkeypatch):
    write_heic(photo, tmp_path / "a.heic", tiles=True)
    opening = heif_file.input_arguments
    monkeypatch.setattr(heif_file, "input_arguments", lambda path: [*opening(path), "-map", "0:0"])
    with pytest.raises(sp.InputError, match="a.heic: ffmpeg gave only a part of it"):
        read(tmp_path / "a.heic")


def test_heic_beside_live_photo_clips(tmp_path, photos, clip):
    for number, photo in enumerate(photos):
        write_heic(photo, tmp_path / f"{number}.HEIC")
        (tmp_path / f"{number}.MOV").write_bytes(clip.read_bytes())
    for source in (tmp_path, sorted(tmp_path.iterdir())):
        panorama = sp.stitch(source, crop=False)
        assert panorama.frames == [0, 1, 2]
        assert scenes.difference(panorama, 1, photos[1]) < 3.5


@pytest.mark.parametrize("is_whole_file", [True, False])
def test_a_heic_with_a_clip_in_it_gives_its_photo(tmp_path, photo, clip, is_whole_file):
    write_heic(photo, path := tmp_path / "a.heic", tiles=True)
    alone, movie = read(path).decode(), clip.read_bytes()
    path.write_bytes(
        path.read_bytes() + (movie + b"a trailer" if is_whole_file else movie[int.from_bytes(movie[:4]) :])
    )
    assert np.array_equal(read(path).decode(), alone)


@pytest.mark.parametrize(
    ("wanted", "extra"),
    [
        ("PXL_1.MP.jpg PXL_2.MP.jpg", "PXL_1.MP PXL_2.MP~2 PXL_2.MP.mp4 PXL_1.dng"),
        ("PXL_1.RAW-01.MP.COVER.jpg", "PXL_1.RAW-02.ORIGINAL.dng"),
        ("1.DNG 2.DNG", "1.MOV 2.DNG.xmp"),
        ("10.30.jpg 10.31.mp4 pan.left.jpg pan.right.mp4", ""),
    ],
)
def test_the_other_files_of_a_phones_shot_are_passed_over(tmp_path, wanted, extra):
    wanted, extra = ([tmp_path / name for name in names.split()] for names in (wanted, extra))
    for path in wanted + extra:
        path.write_bytes(b"words")
    assert without_companions(extra + wanted) == wanted


def test_what_a_shells_star_adds_is_passed_over(tmp_path, photo):
    wanted = [tmp_path / name for name in ("1.jpg", "2.jpg", "clip.mp4", "own.mp4", "own.jpg")]
    extra = [tmp_path / name for name in ("1.xmp", "1.CR2", "2.AAE", "2.jpg.json", "2.MOV", "Thumbs.db", "clip.SRT")]
    for path in wanted + extra:
        path.write_bytes(b"words")
    write_picture(tmp_path / "own.jpg", photo)
    assert without_companions(extra + wanted) == wanted
    assert without_companions(extra[:1]) == extra[:1]


@pytest.mark.parametrize("pattern", ["Trip [2024]/*.jpg", "Trip [2024]/[12].jpg", "*[2024]/?.jpg"])
def test_brackets_in_a_folders_name(tmp_path, pattern):
    (folder := tmp_path / "Trip [2024]").mkdir()
    files = [folder / "1.jpg", folder / "2.jpg"]
    for path in files:
        path.touch()
    assert expand(str(tmp_path / pattern)) == files


@pytest.mark.parametrize("unknown", ["    :  :     :  :  ", "0000:00:00 00:00:00", ""])
def test_an_unknown_date_does_not_hide_a_known_one(tmp_path, photos, unknown):
    for number, date in enumerate((unknown, "2024:05:31 18:02:11")):
        (exif := Image.Exif()).get_ifd(0x8769)[36867] = date
        Image.fromarray(photos[number]).save(tmp_path / f"{number}.jpg", exif=exif)
    sp.stitch(tmp_path).save(tmp_path / "out.jpg")
    assert read(tmp_path / "out.jpg").metadata.captured == "2024:05:31 18:02:11"
