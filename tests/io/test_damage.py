"""Whatever the library parses itself ends in a result or a StitchError, however it is damaged."""

import contextlib
import io
import json
import re
import zipfile

import numpy as np
import pytest
import tifffile
from hypothesis import example, given, settings
from hypothesis import strategies as st
from PIL import Image
from PIL.TiffImagePlugin import IFDRational

import spwarp_stream as sp
from spwarp_stream.imaging.frame import ReadLimits
from spwarp_stream.io.decoding import decoding_arguments
from spwarp_stream.io.ffmpeg import first_error, input_arguments, run_ffmpeg
from spwarp_stream.io.heif_file import HeifFile
from spwarp_stream.io.probe import parse_description
from spwarp_stream.io.stills import read_still
from spwarp_stream.io.tags import exif_block, exif_values, parse_tags
from spwarp_stream.options import Options

from .heif import write_heic

NUMBERS = st.sampled_from([0, -1, 1, 0.5, 2**31, 10**30, 10**400, 1e300, 1e-300, np.inf, np.nan])
SCALARS = NUMBERS | st.none() | st.booleans() | st.text(max_size=4)
VALUES = SCALARS | st.lists(SCALARS | st.integers(-9, 2000), max_size=4) | st.just({"a": 1})
# Where, as a share of the length; how many bytes to take out; what to put in.
EDITS = st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 4), st.binary(max_size=4)), min_size=1, max_size=4)


def damaged(data, edits, within=None):
    for place, removed, inserted in edits:
        at = place * (within or len(data)) // 10_000
        data = data[:at] + inserted + data[at + (len(inserted) if place % 4 else removed) :]
    return data


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("damage")


@pytest.fixture(scope="module")
def members(scratch, clip_frames):
    sp.stitch(clip_frames[:12], projection="sphere", scale=0.3).layout.save(scratch / "good")
    with zipfile.ZipFile(scratch / "good") as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def load(scratch, members):
    with zipfile.ZipFile(scratch / "odd", "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return sp.Layout.load(scratch / "odd")


def use(scratch, members, frames):
    with contextlib.suppress(sp.StitchError):
        panorama = load(scratch, members).render(frames)
        panorama.save(scratch / "a.jpg")
        assert panorama.to_panorama(panorama.frames[-1], [[1, 2]]).shape == (1, 2)


def with_header(members, **fields):
    return members | {"layout.json": json.dumps(json.loads(members["layout.json"]) | fields)}


@settings(max_examples=120)
@given(data=st.data())
def test_a_layouts_header(scratch, members, clip_frames, data):
    header = json.loads(members["layout.json"])
    name, value = data.draw(st.sampled_from(sorted(header))), data.draw(VALUES)
    if isinstance(header[name], list) and header[name] and data.draw(st.booleans()):
        value = [value, *header[name][1:]]
    use(scratch, with_header(members, **{name: value}), clip_frames)


@settings(max_examples=100)
@given(data=st.data())
def test_a_layouts_arrays(scratch, members, clip_frames, data):
    name = data.draw(st.sampled_from(sorted(members.keys() - {"layout.json"})))
    changes = [
        lambda a: a[:0],
        lambda a: a[:1],
        lambda a: a[..., :1],
        lambda a: a[None],
        lambda a: a.T,
        lambda a: a[::-1],
        lambda a: a * 0,
        lambda a: -a,
        lambda a: a * 1e30,
        lambda a: a * 30,
        lambda a: a.astype(complex),
        lambda a: a.astype(str),
        lambda a: a.astype(a.dtype.newbyteorder()),
    ]
    with np.errstate(all="ignore"):
        np.save(changed := io.BytesIO(), data.draw(st.sampled_from(changes))(np.load(io.BytesIO(members[name]))))
    content = data.draw(st.just(changed.getvalue()) | EDITS.map(lambda edits: damaged(members[name], edits, 128)))
    use(scratch, members | {name: content}, clip_frames)


def test_a_small_layout_that_claims_to_be_huge(scratch, members):
    side, header = 200_000, io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "|i1", "fortran_order": False, "shape": (side, side)})
    with pytest.raises(sp.InputError, match="damaged"):
        load(scratch, members | {"owners.npy": header.getvalue()})
    with pytest.raises(sp.LimitError, match="canvas of 200000 x 200000"):
        load(scratch, with_header(members, canvas=[side, side], box=[0, 0, side, side]))
    for fields in ({"canvas": [np.inf, 500]}, {"times": ["a", "b"]}):
        with pytest.raises(sp.InputError, match="damaged"):
            load(scratch, with_header(members, **fields))


@pytest.fixture(scope="module")
def description(clip):
    text = run_ffmpeg(input_arguments(clip)).stderr
    tags = b"    Metadata:\n      creation_time   : 2024-05-31T22:30:00.000000Z\n      rotation of -90.00 degrees\n"
    text = text[text.index(b"  libavformat") :].replace(b"400x300", b"400x300 [SAR 4:3 DAR 16:9]")
    return text.replace(b"(default)\n", b"(default)\n" + tags)


@settings(max_examples=400)
@given(edits=EDITS, which=st.integers(0, 999), number=st.sampled_from([b"0", b"", b".", b"1.2.3", b"9" * 5000]))
def test_ffmpegs_messages(description, edits, which, number):
    numbers = list(re.finditer(rb"[\d.]+", description))
    start, end = numbers[which % len(numbers)].span()
    text = damaged(description[:start] + number + description[end:], edits)
    assert first_error(text).isprintable()
    with contextlib.suppress(sp.InputError):
        info = parse_description(text, b"", "a.mp4")
        assert min(info.size) > 0
        assert np.isfinite([info.seconds or 0, info.rate or 0]).all()
        assert "-vf" in decoding_arguments([], info, Options(), seekable=True)


NAMES = "DateTime DateTimeOriginal OffsetTimeOriginal FocalLengthIn35mmFilm Orientation Software DocumentName".split()


@settings(max_examples=300)
@example({"Orientation": IFDRational(1, 0), "FocalLengthIn35mmFilm": IFDRational(1, 0)}, None)
@given(
    st.dictionaries(st.sampled_from(NAMES), VALUES | st.binary() | st.from_regex(r"\A(\d{1,4}[: ]){6}\Z")),
    st.none() | st.binary(),
)
def test_the_values_of_tags(values, profile):
    orientation, metadata, _ = parse_tags(values, profile)
    assert orientation in range(1, 9)
    assert metadata.focal is None or 0 < metadata.focal < np.inf
    assert parse_tags(exif_values(exif_block(metadata)), None).metadata.captured == metadata.captured


@pytest.fixture(scope="module")
def tagged(scratch, photos):
    """The bytes of a small photo in each format."""
    photo, exif = photos[0][:64, :112], Image.Exif()
    exif.update({274: 6, 306: "2024:05:31 18:02:11"})
    exif.get_ifd(0x8769).update({36867: "2024:05:31 18:02:11", 41989: 26})
    for suffix in ("jpg", "png"):
        Image.fromarray(photo).save(scratch / f"good.{suffix}", exif=exif)
    tifffile.imwrite(scratch / "good.tif", photo, extratags=[(274, "H", 1, 6, True)], datetime=True)
    write_heic(photo, scratch / "good.heic", tiles=True, exif=exif, alpha=photo[..., 0])
    return {suffix: (scratch / f"good.{suffix}").read_bytes() for suffix in ("jpg", "png", "tif", "heic")}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
@settings(max_examples=150)
@given(edits=EDITS)
def test_a_photos_header(scratch, tagged, suffix, edits):
    (scratch / f"odd.{suffix}").write_bytes(damaged(tagged[suffix], edits, within=250))
    with contextlib.suppress(sp.StitchError):
        assert read_still(scratch / f"odd.{suffix}", ReadLimits(1e6)).decode().ndim == 3


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=300)
@given(edits=EDITS)
def test_a_heics_boxes(scratch, tagged, edits):
    with contextlib.suppress(ValueError):  # which the reader of photos reports as damage
        heic = HeifFile(io.BytesIO(damaged(tagged["heic"], edits, tagged["heic"].index(b"mdat"))), scratch)
        assert (heic.tags(0).orientation, len(heic.size(0))) == (1, 2)
