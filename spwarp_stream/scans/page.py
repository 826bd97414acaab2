"""Which keyframe each part of a scrolled page is taken from, so that what is fixed on the screen does not repeat."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..imaging.neighbourhoods import dilated
from ..imaging.resizing import grey
from ..render.patchwork import CELL, at_points
from ..runtime.types import Array, Mask, Points, Size
from ..scene.keyframe_image import KeyframeImage

_EDGE = 5  # grey levels across two pixels: as faint as a card or a button on its page
DIFFERENT = 10  # grey levels between two views of a place, beyond the range of its neighbours
_MIN_EDGES = 3  # in a line, for it to say anything
_NOISE_SHARE = 0.1  # of an average row's edges that scroll: as many in a bar may be compression's
_PAGE_SHARE = 0.5  # of a line's edges that must scroll for it to be page
_MARGIN = 2  # cells around what is not page, for its shadow and its ringing
_FADE = 1.5 * CELL  # pixels: how far a cell's owner shows from its middle, and some to spare
_MIN_PLAIN = 0.7  # of a side bar's pixels that have their line's usual colour, for that colour to continue it well
_MIN_CONSTANCY = 0.8  # of the keyframes, in which a cell shows the same thing if that is fixed on the screen
_SCROLL_BAR_CELLS = 8  # from either side of the frame
_VOTERS = 3  # keyframes on either side that a keyframe is compared with
# Costs, in frame lengths. Each outweighs those before it, and the distance from the slit.
_OUTVOTED, _BLAMED, _BAR, _UNUSABLE = 1, 2, 4, 8


@dataclass(frozen=True)
class PageLayout:
    """Arrays have the scroll along their first axis, whichever way it runs on the screen."""

    axis: int
    size: Size
    window: tuple[int, int]  # the rows between the bars
    slit: float  # the row at which a keyframe is best used
    columns: tuple[int, int]  # between the side bars, which lie along the page and do not scroll
    plain_columns: tuple[int, int]  # the same, with the side bars that are mostly of one colour
    penalties: Mapping[int, Array]  # by keyframe, for each cell
    first: int  # the keyframes at the two ends of the page
    last: int

    def cost(self, keyframe: int, points: Points) -> Array:
        along, across, length = points[..., self.axis], points[..., 1 - self.axis], self.size[self.axis]
        penalties = self.penalties[keyframe]
        cost = np.abs(along - self.slit) / length
        cost += at_points(penalties if self.axis else penalties.T, points, self.size)
        before, after = along < self.window[0] + _FADE, along > self.window[1] - _FADE
        cost += _BAR * (before | after)
        # Side bars are shown once. Further on they have no owner, until the last frame's bar runs across them.
        beside = (across.clip(0) < self.columns[0]) | (
            across.clip(None, self.size[1 - self.axis] - 1) >= self.columns[1]
        )
        shown = (keyframe == self.first) & (along < self.window[1]) | (keyframe == self.last) & (
            along >= self.window[1]
        )
        return np.where(beside, np.where(shown, 0, np.inf), cost)


def analyse_page(images: Mapping[int, KeyframeImage], positions: Mapping[int, int], axis: int) -> PageLayout:
    """``positions`` are the keyframes' along the page, in pixels."""
    order = sorted(positions, key=positions.__getitem__)
    size = images[order[0]].pixels().shape[1::-1]
    length, width = size[axis], size[1 - axis]
    cells = -(-length // CELL), -(-width // CELL)
    views: dict[int, Array] = {}

    def view(keyframe: int) -> Array:
        if keyframe not in views:
            if len(views) > _VOTERS:
                del views[next(iter(views))]
            image = np.rint(grey(images[keyframe].pixels(), size)).astype(np.int16)
            views[keyframe] = image if axis else np.ascontiguousarray(image.T)
        return views[keyframe]

    rows, changes = np.zeros((2, length), np.int64), np.zeros(cells, np.int32)
    for a, b in pairwise(order):
        rows += _count_edges(view(a), view(b), positions[b] - positions[a], by_row=True)
        changes += _any_in_cell(np.abs(view(a) - view(b)) > DIFFERENT)
    window = _page_span(rows, max(_MIN_EDGES, _NOISE_SHARE * rows[0].mean()))

    votes = {keyframe: np.zeros((2, *cells), np.int8) for keyframe in order}  # against, and all
    columns, ink, inside = np.zeros((2, width), np.int64), {}, slice(*window)
    views.clear()
    for number, a in enumerate(order):
        ink[a] = _ink(view(a), window)
        for b in order[number + 1 : number + 1 + _VOTERS]:
            if (shift := positions[b] - positions[a]) < window[1] - window[0] - 2:
                _vote(view(a), view(b), shift, window, votes[a], votes[b])
                if b == order[number + 1]:
                    columns += _count_edges(view(a)[inside], view(b)[inside], shift, by_row=False)
    between = _between_side_bars(columns, _page_span(columns, _MIN_EDGES))
    inked = np.mean([count > 0 for count in ink.values()], axis=0) >= _MIN_CONSTANCY
    fixed = inked & (changes <= (1 - _MIN_CONSTANCY) * (len(order) - 1))
    fixed[: -(-window[0] // CELL)] = fixed[window[1] // CELL :] = False
    fixed = dilated(fixed, 2 * _MARGIN)
    penalties = {k: _penalties(votes[k], fixed, ink[k], images[k], axis) for k in order}
    plain = _with_plain_sides(view(order[0]), between)
    return PageLayout(axis, size, window, sum(window) / 2, between, plain, penalties, order[0], order[-1])


def _count_edges(a: Array, b: Array, shift: int, by_row: bool) -> Array:
    """For each row or column of two frames: how many of the edges in their overlap scroll, and how many there are."""
    edges = [np.pad(image[2:] - image[:-2], ((1, 1), (0, 0))) for image in (a, b)]
    counts = np.zeros((2, a.shape[0 if by_row else 1]), np.int64)
    ahead, behind = slice(shift, None), slice(0, max(len(a) - shift, 0))
    gaps = np.abs(edges[0][ahead] - edges[1][behind])
    for own, rows in zip(edges, (ahead, behind), strict=True):
        strength = np.abs(own[rows])
        found = strength > _EDGE
        # Half of an edge is enough, since a shift between two pixels spreads it over both.
        for count, marked in zip(counts, (found & (2 * gaps <= strength), found), strict=True):
            count[rows if by_row else slice(None)] += marked.view(np.uint8).sum(axis=int(by_row), dtype=np.int32)
    return counts


def _page_span(counts: Array, least: float) -> tuple[int, int]:
    """From the first line of the page to past its last. Such a line has at ``least`` so many edges that scroll."""
    scrolling, edges = counts
    page = np.flatnonzero((scrolling >= least) & (scrolling > _PAGE_SHARE * edges))
    return (int(page[0]), int(page[-1]) + 1) if len(page) else (0, len(edges))


def _between_side_bars(counts: Array, page: tuple[int, int]) -> tuple[int, int]:
    """A side bar begins halfway from the page to the first line whose edges do not scroll."""
    fixed = np.flatnonzero((counts[1] >= _MIN_EDGES) & (counts[0] <= _PAGE_SHARE * counts[1]))
    before, after = fixed[fixed < page[0] - CELL], fixed[fixed >= page[1] + CELL]
    first = (int(before[-1]) + page[0]) // 2 if len(before) else 0
    return first, (int(after[0]) + page[1]) // 2 if len(after) else counts.shape[1]


def _with_plain_sides(image: Array, between: tuple[int, int]) -> tuple[int, int]:
    def is_plain(side: Array) -> bool:
        return not side.size or (np.abs(side - np.median(side, axis=0)) < DIFFERENT).mean() >= _MIN_PLAIN

    before, after = image[:, : between[0]], image[:, between[1] :]
    return 0 if is_plain(before) else between[0], image.shape[1] if is_plain(after) else between[1]


def _vote(a: Array, b: Array, shift: int, window: tuple[int, int], votes_a: Array, votes_b: Array) -> None:
    """Each of two frames votes on the other's cells that it sees between the bars."""
    in_a, in_b = slice(window[0] + shift, window[1]), slice(window[0], window[1] - shift)
    differs = _outside_range(a[in_a], b[in_b]) | _outside_range(b[in_b], a[in_a])
    for votes, rows in ((votes_a, in_a), (votes_b, in_b)):
        against = _any_in_cell(np.pad(differs, ((rows.start % CELL, 0), (0, 0))))
        cells = votes[:, rows.start // CELL :][:, : len(against)]
        cells[0] += dilated(against, _MARGIN)
        cells[1] += 1


def _outside_range(a: Array, b: Array) -> Mask:
    """Where ``a`` is unlike ``b`` and its neighbours along the scroll."""
    padded = np.pad(b, ((1, 1), (0, 0)), "edge")
    low, high = (pick(pick(padded[:-2], padded[2:]), b) for pick in (np.minimum, np.maximum))
    return np.asarray((a < low - DIFFERENT) | (a > high + DIFFERENT))


def _ink(image: Array, window: tuple[int, int]) -> Array:
    """How many pixels of each cell are not of their column's usual value."""
    paper = np.median(image[window[0] : window[1] : CELL], axis=0).astype(np.int16)
    return _count_in_cell(np.abs(image - paper) > DIFFERENT)


def _penalties(votes: Array, fixed: Mask, ink: Array, image: KeyframeImage, axis: int) -> Array:
    """Of two views that disagree, the one to blame shows something that never moves, or a scroll bar's long stroke."""
    against, voters = votes
    stroke = np.lib.stride_tricks.sliding_window_view(np.pad(ink, ((_MARGIN,) * 2, (0, 0))), 2 * _MARGIN + 1, axis=0)
    stroke = stroke.min(axis=2) >= CELL**2 / 2
    stroke[:, _SCROLL_BAR_CELLS:-_SCROLL_BAR_CELLS] = False
    blamed = (against > 0) & (fixed | dilated(stroke, 2 * _MARGIN))
    penalties = (_OUTVOTED * (2 * against > voters) + _BLAMED * blamed).astype(np.int8)
    return np.maximum(penalties, masked_penalties(image, axis))


def masked_penalties(image: KeyframeImage, axis: int) -> Array:
    if not image.valid:
        return np.zeros((1, 1), np.int8)
    masked = ~image.valid()
    return np.asarray(_any_in_cell(masked if axis else masked.T) * np.int8(_UNUSABLE))


def _any_in_cell(marked: Mask) -> Mask:
    return np.asarray(_count_in_cell(marked) > 0)


def _count_in_cell(marked: Mask) -> Array:
    padded = np.pad(marked, [(0, -side % CELL) for side in marked.shape]).view(np.uint8)
    rows = padded.reshape(-1, CELL, padded.shape[1]).sum(axis=1, dtype=np.uint8)
    return np.asarray(sum(rows[:, column::CELL] for column in range(CELL)))
