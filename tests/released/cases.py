"""The inputs of the layouts in ``layouts/``. Those files hold no pixels, so the frames are rendered again here."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tools.clips import write_clip

from .. import scenes

FOLDER = Path(__file__).parent / "layouts"


@dataclass
class Case:
    source: object
    options: dict
    truths: list  # what the panorama should show in the place of each frame


def plane(scratch):
    """Photos with a logo that is masked, and two that are dropped: a blank one and one of another place."""
    truths = scenes.frames([scenes.view(yaw) for yaw in (-22, 0, 0, 150, 22)])
    usable = np.ones((300, 400), bool)
    usable[100:200, 290:340] = False
    photos = [np.where(usable[..., None], truth, np.uint8([250, 20, 240])) for truth in truths]
    photos[1][:] = 0
    return Case(photos, {"mask": usable, "blend": "linear", "crop": False}, truths)


def ring(scratch):
    """A full turn in six jumps, since each keyframe adds 40 kB to the file, with a tracked frame after each."""
    frames = scenes.frames([scenes.view(yaw + nudge, field=95) for yaw in range(0, 360, 60) for nudge in (0, 0.5)])
    return Case(frames, {}, frames)


def strip(scratch):
    """Part of a letterboxed video that travels along a wall."""
    frames = [np.pad(scenes.window(x), ((30, 30), (0, 0), (0, 0))) for x in range(700, 1340, 16)]
    clip = write_clip(scratch / "strip.mp4", frames, "-c:v libx264 -crf 10 -pix_fmt yuv444p".split(), rate=10)
    return Case(clip, {"start": 0.5, "end": 3.5}, frames[5:35])


def sphere(scratch):
    """Photos of two sizes, scaled down."""
    frames = scenes.frames([scenes.view(0, 0), scenes.view(25, 0), scenes.view(12, 20, size=(300, 400), field=39)])
    return Case(frames, {"projection": "sphere", "scale": 0.75, "blend": "median", "crop": False}, frames)


CASES = {make.__name__: make for make in (plane, ring, strip, sphere)}
