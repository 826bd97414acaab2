"""Giving registered frames the brightness of their base frame, so that they can be compared and merged."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...imaging.resizing import size_within
from ...io.array_store import ArrayStore
from ...runtime.types import Array, Size
from ..exposure.overlaps import CLIPPED
from .registration import Registered

_SMALL_PIXELS = 8_000  # of the copies that are compared: bands of flicker are still several rows high
_DARK = 4.0  # grey levels: added before a ratio is taken, so that black does not decide it
_LEAST_SHARED = 0.3  # of a line: the part that both frames must see, to measure its gain
_FLICKER = 0.012  # log brightness: the median strength of bands that show

# Quantiles at which two exposures are matched: close at the top, since a short one shows nothing but the lamps.
_QUANTILES = np.r_[np.linspace(0.02, 0.96, 48), 1 - 0.04 * 0.7 ** np.arange(1, 10)]
_BLACK = 2  # grey levels: below this a camera has kept nothing
_UNSQUEEZED = 225  # grey levels: above this a camera flattens its highlights
_CURVE_STEPS = 4  # entries of a curve per grey level
_FADE_OUT = 210.0, 250.0  # grey levels: over these a pixel loses its weight to a shorter exposure
_LAST_RESORT = 1e-4  # of the shortest exposure's weight: what its clipped pixels keep


@dataclass(frozen=True)
class MatchedFrame:
    frame: Registered
    size: Size  # of the base frame
    gains: Array  # (3, 1, 1), or with bands to remove (3, height, 1) or (3, 1, width)
    curves: Array | None = None  # (3, entries): in a bracket, the base frame's level for each of its own
    exposure: float = 1.0  # in a bracket, over the base frame's
    least_weight: float = 0.0  # in a bracket: where all frames are clipped, the shortest exposure counts most

    def rows(self, rows: slice) -> Array:
        """(4, rows, width): the colour, and its weight."""
        planes = self.frame.warped(self.size, rows)
        planes[:3] *= self.gains[:, rows] if self.gains.shape[1] > 1 else self.gains
        if self.curves is not None:
            unclipped = ((_FADE_OUT[1] - planes[:3].max(axis=0)) / (_FADE_OUT[1] - _FADE_OUT[0])).clip(0, 1)
            planes[3] *= unclipped**2 * self.exposure**2 + self.least_weight  # the inverse of its noise's variance
            for plane, curve in zip(planes, self.curves, strict=False):
                curve.take((plane * _CURVE_STEPS + 0.5).astype(np.int32), out=plane, mode="clip")
        return planes


def match_gains(frames: list[Registered], size: Size, white: float, deflickers: bool) -> list[MatchedFrame]:
    """For frames of about one exposure, of which the first is the base.

    Flicker lays bands along the sensor's lines, and elsewhere in each frame. So the mean frame has no bands.
    """
    small, store = size_within(size, _SMALL_PIXELS), ArrayStore()
    shrunk = [replace(frame, image=frame.image.shrunk(np.array(small), store)).warped(small) for frame in frames]
    planes = np.array(shrunk)
    colours = planes[:, :3] * (255 / white)
    usable = (planes[:, 3] > 0) & (colours.max(axis=1) < CLIPPED)
    usable &= usable[0]
    logs = np.log(colours.clip(0) + _DARK)
    bands: Array = np.zeros((len(frames), 1, 1))
    for axis in (1, 2) if deflickers and len(frames) > 2 else ():
        found = _bands((logs - logs[0]).mean(axis=1), usable, axis)
        if np.median(np.abs(found)) > max(_FLICKER, np.median(np.abs(bands))):
            bands = found
    colours /= np.exp(bands)[:, None]
    matched = []
    for frame, own, shared, stripes in zip(frames, colours, usable, bands, strict=True):
        gains = np.ones(3)
        if shared.any():  # the ratio of sums is unbiased in the dark, once what has moved is left out
            ratios = (colours[0][:, shared].sum(axis=0) + 3 * _DARK) / (own[:, shared].sum(axis=0) + 3 * _DARK)
            low, high = np.percentile(ratios, [25, 75])
            typical = (low <= ratios) & (ratios <= high) | (len(ratios) < 4)
            gains = ((colours[0][:, shared] + 1e-3) @ typical) / ((own[:, shared] + 1e-3) @ typical)
        field = gains[:, None, None] * (255 / white) / np.exp(_stretched(stripes, size))
        matched.append(MatchedFrame(frame, size, field.astype(np.float32)))
    return matched


def _bands(ratios: Array, usable: Array, axis: int) -> Array:
    """Each frame's log brightness in lines across ``axis``, from its (N, h, w) log ``ratios`` to the first."""
    along = 3 - axis
    counts = usable.sum(axis=along, keepdims=True)
    ordered = np.sort(np.where(usable, ratios, np.inf), axis=along)
    known = counts > _LEAST_SHARED * usable.shape[along]
    lines = np.where(known, np.take_along_axis(ordered, counts // 2, along), 0)

    def mean(axis: int) -> Array:
        return np.asarray(lines.sum(axis=axis, keepdims=True) / known.sum(axis=axis, keepdims=True).clip(1))

    lines = (lines - mean(axis)) * known
    return np.asarray((lines - mean(0)) * known)


def _stretched(lines: Array, size: Size) -> Array:
    """(h, 1), (1, w) or (1, 1) values, for each line of a frame of that size."""
    if lines.size == 1:
        return lines
    count = size[1] if lines.shape[0] > 1 else size[0]
    values = np.interp((np.arange(count) + 0.5) * lines.size / count - 0.5, np.arange(lines.size), lines.ravel())
    return values[:, None] if lines.shape[0] > 1 else values[None]


def match_exposures(frames: list[Registered], size: Size, white: float) -> list[MatchedFrame]:
    """For a bracket, of which the first is the base. Matching histograms needs no model of the camera's response.

    Each exposure is matched with the next one towards the base, since those far apart share few tones.
    """
    small, scale = size_within(size, _SMALL_PIXELS), np.full((3, 1, 1), 255 / white, np.float32)
    planes = np.array([frame.warped(small) for frame in frames])
    shared = (planes[:, 3] > 0).all(axis=0)
    if not shared.any():
        return []
    quantiles = np.quantile(planes[:, :3, shared] * scale[0], _QUANTILES, axis=2).transpose(1, 2, 0)
    order, levels = np.argsort(quantiles.sum(axis=(1, 2))).tolist(), np.arange(255 * _CURVE_STEPS + 1) / _CURVE_STEPS
    curves = {0: np.array([levels] * 3)}
    for chain in order[order.index(0) :], order[order.index(0) :: -1]:
        for nearer, own in pairwise(chain):
            curves[own] = _composed(_curves(quantiles[own], quantiles[nearer], levels), levels, curves[nearer])
    exposures = [float(levels[len(levels) // 2] / curves[i][:, len(levels) // 2].mean()) for i in range(len(frames))]
    least = [_LAST_RESORT * min(exposures) ** 2 * (min(exposures) / exposure) ** 4 for exposure in exposures]
    return [
        MatchedFrame(frame, size, scale, curves[i].astype(np.float32), exposures[i], least[i])
        for i, frame in enumerate(frames)
    ]


def _curves(sources: Array, targets: Array, levels: Array) -> Array:
    """(3, levels), through the quantiles that neither frame has squeezed.

    Past those, all channels go on in one proportion. An error in a channel's own would tint the highlights.
    """
    kept = (np.maximum(sources, targets) < _UNSQUEEZED) & (np.minimum(sources, targets) > _BLACK)
    known = [(np.r_[0, a[used]], np.r_[0, b[used]]) for a, b, used in zip(sources, targets, kept, strict=True)]
    source, target = np.sum([(a[-1], b[-1]) for a, b in known], axis=0)
    slope = target / source if source else 1
    return np.array([np.interp(levels, a, b) + slope * np.maximum(levels - a[-1], 0) for a, b in known])


def _composed(first: Array, levels: Array, second: Array) -> Array:
    """Of two sets of curves. The second goes on past white as it ends."""
    slope = (second[:, -1] - second[:, -2]).mean() * _CURVE_STEPS
    within = [np.interp(values, levels, curve) for values, curve in zip(first, second, strict=True)]
    return np.asarray(within + slope * np.maximum(first - levels[-1], 0))
