"""Screens that draw layers over each other: a chat over its wallpaper, or a game's level before a slower backdrop.

Drawn layers move by whole pixels and keep their values, which no camera's frames do. The fastest layer is in front.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..imaging.frame import Frame
from ..runtime.types import Array
from ..scene.record import FrameRecord


@dataclass(frozen=True)
class DrawnOptions:
    samples: int = 300  # runs of pixels that are looked up
    run: int = 8  # pixels across the scroll
    edge: int = 16  # grey levels within a run, and against the row before: a flat run would match anywhere
    same: int = 3  # grey levels by which a pixel may differ, as after light compression
    layer_share: float = 0.15  # of the changed runs that a shift leaves in view, to be a layer
    fewest_runs: int = 12  # likewise: look-alike letters give fewer
    explained: float = 0.4  # of the changed runs; the rest may be wallpaper that has been uncovered
    span: float = 0.6  # of the rows that changed, which a layer reaches over: a sprite is no layer
    most_layers: int = 3
    wallpaper_span: float = 0.75  # of both sides, that the runs which stay reach over: a logo or a subject spans less
    plain_page: float = 0.93  # of the changed runs: if a shift explains more, it uncovers nothing
    whole_pixel: float = 0.15  # pixels from a whole shift along one axis, for a track to lie on a drawn layer
    drawn_tracks: float = 0.75  # of the tracks
    still_edges: float = 0.04  # of the edges of two screenshots, that stay where they are: its bars


DRAWN = DrawnOptions()
_LONGEST_SIDE = 600  # runs are drawn from a lattice of about this many rows and columns at most


class DrawnShift(NamedTuple):
    pixels: int  # how much further along the front layer the later frame is
    has_backdrop: bool  # whether something else shows between the front layer's parts


def may_be_drawn(before: FrameRecord, record: FrameRecord) -> bool:
    """By what is measured anyway: tracks in several layers on whole pixels, or screenshots with edges that stay."""
    if before.size != record.size:
        return False
    tracks = record.tracks
    if record.step is None:
        a, b = (each.pyramid.level(0)[::4] for each in (before, record))
        edges = np.abs(np.diff(b)) > DRAWN.edge
        return bool(np.count_nonzero(edges & (a == b)[:, 1:]) > DRAWN.still_edges * np.count_nonzero(edges))
    if not record.is_layered:
        return False
    flow = (tracks.points - tracks.anchored)[tracks.found]
    is_whole = (np.abs(flow - flow.round()).max(axis=1) < DRAWN.whole_pixel) & (np.abs(flow).min(axis=1) < 1 / 2)
    return bool(is_whole.mean() > DRAWN.drawn_tracks)


def drawn_shift(before: Frame, after: Frame, axis: int) -> DrawnShift | None:
    """Each run of pixels votes for the shifts at which the earlier frame has the same values."""
    a, b = (_along_first_axis(frame, axis) for frame in (before, after))
    rows, columns = _edge_runs(b)
    runs, in_place = (image[rows[:, None], columns].astype(np.int16) for image in (b, a))
    stays = np.abs(runs - in_place).max(axis=1, initial=0) <= DRAWN.same
    changed = np.flatnonzero(~stays)
    if len(changed) < DRAWN.fewest_runs:
        return None
    between = (rows >= rows[changed[0]]) & (rows <= rows[changed[-1]])
    changed = changed[:: len(changed) // DRAWN.samples + 1]
    # With the row before, since pixel art has every row twice.
    candidates, above = a[:, columns[changed]], b[rows[changed, None] - 1, columns[changed]].astype(np.int16)
    matches = np.zeros((len(changed), len(a)), bool)
    matches[:, 1:] = (
        np.maximum(np.abs(candidates[1:] - runs[changed]), np.abs(candidates[:-1] - above)).max(axis=2) <= DRAWN.same
    ).T
    layers = _layers(matches, rows[changed], rows[between].max())
    if sum(layers.values()) < DRAWN.explained:
        return None
    direction = np.sign(next(iter(layers)))
    front = max(layers, key=lambda shift: shift * direction)
    kept = stays & between
    spans = (
        (np.ptp(rows[kept]) / (np.ptp(rows[between]) + 1), np.ptp(columns[kept]) / b.shape[1]) if kept.any() else [0]
    )
    has_wallpaper = min(spans) > DRAWN.wallpaper_span and sum(layers.values()) < DRAWN.plain_page
    return DrawnShift(front, len(layers) > 1 or bool(has_wallpaper))


def _along_first_axis(frame: Frame, axis: int) -> Array:
    plane = frame.luma[..., frame.luma.shape[2] // 2]
    plane = plane if plane.dtype == np.uint8 else plane >> 8
    return np.asarray(plane if axis else plane.T)


def _edge_runs(image: Array) -> tuple[Array, Array]:
    """(N,) rows in ascending order, and (N, run) columns."""
    stride = len(image) // _LONGEST_SIDE + 1
    width = image.shape[1] // DRAWN.run * DRAWN.run
    runs, above = image[1::stride, :width], image[:-1:stride, :width]
    runs, above = (each.reshape(len(each), -1, DRAWN.run).astype(np.int16) for each in (runs, above))
    rows, blocks = np.nonzero((np.ptp(runs, axis=2) > DRAWN.edge) & (np.abs(runs - above).max(axis=2) > DRAWN.edge))
    return rows * stride + 1, blocks[:, None] * DRAWN.run + np.arange(DRAWN.run)


def _layers(matches: Array, rows: Array, last_row: int) -> dict[int, float]:
    """By shift, the largest first: its share of the runs. Each run counts once, so a repeat of a tile is no layer."""
    length, layers = matches.shape[1], dict[int, float]()
    runs, sources = np.nonzero(matches)
    shifts = sources - rows[runs]
    for _ in range(DRAWN.most_layers):
        votes = np.bincount(shifts + length, minlength=2 * length)
        shift = int(votes.argmax()) - length
        share = votes.max() / max(np.count_nonzero((rows + shift >= rows[0]) & (rows + shift <= last_row)), 1)
        if votes.max() < DRAWN.fewest_runs or share < DRAWN.layer_share:
            break
        if np.ptp(rows[runs[shifts == shift]]) + abs(shift) > DRAWN.span * (last_row - rows[0]):
            layers[shift] = float(share)
        is_open = ~np.isin(runs, runs[shifts == shift])
        runs, shifts = runs[is_open], shifts[is_open]
    return layers
