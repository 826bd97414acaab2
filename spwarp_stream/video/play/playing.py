"""A clip played on its panorama. One pass makes the scene without its subjects, and another lays each frame on it."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from ...errors import warn
from ...geometry.grid import Grid, lattice
from ...imaging.frame import Frame
from ...imaging.neighbourhoods import dilated
from ...imaging.pyramid import blur
from ...io.array_store import ArrayStore
from ...io.encoding import TimedImage
from ...io.masks import apply_mask
from ...io.source import names_files
from ...io.standard_input import is_dash
from ...options import Options
from ...pipeline.replay import ends_early, fitted
from ...runtime.types import Array, Pixels
from ...runtime.workers import Workers, serial_blas
from ...scene.layout_data import LayoutData
from ..clips import Clip, StoredFrame, quietly
from ..colour import match_to
from ..lattice import Lattice, View, usable_part
from ..painting import paint
from ..rig.overlaps import INSIDE, largest_gap
from .plate import PlacedFrame, Plate, clean_plate

_FEATHER = 12.0  # nodes from a frame's border to its full opacity: about an eighth of its height
_SUBJECT_FEATHER = 1.5  # nodes from a frame's border to a subject's full opacity: more would make a ghost
_SUBJECT_GAPS = 20.0, 40.0  # grey levels from the plate, between which a node turns into a subject's
_SUBJECT_SIGMA = 1.2  # nodes: smooths away the thin lines that misalignment leaves


class PanVideo:
    """Reads the source through when it is made, and then gives ``images``. Close it afterwards."""

    def __init__(self, source: Any, options: Options, layout: LayoutData) -> None:
        self.layout, self.expected = layout, len(layout.trajectory.shapes)
        with ExitStack() as stack:
            self._workers = stack.enter_context(closing(Workers(options.threads)))
            clip = stack.enter_context(closing(Clip(source, options)))
            self.sound, self.interval = clip.sound, clip.interval
            if _can_be_read_again(source):
                plate = clean_plate(quietly(self._placed(clip)), layout, self._workers)
                again = self._placed(stack.enter_context(closing(Clip(source, options))))
            else:
                kept: list[tuple[PlacedFrame, StoredFrame]] = []
                store = stack.enter_context(closing(ArrayStore()))
                plate = clean_plate(_keeping(self._placed(clip), kept, store), layout, self._workers)
                again = (placed._replace(frame=frame()) for placed, frame in kept)
            self.images = stack.enter_context(closing(self._images(again, plate)))
            self.close = stack.pop_all().close

    def _placed(self, clip: Clip) -> Iterator[PlacedFrame]:
        shapes, index = self.layout.trajectory.shapes, -1
        last = max(shapes)
        with closing(clip.frames(self._workers)) as frames:
            for index, (frame, time) in enumerate(frames):
                if index in shapes:
                    yield PlacedFrame(index, apply_mask(fitted(frame, shapes[index]), self.layout.mask), time)
                if index == last:
                    return
        raise ends_early(min(later for later in shapes if later > index))

    def _images(self, frames: Iterator[PlacedFrame], plate: Plate) -> Generator[TimedImage, None, None]:
        with serial_blas():
            stage = _Stage(self.layout, plate)
        trajectory = self.layout.trajectory
        if trajectory.has_pieces:
            warn("the camera travels past near things, so they slide against the panorama at the edges of each frame")
        for index, frame, time in frames:
            with serial_blas():
                grid = trajectory.grid(index)
                image = stage.show(frame, _unbent(grid) if trajectory.has_pieces else grid, self._workers)
            yield TimedImage(image, time)


def _unbent(grid: Grid) -> Grid:
    """The median similarity among the cells. A strip's grid follows each depth, which would smear a whole frame."""
    regular, bent = (vertices @ (1, 1j) for vertices in (lattice(grid.size, grid.cells), grid.vertices))

    def median(values: Array) -> complex:
        return complex(np.median(values.real), np.median(values.imag))

    factor = median(np.concatenate([np.diff(bent, axis=k) / np.diff(regular, axis=k) for k in (0, 1)], axis=None))
    placed = factor * regular + median(bent - factor * regular)
    return Grid(grid.size, np.dstack([placed.real, placed.imag]))


def _can_be_read_again(source: Any) -> bool:
    if names_files(source):
        return not any(map(is_dash, source if isinstance(source, list | tuple) else [source]))
    return isinstance(source, Sequence | np.ndarray)


def _keeping(
    frames: Iterator[PlacedFrame], kept: list[tuple[PlacedFrame, StoredFrame]], store: ArrayStore
) -> Iterator[PlacedFrame]:
    for placed in frames:
        stored = StoredFrame(placed.frame, store)
        kept.append((placed._replace(frame=stored.empty), stored))
        yield placed


class _Stage:
    def __init__(self, layout: LayoutData, plate: Plate) -> None:
        self._box, self._fixed, self._format = layout.box, plate.fixed, plate.format
        self._backdrop = self._format.paintable(plate.image)
        self._lattice = Lattice.over(layout.box, layout.trajectory.grids.values())
        whole = Grid.sample(lambda points: points + layout.box[:2], plate.mask.shape[::-1], (2, 2))
        view = View(self._lattice, whole)
        self._colours = view.colours(self._backdrop, self._format.stretch)
        self._seen = view.reach if plate.mask.all() else View(self._lattice, whole, plate.mask).depth > 0

    def show(self, frame: Frame, grid: Grid, workers: Workers) -> Pixels:
        part, window = self._lattice.around(grid)
        view = View(part, grid, usable_part(frame, self._fixed.get(frame.size)))
        pixels, behind = self._format.paintable(frame.decode()), self._colours[:, window[0], window[1]]
        colours, seen = view.colours(pixels, self._format.stretch), self._seen[window]
        gains, offsets = np.ones(3, np.float32), np.zeros_like(colours)
        if not self._format.keeps_values:
            gains, offsets = match_to(behind, colours, seen & (view.depth > INSIDE))
        gaps = largest_gap(np.minimum(colours * gains[:, None, None] + offsets, 255) - behind) * view.reach
        picture = self._backdrop.copy()
        layer = view.layer(pixels, gains, offsets / np.float32(self._format.stretch), _opacity(view.depth, gaps) * seen)
        paint(picture, [layer], part.viewport(self._box), workers)
        return self._format.finished(picture)


def _opacity(depth: Array, gaps: Array) -> Array:
    """The scene fades in over a wide border, so that no edge shows, and a subject over a narrow one."""
    low, high = _SUBJECT_GAPS
    is_subject = blur(dilated(((blur(gaps, _SUBJECT_SIGMA) - low) / (high - low)).clip(0, 1), 2), _SUBJECT_SIGMA)
    wide, narrow = ((depth / width).clip(0, 1) for width in (_FEATHER, _SUBJECT_FEATHER))
    wide = wide * wide * (3 - 2 * wide)
    return np.asarray(wide + is_subject * (narrow - wide))
