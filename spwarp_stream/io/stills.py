"""Photos: decoded at their own depth, turned upright, with their metadata."""

import io
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image

from ..errors import InputError, StitchError
from ..imaging.frame import Frame, Metadata, ReadLimits
from ..runtime.types import Pixels
from .arrays import check_frame_size, frame_from_array
from .profiles import colour_space

SOFTWARE = "spwarp_stream"  # the EXIF tag by which this library knows its own pictures
_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "AVIF", "BMP", "PPM", "JPEG2000", "GIF")
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"mif1")
_HALF_DIAGONAL_35MM = 21.63  # mm, of a 36 x 24 frame
_PNG_BIT_DEPTH_AT = 24  # bytes into the file, in the IHDR chunk


def open_still(file: BinaryIO, name: str) -> Any:
    """Read a photo's header, or return None if the file is no photo.

    ``Image.open`` is avoided: its size limit is a process-wide global that refuses 200 MP photos.
    """
    prefix = file.read(32)
    Image.preinit()
    for format_ in _FORMATS:
        if format_ not in Image.OPEN:
            Image.init()
        if format_ not in Image.OPEN:
            continue
        factory, accept = Image.OPEN[format_]
        if accept is not None and accept(prefix[:16]) is True:
            file.seek(0)
            try:
                return factory(file, "")
            except (SyntaxError, IndexError, TypeError, struct.error):
                continue
    if prefix[4:8] == b"ftyp" and prefix[8:12] in _HEIF_BRANDS:
        try:
            from pi_heif import HeifImageFile
        except ImportError:
            raise InputError(f'{name}: HEIC photos need an extra: pip install "spwarp-stream[heic]"') from None
        file.seek(0)
        return HeifImageFile(file, "")
    return None


def read_still(path: Path, limits: ReadLimits) -> Frame:
    try:
        with path.open("rb") as file:
            image = open_still(file, str(path))
            if image is None:
                cause = "not a picture, or a damaged one" if path.stat().st_size else "the file is empty"
                raise InputError(f"{path}: {cause}")
            check_frame_size(str(path), image.size, limits.max_pixels)
            orientation, metadata = _read_tags(image)
            pixels = _decode_without_pillow(image, file)
            if pixels is None:
                pixels = _decode_with_pillow(image, limits.labels)
                # Pillow turns TIFF while loading it, and then removes the tag.
                orientation = _read_tags(image)[0]
    except (StitchError, MemoryError):
        raise
    except Exception as error:  # each decoder has its own exception types
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error})") from None
    frame = frame_from_array(_upright(pixels, orientation), str(path), limits, metadata, copy=False)
    return replace(frame, is_file=True)


def frame_from_image(image: Image.Image, name: str, limits: ReadLimits) -> Frame:
    check_frame_size(name, image.size, limits.max_pixels)
    try:
        pixels = _decode_with_pillow(image, limits.labels)
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: cannot be read ({error})") from None
    orientation, metadata = _read_tags(image)
    return frame_from_array(_upright(pixels, orientation), name, limits, metadata, copy=False)


def is_own_output(path: Path) -> bool:
    """Whether this library wrote the file."""
    try:
        with path.open("rb") as file:
            image = open_still(file, str(path))
            # The base class reads only the header, where PNG's own method would decode the pixels.
            return image is not None and Image.Image.getexif(image).get(ExifTags.Base.Software) == SOFTWARE
    except Exception:  # reading it as input reports the cause
        return False


def _read_tags(image: Image.Image) -> tuple[int, Metadata]:
    """The EXIF orientation, from 1 to 8, and the metadata."""
    profile = image.info.get("icc_profile") or None
    if profile and colour_space(profile) not in (b"RGB ", b"GRAY"):
        profile = None
    try:
        exif = image.getexif()
        details = exif.get_ifd(ExifTags.IFD.Exif)
        captured = details.get(ExifTags.Base.DateTimeOriginal) or exif.get(ExifTags.Base.DateTime)
        focal = float(details.get(ExifTags.Base.FocalLengthIn35mmFilm) or 0) / _HALF_DIAGONAL_35MM
        orientation = int(exif.get(ExifTags.Base.Orientation, 1))
    except (ValueError, TypeError, SyntaxError, struct.error):
        return 1, Metadata(profile)  # broken tags are no reason to lose the pixels
    readable = isinstance(captured, str) and captured.isascii()
    return orientation, Metadata(profile, captured if readable else None, focal if focal > 0 else None)


def _decode_without_pillow(image: Any, file: BinaryIO) -> Pixels | None:
    """The pixels of a file that Pillow would cut to 8 bits, or refuse as too large. None for any other."""
    if image.format == "PNG":
        position = file.tell()
        file.seek(0)
        if file.read(_PNG_BIT_DEPTH_AT + 1)[_PNG_BIT_DEPTH_AT] == 16:
            import imagecodecs

            file.seek(0)
            return np.asarray(imagecodecs.png_decode(file.read()))
        file.seek(position)
    if image.format == "TIFF" and image.mode not in ("P", "CMYK", "1"):
        bits = np.max(image.tag_v2.get(ExifTags.Base.BitsPerSample, 8))
        if bits > 8 or image.width * image.height > (Image.MAX_IMAGE_PIXELS or np.inf):
            import imageio.v3 as imageio

            file.seek(0)
            pixels = np.asarray(imageio.imread(file, plugin="tifffile", page=0))
            planar = pixels.ndim == 3 and image.tag_v2.get(ExifTags.Base.PlanarConfiguration) == 2
            return np.moveaxis(pixels, 0, -1) if planar else pixels
    return None


def _decode_with_pillow(image: Image.Image, labels: bool) -> Pixels:
    if labels and image.mode in ("P", "I"):
        return np.asarray(image)
    if image.mode == "CMYK" and image.info.get("icc_profile"):
        from PIL import ImageCms

        source = io.BytesIO(image.info["icc_profile"])
        return np.asarray(ImageCms.profileToProfile(image, source, ImageCms.createProfile("sRGB"), outputMode="RGB"))
    if image.mode.startswith("I"):
        return np.asarray(image).clip(0, 65535).astype(np.uint16)
    if image.mode == "F":
        return np.asarray(image)
    mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + ("A" if image.has_transparency_data else "")
    return np.asarray(image if image.mode == mode else image.convert(mode))


def _upright(pixels: Pixels, orientation: int) -> Pixels:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels
