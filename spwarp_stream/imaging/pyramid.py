"""Gaussian blurs, and grey images at several scales."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..runtime.jit import kernel
from ..runtime.simd import LANES, load, store
from ..runtime.types import Array, GreyImage, Points, Size

Passes = tuple[tuple[float, int], ...]  # each a sigma, and the step (1 or 2) at which pixels are kept

_RADIUS = 3  # sigmas, rounded down to whole pixels; a Gaussian has fallen to 1% there
_BASE_SIGMA = 0.6  # pixels; calms the noise in gradients, with three taps
_HALVING_SIGMA = 0.99  # pixels; the usual 1 against aliasing, less a little so that five taps do
_MAX_HALVINGS = 4  # each doubles the tracker's reach, to about 50 pixels
_MIN_SIDE_TO_HALVE = 32  # pixels; the half must still hold a tracking window


def blur(image: GreyImage, sigma: float, step: int = 1) -> GreyImage:
    """A Gaussian blur of a float32 image with its border repeated, kept at every ``step``-th pixel."""
    data, shapes = blur_cascade(image, ((sigma, step),))
    return data.reshape(shapes[0, 1:])


def blur_cascade(image: GreyImage, passes: Passes) -> tuple[Array, Array]:
    """Each pass blurs the one before. Returns all results in one buffer, and each one's offset, height and width."""
    shapes, steps, taps, length = _filter_tables(image.shape, passes)
    data = np.empty(length, np.float32)
    _blur(image, shapes, steps, taps, data)
    return data, shapes


@lru_cache(128)
def _filter_tables(shape: tuple[int, int], passes: Passes) -> tuple[Array, Array, Array, int]:
    """The tables that ``_blur`` takes, and the length of its buffer."""
    shapes, length, (height, width) = [], 0, shape
    steps = np.array([(step, max(int(_RADIUS * sigma), 1) if sigma else 0) for sigma, step in passes])
    taps = np.zeros((len(passes), steps[:, 1].max() + 1), np.float32)
    for row, (sigma, step), radius in zip(taps, passes, steps[:, 1], strict=True):
        height, width = -(-height // step), -(-width // step)
        shapes.append((length, height, width))
        length += height * width
        weights = np.exp(-0.5 * (np.arange(radius + 1) / (sigma or 1)) ** 2)
        row[: radius + 1] = weights / (2 * weights.sum() - 1)
    return np.array(shapes), steps, taps, length


@kernel("f4[2] i8[2] i8[2] f4[2] f4[1]!")
def _blur(image: Array, shapes: Array, steps: Array, taps: Array, data: Array) -> None:
    """``steps`` holds each pass's step and radius, and ``taps`` one half of its filter, from the middle out."""
    padded = np.empty(image.shape[1] + 2 * taps.shape[1] + LANES, np.float32)
    for x in range(len(padded)):  # lanes past a row's end must not meet subnormal numbers, which are slow
        padded[x] = 0
    spare = np.empty(image.shape[1] + LANES, np.float32)
    for index in range(len(shapes)):
        (height, width), step, radius = image.shape, steps[index, 0], steps[index, 1]
        start, rows, columns = shapes[index, 0], shapes[index, 1], shapes[index, 2]
        out = data[start : start + rows * columns].reshape(rows, columns)
        for row in range(rows):
            y = row * step
            for left in range(0, width if width >= LANES else 0, LANES):
                x = min(left, width - LANES)  # the last vector overlaps the one before
                value = load(image, y * width + x) * taps[index, 0]
                for k in range(1, radius + 1):
                    above, below = max(y - k, 0) * width, min(y + k, height - 1) * width
                    value += (load(image, above + x) + load(image, below + x)) * taps[index, k]
                store(padded, radius + x, value)
            for x in range(width if width < LANES else 0):
                padded[radius + x] = 0
                for k in range(-radius, radius + 1):
                    padded[radius + x] += taps[index, abs(k)] * image[min(max(y + k, 0), height - 1), x]
            for k in range(radius):
                padded[k], padded[radius + width + k] = padded[radius], padded[radius + width - 1]
            for x in range(0, width, LANES):
                value = load(padded, radius + x) * taps[index, 0]
                for k in range(1, radius + 1):
                    value += (load(padded, radius + x - k) + load(padded, radius + x + k)) * taps[index, k]
                store(spare, x, value)
            if step == 1:
                for x in range(columns):
                    out[row, x] = spare[x]
            else:
                for x in range(columns):
                    out[row, x] = spare[2 * x]
        image = out


@lru_cache(16)
def _pyramid_passes(side: int) -> Passes:
    halvings = sum(side > (_MIN_SIDE_TO_HALVE - 1) << level for level in range(_MAX_HALVINGS))
    return ((_BASE_SIGMA, 1), *[(_HALVING_SIGMA, 2)] * halvings)


@dataclass(frozen=True)
class Pyramid:
    """Halvings of a grey image in one buffer. Pixel x of a level is pixel 2x of the one before."""

    data: Array  # flat float32
    levels: Array  # (L, 3): offset, height, width
    step: Array  # the frame's pixels per pixel of level 0, along x and y

    @classmethod
    def build(cls, image: GreyImage, frame_size: Size) -> "Pyramid":
        height, width = image.shape
        data, levels = blur_cascade(image, _pyramid_passes(min(height, width)))
        return cls(data, levels, np.array([frame_size[0] / width, frame_size[1] / height]))

    @classmethod
    def above(cls, base: GreyImage, step: Array) -> "Pyramid":
        """From its own level 0."""
        passes = ((0.0, 1), *_pyramid_passes(min(base.shape))[1:])
        return cls(*blur_cascade(base, passes), step)

    def level(self, index: int) -> GreyImage:
        return self._images[index]

    @cached_property
    def _images(self) -> list[GreyImage]:
        return [self.data[at : at + rows * width].reshape(rows, width) for at, rows, width in self.levels.tolist()]

    def to_frame(self, points: Points) -> Points:
        """From the pixels of level 0 to the frame's."""
        return np.asarray((points + 0.5) * self.step - 0.5)
