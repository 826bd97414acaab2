"""Where a keyframe should give way to any other that covers the place: burnt out, dim, blurred or spoilt.

A defect runs from 0 to 1. Defects only rank the frames, so a place that all frames show badly is still shown.
"""

from collections.abc import Mapping

import numpy as np

from ...imaging.neighbourhoods import dilated
from ...imaging.sharpness import FEWEST_PATCHES, blurredness, log_sharpness_ratios, patch_sharpness
from ...io.array_store import ArrayStore, StoredArray
from ...runtime.types import Array, Mask
from ...runtime.workers import Workers
from ...scene.keyframe_image import KeyframeImage
from ..coarse import CoarseCanvas
from ..exposure.overlaps import CLIPPED, Samples
from ..exposure.photometry import Photometry

_CLIPPING_DEFECT = 0.5  # ranks a burnt-out pixel below one from a frame that had a fifth of the brightness
_CLIPPING_ONSET = 228  # grey levels: noise and the camera's shoulder flatten a channel before it is clipped
_RELIEF = 0.03, 0.1  # log gain: from a frame that is no darker to speak of, to one that keeps what another clips
_DIM_DEFECT, _NOT_DIM = 0.3, 0.15  # per unit of log gain, beyond what automatic exposure does from frame to frame

_LEAST_PAIRS = 40  # of samples, for a link to be judged
_TOLERANCE, _RELATIVE_TOLERANCE = 4, 0.05  # grey levels, and of the brightness: samples that differ more disagree
_RESPONSE_ERROR = 0.2  # of the brightness, per unit of log gain between two frames: no camera follows the model exactly
_SPOILT_SHARE = 0.15  # of an overlap: more than passers-by cover
_WITNESS = 0.4  # of a frame's largest overlap: one that is this large and agrees vouches for the frame
_SPOILT_FACTOR = 3  # on the share in which the other frames disagree, by parallax or flare
_BLANK_RANGE, _BLANK_SHARE = 0.5, 0.05  # grey levels: flatter than any lit surface; and of a frame's overlaps

_PATCHES_PER_FRAME = 100  # in which sharpness is compared
_SOFTER_WHEN_LARGER = 1.5  # log sharpness that an image loses, per unit of log enlargement
_BLUR_DEFECT = 0.4  # a blurred pixel is still better than a burnt-out one


def find_defects(
    coarse: CoarseCanvas,
    images: Mapping[int, KeyframeImage],
    samples: Samples,
    photometry: Photometry,
    white: float,
    store: ArrayStore,
    workers: Workers,
) -> dict[int, StoredArray]:
    """For the keyframes that have any, a map over the box."""
    keyframes, levels, spoilt = list(coarse.warped), photometry.log_gains.mean(axis=1), photometry.spoilt
    zooms = np.array([warped.grid.zoom for warped in coarse.warped.values()])
    blur = _blur([images[keyframe] for keyframe in keyframes], zooms, samples, workers)
    overall = np.maximum(spoilt, (_DIM_DEFECT * (photometry.exposure_changes - _NOT_DIM).clip(0) + blur).clip(0, 1))
    relievable = _clips_what_another_keeps(samples, photometry, len(keyframes))

    def log_factors(frame: int) -> Array:
        warped = coarse.warped[keyframes[frame]]
        return warped.nearest((photometry.shading.lattice(warped.grid.size) + levels[frame]).astype(np.float32))

    darkest = np.full(coarse.shape, -np.inf, np.float32)  # the factor of the frame that had least light at each place
    for frame in np.flatnonzero(~spoilt).tolist() if relievable.any() else ():
        warped = coarse.warped[keyframes[frame]]
        own = np.where(warped.seen(), log_factors(frame), -np.inf)
        darkest[warped.region] = np.maximum(darkest[warped.region], own)

    def defect(frame: int) -> StoredArray | None:
        warped = coarse.warped[keyframes[frame]]
        values = np.full(warped.source().shape[1:], overall[frame], np.float32)
        if relievable[frame]:
            peaks = dilated(warped.peaks(), 1) * np.float32(255 / white)
            relief = _ramp(darkest[warped.region] - log_factors(frame), *_RELIEF)
            values = np.minimum(values + _CLIPPING_DEFECT * _ramp(peaks, _CLIPPING_ONSET, CLIPPED) * relief, 1)
        return store.put(values) if values.any() else None

    found = zip(keyframes, workers.map(defect, range(len(keyframes))), strict=True)
    return {keyframe: values for keyframe, values in found if values}


def _clips_what_another_keeps(samples: Samples, photometry: Photometry, count: int) -> Mask:
    """By frame. It goes by the light that the other had, since the other's pixels may show something nearer."""
    darkest = np.full(samples.places.max(initial=0) + 1, -np.inf)
    np.maximum.at(darkest, samples.places, np.where(photometry.spoilt[samples.frames], -np.inf, photometry.log_factors))
    relieved = darkest[samples.places] - photometry.log_factors > _RELIEF[0]
    return np.asarray(np.bincount(samples.frames, relieved & (samples.peaks > _CLIPPING_ONSET), count) > 0)


def _ramp(values: Array, low: float, high: float) -> Array:
    return np.asarray(((values - low) / (high - low)).clip(0, 1))


def find_spoilt(samples: Samples, photometry: Photometry) -> Mask:
    """Which frames no gain brings into agreement, as after a flash, under flicker, or from a broken stream."""
    pairs, count = samples.pairs(np.ones(len(samples.places), bool)), len(photometry.log_gains)
    first, second = pairs.first, pairs.second
    colours, ranges = photometry.corrected_colours(samples), photometry.corrected(samples.ranges)
    a, b = colours.take(first, axis=1), colours.take(second, axis=1)
    changes = photometry.exposure_changes[samples.frames]
    relative = _RELATIVE_TOLERANCE + _RESPONSE_ERROR * np.abs(changes[first] - changes[second])
    tolerance = _TOLERANCE + relative * np.maximum(a, b) + np.maximum(ranges[first], ranges[second]) / 2
    clipped = samples.peaks >= CLIPPED
    differs = (((b - a > tolerance) & ~clipped[first]) | ((a - b > tolerance) & ~clipped[second])).any(axis=0)

    # A decoder fills what it has lost with one colour.
    blank = (samples.ranges < _BLANK_RANGE) & ~clipped
    own, other = np.r_[first, second], np.r_[second, first]
    lost = np.bincount(samples.frames[own], np.tile(differs, 2) & blank[own] & ~blank[other], count)
    spoilt = lost > _BLANK_SHARE * np.bincount(samples.frames[own], minlength=count) + _LEAST_PAIRS

    # Otherwise it takes two to disagree. The one at fault disagrees with most others, who agree among themselves.
    sizes, shares = np.bincount(pairs.links), pairs.mean(differs, np.ones(len(differs)))
    # Where two frames agree and differ from the rest, the scene has changed between shots, as when a shadow moves.
    largest = np.zeros(count)
    np.maximum.at(largest, pairs.ends, sizes[:, None])
    vouches = (shares[:, None] < _SPOILT_SHARE / 2) & (sizes[:, None] > _WITNESS * largest[pairs.ends])
    has_witness = np.isin(np.arange(count), pairs.ends[vouches])
    while (left := (sizes >= _LEAST_PAIRS) & ~spoilt[pairs.ends].any(axis=1)).sum() > 1:
        summed, differing, compared = (
            np.bincount(pairs.ends[left].ravel(), each[left].repeat(2), count)
            for each in (shares, shares * sizes, sizes)
        )
        overall = differing / compared.clip(1)
        frame = ((summed + overall) * (overall > _SPOILT_SHARE) * ~has_witness).argmax()
        others = shares[left & (pairs.ends != frame).all(axis=1)]
        usual = np.median(others) if len(others) else 0
        if has_witness[frame] or overall[frame] <= max(_SPOILT_SHARE, _SPOILT_FACTOR * usual):
            break
        spoilt[frame] = True
    return np.asarray(spoilt)


def _blur(images: list[KeyframeImage], zooms: Array, samples: Samples, workers: Workers) -> Array:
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
    ends = pairs.ends[judged]
    # A frame that saw the place larger may be that much softer, pixel for pixel, and still show as much.
    larger = np.log(zooms[ends[:, ::-1]] / zooms[ends]).clip(0)
    np.maximum.at(deficits, ends, np.column_stack([medians, -medians]) - _SOFTER_WHEN_LARGER * larger)
    return _BLUR_DEFECT * blurredness(deficits)
