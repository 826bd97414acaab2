"""Where a keyframe should give way to any other that covers the place: burnt out, dim, blurred or spoilt.

A flaw runs from 0 to 1. It only ranks the frames, so a place that all show badly is still shown.
"""

from collections.abc import Mapping

import numpy as np

from ..imaging.neighbourhoods import dilated
from ..io.array_store import ArrayStore, StoredArray
from ..runtime.jit import kernel
from ..runtime.types import Array
from ..runtime.workers import Workers
from .coarse import CoarseCanvas, KeyframeImage
from .overlaps import CLIPPED, Pairs, Samples
from .photometry import Photometry
from .sampling import ExposureModel

_CLIPPING_FLAW = 0.5  # ranks a burnt-out pixel below one from a frame that had a tenth of the light
_CLIPPING_ONSET = 228  # grey levels: noise and the camera's shoulder flatten a channel before it is clipped
_RELIEF = 0.03, 0.1  # log gain: from a frame that is no darker to speak of, to one that keeps what another clips
_DIM_FLAW, _NOT_DIM = 0.2, 0.15  # per unit of log gain, beyond what automatic exposure does from frame to frame

_LEAST_PAIRS = 40  # of samples, for a link to be judged
_TOLERANCE, _RELATIVE_TOLERANCE = 4, 0.05  # grey levels, and of the brightness: samples that differ more disagree
_SPOILT_SHARE = 0.15  # of an overlap: more than passers-by cover
_SPOILT_FACTOR = 3  # on the share in which the other frames disagree, by parallax or flare
_BLANK_RANGE, _BLANK_SHARE = 0.5, 0.05  # grey levels: flatter than any lit surface; and of a frame's overlaps

_PATCHES_PER_FRAME = 150  # in which sharpness is compared
_PATCH, _COARSE_STEP = 16, 4  # steps a side, and between the pixels of a coarse gradient
_STEPS_PER_DIAGONAL = 1200  # blur that is finer than a step hardly shows in a whole picture
_LEAST_PATCHES = 6  # with detail, for a link to be judged
_DETAIL = 0.1  # of a patch's mean: the coarse gradient from which it has more detail than noise
_NOT_BLURRED, _BLURRED = 0.25, 0.75  # log sharpness below a neighbour: what a lens's corner loses, and a plain blur


def find_flaws(
    coarse: CoarseCanvas,
    images: Mapping[int, KeyframeImage],
    samples: Samples,
    photometry: Photometry,
    white: float,
    store: ArrayStore,
    workers: Workers,
) -> dict[int, StoredArray]:
    """For the keyframes that have any, a map over the box."""
    keyframes, levels = list(coarse.warped), photometry.log_gains.mean(axis=1)
    pairs = samples.pairs(np.ones(len(samples.places), bool))
    spoilt = _spoilt(samples, pairs, photometry, len(keyframes))
    dimness = levels - np.log([images[keyframe].headroom for keyframe in keyframes])
    blur = _blur([images[keyframe] for keyframe in keyframes], samples, workers)
    overall = np.maximum(spoilt, (_DIM_FLAW * (dimness - _NOT_DIM).clip(0) + blur).clip(0, 1))
    darkest = np.full(coarse.shape, -np.inf, np.float32)  # the level of the darkest frame at each place
    for frame in np.flatnonzero(~spoilt) if np.ptp(levels) > _RELIEF[0] else ():
        warped = coarse.warped[keyframes[frame]]
        level = np.where(np.isfinite(warped.source()[0]), np.float32(levels[frame]), -np.inf)
        darkest[warped.region] = np.maximum(darkest[warped.region], level)
    clips = np.bincount(samples.frames, samples.peaks > _CLIPPING_ONSET, len(keyframes)) > 0

    def flaw(frame: int) -> StoredArray | None:
        warped = coarse.warped[keyframes[frame]]
        values = np.full(warped.source().shape[1:], overall[frame], np.float32)
        if clips[frame] and levels[frame] + _RELIEF[0] < levels.max():
            red, green, blue, _ = np.moveaxis(warped.colours(ExposureModel()), -1, 0)
            peaks = dilated(np.maximum(np.maximum(red, green), blue), 1) * np.float32(255 / white)
            relief = _ramp(darkest[warped.region] - np.float32(levels[frame]), *_RELIEF)
            values = np.minimum(values + _CLIPPING_FLAW * _ramp(peaks, _CLIPPING_ONSET, CLIPPED) * relief, 1)
        return store.put(values) if values.any() else None

    found = zip(keyframes, workers.map(flaw, range(len(keyframes))), strict=True)
    return {keyframe: values for keyframe, values in found if values}


def _ramp(values: Array, low: float, high: float) -> Array:
    return np.asarray(((values - low) / (high - low)).clip(0, 1))


def _spoilt(samples: Samples, pairs: Pairs, photometry: Photometry, count: int) -> Array:
    """Which frames no gain brings into agreement, as after a flash, under flicker, or from a broken stream."""
    first, second, levels = pairs.first, pairs.second, photometry.log_gains.mean(axis=1, keepdims=True)
    tints = np.exp(photometry.log_gains - levels).T[:, samples.frames]
    colours, ranges = photometry.corrected(samples.colours) * tints, photometry.corrected(samples.ranges)
    a, b = colours.take(first, axis=1), colours.take(second, axis=1)
    tolerance = _TOLERANCE + _RELATIVE_TOLERANCE * np.maximum(a, b) + np.maximum(ranges[first], ranges[second]) / 2
    clipped = samples.peaks >= CLIPPED
    differs = (((b - a > tolerance) & ~clipped[first]) | ((a - b > tolerance) & ~clipped[second])).any(axis=0)

    # A decoder fills what it has lost with one colour.
    blank = (samples.ranges < _BLANK_RANGE) & ~clipped
    own, other = np.r_[first, second], np.r_[second, first]
    lost = np.bincount(samples.frames[own], np.tile(differs, 2) & blank[own] & ~blank[other], count)
    spoilt = lost > _BLANK_SHARE * np.bincount(samples.frames[own], minlength=count) + _LEAST_PAIRS

    # Otherwise it takes two to disagree. The one at fault disagrees with most others, who agree among themselves.
    sizes, shares = np.bincount(pairs.links), pairs.mean(differs, np.ones(len(differs)))
    while (left := (sizes >= _LEAST_PAIRS) & ~spoilt[pairs.ends].any(axis=1)).sum() > 1:
        summed, differing, compared = (
            np.bincount(pairs.ends[left].ravel(), each[left].repeat(2), count)
            for each in (shares, shares * sizes, sizes)
        )
        overall = differing / compared.clip(1)
        frame = ((summed + overall) * (overall > _SPOILT_SHARE)).argmax()
        others = shares[left & (pairs.ends != frame).all(axis=1)]
        if overall[frame] <= max(_SPOILT_SHARE, _SPOILT_FACTOR * np.median(others) if len(others) else 0):
            break
        spoilt[frame] = True
    return np.asarray(spoilt)


def _blur(images: list[KeyframeImage], samples: Samples, workers: Workers) -> Array:
    """By frame, the flaw of being less sharp than a neighbour, in the same places and at full size."""
    chance = np.random.default_rng(0).random(samples.places.max(initial=0) + 1, np.float32)[samples.places]
    chosen = chance * len(chance) < _PATCHES_PER_FRAME * len(images)
    measures = np.zeros((len(chosen), 2), np.float32)

    def measure(frame: int) -> None:
        own = samples.by_frame[frame][chosen[samples.by_frame[frame]]]
        measures[own] = patch_sharpness(images[frame].pixels(), (samples.points[:, own].T + 1) / 2)

    workers.map(measure, range(len(samples.by_frame)))
    sharpness, detail = measures.T
    pairs, deficits = samples.pairs(chosen & (sharpness > 0)), np.zeros(len(images))
    detailed = np.maximum(detail[pairs.first], detail[pairs.second]) > _DETAIL
    links, ratios = pairs.links[detailed], np.log(sharpness[pairs.second] / sharpness[pairs.first])[detailed]
    counts = np.bincount(links, minlength=len(pairs.ends))
    judged = counts >= _LEAST_PATCHES
    medians = ratios[np.lexsort([ratios, links])][(np.cumsum(counts) - counts // 2 - 1)[judged]]
    np.maximum.at(deficits, pairs.ends[judged], np.column_stack([medians, -medians]))
    return _ramp(deficits, _NOT_BLURRED, _BLURRED) * _CLIPPING_FLAW


def patch_sharpness(pixels: Array, points: Array) -> Array:
    """(N, 2) around shares of the image's size: the energy of fine gradients over coarse ones, and the contrast.

    Blur lowers the first, and exposure changes neither.
    """
    measures = np.zeros((len(points), 2), np.float32)
    _measure_patches(pixels, points, max(round(np.hypot(*pixels.shape[:2]) / _STEPS_PER_DIAGONAL), 1), measures)
    return measures


@kernel("px[3] f4[2] i8 f4[2]!")
def _measure_patches(pixels: Array, points: Array, step: int, measures: Array) -> None:
    (height, width, channels), side = pixels.shape, _PATCH + _COARSE_STEP
    patch = np.empty((side, side), np.float32)
    for i in range(len(points) if min(height, width) >= side * step else 0):
        left = min(max(int(points[i, 0] * width) - side * step // 2, 0), width - side * step)
        top = min(max(int(points[i, 1] * height) - side * step // 2, 0), height - side * step)
        for y in range(side):
            for x in range(side):
                patch[y, x] = pixels[top + y * step, left + x * step, channels // 2]
        total = fine_x = fine_y = coarse_x = coarse_y = np.float32(0)
        for y in range(_PATCH):
            for x in range(_PATCH):
                here = patch[y, x]
                total += here
                fine_x, fine_y = fine_x + (patch[y, x + 1] - here) ** 2, fine_y + (patch[y + 1, x] - here) ** 2
                coarse_x += (patch[y, x + _COARSE_STEP] - here) ** 2
                coarse_y += (patch[y + _COARSE_STEP, x] - here) ** 2
        # Geometric means notice motion blur, which spares one direction.
        fine, coarse = np.sqrt(fine_x) * np.sqrt(fine_y), np.sqrt(coarse_x) * np.sqrt(coarse_y)
        if coarse > 0:
            measures[i, 0], measures[i, 1] = fine / coarse, np.sqrt(coarse) * _PATCH / total
