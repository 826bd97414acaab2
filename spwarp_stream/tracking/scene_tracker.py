"""Following the scene, while it is not yet sure which motion that is."""

import numpy as np

from ..features.extraction import Corners
from ..geometry.points import lengths
from ..imaging.pyramid import Pyramid
from ..runtime.types import Homography, Points
from .layers import scene_odds
from .tracker import LEAST_INLIER_SHARE, Tracker, TrackingResult

_ODDS_PER_FRAME = 1.0  # the most log odds that one frame may add, so that no single frame decides
_REVISION_ODDS = 2.0  # in the rival's favour: it becomes the scene
_FOLLOWED_MOTION = 0.3  # of the scene's motion; a rival that moves more may be the far distance
_DECISIVE_ODDS = 12.0  # against it: it is no longer tracked


class SceneTracker:
    """Tracks the likelier of two distinct motions as the scene, and its rival beside it until the evidence is in."""

    def __init__(self, reference: Corners, frame_from_reference: Homography, velocity: Homography | None) -> None:
        """With the ``velocity`` of the frame before, the scene is at first what goes on moving so."""
        self._size = reference.valid_region.size
        step = np.eye(3) if velocity is None else velocity
        self._scene = Tracker(reference, frame_from_reference, step, knows_scene=velocity is not None)
        self._rival: Tracker | None = None
        self._rival_results: dict[int, TrackingResult] = {}  # by frame
        self._odds = 0.0  # in the scene's favour
        self.revised: dict[int, TrackingResult] = {}  # the earlier frames that the latest one corrected
        self.followed: Points | None = None  # in the latest frame, the corners of a rival that stays in view

    @property
    def velocity(self) -> Homography:
        return self._scene.velocity

    @property
    def surviving_share(self) -> float:
        return self._scene.surviving_share

    def track(self, index: int, pyramid: Pyramid, least_share: float = LEAST_INLIER_SHARE) -> TrackingResult | None:
        self.revised, self.followed = {}, None
        result = self._scene.track(pyramid, least_share)
        if result is None:
            return None
        if self._rival:
            rival = self._rival.track(pyramid)
        elif result.rival and self._odds <= _DECISIVE_ODDS:
            self._rival, rival = self._scene.split(result, pyramid), result.rival
        else:
            if result.rival is None:
                self._scene.expect_steady(result)
            return result
        if rival is None:
            self._rival, self._rival_results, self._odds = None, {}, 0.0
            return result
        self._odds += np.clip(scene_odds(result.layer, rival.layer, self._size), -_ODDS_PER_FRAME, _ODDS_PER_FRAME)
        if self._odds < -_REVISION_ODDS:
            self._scene, self._rival, self._odds = self._rival, self._scene, -self._odds
            self._scene.take_unclaimed(self._rival)
            self.revised, self._rival_results, result, rival = self._rival_results, {}, rival, result
        self._rival_results[index] = rival
        if lengths(rival.layer.shift) < _FOLLOWED_MOTION * lengths(result.layer.shift):
            self.followed = rival.matches.target
        if self._odds > _DECISIVE_ODDS:
            self._rival, self._rival_results = None, {}
        return result
