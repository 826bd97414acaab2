"""Watching the tracked frames for what is not the scene: things that move in it, and things fixed in the frame.

Every few frames a small copy is compared with the one before, warped by the scene's motion. That is
all that a plain pan pays.
"""

from bisect import bisect_left

import numpy as np

from ..features.differencing import CELL, UNSEEN, cell_residuals, warp_grey
from ..geometry.homography import inverted, project
from ..geometry.points import centre, corners, lengths, mil
from ..imaging.neighbourhoods import dilated, neighbour_sums
from ..imaging.pyramid import Pyramid
from ..imaging.resizing import resize_nearest
from ..runtime.types import GreyImage, Homography, Indices, Mask, Points, Size
from .fixed import Fixed, FixedEvidence

_LEVEL = 1  # of the tracking pyramid: about 240 x 135
_SAMPLE_SHIFT = 35  # mil between samples: more than a logo's strokes, and little enough that parallax stays small
_SAMPLE_FRAMES = 8  # at most between samples: a walker moves by his own width
_FIXED_SHIFT = 12  # mil: with less, what is fixed hardly differs from the scene
_PARALLAX_RANGE = -0.35, 1.0  # of the scene's shift: what far and near things may add to it
_LEAST_RESIDUAL = 7.0  # grey levels in a cell; noise and compression stay under it
_FEWEST_CELLS = 3  # touching each other
_ALERT_SAMPLES = 8  # a subject that stops or is hidden is expected back for this long
_MOST_IGNORED = 0.6  # of the frame: if more seems to move, matching needs it all the same
_FIXED_GROWTH = 1.5  # the fixed mask is worked out again once the samples have grown by this factor


class LayerWatch:
    def __init__(self) -> None:
        self._moving: dict[int, Mask] = {}  # by sample: its cells that move, if any do
        self._samples: list[int] = []
        self._alert = 0  # for how many more samples there is taken to be movement
        self.ignored: Mask | None = None  # the part of the frame that matching should leave out; of any size
        self._fixed: dict[Size, FixedEvidence] = {}
        self._fixed_mask: Mask | None = None
        self._fixed_samples = 0
        self._sample: GreyImage | None = None
        self._frame_from_sample, self._frames = np.eye(3), 0

    @property
    def movement(self) -> bool:
        """Whether the latest samples showed anything but the scene."""
        return self._alert > 0 or self.has_fixed

    @property
    def has_fixed(self) -> bool:
        return self._fixed_mask is not None

    def moving_around(self, index: int, reach: int) -> Mask:
        """What moved at the ``reach`` samples before and as many after a frame. The mask spans the frame."""
        after = bisect_left(self._samples, index)
        masks = [
            self._moving[sample]
            for sample in self._samples[max(after - reach, 0) : after + reach]
            if sample in self._moving
        ]
        return (
            np.any([mask for mask in masks if mask.shape == masks[-1].shape], axis=0)
            if masks
            else np.zeros((1, 1), bool)
        )

    def add(self, index: int, pyramid: Pyramid, size: Size, step: Homography | None) -> None:
        """``step`` is the scene's motion since the frame before, or None if that is not known."""
        if len(pyramid.levels) <= _LEVEL:
            return
        if step is None or self._sample is None:
            self.ignored = self._fixed_mask if size in self._fixed else None
        else:
            self._frame_from_sample, self._frames = step @ self._frame_from_sample, self._frames + 1
            outline = corners(size)
            shift = lengths(project(self._frame_from_sample, outline) - outline).min() / mil(size)
            if shift < _SAMPLE_SHIFT and self._frames < _SAMPLE_FRAMES:
                return
            self._compare(index, pyramid, size, self._sample, shift)
        self._sample, self._frame_from_sample, self._frames = pyramid.level(_LEVEL), np.eye(3), 0

    def fixed(self, size: Size) -> Fixed:
        """What is fixed in frames of that size, judged by all of them so far."""
        return Fixed.split(self._fixed[size].mask() if size in self._fixed else None)

    def _compare(self, index: int, pyramid: Pyramid, size: Size, sample: GreyImage, shift: float) -> None:
        image, (x, y) = pyramid.level(_LEVEL), pyramid.step
        frame_from_level = np.array([[x * 2**_LEVEL, 0, (x - 1) / 2], [0, y * 2**_LEVEL, (y - 1) / 2], [0, 0, 1]])
        sample_from_image = inverted(self._frame_from_sample @ frame_from_level) @ frame_from_level
        earlier = warp_grey(sample, sample_from_image)
        if shift > _FIXED_SHIFT:
            if size not in self._fixed:
                self._fixed[size] = FixedEvidence(image.shape)
            evidence = self._fixed[size]
            evidence.add(image, sample, earlier)
            if evidence.samples >= _FIXED_GROWTH * self._fixed_samples:
                self._fixed_mask, self._fixed_samples = evidence.mask(), evidence.samples
        middle = centre(image.shape[::-1])
        moving = _moving_cells(image, earlier, project(sample_from_image, middle) - middle)
        self._alert -= 1
        if moving.any():
            if not self._samples or self._samples[-1] in self._moving:  # once alone is a jolt, or a change of light
                self._alert = _ALERT_SAMPLES
            self._moving[index] = moving
        self._samples.append(index)
        self.ignored = self._fixed_mask
        if moving.any() and (around := dilated(moving, 1)).mean() < _MOST_IGNORED:
            around = resize_nearest(around, image.shape[::-1])
            self.ignored = around if self._fixed_mask is None else around | self._fixed_mask


def _moving_cells(image: GreyImage, earlier: GreyImage, shift: Points) -> Mask:
    """The cells that neither the scene's motion explains, nor parallax along it."""
    seen = earlier[::CELL, ::CELL] > UNSEEN
    ratios = (image[::CELL, ::CELL][seen] + 1) / (earlier[::CELL, ::CELL][seen] + 1)
    gain = np.median(ratios) if ratios.size else 1
    moving = (
        cell_residuals(image, earlier * np.float32(gain), _parallax_shifts(shift), _LEAST_RESIDUAL) > _LEAST_RESIDUAL
    )
    crowded = moving & (neighbour_sums(moving.astype(np.uint8)) >= _FEWEST_CELLS - 1)
    return moving & dilated(crowded, 1)


def _parallax_shifts(shift: Points) -> Indices:
    """Whole pixels along the scene's shift and one to either side of that, nearest first."""
    along = np.linspace(*_PARALLAX_RANGE, int(2 * lengths(shift)) + 2) * complex(*shift)
    shifts = np.unique(np.append(np.round(along), 0)[:, None] + (0, 1, -1, 1j, -1j))
    shifts = shifts[np.argsort(np.abs(shifts), kind="stable")]
    return np.column_stack([shifts.real, shifts.imag]).astype(np.int64)
