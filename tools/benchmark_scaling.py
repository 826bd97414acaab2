"""How time and memory grow: a clip played to and fro ten times, and a strip ten times as long."""

import argparse
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spwarp_stream.runtime.types import Array

from .benchmark import measure
from .clips import H264, ffmpeg_command, write_clip
from .tables import print_header, print_row
from .town import Town

_WIDTH, _HEIGHT, _STEP = 640, 480, 12


def flight(frames: int) -> Iterator[Array]:
    """The paving outside the town from far above, which never repeats."""
    town, height, ground = Town(), 5000.0, np.zeros((_HEIGHT + 40, 0, 3), np.uint8)
    for frame in range(frames):
        if ground.shape[1] < _WIDTH:
            x, z = np.meshgrid(frame * _STEP + ground.shape[1] + np.arange(1000), np.arange(len(ground)))
            rays = np.stack([0.02 * x, np.full(x.shape, height), 0.02 * z], axis=-1)
            ground = np.hstack([ground, town.shade((0, -height, 200), rays)[0].astype(np.uint8)])
        top = round(20 + 18 * np.sin(frame / 23))
        yield ground[top : top + _HEIGHT, :_WIDTH]
        ground = ground[:, _STEP:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path, nargs="?", default=Path("sample_data/pan.mp4"))
    clip = parser.parse_args().clip
    with tempfile.TemporaryDirectory() as folder:
        once, back, often = (Path(folder, f"{name}.mp4") for name in ("once", "back", "often"))
        for arguments in (
            ("-i", clip, "-an", *H264, once),
            ("-i", clip, "-an", "-filter_complex", "split[a][b];[b]reverse[c];[a][c]concat", *H264, back),
            ("-stream_loop", "4", "-i", back, "-c", "copy", often),
        ):
            subprocess.run(ffmpeg_command("-nostdin", *arguments), check=True)
        strips = [write_clip(Path(folder, f"{frames}.mp4"), flight(frames)) for frames in (200, 2000)]
        measure("ours", once)  # fills the kernel cache
        print_header("case", "once s", "ten times s", "ratio", "once MB", "ten times MB", "ratio")
        for name, sources in (("to and fro", [once, often]), ("strip", strips)):
            short, long = (measure("ours", source) for source in sources)
            print_row(
                name,
                *(cell for key in ("seconds", "megabytes") for cell in (short[key], long[key], long[key] / short[key])),
            )


if __name__ == "__main__":
    main()
