"""RGB as the planar YUV that encoders take. ffmpeg's own conversion is slower, and needs twice the bytes piped."""

import numpy as np

from ..runtime.jit import kernel
from ..runtime.types import Array, Pixels

_RED, _BLUE = 0.2126, 0.0722  # their shares in the luma of ITU-R BT.709
_LUMA_GAIN, _CHROMA_GAIN = 219 / 255, 224 / 255  # limited range


def to_yuv420(rgb: Pixels) -> Array:
    """(H, W, 3) uint8 as the three planes of BT.709 end to end. An odd last row or column is left out."""
    planes = np.empty(rgb.shape[0] // 2 * (rgb.shape[1] // 2) * 6, np.uint8)
    _convert(rgb, planes)
    return planes


@kernel("u1[3] u1[1]!", rare=True)
def _convert(rgb: Array, planes: Array) -> None:
    """Chroma is sited as in MPEG-2: on the even columns, and between two rows."""
    f = np.float32
    rows, columns = rgb.shape[0] // 2, rgb.shape[1] // 2
    width, area = 2 * columns, rows * columns
    blues, reds = np.empty(width + 1, np.float32), np.empty(width + 1, np.float32)  # less luma, over two rows
    for row in range(rows):
        for y in range(2 * row, 2 * row + 2):
            source, luma, kept = rgb[y].reshape(-1), planes[y * width :], f(y % 2)
            for x in range(width):
                red, green, blue = f(source[3 * x]), f(source[3 * x + 1]), f(source[3 * x + 2])
                grey = f(_RED) * red + f(1 - _RED - _BLUE) * green + f(_BLUE) * blue
                luma[x] = np.int32(f(_LUMA_GAIN) * grey + f(16.5))
                blues[x + 1] = (blues[x + 1] if kept else f(0)) + blue - grey
                reds[x + 1] = (reds[x + 1] if kept else f(0)) + red - grey
        for plane in range(2):
            sums, out = reds if plane else blues, planes[(4 + plane) * area + row * columns :]
            sums[0], gain = sums[1], f(_CHROMA_GAIN / (2 * (1 - (_RED if plane else _BLUE))) / 8)
            for x in range(columns):
                out[x] = np.int32(gain * (sums[2 * x] + f(2) * sums[2 * x + 1] + sums[2 * x + 2]) + f(128.5))
