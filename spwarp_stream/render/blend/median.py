"""The median of the frames over each pixel, in a fixed amount of memory."""

import numpy as np

from ...runtime.jit import kernel
from ...runtime.types import Array, Indices, Pixels

_GOLDEN_RATIO = 0.6180339887  # less 1: its multiples spread evenly over 0..1, modulo 1
_STEPS = np.float32(257)  # per grey level: colours are kept in 16 bits, as the deepest picture has them


class MedianStack:
    """Keeps up to ``depth`` colours per pixel. Of more colours, it keeps an even sample."""

    def __init__(self, height: int, width: int, depth: int) -> None:
        self._layers = np.empty((height, width, 3, depth), np.uint16)
        self.counts = np.zeros((height, width), np.int32)

    def add(self, colours: Pixels, top: int, columns: Indices) -> None:
        """``colours`` is (h, w, 4) in 0..255, with a last channel of 1 where the frame has a pixel."""
        _insert(colours, top, columns, self._layers, self.counts)

    def medians(self) -> Pixels:
        """(H, W, 4), like the colours."""
        out = np.zeros((*self.counts.shape, 4), np.float32)
        _medians(self._layers.reshape(-1, *self._layers.shape[2:]), self.counts.reshape(-1), out.reshape(-1, 4))
        return out


@kernel("f4[3] i8 i8[1] u2[4]! i4[2]!")
def _insert(colours: Array, top: int, columns: Array, layers: Array, counts: Array) -> None:
    depth = layers.shape[3]
    for y in range(colours.shape[0]):
        for x in range(colours.shape[1]):
            if colours[y, x, 3] > 0:
                count = counts[top + y, columns[x]]
                counts[top + y, columns[x]] = count + 1
                # Reservoir sampling, with the golden ratio for its random numbers.
                slot = count if count < depth else int(count * _GOLDEN_RATIO % 1 * (count + 1))
                for c in range(3 if slot < depth else 0):
                    layers[top + y, columns[x], c, slot] = np.int32(colours[y, x, c] * _STEPS + np.float32(0.5))


@kernel("u2[3] i4[1] f4[2]!")
def _medians(layers: Array, counts: Array, out: Array) -> None:
    for pixel in range(len(counts)):
        count = min(counts[pixel], layers.shape[2])
        for c in range(3 if count else 0):
            low, high = np.uint16(0), np.uint16(0xFFFF)
            for i in range(count):  # counting ranks has no branch to mispredict, unlike sorting
                value, below, above = layers[pixel, c, i], 0, 0
                for j in range(count):
                    below += layers[pixel, c, j] < value
                    above += layers[pixel, c, j] > value
                low = max(low, value) if below <= (count - 1) // 2 else low
                high = min(high, value) if above <= (count - 1) // 2 else high
            out[pixel, c], out[pixel, 3] = (low + high) / (2 * _STEPS), 1
