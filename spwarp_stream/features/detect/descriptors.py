"""SIFT's orientation and 4 x 4 x 8 gradient histogram, square-rooted as in RootSIFT.

Both are taken from a fixed number of samples, so a keypoint costs the same at any scale.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...runtime.interpolation import bilinear
from ...runtime.jit import kernel
from ...runtime.simd import LANES, load, maximum, store
from ...runtime.types import Array, Indices

_ORIENTATION_BINS = 36  # of 10° each, as in SIFT
_SECOND_PEAK = 0.8  # of the highest; such a peak gets a descriptor of its own, as in SIFT
_SAMPLE_SPACING = 0.8  # keypoint sigmas; the image is blurred by one, so closer samples would add little
_MAX_COMPONENT = 0.25  # of a descriptor's length, so that one glaring edge cannot dominate it
_LENGTH = 512  # of a stored descriptor, so that its components fit bytes
# Circular binomial smoothing of the orientation histogram, as matrices.
_BINOMIAL = sum(math.comb(6, k) * np.roll(np.eye(_ORIENTATION_BINS, dtype=np.float32), k - 3, axis=1) for k in range(7))
_SMOOTHING = np.array([np.roll(_BINOMIAL, k, axis=1) for k in (1, 0, -1)])  # of the bin before, the bin, and the next


def describe(stack: Array, x: Array, y: Array, layers: Array, sigmas: Array) -> tuple[Indices, Array]:
    """The keypoint that each descriptor belongs to, and the (N, 128) descriptors. Two orientations give two.

    ``stack`` holds one octave's blurred images, and ``layers`` says in which each keypoint lies.
    """
    owners, angles = _orientations(
        _histograms(stack, x, y, layers, sigmas * _SAMPLE_SPACING, 0 * x, _ORIENTATION_WINDOW)
    )
    spacing = sigmas[owners] * _SAMPLE_SPACING
    descriptors = _histograms(stack, x[owners], y[owners], layers[owners], spacing, angles, _DESCRIPTOR_WINDOW)
    descriptors = np.minimum(
        descriptors, _MAX_COMPONENT * np.sqrt(np.einsum("ij,ij->i", descriptors, descriptors))[:, None]
    )
    descriptors = np.sqrt(descriptors / (descriptors.sum(axis=1, keepdims=True) + 1e-9))
    return owners, np.minimum(descriptors * _LENGTH + 0.5, 255).astype(np.uint8)


def _pooling(side: int, cells: int, sigma: float) -> Array:
    """(cells, side) weights with which samples count towards each spatial cell, along either axis."""
    offsets = np.arange(side) - (side - 1) / 2
    weights = np.exp(-0.5 * (offsets / sigma) ** 2)[None]
    if cells > 1:
        pitch = side / (cells + 0.5)
        weights = weights * np.maximum(1 - np.abs(offsets / pitch - (np.arange(cells)[:, None] - (cells - 1) / 2)), 0)
    return weights.astype(np.float32)


@dataclass(frozen=True)
class _Window:
    """How a square of samples is pooled into histograms. The bins of a row of cells lie side by side in lanes."""

    bins: int
    lane_bins: Array  # (lanes,)
    across: Array  # (side, lanes): a column's weight in each lane's cell, and 0 in the lanes that only pad
    down: Array  # (cells, side): a row's weight in each row of cells

    @classmethod
    def of(cls, pooling: Array, bins: int) -> "_Window":
        across = np.pad(pooling.T.repeat(bins, axis=1), ((0, 0), (0, -len(pooling) * bins % LANES)))
        return cls(bins, np.arange(across.shape[1], dtype=np.float32) % bins, np.ascontiguousarray(across), pooling)


# Sides and sigmas are in samples. They come close to SIFT's windows: a Gaussian of 1.5 keypoint sigmas for the
# orientation, and for the descriptor, cells of 3 under a Gaussian of two cells.
_ORIENTATION_WINDOW = _Window.of(_pooling(side=10, cells=1, sigma=2.2), _ORIENTATION_BINS)
_DESCRIPTOR_WINDOW = _Window.of(_pooling(side=18, cells=4, sigma=8.0), bins=8)


def _histograms(
    stack: Array, x: Array, y: Array, layers: Array, spacing: Array, angles: Array, window: _Window
) -> Array:
    poses = np.array([x, y, spacing * np.cos(angles), spacing * np.sin(angles)]).T
    cells = len(window.down)
    out = np.zeros((len(x), cells, len(window.lane_bins)), np.float32)
    _pool_gradients(stack, layers, poses, window.bins, window.lane_bins, window.across, window.down, out)
    return out[..., : cells * window.bins].reshape(len(x), cells * cells * window.bins)


def _orientations(histograms: Array) -> tuple[Indices, Array]:
    """Each peak's keypoint, and its angle in radians from a parabola through three bins."""
    before, histograms, after = histograms @ _SMOOTHING
    high = histograms >= _SECOND_PEAK * histograms.max(axis=1, keepdims=True, initial=0)
    peaks = np.nonzero((histograms > before) & (histograms >= after) & high)
    offsets = (before[peaks] - after[peaks]) / (2 * (before[peaks] + after[peaks] - 2 * histograms[peaks]) - 1e-9)
    return peaks[0], (peaks[1] + offsets) * (2 * np.pi / _ORIENTATION_BINS)


@kernel("f4[3] i8[1] f4[2] i8 f4[1] f4[2] f4[2] f4[3]!")
def _pool_gradients(
    stack: Array, layers: Array, poses: Array, bins: int, lane_bins: Array, column_weights: Array, row_weights: Array,
    out: Array,
) -> None:  # fmt: skip
    """Add each keypoint's gradients to its row of ``out``. A pose is x, y and the step from one sample to the next."""
    f = np.float32
    (_, height, width), (cells, side), lanes = stack.shape, row_weights.shape, len(lane_bins)
    padded = side + 2
    room = padded * padded + LANES
    patch, across, down = np.empty(room, np.float32), np.empty(room, np.float32), np.empty(room, np.float32)
    for k in range(room):
        across[k], down[k] = k % padded - (padded - 1) / 2, k // padded - (padded - 1) / 2
    magnitudes, turns = np.empty(side * padded, np.float32), np.empty(side * padded, np.float32)
    left, right, above, below = patch[padded:], patch[padded + 2 :], patch[1:], patch[2 * padded + 1 :]
    for point in range(len(poses)):
        x0, y0, cosine, sine = poses[point, 0], poses[point, 1], poses[point, 2], poses[point, 3]
        for k in range(0, padded * padded, LANES):
            s, t = load(across, k), load(down, k)
            x, y = x0 + cosine * s - sine * t, y0 + sine * s + cosine * t
            store(patch, k, bilinear(stack, layers[point] * height * width, height, width, x, y))
        for k in range(side * padded - 2):
            gx, gy = right[k] - left[k], below[k] - above[k]
            magnitudes[k] = np.sqrt(gx * gx + gy * gy)
            # The angle in turns, by a polynomial that is good to a quarter of a degree.
            ratio = min(abs(gx), abs(gy)) / (max(abs(gx), abs(gy)) + f(1e-12))
            turn = ratio * (f(0.125) + f(0.04345) * (f(1) - ratio))
            turn = f(0.25) - turn if abs(gy) > abs(gx) else turn
            turn = f(0.5) - turn if gx < 0 else turn
            turns[k] = (f(1) - turn if gy < 0 else turn) * f(bins)
        for line in range(side):
            for lane in range(0, lanes, LANES):
                centres = load(lane_bins, lane)
                row = centres * 0
                for place in range(side):
                    sample = np.uint64(line * padded + place)
                    apart = maximum(centres - turns[sample], turns[sample] - centres)
                    share = maximum(maximum(1 - apart, apart - (bins - 1)), 0)  # the bins go round
                    row += share * (load(column_weights, place * lanes + lane) * magnitudes[sample])
                for cell in range(cells):
                    at = (point * cells + cell) * lanes + lane
                    store(out, at, load(out, at) + row * row_weights[cell, line])
