"""What tracking asks of mapping, which lies above it."""

from concurrent.futures import Future
from typing import Protocol

from ..features.extraction import Corners, Features
from ..features.match.two_view import TwoViewGeometry
from ..imaging.frame import Frame
from ..runtime.types import Homography
from ..scene.relative_pose import RelativePose
from .keyframe_tracker import TrackingResult


class KeyframeMap(Protocol):
    """Frames and keyframes are named by their indices in the source."""

    relative_poses: dict[int, RelativePose]

    def add_relative_pose(self, index: int, pose: RelativePose) -> None:
        """Place a frame through a keyframe."""

    def add_keyframe(self, index: int, frame: Frame, features: Features, matched: dict[int, TwoViewGeometry]) -> None:
        """Insert a frame with what ``relocalise`` found for it."""

    def open(self, index: int, frame: Frame, features: Future[Features]) -> None:
        """Insert the first keyframe, in the background."""

    def promote(
        self, index: int, frame: Frame, features: Future[Features], tracking: TrackingResult, is_photo: bool
    ) -> None:
        """Turn a tracked frame into a keyframe. It is linked in the background, while tracking goes on."""

    def wait_for_linking(self) -> None: ...

    def relocalise(
        self, index: int, features: Features, latest: int | None, is_clip: bool
    ) -> dict[int, TwoViewGeometry]:
        """The keyframes that a frame overlaps, by appearance alone. ``latest`` is always tried."""

    def corners(self, keyframe: int) -> Corners: ...

    def neighbours(self, keyframe: int) -> dict[int, Homography]:
        """neighbour_from_keyframe for the keyframes that overlap it, itself included."""

    def is_alone(self, keyframe: int) -> bool: ...

    def is_in_main_scene(self, keyframe: int) -> bool: ...
