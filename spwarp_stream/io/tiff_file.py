"""TIFF files, with the meaning that their tags give to their samples."""

from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import imageio.v3 as imageio
import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from ..errors import InputError
from ..runtime.types import Pixels, Size
from .pillow_file import image_pixels, open_image
from .tags import Tags, exif_values, parse_tags

_PREVIEW_AREA = 0.3  # of the largest page; a thumbnail or the next level of a pyramid has a quarter at most
_RESOLUTIONS = "XResolution", "YResolution"
_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)


class TiffFile:
    """Its pages are the full-size pictures: no thumbnails, masks or levels of a pyramid."""

    def __init__(self, file: BinaryIO, path: Path) -> None:
        file.seek(0)
        self._file, self._path = file, path
        pages: list[Any] = [page.aspage() for page in tifffile.TiffFile(file).pages]
        if not pages:
            raise ValueError("it has no page")
        # A camera's RAW file starts with a preview, and hangs the sensor's data under it.
        self.is_raw = pages[0].is_dng or bool(pages[0].is_reduced and pages[0].subifds)
        self.is_raw |= any(page.photometric in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW) for page in pages)
        largest = max(pages, key=_area)
        self._pages = [
            page
            for page in pages
            if page is largest or not (page.is_reduced or page.is_mask or _area(page) < _PREVIEW_AREA * _area(largest))
        ]
        self._first, self.pages = pages[0], len(self._pages)

    def size(self, page: int) -> Size:
        return self._pages[page].imagewidth, self._pages[page].imagelength

    def tags(self, page: int) -> Tags:
        values = {tag.name: tag.value for each in (self._first, self._pages[page]) for tag in each.tags}
        values |= {name: Fraction(*values[name]) for name in _RESOLUTIONS if _is_fraction(values.get(name))}
        details = values.get("ExifTag")
        if values.keys() & {"ExifTag", "GPSTag", "Make"}:
            values["camera"] = exif_values(self._file)["camera"]
        tags = parse_tags(values | (details if isinstance(details, dict) else {}), values.get("InterColorProfile"))
        return tags if _holds_plain_samples(self._pages[page]) else tags._replace(orientation=1)  # Pillow turns it

    def decode(self, page: int, labels: bool) -> Pixels:
        chosen = self._pages[page]
        if not _holds_plain_samples(chosen):
            if (image := open_image(self._file)) is None:
                raise ValueError("its kind of colour is not supported")
            image.seek(chosen.index)
            return image_pixels(image, labels)
        self._file.seek(0)
        across_series: Any = ...  # or the page's number would count within the first series
        samples = np.asarray(imageio.imread(self._file, plugin="tifffile", index=across_series, page=chosen.index))
        samples = np.moveaxis(samples, 0, -1) if chosen.axes == "SYX" else np.atleast_3d(samples)
        return _interpret(samples, chosen, labels, self._path)


def _is_fraction(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and all(isinstance(each, int) and each for each in value)


def _area(page: Any) -> int:
    return int(page.imagewidth * page.imagelength)


def _holds_plain_samples(page: Any) -> bool:
    """Palettes, inks, single bits and other colour spaces are left to Pillow."""
    return page.photometric in (*_GREY, PHOTOMETRIC.RGB) and page.bitspersample != 1


def _interpret(samples: Pixels, page: Any, labels: bool, path: Path) -> Pixels:
    """(H, W, bands) to grey or RGB at its type's full range, with alpha last if a band is marked so."""
    bands = samples.shape[2]
    extras = dict(enumerate(page.extrasamples, bands - len(page.extrasamples)))
    alpha = next((band for band, kind in extras.items() if kind != EXTRASAMPLE.UNSPECIFIED), None)
    pixels = samples[..., : 3 if (alpha or bands) >= 3 else 1]  # bands with no names are taken as red, green, blue
    if not labels:
        pixels = _full_range(pixels, page.bitspersample, path)
        white = np.iinfo(pixels.dtype).max if pixels.dtype.kind == "u" else 1
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            pixels = white - pixels
    if alpha is None:
        return pixels
    opacity = samples[..., alpha : alpha + 1]
    if not labels:
        opacity = _full_range(opacity, page.bitspersample, path)
        if extras[alpha] == EXTRASAMPLE.ASSOCALPHA:
            straight = np.minimum(pixels / np.maximum(opacity / np.float32(white), np.float32(1e-6)), white)
            pixels = (straight if white == 1 else np.rint(straight)).astype(pixels.dtype)
    return np.concatenate([pixels, opacity], axis=2)


def _full_range(samples: Pixels, bits: Any, path: Path) -> Pixels:
    """Stretch samples of 4 or 12 bits, say, over their type. Signed and wider integers must fit 16 bits as they are."""
    if samples.dtype.kind == "f":
        return samples
    if samples.dtype not in (np.uint8, np.uint16):
        if samples.min() < 0 or samples.max() > 65535:
            raise InputError(f"{path}: its {samples.dtype} values do not lie in 0..65535; export it with 16 bits")
        return samples.astype(np.uint16)
    white = np.iinfo(samples.dtype).max
    if not isinstance(bits, int) or 2**bits - 1 >= white:
        return samples
    return np.asarray(np.linspace(0, white, 2**bits).round().astype(samples.dtype)[samples])
