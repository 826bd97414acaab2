"""A mean has the detail of its average frame. Noise hides which frame is sharpest, but not from a cross-correlation."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...imaging.pyramid import blur
from ...runtime.types import Array, GreyImage


@dataclass(frozen=True)
class LostDetailOptions:
    sigma: float = 1.2  # pixels: shake, and a small error of registration, take away what is finer
    sharp_quantile: float = 0.9  # of the frames, whose detail is the aim: the very best may be so by chance
    most_gain: float = 0.2  # more would draw halos
    fewest_frames: int = 4  # at a place: with fewer, each frame is too much of the mean to be compared with it


LOST_DETAIL = LostDetailOptions()


def fine_detail(plane: GreyImage) -> GreyImage:
    return np.asarray(plane - blur(plane, LOST_DETAIL.sigma))


def lost_share(bands: Iterable[Array]) -> float:
    """By how much the sharp frames' detail exceeds the mean's. A band is (frames, 4, h, w), with weights last.

    Only products of different frames count, whose noises are independent.
    """
    own: Array | float = 0.0
    usual: Array | float = 0.0
    for band in bands:
        seen = np.array([blur((frame[3] <= 0).astype(np.float32), LOST_DETAIL.sigma) == 0 for frame in band])
        details = np.array([fine_detail(frame[:3].mean(axis=0)) for frame in band]) * seen
        count, total = seen.sum(axis=0), details.sum(axis=0)
        products = details * (total - details) * (count >= LOST_DETAIL.fewest_frames) / np.maximum(count - 1, 1)
        own = own + products.sum(axis=(1, 2))
        usual = usual + (seen * (products.sum(axis=0) / np.maximum(count, 1))).sum(axis=(1, 2))
    if not np.any(known := np.greater(usual, 0)):
        return 0.0
    ratios = np.asarray(own)[known] / np.asarray(usual)[known]
    return float(np.clip(np.quantile(ratios, LOST_DETAIL.sharp_quantile) - 1, 0, LOST_DETAIL.most_gain))
