"""The ``positions`` option: where the user, a table or a photo's own tags say that each frame lies."""

import math
import os
import unicodedata
from abc import ABC, abstractmethod
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from PIL import ExifTags

from ..errors import InputError, OptionError
from ..imaging.frame import Frame
from ..runtime.types import Points
from .camera_tags import PLACE
from .position_tables import Row, read_table
from .source import is_path

_GPS = ExifTags.GPS
_UTM_LATITUDES = -80, 84
_UTM_CODES = {True: 32600, False: 32700}  # EPSG's, less the zone, by whether it is north of the equator


class StatedPositions(ABC):
    epsg = 0  # the code of their coordinate system, if they are on a map

    @abstractmethod
    def of(self, index: int, frame: Frame) -> Points:
        """x and y, in any unit and with the axes any way round."""

    def check_count(self, count: int) -> None:
        """Of the frames, once the input has ended. Only positions that go by order can be too many."""
        return None


def open_positions(positions: Any) -> StatedPositions:
    if isinstance(positions, str) and positions == "gps":
        return _FromTags()
    if is_path(positions):
        path = Path(positions)
        table = read_table(path)
        if any(row.name for row, _ in table):
            return _ByName(table, path)
        return _ByOrder(np.array([position for _, position in table]), os.fspath(path))
    try:
        points = np.array(positions, float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise OptionError('positions must be "gps", a file, or an (N, 2) array of finite numbers')
    return _ByOrder(points, "positions")


class _ByOrder(StatedPositions):
    def __init__(self, points: Points, name: str) -> None:
        self._points, self._name = points, name

    def of(self, index: int, frame: Frame) -> Points:
        if index >= len(self._points):
            raise OptionError(f"{self._name} has {len(self._points)} rows, but there are more frames")
        return np.asarray(self._points[index])

    def check_count(self, count: int) -> None:
        if count < len(self._points):
            raise OptionError(f"{self._name} has {len(self._points)} rows, but there are only {count} frames")


class _ByName(StatedPositions):
    """Rows may name a file with its folder or without its extension, and may name more files than are stitched."""

    def __init__(self, table: list[tuple[Row, tuple[float, float]]], path: Path) -> None:
        self._path, self._rows = path, dict[str, list[tuple[Row, tuple[float, float]]]]()
        for row, position in table:
            self._rows.setdefault(_folded(PureWindowsPath(row.name).name), []).append((row, position))

    def of(self, index: int, frame: Frame) -> Points:
        if (photo := frame.metadata.photo) is None:
            raise OptionError(f"{self._path} names files, but {frame.name} is none; give positions as an array")
        rows = self._rows.get(_folded(photo.file.name)) or self._rows.get(_folded(photo.file.stem))
        if not rows:
            raise InputError(f"{self._path}: has no row for {photo.file.name}")
        if len({position for _, position in rows}) > 1:
            folder = _folded(photo.file.parent.name)
            own = [each for each in rows if _folded(PureWindowsPath(each[0].name).parent.name) == folder]
            if len(own) != 1:
                lines = " and ".join(str(row.line) for row, _ in rows[:2])
                raise InputError(f"{self._path}: lines {lines} give {photo.file.name} different positions")
            rows = own
        return np.array(rows[0][1])


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


class _FromTags(StatedPositions):
    """In metres, in the first photo's zone of the Universal Transverse Mercator grid: east and north."""

    def __init__(self) -> None:
        self._zone: tuple[int, bool] | None = None  # and whether it is north of the equator

    def of(self, index: int, frame: Frame) -> Points:
        import utm

        latitude, longitude = _degrees(frame, _GPS.GPSLatitude, "S"), _degrees(frame, _GPS.GPSLongitude, "W")
        if not (abs(latitude) <= 90 and abs(longitude) <= 180) or latitude == longitude == 0:  # zeros mean no fix
            raise InputError(
                f"{frame.name}: has no GPS position in its tags; leave it out, or give positions as a file"
            )
        if not _UTM_LATITUDES[0] <= latitude <= _UTM_LATITUDES[1]:
            raise InputError(f"{frame.name}: lies too near a pole for the UTM grid; give positions as a file")
        zone, is_north = self._zone = self._zone or (utm.latlon_to_zone_number(latitude, longitude), latitude >= 0)
        self.epsg = _UTM_CODES[is_north] + zone
        return np.array(utm.from_latlon(latitude, longitude, zone, force_northern=is_north)[:2])


def _degrees(frame: Frame, tag: int, negative: str) -> float:
    """NaN if the tag is missing or broken. The tag before it gives the hemisphere."""
    tags = frame.metadata.camera
    try:
        degrees = sum(float(part) / 60**place for place, part in enumerate(np.ravel(tags[PLACE, tag])))
    except (KeyError, TypeError, ValueError, ArithmeticError):
        return math.nan
    return -abs(degrees) if negative in str(tags.get((PLACE, tag - 1), "")).upper() else degrees
