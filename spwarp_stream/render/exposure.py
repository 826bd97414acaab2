"""Gains per frame and channel, and one vignette for all, that make overlaps agree.

The fit is linear in logarithms. Pixel values are close to a power of the light, so a change of
exposure is still a factor on them.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..geometry.grid import wrapped
from ..geometry.points import centre, lengths
from ..mapping.landmarks import distinct_pairs
from ..runtime.types import Array
from ..runtime.workers import Workers
from .coarse import CoarseCanvas
from .sampling import ExposureModel

_DARKEST, _BRIGHTEST = 12, 235  # beyond these a pixel is noise, or clipped
_SAMPLES_PER_FRAME = 900
_ANCHOR = 0.004  # draws each gain towards 1, so that small errors do not add up along a pan
_COLOUR_ANCHOR = 0.04
_MISFIT = 0.04
_LARGEST_GAIN = 0.4  # as a logarithm
_PROBES = np.array([[0, 0], [-0.5, 0], [0.5, 0], [0, -0.5], [0, 0.5]])


def equalise(draft: CoarseCanvas, workers: Workers) -> dict[int, ExposureModel]:
    frames, logs, radii, trust, starts, highlights = _sample(draft, workers)
    first, second = distinct_pairs(starts)
    count, pairs = len(draft.patches), len(first)
    if pairs < 20:
        return dict.fromkeys(draft.patches, ExposureModel())
    differences = logs[second] - logs[first]
    values = np.column_stack(
        [np.ones(pairs), -np.ones(pairs), radii[first] - radii[second], radii[first] ** 2 - radii[second] ** 2]
    )
    columns = np.column_stack([frames[first], frames[second], np.full(pairs, count), np.full(pairs, count + 1)])
    design = scipy.sparse.csr_array(
        (values.ravel(), columns.ravel(), 4 * np.arange(pairs + 1)), shape=(pairs, count + 2)
    )
    prior = weights = trust[first] * trust[second]

    def fit(rows: scipy.sparse.csr_array, targets: Array, anchor: float) -> Array:
        weighted = (rows.T * weights).tocsr()
        anchors = np.r_[np.full(count, anchor * 2 / count), 0.0005, 0.002][: rows.shape[1]] * weights.sum() + 1e-9
        system = (weighted @ rows + scipy.sparse.diags_array(anchors)).tocsc()
        return np.asarray(scipy.sparse.linalg.splu(system).solve(weighted @ targets))

    brightness = differences.mean(axis=1)
    for misfit in (4 * _MISFIT, 2 * _MISFIT, _MISFIT, _MISFIT):
        solution = fit(design, brightness, _ANCHOR)
        weights = prior / (1 + ((design @ solution - brightness) / misfit) ** 2)
    falloff = solution[count:]
    # A camera's colours change with exposure, and greys least, so those tell most of its white balance.
    weights = weights * np.exp(-3 * np.ptp(logs[first], axis=1))
    gains = solution[:count, None] + fit(design[:, :count], differences - brightness[:, None], _COLOUR_ANCHOR)
    vignette = float(falloff[0]), float(falloff[1] + falloff[0] ** 2 / 2)
    levels, slopes = _ease(draft, gains.mean(axis=1), highlights)
    tones = zip(draft.patches, np.exp(gains + levels[:, None]), slopes.tolist(), strict=True)
    return {keyframe: ExposureModel(gain, vignette, (x, y)) for keyframe, gain, (x, y) in tones}


def _ease(draft: CoarseCanvas, gains: Array, highlights: Array) -> tuple[Array, Array]:
    """One smooth factor over the canvas that takes back extreme gains: its log at each frame's centre, and slope.

    From sun to shade a scene spans more than a picture can. Equal exposure would burn out one end
    and blacken the other, where the camera had exposed both well.
    """
    ceilings = np.log(245 / np.maximum(highlights, 1)).clip(0, _LARGEST_GAIN)
    grids = [patch.grid for patch in draft.patches.values()]
    probes = np.array([grid(centre(grid.size) + _PROBES * np.hypot(*grid.size) / 2) for grid in grids])
    reach = 0.3 * np.median([grid.zoom * np.hypot(*grid.size) for grid in grids])
    smoothing = []
    for places in probes:
        distances = lengths(wrapped(places[:, None] - probes[:, 0], grids[0].period)) / reach
        near = np.flatnonzero(distances[0] < 6)
        nearness = np.exp(-0.5 * distances[:, near] ** 2) + 1e-12
        smoothing.append((near, nearness / nearness.sum(axis=1, keepdims=True)))
    values = np.zeros(probes.shape[:2])
    for _ in range(6):  # smoothing takes back only part of the excess each time
        eased = gains + values.mean(axis=1)
        excess = eased - eased.clip(-_LARGEST_GAIN, ceilings)
        values -= [weights @ excess[near] for near, weights in smoothing]
    return values.mean(axis=1), values @ _PROBES / (_PROBES**2).sum(axis=0)


def _sample(draft: CoarseCanvas, workers: Workers) -> tuple[Array, ...]:
    """Usable pixels on a lattice that all patches share, grouped by their place; last, each frame's highlights."""
    area = np.median([len(patch.columns) * (patch.box[3] - patch.box[1]) for patch in draft.patches.values()])
    step = max(round(np.sqrt(area / max(_SAMPLES_PER_FRAME, 12_000 / len(draft.patches)))), 1)
    patches = list(draft.patches.values())

    def read(slot: int) -> tuple[Array, ...]:
        patch = patches[slot]
        colours = patch.colours(ExposureModel())
        y = np.flatnonzero(np.arange(patch.box[1], patch.box[3])[1:-1] % step == 0)[:, None] + 1
        x = np.flatnonzero(patch.columns[1:-1] % step == 0) + 1
        around = np.array([colours[y + dy, x + dx] for dy, dx in ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))])
        low, high, mean = around.min(axis=0), around.max(axis=0), around.mean(axis=0)[..., :3]
        usable = (low[..., 3] > 0) & (mean.mean(axis=2) > _DARKEST) & (high[..., :3].max(axis=2) < _BRIGHTEST)
        # Misalignment matters least where the picture is smooth, and noise where it is bright.
        level = mean[usable].mean(axis=1)
        trust = 1 / (1 + ((high - low)[usable][:, 1] + 4) / (0.2 * level))
        highlight = np.quantile(np.append(mean[usable].max(axis=1), 0), [0.97])
        places = ((y + patch.box[1]) * draft.shape[1] + patch.columns[x])[usable]
        logs = np.log(np.maximum(mean[usable], 2).astype(float))
        return places, np.full(len(places), slot), logs, patch.radii_squared()[y, x][usable], trust, highlight

    parts = workers.map(read, range(len(patches)))
    places, frames, logs, radii, trust, highlights = (np.concatenate(part) for part in zip(*parts, strict=True))
    order = np.argsort(places, kind="stable")
    starts = np.r_[np.flatnonzero(np.diff(places[order], prepend=-1)), len(order)]
    return frames[order], logs[order], radii[order], trust[order], starts, highlights
