"""The minimum cut of a pixel grid, by Boykov and Kolmogorov's two search trees."""

import numpy as np

from ..imaging.neighbourhoods import neighbour_sums
from ..runtime.jit import kernel
from ..runtime.types import Array

_BLOCK = 4
_ROOT, _ORPHAN = 4, 5  # in place of the direction of a node's parent


def banded_cut(preference: Array, price: Array, free: Array) -> Array:
    """A cheap choice for the ``free`` pixels, where neighbours that differ pay both their prices.

    The cut is found among blocks, then exactly in a band around that, which is ten times faster.
    """
    height, width = free.shape

    def blocks(values: Array) -> Array:
        padded = np.pad(values, ((0, -height % _BLOCK), (0, -width % _BLOCK)))
        rows = padded.reshape(-1, _BLOCK, padded.shape[1]).sum(axis=1)
        return np.asarray(rows.reshape(len(rows), -1, _BLOCK) @ np.ones(_BLOCK, rows.dtype))

    def pixels(values: Array) -> Array:
        return values.repeat(_BLOCK, axis=0).repeat(_BLOCK, axis=1)[:height, :width]

    rough = _cut_among(blocks(preference), blocks(price) / _BLOCK, blocks(price) > 0)
    around = np.pad(rough, 1, "edge")
    mixed = np.zeros_like(rough)
    for y, x in np.ndindex(3, 3):
        mixed |= around[y : y + len(rough), x : x + rough.shape[1]] != rough
    band, chosen = pixels(mixed) & free, pixels(rough)
    held = (2 * chosen.astype(np.float32) - 1) * (free & ~band)
    preference = preference + price * neighbour_sums(held) + neighbour_sums(held * price)
    return np.where(band, _cut_among(preference * band, price, band), chosen & free)


def _cut_among(preference: Array, price: Array, free: Array) -> Array:
    across = (price[:, 1:] + price[:, :-1]) * (free[:, 1:] & free[:, :-1])
    return minimum_cut(preference, across, (price[1:] + price[:-1]) * (free[1:] & free[:-1]))


def minimum_cut(preference: Array, across: Array, down: Array) -> Array:
    """The (H, W) choice of true or false that costs least. All costs are rounded to whole numbers.

    A pixel pays ``preference`` if it is false. Neighbours that differ pay ``across`` (H, W - 1) or
    ``down`` (H - 1, W).
    """
    height, width = preference.shape
    capacity = np.zeros((height + 2, width + 2, 4), np.int32)  # to the right, left, below, above
    capacity[1:-1, 1:-2, 0] = capacity[1:-1, 2:-1, 1] = np.rint(across)
    capacity[1:-2, 1:-1, 2] = capacity[2:-1, 1:-1, 3] = np.rint(down)
    excess = np.zeros((height + 2, width + 2), np.int32)
    excess[1:-1, 1:-1] = np.rint(preference)
    side = np.sign(excess).astype(np.int8)
    parent = np.where(side != 0, _ROOT, _ORPHAN).astype(np.int8)
    _flow(
        np.array([1, -1, width + 2, -width - 2]), capacity.reshape(-1, 4), excess.ravel(), side.ravel(), parent.ravel()
    )
    return np.asarray(side[1:-1, 1:-1] > 0)


@kernel("i8[1] i4[2]! i4[1]! i1[1]! i1[1]!")
def _flow(steps: Array, capacity: Array, excess: Array, side: Array, parent: Array) -> None:
    """``side`` is 1 in the source's tree, -1 in the sink's and 0 in neither. Direction d ^ 1 is the reverse of d."""
    count = len(excess)
    active, queued, orphans = np.empty(count + 1, np.int32), np.empty(count, np.bool_), np.empty(count, np.int32)
    stamp, depth = np.empty(count, np.int32), np.empty(count, np.int32)
    head = tail = clock = 0
    for node in range(count):
        stamp[node], depth[node], queued[node] = 0, 1, side[node] != 0
        active[tail] = node
        tail += queued[node]
    while head != tail:
        node, bridge = active[head], -1
        for d in range(4 if side[node] else 0):
            other = node + steps[d]
            if (capacity[node, d] if side[node] > 0 else capacity[other, d ^ 1]) == 0:
                continue
            if side[other] == -side[node]:
                bridge = d
                break
            if side[other] == 0 or (stamp[other] <= stamp[node] and depth[other] > depth[node]):
                if side[other] == 0 and not queued[other]:
                    active[tail], queued[other], tail = other, True, (tail + 1) % (count + 1)
                side[other], parent[other], stamp[other], depth[other] = side[node], d ^ 1, stamp[node], depth[node] + 1
        if bridge < 0:
            queued[node], head = False, (head + 1) % (count + 1)
            continue
        if side[node] < 0:
            node, bridge = node + steps[bridge], bridge ^ 1
        flow, lost = capacity[node, bridge], 0
        for walk in range(4):  # to both roots to find the bottleneck, and again to push it
            at, sink, push = node + walk % 2 * steps[bridge], walk % 2, walk >= 2
            while parent[at] != _ROOT:
                d = parent[at]
                up = at + steps[d]
                start, way, end = (at, d + 0, up) if sink else (up, d ^ 1, at)
                if push:
                    capacity[start, way] -= flow
                    capacity[end, way ^ 1] += flow
                    if capacity[start, way] == 0:
                        parent[at], orphans[lost], lost = _ORPHAN, at, lost + 1
                else:
                    flow = min(flow, capacity[start, way])
                at = up
            if push:
                excess[at] += flow if sink else -flow
                if excess[at] == 0:
                    parent[at], orphans[lost], lost = _ORPHAN, at, lost + 1
            else:
                flow = min(flow, abs(excess[at]))
        capacity[node, bridge] -= flow
        capacity[node + steps[bridge], bridge ^ 1] += flow
        clock += 1
        while lost:
            lost -= 1
            orphan, best, nearest = orphans[lost], _ORPHAN, count
            for d in range(4):
                other = orphan + steps[d]
                if (
                    side[other] != side[orphan]
                    or (capacity[other, d ^ 1] if side[orphan] > 0 else capacity[orphan, d]) == 0
                ):
                    continue
                at, distance = other, 0
                while stamp[at] != clock and parent[at] < _ROOT:
                    at, distance = at + steps[parent[at]], distance + 1
                if parent[at] == _ORPHAN:
                    continue
                if stamp[at] != clock:
                    stamp[at], depth[at] = clock, 1
                distance += depth[at]
                if distance < nearest:
                    best, nearest = d, distance
                while stamp[other] != clock:
                    stamp[other], depth[other] = clock, distance
                    other, distance = other + steps[parent[other]], distance - 1
            parent[orphan] = best
            if best != _ORPHAN:
                stamp[orphan], depth[orphan] = clock, nearest + 1
                continue
            for d in range(4):
                other = orphan + steps[d]
                if side[other] != side[orphan]:
                    continue
                if (capacity[other, d ^ 1] if side[orphan] > 0 else capacity[orphan, d]) > 0 and not queued[other]:
                    active[tail], queued[other], tail = other, True, (tail + 1) % (count + 1)
                if parent[other] == d ^ 1:
                    parent[other], orphans[lost], lost = _ORPHAN, other, lost + 1
            side[orphan] = 0
