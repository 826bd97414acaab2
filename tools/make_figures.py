"""The pictures in the README and the docs, from sample_data."""

from functools import partial
from pathlib import Path
from typing import get_args

import imageio_ffmpeg
import numpy as np
from PIL import Image, ImageDraw

import spwarp_stream as sp
from spwarp_stream.options import Subjects, Warp
from spwarp_stream.runtime.types import Array

_SAMPLES, _FIGURES = Path("sample_data"), Path("docs/figures")
_ROW = 300
_WIDTH, _GAP, _LABEL = 1600, 10, 44  # of the README's figure, in pixels
_FRAMES_SHOWN = 5


def _frames_and_panorama(clip: Path) -> Image.Image:
    """A few frames of the clip, above what it gives with no options."""
    panorama = sp.stitch(clip)
    shown = np.linspace(0, len(panorama.frames) - 1, _FRAMES_SHOWN).round().astype(int).tolist()
    video = imageio_ffmpeg.read_frames(str(clip))
    size = next(video)["size"]
    frames = [Image.frombytes("RGB", size, data) for index, data in enumerate(video) if index in shown]
    step = (_WIDTH + _GAP) // _FRAMES_SHOWN
    small = [_at_width(frame, step - _GAP) for frame in frames]
    picture, top = _at_width(Image.fromarray(panorama.image), _WIDTH), small[0].height + 2 * _LABEL
    figure = Image.new("RGB", (_WIDTH, top + picture.height), "white")
    label = partial(ImageDraw.Draw(figure).text, fill="black", font_size=26, anchor="ls")
    for position, (index, frame) in enumerate(zip(shown, small, strict=True)):
        figure.paste(frame, (position * step, _LABEL))
        label((position * step + 2, _LABEL - _GAP), f"frame {index}")
    figure.paste(picture, (0, top))
    label((2, top - _GAP), f"the panorama of all {len(panorama.frames)} frames")
    return figure


def _at_width(image: Image.Image, width: int) -> Image.Image:
    return image.resize((width, round(image.height * width / image.width)), Image.Resampling.LANCZOS)


def _row(warp: Warp) -> Image.Image:
    """The whole picture, and a part of the overlap. The linear blend shows misalignment as ghosts."""
    photos = _SAMPLES / "photos"
    panorama = sp.stitch(
        [photos / "2.jpg", photos / "3.jpg"], warp=warp, reference=0, projection="plane", blend="linear", crop=False
    )
    picture = Image.fromarray(np.where(panorama.mask[..., None], panorama.image, 255).astype(np.uint8))
    x, y = panorama.to_panorama(0, (500, 420)).round().astype(int).tolist()
    row = Image.new("RGB", (1080, _ROW + 8), "white")
    row.paste(picture.resize((picture.width // 4, picture.height // 4), Image.Resampling.LANCZOS), (0, 24))
    row.paste(picture.crop((x, y, x + 450, y + 250)).resize((540, _ROW), Image.Resampling.LANCZOS), (540, 0))
    ImageDraw.Draw(row).text((0, 4), warp, "black", font_size=22)
    return row


def _walker_frames(clip: Path) -> list[Array]:
    """The clip, with a figure drawn in that walks along with the pan."""
    video = imageio_ffmpeg.read_frames(str(clip))
    size, frames = next(video)["size"], []
    for index, data in enumerate(video):
        frame = Image.frombytes("RGB", size, data)
        draw, x, stride = ImageDraw.Draw(frame), 330 + 1.2 * index, 26 * np.sin(index / 2.5)
        for side in (-1, 1):
            draw.line((x, 410, x + side * stride, 480), (30, 40, 80), 13)
        draw.line((x, 345, x, 415), (200, 30, 40), 30)
        draw.ellipse((x - 13, 316, x + 13, 344), (90, 56, 40))
        frames.append(np.asarray(frame))
    return frames


def _subjects(clip: Path) -> Image.Image:
    frames, rows = _walker_frames(clip), []
    for subjects in get_args(Subjects):
        picture = _at_width(Image.fromarray(sp.stitch(frames, subjects=subjects).image), _WIDTH * 3 // 4)
        row = Image.new("RGB", (picture.width, picture.height + _LABEL), "white")
        row.paste(picture, (0, _LABEL))
        ImageDraw.Draw(row).text((2, _LABEL - _GAP), f'subjects="{subjects}"', "black", font_size=24, anchor="ls")
        rows.append(np.asarray(row))
    return Image.fromarray(np.vstack(rows))


def main() -> None:
    _FIGURES.mkdir(parents=True, exist_ok=True)
    _frames_and_panorama(_SAMPLES / "pan.mp4").save(_FIGURES / "pan.jpg", quality=82)
    _subjects(_SAMPLES / "pan.mp4").save(_FIGURES / "subjects.jpg", quality=80)
    Image.fromarray(np.vstack([np.asarray(_row(warp)) for warp in get_args(Warp)[::-1]])).save(
        _FIGURES / "warps.jpg", quality=82
    )


if __name__ == "__main__":
    main()
