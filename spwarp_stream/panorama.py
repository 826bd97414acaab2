"""The result: a picture, and the layout that says where every frame went."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from .errors import InputError
from .geometry.grid import Grid, as_points
from .imaging.frame import Frame, Metadata, UnreadableFrame
from .io.gpano import gpano_xmp
from .io.masks import apply_mask
from .io.output import write_picture
from .io.source import Source
from .options import Blend, Options, require_choice
from .pipeline.keyframe_store import KeyframeStore
from .pipeline.layout_data import LayoutData, read_layout, write_layout
from .render.compositor import PlacedFrames, SeamLabels
from .render.compositors import BLENDS, CopyCompositor
from .runtime.timing import StageTimer
from .runtime.types import AnyPath, Array
from .runtime.workers import Workers, serial_blas


class Layout:
    """A panorama's geometry without its pixels. Get one from ``Panorama.layout`` or ``Layout.load``."""

    def __init__(self, plan: LayoutData) -> None:
        self._plan = plan

    def save(self, path: AnyPath) -> None:
        write_layout(self._plan, path)

    @classmethod
    def load(cls, path: AnyPath) -> "Layout":
        return cls(read_layout(path))

    def render(
        self, source: Any, *, blend: Blend | None = None, labels: bool = False, threads: int | None = None
    ) -> "Panorama":
        """Put other frames of the same sizes, in the same order, where the first ones went.

        With ``labels``, each pixel is copied from one frame, along the first picture's seams.
        """
        require_choice("labels", labels, (True, False))
        plan = self._plan
        options = Options(blend=blend or plan.blend, start=plan.times[0], end=plan.times[1], threads=threads)
        # The layout has passed the limits once already.
        pixels = max((w + 2 * x) * (h + 2 * y) for (w, h), (x, y) in plan.shapes.values())
        options = replace(options, max_megapixels=max(options.max_megapixels, 4 * pixels / 1e6 + 1))
        with closing(Workers(threads)) as workers, closing(KeyframeStore()) as album, serial_blas():
            with closing(
                Source(source, options, labels, times_optional=True).frames(workers, lambda frame: frame)
            ) as frames:
                for index, frame in zip(range(max(plan.grids) + 1), frames, strict=False):
                    if index in plan.grids:
                        album.add(index, apply_mask(self._fitted(index, frame), plan.mask), convert=not labels)
            if missing := plan.grids.keys() - album.pictures.keys():
                raise InputError(f"the layout needs frame {min(missing)}, but the source ends before it")
            keyframes = list(plan.grids)
            compositor = (
                CopyCompositor(SeamLabels(plan.owners, plan.owners_factor)) if labels else BLENDS[options.blend]
            )
            placed = PlacedFrames(plan.grids, album.pictures, plan.canvas, album.dtype(keyframes))
            made = compositor.compose(placed, plan.box, workers, StageTimer())
            return Panorama(made.image, made.mask, self, album.metadata(keyframes))

    def _fitted(self, index: int, frame: Frame | UnreadableFrame) -> Frame:
        if isinstance(frame, UnreadableFrame):
            raise InputError(frame.reason)
        (width, height), bars = self._plan.shapes[index]
        expected = width + 2 * bars[0], height + 2 * bars[1]
        if frame.size != expected:
            raise InputError(
                f"{frame.name} is {frame.size[0]} x {frame.size[1]}, "
                f"but the layout was made for {expected[0]} x {expected[1]}"
            )
        return frame.without_bars(bars)


class Panorama:
    """A stitched picture. Coordinates are x, y in upright full-size pixels, with centres on integers."""

    def __init__(self, image: Array, mask: Array, layout: Layout, metadata: Metadata) -> None:
        self.image = image
        """(H, W, 3) RGB, or (H, W) for grey input, in the input's dtype."""
        self.mask = mask
        """(H, W) bool, true where a frame covers the pixel."""
        self.layout = layout
        self.frames = sorted(layout._plan.shapes)
        """Indices of all input frames that have a place."""
        self.keyframes = sorted(layout._plan.grids)
        """Indices of the frames that the geometry and the picture rest on."""
        self.dropped: Mapping[int, str] = dict(layout._plan.dropped)
        """Why each other frame has no place."""
        self._plan, self._metadata = layout._plan, metadata

    def to_panorama(self, index: int, points: Any) -> Array:
        """(N, 2) points of frame ``index`` to their places in ``image``."""
        grid = self._grid(index)
        landed = grid(as_points(points) - self._plan.shapes[index][1])
        if grid.period:
            landed[:, 0] = (landed[:, 0] + 0.5) % grid.period - 0.5
        return np.asarray(landed - self._plan.box[:2]).reshape(np.shape(points))

    def to_frame(self, index: int, points: Any) -> Array:
        """The inverse. It extends a tenth of a frame past the border, and is NaN beyond."""
        found = self._grid(index).inverse(as_points(points) + self._plan.box[:2])
        return np.asarray(found + self._plan.shapes[index][1]).reshape(np.shape(points))

    def save(self, path: AnyPath) -> None:
        """Write a JPEG, PNG, WebP or TIFF file, by extension."""
        plan, xmp = self._plan, None
        if plan.sphere:
            xmp = gpano_xmp(self.mask.shape[::-1], plan.sphere[0], plan.sphere[1] - plan.box[1])
        write_picture(path, self.image, self.mask, self._metadata, xmp)

    def __repr__(self) -> str:
        height, width = self.mask.shape
        return f"<Panorama {width} x {height} on a {self._plan.projection}, from {len(self.frames)} frames>"

    def _grid(self, index: int) -> Grid:
        plan = self._plan
        if index in plan.grids:
            return plan.grids[index]
        if index in plan.ties:
            return plan.ties[index].grid(plan.shapes[index][0], plan.grids)
        raise InputError(f"frame {index} has no place: {plan.dropped.get(index, 'there is no such frame')}")
