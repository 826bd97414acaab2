"""Keypoints that survive zoom and rotation: extrema of differences of Gaussians, after Lowe's SIFT."""

from dataclasses import dataclass

import numpy as np

from ...imaging.pyramid import blur_cascade
from ...runtime.jit import kernel
from ...runtime.types import Array, GreyImage, Indices, Points
from .descriptors import describe

_SCALES = 3  # per octave, as in SIFT
_SIGMA = 1.25  # pixels, of the first scale; lower than Lowe's 1.6, which stands in for doubling the image
_INPUT_SIGMA = 0.7  # pixels; the blur that a pyramid's first level is taken to have
_FIRST_BLUR = (_SIGMA**2 - _INPUT_SIGMA**2) ** 0.5
_BLURS = [(_SIGMA * (4 ** ((k + 1) / _SCALES) - 4 ** (k / _SCALES)) ** 0.5, 1) for k in range(_SCALES + 2)]
_MIN_CONTRAST = 0.3  # grey levels; low, since only the strongest in each region are kept
_EDGE_RATIO = 10.0  # of the principal curvatures, as in SIFT; above it lies an edge, which fixes no position
_BORDER = 4  # pixels left out, where the blur has seen the repeated border
_MIN_IMAGE_SIDE = 4 * _BORDER  # pixels; a smaller octave is mostly border
_PIXELS_PER_EXTREMUM = 16  # sizes the buffer; extrema beyond it are dropped
_REGIONS = 8  # a side of the grid over which keypoints are spread
_RANK_OFFSET = 4  # a region's fifth keypoint must be twice as strong as another's first; more would favour strength


@dataclass(frozen=True)
class Keypoints:
    points: Points
    descriptors: Array  # (N, 128) uint8

    def __len__(self) -> int:
        return len(self.points)


def find_keypoints(image: GreyImage, count: int) -> Keypoints:
    """About ``count`` keypoints, spread over a float32 grey image in 0..255."""
    octaves: list[Array] = []
    found = [np.zeros((0, 5))]  # x, y, scale, contrast, octave
    while min(image.shape) > (2 if octaves else 1) * _MIN_IMAGE_SIDE:  # later octaves halve the image first
        data, shapes = blur_cascade(image, ((0, 2) if octaves else (_FIRST_BLUR, 1), *_BLURS))
        stack = data.reshape(-1, *shapes[0, 1:])
        extrema = np.empty((stack[0].size // _PIXELS_PER_EXTREMUM, 4))
        extrema = extrema[: _find_extrema(stack, extrema)]
        found.append(np.column_stack([extrema, np.full(len(extrema), len(octaves))]))
        octaves.append(stack)
        image = stack[_SCALES]
    candidates = np.concatenate(found)
    candidates = candidates[_distribute(candidates[:, :2] * 2 ** candidates[:, 4:], candidates[:, 3], count)]
    points, descriptors = [np.zeros((0, 2))], [np.zeros((0, 128), np.uint8)]
    for octave, stack in enumerate(octaves):
        x, y, scale = candidates[candidates[:, 4] == octave, :3].T
        owners, described = describe(stack, x, y, np.rint(scale), _SIGMA * 2 ** (scale / _SCALES))
        points.append(np.column_stack([x, y])[owners] * 2**octave)
        descriptors.append(described)
    return Keypoints(np.concatenate(points), np.concatenate(descriptors))


def _distribute(points: Points, strengths: Array, count: int) -> Indices:
    """The strongest, with a handicap for crowded regions: an overlap may lie in a dull one."""
    if len(points) <= count:
        return np.arange(len(points))
    regions = (points / (points.max(axis=0) + 1) * _REGIONS).astype(int) @ (1, _REGIONS)
    order = np.lexsort((-strengths, regions))
    rank = np.arange(len(order)) - np.searchsorted(regions[order], regions[order])
    return np.sort(order[np.argsort((rank + _RANK_OFFSET) / strengths[order], kind="stable")[:count]])


@kernel("f4[3] f8[2]!")
def _find_extrema(stack: Array, found: Array) -> int:
    """Fill ``found`` with x, y, scale and contrast, and return how many there are."""
    _, height, width = stack.shape
    d = np.empty((_SCALES + 2, 3, width), np.float32)  # the differences of Gaussians in the three latest rows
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
                highest = max(a[x], a[x + 1], a[x + 2], b[x], b[x + 2], c[x], c[x + 1], c[x + 2])
                lowest = min(a[x], a[x + 1], a[x + 2], b[x], b[x + 2], c[x], c[x + 1], c[x + 2])
                highest = max(highest, finer[x + 1], coarser[x + 1], np.float32(_MIN_CONTRAST))
                lowest = min(lowest, finer[x + 1], coarser[x + 1], np.float32(-_MIN_CONTRAST))
                peaks[x + 1] = (v > highest) | (v < lowest)
            for x in range(_BORDER, width - _BORDER):
                if not peaks[x] or count == len(found):
                    continue
                v, beaten = b[x], False
                for k in range(18):  # the neighbours in the two adjacent scales
                    beaten |= (d[s - 1 + 2 * (k // 9), k % 9 // 3, x - 1 + k % 3] - v) * v > 0
                xx, yy = b[x - 1] + b[x + 1] - 2 * v, a[x] + c[x] - 2 * v
                xy = (c[x + 1] - c[x - 1] - a[x + 1] + a[x - 1]) / 4
                if beaten or (xx + yy) ** 2 * _EDGE_RATIO >= (_EDGE_RATIO + 1) ** 2 * (xx * yy - xy * xy):
                    continue
                # One Newton step to the extremum of a quadratic in x, y and scale.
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
