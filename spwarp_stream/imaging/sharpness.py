"""How sharp a frame is around some points, at full size, whatever its exposure and its noise."""

import numpy as np

from ..runtime.jit import helper, kernel
from ..runtime.types import Array, Mask, Pixels

_PATCH, _FINE, _COARSE = 16, 2, 6  # steps: a side, and between the pixels of a fine and of a coarse difference
_STEPS_PER_DIAGONAL = 1200  # blur that is finer than a step hardly shows in a whole picture
_DETAIL = 0.08  # of a patch's mean: the contrast from which it has detail enough
_NOT_BLURRED, _BLURRED = 0.2, 0.55  # log sharpness below another frame: what a lens's corner loses, and a plain blur
_PER_CONTRAST = 4  # log sharpness that blur may cost, for each unit of log contrast
FEWEST_PATCHES = 8  # with detail, to compare two frames by


def patch_sharpness(pixels: Pixels, shares: Array) -> Array:
    """(2, N) around shares of the image's size: the energy of fine differences over coarse ones, and the contrast.

    Noise adds as much to the differences between neighbours as to any others, so those are taken off.
    """
    measures = np.zeros((2, len(shares)), np.float32)
    _measure_patches(pixels, shares, max(round(np.hypot(*pixels.shape[:2]) / _STEPS_PER_DIAGONAL), 1), measures)
    return measures


def log_sharpness_ratios(own: Array, other: Array) -> tuple[Mask, Array]:
    """Which of two frames' patches of the same places can be compared, and for those, the other's over its own."""
    usable = (np.maximum(own[1], other[1]) > _DETAIL) & (np.minimum(own[0], other[0]) > 0)
    fine, contrast = np.log(other[:, usable] / own[:, usable])
    # Blur lowers both. A camera's noise reduction lowers only the first, and its tone curve only the second.
    return usable, fine.clip(_PER_CONTRAST * np.minimum(contrast, 0), _PER_CONTRAST * np.maximum(contrast, 0))


def blurredness(log_ratios: Array | float) -> Array:
    """From 0 to 1, for a frame beside one that is sharper by this much."""
    return np.asarray(np.interp(log_ratios, (_NOT_BLURRED, _BLURRED), (0, 1)))


@helper
def _energy(patch: Array, down: int, across: int) -> np.float32:
    total = np.float32(0)
    for y in range(_PATCH):
        for x in range(_PATCH):
            gap = patch[y + down, x + across] - patch[y, x]
            total += gap * gap
    return total


@kernel("px[3] f4[2] i8 f4[2]!", rare="u2")
def _measure_patches(pixels: Array, shares: Array, step: int, measures: Array) -> None:
    (height, width, channels), side = pixels.shape, _PATCH + _COARSE
    patch = np.empty((side, side), np.float32)
    for i in range(len(shares) if min(height, width) >= side * step else 0):
        left = min(max(int(shares[i, 0] * width) - side * step // 2, 0), width - side * step)
        top = min(max(int(shares[i, 1] * height) - side * step // 2, 0), height - side * step)
        total = 0.0
        for y in range(side):
            for x in range(side):
                patch[y, x] = pixels[top + y * step, left + x * step, channels // 2]
                total += patch[y, x]
        # Geometric means over the two axes notice motion blur, which spares one direction.
        fine = coarse = 1.0
        for down in range(2):
            noise = _energy(patch, down, 1 - down)
            fine *= np.sqrt(max(_energy(patch, _FINE * down, _FINE * (1 - down)) - noise, 0.0))
            coarse *= np.sqrt(max(_energy(patch, _COARSE * down, _COARSE * (1 - down)) - noise, 0.0))
        if coarse > 0:
            measures[0, i], measures[1, i] = fine / coarse, np.sqrt(coarse) / _PATCH / (total / side**2)
