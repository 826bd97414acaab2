"""Render sample_data: a hand-held pan, and three photos with parallax."""

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import imageio.v3 as imageio
import numpy as np

from .clips import write_clip
from .town import Town, View


def pan(frames: int = 120) -> list[View]:
    """150° at arm's length, with a little shake."""
    time = np.linspace(0, 1, frames)
    yaws = 150 * (0.5 * time + 0.5 * time**2 * (3 - 2 * time) - 0.5)
    arms = 0.3 * np.column_stack([np.sin(np.radians(yaws)), 0 * yaws, np.cos(np.radians(yaws))])
    pitches, rolls = 9 + 0.6 * np.sin(11 * time) + 0.15 * np.sin(47 * time), 0.7 * np.sin(7 * time + 1)
    poses = zip(yaws, pitches, rolls, arms, strict=True)
    return [View((800, 540), 66, yaw, pitch, roll, tuple(arm)) for yaw, pitch, roll, arm in poses]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("sample_data"))
    folder, town = parser.parse_args().folder, Town()
    (folder / "photos").mkdir(parents=True, exist_ok=True)
    for number, (yaw, step, gain) in enumerate([(-24, -0.5, 0.92), (0, 0, 1), (26, 0.6, 1.05)], 1):
        photo = town.render(View((960, 720), 58, yaw, 7, 0, (step, 0, 0)), 3) * float(gain)
        imageio.imwrite(folder / "photos" / f"{number}.jpg", photo.clip(0, 255).astype(np.uint8), quality=88)
    with ThreadPoolExecutor(4) as pool:
        encoding = "-c:v", "libx264", "-pix_fmt", "yuv420p", "-crf", "21", "-preset", "slow", "-movflags", "+faststart"
        write_clip(folder / "pan.mp4", pool.map(town.render, pan()), encoding)


if __name__ == "__main__":
    main()
