"""The picture in docs/video.md: moments of the sample pan played, and of a rig in the same town."""

from itertools import islice
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

import spwarp_stream as sp
from spwarp_stream.runtime.types import Array

from .make_figures import _walker_frames
from .rig_footage import Walker, film
from .town import Town, View

_WIDTH, _GAP, _LABEL = 1200, 8, 40  # pixels


def _row(images: list[Array], label: str) -> Array:
    """Side by side."""
    step = (_WIDTH + _GAP) // len(images)
    size = step - _GAP, round(images[0].shape[0] * (step - _GAP) / images[0].shape[1])
    row = Image.new("RGB", (_WIDTH, size[1] + _LABEL), "white")
    for position, image in enumerate(images):
        row.paste(Image.fromarray(image).resize(size, Image.Resampling.LANCZOS), (position * step, _LABEL))
    ImageDraw.Draw(row).text((2, _LABEL - _GAP), label, "black", font_size=22, anchor="ls")
    return np.asarray(row)


def main() -> None:
    frames = _walker_frames(Path("sample_data/pan.mp4"))
    played = list(islice(sp.stitch(frames).layout.play(frames), 20, None, 80))
    town, cameras = Town(), []
    for side, gain in ((-1, 0.8), (0, 1.0), (1, 0.9)):
        view = View((640, 480), 62, 42 * side, -4, 1.5 * side, (0.1 * side, 0, 0))
        footage = film(town.render(view), view, Walker(4, 3, 8), np.arange(42) / 30)
        cameras.append([(frame * gain).astype(np.uint8) for frame in footage])
    *_, joined = sp.stitch_rig(cameras)
    rows = [
        _row(played[:1], "a pan played: frame 20"),
        _row(played[1:], "and frame 100"),
        _row([camera[-1] for camera in cameras], "three cameras at one moment"),
        _row([joined], "joined"),
    ]
    Image.fromarray(np.vstack(rows)).save("docs/figures/video.jpg", quality=80)


if __name__ == "__main__":
    main()
