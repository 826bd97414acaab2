"""The inputs of the layouts in ``layouts/``. Those files hold no pixels, so the frames are rendered again here.

The props are drawn here too, since a change to another test's props must not change these frames. Clips are
short, and most warps are homographies, since each keyframe adds up to 40 kB to a file.
"""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np

from ... import scenes

FOLDER = Path(__file__).parent / "layouts"
SIZE = WIDTH, HEIGHT = 320, 200
PINK = 255, 0, 255
FIGURE = 26, 90  # width and height
POST_WIDTH, POSTS = 16, (260, 480)
TRAIN_LENGTH, DOOR_WIDTH, DOORS = 800, 20, (150, 350, 550, 750)
NOISE = 12


@dataclass
class Case:
    frames: list  # for a rig, one from each camera
    options: dict = field(default_factory=dict)
    cameras: list | None = None  # a rig's clips

    @property
    def to_play(self):
        return self.cameras or self.frames


def subject():
    """A pan that follows a figure."""
    frames = scenes.frames(scenes.pan(0, 30, 20, size=SIZE))
    for index, frame in enumerate(frames):
        frame[70:, 140 + index // 2 :][: FIGURE[1], : FIGURE[0]] = PINK
    return Case(frames, {"warp": "homography", "projection": "cylinder"})


def passing():
    """A train with pink doors goes by a fixed camera."""
    train = scenes.window(1500, 250, (TRAIN_LENGTH, 70))
    for left in DOORS:
        train[14:60, left : left + DOOR_WIDTH] = PINK
    frames = []
    for nose in range(WIDTH + 40, -TRAIN_LENGTH - 40, -21):
        frame, along = scenes.window(700, size=SIZE), np.arange(WIDTH) - nose
        seen = (along >= 0) & (along < TRAIN_LENGTH)
        frame[70:140, seen] = train[:, along[seen]]
        frames.append(frame)
    return Case(frames, {"motion": "pass"})


def page(top=0, height=HEIGHT + 280):
    """Rows of grey words, from row ``top``, between a header and a footer."""
    cells = np.random.RandomState(0).randint(0, 5, (80, WIDTH // 4))  # a frozen stream, unlike default_rng's
    image = np.uint8([30, 120, 248, 248, 248])[cells].repeat(12, 0).repeat(4, 1)
    image[np.arange(len(image)) % 12 >= 7] = 248
    image = np.dstack([image[top : top + height]] * 3)
    image[:24], image[-20:] = (0, 0, 255), (255, 0, 0)
    image[8:16, 10:200:6] = image[-14:-6, 10:200:6] = 255
    return image


def scroll():
    """A page scrolls under a floating button."""
    frames = [page(top, HEIGHT) for top in range(0, 281, 35)]
    for frame in frames:
        frame[110:130, 240:264] = PINK
    return Case(frames, {"motion": "scroll"})


def strip():
    """Travel past a far skyline, a wall, and near posts that move twice as fast as the wall."""
    frames = []
    for x in range(0, 216, 6):
        frame = scenes.window(100 + x, 200, (WIDTH, 120))
        frame[:40] = scenes.window(1600 + x // 3, 200, (WIDTH, 40))
        for post in POSTS:
            frame[:, (np.arange(WIDTH) + 2 * x - post) // POST_WIDTH == 0] = PINK
        frames.append(frame)
    return Case(frames, {"motion": "travel"})


def without_noise(index):
    return scenes.window(700 + 10 * index, size=SIZE)[..., ::-1] * 0.7 + 20


def merge():
    """A noisy clip, in OpenCV's order of channels."""
    random = np.random.RandomState(0)
    lights = [without_noise(index) + random.normal(0, NOISE, (HEIGHT, WIDTH, 3)) for index in range(8)]
    return Case(
        [light.round().clip(0, 255).astype(np.uint8) for light in lights], {"warp": "homography", "channels": "bgr"}
    )


def rig():
    """Two cameras, one of them darker and left so. A figure walks in the first camera's own part of the view."""
    left, right = scenes.frames([scenes.view(-16, size=SIZE), scenes.view(16, roll=2, size=SIZE)])
    cameras = [[left.copy() for _ in range(4)], [(right * 0.7).astype(np.uint8)] * 4]
    for index, frame in enumerate(cameras[0]):
        frame[70:, 30 + 20 * index :][: FIGURE[1], : FIGURE[0]] = PINK
    return Case([clip[0] for clip in cameras], {"warp": "homography", "exposure": False}, cameras)


MAKERS = {"subject": subject, "pass": passing, "scroll": scroll, "strip": strip, "merge": merge, "rig": rig}
PLAYED = "subject", "rig"  # the cases of which the last played frame is stored too


@cache
def case(name):
    return MAKERS[name]()
