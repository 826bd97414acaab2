"""One self-contained HTML page in which to drag and zoom a picture. The files beside this are its parts."""

import base64
import hashlib
import io
import json
import math
import re
from dataclasses import dataclass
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

_SCRIPTS = ("stage.js", "tiles.js", "flat.js", "perspective.js", "controls.js")  # each uses those before it
_TILE_SIDE = 1024  # pixels; every phone takes a texture of this size
_QUALITY = 90  # of JPEG; a page is for looking, and base64 adds a third to it
_HEAD_BYTES = 256  # hold the two tags that say where a page came from
_TALL = 1.5  # height over width, from which a picture is scrolled like a page; an upright photo has up to this
_STILL_PIXELS = 2.5e6  # at most, in the picture for a browser without scripts: a screenful, in a few hundred kilobytes
_STILL_SIDE = 16_000  # pixels: browsers show no more
_STILL_QUALITY = 75  # of JPEG; the still is a stand-in, which most readers never see


@dataclass(frozen=True)
class Additions:
    """What a page that is built around the viewer adds to it."""

    style: str = ""
    overlay: str = ""  # HTML that lies on the picture
    panel: str = ""  # HTML that follows the viewer; keys that are pressed in an <aside> are left to the browser
    script: str = ""  # runs after the viewer's scripts, and sees their names
    opens_whole: bool = False  # even if the picture is a wide strip


def write_page(
    file: BinaryIO,
    title: str,
    image: Pixels,
    profile: bytes | None,
    origin: str | None,
    surround: Surround | None,
    *,
    additions: Additions | None = None,
) -> None:
    """With a ``surround``, the picture is looked around in perspective."""
    (height, width), additions = image.shape[:2], additions or Additions()
    levels, is_tall = 1 + max(math.ceil(math.log2(max(width, height) / _TILE_SIDE)), 0), height > _TALL * width
    picture: dict[str, Any] = {"width": width, "height": height, "tileSide": _TILE_SIDE, "levels": levels}
    picture |= {"ring": bool(surround and surround.ring), "surface": None}
    picture |= {"tall": is_tall, "opensWhole": additions.opens_whole}
    if surround and surround.turn:
        radius, horizon = surround.turn / (2 * math.pi), surround.horizon + 0.5  # the page counts from pixels' edges
        picture["surface"] = {"radius": radius, "horizon": horizon, "spherical": surround.spherical}
    script = "\n".join([*map(_text_of, _SCRIPTS), additions.script])
    values = {
        "software": SOFTWARE,
        "origin": origin or "",
        "title": escape(title),
        "style": _text_of("viewer.css") + additions.style,
        "shape": "tall" if is_tall else "",
        "width": width,
        "height": height,
        "picture": json.dumps(picture),
        "overlay": additions.overlay,
        "panel": additions.panel,
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    before, after = map(Template, _text_of("page.html").split("$tiles"))
    file.write(before.substitute(values).encode(errors="backslashreplace"))
    still = base64_jpeg(_write_tiles(file, image, levels, profile), _STILL_QUALITY, profile)
    file.write(after.substitute(values, still=still).encode(errors="backslashreplace"))


def base64_jpeg(picture: Image.Image, quality: int, profile: bytes | None) -> str:
    picture.save(encoded := io.BytesIO(), "JPEG", quality=quality, icc_profile=profile)
    return base64.b64encode(encoded.getvalue()).decode()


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


def _write_tiles(file: BinaryIO, image: Pixels, levels: int, profile: bytes | None) -> Image.Image:
    """As a JSON object. Returns the finest level that is small enough for a still.

    Each level is half the one before. Only the first may be deep or on disk, and it is read tile by tile.
    """
    white, opening, stills = white_level(image), "{", list[Image.Image]()
    for level in range(levels):
        height, width = image.shape[:2]
        if not stills and height * width <= _STILL_PIXELS and max(height, width) <= _STILL_SIDE:
            stills.append(Image.fromarray(to_8_bits(image, white)))
        halved = np.empty(((height + 1) // 2, (width + 1) // 2, *image.shape[2:]), np.uint8)
        for row, top in enumerate(range(0, height, _TILE_SIDE)):
            for column, left in enumerate(range(0, width, _TILE_SIDE)):
                tile = Image.fromarray(to_8_bits(image[top : top + _TILE_SIDE, left : left + _TILE_SIDE], white))
                small = tile.reduce(2)
                halved[top // 2 : top // 2 + small.height, left // 2 : left // 2 + small.width] = small
                file.write(f'{opening}\n"{level}/{column}/{row}": "{base64_jpeg(tile, _QUALITY, profile)}"'.encode())
                opening = ","
        image = halved
    file.write(b"}")
    return stills[0]  # the last level is one tile, which is small enough
