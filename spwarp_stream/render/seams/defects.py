"""Where a keyframe should give way to any other that covers the place: burnt out, dim, blurred or spoilt.

A defect runs from 0 to 1. Defects only rank the frames, so a place that all frames show badly is still shown.
"""

from collections.abc import Mapping

import numpy as np

from ...imaging.neighbourhoods import dilated
from ...io.array_store import ArrayStore, StoredArray
from ...runtime.types import Array, Mask
from ...runtime.workers import Workers
from ...scene.keyframe_image import KeyframeImage
from ..coarse import CoarseCanvas
from ..exposure.overlaps import CLIPPED, Samples
from ..exposure.photometry import Photometry
from ..sharpness import FEWEST_PATCHES, blurredness, log_sharpness_ratios, patch_sharpness

_CLIPPING_DEFECT = 0.5  # ranks a burnt-out pixel below one from a frame that had a fifth of the brightness
_CLIPPING_ONSET = 228  # grey levels: noise and the camera's shoulder flatten a channel before it is clipped
_RELIEF = 0.03, 0.1  # log gain: from a frame that is no darker to speak of, to one that keeps what another clips
_DIM_DEFECT, _NOT_DIM = 0.3, 0.15  # per unit of log gain, beyond what automatic exposure does from frame to frame

_LEAST_PAIRS = 40  # of samples, for a link to be judged
_TOLERANCE, _RELATIVE_TOLERANCE = 4, 0.05  # grey levels, and of the brightness: samples that differ more disagree
_SPOILT_SHARE = 0.15  # of an overlap: more than passers-by cover
_SPOILT_FACTOR = 3  # on the share in which the other frames disagree, by parallax or flare
_BLANK_RANGE, _BLANK_SHARE = 0.5, 0.05  # grey levels: flatter than any lit surface; and of a frame's overlaps

_PATCHES_PER_FRAME = 100  # in which sharpness is compared
_BLUR_DEFECT = 0.4  # a blurred pixel is still better than a burnt-out one


def find_defects(
    coarse: CoarseCanvas,
    images: Mapping[int, KeyframeImage],
    samples: Samples,
    photometry: Photometry,
    spoilt: Mask,
    white: float,
    store: ArrayStore,
    workers: Workers,
) -> dict[int, StoredArray]:
    """For the keyframes that have any, a map over the box."""
    keyframes, levels = list(coarse.warped), photometry.log_gains.mean(axis=1)
    dimness = levels - np.log([images[keyframe].headroom for keyframe in keyframes])
    blur = _blur([images[keyframe] for keyframe in keyframes], samples, workers)
    overall = np.maximum(spoilt, (_DIM_DEFECT * (dimness - _NOT_DIM).clip(0) + blur).clip(0, 1))
    darkest = np.full(coarse.shape, -np.inf, np.float32)  # the level of the darkest frame at each place
    for frame in np.flatnonzero(~spoilt) if np.ptp(levels) > _RELIEF[0] else ():
        warped = coarse.warped[keyframes[frame]]
        level = np.where(warped.seen(), np.float32(levels[frame]), -np.inf)
        darkest[warped.region] = np.maximum(darkest[warped.region], level)
    clips = np.bincount(samples.frames, samples.peaks > _CLIPPING_ONSET, len(keyframes)) > 0

    def defect(frame: int) -> StoredArray | None:
        warped = coarse.warped[keyframes[frame]]
        values = np.full(warped.source().shape[1:], overall[frame], np.float32)
        if clips[frame] and levels[frame] + _RELIEF[0] < levels.max():
            peaks = dilated(warped.peaks(), 1) * np.float32(255 / white)
            relief = _ramp(darkest[warped.region] - np.float32(levels[frame]), *_RELIEF)
            values = np.minimum(values + _CLIPPING_DEFECT * _ramp(peaks, _CLIPPING_ONSET, CLIPPED) * relief, 1)
        return store.put(values) if values.any() else None

    found = zip(keyframes, workers.map(defect, range(len(keyframes))), strict=True)
    return {keyframe: values for keyframe, values in found if values}


def _ramp(values: Array, low: float, high: float) -> Array:
    return np.asarray(((values - low) / (high - low)).clip(0, 1))


def find_spoilt(samples: Samples, photometry: Photometry) -> Mask:
    """Which frames no gain brings into agreement, as after a flash, under flicker, or from a broken stream."""
    pairs, count = samples.pairs(np.ones(len(samples.places), bool)), len(photometry.log_gains)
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
    """By frame, the defect of being less sharp than a neighbour, in the same places and at full size."""
    chance = np.random.default_rng(0).random(samples.places.max(initial=0) + 1, np.float32)[samples.places]
    chosen = chance * len(chance) < _PATCHES_PER_FRAME * len(images)
    measures = np.zeros((2, len(chosen)), np.float32)

    def measure(frame: int) -> None:
        own = samples.by_frame[frame][chosen[samples.by_frame[frame]]]
        measures[:, own] = patch_sharpness(images[frame].pixels(), (samples.points[:, own].T + 1) / 2)

    workers.map(measure, range(len(samples.by_frame)))
    pairs, deficits = samples.pairs(chosen), np.zeros(len(images))
    usable, ratios = log_sharpness_ratios(measures[:, pairs.first], measures[:, pairs.second])
    counts = np.bincount(pairs.links[usable], minlength=len(pairs.ends))
    judged = counts >= FEWEST_PATCHES
    medians = ratios[np.lexsort([ratios, pairs.links[usable]])][(np.cumsum(counts) - counts // 2 - 1)[judged]]
    np.maximum.at(deficits, pairs.ends[judged], np.column_stack([medians, -medians]))
    return _BLUR_DEFECT * blurredness(deficits)
