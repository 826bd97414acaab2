"""What a camera of a rig films in the town: a walker at a true depth, and so with true parallax."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw

from spwarp_stream.runtime.types import Array

from .town import GROUND, View

COAT = 225, 30, 200  # unlike anything in the town
_NOISE = 2.0  # grey levels


@dataclass(frozen=True)
class Walker:
    """He goes to and fro before the rig, at a changing speed. Lengths are in metres, and times in seconds."""

    distance: float = 5.0
    reach: float = 4.0  # to either side
    period: float = 10.0

    def draw(self, frame: Array, view: View, time: float) -> Array:
        phase = 2 * np.pi * time / self.period
        x, stride = -self.reach * np.cos(phase) + 0.1 * np.sin(3.1 * time), 0.25 * np.sin(6 * time)
        image = Image.fromarray(frame)

        def patch(colour: tuple[int, int, int], *corners: tuple[float, float]) -> None:
            seen = view.see(np.array([(x + across, GROUND - up, self.distance) for across, up in corners]))
            if np.isfinite(seen).all():
                ImageDraw.Draw(image).polygon(seen.ravel().tolist(), colour)

        for foot in (-stride, stride):
            patch((30, 40, 80), (-0.1, 0.9), (0.1, 0.9), (foot + 0.06, 0), (foot - 0.06, 0))
        patch(COAT, (-0.21, 1.5), (0.21, 1.5), (0.17, 0.85), (-0.17, 0.85))
        for height in (1.0, 1.17, 1.34):
            patch((250, 240, 200), (-0.02, height), (0.02, height), (0.02, height + 0.04), (-0.02, height + 0.04))
        around = np.linspace(0, 2 * np.pi, 20)
        patch((96, 60, 44), *zip(0.1 * np.cos(around), 1.63 + 0.12 * np.sin(around), strict=True))
        return np.asarray(image)


def film(backdrop: Array, view: View, walker: Walker, times: Iterable[float], seed: int = 0) -> Iterator[Array]:
    """``backdrop`` is what the ``view`` shows without him."""
    random = np.random.default_rng(seed)
    noise = np.rint(_NOISE * random.standard_normal(2 * backdrop.size, np.float32)).astype(np.int16)
    for time in times:
        grain = noise[random.integers(backdrop.size) :][: backdrop.size].reshape(backdrop.shape)
        yield (walker.draw(backdrop, view, time) + grain).clip(0, 255).astype(np.uint8)
