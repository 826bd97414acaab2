"""Photos: decoded at their own depth, turned upright, with their metadata."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, Protocol

from PIL import Image

from ..errors import InputError, StitchError, warn
from ..imaging.frame import Frame, Photo, ReadLimits, UnreadableFrame
from ..runtime.types import Pixels, Size
from .arrays import check_frame_size, frame_from_array
from .pillow_file import PillowFile, image_pixels, image_tags, open_image
from .raw_file import RAW_SUFFIXES, Development, RawFile
from .tags import Tags

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # classic and BigTIFF, in either byte order
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"mif1")


class StillFile(Protocol):
    """A file of one or more pictures, whose header has been read."""

    pages: int

    def size(self, page: int) -> Size: ...

    def tags(self, page: int) -> Tags:
        """Its orientation is the turn that ``decode`` leaves undone."""

    def decode(self, page: int, labels: bool) -> Pixels: ...


def open_still(file: BinaryIO, path: Path, development: Development | None = None) -> StillFile | None:
    """None if the file is no photo."""
    prefix, declared = file.read(16), None
    if path.suffix.lower() in RAW_SUFFIXES:
        return RawFile(file, path, development or Development())
    if prefix.startswith(_TIFF_SIGNATURES):
        from .tiff_file import TiffFile

        tiff = TiffFile(file, path)
        return RawFile(file, path, development or Development()) if tiff.is_raw else tiff
    if prefix[4:8] == b"ftyp" and prefix[8:12] in (*_HEIC_BRANDS, b"avif"):
        from .heif_file import HeifFile

        if (heif := HeifFile(file, path)).is_hdr or prefix[8:12] in _HEIC_BRANDS:
            return heif
        declared = heif.profile()
    image = open_image(file)
    return None if image is None else PillowFile(image, file, declared)


def read_still(path: Path, limits: ReadLimits, development: Development | None = None) -> Frame:
    """The first picture of a file. ``development`` is shared by the RAW files of a set."""
    with _opened(path, development) as still:
        if join_pages := getattr(still, "join_pages", None):  # a TIFF's may be channels
            join_pages()
        frame = _read_page(still, 0, path, str(path), limits)
    if still.pages > 1:
        warn(f"{path}: only the first of its {still.pages} pages is used; to stitch them all, name this file alone")
    return frame


def read_pages(path: Path, limits: ReadLimits) -> Iterator[Frame | UnreadableFrame]:
    """Every page of a TIFF, or every frame of an animation."""
    try:
        with _opened(path) as still:
            for page in range(still.pages):
                name = f"{path} page {page + 1}" if still.pages > 1 else str(path)
                yield _read_page(still, page, path, name, limits)
    except InputError as error:
        yield UnreadableFrame(str(error))


def frame_from_image(image: Image.Image, name: str, limits: ReadLimits) -> Frame:
    check_frame_size(name, image.size, limits.max_pixels)
    try:
        image.load()  # which turns a TIFF, and removes its tag
        pixels = image_pixels(image, limits.labels)
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: cannot be read ({error})") from None
    tags = image_tags(image)
    return frame_from_array(_upright(pixels, tags.orientation), name, limits, tags.metadata, copy=False)


def own_tags(path: Path) -> Tags | None:
    """The tags of a picture that this library wrote. None for any other file."""
    try:
        with _opened(path) as still:
            return tags if not isinstance(still, RawFile) and (tags := still.tags(0)).is_own else None
    except InputError:  # reading it as input reports the cause
        return None


def is_raw(path: Path) -> bool:
    try:
        with _opened(path) as still:
            return isinstance(still, RawFile)
    except InputError:
        return False


def is_own_output(path: Path) -> bool:
    return own_tags(path) is not None


@contextmanager
def _opened(path: Path, development: Development | None = None) -> Iterator[StillFile]:
    """Whatever a decoder raises in the block becomes an ``InputError``."""
    try:
        with path.open("rb") as file:
            if (still := open_still(file, path, development)) is None:
                cause = "not a picture, or a damaged one" if path.stat().st_size else "the file is empty"
                raise InputError(f"{path}: {cause}")
            yield still
    except (StitchError, MemoryError):
        raise
    except Exception as error:  # each decoder has its own exception types
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error})") from None


def _read_page(still: StillFile, page: int, path: Path, name: str, limits: ReadLimits) -> Frame:
    check_frame_size(name, still.size(page), limits.max_pixels)
    pixels = still.decode(page, limits.labels)
    tags = still.tags(page)  # afterwards, since a PNG may have them at its end
    metadata = replace(tags.metadata, photo=None if page else Photo(path.absolute(), tags.orientation))
    frame = frame_from_array(_upright(pixels, tags.orientation), name, limits, metadata, copy=False)
    return replace(frame, is_file=True)


def _upright(pixels: Pixels, orientation: int) -> Pixels:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels
