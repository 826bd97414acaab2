"""HEIC photos, and AVIF ones in HDR. ffmpeg decodes them; it passes on no tags, so those are read here.

A HEIF file (ISO/IEC 23008-12) is a set of numbered items: the picture, its tiles, its alpha, its EXIF.
"""

import subprocess
import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..errors import InputError
from ..runtime.types import Pixels, Size
from .array_store import temporary_space
from .boxes import Fields, boxes, boxes_in
from .declared_colour import profile_from_code_points
from .ffmpeg import first_error, input_arguments, run_ffmpeg, thread_arguments
from .tags import Tags, exif_values, parse_tags

_MAX_EXIF_BYTES = 1 << 20  # cameras keep to the 64 kB that a JPEG holds
_ALPHA_URNS = (b"urn:mpeg:hevc:2015:auxid:1\0", b"urn:mpeg:mpegB:cicp:systems:auxiliary:alpha")
_PQ, _HLG, _BT2020, _DISPLAY_P3 = 16, 18, 9, 12  # transfer functions and primaries, as ITU-T H.273 numbers them
_CROP_ROUNDING = 2  # pixels: ffmpeg cuts an odd size to whole chroma samples


class HeifFile:
    pages = 1

    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._file, self._path = file, path
        meta = next((file.read(length) for name, length in boxes_in(file) if name == b"meta"), b"")  # may come last
        self._meta = dict(boxes(meta[4:]))
        self._properties = _item_properties(self._meta.get(b"iprp", b""))
        fields = Fields(self._meta.get(b"pitm", b""))
        self._primary = fields.take(4 if fields.take(4) >> 24 else 2)
        code_points = Fields(self._property(self._primary, b"colrnclx") or bytes(4))
        self._primaries, self._transfer = code_points.take(2), code_points.take(2)
        self.is_hdr = self._transfer in (_PQ, _HLG)

    def size(self, page: int) -> Size:
        """As stored, before it is turned."""
        if aperture := self._property(self._primary, b"clap"):
            fields = Fields(aperture)
            return fields.take(4) // max(fields.take(4), 1), fields.take(4) // max(fields.take(4), 1)
        fields = Fields(self._property(self._primary, b"ispe")[4:])
        return fields.take(4), fields.take(4)

    def profile(self) -> bytes | None:
        """Of the pixels that ``decode`` gives: the file's own, or that of the colour space which it names."""
        if self.is_hdr:
            return None
        own = self._property(self._primary, b"colrprof") or self._property(self._primary, b"colrrICC")
        return own or profile_from_code_points(self._primaries, self._transfer)

    def tags(self, page: int) -> Tags:
        tags = parse_tags(exif_values(self._exif()), self.profile())
        metadata = replace(tags.metadata, has_full_chroma=False)
        return Tags(1, metadata, tags.is_own)  # the container's own turn counts, and ffmpeg has applied it

    def decode(self, page: int, labels: bool) -> Pixels:
        pixels = self._decode(["-pix_fmt", "rgb48be"] if self.is_hdr else [])
        if np.abs(np.sort(pixels.shape[:2]) - np.sort(self.size(0))).max() > _CROP_ROUNDING:
            raise InputError(f"{self._path}: ffmpeg gave only a part of it; use the ffmpeg of imageio-ffmpeg")
        if self.is_hdr:
            from ..imaging.yuv import tone_map

            primaries = {_BT2020: "bt2020", _DISPLAY_P3: "smpte432"}.get(self._primaries, "bt709")
            pixels = tone_map(pixels, self._transfer == _PQ, primaries)
        if (item := self._alpha_item()) is None:
            return pixels
        grids = [each for each, kind in self._item_types().items() if kind == b"grid"]
        choice = ["-map", f"[0:g:{grids.index(item)}]" if item in grids else f"0:i:{item}"]
        alpha = self._decode([*choice, "-pix_fmt", "gray" if pixels.dtype == np.uint8 else "gray16be"])
        return np.concatenate([pixels, alpha[: pixels.shape[0], : pixels.shape[1]]], axis=2)

    def _decode(self, choice: list[str]) -> Pixels:
        """Through PAM: a few lines of text, then the samples."""
        output = ["-frames:v", "1", "-c:v", "pam", "-f", "image2pipe", "-"]
        done = self._run_ffmpeg([*choice, *output])
        end = done.stdout.find(b"ENDHDR\n")
        if done.returncode or done.stderr or end < 0:
            raise ValueError(first_error(done.stderr))
        header = dict(line.split() for line in done.stdout[:end].splitlines()[1:])
        dtype = np.dtype("u1" if int(header[b"MAXVAL"]) == 255 else ">u2")
        samples = np.frombuffer(done.stdout, dtype, offset=end + len(b"ENDHDR\n"))
        shape = [int(header[name]) for name in (b"HEIGHT", b"WIDTH", b"DEPTH")]
        return samples.reshape(shape).astype(dtype.newbyteorder("="), copy=False)

    def _run_ffmpeg(self, output: list[str]) -> "subprocess.CompletedProcess[bytes]":
        before = ["-v", "error", *thread_arguments(1)]  # each tile has a decoder, and each would start a pool
        if all(name != b"moov" for name, _ in boxes_in(self._file)):
            return run_ffmpeg([*before, *input_arguments(self._path), *output])
        with temporary_space(), tempfile.TemporaryFile() as photo:
            photo.write(_without_clip(self._file))
            photo.seek(0)
            return run_ffmpeg([*before, *input_arguments("fd"), *output], photo)

    def _property(self, item: int, prefix: bytes) -> bytes:
        """What follows ``prefix``, which is a property's name and any first bytes of its content."""
        return next((each[len(prefix) :] for each in self._properties[item] if each.startswith(prefix)), b"")

    def _alpha_item(self) -> int | None:
        references = self._meta.get(b"iref", bytes(4))
        id_size = 4 if references[:1] != b"\0" else 2
        for name, content in boxes(references[4:]):
            fields = Fields(content)
            item, targets = fields.take(id_size), [fields.take(id_size) for _ in range(fields.take(2))]
            is_alpha = self._property(item, b"auxC")[4:].startswith(_ALPHA_URNS)
            if name == b"auxl" and self._primary in targets and is_alpha:
                return item
        return None

    def _item_types(self) -> dict[int, bytes]:
        listing, types = Fields(self._meta.get(b"iinf", b"")), {}
        listing.take(4 if listing.take(4) >> 24 else 2)  # their number
        for _, content in boxes(listing.rest()):
            fields = Fields(content)
            item = fields.take(4 if fields.take(4) >> 24 == 3 else 2)
            types[item] = fields.rest()[2:6]
        return types

    def _exif(self) -> bytes:
        try:
            item = next(item for item, kind in self._item_types().items() if kind == b"Exif")
            offset, length = _item_place(self._meta[b"iloc"], item)
            self._file.seek(offset)
        except (StopIteration, KeyError, ValueError, OverflowError, OSError):
            return b""  # broken tags are no reason to lose the pixels
        block = self._file.read(min(length, _MAX_EXIF_BYTES))
        return block[4 + int.from_bytes(block[:4]) :]


def _without_clip(file: BinaryIO) -> bytearray:
    """A moving picture's photo alone, with every item where it was. ffmpeg would read the clip in its place."""
    file.seek(0)
    data, start = bytearray(file.read()), 0
    for name, length in boxes_in(file):
        if name == b"ftyp" and start:  # a whole MP4 follows
            return data[:start]
        if name == b"moov":
            data[start + 4 : start + 8] = b"free"
        start = file.tell() + length
    return data


def _item_properties(content: bytes) -> defaultdict[int, list[bytes]]:
    """For each item, its properties, each as its name and its content joined."""
    parts, properties = dict(boxes(content)), defaultdict(list)
    listed = {number: name + body for number, (name, body) in enumerate(boxes(parts.get(b"ipco", b"")), 1)}
    fields = Fields(parts.get(b"ipma", b""))
    version, index_size = fields.take(1), 1 + (fields.take(3) & 1)
    for _ in range(fields.take(4)):
        item = fields.take(4 if version else 2)
        for _ in range(fields.take(1)):
            number = fields.take(index_size) % (1 << (8 * index_size - 1))  # the top bit says that it is essential
            properties[item].append(listed.get(number, b""))
    return properties


def _item_place(content: bytes, wanted: int) -> tuple[int, int]:
    """The offset in the file and the length of an item's first extent, from the box of locations."""
    fields = Fields(content)
    version = fields.take(4) >> 24
    (offset_size, length_size), (base_size, index_size) = divmod(fields.take(1), 16), divmod(fields.take(1), 16)
    id_size, index_size = 4 if version == 2 else 2, index_size if version else 0
    for _ in range(fields.take(id_size)):
        item = fields.take(id_size)
        fields.take(4 if version else 2)  # how and where it is stored: cameras put EXIF in the file itself
        base, extents = fields.take(base_size), fields.take(2)
        if item == wanted:
            fields.take(index_size)
            return base + fields.take(offset_size), fields.take(length_size)
        fields.take(extents * (index_size + offset_size + length_size))
    raise KeyError(wanted)
