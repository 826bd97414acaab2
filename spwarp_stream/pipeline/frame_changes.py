"""What differs between a frame and the one before, once motion is undone: exposure, noise, flicker and damage."""

from typing import NamedTuple

import numpy as np

from ..features.extraction import PreparedFrame
from ..geometry.homography import inverted, project
from ..imaging.pyramid import Pyramid
from ..render.overlaps import CLIPPED
from ..runtime.jit import helper, kernel
from ..runtime.types import Array, Homography

_SIDE = 30  # points along each side of the frame, at which the two are compared
_LEVEL = 2  # of the pyramid: blurred enough that parallax between neighbouring frames does not show
_DARK = 4.0  # grey levels: added before a ratio is taken, so that black does not decide it
_CHANGED = 0.12  # log brightness: a point that differs by more, beyond the gain, shows something else
_FLICKER = 0.012  # log brightness: the median strength of bands that show
_PARTS = 3  # of a line, which must all agree that it is a band: a passer-by covers one

_BLOCKS, _BLOCK = 12, 6  # along each side of the frame, and pixels a side: where noise is measured
_FLATTEST = 0.15  # of the blocks: in the rest, misaligned detail adds to the noise
_VISIBLE_NOISE = 2.5  # grey levels
# A codec smooths a night's noise into blotches of a level or two, which are then a tenth of the signal.
_NIGHT_QUANTILE, _NIGHT_LEVEL = 0.75, 50


class Change(NamedTuple):
    gain: float  # its logarithm
    spoilt: float  # the share of the frame that the gain does not explain
    residuals: Array  # (side, side) log ratios, less the gain; 0 where unknown

    @classmethod
    def measure(cls, before: PreparedFrame, frame: PreparedFrame, step: Homography) -> "Change":
        ratios = log_ratios(before.pyramid, frame.pyramid, inverted(step))
        known = np.sort(ratios[~np.isnan(ratios)])
        gain = float(known[len(known) // 2]) if len(known) else 0.0
        residuals = np.where(np.isnan(ratios), 0, ratios - gain)
        return cls(gain, np.count_nonzero(np.abs(residuals) > _CHANGED) / residuals.size, residuals)

    @property
    def flickers(self) -> bool:
        """Whether most rows, or most columns, have changed all along their length."""
        for lines in (self.residuals, self.residuals.T):
            parts = lines.reshape(_SIDE, _PARTS, -1).mean(axis=2)
            if np.median(np.maximum(parts.min(axis=1), -parts.max(axis=1))) > _FLICKER:
                return True
        return False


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
        return np.asarray(values.reshape(len(x), -1))

    own, other = blocks(frame.frame.luma, corners), blocks(before.frame.luma, earlier)
    levels = own.mean(axis=1)
    noise = np.sort((own - other)[(levels < CLIPPED) & (np.ptp(own, axis=1) > 0)].std(axis=1)) / np.sqrt(2)
    is_night = np.sort(levels)[int(_NIGHT_QUANTILE * len(levels))] < _NIGHT_LEVEL and frame.frame.dtype == np.uint8
    return len(noise) > len(levels) / 2 and (is_night or noise[int(_FLATTEST * len(noise))] > _VISIBLE_NOISE)


def log_ratios(before: Pyramid, after: Pyramid, before_from_after: Homography) -> Array:
    """On a lattice over the later frame; NaN outside the earlier, or where both are clipped."""
    level, ratios = min(_LEVEL, len(after.levels) - 1), np.full((_SIDE, _SIDE), np.nan, np.float32)
    (x, y), zoom = after.step, 1 << level
    frame_from_level = np.array([[x * zoom, 0, x / 2 - 0.5], [0, y * zoom, y / 2 - 0.5], [0, 0, 1]])
    homography = inverted(frame_from_level) @ before_from_after @ frame_from_level
    _log_ratios(before.level(level), after.level(level), homography, CLIPPED, ratios)
    return ratios


@helper
def _bilinear(image: Array, x: float, y: float) -> float:
    column, row = int(x), int(y)
    upper = image[row, column] + (x - column) * (image[row, column + 1] - image[row, column])
    lower = image[row + 1, column] + (x - column) * (image[row + 1, column + 1] - image[row + 1, column])
    return float(upper + (y - row) * (lower - upper))


@kernel("f4[2] f4[2] f8[2] f8 f4[2]!", brief=True)
def _log_ratios(before: Array, after: Array, h: Array, clipped: float, ratios: Array) -> None:
    for row in range(_SIDE):
        for column in range(_SIDE):
            x, y = int((column + 0.5) * after.shape[1] / _SIDE), int((row + 0.5) * after.shape[0] / _SIDE)
            depth = h[2, 0] * x + h[2, 1] * y + h[2, 2]
            u, v = (h[0, 0] * x + h[0, 1] * y + h[0, 2]) / depth, (h[1, 0] * x + h[1, 1] * y + h[1, 2]) / depth
            if 0 <= u < before.shape[1] - 1 and 0 <= v < before.shape[0] - 1:
                earlier = _bilinear(before, u, v)
                if min(earlier, after[y, x]) < clipped:
                    ratios[row, column] = np.log((after[y, x] + _DARK) / (earlier + _DARK))
