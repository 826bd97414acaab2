"""All that a picture is made from: a copy of the stream's state, as if the input ended here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..features.extraction import Features
from ..imaging.frame import Frame
from ..mapping.mapper import Mapper
from ..options import Options
from ..runtime.timing import StageTimer
from ..runtime.types import Mask
from ..runtime.workers import Workers
from ..scans.linear_scan import LinearScan
from ..scene.archive import FrameArchive, Reason
from ..segmentation.watch import LayerWatch
from ..tracking.history import FrameHistory
from .causes import Cause
from .input_log import InputLog


class ScoredScan(NamedTuple):
    """A stretch that a pass or a scroll explains better than a camera does."""

    scan: LinearScan
    around: dict[int, Cause]  # the other frames of its view, and why each has no place in it


@dataclass(frozen=True)
class Snapshot:
    """Finishing may change the ``mapper`` and add to the ``archive``, which are copies. The rest it only reads."""

    log: InputLog
    mapper: Mapper
    archive: FrameArchive
    history: FrameHistory = field(default_factory=FrameHistory)
    watch: LayerWatch = field(default_factory=LayerWatch)
    scans: list[ScoredScan] = field(default_factory=list)  # in input order
    passed_over: frozenset[int] = frozenset()  # frames that were not searched for while tracking was lost
    is_noisy: bool = False
    saw_depth: bool = False  # parallax that may call for a strip of pieces
    camera_left_view: bool = False  # that something might have passed in
    bare_photos: Mapping[int, tuple[Features, Callable[[], Frame]]] = field(default_factory=dict)  # too bare to match
    epsg: int = 0  # of the coordinates of stated positions, if they are on a map

    @property
    def photos(self) -> set[int]:
        """Keyframes that are no part of a clip, and other photos of their views."""
        return set(self.archive.images(Reason.KEYFRAME, Reason.BURST)) if self.history.may_be_burst else set()

    @property
    def noisy_frames(self) -> set[int]:
        return set(self.archive.images(Reason.NOISE)) if self.is_noisy else set()


class Job(NamedTuple):
    """What each stage of finishing is given."""

    snapshot: Snapshot
    options: Options
    workers: Workers
    timer: StageTimer
    mask: Mask | None = None  # the user's, for the layout
