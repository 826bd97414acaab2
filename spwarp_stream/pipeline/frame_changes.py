"""What differs between a frame and the one before, once motion is undone: exposure, noise, flicker and damage."""

from typing import NamedTuple

import numpy as np

from ..features.extraction import PreparedFrame
from ..geometry.homography import inverted, project
from ..render.exposure.overlaps import CLIPPED
from ..runtime.jit import helper, kernel
from ..runtime.types import Array, Homography

_SIDE = 30  # points along each side of the frame, at which the two are compared
_LEVEL = 2  # of the pyramid: blurred enough that parallax between neighbouring frames does not show
_DARK = 4.0  # grey levels: added before a ratio is taken, so that black does not decide it
_BINS = 500  # per unit of log brightness, in the histogram that gives the median ratio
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


class Change(NamedTuple):
    gain: float  # its logarithm
    spoilt: float  # the share of the frame that the gain does not explain
    residuals: Array  # (side, side) log ratios, less the gain; 0 where unknown

    @classmethod
    def measure(cls, before: PreparedFrame, frame: PreparedFrame, step: Homography) -> "Change":
        """``step`` leads from the frame ``before``. Every frame pays for this, so all is done in one kernel."""
        residuals, level = np.empty((_SIDE, _SIDE), np.float32), min(_LEVEL, len(frame.pyramid.levels) - 1)
        images = before.pyramid.level(level), frame.pyramid.level(level)
        return cls(*_compare(*images, step, frame.pyramid.step, 1 << level, CLIPPED, residuals), residuals)

    @property
    def flickers(self) -> bool:
        """Whether most rows, or most columns, have changed all along their length."""
        lines = np.array([self.residuals, self.residuals.T]).reshape(2, _SIDE, _PARTS, -1)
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
    counts, known = np.zeros(2 * _BINS + 1, np.int64), 0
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
                    residuals[row, column] = ratio = np.log((later + _DARK) / (before[j, i] + _DARK))
                    counts[min(max(int(ratio * _BINS + _BINS + 0.5), 0), 2 * _BINS)] += 1
                    known += 1
    median, below = 0, counts[0]
    while 2 * below < known:
        median += 1
        below += counts[median]
    gain, changed = median / _BINS - 1 if known else 0.0, 0
    for row in range(_SIDE):
        for column in range(_SIDE):
            residuals[row, column] = 0 if np.isnan(residuals[row, column]) else residuals[row, column] - gain
            changed += abs(residuals[row, column]) > _CHANGED
    return gain, changed / _SIDE**2
