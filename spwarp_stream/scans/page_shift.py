"""How far a page has scrolled between two frames of a screen, to the pixel."""

from typing import NamedTuple

import numpy as np

from ..imaging.frame import Frame
from ..imaging.resizing import grey
from ..runtime.types import Array, Mask

_BANDS = 48  # across the scroll: narrow enough that rows which differ by one digit differ in a band
_CHANGE = 1.0  # grey levels, in a band's mean: more than compression leaves
_MAX_EDGE = 12.0  # grey levels: edges are limited, so that a bar's border does not outvote a line of text
_MIN_EXTENT = 0.2  # of the frame's length: a smaller change is a pointer, a caret or a clock
_MIN_SHARED = 0.04  # of the changed edges: an overlap that holds fewer can match by chance
_MAX_MISMATCH = 0.3  # of the overlap's edge energy
_EXACT = 0.002  # a mismatch below this is a shift by whole pixels
_MAX_RIVALS, _RIVAL_MISMATCH = 40, 0.15  # shifts that match nearly as well as the best are compared row by row
_WRONG = 6.0  # grey levels, in a band's mean: a row that is off by this much shows something else
_CLEAR = 0.3  # of the rows: lines of unrelated text correlate well, but nearly all of their rows are wrong
_SNAP = 0.2  # pixels: a shift this near a whole number is that number
_MIN_UNCHANGED = 0.5  # of the edges: with fewer, the screen shows something else


class PageShift(NamedTuple):
    """``pixels`` is None if the page did not scroll."""

    pixels: float | None  # how much further along the page the later frame is
    same_page: bool
    changed: Mask | None = None  # in the profile; None if only a small part of the screen did
    is_clear: bool = False  # nearly every row agrees with the shift


def edge_profile(frame: Frame, axis: int) -> Array:
    """(length, bands): the derivative along ``axis`` of the mean of each band, at full resolution."""
    luma = frame.luma if frame.valid is None else frame.luma * frame.valid[..., None]
    width, height = frame.size
    means = grey(luma, (min(_BANDS, width), height)) if axis else grey(luma, (width, min(_BANDS, height))).T
    edges = np.zeros(means.shape, np.float32)
    edges[2:-1] = (means[3:] + means[2:-1] - means[1:-2] - means[:-3]) / 2  # smooth, for shifts between pixels
    return np.asarray(_MAX_EDGE * np.tanh(edges / _MAX_EDGE))


def page_shift(
    before: Array, after: Array, expected: float, bounds: tuple[float, float], page: Mask | None
) -> PageShift:
    """Compares two edge profiles. Only what changed takes part, which leaves out whatever is fixed on the screen.

    The shift lies within ``bounds``. ``page`` is the part of a profile that has scrolled so far.
    """
    changed = np.abs(after - before) > _CHANGE
    rows, bands = np.flatnonzero(changed.any(axis=1)), changed.any(axis=0)
    if not len(rows) or rows[-1] - rows[0] < _MIN_EXTENT * len(before):
        return PageShift(None, True)
    box = slice(rows[0], rows[-1] + 1), bands
    wrong, shift = _best_shift(before[box], after[box], changed[box], expected, bounds)
    if shift == 0 and wrong < _CLEAR:  # it has crept by a fraction of a pixel
        return PageShift(None, True)
    if shift and _explains_more_than_rest(before[box], after[box], round(shift)):
        return PageShift(shift, True, changed, wrong < _CLEAR)
    edges = (np.maximum(np.abs(before), np.abs(after)) > 2 * _CHANGE) & (True if page is None else page)
    return PageShift(None, bool((edges & ~changed).sum() >= _MIN_UNCHANGED * edges.sum()), changed)


def _best_shift(
    before: Array, after: Array, changed: Mask, expected: float, bounds: tuple[float, float]
) -> tuple[float, float]:
    """By masked cross-correlation: the share of the rows that it leaves wrong, and the shift, or 0 if none fits."""
    length, weights = len(before), changed.astype(np.float32)
    weights[1:-1] = changed[:-2] | changed[1:-1] | changed[2:]
    size = -(-2 * length // 256) * 256  # quick to transform
    mask, a, b, aa, bb = (np.fft.rfft((weights * x).T, size) for x in (1, before, after, before**2, after**2))
    shifts = np.arange(1 - length, length)
    products = np.fft.irfft((a * b.conj()).sum(axis=0), size)[shifts]
    energies = np.fft.irfft((aa * mask.conj() + mask * bb.conj()).sum(axis=0), size)[shifts]
    shared = np.maximum(energies / energies[length - 1], 1e-9)
    mismatch = 1 - 2 * products / (shared * energies[length - 1])
    low, middle, high = mismatch[:-2], mismatch[1:-1], mismatch[2:]
    is_possible = (shared > _MIN_SHARED) & (shifts >= bounds[0]) & (shifts <= bounds[1])
    dips = np.flatnonzero((middle < low) & (middle <= high) & is_possible[1:-1])
    low, middle, high = low[dips], middle[dips], high[dips]
    fractions = (low - high) / (2 * ((low - middle) + (high - middle)))  # in this order it cannot round to 0
    depths = np.maximum(middle - (low - high) * fractions / 4, 0)  # of the parabola through the three
    found = shifts[dips + 1] + np.where((np.abs(fractions) < _SNAP) | (middle < _EXACT), 0, fractions)
    rivals = np.argsort(depths, kind="stable")[:_MAX_RIVALS]
    rivals = rivals[depths[rivals] < min(depths.min(initial=1) + _RIVAL_MISMATCH, _MAX_MISMATCH)]
    scored = [(_share_of_wrong_rows(before, after, weights, shift), shift) for shift in found[rivals].tolist()]
    return min(scored, key=lambda each: each[0] * (1 + abs(each[1] - expected) / length), default=(1.0, 0.0))


def _share_of_wrong_rows(before: Array, after: Array, weights: Array, shift: float) -> float:
    """Where rows repeat, a wrong shift is a little wrong in many rows, and the right one only at the bars' borders."""
    whole, fraction = int(np.floor(shift)), shift % 1
    rows = np.arange(max(-whole, 0), len(after) - max(whole + 1, 0))
    moved = before[rows + whole] * (1 - fraction) + before[rows + whole + 1] * fraction
    used = weights[rows] * weights[rows + whole]
    errors, edges = ((np.abs(values) * used).max(axis=1) for values in (after[rows] - moved, after[rows]))
    wrong, telling = (np.square(np.minimum(values / _WRONG, 1)).sum() for values in (errors, edges))
    return float((wrong + 1) / (telling + 1))  # the 1 makes a long overlap better than a short one


def _explains_more_than_rest(before: Array, after: Array, shift: int) -> bool:
    """Whether more edges moved by ``shift`` than stayed. A pointer that crosses a still page moves few."""
    if shift == 0:
        return True
    later = slice(max(-shift, 0), len(after) - max(shift, 0))
    earlier = slice(max(shift, 0), len(after) + min(shift, 0))
    edges = np.abs(after[later]) > 2 * _CHANGE
    moved, stayed = (np.abs(after[later] - before[rows])[edges] for rows in (earlier, later))
    return bool((moved + _CHANGE < stayed).sum() > (stayed + _CHANGE < moved).sum())
