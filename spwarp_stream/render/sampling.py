"""Bilinear sampling of a frame onto the canvas: the one place where pixels are resampled."""

from dataclasses import dataclass, field

import numpy as np

from ..geometry.grid import Grid
from ..runtime.jit import kernel
from ..runtime.types import Array, Box

_KNEE = 230.0  # brighter values are eased into white instead of being scaled
_NO_MASK = np.zeros((0, 0), bool)


@dataclass(frozen=True)
class Tone:
    """Multiplies a pixel by gain·(1 + a·r² + b·r⁴)·exp(slope·p), where p and its length r are 1 at the corners."""

    gains: Array = field(default_factory=lambda: np.ones(3))
    falloff: tuple[float, float] = (0.0, 0.0)
    slope: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class Guide:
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


EVERYWHERE = Guide(np.tile(np.array([0, 0, 0, 1], np.float32), (2, 2, 1)))


def accumulate(
    total: Array, column: int, source: Array, box: Box, grid: Grid,
    pixels: Array, valid: Array | None, tone: Tone, guide: Guide,
) -> None:  # fmt: skip
    """Add weighted colours in 0..255, and the weights, to (h, W, 4) ``total`` from ``column`` on.

    ``source`` is ``grid.rasterise(box)``. ``pixels`` may be a smaller copy of the frame.
    """
    start = (np.array(box[:2]) + 0.5) * guide.factor - 0.5 - guide.origin
    settings = [*grid.size, *start, guide.factor, *tone.falloff, *tone.gains, 255 / np.iinfo(pixels.dtype).max]
    settings += tone.slope
    _accumulate(pixels, _NO_MASK if valid is None else valid, source, guide.values, np.array(settings), column, total)


@kernel("px[3] b1[2] f4[3] f4[3] f4[1] i8 f4[3]!")
def _accumulate(
    pixels: Array, valid: Array, source: Array, guide: Array, settings: Array, column: int, total: Array
) -> None:
    f, u = np.float32, np.uint64
    height, width, channels = pixels.shape
    flat, mask, masked = pixels.reshape(-1), valid.reshape(-1), valid.size > 0
    frame_width, frame_height, guide_x, guide_y, factor = (
        settings[0],
        settings[1],
        settings[2],
        settings[3],
        settings[4],
    )
    a, b, red_gain, green_gain, blue_gain = settings[5], settings[6], settings[7], settings[8], settings[9]
    scale, zoom_x, zoom_y = settings[10], f(width) / frame_width, f(height) / frame_height
    per_radius = f(4) / (frame_width * frame_width + frame_height * frame_height)
    slope_x, slope_y = settings[11] * np.sqrt(per_radius), settings[12] * np.sqrt(per_radius)
    green, blue = u(1 if channels == 3 else 0), u(2 if channels == 3 else 0)
    line = np.empty(guide.shape[1] * 4, np.float32)
    for row in range(source.shape[1]):
        gy = min(max(guide_y + f(row) * factor, f(0)), f(guide.shape[0] - 1.001))
        above, below, share = guide[int(gy)].reshape(-1), guide[int(gy) + 1].reshape(-1), gy - f(int(gy))
        for i in range(len(line)):
            line[i] = above[i] + share * (below[i] - above[i])
        xs, ys, out = source[0, row], source[1, row], total[row, column:].reshape(-1)
        for i in range(len(xs)):
            gx = min(max(guide_x + f(i) * factor, f(0)), f(guide.shape[1] - 1.001))
            g, share = u(np.int32(gx)) * u(4), gx - f(np.int32(gx))
            weight = line[g + u(3)] + share * (line[g + u(7)] - line[g + u(3)])
            if not (weight > 0 and xs[i] > -1):
                continue
            x = min(max((xs[i] + f(0.5)) * zoom_x - f(0.5), f(0)), f(width - 1))
            y = min(max((ys[i] + f(0.5)) * zoom_y - f(0.5), f(0)), f(height - 1))
            x0, y0 = np.int32(x), np.int32(y)
            fx, fy = x - f(x0), y - f(y0)
            p00 = u(y0 * width + x0)
            p01 = p00 + u(fx > 0)
            p10, p11 = p00 + u(width if fy > 0 else 0), p01 + u(width if fy > 0 else 0)
            if masked and not (mask[p00] & mask[p01] & mask[p10] & mask[p11]):
                continue
            p00, p01, p10, p11 = p00 * u(channels), p01 * u(channels), p10 * u(channels), p11 * u(channels)
            w11 = fx * fy * scale
            w01, w10 = fx * scale - w11, fy * scale - w11
            w00 = scale - w01 - w10 - w11
            r = w00 * f(flat[p00]) + w01 * f(flat[p01]) + w10 * f(flat[p10]) + w11 * f(flat[p11])
            v = w00 * f(flat[p00 + green]) + w01 * f(flat[p01 + green])
            v += w10 * f(flat[p10 + green]) + w11 * f(flat[p11 + green])
            s = w00 * f(flat[p00 + blue]) + w01 * f(flat[p01 + blue])
            s += w10 * f(flat[p10 + blue]) + w11 * f(flat[p11 + blue])
            dx, dy = xs[i] + f(0.5) - f(0.5) * frame_width, ys[i] + f(0.5) - f(0.5) * frame_height
            radius = (dx * dx + dy * dy) * per_radius
            tilt = slope_x * dx + slope_y * dy
            lift = (f(1) + radius * (a + b * radius)) * (f(1) + tilt + f(0.5) * tilt * tilt)
            # A clipped white was brighter still, so it must not be turned grey.
            white = max(min(r, v, s) - f(_KNEE), f(0)) * f(1 / (255 - _KNEE))
            for c in range(3):
                value = r if c == 0 else v if c == 1 else s
                gain = lift * (red_gain if c == 0 else green_gain if c == 1 else blue_gain)
                value *= gain + max(f(1) - gain, f(0)) * white * white
                if value > _KNEE and gain > 1:
                    over = value - f(_KNEE)
                    value = f(_KNEE) + over / (f(1) + over * (f(1 / (255 - _KNEE)) - f(1) / (f(255) * gain - f(_KNEE))))
                added = line[g + u(c)] + share * (line[g + u(c + 4)] - line[g + u(c)])
                out[4 * i + c] += weight * (value + added)
            out[4 * i + 3] += weight


def resolve(total: Array, dtype: type, channels: int) -> tuple[Array, Array]:
    """The picture and its mask from accumulated colours and weights."""
    image: Array = np.zeros((*total.shape[:2], channels), dtype)
    mask = np.zeros(total.shape[:2], bool)
    _resolve(total.reshape(-1, 4), np.iinfo(dtype).max, image.reshape(-1, channels), mask.reshape(-1))
    return image, mask


@kernel("f4[2] f4 px[2]! b1[1]!")
def _resolve(total: Array, top: float, image: Array, mask: Array) -> None:
    f = np.float32
    for i in range(len(total)):
        if total[i, 3] > 0:
            mask[i], scale = True, top / f(255) / total[i, 3]
            for c in range(image.shape[1]):
                image[i, c] = np.int32(min(max(total[i, c] * scale + f(0.5), f(0)), top))
