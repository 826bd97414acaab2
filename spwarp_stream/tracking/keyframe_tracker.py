"""Following the scene from one keyframe, also where it is bare or repeats."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..features.detect.faint import FEW_CORNERS, amplified, faint_corners, is_bare
from ..features.extraction import Corners
from ..features.match.correlation import SIGNIFICANT, CorrelationImage, Correlator
from ..features.match.repetition import find_repetition
from ..geometry.homography import centre_shift, inverted
from ..geometry.points import mil
from ..imaging.pyramid import Pyramid
from ..runtime.types import Homography
from .coasting import ConstantVelocityModel
from .periodic_tracking import AliasGuard, PeriodAmbiguity
from .scene_tracker import SceneTracker
from .tracker import TrackingResult

_AMPLE_CORNERS = 2 * FEW_CORNERS  # faint ones, which are less exact, to give up those that are still found
_FAINT_CORNERS = 170  # as many as a keyframe has of its own
_LONGEST_STEP = 150  # mil; frames further apart are photos, which matching places better
_LEAST_PACE = 0.4  # of the step before: a view that stops dead on a bare wall follows the sensor's own pattern
_SHAKE = 8  # mil: a hand's shake, which does stop dead


class Run(NamedTuple):
    """What goes on from keyframe to keyframe, for as long as tracking lasts."""

    certainty: PeriodAmbiguity
    momentum: ConstantVelocityModel


class KeyframeTracker:
    """Tracks the keyframe's corners; once those run out, its faint texture; and failing that, coasts."""

    def __init__(
        self, reference: Corners, frame_from_reference: Homography, velocity: Homography | None, run: Run
    ) -> None:
        """``velocity`` is the step that led to the latest frame, if that was tracked."""
        self.scene, self.run = SceneTracker(reference, frame_from_reference, velocity), run
        self._reference, self._latest, self._velocity = reference, frame_from_reference, velocity
        self._faint: Corners | None = None  # what is tracked instead of the reference's corners
        repetition = reference.derived(find_repetition)
        self._guard = repetition and AliasGuard(reference, repetition, run.certainty)

    def track(self, index: int, pyramid: Pyramid, least_share: float) -> TrackingResult | None:
        result = self.scene.track(index, amplified(pyramid) if self._faint else pyramid, least_share)
        if self._faint is None and result is None:
            result = self._try_faint(index, pyramid, least_share)
        elif self._faint is None and result and len(result.found) < FEW_CORNERS:
            # They may lie in one strip, which fixes the rest of the frame badly.
            result = self._try_faint(index, pyramid, least_share, _AMPLE_CORNERS) or result
        if result and self._guard:
            result = self._without_alias(self._guard, index, pyramid, result, least_share)
        elif result:
            self.run.certainty.add(index, is_known=True, is_steady=True)
        # What a codec leaves of a bare wall gives a few corners, and erratic steps.
        erratic = result and len(result.found) < FEW_CORNERS and self.run.momentum.is_jolt(self.scene.velocity)
        if self._velocity is not None and (result is None or erratic) and (coasted := self._coast(pyramid)):
            result = coasted
        elif result:
            self.run.momentum.add(self.scene.velocity, pyramid)
        self._velocity = self.scene.velocity if result else None
        self._latest = result.frame_from_reference if result else self._latest
        return result

    def _coast(self, pyramid: Pyramid) -> TrackingResult | None:
        if (step := self.run.momentum.step) is None or not is_bare(self._reference, expected := step @ self._latest):
            return None
        if not is_bare(Corners.find(pyramid, self._reference.valid_region, _FAINT_CORNERS), inverted(expected)):
            return None
        if result := self.run.momentum.coast(expected, pyramid):
            self.scene = SceneTracker(self._faint or self._reference, expected, step)
        return result

    def _try_faint(self, index: int, pyramid: Pyramid, least_share: float, fewest: int = 0) -> TrackingResult | None:
        faint = None
        for step in self._likely_steps(pyramid):
            faint = faint or faint_corners(self._reference, _FAINT_CORNERS)
            scene = SceneTracker(faint, self._latest, step)
            result = scene.track(index, amplified(pyramid), least_share)
            if result and len(result.found) >= fewest and not self._stops_dead(scene.velocity):
                self.scene, self._faint = scene, faint
                return result
        return None

    def _likely_steps(self, pyramid: Pyramid) -> Iterator[Homography]:
        """None if the keyframe has corners here. The frame is then blurred or covered, and better left out."""
        expected = self._latest if self._velocity is None else self._velocity @ self._latest
        bare = is_bare(self._reference, expected)
        if bare and self._velocity is not None:
            yield self._velocity
        if bare or (self._guard and self._velocity is None):
            frame = CorrelationImage(pyramid, self._reference.valid_region)
            peak = Correlator(self._reference.derived(CorrelationImage.of)).peak(frame)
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
