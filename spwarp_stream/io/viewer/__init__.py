"""One self-contained HTML page in which to drag and zoom a picture. The files beside this are its parts."""

import base64
import hashlib
import io
import json
import math
import re
from collections.abc import Iterator
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from ...imaging.depth import to_8_bits, white_level
from ...runtime.types import Pixels
from ..gpano import Surround
from ..tags import SOFTWARE

_SCRIPTS = ("tiles.js", "flat.js", "perspective.js", "controls.js")  # each uses those before it
_TILE_SIDE = 1024  # pixels; every phone takes a texture of this size
_QUALITY = 90  # of JPEG; a page is for looking, and base64 adds a third to it
_HEAD_BYTES = 256  # hold the two tags that say where a page came from


def write_page(
    file: BinaryIO, title: str, image: Pixels, profile: bytes | None, origin: str | None, surround: Surround | None
) -> None:
    """With a ``surround``, the picture is looked around in perspective."""
    height, width = image.shape[:2]
    levels = 1 + max(math.ceil(math.log2(max(width, height) / _TILE_SIDE)), 0)
    picture: dict[str, Any] = {"width": width, "height": height, "tileSide": _TILE_SIDE, "levels": levels}
    picture |= {"ring": bool(surround and surround.ring), "surface": None}
    if surround and surround.turn:
        radius, horizon = surround.turn / (2 * math.pi), surround.horizon + 0.5  # the page counts from pixels' edges
        picture["surface"] = {"radius": radius, "horizon": horizon, "spherical": surround.spherical}
    script = "\n".join(map(_text_of, _SCRIPTS))
    values = {
        "software": SOFTWARE,
        "origin": origin or "",
        "title": escape(title),
        "picture": json.dumps(picture),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    before, after = (Template(part).substitute(values) for part in _text_of("page.html").split("$tiles"))
    file.write(before.encode(errors="replace"))
    for number, (key, tile) in enumerate(_tiles(image, levels)):
        tile.save(encoded := io.BytesIO(), "JPEG", quality=_QUALITY, icc_profile=profile)
        file.write(f'{"," if number else "{"}\n"{key}": "{base64.b64encode(encoded.getvalue()).decode()}"'.encode())
    file.write(f"}}{after}".encode())


def page_origin(path: Path) -> str | None:
    """The ``origin`` that a page was written with, if any."""
    try:
        with path.open("rb") as file:
            found = re.search(rb'name="input-digest" content="(\w+)"', file.read(_HEAD_BYTES))
    except OSError:
        return None
    return found[1].decode() if found else None


def _text_of(name: str) -> str:
    return files(__name__).joinpath(name).read_text("utf-8")


def _tiles(image: Pixels, levels: int) -> Iterator[tuple[str, Image.Image]]:
    """Each level is half the one before. Only the first may be deep or on disk, and it is read tile by tile."""
    white = white_level(image)
    for level in range(levels):
        height, width = image.shape[:2]
        halved = np.empty(((height + 1) // 2, (width + 1) // 2, *image.shape[2:]), np.uint8)
        for row, top in enumerate(range(0, height, _TILE_SIDE)):
            for column, left in enumerate(range(0, width, _TILE_SIDE)):
                tile = Image.fromarray(to_8_bits(image[top : top + _TILE_SIDE, left : left + _TILE_SIDE], white))
                small = tile.reduce(2)
                halved[top // 2 : top // 2 + small.height, left // 2 : left // 2 + small.width] = small
                yield f"{level}/{column}/{row}", tile
        image = halved
