"""TIFF files, with the meaning that their tags give to their samples."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import imageio.v3 as imageio
import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from ..errors import InputError
from ..runtime.types import Pixels, Size
from .arrays import numbered_channels
from .microscopy import parse_description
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
        pictures = [
            page
            for page in pages
            if page is largest or not (page.is_reduced or page.is_mask or _area(page) < _PREVIEW_AREA * _area(largest))
        ]
        self._first, resolution = pages[0], [_fraction(pages[0].tags.valueof(name)) for name in _RESOLUTIONS]
        self._described = parse_description(self._first.description, (resolution[0] or 1, resolution[1] or 1))
        channels, stride = self._described.channels, self._described.stride
        is_split = min(channels, stride) > 0 and len(pictures) % (channels * stride) == 0 and _are_planes(pictures)
        slots = np.arange(len(pictures)).reshape((-1, channels, stride) if is_split else (-1, 1, 1)).swapaxes(1, 2)
        # Each picture's pages: one, or one for each of its channels.
        self._pictures = [[pictures[slot] for slot in group] for group in slots.reshape(-1, slots.shape[2])]
        self.pages = len(self._pictures)

    def join_pages(self) -> None:
        """For a file that is one tile among others: grey pages that nothing describes are its channels."""
        pages = [page for picture in self._pictures for page in picture]
        if len(pages) == self.pages and _are_planes(pages) and not (self._first.is_imagej or self._first.is_ome):
            self._pictures, self.pages = [pages], 1

    def size(self, page: int) -> Size:
        return self._pictures[page][0].imagewidth, self._pictures[page][0].imagelength

    def tags(self, page: int) -> Tags:
        chosen, *others = self._pictures[page]
        values = {tag.name: tag.value for each in (self._first, chosen) for tag in each.tags}
        values |= {name: _fraction(values.get(name)) for name in _RESOLUTIONS}
        details = values.get("ExifTag")
        if values.keys() & {"ExifTag", "GPSTag", "Make"}:
            values["camera"] = exif_values(self._file)["camera"]
        tags = parse_tags(values | (details if isinstance(details, dict) else {}), values.get("InterColorProfile"))
        count, names = 1 + len(others) if others else _band_count(chosen), self._described.names
        names = names if len(names) == count > 1 and all(names) else numbered_channels(count * (count > 1))
        metadata = replace(tags.metadata, dpi=self._described.dpi or tags.metadata.dpi, channel_names=names)
        return Tags(tags.orientation if _holds_plain_samples(chosen) else 1, metadata, tags.is_own)  # Pillow turns it

    def decode(self, page: int, labels: bool) -> Pixels:
        planes = [self._decode(each, labels) for each in self._pictures[page]]
        return np.dstack(planes) if planes[1:] else planes[0]

    def _decode(self, chosen: Any, labels: bool) -> Pixels:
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


def _fraction(value: Any) -> float:
    """0 if the tag's value is none."""
    is_fraction = isinstance(value, tuple) and len(value) == 2 and all(isinstance(each, int) and each for each in value)
    return float(value[0] / value[1]) if is_fraction else 0.0


def _are_planes(pages: list[Any]) -> bool:
    """Whether they are all grey, and of one size and type."""
    is_grey = all(page.photometric in _GREY and page.samplesperpixel == 1 and page.bitspersample > 1 for page in pages)
    return is_grey and len({(page.shape, page.dtype) for page in pages}) == 1


def _band_count(page: Any) -> int:
    """1, unless the page's bands are channels of their own: neither red, green and blue, nor with alpha."""
    is_unnamed = page.photometric in _GREY and all(kind == EXTRASAMPLE.UNSPECIFIED for kind in page.extrasamples)
    return int(page.samplesperpixel) if is_unnamed and page.samplesperpixel != 3 else 1


def _area(page: Any) -> int:
    return int(page.imagewidth * page.imagelength)


def _holds_plain_samples(page: Any) -> bool:
    """Palettes, inks, single bits and other colour spaces are left to Pillow."""
    return page.photometric in (*_GREY, PHOTOMETRIC.RGB) and page.bitspersample != 1


def _interpret(samples: Pixels, page: Any, labels: bool, path: Path) -> Pixels:
    """(H, W, bands) at its type's full range, with alpha last if a band is marked so."""
    bands = samples.shape[2]
    extras = dict(enumerate(page.extrasamples, bands - len(page.extrasamples)))
    alpha = next((band for band, kind in extras.items() if kind != EXTRASAMPLE.UNSPECIFIED), None)
    pixels = samples if _band_count(page) > 1 else samples[..., : 3 if (alpha or bands) >= 3 else 1]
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
