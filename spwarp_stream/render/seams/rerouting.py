"""Moving seams off the places where they would show, by swap and expansion moves (Boykov, Veksler and Zabih, 2001).

The first seams see only coarse colours, and lay each frame down once. Here a frame may take over any place, old seams
and all, and a seam also costs what an inspection would find along it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...imaging.neighbourhoods import dilated
from ...runtime.types import Array, GreyImage, Indices, Mask
from ...runtime.workers import Workers
from ..coarse import Window, owners_in
from ..draft import Draft
from ..inspection.detail import DetailCanvas
from ..inspection.inspector import Inspection, Patch, inspect
from ..inspection.visibility import unexplained_variance, visibility, window_means
from .graph_cut import Mosaic, colour_cost, cut, deformation


@dataclass(frozen=True)
class ReroutingOptions:
    visibility_cost: float = 1500.0  # grey levels of difference that a faint break is worth: a long way round
    deformed_cost: float = 300.0  # likewise, for each pixel that is plainly deformed: a break is five pixels wide
    share: float = 0.55  # of two frames' mismatch: a seam shows only the half that lies to one side of it
    near_miss: float = 1.5  # likewise, for what would all but show,
    near_miss_weight: float = 0.15  # and the little that this counts: it keeps a seam off the brink
    border_weight: float = 0.2  # of a window that only one frame sees: nothing there is aligned or can be blended
    cropped_cost: float = 0.01  # of a seam's, where the crop hides it
    more_blemish: float = 0.3  # of a wholly spoilt pixel, beyond what the first seams showed there
    smeared: float = 0.3  # anisotropy that spoils a pixel wholly: a stretch of about 2.5 times
    block: int = 2  # coarse pixels, of the rough cut: the ways between flaws are narrow
    helpers: int = 5  # keyframes that may take over each flaw: the time grows with the square
    most_rounds: int = 2  # a third hardly moves a seam
    least_gain: float = 0.05  # of the score: after a round that gains less, the next gains next to nothing


REROUTING = ReroutingOptions()


def rerouted(draft: Draft, detail: DetailCanvas, found: Inspection, workers: Workers) -> tuple[Draft, Inspection]:
    """The draft with its seams moved off the flaws for as long as that lessens them, and what is then left."""
    rerouter = _Rerouter(draft, detail)
    for _ in range(REROUTING.most_rounds):
        if not found.patches:
            break
        moved = draft.mosaic.copy()
        for pair in sorted({tuple(sorted(patch.keyframes[:2])) for patch in found.patches if patch.keyframes[1:]}):
            rerouter.swap(moved, *pair)
        for keyframe in _helpers(draft, found.patches) if len(draft.costs) > 2 else ():
            rerouter.expand(moved, keyframe)
        before = found.score
        if (again := inspect(detail, moved.owners, draft.picture, workers)).score < before:
            draft, found = replace(draft, mosaic=moved), again
        if again.score > (1 - REROUTING.least_gain) * before:
            break
    return draft, found


def _helpers(draft: Draft, patches: Sequence[Patch]) -> list[int]:
    """The keyframes that meet at each flaw, and the cheapest others that see it."""
    chosen = {keyframe for patch in patches for keyframe in patch.keyframes}
    x, y = np.array([np.reshape(patch.box, (2, 2)).mean(axis=0) for patch in patches], int).T
    costs = np.full((len(draft.costs), len(patches)), np.inf)
    for row, (keyframe, warped) in zip(costs, draft.coarse.warped.items(), strict=True):
        left, top, right, bottom = warped.box
        rows, columns = y - top, (x - left) % draft.coarse.shape[1]
        if (within := (rows >= 0) & (rows < bottom - top) & (columns < right - left)).any():
            at = rows[within], columns[within]
            row[within] = np.where(draft.colours[keyframe]()[at][:, 3] > 0, draft.costs[keyframe]()[at], np.inf)
    cheapest = np.argsort(costs, axis=0, kind="stable")[: REROUTING.helpers]
    slots = cheapest[np.isfinite(np.take_along_axis(costs, cheapest, axis=0))]
    return sorted(chosen.union(np.array(list(draft.coarse.warped))[slots].tolist()))


class _Rerouter:
    def __init__(self, draft: Draft, detail: DetailCanvas) -> None:
        self._detail, self._colours, self._costs = detail, draft.colours, draft.costs
        self._counts = np.where(dilated(draft.picture, 2), 1, REROUTING.cropped_cost).astype(np.float32)
        self._visibilities: dict[tuple[int, int], GreyImage] = {}
        self._usables: dict[int, Mask] = {}
        self._defects, self._first_owners = draft.lighting.defects, draft.mosaic.owners

    @cached_property
    def _tolerated(self) -> GreyImage:
        """The worst blemish that a new owner may bring to each pixel."""
        tolerated = np.full(self._first_owners.shape, REROUTING.more_blemish, np.float32)
        for keyframe, warped in self._detail.coarse.warped.items():
            tolerated[warped.region] += self._blemish(keyframe) * (self._first_owners[warped.region] == keyframe)
        return tolerated

    def swap(self, mosaic: Mosaic, first: int, second: int) -> None:
        """Find the seam between two keyframes anew."""
        region, colours = self._detail.coarse.warped[first].region, self._colours[first]()
        yielded = (mosaic.owners[region] == second) & self._usable(first)
        mosaic.take(region, yielded, first, colours, self._costs[first]())
        self.expand(mosaic, second)

    def expand(self, mosaic: Mosaic, keyframe: int) -> None:
        """Take from this keyframe whatever is better taken from it."""
        region = self._detail.coarse.warped[keyframe].region
        owners, new, cost = mosaic.owners[region], self._colours[keyframe](), self._costs[keyframe]()
        seam_cost = self._seam_cost(keyframe, owners) * self._counts[region]
        shown = self._old_seams(keyframe, mosaic) + REROUTING.deformed_cost * self._less_deformed(keyframe, owners)
        saving = mosaic.costs[region] - cost + shown * self._counts[region]
        usable = self._usable(keyframe) | (owners == keyframe)
        taken = cut((owners >= 0) & (owners != keyframe), usable, seam_cost, saving, REROUTING.block)
        mosaic.take(region, taken, keyframe, new, cost)

    def _usable(self, keyframe: int) -> Mask:
        """An inspection finds no fault with what any frame shows, so a seam would hide in a flash or in a smear."""
        if keyframe not in self._usables:
            is_sound = self._blemish(keyframe) <= self._tolerated[self._detail.coarse.warped[keyframe].region]
            self._usables[keyframe] = is_sound & (self._colours[keyframe]()[..., 3] > 0)
        return self._usables[keyframe]

    def _blemish(self, keyframe: int) -> GreyImage:
        stretch = np.fmax(deformation(self._detail.coarse.warped[keyframe].source())[0], 0) / REROUTING.smeared
        return np.asarray(stretch + self._defects[keyframe]() if keyframe in self._defects else stretch)

    def _less_deformed(self, keyframe: int, owners: Indices) -> GreyImage:
        """Over the keyframe's box: by how much less it shows a deformation than each pixel's owner does."""
        own = self._detail[keyframe].deformed
        gain = np.zeros(owners.shape, np.float32) if own is None else -own * (owners != keyframe)
        for other in set(owners_in(owners)) - {keyframe}:
            deformed = self._detail[other].deformed
            if deformed is not None and (windows := self._detail.coarse.overlap(keyframe, other)):
                gain[windows[0]] += deformed[windows[1]] * (owners[windows[0]] == other)
        return gain

    def _old_seams(self, keyframe: int, mosaic: Mosaic) -> GreyImage:
        """What each pixel of the keyframe's box pays for the seams between other keyframes that pass beside it."""
        coarse = self._detail.coarse
        owners, (left, top, *_) = mosaic.owners[coarse.warped[keyframe].region], coarse.warped[keyframe].box
        others, paid = np.where(owners == keyframe, -1, owners), np.zeros(owners.shape, np.float32)
        for before, after in ((np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])):
            a, b = others[before], others[after]
            rows, columns = np.nonzero((a != b) & (a >= 0) & (b >= 0))
            sides = a[rows, columns].astype(np.int64), b[rows, columns].astype(np.int64)
            pairs, costs = np.minimum(*sides) << 32 | np.maximum(*sides), np.zeros(len(rows), np.float32)
            for pair in np.unique(pairs).tolist():
                first, second = divmod(pair, 1 << 32)
                if found := self._pair_cost(first, second):
                    (down, across), cost = found
                    at, own = np.flatnonzero(pairs == pair), coarse.warped[first].box
                    y = rows[at] + (top - own[1] - down.start)
                    x = (columns[at] + (left - own[0] - across.start + 1)) % coarse.shape[1] - 1
                    # The pixel before a seam may lie just outside the overlap.
                    costs[at] = cost[np.minimum(np.maximum(y, 0), len(cost) - 1), x.clip(0, cost.shape[1] - 1)]
            paid[before][rows, columns] += costs
            paid[after][rows, columns] += costs
        return paid

    def _seam_cost(self, keyframe: int, owners: Indices) -> GreyImage:
        """Over the keyframe's box: of a seam between it and whichever keyframe owns each pixel."""
        costs = np.zeros(owners.shape, np.float32)
        for other in set(owners_in(owners)) - {keyframe}:
            if found := self._pair_cost(keyframe, other):
                window, cost = found
                np.copyto(costs[window], cost, where=owners[window] == other)
        return costs

    def _pair_cost(self, first: int, second: int) -> tuple[Window, GreyImage] | None:
        """Over that window of the first keyframe's box."""
        if not (shared := self._detail.shared(first, second)):
            return None
        if (key := (min(first, second), max(first, second))) not in self._visibilities:
            self._visibilities[key] = self._measure(*key)
        return shared.first, self._visibilities[key]

    def _measure(self, first: int, second: int) -> GreyImage:
        shared = self._detail.shared(first, second)
        assert shared
        (own, other, products), a, b = shared, self._detail[first], self._detail[second]
        both = a.seen[own] & b.seen[other]
        tensor = a.tensor[:, own[0], own[1]] + b.tensor[:, other[0], other[1]]
        planes: Array = np.concatenate([[a.energy[own], b.energy[other], products], tensor, [both]]) * both
        means = window_means(planes, self._detail.cell)
        energy_a, energy_b, products, *summed = means[:-1] / np.maximum(cover := means[-1], np.float32(0.05))
        left = unexplained_variance(energy_a, products, energy_b) + unexplained_variance(energy_b, products, energy_a)
        left /= 2 * np.maximum(cover, np.float32(0.5)) ** 2  # at a frame's border, all of the mismatch is to one side
        seen, nearly = (
            visibility((energy_a + energy_b) / 2, share * left, np.array(summed))
            for share in (REROUTING.share, REROUTING.near_miss)
        )
        seen += REROUTING.near_miss_weight * nearly + REROUTING.border_weight * (1 - cover)
        colours = self._colours[first]()[own], self._colours[second]()[other]
        return np.asarray(colour_cost(*colours) + np.float32(REROUTING.visibility_cost) * seen)
