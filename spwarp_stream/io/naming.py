"""Naming a picture after its input, without mistaking it for that of another input of the same name."""

import hashlib
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path

from ..errors import InputError
from ..runtime.types import AnyPath
from .listing import expand, without_companions
from .stills import own_tags

_SAMPLED_BYTES = 1 << 14  # from a file's start and from its middle; with its length, they tell recordings apart


def numbered_stems(stem: str) -> Iterator[str]:
    yield stem
    yield from (f"{stem}_{number}" for number in count(2))


def input_digest(names: Sequence[AnyPath]) -> str | None:
    """The same wherever the files are moved, and it tells nothing of them. None if they cannot be read."""
    digest = hashlib.blake2b(digest_size=8)
    try:
        for path in (path for name in without_companions(names) for path in expand(name)):
            size = path.stat().st_size
            with path.open("rb") as file:
                digest.update(size.to_bytes(8) + file.read(_SAMPLED_BYTES))
                file.seek(size // 2)
                digest.update(file.read(_SAMPLED_BYTES))
    except (OSError, InputError):
        return None
    return digest.hexdigest()


def origin_of(picture: Path) -> str | None:
    """The digest of the input that a picture was named after, if there is such a picture."""
    if picture.suffix.lower() == ".html":
        from .viewer import page_origin

        return page_origin(picture)
    tags = own_tags(picture) if picture.is_file() else None
    return tags.metadata.origin if tags else None
