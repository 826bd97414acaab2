"""Watching the tracked frames for what is not the scene: things that move in it, and things fixed in the frame.

Every few frames a small copy is compared with an earlier one, warped by the scene's motion. That is
all that a plain pan pays.
"""

import math
from bisect import bisect_left
from collections.abc import Container
from functools import lru_cache

import numpy as np

from ..features.differencing import CELL, cell_residuals, warp_grey
from ..features.extraction import PreparedFrame
from ..geometry.homography import centre_shift, inverted, misses, project
from ..geometry.points import centre, corners, lengths, mil
from ..imaging.neighbourhoods import closed, dilated, neighbour_sums
from ..imaging.pyramid import Pyramid
from ..imaging.resizing import resize_nearest
from ..runtime.types import GreyImage, Homography, Indices, Mask, Points, Size
from ..scene.overlay_masks import OverlayMasks
from ..scene.record import FrameRecord
from .overlays import OverlayDetector, split_masks

_LEVEL = 1  # of the tracking pyramid, in which movement is looked for: about 240 x 135
_SAMPLE_SHIFT = 35  # mil between samples: more than a logo's strokes, and little enough that parallax stays small
_SAMPLE_FRAMES = 8  # at most between samples: a walker moves by his own width
_QUIET_SAMPLES = 8  # that show nothing, after which only every other one is compared
_FIXED_SHIFT = 12  # mil: with less, what is fixed hardly differs from the scene
_PARALLAX_RANGE = -0.35, 1.0  # of the scene's shift: what far and near things may add to it
_LEAST_RESIDUAL = 6.0  # grey levels in a cell; noise and compression stay under it
_CAPTION_SHIFT = 6  # pixels of the level: with less, the far distance stays put too
_FEWEST_CELLS = 3  # touching each other
_ALERT_SAMPLES = 8  # a subject that stops or is hidden is expected back for this long
_FOLLOWED_SAMPLES, _FOLLOWED_SHARE = 12, 0.7  # for about half a frame of travel, in most of its samples
_FEWEST_FOLLOWED = 10  # tracks
_FOLLOWED_MOTION = 0.3  # of the scene's motion; a layer that moves more may be the far distance
_OUTSKIRTS = 0.2  # of the frame, at each side: near leaves and the ground pass there all the time
_GAP = 2  # cells: plain parts of a subject, up to twice this wide, are ignored with the rest
_MOST_IGNORED = 0.8  # of the frame: if more seems to move, matching needs it all the same


class LayerWatch:
    def __init__(self) -> None:
        self.has_fixed = False  # by the evidence so far
        self._fixed: dict[Size, OverlayDetector] = {}
        self._followed: Mask | None = None  # cells in which something keeps moving
        self._compared: list[int] = []  # frames
        self._moving: dict[int, Mask] = {}  # by those of them in which any cells move
        self._alert = 0  # for how many more samples there is taken to be movement
        self._quiet = 0  # samples since one showed any
        self._sample: Pyramid | None = None
        self._frame_from_sample, self._frames = np.eye(3), 0

    @property
    def movement(self) -> bool:
        """Whether the latest samples showed anything but the scene."""
        return self._alert > 0 or self.has_fixed

    def mark(self, prepared: PreparedFrame) -> None:
        """Tell the next frame which of its parts matching should leave out."""
        pyramid, size = prepared.pyramid, prepared.frame.size
        if size not in self._fixed and len(pyramid.levels) > _LEVEL:
            self._fixed[size] = OverlayDetector(pyramid.level(0))
        detector, followed = self._fixed.get(size), self._followed
        fixed, rim = (detector.recent_mask, detector.rim) if detector else (None, None)
        self.has_fixed = fixed is not None
        if fixed is None or followed is None:
            prepared.ignore(followed if fixed is None else fixed, rim)
        else:
            prepared.ignore(fixed | resize_nearest(followed, fixed.shape[::-1]), rim)

    def add(self, index: int, pyramid: Pyramid, size: Size, step: Homography | None) -> None:
        """After ``mark``. ``step`` is the scene's motion since the frame before, or None if that is not known."""
        if len(pyramid.levels) <= _LEVEL:
            return
        if step is None or self._sample is None:
            self._followed = None
            self._fixed[size].check_aperture(pyramid.level(0))
        else:
            self._frame_from_sample, self._frames = step @ self._frame_from_sample, self._frames + 1
            shift = math.hypot(*centre_shift(self._frame_from_sample, size)) / mil(size)
            if shift < _SAMPLE_SHIFT and self._frames < _SAMPLE_FRAMES:
                return
            self._quiet += 1
            if self._quiet <= _QUIET_SAMPLES or self._quiet % 2:
                self._compare(index, pyramid, size, self._sample)
        self._sample, self._frame_from_sample, self._frames = pyramid, np.eye(3), 0

    def ignore_followed(self, record: FrameRecord) -> None:
        """A subject that stays in view while the scene goes by. Tracks tell it from the scene sooner than pixels do."""
        tracks, pyramid = record.tracks, record.pyramid
        if len(pyramid.levels) <= _LEVEL or not (record.is_complete and record.is_layered):
            return
        moved = lengths(tracks.points - tracks.anchored)
        points = tracks.points[
            tracks.found & tracks.foreign & (moved < _FOLLOWED_MOTION * moved[tracks.in_scene].mean())
        ]
        if len(points) >= _FEWEST_FOLLOWED:
            height, width = pyramid.level(_LEVEL).shape
            cells = np.zeros((height // CELL + 1, width // CELL + 1), bool)
            x, y = (points / pyramid.step / (CELL << _LEVEL)).astype(int).T
            cells[y.clip(0, len(cells) - 1), x.clip(0, cells.shape[1] - 1)] = True
            self._ignore(cells)

    def moving_around(self, index: int, reach: int) -> Mask:
        """What moved at the ``reach`` samples before a frame and as many after. The mask spans the frame."""
        after = bisect_left(self._compared, index)
        masks = [self._moving[i] for i in self._compared[max(after - reach, 0) : after + reach] if i in self._moving]
        if not masks:
            return np.zeros((1, 1), bool)
        return np.asarray(np.any([mask for mask in masks if mask.shape == masks[-1].shape], axis=0))

    def saw_followed_subject(self, frames: Container[int]) -> bool:
        """Whether movement stayed at one place, away from the borders. What parallax leaves goes by with the scene."""
        compared = [index for index in self._compared if index in frames]
        length = min(_FOLLOWED_SAMPLES, len(compared))
        for start in range(0, len(compared) - length + 1, _FOLLOWED_SAMPLES // 3):
            masks = [dilated(self._moving[i], 1) for i in compared[start : start + length] if i in self._moving]
            if len(masks) > _FOLLOWED_SHARE * length and len({mask.shape for mask in masks}) == 1:
                rows, columns = (int(_OUTSKIRTS * side) + 1 for side in masks[0].shape)
                if np.sum(masks, axis=0)[rows:-rows, columns:-columns].max(initial=0) > _FOLLOWED_SHARE * length:
                    return True
        return False

    def fixed(self, size: Size) -> OverlayMasks:
        """What is fixed in frames of that size, judged by all of them so far."""
        return split_masks(self._fixed[size].mask() if size in self._fixed else None)

    def _compare(self, index: int, pyramid: Pyramid, size: Size, sample: Pyramid) -> None:
        fixed, outline = self._fixed[size], corners(size)
        fixed.check_aperture(pyramid.level(0))
        moved = misses(self._frame_from_sample, outline, outline).min() > _FIXED_SHIFT * mil(size)
        if moved and fixed.wants_sample():
            fixed.add(
                pyramid.level(0), sample.level(0), warp_grey(sample.level(0), self._sample_from_frame(pyramid, 0))
            )
        image, earlier, step = pyramid.level(_LEVEL), sample.level(_LEVEL), self._sample_from_frame(pyramid, _LEVEL)
        middle = centre(image.shape[::-1])
        moving = _moving_cells(image, earlier, warp_grey(earlier, step), project(step, middle) - middle)
        self._alert, self._followed = self._alert - 1, None
        if moving is not None:
            # Once alone is a jolt or a change of light, but the start of a clip cannot wait to be sure.
            before = self._moving.get(self._compared[-1]) if self._compared else moving
            self._moving[index], self._quiet = moving, 0
            if before is not None and before.shape == moving.shape:
                self._alert, lasting = _ALERT_SAMPLES, moving & dilated(before, 1)
                self._ignore(lasting)
        self._compared.append(index)

    def _sample_from_frame(self, pyramid: Pyramid, level: int) -> Homography:
        """In pixels of that level."""
        x, y = pyramid.step
        frame_from_level = np.array([[x * 2**level, 0, (x - 1) / 2], [0, y * 2**level, (y - 1) / 2], [0, 0, 1]])
        return inverted(self._frame_from_sample @ frame_from_level) @ frame_from_level

    def _ignore(self, cells: Mask) -> None:
        cells = closed(cells, _GAP)
        self._followed = cells if 0 < cells.mean() < _MOST_IGNORED else self._followed


def _moving_cells(image: GreyImage, sample: GreyImage, warped: GreyImage, shift: Points) -> Mask | None:
    """The cells that neither the scene's motion explains, nor parallax along it."""
    moving = cell_residuals(image, warped, _parallax_shifts(*np.rint(shift)), _LEAST_RESIDUAL) > _LEAST_RESIDUAL
    if lengths(shift) > _CAPTION_SHIFT:  # thin letters leave little, but clearly less if they are taken to stay put
        undone = cell_residuals(image, warped, _parallax_shifts(0, 0), _LEAST_RESIDUAL / 2)
        if (suspect := undone > _LEAST_RESIDUAL / 2).any():
            moving |= suspect & (
                cell_residuals(image, sample, _parallax_shifts(0, 0)[:1], 0) < undone - _LEAST_RESIDUAL
            )
    if np.count_nonzero(moving) < _FEWEST_CELLS:
        return None
    crowded = moving & (neighbour_sums(moving.astype(np.uint8)) >= _FEWEST_CELLS - 1)
    return moving & dilated(crowded, 1) if crowded.any() else None


@lru_cache(256)
def _parallax_shifts(x: float, y: float) -> Indices:
    """Whole pixels along the scene's shift and one to either side of that, nearest first."""
    along = np.linspace(*_PARALLAX_RANGE, int(2 * math.hypot(x, y)) + 2) * complex(x, y)
    shifts = np.unique(np.append(np.round(along), 0)[:, None] + (0, 1, -1, 1j, -1j))
    shifts = shifts[np.argsort(np.abs(shifts), kind="stable")]
    return np.column_stack([shifts.real, shifts.imag]).astype(np.int64)
