"""The pictures in the README and the docs, from sample_data."""

from pathlib import Path
from typing import get_args

import numpy as np
from PIL import Image, ImageDraw

import spwarp_stream as sp
from spwarp_stream.options import Warp

_SAMPLES, _FIGURES = Path("sample_data"), Path("docs/figures")
_ROW = 300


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


def main() -> None:
    _FIGURES.mkdir(parents=True, exist_ok=True)
    Image.fromarray(sp.stitch(_SAMPLES / "pan.mp4").image).save(_FIGURES / "pan.jpg", quality=82)
    Image.fromarray(np.vstack([np.asarray(_row(warp)) for warp in get_args(Warp)[::-1]])).save(
        _FIGURES / "warps.jpg", quality=82
    )


if __name__ == "__main__":
    main()
