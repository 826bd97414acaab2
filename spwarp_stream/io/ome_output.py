"""A picture as an OME-TIFF: a tiled pyramid with its channels and its pixel size, as slide viewers read it."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import product
from typing import Any, BinaryIO

import numpy as np
import tifffile

from ..imaging.frame import Metadata
from ..runtime.types import Pixels
from .array_store import temporary_space, write_all
from .microscopy import MICRONS_PER_INCH
from .paging import release_pages
from .samples import file_samples
from .tags import SOFTWARE
from .tiff_output import CLASSIC_BYTES, ZLIB_LEVEL

_TILE = 512  # pixels: what viewers fetch at once. The pyramid ends with a level of one tile


def write_ome_tiff(file: BinaryIO, image: Pixels, metadata: Metadata) -> None:
    is_rgb = image.ndim == 3 and not metadata.channel_names
    levels = max(math.ceil(math.log2(max(image.shape[:2]) / _TILE)), 0)
    described: dict[str, Any] = {"axes": "YXS" if is_rgb else "CYX", "Creator": SOFTWARE}
    if metadata.channel_names:
        described["Channel"] = {"Name": list(metadata.channel_names)}
    for axis, dpi in zip("XY", metadata.dpi or (), strict=False):
        described |= {f"PhysicalSize{axis}": MICRONS_PER_INCH / dpi, f"PhysicalSize{axis}Unit": "µm"}
    is_big = 2 * image.nbytes > CLASSIC_BYTES
    with tifffile.TiffWriter(file, bigtiff=is_big, ome=True) as writer, ExitStack() as temporaries:
        for level in range(levels + 1):
            image = _halved(image, temporaries) if level else image
            planes = [image] if is_rgb else list(np.moveaxis(np.atleast_3d(image), 2, 0))
            writer.write(
                _tiles(planes),
                shape=image.shape if is_rgb else (len(planes), *image.shape[:2]),
                dtype=file_samples(image[:1, :1], None).dtype,
                photometric="rgb" if is_rgb else "minisblack",
                tile=(_TILE, _TILE),
                compression="zlib",
                compressionargs={"level": ZLIB_LEVEL},
                maxworkers=1,
                resolution=metadata.dpi and (metadata.dpi[0] / 2**level, metadata.dpi[1] / 2**level),
                iccprofile=metadata.profile,
                software=SOFTWARE,
                subifds=None if level else levels,
                subfiletype=bool(level),
                metadata=None if level else described,
            )


def _tiles(planes: list[Pixels]) -> Iterator[Pixels]:
    for plane, top in product(planes, range(0, len(planes[0]), _TILE)):
        for left in range(0, plane.shape[1], _TILE):
            yield file_samples(plane[top : top + _TILE, left : left + _TILE], None)
        release_pages(plane)


def _halved(image: Pixels, temporaries: ExitStack) -> Pixels:
    """In a temporary file. Pictures are averaged, and labels keep one value in four."""
    with temporary_space():
        file = temporaries.enter_context(tempfile.TemporaryFile(buffering=0))
        for top in range(0, len(image), _TILE):
            rows = image[top : top + _TILE]
            half = rows[::2, ::2]
            if image.dtype in (np.uint8, np.uint16) or image.dtype.kind == "f":
                rows = np.pad(rows, [(0, side % 2 * (axis < 2)) for axis, side in enumerate(rows.shape)], "edge")
                total = sum((rows[y::2, x::2] for y, x in product(range(2), repeat=2)), np.float32(0))
                half = (total / 4 + 0.5 * (image.dtype.kind == "u")).astype(image.dtype)
            write_all(file, half)
            release_pages(image)
        return np.memmap(file, image.dtype, "r", shape=(-(-len(image) // 2), *half.shape[1:]))
