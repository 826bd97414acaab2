"""HEIC files as an iPhone writes them. No encoder with a free licence ships in a wheel, so they are built here."""

import struct
import subprocess

import numpy as np

from tools.clips import ffmpeg_command

FULL = bytes(4)  # a box's version and flags
ALPHA = b"urn:mpeg:hevc:2015:auxid:1\0"


def box(name, *parts):
    return struct.pack(">I", 8 + sum(map(len, parts))) + name + b"".join(parts)


def encode(pixels, scratch, pixel_format):
    """One HEVC picture: its data, and its properties."""
    height, width = pixels.shape[:2]
    words = f"-f rawvideo -pix_fmt {'gray' if pixels.ndim == 2 else 'rgb24'} -s {width}x{height} -i -"
    words += f" -vf scale=out_range=full -pix_fmt {pixel_format} -color_range pc"
    words += " -c:v libx265 -preset ultrafast -crf 4 -x265-params log-level=none -tag:v hvc1 -f mp4"
    subprocess.run(ffmpeg_command(*words.split(), scratch), input=pixels.tobytes(), check=True)
    movie = scratch.read_bytes()

    def taken(name):
        start = movie.rindex(name) - 4
        return movie[start : start + int.from_bytes(movie[start : start + 4])]

    return taken(b"mdat")[8:], [taken(b"hvcC"), box(b"ispe", FULL, struct.pack(">II", width, height))]


def write_heic(
    photo,
    path,
    tiles=False,
    turns=0,
    exif=None,
    profile=None,
    alpha=None,
    pixel_format="yuv420p",
    index_last=False,
    primaries=None,
):
    """``turns`` are quarters anticlockwise, for display. With ``tiles`` it is a grid of two, which overhang."""
    items, references = [], []  # an item is its type, its data and its properties

    def add(pixels, pixel_format, properties):
        properties = [*properties, box(b"irot", bytes([turns]))]
        if not tiles:
            data, own = encode(pixels, path, pixel_format)
            items.append((b"hvc1", data, own + properties))
            return len(items)
        height, width = pixels.shape[:2]
        for tile in np.hsplit(np.concatenate([pixels, pixels[:, :16]], axis=1), 2):
            items.append((b"hvc1", *encode(tile, path, pixel_format)))
        size = box(b"ispe", FULL, struct.pack(">II", width, height))
        items.append((b"grid", struct.pack(">4BHH", 0, 0, 0, 1, width, height), [size, *properties]))
        references.append(box(b"dimg", struct.pack(">4H", len(items), 2, len(items) - 2, len(items) - 1)))
        return len(items)

    colour = [box(b"colr", b"prof", profile)] if profile else []
    if primaries:  # with sRGB's curve, BT.601's matrix and the full range
        colour.append(box(b"colr", b"nclx", struct.pack(">3HB", primaries, 13, 6, 128)))
    primary = add(photo, pixel_format, colour)
    if alpha is not None:
        item = add(alpha, "gray", [box(b"auxC", FULL, ALPHA)])
        references.append(box(b"auxl", struct.pack(">3H", item, 1, primary)))
    if exif:
        items.append((b"Exif", struct.pack(">I", 6) + exif.tobytes(), []))
        references.append(box(b"cdsc", struct.pack(">3H", len(items), 1, primary)))

    def header(offset):
        places, kinds, properties, owners = [], [], [], []
        for item, (kind, data, own) in enumerate(items, 1):
            places.append(struct.pack(">HHHII", item, 0, 1, offset, len(data)))
            kinds.append(box(b"infe", b"\2\0\0\0", struct.pack(">HH", item, 0), kind, b"\0"))
            owners.append(struct.pack(">HB", item, len(own)) + bytes(len(properties) + n + 1 for n in range(len(own))))
            offset, properties = offset + len(data), properties + own
        return box(
            b"meta",
            FULL,
            box(b"hdlr", FULL, FULL, b"pict", bytes(13)),
            box(b"pitm", FULL, struct.pack(">H", primary)),
            box(b"iinf", FULL, struct.pack(">H", len(items)), *kinds),
            box(b"iref", FULL, *references),
            box(b"iprp", box(b"ipco", *properties), box(b"ipma", FULL, struct.pack(">I", len(items)), *owners)),
            box(b"iloc", FULL, struct.pack(">BBH", 0x44, 0, len(items)), *places),
        )

    kind, data = box(b"ftyp", b"heic", FULL, b"mif1heic"), box(b"mdat", *(data for _, data, _ in items))
    if index_last:  # after more data than a reader would take for a header
        path.write_bytes(kind + data + box(b"free", bytes(1 << 21)) + header(len(kind) + 8))
    else:
        path.write_bytes(kind + header(len(kind + header(0)) + 8) + data)
