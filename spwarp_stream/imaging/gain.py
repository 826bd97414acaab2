"""The gain between two aligned views: the median ratio of their pixels, which ignores whatever has moved.

A kernel that has its own ratios, or log ratios, takes their median with ``runtime.quantiles.quantile``.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..runtime.jit import kernel
from ..runtime.quantiles import quantile
from ..runtime.types import Array, Mask


@dataclass(frozen=True)
class GainOptions:
    offset: float = 1.0  # grey levels added to both views, so that black pixels give a finite ratio
    min_samples: int = 1  # usable pixels: with fewer the gain would be noise, and is taken to be 1
    max_gain: float = 256.0  # a ratio, and the end of the search: that of white over black
    resolution: float = 1e-4  # of the gain: a fortieth of a grey level at white


_DEFAULT_OPTIONS = GainOptions()


def median_gain(source: Array, target: Array, usable: Mask, options: GainOptions = _DEFAULT_OPTIONS) -> Array:
    """The factor that takes ``source`` to ``target`` at the ``usable`` pixels.

    The views are in grey levels. For (channels, H, W) views the result is (channels,), and for (H, W) ones a scalar.
    """
    return np.asarray(gain_quantiles(source, target, usable, (0.5,), options)[0])


def gain_quantiles(
    source: Array, target: Array, usable: Mask, shares: Sequence[float], options: GainOptions = _DEFAULT_OPTIONS
) -> Array:
    """As ``median_gain``, with a first axis for the quantiles ``shares``. Their spread tells if one gain fits."""
    gains = np.ones((len(shares), *source.shape[: source.ndim - usable.ndim]), np.float32)
    if np.count_nonzero(usable) >= options.min_samples:
        planes = source.reshape(-1, usable.size), target.reshape(-1, usable.size)
        tuning = options.offset, options.max_gain, options.resolution
        _ratio_quantiles(*planes, usable.ravel(), np.array(shares), *tuning, gains.reshape(len(shares), -1))
    return gains


@kernel("f4[2] f4[2] b1[1] f8[1] f4 f8 f8 f4[2]!", brief=True)
def _ratio_quantiles(
    source: Array, target: Array, usable: Array, shares: Array,
    offset: float, max_gain: float, resolution: float, gains: Array,
) -> None:  # fmt: skip
    ratios = np.empty(len(usable), np.float32)
    for channel in range(len(source)):
        count = 0
        for i in range(len(usable)):
            if usable[i]:
                ratios[count] = (target[channel, i] + offset) / (source[channel, i] + offset)
                count += 1
        for k in range(len(shares)):
            gains[k, channel] = quantile(ratios[:count], shares[k], 0.0, max_gain, resolution)
