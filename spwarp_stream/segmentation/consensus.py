"""The scene behind whatever moves: at each place, what most views agree on.

A subject is elsewhere in the next view, so it finds little agreement, however large it is. Agreement
is judged over a window, since single pixels of a subject do match by chance.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..imaging.gain import median_gain
from ..imaging.neighbourhoods import closed, dilated
from ..imaging.pyramid import blur
from ..io.array_store import ArrayStore, StoredArray
from ..render.coarse import CoarseCanvas, WarpedKeyframe, Window
from ..render.exposure.compensation import equalise
from ..render.exposure.overlaps import CLIPPED
from ..render.sampling import ExposureModel
from ..runtime.jit import kernel
from ..runtime.types import Array, GreyImage, Mask
from ..runtime.workers import Workers

# A view is held as planes over its box: three colours, then these.
_SLACK, _TRUST = 3, 4  # the difference that misalignment could explain; the weight of its vote, 0 where unseen
_SLACK_SHARE = 0.4  # of the difference across a pixel: what a misalignment of 0.8 pixels leaves
_MOST_VOTING_SLACK = 15.0  # grey levels: with more, any two busy patches would agree
_WINDOW = 2.0  # coarse pixels: the sigma over which two views must agree
_AGREEMENT = 9.0  # grey levels: a mean difference that counts as half an agreement
_MOVING_TRUST = 0.1  # of a vote, where tracking saw movement: a plain subject agrees with itself for a while
_HINT_GAP = 3  # cells of a hint, of which a frame has about 40 across
_FIXED_TRUST = 0.01  # of a vote, on an overlay
_ILL_EXPOSED_TRUST = 1 / 1024  # of a vote, where a view is burnt out or nearly black, which is no sign of a subject
_OVEREXPOSED, _UNDEREXPOSED = 0.9, 2.0  # the gains that a burnt-out view and a nearly black view need
_NEAR_IN_TIME = 16  # views: views further apart are compared only if both are keyframes, which bounds the cost
_INDEPENDENT = 3  # views apart in time, for a full vote: a slow subject agrees with itself in nearer ones
_OUTVOTED = 0.75  # of the best support
_GAIN_STEP = 4  # coarse pixels between the samples from which a gain is taken


class Hints(NamedTuple):
    """What tracking saw in a view. Each mask spans its frame."""

    moving: Mask | None  # where parallax does not explain the change; None to take all that differs for a subject
    lately: Mask | None  # ``moving``, with nearby frames' too: grey alone misses a subject at times
    fixed: Mask | None
    has_depth: bool = False  # the camera travels, so views differ by parallax as well


def whole_subjects(hint: Mask) -> Mask:
    """What was seen to move, with the plain parts between, which show no movement."""
    return dilated(closed(hint, _HINT_GAP), 1)


class Comparison(NamedTuple):
    """How a view differs from the scene, over the view's box."""

    seen: Mask  # where the view has a pixel
    difference: GreyImage  # in grey levels, beyond what slight misalignment explains
    outvoted: Mask  # where clearly more views show the scene than what this view shows
    sharpness: float  # the view's gradients over the scene's, where the two agree


@dataclass(frozen=True)
class Consensus:
    coarse: CoarseCanvas
    views: dict[int, StoredArray]  # planes
    support: dict[int, Array]  # the votes for what each view shows, its own included
    scene: Array  # planes over the canvas, each place from its best supported view
    best: Array  # the support of that view

    @classmethod
    def find(
        cls,
        coarse: CoarseCanvas,
        references: Mapping[int, int],
        hints: Mapping[int, Hints],
        store: ArrayStore,
        workers: Workers,
    ) -> "Consensus":
        """``references`` gives the reference keyframe of each view that is no keyframe. Views are in order of time."""
        keyframes = replace(coarse, warped={k: view for k, view in coarse.warped.items() if k not in references})
        exposures = equalise(keyframes, workers)

        def matched(view: int) -> StoredArray:
            keyframe, warped = references.get(view, view), coarse.warped[view]
            own, gain = _planes(warped, exposures[keyframe], hints[view]), exposures[keyframe].mean_gain
            if view != keyframe and (windows := coarse.overlap(view, keyframe)):
                gains = _gains(own[:, *windows[0]], views[keyframe]()[:, *windows[1]])
                own[:3] *= gains
                gain *= np.mean(gains)
            if gain < _OVEREXPOSED:
                own[_TRUST][dilated(warped.peaks() >= CLIPPED, 1) & (own[_TRUST] > 0)] = _ILL_EXPOSED_TRUST
            elif gain > _UNDEREXPOSED:
                own[_TRUST][own[_TRUST] > 0] = _ILL_EXPOSED_TRUST
            return store.put(own)

        views: dict[int, StoredArray] = dict(zip(exposures, workers.map(matched, exposures), strict=True))
        views = dict(sorted((views | dict(zip(references, workers.map(matched, references), strict=True))).items()))
        support = _support(coarse, views, references)
        scene, best = np.zeros((_TRUST + 1, *coarse.shape), np.float32), np.zeros(coarse.shape, np.float32)
        for view, stored in views.items():
            rows, columns = coarse.warped[view].region
            scene[:, rows, columns] = np.where(support[view] > best[rows, columns], stored(), scene[:, rows, columns])
            best[rows, columns] = np.maximum(best[rows, columns], support[view])
        return cls(coarse, views, support, scene, best)

    def compare(self, view: int) -> Comparison:
        rows, columns = self.coarse.warped[view].region
        own, scene = self.views[view](), self.scene[:, rows, columns]
        difference = np.empty(own.shape[1:], np.float32)
        _subtract(own, 0, 0, scene, 0, 0, np.inf, difference)
        difference[own[_TRUST] == _ILL_EXPOSED_TRUST] = 0
        seen = own[_TRUST] > 0
        alike = seen & (difference < _AGREEMENT)
        sharpness = float((own[_SLACK][alike].sum() + 1) / (scene[_SLACK][alike].sum() + 1))
        return Comparison(seen, difference, self.support[view] < _OUTVOTED * self.best[rows, columns], sharpness)


def _planes(view: WarpedKeyframe, exposure: ExposureModel, hints: Hints) -> Array:
    colours = view.colours(exposure)
    planes = np.zeros((_TRUST + 1, *colours.shape[:2]), np.float32)
    planes[:3] = np.moveaxis(colours[..., :3], -1, 0)
    across = np.abs(planes[:3, 1:-1, 2:] - planes[:3, 1:-1, :-2])
    down = np.abs(planes[:3, 2:, 1:-1] - planes[:3, :-2, 1:-1])
    planes[_SLACK, 1:-1, 1:-1] = _SLACK_SHARE * np.maximum(across, down).max(axis=0)
    planes[_TRUST] = colours[..., 3] > 0
    moving = hints.moving if hints.moving is not None and hints.moving.any() else hints.lately
    if moving is not None and moving.any():
        planes[_TRUST][view.sample(whole_subjects(moving))] *= _MOVING_TRUST
    if hints.fixed is not None:
        planes[_TRUST][view.sample(hints.fixed)] *= _FIXED_TRUST
    return planes


def _gains(own: Array, other: Array) -> Array:
    """By colour, the factor that makes most of an overlap agree."""
    own, other = own[:, ::_GAIN_STEP, ::_GAIN_STEP], other[:, ::_GAIN_STEP, ::_GAIN_STEP]
    shared = (own[_TRUST] == 1) & (other[_TRUST] == 1)
    return median_gain(own[:3], other[:3], shared)[:, None, None]


def _support(coarse: CoarseCanvas, views: Mapping[int, StoredArray], references: Mapping[int, int]) -> dict[int, Array]:
    pairs = [
        (first, second, *windows)
        for (i, first), (j, second) in combinations(enumerate(views), 2)
        if j - i <= _NEAR_IN_TIME or not {first, second} & references.keys()
        if (windows := coarse.overlap(first, second))
    ]
    spans = np.gradient(list(views)) if pairs else np.ones(len(views))  # frames that each view stands for
    independent = _INDEPENDENT * np.median(spans)
    # Views that crowd in time share one vote.
    shares = dict(zip(views, np.minimum(spans / np.median(spans), 1).tolist(), strict=True))

    def votes(pair: tuple[int, int, Window, Window]) -> Array:
        first, second, a, b = pair
        difference = np.empty((a[0].stop - a[0].start, a[1].stop - a[1].start), np.float32)
        places = views[first](), a[0].start, a[1].start, views[second](), b[0].start, b[1].start
        _subtract(*places, _MOST_VOTING_SLACK, difference)
        agreement = blur(difference, _WINDOW)
        _vote(*places, min((second - first) / independent, 1), agreement)
        return agreement

    support = {view: _own_vote(planes()) for view, planes in views.items()}
    for (first, second, a, b), agreement in zip(pairs, map(votes, pairs), strict=True):
        support[first][a] += agreement * shares[second]
        support[second][b] += agreement * shares[first]
    return support


def _own_vote(planes: Array) -> Array:
    """Where no two views agree, as on water, the plainest is likeliest to show the scene: a subject adds edges."""
    busyness = np.minimum(blur(planes[_SLACK], 2 * _WINDOW) / np.float32(_MOST_VOTING_SLACK), 1)
    return np.asarray(planes[_TRUST] * (1 - (1 - _OUTVOTED) * busyness) / np.float32(_INDEPENDENT))


@kernel("f4[3] i8 i8 f4[3] i8 i8 f4 f4[2]!", rare=True)
def _subtract(
    a: Array, a_top: int, a_left: int, b: Array, b_top: int, b_left: int, most_slack: float, out: Array
) -> None:
    """The largest difference among the colours, less the smaller slack; 0 where either is unseen."""
    zero = np.float32(0)
    for y in range(out.shape[0]):
        row = out[y]
        for c in range(3):
            own, other = a[c, a_top + y, a_left:], b[c, b_top + y, b_left:]
            for x in range(len(row)):
                row[x] = max(abs(own[x] - other[x]), row[x] if c else zero)
        own, other = a[_SLACK, a_top + y, a_left:], b[_SLACK, b_top + y, b_left:]
        own_trust, other_trust = a[_TRUST, a_top + y, a_left:], b[_TRUST, b_top + y, b_left:]
        for x in range(len(row)):
            excess = max(row[x] - min(own[x], other[x], most_slack), zero)
            row[x] = excess if min(own_trust[x], other_trust[x]) > 0 else zero


@kernel("f4[3] i8 i8 f4[3] i8 i8 f4 f4[2]!", rare=True)
def _vote(a: Array, a_top: int, a_left: int, b: Array, b_top: int, b_left: int, weight: float, values: Array) -> None:
    """Turn mean differences into votes."""
    for y in range(values.shape[0]):
        row, own, other = values[y], a[_TRUST, a_top + y, a_left:], b[_TRUST, b_top + y, b_left:]
        for x in range(len(row)):
            square = row[x] * row[x] * np.float32(1 / _AGREEMENT**2)
            row[x] = weight * min(own[x], other[x]) / (np.float32(1) + square * square)
