"""Bilinear sampling of a frame onto the canvas: the one place where pixels are resampled."""

from dataclasses import dataclass, field

import numpy as np

from ..geometry.grid import Grid
from ..runtime.jit import helper, kernel
from ..runtime.types import Array, Box

_KNEE = 230.0  # brighter values are eased into white instead of being scaled
_NO_MASK = np.zeros((0, 0), bool)
_LIFT, _FX, _FY, _WHITE, _WEIGHT = range(3, 8)  # the sampler's working rows, after the three colours


@dataclass(frozen=True)
class ExposureModel:
    """Multiplies a pixel by gain·(1 + a·r² + b·r⁴)·exp(slope·p), where p and its length r are 1 at the corners."""

    gains: Array = field(default_factory=lambda: np.ones(3))
    falloff: tuple[float, float] = (0.0, 0.0)
    slope: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class BlendWeights:
    """A coarse map over the canvas of a frame's weight, and of a colour to add to it."""

    values: Array  # (h, w, 4) float32: red, green, blue, weight
    origin: tuple[int, int] = (0, 0)  # of values[0, 0], in coarse pixels
    factor: float = 0.0  # coarse pixels per canvas pixel

    def reach(self, top: int, bottom: int) -> Box | None:
        """The part of these canvas rows in which the weight is not zero."""
        first, last = (int(np.floor((y + 0.5) * self.factor - 0.5)) - self.origin[1] for y in (top, bottom - 1))
        used = np.flatnonzero(self.values[max(first, 0) : max(last + 2, 0), :, 3].any(axis=0))
        if not len(used):
            return None
        left, right = (used[[0, -1]] + (-1, 1) + self.origin[0] + 0.5) / self.factor - 0.5
        return int(np.floor(left)), top, int(np.ceil(right)) + 1, bottom


EVERYWHERE = BlendWeights(np.tile(np.array([0, 0, 0, 1], np.float32), (2, 2, 1)))


def accumulate(
    total: Array, column: int, source: Array, box: Box, grid: Grid,
    pixels: Array, valid: Array | None, tone: ExposureModel, guide: BlendWeights,
) -> None:  # fmt: skip
    """Add weighted colours in 0..255, and the weights, to (h, W, 4) ``total`` from ``column`` on.

    ``source`` is ``grid.rasterise(box)``. ``pixels`` may be a smaller copy of the frame.
    """
    start = (np.array(box[:2]) + 0.5) * guide.factor - 0.5 - guide.origin
    settings = [*grid.size, *start, guide.factor, *tone.falloff, *tone.gains, 255 / np.iinfo(pixels.dtype).max]
    settings += tone.slope
    _accumulate(pixels, _NO_MASK if valid is None else valid, source, guide.values, np.array(settings), column, total)


@helper
def _spread_guide(guide: Array, row: int, start: float, factor: float, out: Array) -> None:
    """One row of the guide, stretched to the canvas's columns, as four planes."""
    f = np.float32
    for i in range(out.shape[1]):
        x = min(max(start + f(i) * factor, f(0)), f(guide.shape[1] - 1.001))
        cell = np.uint32(x)
        for c in range(4):
            out[c, i] = guide[row, cell, c] + (x - f(cell)) * (guide[row, cell + np.uint32(1), c] - guide[row, cell, c])


@helper
def _toned(value: np.float32, gain: np.float32, white: np.float32) -> np.float32:
    f = np.float32
    value *= gain + max(f(1) - gain, f(0)) * white * white  # a clipped white was brighter still, so it stays white
    over = value - f(_KNEE)
    eased = f(_KNEE) + over / (f(1) + over * (f(1 / (255 - _KNEE)) - f(1) / (f(255) * gain - f(_KNEE))))
    return eased if (over > 0) & (gain > 1) else value


@kernel("px[3] b1[2] f4[3] f4[3] f4[1] i8 f4[3]!")
def _accumulate(
    pixels: Array, valid: Array, source: Array, guide: Array, settings: Array, column: int, total: Array
) -> None:
    """Each row takes several passes, so that all but the one that fetches pixels vectorise."""
    f, u = np.float32, np.uint64
    height, width, channels = pixels.shape
    flat, mask, count = pixels.reshape(-1), valid.reshape(-1), source.shape[2]
    frame_width, frame_height = settings[0], settings[1]
    guide_x, guide_y, factor = settings[2], settings[3], settings[4]
    a, b, scale = settings[5], settings[6], settings[10]
    zoom_x, zoom_y = f(width) / frame_width, f(height) / frame_height
    per_radius = f(4) / (frame_width * frame_width + frame_height * frame_height)
    slope_x, slope_y = settings[11] * np.sqrt(per_radius), settings[12] * np.sqrt(per_radius)
    green, blue = u(1 if channels == 3 else 0), u(2 if channels == 3 else 0)
    lines, held = np.empty((2, 4, count), np.float32), -2
    work, places = np.empty((8, count), np.float32), np.empty((2, count), np.int32)
    for row in range(source.shape[1]):
        gy = min(max(guide_y + f(row) * factor, f(0)), f(guide.shape[0] - 1.001))
        for line in range(max(int(gy), held + 2), int(gy) + 2):
            _spread_guide(guide, line, guide_x, factor, lines[line % 2])
        held, share = int(gy), gy - f(int(gy))
        above, below = lines[held % 2], lines[1 - held % 2]
        for i in range(count):
            weight = above[3, i] + share * (below[3, i] - above[3, i])
            work[_WEIGHT, i] = weight if source[0, row, i] > -1 else f(0)
        first, last = 0, count
        while first < last and not work[_WEIGHT, first] > 0:
            first += 1
        while first < last and not work[_WEIGHT, last - 1] > 0:
            last -= 1
        span = range(u(first), u(last))
        for i in span:
            x, y = source[0, row, i], source[1, row, i]
            x, y = x + f(0.5) if x > -1 else f(0), y + f(0.5) if y > -1 else f(0)
            dx, dy = x - f(0.5) * frame_width, y - f(0.5) * frame_height
            radius, tilt = (dx * dx + dy * dy) * per_radius, slope_x * dx + slope_y * dy
            work[_LIFT, i] = (f(1) + radius * (a + b * radius)) * (f(1) + tilt + f(0.5) * tilt * tilt)
            x, y = min(max(x * zoom_x - f(0.5), f(0)), f(width - 1)), min(max(y * zoom_y - f(0.5), f(0)), f(height - 1))
            work[_FX, i], work[_FY, i] = x - np.floor(x), y - np.floor(y)
            places[0, i], places[1, i] = np.int32(x), np.int32(y)
        for i in span:
            fx, fy = work[_FX, i], work[_FY, i]
            p00 = u(places[1, i] * width + places[0, i])
            p01 = p00 + u(fx > 0)
            p10, p11 = p00 + u(width if fy > 0 else 0), p01 + u(width if fy > 0 else 0)
            if mask.size and not (mask[p00] & mask[p01] & mask[p10] & mask[p11]):
                work[_WEIGHT, i] = 0
            p00, p01, p10, p11 = p00 * u(channels), p01 * u(channels), p10 * u(channels), p11 * u(channels)
            w11 = fx * fy
            w01, w10 = fx - w11, fy - w11
            w00 = f(1) - fx - w10
            for c, at in enumerate((u(0), green, blue)):
                upper = w00 * f(flat[p00 + at]) + w01 * f(flat[p01 + at])
                work[c, i] = upper + w10 * f(flat[p10 + at]) + w11 * f(flat[p11 + at])
        for i in span:
            darkest = min(work[0, i], work[1, i], work[2, i]) * scale
            work[_WHITE, i] = max(darkest - f(_KNEE), f(0)) * f(1 / (255 - _KNEE))
        for c in range(3):
            gain = settings[7 + c]
            for i in span:
                added = above[c, i] + share * (below[c, i] - above[c, i])
                toned = _toned(work[c, i] * scale, work[_LIFT, i] * gain, work[_WHITE, i])
                work[c, i] = work[_WEIGHT, i] * (toned + added)
        out = total[row, column:].reshape(-1)
        for i in span:
            at = i * u(4)
            out[at] += work[0, i]
            out[at + u(1)] += work[1, i]
            out[at + u(2)] += work[2, i]
            out[at + u(3)] += work[_WEIGHT, i]


def resolve(total: Array, dtype: type, channels: int) -> tuple[Array, Array]:
    """The picture and its mask from accumulated colours and weights."""
    image: Array = np.empty((*total.shape[:2], 3), dtype)
    mask = np.empty(total.shape[:2], bool)
    _resolve(total.reshape(-1), np.iinfo(dtype).max, image.reshape(-1), mask.reshape(-1))
    return image[..., :channels], mask


@kernel("f4[1] f4 px[1]! b1[1]!")
def _resolve(total: Array, top: float, image: Array, mask: Array) -> None:
    f = np.float32
    for i in range(len(mask)):
        weight = total[4 * i + 3]
        mask[i], scale = weight > 0, top / f(255) / weight if weight > 0 else f(0)
        for c in range(3):
            image[3 * i + c] = np.int32(min(max(total[4 * i + c] * scale + f(0.5), f(0)), top))
