"""The few EXIF tags that are read from photos, and those that are written to pictures."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from numbers import Real
from typing import Any, NamedTuple

from PIL import ExifTags, Image

from ..imaging.frame import Metadata
from .profiles import colour_space

SOFTWARE = "spwarp_stream"  # the tag by which this library knows its own pictures
_HALF_DIAGONAL_35MM = 21.63  # mm, of a 36 x 24 frame
_OFFSET = re.compile(r"[+-][01][0-9]:[0-5][0-9]")


class Tags(NamedTuple):
    orientation: int  # from 1 to 8
    metadata: Metadata
    is_own: bool  # this library wrote the file


def parse_tags(values: Mapping[str, Any], profile: Any) -> Tags:
    """From values by their EXIF names. One that makes no sense is taken as absent."""
    if not (isinstance(profile, bytes) and colour_space(profile) in (b"RGB ", b"GRAY")):
        profile = None
    captured = capture_time(values.get("DateTimeOriginal"), values.get("OffsetTimeOriginal"))
    captured = captured or capture_time(values.get("DateTime"), values.get("OffsetTime"))
    millimetres = _number(values.get("FocalLengthIn35mmFilm"))
    focal = millimetres / _HALF_DIAGONAL_35MM if 0 < millimetres < math.inf else None
    orientation, origin = _number(values.get("Orientation")), _text(values.get("DocumentName"))
    is_own = _text(values.get("Software")) == SOFTWARE
    metadata = Metadata(profile, captured, focal, origin if is_own and origin else None)
    return Tags(int(orientation) if orientation in range(1, 9) else 1, metadata, is_own)


def exif_values(exif: bytes | Image.Image) -> dict[str, Any]:
    """The tags of an image or of an EXIF block by name, as far as they can be read."""
    values: dict[int, Any] = {}
    with suppress(Exception):  # broken tags are no reason to lose the pixels
        if isinstance(exif, bytes):
            (tags := Image.Exif()).load(exif)
        else:
            tags = Image.Image.getexif(exif)  # reads only the header, where PNG's own method decodes the pixels
        values.update(tags)
        values.update(tags.get_ifd(ExifTags.IFD.Exif))
    return {ExifTags.TAGS[tag]: value for tag, value in values.items() if tag in ExifTags.TAGS}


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
    """Built anew, so that no orientation or location carries over."""
    exif, names = Image.Exif(), ExifTags.Base
    exif[names.Software] = SOFTWARE
    if metadata.origin:
        exif[names.DocumentName] = metadata.origin
    if metadata.captured:
        time, offset = time_and_offset(metadata.captured)
        details = exif.get_ifd(ExifTags.IFD.Exif)
        exif[names.DateTime] = details[names.DateTimeOriginal] = time
        if offset:
            details[names.OffsetTime] = details[names.OffsetTimeOriginal] = offset
    return exif.tobytes()


def _number(value: Any) -> float:
    with suppress(ArithmeticError):
        return float(value) if isinstance(value, Real) else 0.0
    return 0.0


def _text(value: Any) -> str:
    return value.strip("\0 ") if isinstance(value, str) else ""
