"""Pictures as JPEG, PNG, WebP and TIFF files, or as a page for a browser."""

import io
import struct
import zlib
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
from PIL import Image

from ..errors import OptionError, OutputError, warn
from ..imaging.depth import in_false_colour, to_8_bits, white_level
from ..imaging.frame import Metadata
from ..options import Saving
from ..runtime.types import AnyPath, Mask, Pixels
from .atomic import atomic_write, check_writable
from .gpano import Surround, gpano_xmp
from .profiles import colour_space
from .samples import file_samples
from .tags import exif_block

if TYPE_CHECKING:
    from .tiff_output import Layers

PROJECT_SUFFIX = ".pto"  # Hugin's: no picture, but `Panorama.save` writes it too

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
# Quality is high, since the frames have usually been compressed once already. Speed goes before a smaller file.
_QUALITY, _WEBP_EFFORT = {"JPEG": 95, "WEBP": 92}, 2
_PNG_LEVEL = 3  # of zlib's 9
_MOST_JFIF_DPI, _METRES_PER_INCH = 2**16 - 1, 0.0254
_THUMBNAIL_SIDE = 1600  # pixels: a notebook's width on a sharp screen
_PNG_HEADER_BYTES = 33  # the signature and the IHDR chunk, which must come first


def format_of(path: AnyPath, others: Iterable[str] = ()) -> str:
    """``others`` are further extensions for the error to offer."""
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise OutputError(f"{path}: unknown extension {suffix!r}; use one of {', '.join([*FORMATS, *others])}")
    return FORMATS[suffix]


def _known_format(path: AnyPath) -> str:
    return FORMATS.get(Path(path).suffix.lower(), "")


def _names_ome(path: AnyPath) -> bool:
    return Path(path).name.lower().endswith((".ome.tif", ".ome.tiff"))


def names_project(path: AnyPath) -> bool:
    return Path(path).suffix.lower() == PROJECT_SUFFIX


def has_transparency(path: AnyPath) -> bool:
    return _known_format(path) not in ("JPEG", "HTML")


def fits_format(path: AnyPath, shape: tuple[int, ...]) -> bool:
    return max(shape[:2]) <= _LONGEST_SIDE.get(_known_format(path), np.inf)


def check_output(path: AnyPath, others: Collection[str] = ()) -> None:
    """``others`` are extensions that may be written besides the pictures'."""
    if Path(path).suffix.lower() not in others:
        format_of(path, others)
    check_writable(path)


def check_saving(path: AnyPath, saving: Saving) -> None:
    """Whether the file's format has a use for each option."""
    format_ = "OME" if _names_ome(path) else _known_format(path)
    for name, formats, advice in (
        ("quality", ("JPEG", "WEBP"), ".jpg or .webp"),
        ("layers", ("TIFF",), ".tif"),
        ("metadata", ("JPEG", "PNG", "WEBP", "TIFF"), ".jpg, .png, .webp or .tif"),
    ):
        if getattr(saving, name) and format_ not in formats:
            raise OptionError(f"{path}: {name} (--{name}) is of no use to this format; save as {advice}")


def write_picture(
    path: AnyPath,
    image: Pixels,
    mask: Mask | None = None,
    metadata: Metadata | None = None,
    surround: Surround | None = None,
    quality: int | None = None,
    layers: "Layers | None" = None,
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
    if metadata.channel_names and image.ndim == 3 and format_ != "TIFF":
        warn(f"{path}: {format_} cannot keep the channels, and shows them as colours; save as .tif for their values")
        image = in_false_colour(image)
    alpha = None if mask is None or not has_transparency(path) or mask.all() else mask
    metadata = replace(metadata, profile=_fitting_profile(metadata, colour=image.ndim == 3 or format_ == "WEBP"))
    xmp = gpano_xmp((image.shape[1], image.shape[0]), surround)
    with atomic_write(path) as file:
        if format_ == "HTML":
            from .viewer import write_page

            write_page(file, Path(path).stem, image, metadata.profile, metadata.origin, surround)
        elif _names_ome(path):
            from .ome_output import write_ome_tiff

            write_ome_tiff(file, image, metadata)
        elif format_ == "TIFF":
            from .tiff_output import write_tiff

            write_tiff(file, image, alpha, metadata, xmp, layers)
        elif format_ == "PNG":
            _write_png(file, file_samples(image, alpha), metadata, xmp)
        else:
            picture = Image.fromarray(file_samples(to_8_bits(image, white_level(image)), alpha))
            tags = {"icc_profile": metadata.profile, "exif": exif_block(metadata), "xmp": xmp or b""}
            picture.save(file, format_, **tags, **_lossy_settings(format_, metadata, quality))


def _lossy_settings(format_: str, metadata: Metadata, quality: int | None) -> dict[str, Any]:
    settings: dict[str, Any] = {"quality": int(quality or _QUALITY[format_])}
    if format_ == "WEBP":  # which keeps full chroma only if it is lossless
        return settings | {"method": _WEBP_EFFORT, "lossless": quality == 100}
    if metadata.dpi and max(metadata.dpi) < _MOST_JFIF_DPI:
        settings["dpi"] = metadata.dpi
    return settings | {"subsampling": "4:4:4" if metadata.has_full_chroma else "4:2:0"}


def thumbnail_png(image: Pixels, mask: Mask | None, metadata: Metadata) -> bytes | None:
    """A copy that is small enough to keep in a notebook. None for labels that are no picture."""
    if not _is_picture(image):
        return None
    # Skipping pixels spares reading them all. The last halving is filtered.
    step = max(max(image.shape[:2]) // (2 * _THUMBNAIL_SIDE), 1)
    sparse = image[::step, ::step]
    sparse = in_false_colour(sparse) if metadata.channel_names and image.ndim == 3 else sparse
    covered = mask[::step, ::step] if mask is not None and mask.shape == image.shape[:2] else None
    samples = file_samples(
        to_8_bits(sparse, white_level(sparse)), None if covered is None or covered.all() else covered
    )
    picture, encoded = Image.fromarray(samples), io.BytesIO()
    picture.thumbnail((_THUMBNAIL_SIDE, _THUMBNAIL_SIDE))
    picture.save(encoded, "PNG", compress_level=_PNG_LEVEL, icc_profile=_fitting_profile(metadata, image.ndim == 3))
    return encoded.getvalue()


def _is_picture(image: Pixels) -> bool:
    return image.dtype.kind == "f" or image.dtype in (np.uint8, np.uint16)


def _fitting_profile(metadata: Metadata, colour: bool) -> bytes | None:
    return metadata.profile if metadata.profile and (colour_space(metadata.profile) == b"RGB ") == colour else None


def _write_png(file: BinaryIO, samples: Pixels, metadata: Metadata, xmp: bytes | None) -> None:
    """Pillow cannot write 16-bit colour, and imagecodecs writes no metadata, so that is added here."""
    import imagecodecs

    encoded = memoryview(imagecodecs.png_encode(np.ascontiguousarray(samples), level=_PNG_LEVEL))
    chunks = [b"eXIf" + exif_block(metadata).removeprefix(b"Exif\0\0")]
    if metadata.profile:
        chunks.append(b"iCCPICC profile\0\0" + zlib.compress(metadata.profile))
    if metadata.dpi and max(per_metre := [round(each / _METRES_PER_INCH) for each in metadata.dpi]) < 2**31:
        chunks.append(b"pHYs" + struct.pack(">IIB", *per_metre, 1))
    if xmp:
        chunks.append(b"iTXtXML:com.adobe.xmp\0\0\0\0\0" + xmp)
    file.write(encoded[:_PNG_HEADER_BYTES])
    for chunk in chunks:
        file.write(struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)))
    file.write(encoded[_PNG_HEADER_BYTES:])
