"""Straight edges, after von Gioi and others' LSD, and the long lines that they add up to.

Pixels whose gradients agree in direction grow into regions. A region that fills its rectangle and
is too large to be chance is a segment. Going from its first end to its second, the brighter side
is always the same one.
"""

import numpy as np

from ..geometry.points import lengths
from ..runtime.jit import kernel
from ..runtime.types import Array

_TOLERANCE = np.pi / 8
_LEAST_GRADIENT = 1.5  # grey levels per pixel; low enough for the corner of a bare wall
_LEAST_DENSITY = 0.6


def find_segments(image: Array, shortest: float, seeded: float = 1.0) -> Array:
    """(M, 2 ends, 2) segments of a slightly blurred float32 image, longest first.

    At most the share ``seeded`` of all pixels, the strongest, start a region. That skips most grass and leaves.
    """
    height, width = image.shape
    if min(height, width) < 8:
        return np.zeros((0, 2, 2))
    gradients, ranks = np.zeros((3, height, width), np.float32), np.full((height, width), 255, np.uint8)
    _measure_gradients(image, gradients, ranks)
    seeds = np.flatnonzero(ranks < 255)
    seeds = seeds[np.argsort(ranks.ravel()[seeds], kind="stable")[: int(seeded * image.size)]]
    # With fewer pixels, noise would give such a region about once per image.
    fewest = 2.5 * np.log(image.size) / np.log(np.pi / _TOLERANCE)
    found = np.empty((image.size // 32 + 1, 4))
    count = _grow_regions(gradients.reshape(3, -1), width, seeds, fewest, shortest, found)
    segments = found[:count].reshape(-1, 2, 2)
    return segments[np.argsort(-lengths(segments[:, 1] - segments[:, 0]), kind="stable")]


@kernel("f4[2] f4[3]! u1[2]!")
def _measure_gradients(image: Array, gradients: Array, ranks: Array) -> None:
    """Unit gradients and their sizes between pixels, and a rank that puts the strongest crests first."""
    f = np.float32
    for y in range(1, image.shape[0] - 2):
        upper, lower = image[y, 1:], image[y + 1, 1:]
        xs, ys, sizes = gradients[0, y, 1:], gradients[1, y, 1:], gradients[2, y, 1:]
        for x in range(image.shape[1] - 3):
            falling, rising = lower[x + 1] - upper[x], upper[x + 1] - lower[x]
            gx, gy = f(0.5) * (falling + rising), f(0.5) * (falling - rising)
            size = np.sqrt(gx * gx + gy * gy)
            scale = f(1) / size if size > f(_LEAST_GRADIENT) else f(0)
            xs[x], ys[x], sizes[x] = gx * scale, gy * scale, size
    for y in range(2, image.shape[0] - 3):
        above, row, below = gradients[2, y - 1, 1:], gradients[2, y], gradients[2, y + 1, 1:]
        xs, ys, out = gradients[0, y, 1:], gradients[1, y, 1:], ranks[y, 1:]
        for x in range(image.shape[1] - 3):
            size = row[x + 1]
            beside = max(row[x], row[x + 2]) if abs(xs[x]) > abs(ys[x]) else max(above[x], below[x])
            rank = np.int32(max(f(254) - f(4) * size, f(0)))
            out[x] = rank if (size >= beside) & (size > f(1.5 * _LEAST_GRADIENT)) else 255


@kernel("f4[2]! i8 i8[1] f8 f8 f8[2]!")
def _grow_regions(gradients: Array, width: int, seeds: Array, fewest: float, shortest: float, found: Array) -> int:
    """A pixel is taken by setting its unit gradient to zero."""
    gx, gy, sizes = gradients[0], gradients[1], gradients[2]
    region, saved = np.empty(len(gx), np.int32), np.empty((len(gx), 2), np.float32)
    count = 0
    for seed in seeds:
        for attempt in range(3):  # a curve fills no rectangle, so it is tried again more strictly
            if (gx[seed] == 0 and gy[seed] == 0) or count == len(found):
                break
            cosine = np.float32(np.cos(_TOLERANCE / (1 << attempt)))
            sum_x, sum_y = gx[seed], gy[seed]
            region[0], saved[0, 0], saved[0, 1], gx[seed], gy[seed] = seed, sum_x, sum_y, 0, 0
            size, visited = 1, 0
            while visited < size:
                least = cosine * np.sqrt(sum_x * sum_x + sum_y * sum_y)
                dx, dy, weakest = sum_x, sum_y, np.float32(0.2) * sizes[region[visited]]
                for k in range(9):
                    pixel = np.uint64(region[visited] + (k // 3 - 1) * width + k % 3 - 1)
                    if gx[pixel] * dx + gy[pixel] * dy > least and sizes[pixel] > weakest:
                        region[size], saved[size, 0], saved[size, 1] = pixel, gx[pixel], gy[pixel]
                        sum_x, sum_y, gx[pixel], gy[pixel] = sum_x + gx[pixel], sum_y + gy[pixel], 0, 0
                        size += 1
                visited += 1
            if size < max(fewest, shortest):
                break
            total = mx = my = xx = xy = yy = 0.0
            for i in range(size):
                x, y, weight = region[i] % width, region[i] // width, float(sizes[region[i]]) ** 2
                total, mx, my = total + weight, mx + weight * x, my + weight * y
                xx, xy, yy = xx + weight * x * x, xy + weight * x * y, yy + weight * y * y
            mx, my = mx / total, my / total
            angle = 0.5 * np.arctan2(2 * (xy / total - mx * my), xx / total - mx * mx - yy / total + my * my)
            ux, uy = np.cos(angle), np.sin(angle)
            facing = (ux * sum_y - uy * sum_x) / np.sqrt(sum_x * sum_x + sum_y * sum_y)
            if facing < 0:
                ux, uy = -ux, -uy
            first = last = spread = 0.0
            for i in range(size):
                px, py = region[i] % width - mx, region[i] // width - my
                first, last = min(first, px * ux + py * uy), max(last, px * ux + py * uy)
                spread += (py * ux - px * uy) ** 2
            if last - first < shortest or abs(facing) < cosine:
                break
            if size > _LEAST_DENSITY * (last - first) * np.sqrt(12 * spread / size + 1):
                found[count, 0], found[count, 1] = mx + first * ux + 0.5, my + first * uy + 0.5
                found[count, 2], found[count, 3] = mx + last * ux + 0.5, my + last * uy + 0.5
                count += 1
                break
            for i in range(size if attempt < 2 else 0):
                gx[region[i]], gy[region[i]] = saved[i, 0], saved[i, 1]
    return count


def merge_collinear(segments: Array, tolerance: float, gap: float) -> Array:
    """Join segments (longest first) that lie within ``tolerance`` of one line, across gaps up to ``gap``."""
    merged = np.array(segments, float).reshape(-1, 4)
    alive = np.ones(len(merged), bool)
    _merge(merged, tolerance, gap, alive)
    return merged[alive].reshape(-1, 2, 2)


@kernel("f8[2]! f8 f8 b1[1]!")
def _merge(lines: Array, tolerance: float, gap: float, alive: Array) -> None:
    for i in range(len(lines)):
        seen = np.sqrt((lines[i, 2] - lines[i, 0]) ** 2 + (lines[i, 3] - lines[i, 1]) ** 2)
        grown = alive[i]
        while grown:
            grown = False
            x, y = lines[i, 0], lines[i, 1]
            length = np.sqrt((lines[i, 2] - x) ** 2 + (lines[i, 3] - y) ** 2)
            ux, uy = (lines[i, 2] - x) / length, (lines[i, 3] - y) / length
            for j in range(i + 1, len(lines)):
                ax, ay, bx, by = lines[j, 0] - x, lines[j, 1] - y, lines[j, 2] - x, lines[j, 3] - y
                if not (alive[j] and abs(ay * ux - ax * uy) < tolerance and abs(by * ux - bx * uy) < tolerance):
                    continue
                a, b = ax * ux + ay * uy, bx * ux + by * uy
                low, high = min(a, b), max(a, b)
                # Most of a line must have been seen, or chance would join unrelated edges.
                if max(low - length, -high) > min(gap, seen + high - low):
                    continue
                alive[j], grown, seen = False, True, seen + high - low
                for k in range(2):
                    if low < 0:
                        lines[i, k] = lines[j, k if a < b else 2 + k]
                    if high > length:
                        lines[i, 2 + k] = lines[j, 2 + k if a < b else k]
                break
