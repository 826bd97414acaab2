"""The minimum cut of a pixel grid, by Boykov and Kolmogorov's two search trees."""

import numpy as np

from ...imaging.neighbourhoods import neighbour_sums
from ...runtime.jit import kernel
from ...runtime.types import Array, Mask

_ROOT, _ORPHAN = 4, 5  # in place of the direction of a node's parent


def banded_cut(preference: Array, seam_cost: Array, free: Mask, block: int = 4) -> Mask:
    """A nearly minimal cut of the ``free`` pixels, with ``preference`` as in ``minimum_cut``.

    Neighbours with different labels pay the sum of their ``seam_cost``.

    The cut is found among blocks of that side, then exactly in a band around that. Blocks of 4 are ten times faster.
    """
    height, width = free.shape

    def blocks(values: Array) -> Array:
        padded = np.pad(values, ((0, -height % block), (0, -width % block)))
        rows = padded.reshape(-1, block, padded.shape[1]).sum(axis=1)
        return np.asarray(rows.reshape(len(rows), -1, block) @ np.ones(block, rows.dtype))

    def pixels(values: Array) -> Array:
        return values.repeat(block, axis=0).repeat(block, axis=1)[:height, :width]

    rough = _cut_among(blocks(preference), blocks(seam_cost) / block, blocks(seam_cost) > 0)
    around = np.pad(rough, 1, "edge")
    on_boundary = np.zeros_like(rough)
    for y, x in np.ndindex(3, 3):
        on_boundary |= around[y : y + len(rough), x : x + rough.shape[1]] != rough
    band, chosen = pixels(on_boundary) & free, pixels(rough)
    # Pixels outside the band keep their labels, and draw their neighbours in it to the same.
    fixed_labels = (2 * chosen.astype(np.float32) - 1) * (free & ~band)
    preference = preference + seam_cost * neighbour_sums(fixed_labels) + neighbour_sums(fixed_labels * seam_cost)
    return np.where(band, _cut_among(preference * band, seam_cost, band), chosen & free)


def _cut_among(preference: Array, seam_cost: Array, free: Mask) -> Mask:
    across = (seam_cost[:, 1:] + seam_cost[:, :-1]) * (free[:, 1:] & free[:, :-1])
    return minimum_cut(preference, across, (seam_cost[1:] + seam_cost[:-1]) * (free[1:] & free[:-1]))


def minimum_cut(preference: Array, across: Array, down: Array) -> Mask:
    """The (H, W) labelling by true or false that costs least. All costs are rounded to whole numbers.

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
    _max_flow(
        np.array([1, -1, width + 2, -width - 2]), capacity.reshape(-1, 4), excess.ravel(), side.ravel(), parent.ravel()
    )
    return np.asarray(side[1:-1, 1:-1] > 0)


@kernel("i8[1] i4[2]! i4[1]! i1[1]! i1[1]!")
def _max_flow(steps: Array, capacity: Array, excess: Array, side: Array, parent: Array) -> None:
    """``side`` is 1 in the source's tree, -1 in the sink's and 0 in neither. Direction d ^ 1 is the reverse of d."""
    count = len(excess)
    active, queued, orphans = np.empty(count + 1, np.int32), np.empty(count, np.bool_), np.empty(count, np.int32)
    stamp, depth = np.empty(count, np.int32), np.empty(count, np.int32)
    head = tail = time = 0
    for node in range(count):
        stamp[node], depth[node], queued[node] = 0, 1, side[node] != 0
        active[tail] = node
        tail += queued[node]
    while head != tail:
        # Grow: extend a tree until it touches the other.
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
                    active[tail], queued[other], tail = other, True, tail + 1 if tail < count else 0
                side[other], parent[other], stamp[other], depth[other] = side[node], d ^ 1, stamp[node], depth[node] + 1
        if bridge < 0:
            queued[node], head = False, head + 1 if head < count else 0
            continue
        # Augment: push flow along the path that joins the two trees.
        if side[node] < 0:
            node, bridge = node + steps[bridge], bridge ^ 1
        flow, orphaned = capacity[node, bridge], 0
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
                        parent[at], orphans[orphaned], orphaned = _ORPHAN, at, orphaned + 1
                else:
                    flow = min(flow, capacity[start, way])
                at = up
            if push:
                excess[at] += flow if sink else -flow
                if excess[at] == 0:
                    parent[at], orphans[orphaned], orphaned = _ORPHAN, at, orphaned + 1
            else:
                flow = min(flow, abs(excess[at]))
        capacity[node, bridge] -= flow
        capacity[node + steps[bridge], bridge ^ 1] += flow
        time += 1
        # Adopt: find a new parent for each node that a saturated edge cut off, or set it free.
        while orphaned:
            orphaned -= 1
            orphan, best, nearest = orphans[orphaned], _ORPHAN, count
            for d in range(4):
                other = orphan + steps[d]
                if (
                    side[other] != side[orphan]
                    or (capacity[other, d ^ 1] if side[orphan] > 0 else capacity[orphan, d]) == 0
                ):
                    continue
                at, distance = other, 0
                while stamp[at] != time and parent[at] < _ROOT:
                    at, distance = at + steps[parent[at]], distance + 1
                if parent[at] == _ORPHAN:
                    continue
                if stamp[at] != time:
                    stamp[at], depth[at] = time, 1
                distance += depth[at]
                if distance < nearest:
                    best, nearest = d, distance
                while stamp[other] != time:
                    stamp[other], depth[other] = time, distance
                    other, distance = other + steps[parent[other]], distance - 1
            parent[orphan] = best
            if best != _ORPHAN:
                stamp[orphan], depth[orphan] = time, nearest + 1
                continue
            for d in range(4):
                other = orphan + steps[d]
                if side[other] != side[orphan]:
                    continue
                if (capacity[other, d ^ 1] if side[orphan] > 0 else capacity[orphan, d]) > 0 and not queued[other]:
                    active[tail], queued[other], tail = other, True, tail + 1 if tail < count else 0
                if parent[other] == d ^ 1:
                    parent[other], orphans[orphaned], orphaned = _ORPHAN, other, orphaned + 1
            side[orphan] = 0
