"""Graph-cut seams: which keyframe each place is taken from.

Frames are laid down one by one, each along the cheapest cut through its overlap with those before.
A cut costs what the two sides differ by, so it goes around misalignment and whatever has moved.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...imaging.neighbourhoods import dilated, neighbour_sums
from ...io.array_store import ArrayStore, StoredArray
from ...runtime.types import Array, GreyImage, Indices, Mask, Pixels
from ...runtime.workers import Workers
from ..blend.median import MedianStack
from ..coarse import CoarseCanvas, Region, WarpedKeyframe
from ..components import connected_components
from .mincut import banded_cut

# Costs are per coarse pixel, in grey levels of difference across a seam.
_COST_STEPS = 16  # per grey level: the cut works in whole numbers
_LENGTH_COST = 2.0  # of a seam where the sides agree: keeps it short
_OFF_CENTRE_COST = 0.8  # at a frame's corner: its middle is sharpest and best exposed
_ANISOTROPY_COST = 20.0  # per unit of anisotropy: prefers the frame that the warp deforms least
_ENLARGING_COST = 3.0  # per unit of log magnification: prefers the frame that saw the place largest
_SLANT = 0.2  # log magnification: a lens's corner spends this much more on a place than its middle, and sees no more
_BORDER_COST = 8.0  # at a frame's border: blending needs room on both sides of a seam
_BORDER_WIDTH = 4  # coarse pixels over which that cost falls to 0
_OUTLIER_COST = 0.1  # per grey level of difference from the median: what most frames do not show has moved
_OUTLIER_THRESHOLD = 20  # grey levels: noise and slight misalignment cost nothing
_MAX_OUTLIER_EXCESS = 40  # grey levels above that: further contrast makes it no surer that something moved
_DEFECT_COST = 25.0  # of a pixel that is wholly spoilt: outweighs all the other costs of taking a pixel together
_VETO_COST = 2000.0  # of a pixel that the user wants from another frame: outweighs any seam round it
_THING_DIFFERENCE = 40  # grey levels: pixels that differ by more and touch each other are one thing
_OUTVOTED_SHARE = 0.1  # of a thing: if other frames outvote this much, it has moved, also where only two frames are
_MIN_VOTES = 3  # frames: the fewest whose median can outvote one
_MEDIAN_DEPTH = 5  # colours kept per pixel: outvotes two, in little memory
_CLEARANCE = 2  # coarse pixels: a seam keeps this far from a difference, so it does not slip between thin limbs


def difference(a: Pixels, b: Pixels) -> GreyImage:
    """The largest absolute difference among the three colours."""
    gaps = np.abs(a - b)
    return np.asarray(np.maximum(np.maximum(gaps[..., 0], gaps[..., 1]), gaps[..., 2]))


@dataclass(frozen=True)
class Mosaic:
    """Over the coarse canvas."""

    owners: Indices  # the keyframe that each pixel is taken from, or -1
    colours: Pixels  # (H, W, 4)
    costs: GreyImage  # of taking each pixel from its owner

    @classmethod
    def empty(cls, shape: tuple[int, int]) -> "Mosaic":
        return cls(np.full(shape, -1, np.int32), np.zeros((*shape, 4), np.float32), np.zeros(shape, np.float32))

    def copy(self) -> "Mosaic":
        return Mosaic(self.owners.copy(), self.colours.copy(), self.costs.copy())

    def take(self, region: Region, taken: Mask, keyframe: int, colours: Pixels, costs: GreyImage) -> None:
        """The other arguments span the ``region``."""
        shown = self.colours[region]
        np.copyto(shown, colours, where=taken[..., None])
        self.colours[region] = shown
        self.owners[region] = np.where(taken, keyframe, self.owners[region])
        self.costs[region] = np.where(taken, costs, self.costs[region])


def pixel_costs(
    coarse: CoarseCanvas,
    colours: Mapping[int, StoredArray],
    defects: Mapping[int, StoredArray],
    vetoes: Mapping[int, Mask],
    store: ArrayStore,
    workers: Workers,
) -> dict[int, StoredArray]:
    """By keyframe, over its box: what it costs to take each pixel from that keyframe, seams aside."""
    median = _median_colours(coarse, colours) if len(colours) >= _MIN_VOTES else None

    def costs(keyframe: int) -> StoredArray:
        warped = coarse.warped[keyframe]
        cost = _geometric_cost(warped, coarse.factor)
        if median is not None:
            cost += _outlier_cost(colours[keyframe](), median[warped.region])
        if keyframe in vetoes:
            cost += np.float32(_VETO_COST) * vetoes[keyframe]
        return store.put(cost + _DEFECT_COST * defects[keyframe]() if keyframe in defects else cost)

    return dict(zip(coarse.warped, workers.map(costs, coarse.warped), strict=True))


def find_seams(coarse: CoarseCanvas, colours: Mapping[int, StoredArray], costs: Mapping[int, StoredArray]) -> Mosaic:
    mosaic = Mosaic.empty(coarse.shape)
    for keyframe, warped in coarse.warped.items():
        old, new, cost = mosaic.colours[warped.region], colours[keyframe](), costs[keyframe]()
        taken = cut(old[..., 3] > 0, new[..., 3] > 0, colour_cost(old, new), mosaic.costs[warped.region] - cost)
        mosaic.take(warped.region, taken, keyframe, new, cost)
    return mosaic


def along_seams(
    owners: Indices, coarse: CoarseCanvas, colours: Mapping[int, StoredArray], costs: Mapping[int, StoredArray]
) -> Mosaic:
    """With known ``owners``. A pixel that its owner does not cover goes to the cheapest keyframe that does."""
    mosaic = Mosaic.empty(coarse.shape)
    for keyframe, warped in coarse.warped.items():
        new, cost, wanted, held = (
            colours[keyframe](),
            costs[keyframe](),
            owners[warped.region],
            mosaic.owners[warped.region],
        )
        is_better = (held < 0) | ((held != wanted) & (cost < mosaic.costs[warped.region]))
        mosaic.take(warped.region, (new[..., 3] > 0) & ((wanted == keyframe) | is_better), keyframe, new, cost)
    return mosaic


def colour_cost(first: Pixels, second: Pixels) -> GreyImage:
    """Of a seam between two images, by their colours."""
    differences = difference(first, second) * ((first[..., 3] > 0) & (second[..., 3] > 0))
    return np.asarray(0.5 * differences + 0.5 * dilated(differences, _CLEARANCE) + _LENGTH_COST)


def _median_colours(coarse: CoarseCanvas, colours: Mapping[int, StoredArray]) -> Pixels:
    """(H, W, 4): the median of the frames, then their number."""
    stack = MedianStack(*coarse.shape, depth=_MEDIAN_DEPTH)
    for keyframe, warped in coarse.warped.items():
        stack.add(colours[keyframe](), warped.box[1], warped.columns)
    median = stack.medians()
    median[..., 3] = stack.counts
    return median


def _outlier_cost(colours: Pixels, median: Pixels) -> Array:
    """For showing what most frames do not. A thing that runs on past all other frames must stay, or be cut."""
    votes, gaps = median[..., 3], difference(colours, median) * colours[..., 3]
    excess = (gaps * (votes >= _MIN_VOTES) - _OUTLIER_THRESHOLD).clip(0, _MAX_OUTLIER_EXCESS)
    differs = gaps > np.where(votes == 2, _THING_DIFFERENCE / 2, _THING_DIFFERENCE)  # two frames meet halfway
    if (outliers := differs & (excess > 0)).any():  # the same cost all over a thing, so that no seam goes through it
        things = connected_components(differs)
        shares = np.bincount(things[outliers], minlength=things.max() + 1) / np.bincount(things.ravel()).clip(1)
        excess = np.maximum(excess, _MAX_OUTLIER_EXCESS * (shares > _OUTVOTED_SHARE)[things] * differs)
        stuck = np.zeros(len(shares), bool)
        stuck[things[differs & dilated((votes == 1) & (colours[..., 3] > 0), 1)]] = True
        excess[dilated(stuck[things], 1)] = 0
    return np.asarray(_OUTLIER_COST * excess)


def _geometric_cost(warped: WarpedKeyframe, factor: float) -> Array:
    """The cost of taking each pixel from this frame, whatever it shows."""
    x, y = warped.offsets()
    height, width = warped.image.pixels().shape[:2]
    to_border = np.minimum((1 - x) * (width / 2), (1 - y) * (height / 2))
    cost = _BORDER_COST * np.maximum(1 - to_border / _BORDER_WIDTH, 0)
    cost += (_OFF_CENTRE_COST + _ENLARGING_COST * _SLANT) * warped.radii_squared()
    anisotropy, density = deformation(warped.source())
    deformed = _ANISOTROPY_COST * anisotropy - _ENLARGING_COST * np.log(density * np.float32(factor))
    return np.asarray(np.fmax(cost, 0) + np.where(np.isnan(deformed), 0, deformed))


def deformation(source: Array) -> tuple[Array, Array]:
    """The anisotropy, and the frame's pixels to one of the canvas.

    The first is 0 where the frame is only turned and scaled, and goes towards 2 as it is sheared or squeezed.
    """
    (xy, yy), (xx, yx) = np.gradient(source, axis=(1, 2))
    squares = xx**2 + xy**2 + yx**2 + yy**2 + 1e-12
    return ((xx - yy) ** 2 + (xy + yx) ** 2) / squares, np.sqrt(squares / 2)


def cut(has_old: Mask, has_new: Mask, seam_cost: Array, saving: Array, block: int = 4) -> Mask:
    """Where a new image replaces an old one. ``saving`` is what each pixel gains by that, the new seams aside."""
    overlap, taken = has_old & has_new, has_new & ~has_old
    if not overlap.any():
        return taken
    rows, columns = (np.flatnonzero(overlap.any(axis=axis)) for axis in (1, 0))
    window = np.s_[max(rows[0] - 1, 0) : rows[-1] + 2, max(columns[0] - 1, 0) : columns[-1] + 2]
    overlap = overlap[window]
    seam_cost = seam_cost[window] * overlap
    # A pixel beside a part that only one side covers pays for a seam unless it joins that side.
    beside = neighbour_sums(taken[window].astype(np.float32) - (has_old & ~has_new)[window])
    preference = saving[window] * overlap + 2 * seam_cost * beside
    taken[window] |= banded_cut(preference * _COST_STEPS, seam_cost * _COST_STEPS, overlap, block)
    return taken
