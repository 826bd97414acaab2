"""The names of the command's files, chosen and checked before any work."""

import os
import re
import sys
from argparse import Namespace
from functools import partial
from pathlib import Path

from ..errors import OptionError, OutputError
from ..io.atomic import check_writable
from ..io.encoding import VIDEO_FORMATS, check_video_output, names_video
from ..io.listing import expand, is_video, without_companions
from ..io.naming import input_digest, numbered_stems, origin_of
from ..io.output import PROJECT_SUFFIX, check_output, check_saving
from ..io.standard_input import DASH
from ..io.stills import is_own_output

_FALLBACK_STEM = "panorama"  # for an input with no name


def _folded(path: str | Path) -> str:
    """By default, Windows and macOS take names that differ only in case for the same file."""
    real = os.path.realpath(path)
    return real.casefold() if sys.platform in ("win32", "darwin") else real


def _same(a: str | Path, b: str | Path) -> bool:
    try:
        return os.path.samefile(a, b)
    except OSError:
        return _folded(a) == _folded(b)


def name_output(arguments: Namespace) -> None:
    """Set ``output`` and ``origin``. With no ``-o``, the picture goes in the current folder, named after its input.

    That name is free, or holds what an earlier run made from the same input.
    """
    arguments.origin = None
    if arguments.output is not None:
        return
    own = [name for name in arguments.inputs if os.path.isfile(name) and is_own_output(Path(name))]
    inputs = arguments.inputs = _without_earlier(arguments.inputs, own)
    arguments.origin = origin = None if DASH in inputs else input_digest(inputs)
    needs_tiff = arguments.labels or arguments.layers or arguments.options.get("positions") == "gps"
    suffix = ".mp4" if arguments.rig else ".tif" if needs_tiff else ".jpg"
    for stem in numbered_stems(_FALLBACK_STEM if DASH in inputs else _stem_of(inputs)):
        arguments.output = stem + suffix
        names = filter(partial(_is_numbered, arguments.output), os.listdir()) if arguments.all else [arguments.output]
        if all(origin and origin_of(Path(name)) == origin for name in names if os.path.lexists(name)):
            return


def _stem_of(inputs: list[str]) -> str:
    """A lone file's name, or else that of the files' folder."""
    files = [Path(os.path.abspath(file)) for name in without_companions(inputs) for file in expand(name)]
    lone = len(files) == 1 and not os.path.isdir(inputs[0])
    stem = (files[0].stem if lone else files[0].parent.name).lstrip(".")
    return stem or _FALLBACK_STEM


def _is_numbered(output: str, name: str) -> bool:
    """Whether the file ``name`` is one that ``--all`` makes of ``output``."""
    stem, suffix = os.path.splitext(output)
    number = re.search(r"-[0-9]+$", os.path.splitext(name)[0])
    return bool(number and _same(name, stem + number[0] + suffix))


def _without_earlier(inputs: list[str], earlier: list[str]) -> list[str]:
    """On a second run, a shell's ``*`` also names what the first run wrote. It stays if the rest are too few."""
    rest = [name for name in inputs if name not in earlier]
    enough = len(rest) >= 2 or any(is_video(Path(name)) for name in rest)
    return rest if earlier and enough else inputs


def checked_inputs(arguments: Namespace) -> list[str]:
    """The inputs, once the outputs are known to be writable and to overwrite none of them."""
    pictures = [path for path in (arguments.output, arguments.preview) if path is not None]
    outputs = pictures + [path for path in (arguments.report, arguments.save_layout) if path is not None]

    def is_earlier(name: str) -> bool:
        numbered = arguments.all and _is_numbered(arguments.output, name)
        return (numbered or any(_same(name, path) for path in pictures)) and is_own_output(Path(name))

    inputs = _without_earlier(arguments.inputs, list(filter(is_earlier, arguments.inputs)))
    read = [file for name in without_companions(inputs) if name != DASH for file in expand(name)]
    read += [
        Path(path)
        for path in (arguments.layout, *map(arguments.options.get, ("mask", "positions")))
        if path is not None
    ]
    chosen = [parts for name in ("keep", "avoid") for parts in arguments.options.get(name, {}).values()]
    read += [Path(part) for parts in chosen for part in parts if isinstance(part, str)]
    for position, path in enumerate(outputs):
        if os.path.exists(path) and any(_same(path, file) for file in read):
            raise OutputError(f"{path}: is one of the inputs, and would be overwritten; choose another name")
        if any(_same(path, other) for other in outputs[:position]):
            raise OutputError(f"{path}: is named for two outputs")
        if position == 0 and makes_video(arguments):
            check_video_output(path)
        elif position == 0:
            check_output(path, [PROJECT_SUFFIX, *VIDEO_FORMATS])
        else:
            (check_output if position < len(pictures) else check_writable)(path)
    check_saving(arguments.output, arguments.saving)
    return inputs


def makes_video(arguments: Namespace) -> bool:
    if not (arguments.rig or names_video(arguments.output)):
        return False
    if arguments.all or arguments.labels:
        raise OptionError(f"--{'all' if arguments.all else 'labels'} cannot be used with a video as the output")
    if DASH in arguments.inputs and not (arguments.rig or arguments.layout):
        raise OptionError("a clip that is played is read more than once; save standard input to a file first")
    return True


def numbered_outputs(arguments: Namespace, number: int) -> Namespace:
    """The arguments for one scene of ``--all``, with ``a.jpg`` made ``a-1.jpg``, and checked in their turn."""
    numbered = Namespace(**vars(arguments))
    for name in ("output", "save_layout", "report"):
        if (path := getattr(arguments, name)) is not None:
            stem, suffix = os.path.splitext(path)
            setattr(numbered, name, f"{stem}-{number}{suffix}")
    checked_inputs(numbered)
    return numbered
