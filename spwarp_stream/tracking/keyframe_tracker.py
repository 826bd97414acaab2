"""Following the scene from one keyframe, also where it is bare or repeats."""

from collections.abc import Iterator

import numpy as np

from ..features.correlation import SIGNIFICANT, Correlator, Thumbnail
from ..features.extraction import Corners
from ..features.faint import amplified, faint_corners
from ..features.repetition import find_repetition
from ..geometry.homography import centre_shift, inverted, project
from ..geometry.points import mil
from ..imaging.pyramid import Pyramid
from ..runtime.types import Homography
from .aliases import AliasGuard, Certainty
from .scene_tracker import SceneTracker
from .tracker import TrackingResult

_FEW_CORNERS = 30  # in view; tracking needs ten
_AMPLE_SHARE = 0.6  # of the faint corners, to give up corners that are still found for them
_FAINT_CORNERS = 170  # as many as a keyframe has of its own
_LONGEST_STEP = 150  # mil; frames further apart are photos, which matching places better
_LEAST_PACE = 0.4  # of the step before: a view that stops dead on a bare wall follows the sensor's own pattern
_SHAKE = 8  # mil: a hand's shake, which does stop dead


class KeyframeTracker:
    """Tracks the keyframe's corners, and once those fail, its faint texture."""

    def __init__(
        self, reference: Corners, frame_from_reference: Homography, velocity: Homography | None, certainty: Certainty
    ) -> None:
        """``velocity`` is the step that led to the latest frame, if that was tracked."""
        self.scene, self.certainty = SceneTracker(reference, frame_from_reference, velocity), certainty
        self._reference, self._latest, self._velocity = reference, frame_from_reference, velocity
        self._faint: Corners | None = None  # what is tracked instead of the reference's corners
        repetition = reference.derived(find_repetition)
        self._guard = repetition and AliasGuard(reference, repetition, certainty)

    def track(self, index: int, pyramid: Pyramid, least_share: float) -> TrackingResult | None:
        if self._faint:
            result = self.scene.track(index, amplified(pyramid), least_share)
        else:
            result = self.scene.track(index, pyramid, least_share)
            if result is None:
                result = self._try_faint(index, pyramid, least_share)
            elif len(result.found) < _FEW_CORNERS:  # they may lie in one strip, which fixes the rest of the frame badly
                result = self._try_faint(index, pyramid, _AMPLE_SHARE) or result
        if result and self._guard:
            result = self._without_alias(self._guard, index, pyramid, result, least_share)
        elif result:
            self.certainty.add(index, is_known=True, is_steady=True)
        self._velocity = self.scene.velocity if result else None
        self._latest = result.frame_from_reference if result else self._latest
        return result

    def _try_faint(self, index: int, pyramid: Pyramid, least_share: float) -> TrackingResult | None:
        faint = None
        for step in self._likely_steps(pyramid):
            faint = faint or faint_corners(self._reference, _FAINT_CORNERS)
            scene = SceneTracker(faint, self._latest, step)
            if (result := scene.track(index, amplified(pyramid), least_share)) and not self._stops_dead(scene.velocity):
                self.scene, self._faint = scene, faint
                return result
        return None

    def _likely_steps(self, pyramid: Pyramid) -> Iterator[Homography]:
        """None if the keyframe has corners here. The frame is then blurred or covered, and better left out."""
        expected = self._latest if self._velocity is None else self._velocity @ self._latest
        region = self._reference.valid_region
        is_bare = region(project(expected, self._reference.strong_points)).sum() < _FEW_CORNERS
        if is_bare and self._velocity is not None:
            yield self._velocity
        if is_bare or (self._guard and self._velocity is None):
            frame = Thumbnail(pyramid, region)
            peak = Correlator(self._reference.derived(Thumbnail.of)).peak(frame)
            step = peak.target_from_source @ inverted(self._latest)
            if peak.significance > SIGNIFICANT and self._length(step) < _LONGEST_STEP:
                yield step

    def _stops_dead(self, step: Homography) -> bool:
        before = 0 if self._velocity is None else self._length(self._velocity)
        return before > _SHAKE and self._length(step) < _LEAST_PACE * before

    def _length(self, step: Homography) -> float:
        size = self._reference.valid_region.size
        return float(np.hypot(*centre_shift(step, size)) / mil(size))

    def _without_alias(
        self, guard: AliasGuard, index: int, pyramid: Pyramid, result: TrackingResult, least_share: float
    ) -> TrackingResult | None:
        predicted = None if self._velocity is None else self._velocity @ self._latest
        found = guard.check(index, pyramid, result.frame_from_reference, predicted)
        if found is None:
            self.scene = SceneTracker(self._faint or self._reference, self._latest, None)
            return None
        # A wide search finds corners on several repeats, which would pass for a second motion.
        twice = result.rival is not None and np.isin(result.rival.found, result.found).mean() > 1 / 2
        if found is result.frame_from_reference and not twice:
            return result
        self.scene = SceneTracker(self._faint or self._reference, self._latest, found @ inverted(self._latest))
        return self.scene.track(index, amplified(pyramid) if self._faint else pyramid, least_share)
