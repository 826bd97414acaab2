"""The track of something that passed a fixed camera: its slope, its band of the view, and a clear slit across it."""

from dataclasses import dataclass

import numpy as np

from ..runtime.types import Array, Homography
from ..tracking.passage import Passage
from ..tracking.stabiliser import Similarity

_MIN_SLOPE = np.radians(0.05)  # less is the tracker's own drift
_MIN_MOVED = 0.1  # of a line's pixels that must have moved with it: a pantograph's few rods sweep about as many
_MAX_BAND_GAP = 0.06  # of the view: a stripe with no detail does not end the band
_MAX_OVERHANG = 0.4  # of its body's height: room for a pantograph or a load, but not for a long shadow
_BAND_MARGIN = 0.03  # of the view, on either side of the band
_CLEAR = 0.6  # of the movement at the clearest slits: where there is less, something stands in front


@dataclass(frozen=True)
class Track:
    """Canvas coordinates run along and across the track, and are the levelled view's where the offset is 0."""

    canvas_from_frame: dict[int, Homography]
    slits: dict[int, float]  # by keyframe: where along it its strip is best taken
    band: tuple[float, float]  # across


def fit_track(passage: Passage) -> Track:
    indices, offsets = list(passage.offsets), np.array(list(passage.offsets.values()))
    forward = 1j if passage.axis else 1
    relative = offsets / forward  # along is real, across imaginary
    slope = np.arctan(np.polyfit(relative.real, relative.imag, 1)[0])
    levelling = complex(np.exp(-1j * slope)) if abs(slope) > _MIN_SLOPE else 1
    relative = relative * levelling
    offsets = (relative - 1j * _drift(relative, passage.frame_length)) * forward
    middle = complex(*passage.shape.size) / 2
    level = Similarity(levelling, middle - levelling * middle)
    places = {
        index: Similarity(levelling, level.shift + offset).matrix() @ passage.view_from_frame[index].matrix()
        for index, offset in zip(indices, offsets, strict=True)
    }
    slit = _slit(passage)
    in_view = np.array(middle + (slit - passage.along(middle)) * forward)
    slits = {k: passage.along(complex(passage.view_from_frame[k].inverse(in_view))) for k in _showing_it(passage, slit)}
    return Track(places, slits, _band(passage, level))


def _drift(offsets: Array, frame_length: int) -> Array:
    """The slow part of the offsets across the track. The quick part is sway, which the strips must follow."""
    order = np.argsort(offsets.real, kind="stable")
    along, across = offsets.real[order], offsets.imag[order]
    first, last = (np.searchsorted(along, offsets.real + side * frame_length / 2) for side in (-1, 1))
    sums = np.concatenate([[0], np.cumsum(across)])
    return np.asarray((sums[last] - sums[first]) / (last - first))


def _band(passage: Passage, level: Similarity) -> tuple[float, float]:
    """The lines of its body, and those next to them in which something moved with it."""
    across, height, width = 1 - passage.axis, len(passage.moved), len(passage.moved.T)
    count, side = (width, height)[across], passage.shape.size[across]
    pixel = side / count
    rows, columns = np.nonzero(passage.moved)
    points = level((columns + 0.5 + 1j * (rows + 0.5)) * pixel)
    lines = ((points.imag if across else points.real) / pixel).astype(int).clip(0, count - 1)
    moving = np.bincount(lines, minlength=count) >= _MIN_MOVED * (width, height)[passage.axis]
    first, last = np.array(passage.body) * count
    from_middle = np.abs(np.arange(count) + 0.5 - (first + last) / 2) / (last - first)
    moving = (moving | (from_middle <= 0.5)) & (from_middle < 0.5 + _MAX_OVERHANG)
    lines = np.flatnonzero(moving)
    parts = np.split(lines, np.flatnonzero(np.diff(lines) > _MAX_BAND_GAP * count) + 1)
    band = next(part for part in parts if part[-1] >= first)
    return band[0] * pixel - _BAND_MARGIN * side, (band[-1] + 1) * pixel + _BAND_MARGIN * side


def _slit(passage: Passage) -> float:
    """The place nearest the middle at which nothing hides a strip's width of it."""
    movement = passage.moved.sum(axis=passage.axis).astype(float)
    pixel = passage.frame_length / len(movement)
    gaps = np.diff(np.sort([passage.along(passage.offsets[keyframe]) for keyframe in passage.keyframes]))
    reach = min(int(np.percentile(gaps, 90) / pixel * 0.75) + 1, (len(movement) - 1) // 2)
    least = np.lib.stride_tricks.sliding_window_view(movement, 2 * reach + 1).min(axis=1)
    clear = np.flatnonzero(least >= _CLEAR * least.max()) + reach + 0.5
    return float(clear[np.abs(clear - len(movement) / 2).argmin()] * pixel - 0.5)


def _showing_it(passage: Passage, slit: float) -> list[int]:
    """The keyframes whose slit it crosses, and the next at either end. Others would only repeat the background."""
    keyframes = sorted(passage.keyframes, key=lambda keyframe: passage.along(passage.offsets[keyframe]))
    first, last = np.searchsorted([passage.along(passage.offsets[k]) + slit for k in keyframes], passage.extent)
    return sorted(keyframes[max(first - 1, 0) : last + 1])
