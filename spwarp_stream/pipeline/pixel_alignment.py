"""Aligning a draft's keyframes by their pixels, most of all where its seams run."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..features.match.overlap_windows import GreyFrame, Windows, find_windows
from ..geometry.grid import Grid, cells_for, lattice
from ..imaging.neighbourhoods import dilated
from ..imaging.pyramid import Pyramid, blur
from ..imaging.resizing import grey, size_within
from ..render.draft import Draft
from ..render.inspection.inspector import Inspection
from ..runtime.types import Array, Indices, Mask, Points
from ..warps.fit import salient_lines
from ..warps.mesh.photometric import aligned_grids
from .snapshot import Job


@dataclass(frozen=True)
class AlignmentOptions:
    pixels: int = 400_000  # of the grey copies that are compared
    total_windows: int = 40_000  # over all keyframes: bounds the time
    windows_per_frame: tuple[int, int] = (1200, 7000)  # from one for each window's area, to several over each pixel
    seam_reach: float = 12  # coarse pixels, a sigma: seams may still move about this far
    off_seam: float = 0.35  # of a window's weight on a seam
    on_flaw: float = 8  # likewise: a seam that was free to move could not get round the place
    flaw_reach: int = 4  # coarse pixels


ALIGNMENT = AlignmentOptions()


def aligned_by_pixels(
    draft: Draft, inspection: Inspection, free: Collection[int], keeps_lines: bool, job: Job
) -> dict[int, Grid]:
    """The draft's grids, on its canvas. Each ``free`` keyframe is compared with those that it shares a seam with."""
    grids, owners = draft.frames.grids, draft.mosaic.owners
    pairs = [pair for pair in _neighbours(owners) if pair[0] in free or pair[1] in free]
    keyframes = sorted({keyframe for pair in pairs for keyframe in pair})
    count = float(np.clip(ALIGNMENT.total_windows / max(len(keyframes), 1), *ALIGNMENT.windows_per_frame))
    emphasis = _emphasis(owners, inspection.marked)

    def grey_frame(keyframe: int) -> GreyFrame:
        image, size = draft.frames.images[keyframe], grids[keyframe].size
        small = grey(image.pixels(), size_within(size, ALIGNMENT.pixels))
        return GreyFrame(Pyramid.build(small, size), image.valid() if image.valid else None)

    frames = dict(zip(keyframes, job.workers.map(grey_frame, keyframes), strict=True))

    def measure(pair: tuple[int, int]) -> Windows | None:
        own, other = pair
        vertices = lattice(grids[own].size, cells_for(grids[own].size, count))
        at = partial(_at, draft.coarse.warped[own].grid(vertices), draft.coarse.ring)
        found = find_windows(
            frames[own], frames[other], (grids[own], grids[other]), vertices, np.isin(at(owners), pair)
        )
        if found is None:
            return None
        near = _at(draft.coarse.warped[own].grid(found.points), draft.coarse.ring, emphasis)
        return found._replace(weights=found.weights * near[:, None])

    measured = zip(pairs, job.workers.map(measure, pairs), strict=True)
    windows = {pair: found for pair, found in measured if found and len(found.points)}
    if not windows:
        return dict(grids)
    features, weights = job.snapshot.mapper.graph.features, job.options.mesh_weights
    lines = {k: salient_lines(features[k], weights) if k in features else np.zeros((0, 2, 2)) for k in grids}

    def prominence(keyframe: int, points: Points) -> Array:
        shown = dilated((owners == keyframe) & draft.picture, ALIGNMENT.flaw_reach)
        detail = frames[keyframe].edges(points.reshape(-1, 2))[1][:, 0].reshape(points.shape[:-1])
        return np.asarray(
            dilated(detail, 1) * _at(draft.coarse.warped[keyframe].grid(points), draft.coarse.ring, shown)
        )

    return aligned_grids(grids, windows, count, lines, grids.keys() - set(free), weights, keeps_lines, prominence)


def _emphasis(owners: Indices, flawed: Mask) -> Array:
    """The weight of a window at each place of the coarse canvas."""
    on_seams, own = np.zeros(owners.shape, np.float32), owners[1:, 1:]
    for beside in (owners[:-1, 1:], owners[1:, :-1]):
        on_seams[1:, 1:][(own != beside) & (np.minimum(own, beside) >= 0)] = 1
    nearness = np.minimum(blur(on_seams, ALIGNMENT.seam_reach) * ALIGNMENT.seam_reach * np.sqrt(2 * np.pi), 1)
    near_flaws = blur(dilated(flawed, ALIGNMENT.flaw_reach).astype(np.float32), ALIGNMENT.flaw_reach / 2)
    return np.asarray(ALIGNMENT.off_seam + (1 - ALIGNMENT.off_seam) * nearness + ALIGNMENT.on_flaw * near_flaws)


def _neighbours(owners: Indices) -> list[tuple[int, int]]:
    """The pairs of keyframes that share a seam."""
    sides = (owners[1:], owners[:-1]), (owners[:, 1:], owners[:, :-1]), (owners[:, 0], owners[:, -1])
    pairs = np.vstack([np.column_stack([a[a != b], b[a != b]]) for a, b in sides])
    return [(a, b) for a, b in np.unique(np.sort(pairs[pairs.min(axis=1) >= 0]), axis=0).tolist()]


def _at(places: Array, is_ring: bool, values: Array) -> Array:
    """The values of a map over the coarse canvas."""
    x, y = np.moveaxis(np.rint(places).astype(int), -1, 0)
    height, width = values.shape
    return np.asarray(values[y.clip(0, height - 1), x % width if is_ring else x.clip(0, width - 1)])
