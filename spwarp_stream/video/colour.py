"""Making frames agree in colour from moment to moment: by gains for a whole frame, and then by a smooth offset."""

from collections.abc import Sequence

import numpy as np

from ..imaging.gain import GainOptions, gain_quantiles, median_gain
from ..imaging.pyramid import blur
from ..runtime.types import Array, Mask
from .lattice import View
from .rig.overlaps import Overlap, largest_gap

_DARKEST, _BRIGHTEST = 8, 245  # grey levels: beyond these levels a node is noise, or clipped
_FEWEST_NODES = 30  # gains from fewer nodes would be noise
_GAIN = GainOptions(min_samples=_FEWEST_NODES)
_OTHER_THING = 16.0  # grey levels: frames that differ by this count half, and by twice this hardly at all
_FIRST_SCALES = 8, 4, 2, 1, 1  # times ``_OTHER_THING``, by round: at the first moment nothing is known of the gains
_OFFSET_SIGMA = 5.0  # nodes: wider than a limb, and narrower than a vignette
_OFFSET_PRIOR = 0.02  # of a full weight: where nothing agrees, the offset fades to none
_BIAS_PRIOR = 0.15  # per grey level, against a grey level of mismatch: a flat overlap tells nothing of contrast
_GAIN_PRIOR = 1.0  # grey levels per unit: only holds a camera with no usable overlap where it was
_LEVEL_WEIGHT = 1e3  # grey levels per unit: as good as a constraint
_MOST_GAIN = 4.0  # either way: a larger gap is a covered lens
# Shares of the way to a new estimate that are gone at each moment.
_MATCH_RATE = 0.2  # between cameras: quick enough to follow automatic exposure
_LEVEL_RATE = 0.06  # of all together: a step of exposure takes about a second
_LEAST_STEP = 0.01  # in log brightness: less from one moment to the next does not show
_STEP_STRIDE = 3  # nodes between the samples that measure a step of exposure


def _agreement(difference: Array, scale: float = 1.0) -> Array:
    """Near 1 where two frames show the same thing, and near 0 where they do not."""
    return np.asarray(1 / (1 + np.square(np.square(largest_gap(difference) / np.float32(scale * _OTHER_THING)))))


def _is_well_exposed(a: Array, b: Array) -> Mask:
    return np.asarray((np.minimum(a, b).max(axis=0) > _DARKEST) & (np.maximum(a, b).max(axis=0) < _BRIGHTEST))


def _spread(difference: Array, shared: Mask) -> Array:
    """(4, h, w): the blurred difference, weighted by agreement, and last the blurred weight."""
    weights = _agreement(difference) * shared
    return np.array([blur(plane, _OFFSET_SIGMA) for plane in (*(difference * weights), weights)])


def _offsets(spread: Array) -> Array:
    return np.asarray(spread[:3] / np.maximum(spread[3], _OFFSET_PRIOR))


def match_to(reference: Array, colours: Array, shared: Mask) -> tuple[Array, Array]:
    """The gains and the (3, h, w) offsets that give a frame the colours of a ``reference``, but for what has moved."""
    usable = shared & _is_well_exposed(reference, colours)
    gains = median_gain(colours, reference, usable, _GAIN).clip(1 / _MOST_GAIN, _MOST_GAIN)
    corrected = np.minimum(colours * gains[:, None, None], 255)
    return gains, _offsets(_spread(reference - corrected, shared))


class RigColour:
    """Each camera gets a gain and a bias per channel, since cameras differ in contrast too.

    What they still differ by is shared out across each overlap, wherever the seam is. So a seam can move unseen.
    """

    def __init__(self, count: int) -> None:
        self._gains, self._biases = np.ones((count, 3)), np.zeros((count, 3))
        self._spreads: dict[tuple[int, int], Array] = {}
        self._before: Sequence[Array] = ()

    def update(
        self, views: Sequence[View], overlaps: Sequence[Overlap], colours: Sequence[Array]
    ) -> tuple[Array, list[Array]]:
        """For the next moment: the (cameras, 3) gains, and for each camera its (3, h, w) offsets."""
        if self._before:
            self._cancel_steps(views, colours)
        for scale in (1,) if self._before else _FIRST_SCALES:
            self._fit(overlaps, colours, scale, _MATCH_RATE if self._before else 1)
        self._before = colours
        offsets = [np.full(colours[0].shape, bias[:, None, None], np.float32) for bias in self._biases]
        feathers = np.maximum(sum(view.feather for view in views), 1e-6)
        for overlap in overlaps:
            (a, b), window = overlap.cameras, np.s_[:, overlap.window[0], overlap.window[1]]
            spread = _spread(self._difference(overlap, colours), overlap.shared)
            if overlap.cameras not in self._spreads:
                self._spreads[overlap.cameras] = np.zeros((4, *feathers.shape), np.float32)
                self._spreads[overlap.cameras][window] = spread
            smoothed = self._spreads[overlap.cameras][window]
            smoothed += _MATCH_RATE * (spread - smoothed)
            gap = _offsets(smoothed) / feathers[overlap.window]
            offsets[a][window] -= gap * views[b].feather[overlap.window]
            offsets[b][window] += gap * views[a].feather[overlap.window]
        return self._gains.astype(np.float32), offsets

    def _difference(self, overlap: Overlap, colours: Sequence[Array]) -> Array:
        gains, biases = (each.astype(np.float32)[..., None, None] for each in (self._gains, self._biases))
        a, b = ((overlap.of(colours[k]) * gains[k] + biases[k]).clip(0, 255) for k in overlap.cameras)
        return np.asarray(a - b)

    def _cancel_steps(self, views: Sequence[View], colours: Sequence[Array]) -> None:
        """Where most of a camera's picture has changed by one factor, undo that. The gains then ease back."""
        some = np.s_[..., ::_STEP_STRIDE, ::_STEP_STRIDE]
        for gains, view, now, before in zip(self._gains, views, colours, self._before, strict=True):
            usable = (view.depth[some] > 0) & _is_well_exposed(now[some], before[some])
            low, step, high = np.log(gain_quantiles(before[some], now[some], usable, (0.25, 0.5, 0.75), _GAIN))
            if (np.abs(step) > np.maximum(high - low, _LEAST_STEP)).any():
                gains[:] = (gains / np.exp(step)).clip(1 / _MOST_GAIN, _MOST_GAIN)

    def _fit(self, overlaps: Sequence[Overlap], colours: Sequence[Array], scale: float, rate: float) -> None:
        """Least squares on each overlap's mean and standard deviation, which misalignment does not alter."""
        count = len(self._gains)
        identity, level = np.eye(2 * count), self._gains.mean(axis=0)
        priors = np.vstack([_GAIN_PRIOR * identity[:count], _BIAS_PRIOR * identity[count:]])
        rows = [np.tile(np.vstack([priors, _LEVEL_WEIGHT * identity[:count].mean(axis=0)]), (3, 1, 1))]
        level += _LEVEL_RATE / rate * (1 - level)
        targets = np.hstack([_GAIN_PRIOR * self._gains.T, np.zeros((3, count)), _LEVEL_WEIGHT * level[:, None]])
        for overlap in overlaps:
            pair = [overlap.of(colours[k]) for k in overlap.cameras]
            weights = _agreement(self._difference(overlap, colours), scale) * (overlap.shared & _is_well_exposed(*pair))
            if (total := weights.sum()) >= _FEWEST_NODES:
                rows.append(np.zeros((3, 2, 2 * count)))
                for camera, values, sign in zip(overlap.cameras, pair, (1, -1), strict=True):
                    flat, shares = values.reshape(3, -1), weights.ravel() / total
                    mean = flat @ shares
                    rows[-1][:, 0, camera], rows[-1][:, 0, count + camera] = sign * mean, sign
                    rows[-1][:, 1, camera] = sign * np.sqrt(np.square(flat - mean[:, None]) @ shares)
        design = np.concatenate(rows, axis=1)
        sums = np.einsum("cri,cr->ci", rows[0], targets)
        solution = np.linalg.solve(design.transpose(0, 2, 1) @ design, sums[..., None])[..., 0].T
        self._gains += rate * (solution[:count].clip(1 / _MOST_GAIN, _MOST_GAIN) - self._gains)
        self._biases += rate * (solution[count:] - self._biases)
