"""Pictures as JPEG, PNG, WebP and TIFF files, or as a page for a browser."""

import io
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image

from ..errors import OutputError
from ..imaging.depth import to_8_bits, white_level
from ..imaging.frame import Metadata
from ..runtime.types import AnyPath, Mask, Pixels
from .atomic import atomic_write, check_writable
from .gpano import Surround, gpano_xmp
from .profiles import colour_space
from .tags import SOFTWARE, exif_block, time_and_offset

FORMATS = {
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".png": "PNG",
    ".webp": "WEBP",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".html": "HTML",
}
_LONGEST_SIDE = {"JPEG": 65500, "WEBP": 16383}  # pixels; the limits of libjpeg and of the WebP format
_CLASSIC_TIFF_BYTES = 2**32 - 2**28  # leaves room for data that does not compress
_XMP_TAG = 700
# Quality is high, since the frames have usually been compressed once already. Speed goes before a smaller file.
_LOSSY_SETTINGS: dict[str, dict[str, Any]] = {"JPEG": {"quality": 95}, "WEBP": {"quality": 92, "method": 2}}
_PNG_LEVEL, _TIFF_LEVEL = 3, 1  # of zlib's 9
_TIFF_STRIP_BYTES = 1 << 20  # all that is in memory at once
_THUMBNAIL_SIDE = 1600  # pixels: a notebook's width on a sharp screen
_PNG_HEADER_BYTES = 33  # the signature and the IHDR chunk, which must come first


def format_of(path: AnyPath, others: Iterable[str] = ()) -> str:
    """``others`` are further extensions for the error to offer."""
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise OutputError(f"{path}: unknown extension {suffix!r}; use one of {', '.join([*FORMATS, *others])}")
    return FORMATS[suffix]


def fits_format(path: AnyPath, shape: tuple[int, ...]) -> bool:
    return max(shape[:2]) <= _LONGEST_SIDE.get(format_of(path), np.inf)


def check_output(path: AnyPath, others: Iterable[str] = ()) -> None:
    format_of(path, others)
    check_writable(path)


def write_picture(
    path: AnyPath,
    image: Pixels,
    mask: Mask | None = None,
    metadata: Metadata | None = None,
    surround: Surround | None = None,
) -> None:
    """Write (H, W) or (H, W, 3) pixels. Those outside ``mask`` are transparent, except in JPEG and HTML."""
    format_, metadata = format_of(path), metadata or Metadata()
    if not fits_format(path, image.shape):
        raise OutputError(
            f"{path}: {image.shape[1]} x {image.shape[0]} is too large for {format_}, which ends at "
            f"{_LONGEST_SIDE[format_]} pixels a side; save as .tif or .png, or lower scale (--scale)"
        )
    if not _is_picture(image) and format_ != "TIFF":
        raise OutputError(f"{path}: {format_} cannot hold {image.dtype} labels; save as .tif")
    alpha = None if mask is None or format_ in ("JPEG", "HTML") or mask.all() else mask
    profile = _fitting_profile(metadata, colour=image.ndim == 3 or format_ == "WEBP")
    xmp = gpano_xmp((image.shape[1], image.shape[0]), surround)
    with atomic_write(path) as file:
        if format_ == "HTML":
            from .viewer import write_page

            write_page(file, Path(path).stem, image, profile, metadata.origin, surround)
        elif format_ == "TIFF":
            _write_tiff(file, image, alpha, profile, metadata, xmp)
        elif format_ == "PNG":
            _write_png(file, _samples(image, alpha), profile, exif_block(metadata), xmp)
        else:
            picture = Image.fromarray(_samples(to_8_bits(image, white_level(image)), alpha))
            settings = _LOSSY_SETTINGS[format_]
            picture.save(file, format_, icc_profile=profile, exif=exif_block(metadata), xmp=xmp or b"", **settings)


def thumbnail_png(image: Pixels, mask: Mask | None, metadata: Metadata) -> bytes | None:
    """A copy that is small enough to keep in a notebook. None for labels that are no picture."""
    if not _is_picture(image):
        return None
    # Skipping pixels spares reading them all. The last halving is filtered.
    step = max(max(image.shape[:2]) // (2 * _THUMBNAIL_SIDE), 1)
    sparse = image[::step, ::step]
    covered = mask[::step, ::step] if mask is not None and mask.shape == image.shape[:2] else None
    samples = _samples(to_8_bits(sparse, white_level(sparse)), None if covered is None or covered.all() else covered)
    picture, encoded = Image.fromarray(samples), io.BytesIO()
    picture.thumbnail((_THUMBNAIL_SIDE, _THUMBNAIL_SIDE))
    picture.save(encoded, "PNG", compress_level=_PNG_LEVEL, icc_profile=_fitting_profile(metadata, image.ndim == 3))
    return encoded.getvalue()


def _is_picture(image: Pixels) -> bool:
    return image.dtype.kind == "f" or image.dtype in (np.uint8, np.uint16)


def _fitting_profile(metadata: Metadata, colour: bool) -> bytes | None:
    return metadata.profile if metadata.profile and (colour_space(metadata.profile) == b"RGB ") == colour else None


def _samples(image: Pixels, alpha: Mask | None) -> Pixels:
    """The integers that a file holds, with alpha as the last channel."""
    if image.dtype.kind == "f":
        image = np.rint(image.astype(np.float32) * 65535).astype(np.uint16)
    if alpha is None:
        return image
    return np.dstack([image, alpha * image.dtype.type(np.iinfo(image.dtype).max)])


def _write_png(file: BinaryIO, samples: Pixels, profile: bytes | None, exif: bytes, xmp: bytes | None) -> None:
    """Pillow cannot write 16-bit colour, and imagecodecs writes no metadata, so that is added here."""
    import imagecodecs

    encoded = memoryview(imagecodecs.png_encode(np.ascontiguousarray(samples), level=_PNG_LEVEL))
    chunks = [b"eXIf" + exif.removeprefix(b"Exif\0\0")]
    if profile:
        chunks.append(b"iCCPICC profile\0\0" + zlib.compress(profile))
    if xmp:
        chunks.append(b"iTXtXML:com.adobe.xmp\0\0\0\0\0" + xmp)
    file.write(encoded[:_PNG_HEADER_BYTES])
    for chunk in chunks:
        file.write(struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)))
    file.write(encoded[_PNG_HEADER_BYTES:])


def _write_tiff(
    file: BinaryIO, image: Pixels, alpha: Mask | None, profile: bytes | None, metadata: Metadata, xmp: bytes | None
) -> None:
    import tifffile

    def rows(top: int, count: int) -> Pixels:
        return _samples(image[top : top + count], None if alpha is None else alpha[top : top + count])

    first = rows(0, 1)
    per_strip = max(1, _TIFF_STRIP_BYTES // first.nbytes)
    predictor = first.dtype.itemsize <= 2

    def strips() -> Iterator[bytes]:
        for top in range(0, len(image), per_strip):
            strip = rows(top, per_strip)
            if predictor:
                strip = np.diff(strip, axis=1, prepend=strip.dtype.type(0))
            yield zlib.compress(strip.tobytes(), _TIFF_LEVEL)

    tags: list[Any] = [(_XMP_TAG, "B", len(xmp), xmp, True)] if xmp else []
    if metadata.captured:
        tags.append((ExifTags.Base.DateTime.value, "s", 0, time_and_offset(metadata.captured)[0], True))
    if metadata.origin:
        tags.append((ExifTags.Base.DocumentName.value, "s", 0, metadata.origin, True))
    tifffile.imwrite(
        file,
        strips(),
        shape=(len(image), *first.shape[1:]),
        dtype=first.dtype,
        bigtiff=first.nbytes * len(image) > _CLASSIC_TIFF_BYTES,
        photometric="rgb" if image.ndim == 3 else "minisblack",
        planarconfig="contig" if first.ndim == 3 else None,
        extrasamples=None if alpha is None else ["unassalpha"],
        rowsperstrip=per_strip,
        compression="zlib",
        predictor=predictor,
        iccprofile=profile,
        software=SOFTWARE,
        metadata=None,
        extratags=tags,
    )
