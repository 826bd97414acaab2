"""Photos that Pillow opens, and PIL images."""

import io
import struct
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from ..runtime.types import Pixels, Size
from .declared_colour import profile_from_chromaticities, profile_from_code_points
from .tags import Tags, exif_values, parse_tags

_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "AVIF", "BMP", "PPM", "JPEG2000", "GIF")
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PNG_BIT_DEPTH_AT = 24  # bytes into the file, in the IHDR chunk
_PNG_TEXT_CHUNKS = (b"iTXt", b"zTXt")  # those that may be compressed
_JPEG_END = b"\xff\xd9"
_JPEG_LOOK_AHEAD = 16  # bytes; more than the decoder fetches past the last that it needs


def open_image(file: BinaryIO) -> Any:
    """Read a photo's header, or return None if Pillow knows no such file.

    ``Image.open`` is avoided: its size limit is a process-wide global that refuses 200 MP photos.
    """
    file.seek(0)
    prefix = file.read(16)
    Image.preinit()
    for format_ in _FORMATS:
        if format_ not in Image.OPEN:
            Image.init()
        if format_ not in Image.OPEN:
            continue
        factory, accept = Image.OPEN[format_]
        if accept is not None and accept(prefix) is True:
            file.seek(0)
            try:
                return factory(file, "")
            except (SyntaxError, IndexError, TypeError, struct.error):
                continue
            except ValueError:
                if format_ != "PNG":
                    raise
                return factory(_without_text(file), "")
    return None


class PillowFile:
    def __init__(self, image: Any, file: BinaryIO, declared: bytes | None = None) -> None:
        """``declared`` is the profile of the colour space that the container names, which Pillow does not read."""
        self._image, self._file, self._declared = image, file, declared
        # A JPEG's further pictures are previews and gain maps.
        self.pages = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)

    def size(self, page: int) -> Size:
        return self._image.width, self._image.height

    def tags(self, page: int) -> Tags:
        is_png = self._image.format == "PNG"
        return image_tags(self._image, _png_declared_profile(self._file) if is_png else self._declared)

    def decode(self, page: int, labels: bool) -> Pixels:
        image = self._image
        if image.format == "PNG" and self.pages == 1 and self._read(_PNG_BIT_DEPTH_AT + 1)[-1] == 16:
            import imagecodecs

            return np.asarray(imagecodecs.png_decode(self._read()))  # Pillow would cut colour to 8 bits
        image.seek(page)
        try:
            return image_pixels(image, labels)
        except (OSError, ValueError):
            if image.format == "PNG" and self.pages == 1:
                return image_pixels(open_image(_without_text(self._file)), labels)
            if image.format == "JPEG" and (pixels := _without_end_marker(self._read(), image, labels)) is not None:
                return pixels
            raise

    def _read(self, count: int = -1) -> bytes:
        self._file.seek(0)
        return self._file.read(count)


def image_tags(image: Image.Image, declared: bytes | None = None) -> Tags:
    values = exif_values(image)
    if "dpi" in image.info and (image.format in ("PNG", "BMP") or image.info.get("jfif_unit")):
        # PNG and BMP count whole pixels to the metre.
        dpi = [round(each) if abs(each - round(each)) < 0.02 else each for each in image.info["dpi"]]
        values |= {"XResolution": dpi[0], "YResolution": dpi[1], "ResolutionUnit": 2}
    tags = parse_tags(values, image.info.get("icc_profile") or declared or _profile_from_info(image.info))
    return tags._replace(metadata=replace(tags.metadata, has_full_chroma=_has_full_chroma(image)))


def _profile_from_info(info: dict[Any, Any]) -> bytes | None:
    if "chromaticity" not in info or "srgb" in info:
        return None
    return profile_from_chromaticities(tuple(info["chromaticity"]), 1 / info["gamma"] if info.get("gamma") else None)


def _png_declared_profile(file: BinaryIO) -> bytes | None:
    """From the chunk of code points, which comes before the pixels."""
    position, profile = file.tell(), None
    file.seek(len(_PNG_SIGNATURE))
    while (header := file.read(8))[4:] not in (b"IDAT", b"cICP", b""):
        file.seek(int.from_bytes(header[:4]) + 4, io.SEEK_CUR)  # past its content and its checksum
    if header[4:] == b"cICP" and len(code_points := file.read(2)) == 2:
        profile = profile_from_code_points(*code_points)
    file.seek(position)
    return profile


def _has_full_chroma(image: Any) -> bool:
    if image.format in ("JPEG", "MPO"):
        return bool(image.layer[0][1:3] != (2, 2))  # the luma's samples for each of the colours'
    return image.format not in ("WEBP", "AVIF")


def image_pixels(image: Image.Image, labels: bool) -> Pixels:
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


def _without_text(file: BinaryIO) -> BinaryIO:
    """A PNG less its text, of which Pillow refuses more than 1 MB, by another process-wide limit."""
    kept = io.BytesIO()
    file.seek(0)
    data, start = memoryview(file.read()), len(_PNG_SIGNATURE)
    kept.write(_PNG_SIGNATURE)
    while start < len(data):
        end = start + 12 + int.from_bytes(data[start : start + 4])  # with its length, name and checksum
        if data[start + 4 : start + 8] not in _PNG_TEXT_CHUNKS:
            kept.write(data[start:end])
        start = end
    kept.seek(0)
    return kept


def _without_end_marker(data: bytes, image: Image.Image, labels: bool) -> Pixels | None:
    """The pixels of a JPEG that lacks nothing else. Its picture is whole if it does not depend on what follows."""
    end = _JPEG_END if image.info.get("progressive") else b""  # only that marker says that no scan is to come
    first, second = (
        image_pixels(open_image(io.BytesIO(data + filler * _JPEG_LOOK_AHEAD + end)), labels)
        for filler in (b"\x00", b"\xaa")
    )
    return first if np.array_equal(first, second) else None
