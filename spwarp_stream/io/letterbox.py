"""Black bars that are burnt into a video."""

import numpy as np

from ..runtime.types import Array

_NOISE = 6 / 255  # what compression leaves in a black bar
_RINGING = 2  # pixels beside a bar that it darkens


def find_bars(luma: Array, black: int, previous: tuple[int, int]) -> tuple[int, int]:
    """The width of the bars at the sides, and at the top and bottom.

    Bars come in equal pairs with a straight, lit edge, which tells them from a night sky. Those of
    the ``previous`` frame stand while they stay black.
    """
    limit = black + _NOISE * np.iinfo(luma.dtype).max
    return _bar(luma.T, limit, previous[0]), _bar(luma, limit, previous[1])


def _bar(rows: Array, limit: float, previous: int) -> int:
    if rows[0, len(rows[0]) // 16 * 8] > limit or max(rows[0, ::8].max(), rows[-1, ::8].max()) > limit:
        return 0
    if previous:
        middle = previous // 2
        if max(rows[middle, ::8].max(), rows[-1 - middle, ::8].max()) <= limit:
            return previous
    lit = (rows[:, ::8] > limit).mean(axis=1)
    content = np.flatnonzero(lit > 0.25)
    if len(content) < len(rows) // 8:
        return 0
    before, after = int(content[0]), len(rows) - 1 - int(content[-1])
    bar = max(before, after)
    clean = max(min(before, after) - 8, 1)
    if min(before, after) < 4 or abs(before - after) > 4 or lit[:clean].any() or lit[-clean:].any():
        return 0
    return bar + _RINGING
