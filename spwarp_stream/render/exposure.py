"""Exposure compensation: gains per frame and channel, and one vignette for all, that make overlaps agree.

The fit is linear in logarithms. Pixel values are close to a power of the light, so a change of
exposure is still a factor on them.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..mapping.landmarks import distinct_pairs
from ..runtime.types import Array, Indices
from ..runtime.workers import Workers
from .coarse import CoarseCanvas
from .dynamic_range import compress_gains
from .sampling import ExposureModel

_DARKEST, _BRIGHTEST = 12, 235  # grey levels: beyond these a pixel is noise, or clipped
_DARKEST_CHANNEL = 2  # grey levels: keeps the logarithm of a pure colour finite
_SAMPLES_PER_FRAME = 900  # ample for three gains
_MIN_SAMPLES = 12_000  # over all frames: a few frames can afford more each
_MIN_PAIRS = 20  # of samples in overlaps: gains from fewer would be noise
_NOISE = 4  # grey levels: added to a sample's local range, so that a dark sample counts less
_HALF_WEIGHT_CONTRAST = 0.2  # local range over brightness: in texture, misalignment looks like a change of exposure
_HIGHLIGHT_QUANTILE = 0.97  # of a frame's samples: the few above it, such as glints, may burn out

# The priors are shares of the weight of the data.
_GAIN_PRIOR = 0.004  # draws each gain towards 1, so that small errors do not add up along a pan
_COLOUR_PRIOR = 0.04  # firmer, since white balance changes less than exposure
_VIGNETTE_PRIORS = 0.0005, 0.002  # on r² and r⁴: hold them near 0 where the overlaps cannot tell
_CAUCHY_SCALES = 0.16, 0.08, 0.04, 0.04  # log brightness, by round of reweighting: wide while outliers bias the fit
_SATURATION_PENALTY = 3  # log weight lost per unit of spread between a sample's log channels


class _Samples(NamedTuple):
    """Pixels of the frames, on one lattice over the coarse canvas."""

    positions: Indices  # (N,) into the flattened canvas
    frames: Indices  # (N,) counting the keyframes from 0
    log_colours: Array  # (N, 3)
    radii_squared: Array  # (N,) 1 at a frame's corners
    weights: Array  # (N,)


def equalise(coarse: CoarseCanvas, workers: Workers) -> dict[int, ExposureModel]:
    """By keyframe, the correction that makes it agree with those that it overlaps."""
    (positions, frames, logs, radii, sample_weights), highlights = _sample(coarse, workers)
    first, second = distinct_pairs(np.r_[np.flatnonzero(np.diff(positions, prepend=-1)), len(positions)])
    count, pairs = len(coarse.warped), len(first)
    if pairs < _MIN_PAIRS:
        return dict.fromkeys(coarse.warped, ExposureModel())

    # A row for every two samples of one position. The unknowns: each frame's log gain, then the vignette's two terms.
    differences = logs[second] - logs[first]
    values = np.column_stack(
        [np.ones(pairs), -np.ones(pairs), radii[first] - radii[second], radii[first] ** 2 - radii[second] ** 2]
    )
    columns = np.column_stack([frames[first], frames[second], np.full(pairs, count), np.full(pairs, count + 1)])
    design = scipy.sparse.csr_array(
        (values.ravel(), columns.ravel(), 4 * np.arange(pairs + 1)), shape=(pairs, count + 2)
    )

    def fit(rows: scipy.sparse.csr_array, targets: Array, weights: Array, prior: float) -> Array:
        weighted = (rows.T * weights).tocsr()
        priors = np.r_[np.full(count, prior * 2 / count), _VIGNETTE_PRIORS][: rows.shape[1]] * weights.sum() + 1e-9
        system = (weighted @ rows + scipy.sparse.diags_array(priors)).tocsc()
        return np.asarray(scipy.sparse.linalg.splu(system).solve(weighted @ targets))

    brightness = differences.mean(axis=1)
    weights = pair_weights = sample_weights[first] * sample_weights[second]
    for scale in _CAUCHY_SCALES:
        solution = fit(design, brightness, weights, _GAIN_PRIOR)
        weights = pair_weights / (1 + ((design @ solution - brightness) / scale) ** 2)
    log_falloff = solution[count:]
    falloff = float(log_falloff[0]), float(log_falloff[1] + log_falloff[0] ** 2 / 2)  # its exponential, up to r⁴

    # Saturated colours shift with exposure, so greys tell most about white balance.
    weights = weights * np.exp(-_SATURATION_PENALTY * np.ptp(logs[first], axis=1))
    white_balance = fit(design[:, :count], differences - brightness[:, None], weights, _COLOUR_PRIOR)
    log_gains = solution[:count, None] + white_balance

    offsets, slopes = compress_gains(coarse, log_gains.mean(axis=1), highlights)
    fitted = zip(coarse.warped, np.exp(log_gains + offsets[:, None]), slopes.tolist(), strict=True)
    return {keyframe: ExposureModel(gains, falloff, (x, y)) for keyframe, gains, (x, y) in fitted}


def _sample(coarse: CoarseCanvas, workers: Workers) -> tuple[_Samples, Array]:
    """The usable samples in order of position, and the grey level of each frame's highlights."""
    keyframes = list(coarse.warped.values())
    area = np.median([len(warped.columns) * (warped.box[3] - warped.box[1]) for warped in keyframes])
    step = max(round(np.sqrt(area / max(_SAMPLES_PER_FRAME, _MIN_SAMPLES / len(keyframes)))), 1)

    def read(frame: int) -> tuple[_Samples, Array]:
        warped = keyframes[frame]
        colours = warped.colours(ExposureModel())
        y = np.flatnonzero(np.arange(warped.box[1], warped.box[3])[1:-1] % step == 0)[:, None] + 1
        x = np.flatnonzero(warped.columns[1:-1] % step == 0) + 1
        around = np.array([colours[y + dy, x + dx] for dy, dx in ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))])
        low, high, mean = around.min(axis=0), around.max(axis=0), around.mean(axis=0)[..., :3]
        usable = (low[..., 3] > 0) & (mean.mean(axis=2) > _DARKEST) & (high[..., :3].max(axis=2) < _BRIGHTEST)
        green_range, brightness = (high - low)[usable][:, 1], mean[usable].mean(axis=1)
        samples = _Samples(
            positions=((y + warped.box[1]) * coarse.shape[1] + warped.columns[x])[usable],
            frames=np.full(len(brightness), frame),
            log_colours=np.log(np.maximum(mean[usable], _DARKEST_CHANNEL).astype(float)),
            radii_squared=warped.radii_squared()[y, x][usable],
            weights=1 / (1 + (green_range + _NOISE) / (_HALF_WEIGHT_CONTRAST * brightness)),
        )
        return samples, np.quantile(np.append(mean[usable].max(axis=1), 0), [_HIGHLIGHT_QUANTILE])

    parts, highlights = zip(*workers.map(read, range(len(keyframes))), strict=True)
    joined = _Samples(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(joined.positions, kind="stable")
    return _Samples(*(column[order] for column in joined)), np.concatenate(highlights)
