"""Planar YUV to RGB, with HDR mapped to an ordinary display's range."""

from functools import cache

import numpy as np

from ..runtime.jit import kernel
from ..runtime.types import Array, Pixels

# The shares of red and blue in luma. Untagged video is taken as BT.601, as ffmpeg takes it.
_MATRICES = {"bt709": (0.2126, 0.0722), "bt2020": (0.2627, 0.0593), "smpte240m": (0.212, 0.087)}
_BT601 = 0.299, 0.114
_BT2020_LUMA = np.array([0.2627, 0.678, 0.0593], np.float32)
# Linear BT.709 from wider primaries. The second are Display P3's.
_BT709_FROM = {
    "bt2020": np.array([[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]], "f4"),
    "smpte432": np.array([[1.2249, -0.2249, 0], [-0.0421, 1.0421, 0], [-0.0196, -0.0786, 1.0983]], "f4"),
}
_REFERENCE_WHITE = 203  # cd/m², from ITU-R BT.2408
_KNEE = 0.6  # of reference white; brighter light is compressed
_HLG_PEAK = 1000  # cd/m²: HLG holds scene light, which is shown as on BT.2100's nominal display
_HLG_GAMMA_EXCESS = 0.2  # that display's system gamma, less 1
_DISPLAY_GAMMA = 2.4  # ITU-R BT.1886
_ROWS_AT_ONCE = 64  # keeps the float copies small


def to_rgb(planes: list[Array], colour: str, full_range: bool) -> Pixels:
    """(H, W, 3) uint8, or (H, W, 1) for a single plane. ``colour`` holds ffmpeg's tags.

    Planes of 16 bits are HDR. Limited range has 219 steps of luma from 16, and 224 of chroma.
    """
    luma = planes[0]
    if len(planes) == 1:
        grey = luma if full_range else np.rint((luma - 16.0) * (255 / 219)).clip(0, 255).astype(np.uint8)
        return grey[..., None]
    # Matrix, primaries and transfer are printed between slashes, or as one word if they have the same name.
    tags = next((tag for tag in colour.split(", ") if tag not in ("tv", "pc")), "").split("/")
    matrix, primaries = tags[0], tags[len(tags) > 1]
    red, blue = next((shares for name, shares in _MATRICES.items() if matrix.startswith(name)), _BT601)
    top = int(np.iinfo(luma.dtype).max)
    step = (top + 1) // 256
    black, luma_gain, chroma_gain = (0, 1.0, 1.0) if full_range else (16 * step, top / (219 * step), top / (224 * step))
    rgb = np.empty((*luma.shape, 3), luma.dtype)
    _convert(luma, planes[1], planes[2], red, blue, black, luma_gain, chroma_gain, top, rgb)
    if top > 255:
        return tone_map(rgb, "smpte2084" in colour, "bt2020" if primaries == "unknown" else primaries)
    return _to_bt709(rgb, _BT709_FROM[primaries]) if primaries in _BT709_FROM else rgb


@kernel("px[2] px[2] px[2] f4 f4 f4 f4 f4 f4 px[3]!", rare="u2")
def _convert(
    luma: Array, cb: Array, cr: Array, red: float, blue: float,
    black: float, luma_gain: float, chroma_gain: float, top: float, rgb: Array,
) -> None:  # fmt: skip
    """Subsampled chroma is interpolated linearly, sited as in MPEG-2."""
    height, width = luma.shape
    rows, columns = cb.shape
    zero, half = np.float32(0), np.float32(0.5)
    middle = np.float32((top + 1) / 2)
    to_red, to_blue = np.float32(2 * (1 - red) * chroma_gain), np.float32(2 * (1 - blue) * chroma_gain)
    green_red, green_blue = np.float32(red / (1 - red - blue)), np.float32(blue / (1 - red - blue))
    narrow, wide = np.empty(columns + 1, np.float32), np.empty((2, 2 * columns), np.float32)
    for y in range(height):
        near = y if rows == height else y // 2
        far = y if rows == height else min(max(near + 2 * (y % 2) - 1, 0), rows - 1)
        for plane in range(2):
            a, b, out = (cb if plane else cr)[near], (cb if plane else cr)[far], wide[plane]
            gain = to_blue if plane else to_red
            for x in range(columns):
                narrow[x] = (np.float32(0.75) * np.float32(a[x]) + np.float32(0.25) * np.float32(b[x]) - middle) * gain
            narrow[columns] = narrow[columns - 1]
            if columns == width:
                for x in range(columns):
                    out[x] = narrow[x]
            else:
                for x in range(columns):  # chroma sits on the even columns
                    out[2 * x] = narrow[x]
                    out[2 * x + 1] = half * (narrow[x] + narrow[x + 1])
        source, reds, blues, row = luma[y], wide[0], wide[1], rgb[y].reshape(-1)
        for x in range(width):
            grey = (np.float32(source[x]) - black) * luma_gain + half
            row[3 * x] = np.int32(min(max(grey + reds[x], zero), top))
            row[3 * x + 1] = np.int32(min(max(grey - green_red * reds[x] - green_blue * blues[x], zero), top))
            row[3 * x + 2] = np.int32(min(max(grey + blues[x], zero), top))


@cache
def _light_from_signal(pq: bool) -> Array:
    """The transfer functions of ITU-R BT.2100, as tables over 16 bits."""
    signal = np.arange(65536) / 65535
    if pq:
        power = signal ** (1 / 78.84375)
        light = 10000 * (np.maximum(power - 0.8359375, 0) / (18.8515625 - 18.6875 * power)) ** (1 / 0.1593017578125)
    else:
        light = np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12)
    return light.astype(np.float32)


@cache
def _signal_from_light() -> Array:
    """An ordinary display's 8 bits, as a table over 16 bits of light."""
    return np.rint(255 * np.linspace(0, 1, 65536) ** (1 / _DISPLAY_GAMMA)).astype(np.uint8)


def _to_bt709(rgb: Pixels, matrix: Array) -> Pixels:
    """In place, for 8 bits of a wide gamut. Colours that BT.709 lacks are clipped."""
    light_from_signal = (65535 * np.linspace(0, 1, 256) ** _DISPLAY_GAMMA).astype(np.float32)
    for top in range(0, len(rgb), _ROWS_AT_ONCE):
        rows = rgb[top : top + _ROWS_AT_ONCE]
        rows[:] = _signal_from_light()[(light_from_signal[rows] @ matrix.T + 0.5).clip(0, 65535).astype(np.uint16)]
    return rgb


def tone_map(signal: Pixels, pq: bool, primaries: str) -> Pixels:
    """16 bits of PQ or HLG to 8. One fixed curve for all frames, so that they still match each other."""
    display, matrix = _signal_from_light(), _BT709_FROM.get(primaries)
    out = np.empty(signal.shape, np.uint8)
    for top in range(0, len(signal), _ROWS_AT_ONCE):
        light = _light_from_signal(pq)[signal[top : top + _ROWS_AT_ONCE]]
        if not pq:
            light *= _HLG_PEAK * (light @ _BT2020_LUMA)[..., None] ** _HLG_GAMMA_EXCESS
        light = np.maximum(light if matrix is None else light @ matrix.T, 0) / _REFERENCE_WHITE
        peak = np.maximum(np.maximum(light[..., 0], light[..., 1]), np.maximum(light[..., 2], _KNEE))
        excess = (peak - _KNEE) / (1 - _KNEE)
        light *= ((_KNEE + (1 - _KNEE) * excess / (1 + excess)) / peak)[..., None]
        out[top : top + _ROWS_AT_ONCE] = display[(light * 65535 + 0.5).astype(np.uint16)]
    return out
