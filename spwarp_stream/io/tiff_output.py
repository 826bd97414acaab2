"""A picture as a TIFF, written in strips, with any layers as further pages."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile
from PIL import ExifTags, TiffImagePlugin

from ..imaging.frame import Metadata
from ..imaging.georeference import Georeference
from ..runtime.types import Mask, Pixels
from .camera_tags import DETAILS, PLACE
from .paging import release_pages
from .samples import file_samples
from .tags import SOFTWARE, exif_of

CLASSIC_BYTES = 2**32 - 2**28  # leaves room for data that does not compress
ZLIB_LEVEL = 1  # of zlib's 9
_STRIP_BYTES = 1 << 20  # all that is in memory at once
_SCREEN_DPI = 72.0  # a layer's position is in inches, so it needs some resolution
_IMAGEJ = "ImageJ=1.11a\nimages={0}\nchannels={0}\nhyperstack=true\nmode=composite\n"  # says that pages are channels
_XMP_TAG = 700
_MOST_DENOMINATOR = 10_000  # of a position in inches: a hundredth of a pixel, and the numerator fits 32 bits


class Layer(NamedTuple):
    name: str
    image: Pixels
    alpha: Mask | None
    corner: tuple[int, int] = (0, 0)  # x and y in the picture


class Layers(NamedTuple):
    pixels: int  # of all together
    each: Iterable[Layer]  # made as they are written


def write_tiff(
    file: BinaryIO, image: Pixels, alpha: Mask | None, metadata: Metadata, xmp: bytes | None, layers: Layers | None
) -> None:
    """The picture is the first page, which is all that most programs show."""
    exif = exif_of(metadata)
    directories = {code: own for code in (DETAILS, PLACE) if metadata.camera and (own := exif.get_ifd(code))}
    texts = {code: value for code, value in exif.items() if isinstance(value, str) and code != ExifTags.Base.Software}
    tags: list[Any] = [(code, "s", 0, value.encode(), True) for code, value in texts.items()]
    tags += [(_XMP_TAG, "B", len(xmp), xmp, True)] if xmp else []
    tags += _geotiff_tags(metadata.ground) if metadata.ground else []
    tags += [(code - 1, "I", 1, 0, True) for code in directories]  # stand-ins, since tifffile writes no directory
    pixel_bytes = file_samples(image[:1, :1], np.ones((1, 1), bool)).nbytes
    is_big = pixel_bytes * (image.shape[0] * image.shape[1] + (layers.pixels if layers else 0)) > CLASSIC_BYTES
    dpi = metadata.dpi or ((_SCREEN_DPI, _SCREEN_DPI) if layers else None)
    with tifffile.TiffWriter(file, bigtiff=is_big, byteorder="<") as writer:
        if metadata.channel_names and image.ndim == 3 and not (layers or metadata.ground):  # a map's are bands
            described = _IMAGEJ.format(image.shape[2])
            for number, plane in enumerate(np.moveaxis(image, 2, 0)):
                _write_page(writer, Layer("", plane, None), dpi, metadata, [] if number else tags, described)
        else:
            _write_page(writer, Layer("panorama" if layers else "", image, alpha), dpi, metadata, tags)
        for layer in layers.each if layers else ():
            _write_page(writer, layer, dpi, metadata, [])
    if directories:
        _append_directories(file, directories)


def _geotiff_tags(ground: Georeference) -> list[Any]:
    """A pixel's size, the place of the picture's corner, and keys that say: projected, by areas, in that system."""
    keys = 1, 1, 0, 3, 1024, 0, 1, 1, 1025, 0, 1, 1, 3072, 0, 1, ground.epsg
    return [
        ("ModelPixelScaleTag", "d", 3, (ground.metres_per_pixel, ground.metres_per_pixel, 0), True),
        ("ModelTiepointTag", "d", 6, (0, 0, 0, ground.east, ground.north, 0), True),
        ("GeoKeyDirectoryTag", "H", len(keys), keys, True),
    ]


def _write_page(
    writer: tifffile.TiffWriter,
    layer: Layer,
    dpi: tuple[float, float] | None,
    metadata: Metadata,
    tags: list[Any],
    description: str | None = None,
) -> None:
    name, image, alpha, corner = layer
    unnamed = ["unspecified"] * (image.shape[2] - 1) if image.ndim == 3 and metadata.channel_names else []
    alpha = None if unnamed else alpha  # it would pass for one more channel

    def rows(top: int, count: int) -> Pixels:
        return file_samples(image[top : top + count], None if alpha is None else alpha[top : top + count])

    first = rows(0, 1)
    per_strip = max(1, _STRIP_BYTES // first.nbytes)
    predictor = first.dtype.itemsize <= 2

    def strips() -> Iterator[bytes]:
        for top in range(0, len(image), per_strip):
            strip = rows(top, per_strip)
            if predictor:
                strip = np.diff(strip, axis=1, prepend=strip.dtype.type(0))
            yield zlib.compress(strip.astype(strip.dtype.newbyteorder("<"), copy=False).tobytes(), ZLIB_LEVEL)
            release_pages(image)
            release_pages(image if alpha is None else alpha)

    if name and dpi:
        tags = [*tags, ("PageName", "s", 0, name.encode(errors="replace"), True)]
        for tag, pixels, resolution in zip(("XPosition", "YPosition"), corner, dpi, strict=True):
            inches = Fraction(pixels / resolution).limit_denominator(_MOST_DENOMINATOR)
            tags.append((tag, "2I", 1, inches.as_integer_ratio(), True))
    writer.write(
        strips(),
        shape=(len(image), *first.shape[1:]),
        dtype=first.dtype,
        photometric="rgb" if image.ndim == 3 and not unnamed else "minisblack",
        planarconfig="contig" if first.ndim == 3 else None,
        extrasamples=unnamed or (None if alpha is None else ["unassalpha"]),
        rowsperstrip=per_strip,
        compression="zlib",
        predictor=predictor,
        resolution=dpi,
        iccprofile=metadata.profile,
        software=SOFTWARE,
        description=description,
        metadata=None,
        extratags=tags,
    )


def _append_directories(file: BinaryIO, directories: dict[int, dict[int, Any]]) -> None:
    """EXIF's go at the file's end, and each stand-in tag becomes the pointer to one."""
    file.seek(0)
    tiff = tifffile.TiffFile(file)
    entries = {code: tiff.pages.first.tags[code - 1].offset for code in directories}
    header = b"II+\0\x08\0\0\0" + bytes(8) if tiff.is_bigtiff else b"II*\0" + bytes(4)
    for code, tags in directories.items():
        directory = TiffImagePlugin.ImageFileDirectory_v2(header, group=code)
        directory.update(tags)
        start = (end := file.seek(0, 2)) + end % 2
        file.write(bytes(start - end) + directory.tobytes(start))
        file.seek(entries[code])
        form, kind = ("<HHQQ", tifffile.DATATYPE.LONG8) if tiff.is_bigtiff else ("<HHII", tifffile.DATATYPE.LONG)
        file.write(struct.pack(form, code, kind, 1, start))
