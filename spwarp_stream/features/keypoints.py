"""Keypoints that survive zoom and rotation: extrema of differences of Gaussians, after Lowe's SIFT."""

from dataclasses import dataclass

import numpy as np

from ..imaging.pyramid import blur_in_turn
from ..runtime.jit import kernel
from ..runtime.types import Array
from .descriptors import describe

_SCALES = 3  # per octave
_SIGMA = 1.25  # of the first scale; lower than Lowe's 1.6, which stands in for doubling the image
_FIRST_BLUR = (_SIGMA**2 - 0.7**2) ** 0.5  # the input has a blur of 0.7 already
_BLURS = [(_SIGMA * (4 ** ((k + 1) / _SCALES) - 4 ** (k / _SCALES)) ** 0.5, 1) for k in range(_SCALES + 2)]
_LEAST_CONTRAST = 0.3  # grey levels; low, since only the strongest in each region are kept
_EDGE_RATIO = 10.0
_BORDER = 4


@dataclass(frozen=True)
class Keypoints:
    points: Array  # (N, 2)
    descriptors: Array  # (N, 128) uint8

    def __len__(self) -> int:
        return len(self.points)


def find_keypoints(image: Array, count: int) -> Keypoints:
    """About ``count`` keypoints, spread over a float32 grey image in 0..255."""
    octaves: list[Array] = []
    found = [np.zeros((0, 5))]
    while min(image.shape) > (8 if octaves else 4) * _BORDER:
        data, shapes = blur_in_turn(image, ((0, 2) if octaves else (_FIRST_BLUR, 1), *_BLURS))
        stack = data.reshape(-1, *shapes[0, 1:])
        extrema = np.empty((stack[0].size // 16, 4))
        extrema = extrema[: _find_extrema(stack, extrema)]
        found.append(np.column_stack([extrema, np.full(len(extrema), len(octaves))]))
        octaves.append(stack)
        image = stack[_SCALES]
    candidates = np.concatenate(found)
    candidates = candidates[_spread(candidates[:, :2] * 2 ** candidates[:, 4:], candidates[:, 3], count)]
    points, descriptors = [np.zeros((0, 2))], [np.zeros((0, 128), np.uint8)]
    for octave, stack in enumerate(octaves):
        x, y, scale = candidates[candidates[:, 4] == octave, :3].T
        owners, described = describe(stack, x, y, np.rint(scale), _SIGMA * 2 ** (scale / _SCALES))
        points.append(np.column_stack([x, y])[owners] * 2**octave)
        descriptors.append(described)
    return Keypoints(np.concatenate(points), np.concatenate(descriptors))


def _spread(points: Array, strengths: Array, count: int) -> Array:
    """The strongest, with a handicap for crowded regions: an overlap may lie in a dull one."""
    if len(points) <= count:
        return np.arange(len(points))
    regions = (points / (points.max(axis=0) + 1) * 8).astype(int) @ (1, 8)
    order = np.lexsort((-strengths, regions))
    rank = np.arange(len(order)) - np.searchsorted(regions[order], regions[order])
    return np.sort(order[np.argsort((rank + 4) / strengths[order], kind="stable")[:count]])


@kernel("f4[3] f8[2]!")
def _find_extrema(stack: Array, found: Array) -> int:
    """Fill ``found`` with x, y, scale and contrast, and return how many there are."""
    _, height, width = stack.shape
    d = np.empty((_SCALES + 2, 3, width), np.float32)  # the differences in the three latest rows
    peaks = np.empty(width, np.bool_)
    count = 0
    for y in range(_BORDER - 2, height - _BORDER):
        up, mid, low = (y + 2) % 3, y % 3, (y + 1) % 3
        for s in range(_SCALES + 2):
            wider, narrower, row = stack[s + 1, y + 1], stack[s, y + 1], d[s, low]
            for x in range(width):
                row[x] = wider[x] - narrower[x]
        if y < _BORDER:
            continue
        for s in range(1, _SCALES + 1):
            a, b, c, finer, coarser = d[s, up], d[s, mid], d[s, low], d[s - 1, mid], d[s + 1, mid]
            for x in range(width - 2):
                v = b[x + 1]
                most = max(a[x], a[x + 1], a[x + 2], b[x], b[x + 2], c[x], c[x + 1], c[x + 2])
                least = min(a[x], a[x + 1], a[x + 2], b[x], b[x + 2], c[x], c[x + 1], c[x + 2])
                most = max(most, finer[x + 1], coarser[x + 1], np.float32(_LEAST_CONTRAST))
                least = min(least, finer[x + 1], coarser[x + 1], np.float32(-_LEAST_CONTRAST))
                peaks[x + 1] = (v > most) | (v < least)
            for x in range(_BORDER, width - _BORDER):
                if not peaks[x] or count == len(found):
                    continue
                v, beaten = b[x], False
                for k in range(18):
                    beaten |= (d[s - 1 + 2 * (k // 9), k % 9 // 3, x - 1 + k % 3] - v) * v > 0
                xx, yy = b[x - 1] + b[x + 1] - 2 * v, a[x] + c[x] - 2 * v
                xy = (c[x + 1] - c[x - 1] - a[x + 1] + a[x - 1]) / 4
                if beaten or (xx + yy) ** 2 * _EDGE_RATIO >= (_EDGE_RATIO + 1) ** 2 * (xx * yy - xy * xy):
                    continue
                gx, gy, gs = (b[x + 1] - b[x - 1]) / 2, (c[x] - a[x]) / 2, (coarser[x] - finer[x]) / 2
                ss = finer[x] + coarser[x] - 2 * v
                xs = (coarser[x + 1] - coarser[x - 1] - finer[x + 1] + finer[x - 1]) / 4
                ys = (d[s + 1, low, x] - d[s + 1, up, x] - d[s - 1, low, x] + d[s - 1, up, x]) / 4
                c0, c1, c2 = yy * ss - ys * ys, xs * ys - xy * ss, xy * ys - xs * yy
                c3, c4, c5 = xx * ss - xs * xs, xy * xs - xx * ys, xx * yy - xy * xy
                det = xx * c0 + xy * c1 + xs * c2
                dx, dy = -(c0 * gx + c1 * gy + c2 * gs) / det, -(c1 * gx + c3 * gy + c4 * gs) / det
                ds = -(c2 * gx + c4 * gy + c5 * gs) / det
                if abs(dx) < 1 and abs(dy) < 1 and abs(ds) < 1:
                    found[count, 0], found[count, 1], found[count, 2] = x + dx, y + dy, s + ds
                    found[count, 3] = abs(v + (gx * dx + gy * dy + gs * ds) / 2)
                    count += 1
    return count
