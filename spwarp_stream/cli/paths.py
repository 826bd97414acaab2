"""Checks on the command's files, made before any work."""

import os
import sys
from argparse import Namespace
from pathlib import Path

from ..errors import OutputError
from ..io.atomic import check_writable
from ..io.listing import expand
from ..io.output import check_output
from ..io.stills import is_own_output


def _folded(path: str | Path) -> str:
    """By default, Windows and macOS take names that differ only in case for the same file."""
    real = os.path.realpath(path)
    return real.casefold() if sys.platform in ("win32", "darwin") else real


def _same(a: str | Path, b: str | Path) -> bool:
    try:
        return os.path.samefile(a, b)
    except OSError:
        return _folded(a) == _folded(b)


def checked_inputs(arguments: Namespace) -> list[str]:
    """The inputs, once the outputs are known to be writable and to overwrite none of them."""
    pictures = [path for path in (arguments.output, arguments.preview) if path is not None]
    outputs = pictures + [path for path in (arguments.report, arguments.save_layout) if path is not None]
    inputs: list[str] = arguments.inputs
    # On a second run, a shell's *.jpg also names what the first run wrote.
    earlier = [name for name in inputs if any(_same(name, path) for path in pictures) and is_own_output(Path(name))]
    if len(inputs) - len(earlier) >= 2:
        inputs = [name for name in inputs if name not in earlier]
    read = [file for name in inputs for file in expand(name)]
    read += [Path(path) for path in (arguments.layout, arguments.options.get("mask")) if path is not None]
    for position, path in enumerate(outputs):
        if os.path.exists(path) and any(_same(path, file) for file in read):
            raise OutputError(f"{path}: is one of the inputs, and would be overwritten; choose another name")
        if any(_same(path, other) for other in outputs[:position]):
            raise OutputError(f"{path}: is named for two outputs")
        (check_output if position < len(pictures) else check_writable)(path)
    return inputs


def numbered_outputs(arguments: Namespace, number: int) -> Namespace:
    """The arguments for one scene of ``--all``, with ``a.jpg`` made ``a-1.jpg``, and checked in their turn."""
    numbered = Namespace(**vars(arguments))
    for name in ("output", "save_layout", "report"):
        if (path := getattr(arguments, name)) is not None:
            stem, suffix = os.path.splitext(path)
            setattr(numbered, name, f"{stem}-{number}{suffix}")
    checked_inputs(numbered)
    return numbered
