"""Black bars that are burnt into a video."""

import numpy as np

from ..runtime.types import Array

_NOISE = 6 / 255  # of white: what compression leaves in a black bar
_RINGING = 2  # pixels beside a bar that it darkens
_STRIDE = 8  # pixels between the samples of a row, since every frame is checked
_MIN_LIT = 0.25  # the share of a row that must be above black for it to be picture
_MIN_PICTURE_DIVISOR = 8  # a frame with under an eighth of such rows is too dark to judge
_MIN_BAR = 4  # pixels; a thinner one is just a dark edge
_MAX_ASYMMETRY = 4  # pixels between two opposite bars, as centring may round
_BLEED = 8  # pixels; compression may spread the picture one block into a bar


def find_bars(luma: Array, black: int, previous: tuple[int, int]) -> tuple[int, int]:
    """The width of the bars at the sides, and at the top and bottom.

    Bars come in equal pairs with a straight, lit edge, which tells them from a night sky. Those of
    the ``previous`` frame stand while they stay black.
    """
    limit = black + _NOISE * (256**luma.itemsize - 1)
    return _bar(luma.T, limit, previous[0]), _bar(luma, limit, previous[1])


def _bar(rows: Array, limit: float, previous: int) -> int:
    """How many rows to cut from each end, where values up to ``limit`` are black."""
    samples = rows[:, ::_STRIDE]
    if samples[0, rows.shape[1] // _STRIDE // 2] > limit:  # one pixel settles most frames
        return 0
    if not _is_black_at_both_ends(samples, 0, limit):
        return 0
    if previous and _is_black_at_both_ends(samples, previous // 2, limit):
        return previous
    lit = (samples > limit).mean(axis=1)
    picture = np.flatnonzero(lit > _MIN_LIT)
    if len(picture) < len(rows) // _MIN_PICTURE_DIVISOR:
        return 0
    before, after = int(picture[0]), len(rows) - 1 - int(picture[-1])
    return max(before, after) + _RINGING if _are_bars(before, after, lit) else 0


def _is_black_at_both_ends(rows: Array, depth: int, limit: float) -> bool:
    return bool(max(rows[depth].max(), rows[-1 - depth].max()) <= limit)


def _are_bars(before: int, after: int, lit: Array) -> bool:
    """Whether the dark rows before and after the picture are thick, equal and wholly black."""
    if min(before, after) < _MIN_BAR or abs(before - after) > _MAX_ASYMMETRY:
        return False
    clean = max(min(before, after) - _BLEED, 1)
    return not (lit[:clean].any() or lit[-clean:].any())
