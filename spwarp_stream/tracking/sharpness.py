"""How sharp each frame of a clip is beside the frames before, and when to take one for a keyframe."""

from collections import deque
from dataclasses import dataclass
from itertools import dropwhile

import numpy as np

from ..geometry.homography import project
from ..geometry.points import inside
from ..imaging.frame import Frame
from ..runtime.jit import kernel
from ..runtime.types import Array, Homography, Pixels, Points
from ..scene.record import Tracks


@dataclass(frozen=True)
class SharpnessOptions:
    patches: int = 20  # at tracked corners: they tell two frames apart to about 2%
    fewest_patches: int = 6
    margin: float = 0.02  # of the frame's long side: a patch that is nearer to the border would no longer move with it
    recent_frames: int = 24  # about a second: a hand's shake comes and goes in that time
    drift: float = 0.004  # log sharpness a frame, that the same patches lose or gain as the view of them changes
    alike: float = 0.035  # log sharpness below the sharpest recent frame, at which a frame is as good
    tolerable: float = 0.15  # the same, once the camera has nearly gone too far
    smeared: float = 0.5  # the same, from which tracks are lost to the blur and a new keyframe would not help
    earliest: float = 0.5  # keyframe spacings: sharp frames at most double the number of keyframes
    latest: float = 1.3  # likewise: how far the camera may go while all frames are blurred


SHARPNESS = SharpnessOptions()
_PATCH, _REACH = 16, 2  # pixels: a side, and the longer of the two second differences
_LONGER_WEIGHT = 1 / 3  # of its energy: it tells one strong blur from another, where the shorter holds only noise


class SharpnessMeter:
    """Adds up the changes in the same patches of the scene, so that what comes into view has no say."""

    def __init__(self) -> None:
        self._level = 0.0
        self._anchor: int | None = None
        self._points, self._measures = np.zeros((0, 2)), np.zeros(0)

    def measure(self, frame: Frame, tracks: Tracks, step: Homography | None) -> float:
        """A logarithm, which is 0 in the first frame. It stays as it is where nothing can be compared."""
        if step is not None and len(self._points):
            points = project(step, self._points)
            measures = log_detail(frame.luma, points)
            used = inside(points, frame.size, SHARPNESS.margin * max(frame.size))
            if np.count_nonzero(used) >= SHARPNESS.fewest_patches:
                self._level += float((measures - self._measures) @ used) / np.count_nonzero(used)
            self._points, self._measures = points, measures
        if step is None or tracks.anchor != self._anchor:
            # In faint texture, the measure is that of the noise.
            points = tracks.points[tracks.in_scene & tracks.clear & (not tracks.is_faint)]
            self._anchor, self._points = tracks.anchor, points[:: len(points) // SHARPNESS.patches + 1]
            self._measures = log_detail(frame.luma, self._points)
        return self._level


def log_detail(pixels: Pixels, points: Points) -> Array:
    """Around each point, the finest detail over the contrast. Shake and compression both take from it.

    Noise adds to it, so it compares only frames that are about as noisy, as neighbours in a clip are.
    """
    measures = np.zeros(len(points))
    _measure_detail(pixels, points, measures)
    return measures


@kernel("px[3] f8[2] f8[1]!", rare="u2", brief=True)
def _measure_detail(pixels: Array, points: Array, measures: Array) -> None:
    f, (height, width, channels), side = np.float32, pixels.shape, _PATCH + 2 * _REACH
    patch = np.empty((side, side), np.float32)
    for i in range(len(points) if min(height, width) >= side else 0):
        left = min(max(int(points[i, 0]) - side // 2, 0), width - side)
        top = min(max(int(points[i, 1]) - side // 2, 0), height - side)
        for y in range(side):
            for x in range(side):
                patch[y, x] = pixels[top + y, left + x, channels // 2]
        total = squares = across = down = f(0)
        for y in range(_REACH, _REACH + _PATCH):
            for x in range(_REACH, _REACH + _PATCH):
                value, twice = patch[y, x] - patch[0, 0], f(2) * patch[y, x]
                total, squares = total + value, squares + value * value
                near, far = patch[y, x - 1] + patch[y, x + 1] - twice, patch[y, x - 2] + patch[y, x + 2] - twice
                across += near * near + f(_LONGER_WEIGHT) * far * far
                near, far = patch[y - 1, x] + patch[y + 1, x] - twice, patch[y - 2, x] + patch[y + 2, x] - twice
                down += near * near + f(_LONGER_WEIGHT) * far * far
        # The geometric mean notices motion blur, which spares one direction. A grey level of rounding is added to all.
        count = _PATCH * _PATCH
        fine = np.sqrt((across + count) * (down + count))
        measures[i] = 0.5 * np.log(fine / (squares - total * total / count + count))


class KeyframeTiming:
    """A frame is kept as it comes, or not at all. So where sharp frames are rare, one is taken before it is due."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, float]] = deque(maxlen=SHARPNESS.recent_frames)  # sharpness and progress
        self._handicap = 0.0  # of all earlier frames, for the drift
        self._sharpest = 0.0
        self._due: float | None = None  # the distance from which a sharp frame is taken

    def add(self, sharpness: float, progress: float) -> None:
        """``progress`` is since the frame before, in keyframe spacings."""
        self._handicap += SHARPNESS.drift
        self._recent.append((sharpness + self._handicap, progress))
        self._sharpest, self._due = max(self._recent)[0], None

    @property
    def is_smeared(self) -> bool:
        """The latest frame."""
        return self._recent[-1][0] < self._sharpest - SHARPNESS.smeared

    def is_due(self, distance: float) -> bool:
        """Whether a sharp frame at that distance, in keyframe spacings, would be taken."""
        if not SHARPNESS.earliest < distance <= 1:
            return distance > 1
        if self._due is None:
            # Keyframes stay a spacing apart on average, and none is left so late that it must be a blurred one.
            wait = self._longest_wait(SHARPNESS.alike)
            self._due = min(1 - wait / 2, SHARPNESS.latest - (wait and self._longest_wait(SHARPNESS.tolerable)))
        return distance > self._due

    def is_sharp_enough(self, distance: float) -> bool:
        """The latest frame."""
        overdue = max(distance - 1, 0) / (SHARPNESS.latest - 1)
        allowed = SHARPNESS.alike + overdue**2 * (SHARPNESS.tolerable - SHARPNESS.alike)
        return overdue > 1 or self._recent[-1][0] >= self._sharpest - allowed

    def _longest_wait(self, allowed: float) -> float:
        """In keyframe spacings: across blurred frames, from one that is within so much of the sharpest to the next."""
        least, longest, wait = self._sharpest - allowed, 0.0, 0.0
        for sharpness, progress in dropwhile(lambda frame: frame[0] < least, self._recent):
            if sharpness < least:
                wait += progress
            elif wait:
                longest, wait = max(longest, wait + progress), 0.0
        return max(longest, wait)
