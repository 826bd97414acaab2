"""From the names that a user gives to the files that they mean."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError
from ..runtime.types import AnyPath
from .stills import is_own_output, open_still

STILL_SUFFIXES = frozenset(".jpg .jpeg .jpe .jfif .png .tif .tiff .webp .avif .heic .heif .bmp .ppm .pgm .jp2".split())
VIDEO_SUFFIXES = frozenset(
    ".mp4 .m4v .mov .mkv .webm .avi .mts .m2ts .ts .mpg .mpeg .mjpeg .mjpg .gif .wmv .flv .3gp .ogv .y4m".split()
)


def natural_key(path: Path) -> tuple[list[str | int], str]:
    """Sorts 2.jpg before 10.jpg."""
    parts = re.split(r"([0-9]+)", str(path).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)


def is_video(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix in STILL_SUFFIXES or suffix in VIDEO_SUFFIXES:
        return suffix in VIDEO_SUFFIXES
    try:
        with path.open("rb") as file:
            return open_still(file, str(path)) is None
    except OSError:
        return True  # probing it reports the cause


def matches(name: AnyPath) -> list[Path] | None:
    """What a pattern such as ``*.jpg`` matches, or None if the name is a file's or a folder's own."""
    text = os.fspath(name)
    if text and os.path.exists(text):
        return None
    if re.match(r"[A-Za-z][\w+.-]+:/", text):
        raise InputError(f"{text}: a URL; only local files are opened, so download it first")
    found = sorted(map(Path, glob.glob(os.path.expanduser(text))), key=natural_key)
    if not found:
        raise InputError(f"{text}: {'no file matches' if re.search(r'[*?]', text) else 'no such file or folder'}")
    return found


def expand(name: AnyPath) -> list[Path]:
    """The files behind a file's name, a folder's name or a pattern."""
    found = matches(name)
    if found is not None:
        return expand(found[0]) if len(found) == 1 else _choose_inputs(found, name, many_videos=True)
    path = Path(name)
    if not path.is_dir():
        if not path.is_file():
            raise InputError(f"{path}: not a regular file; save a device's or a pipe's data to a file first")
        return [path]
    try:
        return _choose_inputs(sorted(path.iterdir(), key=natural_key), name, many_videos=False)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None


def _choose_inputs(paths: Iterable[Path], name: AnyPath, many_videos: bool) -> list[Path]:
    files = [path for path in paths if not path.name.startswith(".") and path.is_file()]
    stills = [path for path in files if path.suffix.lower() in STILL_SUFFIXES]
    videos = [path for path in files if path.suffix.lower() in VIDEO_SUFFIXES]
    photos = [path for path in stills if not is_own_output(path)]
    if not photos and len(videos) > 1 and not many_videos:
        raise InputError(f"{name}: holds {len(videos)} videos; name one, or make a panorama of each with --batch")
    # Clips beside photos are Live Photos. Our own pictures are input only where there is no other.
    chosen = photos or videos or stills
    if not chosen:
        raise InputError(f"{name}: holds no photos or videos")
    return chosen
