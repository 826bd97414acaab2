"""Photos, folders and arrays as people have them give the panorama of the clean form."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms

import spwarp_stream as sp
from spwarp_stream.imaging.frame import ReadLimits
from spwarp_stream.io.listing import expand
from spwarp_stream.io.stills import read_still

from .. import scenes

TURN = Image.Transpose
STORED_AS = [
    None,
    TURN.FLIP_LEFT_RIGHT,
    TURN.ROTATE_180,
    TURN.FLIP_TOP_BOTTOM,
    TURN.TRANSPOSE,
    TURN.ROTATE_90,
    TURN.TRANSVERSE,
    TURN.ROTATE_270,
]


def stitched(tmp_path, photos, suffix, write):
    for number, photo in enumerate(photos):
        write(photo, tmp_path / f"{number}.{suffix}")
    return sp.stitch(tmp_path, crop=False)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(
    ("mode", "suffix"), [("RGB", "jpg"), ("L", "png"), ("P", "png"), ("RGB", "tif"), ("RGB", "webp"), ("RGB", "avif")]
)
def test_orientations(tmp_path, photos, orientation, mode, suffix):
    upright, exif, turn = Image.fromarray(photos[0][::4, ::4]).convert(mode), Image.Exif(), STORED_AS[orientation - 1]
    exif[274] = orientation
    (upright if turn is None else upright.transpose(turn)).save(
        tmp_path / f"a.{suffix}", exif=exif, quality=98
    ) if suffix != "tif" else (upright if turn is None else upright.transpose(turn)).save(tmp_path / "a.tif", exif=exif)
    pixels = read_still(tmp_path / f"a.{suffix}", ReadLimits(np.inf)).decode()
    assert np.abs(pixels - np.asarray(upright.convert("RGB"), float)).mean() < 6


@pytest.mark.parametrize(
    ("suffix", "mode", "settings"),
    [
        ("jpg", "RGB", {"progressive": True, "quality": 95}),
        ("jpg", "CMYK", {"quality": 95}),
        ("tif", "CMYK", {}),
        ("tif", "RGB", {"compression": "tiff_lzw"}),
        ("png", "P", {}),
        ("png", "RGBA", {}),
        ("webp", "RGB", {"quality": 95}),
        ("avif", "RGB", {"quality": 90, "speed": 10}),
        ("bmp", "RGB", {}),
    ],
)
def test_formats(tmp_path, photos, suffix, mode, settings):
    def write(photo, path):
        Image.fromarray(photo).convert(mode, palette=Image.Palette.ADAPTIVE).save(path, **settings)

    assert scenes.difference(stitched(tmp_path, photos, suffix, write), 1, photos[1]) < 3


@pytest.mark.parametrize("grey", [False, True])
@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_16_bits_stay_16_bits(tmp_path, photos, suffix, grey):
    deep = [(photo[..., 1] if grey else photo).astype(np.uint16) * 256 + 77 for photo in photos]

    def write(photo, path):
        tifffile.imwrite(path, photo, compression="lzw") if suffix == "tif" else path.write_bytes(
            imagecodecs.png_encode(photo)
        )

    panorama = stitched(tmp_path, deep, suffix, write)
    assert panorama.image.dtype == np.uint16
    assert panorama.image.ndim == deep[0].ndim
    assert np.array_equal(panorama.image, sp.stitch(deep, crop=False).image)
    assert len(np.unique(panorama.image)) > 5000


def test_palette_transparency_is_a_mask(tmp_path):
    image = Image.fromarray(np.eye(4, dtype=np.uint8)).convert("P")
    image.save(tmp_path / "a.png", transparency=1)
    assert np.array_equal(read_still(tmp_path / "a.png", ReadLimits(np.inf)).valid, np.eye(4) == 0)


def test_mixed_profiles_are_brought_to_the_first(tmp_path, photos):
    other = imagecodecs.cms_profile(
        "rgb", whitepoint=[0.3127, 0.329, 1], primaries=[0.7, 0.29, 1, 0.17, 0.8, 1, 0.13, 0.04, 1], gamma=1.5
    )
    for number, photo in enumerate(photos):
        image = Image.fromarray(photo)
        if number == 1:
            image = ImageCms.profileToProfile(image, ImageCms.createProfile("sRGB"), io.BytesIO(other))
            assert np.abs(np.asarray(image, float) - photo).mean() > 15
        image.save(tmp_path / f"{number}.png")
    assert scenes.difference(sp.stitch(tmp_path), 1, photos[1]) < 2


def test_a_cluttered_folder(tmp_path, photos, photo_panorama, clip):
    folder = tmp_path / "my photos [1]"
    (folder / "sub.jpg").mkdir(parents=True)
    for name, photo in zip(["-é 12:30 2.PNG", "-é 12:30 9.png", "-É 12:30 10.Png"], photos, strict=True):
        Image.fromarray(photo).save(folder / name)
    Image.fromarray(photos[0]).save(folder / "sub.jpg" / "3.png")
    for name in (".DS_Store", "._IMG_1.JPG", "Thumbs.db", "2.xmp", "2.AAE", "2.json"):
        (folder / name).write_bytes(b"\0\5\26\7")
    (folder / "-é 12:30 2.MOV").write_bytes(clip.read_bytes())
    for suffix in ("jpg", "png", "tif", "webp"):
        photo_panorama.save(folder / f"panorama.{suffix}")
    assert np.array_equal(sp.stitch(folder, crop=False).image, photo_panorama.image)


def test_patterns_are_expanded(folder):
    assert expand(str(folder / "*.png")) == expand(folder) == [folder / f"{number}.png" for number in (1, 2, 3)]


@pytest.mark.parametrize("damage", [b"", b"not a photo", "half"])
def test_one_corrupt_photo_gives_the_rest_and_a_warning(folder, photo_panorama, damage):
    (folder / "2b.png").write_bytes((folder / "2.png").read_bytes()[:40_000] if damage == "half" else damage)
    with pytest.warns(sp.StitchWarning, match="2b.png"):
        panorama = sp.stitch(folder, crop=False)
    assert (panorama.frames, list(panorama.dropped)) == ([0, 1, 3], [2])
    assert np.array_equal(panorama.image, photo_panorama.image)


def test_a_photo_past_the_limit_is_refused_from_its_header(tmp_path):
    def claim(width, height):
        header = b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0)
        (tmp_path / "big.png").write_bytes(
            b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header)) + b"\0\0\0\0IDAT"
        )
        return tmp_path / "big.png"

    with pytest.raises(sp.LimitError, match="big.png: 60000 x 60000.*--max-megapixels"):
        sp.stitch([claim(60_000, 60_000)])
    with pytest.raises(sp.InputError, match="truncated"):  # a 200 MP phone photo gets as far as its pixels
        sp.stitch([claim(16_320, 12_240)])


def refilled(photos):
    buffer = np.empty_like(photos[0])
    for photo in photos:
        buffer[:] = photo
        yield buffer
    buffer[:] = 0


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        refilled,
        lambda photos: map(Image.fromarray, photos),
        lambda photos: [np.dstack([photo, np.full(photo.shape[:2], 255, np.uint8)]) for photo in photos],
        lambda photos: [np.asfortranarray(photo[..., ::-1])[..., ::-1] for photo in photos],
        lambda photos: [np.broadcast_to(photo, photo.shape) for photo in photos],
    ],
    ids=["stack", "refilled", "pil", "rgba", "strided", "read-only"],
)
def test_arrays(photos, photo_panorama, form):
    assert np.array_equal(sp.stitch(form(photos), crop=False).image, photo_panorama.image)


def test_a_refilled_buffer_in_a_video(clip_frames, clip_panorama):
    assert np.array_equal(sp.stitch(refilled(clip_frames), crop=False).image, clip_panorama.image)


@pytest.mark.parametrize(("dtype", "top"), [(np.uint16, 65535), (">u2", 65535), (np.float32, 1), (np.float64, 1)])
def test_dtypes_come_back(photos, photo_panorama, dtype, top):
    panorama = sp.stitch([(photo / 255 * top).astype(dtype) for photo in photos], crop=False)
    assert panorama.image.dtype == np.dtype(dtype).newbyteorder("=")
    assert panorama.image[panorama.mask].mean() / top == pytest.approx(
        photo_panorama.image[photo_panorama.mask].mean() / 255, rel=0.003
    )


def test_grey_stays_grey_unless_mixed_with_colour(photos):
    greys = [photo[..., 1] for photo in photos]
    assert scenes.difference(sp.stitch(np.array(greys)), 1, greys[1]) < 1.5
    assert sp.stitch([greys[0], *photos[1:]]).image.shape[2] == 3
