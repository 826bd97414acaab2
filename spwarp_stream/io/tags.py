"""The EXIF tags that are read from photos, and those that are written to pictures."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from numbers import Real
from typing import Any, BinaryIO, NamedTuple

from PIL import ExifTags, Image

from ..imaging.frame import Metadata
from .camera_tags import add_camera_tags, photo_camera_tags
from .declared_colour import UNCALIBRATED, is_declared, profile_from_exif
from .profiles import colour_space

SOFTWARE = "spwarp_stream"  # the tag by which this library knows its own pictures
_HALF_DIAGONAL_35MM = 21.63  # mm, of a 36 x 24 frame
_UNITS_PER_INCH = {2.0: 1.0, 3.0: 2.54}  # by EXIF's ResolutionUnit: inches and centimetres
_MOST_DPI = 1e9  # what the formats' fractions can hold
_OFFSET = re.compile(r"[+-][01][0-9]:[0-5][0-9]")


class Tags(NamedTuple):
    orientation: int  # from 1 to 8
    metadata: Metadata
    is_own: bool  # this library wrote the file


def parse_tags(values: Mapping[str, Any], profile: Any) -> Tags:
    """From values by their EXIF names. One that makes no sense is taken as absent."""
    if not (isinstance(profile, bytes) and colour_space(profile) in (b"RGB ", b"GRAY")):
        profile = profile_from_exif(values)
    captured = capture_time(values.get("DateTimeOriginal"), values.get("OffsetTimeOriginal"))
    captured = captured or capture_time(values.get("DateTime"), values.get("OffsetTime"))
    millimetres = _number(values.get("FocalLengthIn35mmFilm"))
    focal = millimetres / _HALF_DIAGONAL_35MM if 0 < millimetres < math.inf else None
    orientation, name = _number(values.get("Orientation")), _text(values.get("DocumentName"))
    is_own = _text(values.get("Software")) == SOFTWARE
    origin = name if is_own and name else None
    metadata = Metadata(profile, captured, focal, origin, _dpi(values), camera=values.get("camera", {}))
    return Tags(int(orientation) if orientation in range(1, 9) else 1, metadata, is_own)


def _dpi(values: Mapping[str, Any]) -> tuple[float, float] | None:
    per_inch = _UNITS_PER_INCH.get(_number(values.get("ResolutionUnit", 2)), 0)
    across, down = (per_inch * _number(values.get(name)) for name in ("XResolution", "YResolution"))
    return (across, down) if all(1 < each < _MOST_DPI for each in (across, down)) else None


def exif_values(source: bytes | BinaryIO | Image.Image) -> dict[str, Any]:
    """The tags of an EXIF block, a TIFF file or an image by name, as far as they can be read, and ``"camera"``."""
    values: dict[int, Any] = {}
    tags, index = Image.Exif(), None
    with suppress(Exception):  # broken tags are no reason to lose the pixels
        if isinstance(source, bytes):
            tags.load(source)
        elif isinstance(source, Image.Image):
            tags = Image.Image.getexif(source)  # reads only the header, where PNG's own method decodes the pixels
        else:
            source.seek(0)
            tags.load_from_fp(source)
        values.update(tags)
        values.update(tags.get_ifd(ExifTags.IFD.Exif))
        if ExifTags.IFD.Interop in values:
            index = tags.get_ifd(ExifTags.IFD.Interop).get(ExifTags.Interop.InteropIndex)
    named = {ExifTags.TAGS[tag]: value for tag, value in values.items() if tag in ExifTags.TAGS}
    return named | {"InteropIndex": index, "camera": photo_camera_tags(tags)}


def capture_time(time: Any, offset: Any = None) -> str | None:
    """As in ``Metadata.captured``. None for the blanks or zeros by which a camera says that it does not know."""
    try:
        parsed = datetime(*map(int, re.findall("[0-9]+", _text(time))[:6]))  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return None
    zone = _text(offset) if _OFFSET.fullmatch(_text(offset)) else ""
    return parsed.isoformat(" ").replace("-", ":") + zone


def time_and_offset(captured: str) -> tuple[str, str]:
    end = len("2024:05:31 18:02:11")
    return captured[:end], captured[end:]


def exif_block(metadata: Metadata) -> bytes:
    return exif_of(metadata).tobytes()


def exif_of(metadata: Metadata) -> Image.Exif:
    """Built anew, so that nothing carries over but what ``metadata`` holds."""
    exif, names = Image.Exif(), ExifTags.Base
    add_camera_tags(exif, metadata.camera)
    if metadata.dpi:
        exif[names.XResolution], exif[names.YResolution], exif[names.ResolutionUnit] = *metadata.dpi, 2
    exif[names.Software] = SOFTWARE
    if metadata.profile and is_declared(metadata.profile):
        exif.get_ifd(ExifTags.IFD.Exif)[names.ColorSpace] = UNCALIBRATED
    if metadata.origin:
        exif[names.DocumentName] = metadata.origin
    if metadata.captured:
        time, offset = time_and_offset(metadata.captured)
        details = exif.get_ifd(ExifTags.IFD.Exif)
        exif[names.DateTime] = details[names.DateTimeOriginal] = time
        if offset:
            details[names.OffsetTime] = details[names.OffsetTimeOriginal] = offset
    return exif


def _number(value: Any) -> float:
    with suppress(ArithmeticError):
        return float(value) if isinstance(value, Real) else 0.0
    return 0.0


def _text(value: Any) -> str:
    return value.strip("\0 ") if isinstance(value, str) else ""
