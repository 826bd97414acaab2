"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ..errors import OutputError
from ..runtime.types import AnyPath


@contextlib.contextmanager
def _temporary_beside(path: AnyPath) -> Iterator[tuple[Path, Path]]:
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{secrets.token_hex(6)}.part")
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


def check_writable(path: AnyPath) -> None:
    with _temporary_beside(path) as (temporary, _):
        temporary.touch(exist_ok=False)


@contextlib.contextmanager
def atomic_write(path: AnyPath) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of ``path`` once the block has succeeded."""
    with _temporary_beside(path) as (temporary, target):
        with temporary.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
