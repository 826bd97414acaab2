"""Straight edges, after von Gioi and others' LSD, and the long lines that they add up to.

Pixels whose gradients agree in direction grow into regions. A region that fills its rectangle and
is too large to be chance is a segment. Its ends are ordered so that the brighter side is always on
the same hand.
"""

import numpy as np

from ...geometry.points import lengths
from ...runtime.jit import kernel
from ...runtime.types import Array, GreyImage, Lines

_ANGLE_TOLERANCE = np.pi / 8  # radians between a pixel's gradient and its region's, as in LSD
_MIN_GRADIENT = 1.5  # grey levels per pixel; low enough for the corner of a bare wall
_MIN_SEED_GRADIENT = 1.5 * _MIN_GRADIENT  # a region may grow into fainter pixels than it starts from
_MIN_GRADIENT_RATIO = 0.2  # of the pixel before; stops a region from leaking off an edge into shading
_MIN_DENSITY = 0.6  # the share of its rectangle that a region must fill; a curve fills less
_ATTEMPTS = 3  # a region that is not dense enough is grown again with half the angle tolerance
_COSINES = np.cos(_ANGLE_TOLERANCE / 2 ** np.arange(_ATTEMPTS)).astype(np.float32)
_RANKS_PER_LEVEL = 4  # seeds are sorted by a byte, which is fast; gradients past 63 grey levels tie
_NO_SEED = 255  # the rank of all other pixels
_MIN_IMAGE_SIDE = 8  # pixels; a smaller image is nearly all border
_PIXELS_PER_SEGMENT = 32  # sizes the buffer; segments beyond it are dropped


def find_segments(image: GreyImage, min_length: float, seed_share: float = 1.0) -> Lines:
    """The segments of a slightly blurred image, longest first.

    At most ``seed_share`` of all pixels, the strongest, start a region. That skips most grass and leaves.
    """
    height, width = image.shape
    if min(height, width) < _MIN_IMAGE_SIDE:
        return np.zeros((0, 2, 2))
    gradients, ranks = np.zeros((3, height, width), np.float32), np.full((height, width), _NO_SEED, np.uint8)
    _measure_gradients(image, gradients, ranks)
    seeds = np.flatnonzero(ranks < _NO_SEED)
    seeds = seeds[np.argsort(ranks.ravel()[seeds], kind="stable")[: int(seed_share * image.size)]]
    # LSD's bound: an image holds size^2.5 rectangles, so noise would align this many pixels in about one of them.
    min_pixels = 2.5 * np.log(image.size) / np.log(np.pi / _ANGLE_TOLERANCE)
    found = np.empty((image.size // _PIXELS_PER_SEGMENT + 1, 4))
    count = _grow_regions(gradients.reshape(3, -1), width, seeds, min_pixels, min_length, found)
    segments = found[:count].reshape(-1, 2, 2)
    return segments[np.argsort(-lengths(segments[:, 1] - segments[:, 0]), kind="stable")]


@kernel("f4[2] f4[3]! u1[2]!")
def _measure_gradients(image: Array, gradients: Array, ranks: Array) -> None:
    """Unit gradients and magnitudes between pixels. Maxima across an edge are seeds, ranked from the strongest."""
    f = np.float32
    for y in range(1, image.shape[0] - 2):
        upper, lower = image[y, 1:], image[y + 1, 1:]
        xs, ys, magnitudes = gradients[0, y, 1:], gradients[1, y, 1:], gradients[2, y, 1:]
        for x in range(image.shape[1] - 3):
            falling, rising = lower[x + 1] - upper[x], upper[x + 1] - lower[x]
            gx, gy = f(0.5) * (falling + rising), f(0.5) * (falling - rising)
            magnitude = np.sqrt(gx * gx + gy * gy)
            scale = f(1) / magnitude if magnitude > f(_MIN_GRADIENT) else f(0)
            xs[x], ys[x], magnitudes[x] = gx * scale, gy * scale, magnitude
    for y in range(2, image.shape[0] - 3):
        above, row, below = gradients[2, y - 1, 1:], gradients[2, y], gradients[2, y + 1, 1:]
        xs, ys, out = gradients[0, y, 1:], gradients[1, y, 1:], ranks[y, 1:]
        for x in range(image.shape[1] - 3):
            magnitude = row[x + 1]
            beside = max(row[x], row[x + 2]) if abs(xs[x]) > abs(ys[x]) else max(above[x], below[x])
            rank = np.int32(max(f(_NO_SEED - 1) - f(_RANKS_PER_LEVEL) * magnitude, f(0)))
            out[x] = rank if (magnitude >= beside) & (magnitude > f(_MIN_SEED_GRADIENT)) else _NO_SEED


@kernel("f4[2]! i8 i8[1] f8 f8 f8[2]!")
def _grow_regions(
    gradients: Array, width: int, seeds: Array, min_pixels: float, min_length: float, found: Array
) -> int:
    """Fill ``found`` with segments' ends, and return their number. A used pixel's magnitude is negated."""
    gx, gy, magnitudes = gradients[0], gradients[1], gradients[2]
    region, count = np.empty(len(gx) + 1, np.uint32), 0
    for seed in seeds:
        for attempt in range(_ATTEMPTS):
            if magnitudes[seed] < 0 or count == len(found):
                break
            cosine, sum_x, sum_y = _COSINES[attempt], gx[seed], gy[seed]
            region[0], magnitudes[seed] = seed, -magnitudes[seed]
            size, visited = 1, 0
            while visited < size:
                min_alignment, centre = cosine * np.sqrt(sum_x * sum_x + sum_y * sum_y), region[visited]
                dx, dy, weakest = sum_x, sum_y, np.float32(-_MIN_GRADIENT_RATIO) * magnitudes[centre]
                for k in range(9):  # without a branch, which could not be predicted
                    pixel = np.uint64(centre + (k // 3 - 1) * width + k % 3 - 1)
                    joins = (gx[pixel] * dx + gy[pixel] * dy > min_alignment) & (magnitudes[pixel] > weakest)
                    share = np.float32(joins)
                    sum_x, sum_y = sum_x + share * gx[pixel], sum_y + share * gy[pixel]
                    magnitudes[pixel] *= np.float32(1) - share - share
                    region[np.uint64(size)] = pixel
                    size += joins
                visited += 1
            if size < max(min_pixels, min_length):
                break
            # The rectangle lies along the region's principal axis.
            total = mx = my = xx = xy = yy = 0.0
            for i in range(size):
                x, y, weight = region[i] % width, region[i] // width, float(magnitudes[region[i]]) ** 2
                total, mx, my = total + weight, mx + weight * x, my + weight * y
                xx, xy, yy = xx + weight * x * x, xy + weight * x * y, yy + weight * y * y
            mx, my = mx / total, my / total
            angle = 0.5 * np.arctan2(2 * (xy / total - mx * my), xx / total - mx * mx - yy / total + my * my)
            ux, uy = np.cos(angle), np.sin(angle)
            alignment = (ux * sum_y - uy * sum_x) / np.sqrt(sum_x * sum_x + sum_y * sum_y)
            if alignment < 0:
                ux, uy = -ux, -uy
            first = last = squared_offsets = 0.0
            for i in range(size):
                px, py = region[i] % width - mx, region[i] // width - my
                first, last = min(first, px * ux + py * uy), max(last, px * ux + py * uy)
                squared_offsets += (py * ux - px * uy) ** 2
            if last - first < min_length or abs(alignment) < cosine:
                break
            if size > _MIN_DENSITY * (last - first) * np.sqrt(12 * squared_offsets / size + 1):
                found[count, 0], found[count, 1] = mx + first * ux + 0.5, my + first * uy + 0.5
                found[count, 2], found[count, 3] = mx + last * ux + 0.5, my + last * uy + 0.5
                count += 1
                break
            for i in range(size if attempt < _ATTEMPTS - 1 else 0):  # free the pixels for the next attempt
                magnitudes[region[i]] = -magnitudes[region[i]]
    return count


def merge_collinear(segments: Lines, tolerance: float, gap: float) -> Lines:
    """Join segments (longest first) that lie within ``tolerance`` of one line, across gaps up to ``gap``."""
    merged = np.array(segments, float).reshape(-1, 4)
    alive = np.ones(len(merged), bool)
    _merge(merged, tolerance, gap, alive)
    return merged[alive].reshape(-1, 2, 2)


@kernel("f8[2]! f8 f8 b1[1]!")
def _merge(lines: Array, tolerance: float, gap: float, alive: Array) -> None:
    for i in range(len(lines)):
        covered = np.sqrt((lines[i, 2] - lines[i, 0]) ** 2 + (lines[i, 3] - lines[i, 1]) ** 2)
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
                # Most of a line must be covered by segments, or chance would join unrelated edges.
                if max(low - length, -high) > min(gap, covered + high - low):
                    continue
                alive[j], grown, covered = False, True, covered + high - low
                for k in range(2):
                    if low < 0:
                        lines[i, k] = lines[j, k if a < b else 2 + k]
                    if high > length:
                        lines[i, 2 + k] = lines[j, 2 + k if a < b else k]
                break
