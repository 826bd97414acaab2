"""Cameras' RAW files, developed by LibRaw to 16 bits of sRGB, all of a set in the same way."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..errors import InputError
from ..runtime.types import Array, Pixels, Size
from .tags import Tags, exif_values, parse_tags

RAW_SUFFIXES = frozenset(
    ".dng .cr2 .cr3 .crw .nef .nrw .arw .sr2 .srf .orf .rw2 .rwl .raf .pef .srw .3fr .iiq .x3f .gpr".split()
)
_ORIENTATIONS = 1, 2, 4, 3, 5, 8, 6, 7  # EXIF's, by LibRaw's flip
_WHITE = 65535
_HIGHLIGHT_PERCENTILE = 99  # of the first photo's values; above it lie lamps and glints
_MOST_GAIN = 8.0  # three stops, which is the most that cameras hold back for highlights; a night scene stays dark
_UNSET_YEAR = 1970  # LibRaw gives the start of Unix time for no date, which is in 1969 in some zones


class _Settings(NamedTuple):
    balance: Array  # each channel's factor, over the factor for daylight, so that it holds for another sensor too
    tones: Array  # the 16-bit sRGB value for each linear one


class Development:
    """One white balance and one brightness for a set: those of its first RAW file that can be read.

    ``files`` are the set's RAW files, in order, where threads may ask for a later one first.
    """

    def __init__(self, files: Iterable[Path] = ()) -> None:
        self._candidates = iter(files)
        self._settings: _Settings | None = None
        self._lock = threading.Lock()

    def settings(self, wanted: Path) -> _Settings:
        with self._lock:
            while self._settings is None and (candidate := next(self._candidates, None)):
                with suppress(InputError):  # it is reported in its own turn
                    self._settings = _measure(candidate)
            self._settings = self._settings or _measure(wanted)
            return self._settings


class RawFile:
    """Nothing is read, and rawpy is not needed, until something is asked of it."""

    pages = 1

    def __init__(self, file: BinaryIO, path: Path, development: Development) -> None:
        self._file, self._path, self._development = file, path, development

    @cached_property
    def _header(self) -> tuple[Any, Any]:
        with _opened(self._path) as raw:
            return raw.sizes, raw.other.timestamp

    def size(self, page: int) -> Size:
        return self._header[0].width, self._header[0].height

    def tags(self, page: int) -> Tags:
        sizes, time = self._header
        metadata = parse_tags(exif_values(self._file), None).metadata  # most RAW formats are TIFF files
        captured = metadata.captured or (f"{time:%Y:%m:%d %H:%M:%S}" if time and time.year > _UNSET_YEAR else None)
        # The camera's colour space and resolution are those of its JPEGs.
        return Tags(_ORIENTATIONS[sizes.flip % 8], replace(metadata, captured=captured, profile=None, dpi=None), False)

    def decode(self, page: int, labels: bool) -> Pixels:
        balance, tones = self._development.settings(self._path)
        with _opened(self._path) as raw:
            pixels = _linear(raw, balance)
        for row in pixels:  # in place, since a copy of a large photo would double its memory
            row[:] = tones[row]
        return pixels


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        import rawpy
    except ImportError:
        raise InputError(
            f'{path}: a camera\'s RAW file, which needs an extra: pip install "spwarp-stream[raw]"'
        ) from None
    try:
        with path.open("rb") as file, rawpy.imread(file) as raw:  # by name, LibRaw cannot open every path
            yield raw
    except (rawpy.LibRawError, OSError) as error:
        cause = error.args[-1].decode() if error.args and isinstance(error.args[-1], bytes) else error
        raise InputError(
            f"{path}: a camera's RAW file that cannot be developed ({cause}); export it as TIFF or JPEG"
        ) from None


def _measure(path: Path) -> _Settings:
    with _opened(path) as raw:
        as_shot, daylight = _factors(raw.camera_whitebalance), _factors(raw.daylight_whitebalance)
        balance = np.ones(4) if as_shot is None else as_shot / (1 if daylight is None else daylight)
        highlight = np.percentile(_linear(raw, balance, half_size=True), _HIGHLIGHT_PERCENTILE) / _WHITE
    return _Settings(balance, _tones(1 / max(float(highlight), 1 / _MOST_GAIN)))


def _factors(stated: list[float]) -> Array | None:
    """For red, green, blue and the second green, which is often left out. None if the file states none."""
    factors = np.array([*stated[:3], stated[3] or stated[1]])
    return factors / factors[1] if np.isfinite(factors).all() and factors.min() > 0 else None


def _linear(raw: Any, balance: Array, half_size: bool = False) -> Pixels:
    """Linear sRGB as stored, with the sensor's limit as white. By default LibRaw would brighten each photo apart."""
    from threadpoolctl import threadpool_limits

    daylight = _factors(raw.daylight_whitebalance)
    factors = balance if daylight is None else balance * daylight
    fixed = {"no_auto_bright": True, "adjust_maximum_thr": 0, "user_wb": factors.tolist(), "user_flip": 0}
    with threadpool_limits(1, "openmp"):  # photos are read on our own threads, whose number heeds the limits
        return np.asarray(raw.postprocess(output_bps=16, gamma=(1, 1), half_size=half_size, **fixed))


def _tones(gain: float) -> Array:
    """Shadows get the whole ``gain`` and white gets none, so nothing is clipped in a brighter photo of the set."""
    light = np.linspace(0, 1, _WHITE + 1)
    light = gain * light / (1 + (gain - 1) * light)
    signal = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    return np.rint(_WHITE * signal).astype(np.uint16)
