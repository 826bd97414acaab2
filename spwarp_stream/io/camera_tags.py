"""The tags that tell of the camera, the lens and the place. They are written only when asked for."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from PIL import ExifTags, Image

from ..imaging.frame import CameraTags

_BASE, _GPS = ExifTags.Base, ExifTags.GPS
MAIN, DETAILS, PLACE = 0, ExifTags.IFD.Exif.value, ExifTags.IFD.GPSInfo.value  # EXIF's directories
_WANTED = {
    MAIN: (_BASE.Make, _BASE.Model, _BASE.Artist, _BASE.Copyright),
    DETAILS: (
        *(_BASE.LensMake, _BASE.LensModel, _BASE.LensSpecification, _BASE.FocalLength, _BASE.FocalLengthIn35mmFilm),
        *(_BASE.FNumber, _BASE.ExposureTime, _BASE.ISOSpeedRatings),
    ),
    # Not the direction, which is one photo's.
    PLACE: tuple(tag for tag in _GPS if tag not in (_GPS.GPSImgDirection, _GPS.GPSImgDirectionRef)),
}
_ISO_6709 = re.compile(r"(?:location|ISO6709) *: ([+-]\d\d(?:\.\d+)?)([+-]\d{3}(?:\.\d+)?)")


def photo_camera_tags(exif: Image.Exif) -> CameraTags:
    found: dict[tuple[int, int], Any] = {}
    for directory, wanted in _WANTED.items():
        with suppress(Exception):  # broken tags are no reason to lose the pixels
            values: Mapping[int, Any] = exif.get_ifd(directory) if directory else exif
            found |= {(directory, tag.value): values[tag] for tag in wanted if tag in values}
    return found


def video_camera_tags(description: str) -> CameraTags:
    """From what ffmpeg says of a phone's clip."""
    found: dict[tuple[int, int], Any] = {}
    for tag, name in ((_BASE.Make, "(?:make|manufacturer)"), (_BASE.Model, "model")):
        if value := re.search(rf"^ +(?:com\.[\w.]+\.)?{name} *: (.+)$", description, re.MULTILINE):
            found[MAIN, tag.value] = value[1]
    if place := _ISO_6709.search(description):
        for angle, signs, degrees in ((_GPS.GPSLatitude, "NS", place[1]), (_GPS.GPSLongitude, "EW", place[2])):
            minutes, seconds = divmod(round(abs(float(degrees)) * 3600, 4), 60)
            found[PLACE, angle - 1], found[PLACE, angle.value] = (
                signs[degrees[0] == "-"],
                (*divmod(minutes, 60), seconds),
            )
    return found


def add_camera_tags(exif: Image.Exif, tags: CameraTags) -> None:
    """Passes over a value that its tag cannot hold, as some cameras write."""

    def add(target: Image.Exif, directory: int, tag: int) -> None:
        (target.get_ifd(directory) if directory else target)[tag] = tags[directory, tag]

    for key in tags:
        with suppress(Exception):
            add(trial := Image.Exif(), *key)
            trial.tobytes()
            add(exif, *key)
