"""Comparing a mosaic with its frames. A place is right if some frame shows the same there."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...imaging.neighbourhoods import dilated
from ...runtime.types import Box, GreyImage, Indices, Mask
from ...runtime.workers import Workers
from ..coarse import owners_in
from ..components import connected_components
from .detail import DetailCanvas
from .visibility import unexplained_variance, visibility, window_means


@dataclass(frozen=True)
class InspectionOptions:
    least_cover: float = 0.85  # of a window, that a frame must see to vouch for it
    shows: float = 0.45  # visibility from which a place belongs to a flaw
    least_area: float = 50  # screen pixels: a smaller flaw passes for a speck of the scene
    reach: float = 3  # screen pixels between two parts of one flaw


INSPECTION = InspectionOptions()


class Patch(NamedTuple):
    """One flaw on the coarse canvas."""

    box: Box
    keyframes: tuple[int, ...]  # that meet there, the one that shows most of it first
    area: float  # screen pixels
    weight: float  # that area, weighted by its visibility


@dataclass(frozen=True)
class Inspection:
    visibility: GreyImage  # over the coarse canvas
    patches: list[Patch]  # worst first
    score: float  # the mean visibility over the picture, per 1000: lower is better
    area: float  # the patches' share of the picture, per 1000

    @property
    def marked(self) -> Mask:
        return np.asarray(self.visibility > INSPECTION.shows)


def inspect(detail: DetailCanvas, owners: Indices, picture: Mask, workers: Workers) -> Inspection:
    """``picture`` marks what the crop keeps of the coarse canvas."""
    coarse = detail.coarse
    keyframes = [k for k, warped in coarse.warped.items() if (owners[warped.region] == k).any()]
    detail.prepare(keyframes, workers)
    shown = np.zeros((5, *coarse.shape), np.float32)  # the mosaic's energy, its tensor, and where it has any
    for keyframe in keyframes:
        region, own = coarse.warped[keyframe].region, detail[keyframe]
        planes = np.concatenate([[own.energy], own.tensor, [own.seen]])
        shown[:, region[0], region[1]] += planes * (owners[region] == keyframe)

    def share_unexplained(keyframe: int) -> GreyImage:
        region, own = coarse.warped[keyframe].region, detail[keyframe]
        labels, is_shown = owners[region], shown[4][region]
        products = own.energy * (labels == keyframe)
        for other in set(owners_in(labels)) - {keyframe}:
            if shared := detail.shared(keyframe, other):
                products[shared.first] += shared.products * (labels[shared.first] == other)
        both = own.seen * is_shown
        planes = np.array([shown[0][region] * both, products, own.energy * both, both, is_shown])
        energy, products, own_energy, cover, whole = window_means(planes, detail.cell)
        left = unexplained_variance(energy, products, own_energy) / (energy + np.float32(1e-3))
        return np.where(cover > INSPECTION.least_cover * whole, left, np.inf)

    least = np.full(coarse.shape, np.inf, np.float32)
    for keyframe, share in zip(keyframes, workers.imap(share_unexplained, keyframes), strict=True):
        region = coarse.warped[keyframe].region
        least[region] = np.minimum(least[region], share)
    means, judged = window_means(shown, detail.cell), picture & (owners >= 0)
    energy, *tensor = means[:4] / np.maximum(means[4], np.float32(0.5))
    seen = visibility(energy, energy * np.where(np.isfinite(least), least, 0), np.array(tensor))
    for keyframe in keyframes:
        if (deformed := detail[keyframe].deformed) is not None:
            region = coarse.warped[keyframe].region
            seen[region] = np.maximum(seen[region], deformed * (owners[region] == keyframe))
    seen *= judged
    patches, count = _patches(seen, owners, detail.cell), max(int(np.count_nonzero(judged)), 1)
    area = sum(patch.area for patch in patches) / detail.cell**2
    return Inspection(seen, patches, 1000 * float(seen.sum()) / count, 1000 * area / count)


def _patches(seen: GreyImage, owners: Indices, cell: float) -> list[Patch]:
    marked = seen > INSPECTION.shows
    if not marked.any():
        return []
    labels = connected_components(dilated(marked, max(round(INSPECTION.reach / cell), 1)))[marked]
    (rows, columns), order, patches = np.nonzero(marked), np.argsort(labels, kind="stable"), []
    for members in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if (area := len(members) * cell**2) >= INSPECTION.least_area:
            y, x = rows[members], columns[members]
            box = int(x.min()), int(y.min()), int(x.max()) + 1, int(y.max()) + 1
            around = owners[max(box[1] - 1, 0) : box[3] + 1, max(box[0] - 1, 0) : box[2] + 1]
            keyframes, counts = np.unique(around[around >= 0], return_counts=True)
            meeting = tuple(keyframes[np.argsort(-counts, kind="stable")].tolist())
            patches.append(Patch(box, meeting, area, float(seen[y, x].sum()) * cell**2))
    return sorted(patches, key=lambda patch: -patch.weight)
