"""Writing a file whole or not at all."""

import contextlib
import errno
import os
import secrets
import shutil
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ..errors import OutputError
from ..runtime.types import AnyPath

_RETRY_SECONDS = 0.05, 0.2, 0.5, 1


@contextlib.contextmanager
def _temporary_beside(path: AnyPath) -> Iterator[tuple[Path, Path]]:
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f"{_prefix(target)}{secrets.token_hex(6)}.part")
    try:
        if target.exists() and not target.is_file():
            raise OutputError(f"{path}: cannot be written (it is a folder or a device)")
        if target.exists() and not os.access(target, os.W_OK):
            raise OutputError(f"{path}: cannot be written (it is read-only)")
        if not target.parent.is_dir():
            raise OutputError(f"{path}: cannot be written (there is no folder {target.parent})")
        yield temporary, target
    except OSError as error:
        raise OutputError(f"{path}: cannot be written ({error.strerror or error})") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _prefix(target: Path) -> str:
    """Not the target's own name, which may be as long as a name can be."""
    return f".{zlib.crc32(os.fsencode(target.name)):08x}"


def remove_partial_files(path: AnyPath) -> None:
    """Those that a process left when it was killed while it wrote ``path``."""
    target = Path(os.path.realpath(path))
    with contextlib.suppress(OSError):
        for partial in target.parent.glob(f"{_prefix(target)}*.part"):
            partial.unlink()


@contextlib.contextmanager
def scratch_beside(path: AnyPath) -> Iterator[Path]:
    """Yield an absolute name on the disk that has room for ``path``. A file of that name is removed afterwards."""
    with _temporary_beside(path) as (temporary, _):
        yield temporary


def check_writable(path: AnyPath) -> None:
    with _temporary_beside(path) as (temporary, _):
        temporary.touch(exist_ok=False)


@contextlib.contextmanager
def atomic_write(path: AnyPath) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of ``path`` once the block has succeeded. Its name is an absolute path."""
    with _temporary_beside(path) as (temporary, target):
        with temporary.open("x+b") as file:
            yield file
            file.flush()
            _sync(file)
        with contextlib.suppress(OSError):  # the file is new, or a memory card's file system has no permissions
            shutil.copymode(target, temporary)
        _replace(temporary, target)


def _sync(file: BinaryIO) -> None:
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some shared folders cannot
            raise


def _replace(temporary: Path, target: Path) -> None:
    """Windows refuses while another program has either file open, as viewers and virus scanners do for a moment."""
    for seconds in _RETRY_SECONDS:
        try:
            return os.replace(temporary, target)
        except PermissionError:
            time.sleep(seconds)
    os.replace(temporary, target)
