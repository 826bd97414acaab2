"""From the names that a user gives to the files that they mean."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..errors import InputError
from ..runtime.types import AnyPath
from .raw_file import RAW_SUFFIXES
from .stills import is_own_output, open_still

STILL_SUFFIXES = frozenset(
    ".jpg .jpeg .jpe .jfif .png .apng .tif .tiff .webp .avif .heic .heif .hif .bmp .ppm .pgm .jp2".split()
)
VIDEO_SUFFIXES = frozenset(
    ".mp4 .m4v .mov .mkv .webm .avi .mts .m2ts .ts .mpg .mpeg .mjpeg .mjpg .gif .wmv .flv .3gp .ogv .y4m".split()
)
# What cameras, editors, file managers and this library leave beside photos and clips.
_SIDECAR_SUFFIXES = frozenset(
    ".xmp .aae .thm .lrv .lrf .srt .wav .pp3 .dop .xml .json .txt .md .csv .db .ini .html .layout".split()
)
# What phones put between a shot's name and the extension, as in PXL_1.MP.jpg and PXL_1.RAW-02.ORIGINAL.dng.
_PHONE_MARKS = re.compile(r"(?:\.(?:MP|RAW-\d+|COVER|ORIGINAL|NIGHT|PORTRAIT|MOTION-\d+|LS|TS)(?:~\d+)?)+$")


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
            return open_still(file, path) is None
    except OSError:
        return True  # probing it reports the cause
    except Exception:
        return False  # it starts like a photo, and reading it reports the cause


def matches(name: AnyPath) -> list[Path] | None:
    """What a pattern such as ``*.jpg`` matches, or None if the name is a file's or a folder's own."""
    text = os.fspath(name)
    if text and os.path.exists(text):
        return None
    if re.match(r"[A-Za-z][\w+.-]+:/", text):
        raise InputError(f"{text}: a URL; only local files are opened, so download it first")
    found = sorted(_glob(os.path.expanduser(text)), key=natural_key)
    if not found:
        raise InputError(f"{text}: {'no file matches' if re.search(r'[*?]', text) else 'no such file or folder'}")
    return found


def _glob(pattern: str) -> list[Path]:
    """Brackets are a set of characters, unless they are part of a name, as in ``Trip [2024]/*.jpg``."""
    found = glob.glob(pattern.replace("[", "[[]")) if "[" in pattern else []
    folder = next((parent for parent in Path(pattern).parents if os.path.isdir(parent)), None)
    if not found and folder is not None:
        found = glob.glob(os.path.join(glob.escape(str(folder)), Path(pattern).relative_to(folder)))
    return list(map(Path, found))


def without_companions(names: Sequence[AnyPath]) -> list[AnyPath]:
    """The names less the sidecars, and the RAW files and Live Photo clips of photos, that a shell's ``*`` adds."""
    paths = list(map(Path, names))
    photos = {_shot(path): path for path in paths if path.suffix.lower() in STILL_SUFFIXES}
    raw_shots = {_shot(path) for path in paths if path.suffix.lower() in RAW_SUFFIXES}

    def is_companion(path: Path) -> bool:
        suffix = path.suffix.lower()
        if suffix in STILL_SUFFIXES or not os.path.isfile(path):
            return False
        if suffix in _SIDECAR_SUFFIXES or (suffix not in RAW_SUFFIXES and _shot(path) in raw_shots):
            return True
        return (photo := photos.get(_shot(path))) is not None and not is_own_output(photo)

    return [name for name, path in zip(names, paths, strict=True) if not is_companion(path)] or list(names)


def _shot(path: Path) -> Path:
    """What the names of all files from one press of the shutter have in common."""
    return path.parent / _PHONE_MARKS.sub("", path.stem)


def expand(name: AnyPath, many_videos: bool = False) -> list[Path]:
    """The files behind a file's name, a folder's name or a pattern."""
    found = matches(name)
    if found is not None:
        return expand(found[0], many_videos) if len(found) == 1 else _choose_inputs(found, name, many_videos=True)
    path = Path(name)
    if not path.is_dir():
        if not path.is_file():
            raise InputError(f"{path}: not a regular file; to read a pipe, give - as the input")
        return [path]
    try:
        return _choose_inputs(sorted(path.iterdir(), key=natural_key), name, many_videos)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None


def _choose_inputs(paths: Iterable[Path], name: AnyPath, many_videos: bool) -> list[Path]:
    files = [path for path in paths if not path.name.startswith(".") and path.is_file()]
    stills = [path for path in files if path.suffix.lower() in STILL_SUFFIXES]
    videos = [path for path in files if path.suffix.lower() in VIDEO_SUFFIXES]
    photos = [path for path in stills if not is_own_output(path)]
    raws = [path for path in files if path.suffix.lower() in RAW_SUFFIXES]
    if len(photos) < 2 <= len(raws):  # otherwise the photos are taken to be those RAW files, developed
        return raws
    if not photos and len(videos) > 1 and not many_videos:
        raise InputError(f"{name}: holds {len(videos)} videos; name one, or make a panorama of each with --batch")
    # Clips beside photos are Live Photos. Our own pictures are input only where there is no other.
    chosen = photos or videos or stills or raws
    if not chosen:
        raise InputError(f"{name}: holds no photos or videos")
    return chosen
