"""Which part of the lattice the picture shows. When a camera shifts and bares an edge, it closes in a little."""

from collections.abc import Sequence

import numpy as np

from ...render.crop import largest_rectangle
from ...runtime.types import Box
from ..lattice import Lattice, View
from ..painting import Layer, Viewport

_SLACK = 0.75  # nodes past a frame's border: repeating the border so far does not show
_SPARE = 1.25  # nodes that are given up beyond the need, so that the next small shift moves nothing
_LEAST_SHARE = 0.7  # of the picture's width: black corners are better than a closer view
_RATE = 0.2  # of the way to the new framing, per moment


class Framing:
    def __init__(self, lattice: Lattice, box: Box, views: Sequence[View]) -> None:
        """``views`` are as calibrated."""
        self._spacing, self._whole = lattice.spacing, lattice.viewport(box)
        self._pixels = np.array([box[2] - box[0] - 1, box[3] - box[1] - 1])  # from the first to the last
        self._shown = self._wanted = self._whole
        self._depth = np.max([view.depth for view in views], axis=0)
        self._is_ragged = not self._is_covered(self._whole)

    def place(self, views: Sequence[View]) -> None:
        self._depth = np.max([view.depth for view in views], axis=0)
        if self._is_ragged or self._is_covered(self._wanted):
            return
        left, top, right, bottom = largest_rectangle(self._depth > _SPARE - _SLACK)
        first, last = np.array([left, top]), np.array([right, bottom]) - 1
        step = min(*(last - first) / self._pixels, self._whole.step)
        if step >= _LEAST_SHARE * self._whole.step:
            centred = np.array(self._wanted[:2]) + self._pixels * (self._wanted.step - step) / 2
            x, y = centred.clip(first, last - self._pixels * step).tolist()
            self._wanted = Viewport(x, y, float(step))

    def next_viewport(self) -> Viewport:
        self._shown = Viewport(*(now + _RATE * (to - now) for now, to in zip(self._shown, self._wanted, strict=True)))
        return self._shown

    def surround(self, dtype: type) -> list[Layer]:
        """Black over what no camera sees, if the picture was not cropped to what they do."""
        if not self._is_ragged:
            return []
        nothing = np.zeros((3, *self._depth.shape), np.float32)
        return [Layer(np.zeros((2, 2, 3), dtype), nothing[:2], np.zeros(3), nothing, 0.5 - self._depth * self._spacing)]

    def _is_covered(self, viewport: Viewport) -> bool:
        first = np.array(viewport[:2])
        (left, top), (right, bottom) = np.rint([first, first + self._pixels * viewport.step]).astype(int).tolist()
        depth = self._depth[top : bottom + 1, left : right + 1]
        return bool(min(depth[[0, -1]].min(), depth[:, [0, -1]].min()) > -_SLACK)
