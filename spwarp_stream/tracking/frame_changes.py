"""What differs between a frame and the one before, once motion is undone: exposure, noise, flicker and damage."""

import math

import numpy as np

from ..features.extraction import PreparedFrame
from ..geometry.homography import inverted, project
from ..imaging.depth import CLIPPED
from ..imaging.pyramid import Pyramid
from ..runtime.jit import helper, kernel
from ..runtime.quantiles import quantile
from ..runtime.types import Array, Homography
from ..scene.record import Change, FrameRecord

_REPEAT_SHIFT = 0.2  # pixels of the level, at an average gradient: the strongest edges have moved by far less
_LEAST_RESEMBLANCE = 0.95  # correlation of the coarsest pyramid levels

_SIDE = 30  # points along each side of the frame, at which the two are compared
_LEVEL = 2  # of the pyramid: blurred enough that parallax between neighbouring frames does not show
_DARK = 4.0  # grey levels: added before a ratio is taken, so that black does not decide it
_GAIN_RESOLUTION = 0.002  # in log brightness
_CHANGED = 0.12  # log brightness: a point that differs by more, beyond the gain, shows something else
_FLICKER = 0.012  # log brightness: the median strength of bands that show
_TREND = np.vander(np.linspace(-1, 1, _SIDE), 2)  # a vignette that passes over the scene gives a ramp, which is no band
_WITHOUT_TREND = np.eye(_SIDE) - _TREND @ (_TREND / (_TREND**2).sum(axis=0)).T
_PARTS = 3  # of a line, which must all agree that it is a band: a passer-by covers one

_BLOCKS, _BLOCK = 12, 6  # along each side of the frame, and pixels a side: where noise is measured
_FLATTEST = 0.15  # of the blocks: in the rest, misaligned detail adds to the noise
_LEAST_LIT = 0.25  # of the blocks, that are neither burnt out nor of one value
_VISIBLE_NOISE = 2.2  # grey levels in those blocks, which is what a noise of about 3 gives
# A codec smooths a night's noise into blotches of a level or two, which are then a tenth of the signal.
_NIGHT_QUANTILE, _NIGHT_LEVEL = 0.75, 50


def shows_the_same(before: FrameRecord, frame: Pyramid, is_exact: bool) -> bool:
    """Unless ``is_exact``, places may differ by as much as in a codec's second try at one picture."""
    level = min(1, len(frame.levels) - 1)
    limit = 0 if is_exact else _REPEAT_SHIFT * math.exp(before.log_energies[0] / 2)
    return _are_within(before.pyramid.level(level), frame.level(level), limit)


@kernel("f4[2] f4[2] f4", brief=True)
def _are_within(a: Array, b: Array, limit: float) -> bool:
    for y in range(a.shape[0]):
        for x in range(a.shape[1]):
            if abs(a[y, x] - b[y, x]) > limit:
                return False
    return True


def look_alike(before: Pyramid, frame: Pyramid) -> bool:
    """As neighbouring frames of a clip do, even where they cannot be tracked."""
    a, b = (pyramid.level(-1).ravel() - pyramid.level(-1).mean() for pyramid in (before, frame))
    return a.shape == b.shape and bool(a @ b > _LEAST_RESEMBLANCE * np.linalg.norm(a) * np.linalg.norm(b))


def measure_change(before: Pyramid, frame: Pyramid, step: Homography) -> Change:
    """``step`` leads from the frame ``before``. Every frame pays for this, so all is done in one kernel."""
    residuals, level = np.empty((_SIDE, _SIDE), np.float32), min(_LEVEL, len(frame.levels) - 1)
    images = before.level(level), frame.level(level)
    return Change(*_compare(*images, step, frame.step, 1 << level, CLIPPED, residuals), residuals)


def flickers(change: Change) -> bool:
    """Whether most rows, or most columns, have changed all along their length."""
    lines = np.array([change.residuals, change.residuals.T]).reshape(2, _SIDE, _PARTS, -1)
    parts = _WITHOUT_TREND @ lines.mean(axis=3)
    bands = np.maximum(parts.min(axis=2), -parts.max(axis=2)) > _FLICKER
    return bool(bands.sum(axis=1).max() > _SIDE / 2)


def shows_noise(before: PreparedFrame, frame: PreparedFrame, step: Homography) -> bool:
    """Noise is what differs from frame to frame in the flattest blocks, at full size."""
    size, within = np.array(frame.frame.size), np.arange(_BLOCK)
    corners = np.reshape(np.meshgrid(*[(np.arange(_BLOCKS) + 0.5) / _BLOCKS] * 2), (2, -1)).T * (size - _BLOCK)
    earlier = project(inverted(step), corners.round())
    seen = ((earlier >= 0) & (earlier <= size - _BLOCK)).all(axis=1)
    if not seen.any():
        return False

    def blocks(luma: Array, at: Array) -> Array:
        x, y = at[seen].round().astype(int).T[..., None, None]
        values = luma[y + within[:, None], x + within, luma.shape[2] // 2] * (255 / np.iinfo(luma.dtype).max)
        return np.asarray(values)

    own, other = blocks(frame.frame.luma, corners), blocks(before.frame.luma, earlier)
    levels = own.mean(axis=(1, 2))
    lit = (levels < CLIPPED) & (np.ptp(own, axis=(1, 2)) > 0)
    if lit.mean() < _LEAST_LIT:
        return False
    if np.sort(levels)[int(_NIGHT_QUANTILE * len(levels))] < _NIGHT_LEVEL and frame.frame.dtype == np.uint8:
        return True
    return bool(np.sort(_unexplained(own[lit], other[lit]))[int(_FLATTEST * lit.sum())] > _VISIBLE_NOISE)


def _unexplained(own: Array, other: Array) -> Array:
    """The noise in each of (N, h, w) pairs of blocks: what no small shift or offset explains of their difference."""
    gaps = (own - other).reshape(len(own), -1)
    gaps -= gaps.mean(axis=1, keepdims=True)
    for slopes in np.gradient(own + other, axis=(1, 2)):
        part = slopes.reshape(gaps.shape)
        gaps -= (np.vecdot(gaps, part) / (np.vecdot(part, part) + 1e-9))[:, None] * part
    return np.asarray(gaps.std(axis=1) / np.sqrt(2))


@helper
def _bilinear(image: Array, x: float, y: float) -> float:
    column, row = int(x), int(y)
    upper = image[row, column] + (x - column) * (image[row, column + 1] - image[row, column])
    lower = image[row + 1, column] + (x - column) * (image[row + 1, column + 1] - image[row + 1, column])
    return float(upper + (y - row) * (lower - upper))


@kernel("f4[2] f4[2] f8[2] f8[1] i8 f8 f4[2]!", brief=True)
def _compare(
    before: Array, after: Array, h: Array, pixel: Array, zoom: int, clipped: float, residuals: Array
) -> tuple[float, float]:
    """The images are a level that is ``zoom`` times smaller than one whose ``pixel`` is so many of the frame's."""
    for row in range(_SIDE):
        for column in range(_SIDE):
            i, j = int((column + 0.5) * before.shape[1] / _SIDE), int((row + 0.5) * before.shape[0] / _SIDE)
            x, y = (i * zoom + 0.5) * pixel[0] - 0.5, (j * zoom + 0.5) * pixel[1] - 0.5
            depth = h[2, 0] * x + h[2, 1] * y + h[2, 2]
            u = (((h[0, 0] * x + h[0, 1] * y + h[0, 2]) / depth + 0.5) / pixel[0] - 0.5) / zoom
            v = (((h[1, 0] * x + h[1, 1] * y + h[1, 2]) / depth + 0.5) / pixel[1] - 0.5) / zoom
            residuals[row, column] = np.nan
            if 0 <= u < after.shape[1] - 1 and 0 <= v < after.shape[0] - 1:
                later = _bilinear(after, u, v)
                if min(later, before[j, i]) < clipped:
                    residuals[row, column] = np.log((later + _DARK) / (before[j, i] + _DARK))
    gain, changed = quantile(residuals.ravel(), 0.5, -1.0, 1.0, _GAIN_RESOLUTION), 0
    gain = 0.0 if np.isnan(gain) else gain
    for row in range(_SIDE):
        for column in range(_SIDE):
            residuals[row, column] = 0 if np.isnan(residuals[row, column]) else residuals[row, column] - gain
            changed += abs(residuals[row, column]) > _CHANGED
    return gain, changed / _SIDE**2
