"""Taking in frames: each is measured once, and its record goes to all that watch the stream."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from ..features.extraction import PHOTO_BUDGET, Features, PreparedFrame
from ..imaging.frame import Frame
from ..mapping.mapper import Mapper
from ..options import Options
from ..render.compositors import BLENDS
from ..runtime.heap import release_free_memory
from ..runtime.timing import StageTimer
from ..runtime.workers import Workers
from ..scene.archive import FrameArchive, Reason
from ..scene.record import FrameRecord
from ..scene.relative_pose import RelativePose
from ..segmentation.watch import LayerWatch
from ..tracking.frame_meter import FrameMeter
from ..tracking.history import FrameHistory
from ..tracking.selection import KeyframeSelector, SelectionOptions
from .causes import Cause
from .extra_views import LINGERING, ViewSampler
from .input_log import InputLog
from .positioned import PositionedFrames
from .rectangling import RECTANGLING_OVERLAP
from .scan_candidates import ScanCandidates
from .snapshot import Snapshot
from .spare_frames import SpareSampler

_MOST_BARE_PHOTOS = 40  # beyond the number of keyframes: a top row of sky comes first

Status = Literal["keyframe", "tracked", "pending", "skipped"]
Recut = Callable[[tuple[int, int]], PreparedFrame]  # the same frame, with these letterbox bars cut off


class Ingest:
    def __init__(self, options: Options, log: InputLog, workers: Workers, timer: StageTimer) -> None:
        self._options, self._log, self._timer = options, log, timer
        wants_subjects = options.subjects != "once"
        self.history, self.archive = FrameHistory(), FrameArchive(LINGERING if wants_subjects else None)
        self.mapper = Mapper(self.archive.keep_keyframe, options.reference, workers, timer)
        self.scans = ScanCandidates(options, self.archive, self.history)
        self._meter, self._watch = FrameMeter(self.history), LayerWatch()
        overlap = RECTANGLING_OVERLAP if options.crop == "warp" else BLENDS[options.blend].keyframe_overlap
        selection = SelectionOptions(overlap, options.lines, options.reference)
        self._selector = KeyframeSelector(self.mapper, self.history, selection, workers, timer)
        self._views = ViewSampler(self.archive, self._watch, always=wants_subjects)
        self._spares = SpareSampler(self.archive, self.history, options.denoise)
        self.positioned = None if options.positions is None else PositionedFrames(options, self.mapper, workers)
        self._bare_photos: dict[int, tuple[Features, Callable[[], Frame]]] = {}
        self._originals: dict[int, int] = {}  # by frame that only repeats another
        self.latest_frame: Frame | None = None  # for a preview
        self._latest: tuple[int, Status] = 0, "pending"  # frame that was measured

    def add(self, prepared: PreparedFrame, recut: Recut) -> tuple[int, Status]:
        """Returns the frame's index, and what became of the frame."""
        if self.positioned:
            self.positioned.add(self._log.count, prepared)
            self.latest_frame = prepared.frame
            return self._log.add(prepared.frame), "keyframe"
        prepared = prepared if (bars := self.scans.bars) is None else recut(bars)
        index, (latest, status) = self._log.add(prepared.frame), self._latest
        self.latest_frame = prepared.frame
        if index in (self._options.keep or ()):
            self.archive.keep(index, prepared.frame, Reason.CHOSEN)
        # Where subjects are asked for, how long a view lasts is evidence too.
        if index != self._options.reference and self._options.subjects == "once" and self._meter.is_repeat(prepared):
            self._originals[index] = latest
            if status == "skipped":
                self._log.skipped[index] = self._log.named(index, Cause.BLANK)
            return index, "tracked" if status == "keyframe" else status
        with self._timer.stage("track"):
            self._watch.mark(prepared)
            guard, needs_all = self._selector.guard, self._selector.is_keyframe_due
            record = self._meter.measure(index, prepared, guard, self.scans.passing_step, needs_all)
            in_scan = self.scans.add(record, recut)
        self._latest = index, in_scan or self._map(record)
        return self._latest

    def original_of(self, index: int) -> int:
        """The frame that this one only repeats, or else itself."""
        return self._originals.get(index, index)

    def snapshot(self) -> Snapshot:
        self.mapper.wait_for_linking()
        archive = self.archive.copy()
        mapper = self.mapper.copy(archive.keep_keyframe)
        self._selector.flush_into(mapper)
        self._views.flush_into(archive)
        self._spares.flush_into(archive)
        release_free_memory(len(mapper.graph.features))
        passed_over = set(self.history.passed_over)
        for index, original in self._originals.items():
            if original in mapper.graph.features:
                mapper.add_relative_pose(index, RelativePose.flat(original, np.eye(3)))
            elif original in mapper.relative_poses:
                mapper.add_relative_pose(index, mapper.relative_poses[original])
            elif original in passed_over:
                passed_over.add(index)
        return Snapshot(
            log=self._log,
            mapper=mapper,
            archive=archive,
            history=self.history,
            watch=self._watch,
            scans=self.scans.flushed_into(archive, self._originals),
            passed_over=frozenset(passed_over),
            saw_depth=self._views.saw_depth,
            is_noisy=self._spares.is_noisy,
            camera_left_view=self.scans.camera_left_view,
            bare_photos={} if self.history.is_clip else self._bare_photos,
            epsg=self.positioned.stated.epsg if self.positioned else 0,
        )

    def _map(self, record: FrameRecord) -> Status:
        index, is_usable = record.index, self._selector.add(record)
        pose = self.mapper.relative_poses.get(index)
        if pose:
            self.archive.earn(pose.reference_keyframe)
        with self._timer.stage("layers"):
            self._watch.add(index, record.pyramid, record.size, None if record.changes_scene else record.step)
            self._watch.ignore_followed(record)
            if is_usable:
                self._views.add(index, record.frame, pose, record.shift)
        if not is_usable:
            self._log.skipped[index] = self._log.named(index, Cause.BLANK)
            self._keep_if_photo(record)
            return "skipped"
        with self._timer.stage("exposure"):
            self._spares.add(record, pose)
        if not self._selector.in_main_scene:
            return "pending"
        return "tracked" if pose else "keyframe"

    def _keep_if_photo(self, record: FrameRecord) -> None:
        """The order of the photos may yet give a bare one its place."""
        has_room = len(self._bare_photos) < _MOST_BARE_PHOTOS + len(self.mapper.graph.features)
        if has_room and not (record.frame.is_video or self.history.is_clip):
            features = self.archive.with_pyramids_stored(record.prepared.describe(self._options.lines, PHOTO_BUDGET))
            self._bare_photos[record.index] = features, self.archive.set_aside(record.frame)
