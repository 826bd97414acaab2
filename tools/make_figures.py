"""The pictures in the README and the docs, from sample_data."""

import argparse
from collections.abc import Callable, Sequence
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any, get_args

import imageio_ffmpeg
import numpy as np
from PIL import Image, ImageDraw

import spwarp_stream as sp
from spwarp_stream.options import Subjects

from .rig_footage import Walker, film
from .sheets import sheet
from .tiles import stage
from .town import Town, View

_CLIP, _PHOTOS, _FIGURES = Path("sample_data/pan.mp4"), Path("sample_data/photos"), Path("docs/figures")
_CARRIAGE, _CARRIAGES, _TRAIN_SPEED = 420, 5, 24  # pixels, a count, and pixels a frame


@cache
def _frames() -> list[Image.Image]:
    video = imageio_ffmpeg.read_frames(str(_CLIP))
    size = next(video)["size"]
    return [Image.frombytes("RGB", size, data) for data in video]


def _photos() -> dict[str, Image.Image]:
    return {path.name: Image.open(path).convert("RGB") for path in sorted(_PHOTOS.iterdir())}


def _some(frames: Sequence[Image.Image], count: int = 5) -> dict[str, Image.Image]:
    return {f"frame {index}": frames[index] for index in np.linspace(0, len(frames) - 1, count).round().astype(int)}


def _stitched(source: Any, **options: Any) -> Image.Image:
    return Image.fromarray(sp.stitch(source, **options).image)


def _with_person(image: Image.Image, x: float, feet: float, stride: float = 12) -> Image.Image:
    draw = ImageDraw.Draw(image := image.copy())
    for side in (-1, 1):
        draw.line((x, feet - 70, x + side * stride, feet), (30, 40, 80), 13)
    draw.line((x, feet - 135, x, feet - 65), (200, 30, 40), 30)
    draw.ellipse((x - 13, feet - 164, x + 13, feet - 136), (90, 56, 40))
    return image


def _with_walker() -> list[Image.Image]:
    """The clip, with someone who walks along with the pan."""
    return [_with_person(frame, 330 + 1.2 * k, 480, 26 * np.sin(k / 2.5)) for k, frame in enumerate(_frames())]


def pan() -> Image.Image:
    return sheet(_some(_frames()), {f"the panorama of all {len(_frames())} frames": _stitched(_CLIP)})


def photos() -> Image.Image:
    return sheet(_photos(), {"their panorama": _stitched(_PHOTOS)})


def mending() -> Image.Image:
    left, middle, right = _photos().values()
    visited, person = [left, _with_person(middle, 300, 690), right], {1: (270, 515, 330, 700)}
    return sheet(
        {"--keep": _stitched(visited, keep=person), "--avoid": _stitched(visited, avoid=person)},
        {"--no-crop": _stitched(_PHOTOS, crop=False), "--no-crop --fill": _stitched(_PHOTOS, crop=False, fill=True)},
        {
            "--rotate 0,0,5": _stitched(_PHOTOS, rotate=(0, 0, 5)),
            "--projection panini": _stitched(_PHOTOS, projection="panini"),
        },
    )


def subjects() -> Image.Image:
    frames = _with_walker()
    return sheet(*({f'subjects="{each}"': _stitched(frames, subjects=each)} for each in get_args(Subjects)))


def train() -> Image.Image:
    train, random = Image.new("RGB", (_CARRIAGE * _CARRIAGES, 190), (35, 35, 40)), np.random.default_rng(0)
    draw = ImageDraw.Draw(train)
    for number, left in enumerate(range(0, train.width, _CARRIAGE), 1):
        colour = tuple(random.integers(90, 230, 3).tolist())
        draw.rounded_rectangle((left + 6, 0, left + _CARRIAGE - 6, 165), 14, colour)
        draw.text((left + 150, 110), f"carriage {number}", "black", font_size=28)
        for window in range(left + 24, left + _CARRIAGE - 60, 66):
            draw.rectangle((window, 28, window + 44, int(random.integers(60, 95))), (25, 45, 70), "white", 2)
    frames, station = [], _frames()[0]
    for nose in range(station.width, -train.width, -_TRAIN_SPEED):
        frames.append(station.copy())
        frames[-1].paste(train, (nose, 270))
    return sheet(_some(frames[10:-10]), {"the whole train": _stitched(frames)})


def live() -> Image.Image:
    shown = {}
    for update in sp.stream(_CLIP):
        if update.index in (25, 60, 105) and (outline := update.outline()) is not None:
            preview = shown[f"at frame {update.index}"] = Image.fromarray(update.preview())
            ImageDraw.Draw(preview).polygon(outline.ravel().tolist(), outline="yellow", width=6)
    return sheet(shown)


def tiles() -> Image.Image:
    specimen, side = _stitched(_PHOTOS), 220
    stated, corners = stage(7, 2, side, 0.1, 3)
    cut = [specimen.crop((x, y, x + side, y + side)) for x, y in (corners + (100, 180)).round().astype(int).tolist()]
    rows = ({f"tile {k}": cut[k] for k in range(first, first + 7)} for first in (0, 7))
    return sheet(*rows, {"joined by shifts": _stitched(cut, positions=stated, warp="translation")})


def video() -> Image.Image:
    frames, town, cameras = _with_walker(), Town(), []
    early, late = map(Image.fromarray, islice(sp.stitch(frames).layout.play(frames), 20, None, 80))
    for side, gain in ((-1, 0.8), (0, 1.0), (1, 0.9)):
        view = View((640, 480), 62, 42 * side, -4, 1.5 * side, (0.1 * side, 0, 0))
        footage = film(town.render(view), view, Walker(4, 3, 8), np.arange(42) / 30)
        cameras.append([(frame * gain).astype(np.uint8) for frame in footage])
    *_, joined = sp.stitch_rig(cameras)
    return sheet(
        {"a pan played: frame 20": early},
        {"and frame 100": late},
        {f"camera {number}": Image.fromarray(camera[-1]) for number, camera in enumerate(cameras)},
        {"joined": Image.fromarray(joined)},
    )


def warps() -> Image.Image:
    """The linear blend shows misalignment as ghosts."""
    rows, pair = [], list(_photos().values())[1:]
    for warp in ("homography", "quasi-homography", "apap", "apap-qh", "mesh"):
        panorama = sp.stitch(pair, warp=warp, reference=0, projection="plane", blend="linear", crop=False)
        picture = Image.fromarray(np.where(panorama.mask[..., None], panorama.image, 255).astype(np.uint8))
        x, y = panorama.to_panorama(0, (500, 420)).round().astype(int).tolist()
        whole = Image.new("RGB", (2200, 1200), "white")  # one size for all, so that enlargement shows
        whole.paste(picture)
        rows.append({warp: whole, "": picture.crop((x, y, x + 450, y + 250))})
    return sheet(*rows)


def main() -> None:
    makers: list[Callable[[], Image.Image]] = [pan, photos, mending, subjects, train, live, tiles, video, warps]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="of figures; by default all")
    names = parser.parse_args().names
    _FIGURES.mkdir(parents=True, exist_ok=True)
    for make in makers:
        if make.__name__ in names or not names:
            make().save(_FIGURES / f"{make.__name__}.jpg", quality=80)


if __name__ == "__main__":
    main()
