"""Carrying the camera over a few frames that show nothing at all, at the speed that it had."""

from collections import deque

import numpy as np

from ..geometry.homography import centre_shift, misses, project
from ..geometry.points import corners, lengths, mil
from ..imaging.pyramid import Pyramid
from ..runtime.types import Homography, Size

_MOST_FRAMES = 6  # in a row: a fifth of a second, in which a hand hardly changes its speed
_REMEMBERED_STEPS = 7  # their median is taken, since the last few were tracked on little
_BRIGHTNESS_CHANGE = 0.1  # from one frame to the next; more is a fade or a cover
_JOLT, _TREMOR = 0.2, 5  # of the step, plus mil: more than a steady pan changes in a few frames


class ConstantVelocityModel:
    """Of a run of tracked frames."""

    def __init__(self, size: Size) -> None:
        self._size, self._steps = size, deque[Homography](maxlen=_REMEMBERED_STEPS)
        self._coasted, self._coarsest = 0, np.zeros((1, 1), np.float32)  # the latest frame, at the coarsest level

    def add(self, step: Homography, pyramid: Pyramid) -> None:
        """A step that was measured."""
        self._steps.append(step)
        self._coasted, self._coarsest = 0, pyramid.level(-1)

    @property
    def step(self) -> Homography | None:
        """The typical one of late, once there have been enough."""
        if len(self._steps) < _REMEMBERED_STEPS:
            return None
        shifts = np.array([complex(*centre_shift(step, self._size)) for step in self._steps])
        return self._steps[int(np.abs(shifts - shifts[:, None]).sum(axis=1).argmin())]

    def is_jolt(self, step: Homography | None) -> bool:
        """Whether a step takes any corner of the frame far from where the typical one does."""
        if step is None or (usual := self.step) is None:
            return False
        outline = corners(self._size)
        expected = project(usual, outline)
        slack = _JOLT * lengths(expected - outline) + _TREMOR * mil(self._size)
        return bool((misses(step, outline, expected) > slack).any())

    def may_coast(self, pyramid: Pyramid) -> bool:
        """Whether to take a frame to lie where predicted: not if too many have been, or if the light has changed."""
        before, self._coarsest = self._coarsest, pyramid.level(-1)
        self._coasted += 1
        change = abs(self._coarsest.mean() - before.mean())
        return bool(self._coasted <= _MOST_FRAMES and change < _BRIGHTNESS_CHANGE * before.mean())
