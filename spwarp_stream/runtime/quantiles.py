"""A quantile that any kernel can take, without sorting or allocating."""

import numpy as np

from .jit import helper
from .types import Array


@helper
def quantile(values: Array, share: float, low: float, high: float, resolution: float) -> float:
    """The value at index ``int(share * count)`` of the sorted ``values``, to within ``resolution``.

    ``values`` is a float32 vector, whose NaNs are left out; with nothing else the result is NaN. ``share`` is
    below 1, and the result is clipped to ``low`` and ``high``. It is found by bisection, in which each step is one
    vectorised pass over the values. Where no other value is within ``resolution``, the result is exact.
    """
    count = _count_up_to(values, np.inf)
    if count == 0:
        return np.nan
    rank = int(share * count)
    while high - low > resolution:
        middle = (low + high) / 2
        if _count_up_to(values, middle) > rank:
            high = middle
        else:
            low = middle
    return float(_mean_between(values, low, high))


@helper
def _count_up_to(values: Array, limit: float) -> int:
    """Counts in float32, which fills the vectors' lanes and is exact up to 16 million values."""
    f = np.float32
    count = f(0)
    for i in range(len(values)):
        count += f(1) if values[i] <= f(limit) else f(0)
    return int(count)


@helper
def _mean_between(values: Array, low: float, high: float) -> float:
    """The middle of the range, if no value lies in it."""
    f = np.float32
    total, count = f(0), f(0)
    for i in range(len(values)):
        value = values[i]
        is_between = (value >= f(low)) & (value <= f(high))
        total += value if is_between else f(0)
        count += f(is_between)
    return float(total) / float(count) if count else (low + high) / 2
