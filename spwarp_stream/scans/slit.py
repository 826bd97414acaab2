"""The track of something that passed a fixed camera: its slope, its band of the view, and a clear slit across it."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..geometry.homography import project
from ..runtime.types import Array, Homography
from .pass_segment import PassSegment
from .steady_view import Similarity

_MIN_SLOPE = 0.001  # less is the tracker's own drift
_MIN_RECESSION = 0.1  # of growth across the frame: with less, a slope is more likely roll
_MIN_MOVED = 0.1  # of a line's pixels that must have moved with it: a pantograph's few rods scan about as many
_MAX_BAND_GAP = 0.06  # of the view: a stripe with no detail does not end the band
_MAX_OVERHANG = 0.4  # of its body's height: room for a pantograph or a load, but not for a long shadow
_BAND_MARGIN = 0.03  # of the view, on either side of the band
_STRIP_REACH = 0.75  # of the gap between keyframes, to either side of the slit: half a strip, and its fade
_LINE_STRIDE = 4  # a sample of the lines tells how plain the background is
_SLIT_RANGE = 0.25  # of the frame: going this far from the middle is worth losing an average amount of clutter
_CLEAR = 0.5  # of the movement at the clearest slits: where there is less, something stands in front


@dataclass(frozen=True)
class SlitGeometry:
    """Canvas coordinates run along and across the track, and are the levelled view's where the offset is 0."""

    canvas_from_frame: dict[int, Homography]
    slits: dict[int, float]  # by keyframe: where along it its strip is best taken
    band: tuple[float, float]  # across


def fit_slit(segment: PassSegment) -> SlitGeometry:
    forward = 1j if segment.axis else 1
    offsets = np.array(list(segment.offsets.values()))
    levelling = _levelling(segment, offsets)
    moves = np.column_stack([offsets.real, offsets.imag]) @ levelling[:2, :2].T
    moves[:, 1 - segment.axis] -= _drift(moves[:, segment.axis], moves[:, 1 - segment.axis], segment.frame_length)
    level_from_view = levelling @ segment.foreshortening.matrix()
    places = {
        index: Similarity(1, complex(*move)).matrix()
        @ level_from_view
        @ segment.view_from_frame[segment.originals.get(index, index)].matrix()
        for index, move in zip(segment.offsets, moves, strict=True)
    }
    middle, band = segment.foreshortening.middle, _band(segment, level_from_view)
    slit = np.array(middle + (_slit(segment, band) - segment.along(middle)) * forward)
    keyframes = _showing_it(segment, segment.along(complex(segment.foreshortening.straighten(slit))))
    slits = {k: segment.along(complex(segment.view_from_frame[k].inverse(slit))) for k in keyframes}
    return SlitGeometry(places, slits, band)


def _levelling(segment: PassSegment, offsets: Array) -> Homography:
    """Lays the track along its axis, about the middle of the view."""
    axis, middle = segment.axis, segment.foreshortening.middle
    points = np.column_stack([offsets.real, offsets.imag])
    slope = np.polyfit(points[:, axis], points[:, 1 - axis], 1)[0]
    levelling = np.eye(3)
    if abs(slope) > _MIN_SLOPE:
        levelling[1 - axis, axis] = -slope
        # A track that recedes slopes to the horizon with its uprights upright. Otherwise the camera is rolled.
        if abs(segment.foreshortening.rate) * segment.frame_length < max(abs(slope), _MIN_RECESSION):
            levelling[axis, 1 - axis] = slope
            levelling[:2] /= np.hypot(1, slope)
    return np.asarray(Similarity(1, middle).matrix() @ levelling @ Similarity(1, -middle).matrix())


def _drift(along: Array, across: Array, frame_length: int) -> Array:
    """The slow part of the offsets across the track. The quick part is sway, which the strips must follow."""
    order = np.argsort(along, kind="stable")
    first, last = (np.searchsorted(along[order], along + side * frame_length / 2) for side in (-1, 1))
    sums = np.concatenate([[0], np.cumsum(across[order])])
    return np.asarray((sums[last] - sums[first]) / (last - first))


def _band(segment: PassSegment, level_from_view: Homography) -> tuple[float, float]:
    """The lines of its body, and those next to them in which something moved with it."""
    across, height, width = 1 - segment.axis, len(segment.moved), len(segment.moved.T)
    count, side = (width, height)[across], segment.shape.size[across]
    pixel = side / count
    points = project(level_from_view, (np.argwhere(segment.moved)[:, ::-1] + 0.5) * pixel)
    lines = (points[:, across] / pixel).astype(int).clip(0, count - 1)
    moving = np.bincount(lines, minlength=count) >= _MIN_MOVED * (width, height)[segment.axis]
    first, last = np.array(segment.body) * count
    from_middle = np.abs(np.arange(count) + 0.5 - (first + last) / 2) / (last - first)
    moving = (moving | (from_middle <= 0.5)) & (from_middle < 0.5 + _MAX_OVERHANG)
    lines = np.flatnonzero(moving)
    parts = np.split(lines, np.flatnonzero(np.diff(lines) > _MAX_BAND_GAP * count) + 1)
    band = next(part for part in parts if part[-1] >= first)
    return band[0] * pixel - _BAND_MARGIN * side, (band[-1] + 1) * pixel + _BAND_MARGIN * side


def _slit(segment: PassSegment, band: tuple[float, float]) -> float:
    """A place near the middle where nothing stands in front, and the background, which will repeat, is plain."""
    movement = segment.moved.sum(axis=segment.axis)
    pixel = segment.frame_length / len(movement)
    gaps = np.diff(np.sort([segment.along(segment.offsets[keyframe]) for keyframe in segment.keyframes]))
    reach = min(int(np.percentile(gaps, 90) / pixel * _STRIP_REACH) + 1, (len(movement) - 1) // 2)
    least = sliding_window_view(movement, 2 * reach + 1).min(axis=1)
    lines = (segment.exposure.T if segment.axis else segment.exposure)[
        max(int(band[0] / pixel), 0) : int(band[1] / pixel) + 1
    ]
    clutter = sliding_window_view(lines[::_LINE_STRIDE], 2 * reach + 1, axis=1).std(axis=2).mean(axis=0)
    places = np.arange(len(least)) + reach + 0.5
    costs = clutter / (clutter.mean() + 1) + np.square((places / len(movement) - 0.5) / _SLIT_RANGE)
    return float(places[np.where(least >= _CLEAR * least.max(), costs, np.inf).argmin()] * pixel - 0.5)


def _showing_it(segment: PassSegment, slit: float) -> list[int]:
    """The keyframes whose slit it crosses, and the next at either end. Others would only repeat the background."""
    keyframes = sorted(segment.keyframes, key=lambda keyframe: segment.along(segment.offsets[keyframe]))
    first, last = np.searchsorted([segment.along(segment.offsets[k]) + slit for k in keyframes], segment.extent)
    return sorted(keyframes[max(first - 1, 0) : last + 1])
