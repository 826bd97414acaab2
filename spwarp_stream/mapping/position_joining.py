"""Finishing a graph of frames with stated positions: every frame gets a place, and doubts are listed."""

import heapq
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..runtime.types import Array
from .graph import KeyframeGraph
from .links import guessed_link
from .position_hints import HINTS, PositionHints, should_match
from .stage import Stage, shift_between


class Doubts(NamedTuple):
    contradicted: list[int]  # frames that the pictures put elsewhere than their positions do
    unconfirmed: list[int]  # frames that have only their positions to go by, although they have detail


def join_by_positions(graph: KeyframeGraph, hints: PositionHints) -> Doubts | None:
    """None if no two frames match, so that the positions' unit is not known."""
    suspects = _retry(graph, hints, hints.fit(graph.links_of(graph.features)))
    graph.search_for(suspects, max(graph.scenes(), key=len)[0], is_clip=False)
    links = graph.links_of(graph.features)
    if (stage := hints.fit(links)) is None:
        return None
    ends = np.array([(link.source, link.target) for link in links])
    contradicted = _to_blame(ends, stage.contradictions(hints.steps(links)) > 1)
    main = max(graph.scenes(), key=len)
    unconfirmed = [index for index in suspects if graph.scene(index) is not main]
    if len(graph.scenes()) > 1:
        _guess_links(graph, hints, stage, set(contradicted))
    return Doubts(contradicted, unconfirmed)


def _retry(graph: KeyframeGraph, hints: PositionHints, stage: Stage | None) -> list[int]:
    """Match neighbours that are still apart, now that the stage is known. Returns the strays that should match."""
    suspects = set[int]()
    for index, features in graph.features.items() if len(graph.scenes()) > 1 else ():
        for other in hints.earlier_neighbours(index, stage):
            if graph.scene(other) is graph.scene(index):
                continue
            if (homography := hints.predicted(stage, other, index)) is None:
                strong = (len(graph.features[end].dense_corners.strong_points) for end in (other, index))
                suspects.update((other, index) * (min(strong) >= HINTS.ample_corners))
            elif links := hints.match(index, features, [other], graph.matcher, stage):
                graph.connect(links[0])
            elif hints.overlaps(homography, other, index) and should_match(graph.features[other], features, homography):
                suspects.update((other, index))
    main = max(graph.scenes(), key=len)
    return sorted(index for index in suspects if graph.scene(index) is not main)


def _to_blame(ends: Array, is_wrong: Array) -> list[int]:
    """The fewest frames that account for the wrong links. Of two alike, it is the one with fewer sound links."""
    totals, wrong, blamed = np.bincount(ends.ravel()).clip(1), ends[is_wrong], []
    while len(wrong):
        counts = np.bincount(wrong.ravel(), minlength=len(totals))
        blamed.append(int((counts + counts / totals / 2).argmax()))
        wrong = wrong[(wrong != blamed[-1]).all(axis=1)]
    return sorted(blamed)


def _guess_links(graph: KeyframeGraph, hints: PositionHints, stage: Stage, avoided: Collection[int]) -> None:
    """Each scene hangs on the rest by one link, over its shortest step. So a guess moves no frame that was matched."""
    frames, sizes, axes = list(hints.positions), hints.sizes, _own_axes(graph, hints, stage)
    tree, joined = KDTree(list(hints.positions.values())), set[int]()
    frontier: list[tuple[bool, float, int, int]] = []

    def reach_out(sources: list[int], count: int) -> None:
        joined.update(sources)
        distances, slots = tree.query([hints.positions[index] for index in sources], min(count, len(frames)))
        for source, own_distances, others in zip(sources, distances, np.take(frames, slots).tolist(), strict=True):
            for distance, target in zip(own_distances, others, strict=True):
                if target not in joined:
                    heapq.heappush(frontier, (source in avoided or target in avoided, distance, source, target))

    reach_out(max(graph.scenes(), key=len), HINTS.directions + 1)
    while len(joined) < len(frames):
        if not frontier:  # the rest lies apart
            reach_out(sorted(joined)[:: len(joined) // HINTS.candidates + 1], len(frames))
        *_, source, target = heapq.heappop(frontier)
        if target not in joined:
            own, turn = axes.setdefault(source, stage.pixels_from_units), np.eye(3)
            turn[:2, :2] = axes.setdefault(target, own) @ np.linalg.inv(own)
            centred = shift_between(own @ (hints.positions[target] - hints.positions[source]), sizes[source], (1, 1))
            homography = shift_between(np.zeros(2), (1, 1), sizes[target]) @ turn @ centred
            reach_out(list(graph.scene(target)), HINTS.directions + 1)
            graph.connect(guessed_link(source, target, homography, sizes))


def _own_axes(graph: KeyframeGraph, hints: PositionHints, stage: Stage) -> dict[int, Array]:
    """For frames that may head any way: the matrix from stated steps to each one's pixels, where its links tell."""
    votes = {}
    for index in () if stage.is_steady else filter(graph.links.get, graph.features):
        steps, is_source = hints.steps(graph.links[index]), [link.source == index for link in graph.links[index]]
        seen = steps.seen @ (1, 1j) * np.where(is_source, 1, np.exp(-1j * steps.turns))
        votes[index] = [np.vdot(steps.stated @ (1, down), seen) for down in (1j, -1j)]
    is_mirrored = bool(votes) and (hints.is_map or bool(np.abs(list(votes.values())).sum(axis=0).argmax()))
    turns = {index: stage.scale * np.exp(1j * np.angle(both[is_mirrored])) for index, both in votes.items()}
    mirror = (1, -1 if is_mirrored else 1)
    return {index: np.array([[z.real, -z.imag], [z.imag, z.real]]) * mirror for index, z in turns.items()}
