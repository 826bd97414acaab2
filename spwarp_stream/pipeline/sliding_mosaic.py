"""The mosaic of something that slides through a fixed frame: a train that passes, or a page that scrolls."""

from collections.abc import Callable
from typing import NoReturn

from ..errors import AlignmentError, InputError
from ..features.extraction import PreparedFrame
from ..geometry.canvas import Canvas
from ..options import Options
from ..runtime.timing import StageTimer
from ..runtime.types import Array, Mask
from ..runtime.workers import Workers
from ..scans.passage import Passage
from ..scans.passing import PassTracker
from ..scans.scrolling import ScrollTracker
from ..scans.sweep import Sweep
from ..scene.layout_data import LayoutData, TimeRange
from . import causes
from .camera_mosaic import Status, check_size
from .input_log import InputLog
from .keyframe_store import KeyframeStore
from .result import StitchResult
from .sliding_picture import SlidingPicture

NOTHING_PASSES = "nothing passes"  # the reason for frames before and after a pass, which is no cause for a warning

Recut = Callable[[tuple[int, int]], PreparedFrame]  # the same frame, with these letterbox bars cut off


class SlidingMosaic:
    """Under ``motion="auto"`` both trackers run as rivals of the camera mosaic, while the clip bears them out."""

    def __init__(self, options: Options, mask: Mask | None, log: InputLog, workers: Workers, timer: StageTimer) -> None:
        self._options, self._mask, self._log, self._workers, self._timer = options, mask, log, workers, timer
        self.is_forced = options.motion in ("pass", "scroll")
        self.is_sure = self.is_forced  # whether the camera mosaic can be spared the last frame
        rivals = options.motion == "auto" and options.subjects == "once" and options.projection in ("auto", "plane")
        self._passing = PassTracker(self.is_forced) if rivals or options.motion == "pass" else None
        self._scrolling = ScrollTracker(self.is_forced) if rivals or options.motion == "scroll" else None
        self._stores: dict[Sweep, KeyframeStore] = {}
        self._bars: tuple[int, int] | None = None
        self._preview: tuple[tuple[int, ...], Array] | None = None

    def close(self) -> None:
        for store in self._stores.values():
            store.close()

    def add(self, index: int, prepared: PreparedFrame, recut: Recut) -> Status:
        with self._timer.stage("track"):
            # Bars are found frame by frame, but a sweep needs one size. A screen's black margins are its own.
            if self._scrolling and self._scrolling.wants(prepared.frame):
                self._scrolling.add(index, recut((0, 0)))
                if self._scrolling.is_sure:
                    self._passing = None
            if self._passing and self._passing.is_active:
                self._bars = self._bars or prepared.frame.bars
                self._passing.add(index, recut(self._bars))
            self._store_keyframes()
            self.is_sure = self.is_forced or any(each and each.is_sure for each in (self._scrolling, self._passing))
        for sweep in self._stores:
            if index in sweep.offsets:
                return "keyframe" if index == sweep.keyframes[-1] else "tracked"
        return "pending"

    def sweeps(self) -> list[Sweep]:
        """Those that make a panorama, in input order. A page between bars would do as a pass too, but is a scroll."""
        scrolling, passing = self._scrolling, self._passing
        scrolls: list[Sweep] = [*filter(scrolling.accepts, scrolling.sweeps)] if scrolling else []
        passages: list[Sweep] = [*filter(passing.accepts, passing.sweeps)] if passing else []
        return scrolls if _travel(scrolls) >= _travel(passages) / 2 else passages

    def main_sweep(self) -> Sweep | None:
        """The reference's, or else the longest."""
        reference = self._options.reference
        return max(self.sweeps(), key=lambda sweep: (reference in sweep.offsets, sweep.travel), default=None)

    def render(self, sweep: Sweep) -> StitchResult:
        options = self._options
        sweep.keep_ends()
        self._store_keyframes()
        picture = SlidingPicture.of(sweep, self._stores[sweep])
        canvas = Canvas.around(picture.grids, options.scale)
        check_size(canvas, options, self._log)
        trajectory = picture.trajectory(canvas, self.dropped(sweep))
        composite = picture.compose(trajectory, canvas, options, self._workers, self._timer)
        layout = LayoutData(
            trajectory=trajectory,
            projection="plane",
            canvas=canvas.size,
            box=composite.box,
            seams=composite.seams,
            sphere=None,
            blend=options.blend,
            mask=self._mask,
            times=TimeRange(options.start, options.end),
            exposure=options.exposure,
        )
        return StitchResult(composite.image, composite.mask, layout, picture.store.metadata(picture.grids))

    def preview(self, sweep: Sweep) -> Array:
        if self._preview is None or self._preview[0] != tuple(sweep.keyframes):
            self._preview = tuple(sweep.keyframes), SlidingPicture.of(sweep, self._stores[sweep]).preview(self._workers)
        return self._preview[1].copy()

    def dropped(self, sweep: Sweep) -> dict[int, str]:
        """Why each frame has no place in this sweep's picture."""
        log, others = self._log, {index for other in self.sweeps() for index in other.offsets}
        passing = self._passing if isinstance(sweep, Passage) else None
        missed = passing.missed_frames(sweep) if passing and isinstance(sweep, Passage) else set()

        def reason(index: int) -> str:
            if index not in log.shapes:
                return log.skipped[index]
            if index in others:
                return log.named(index, causes.SEPARATE)
            if passing is None:
                return log.named(index, "does not show the page that scrolls")
            if index in missed:
                return log.named(index, "what passes could not be followed")
            moved = passing.camera_moved_at is not None and index >= passing.camera_moved_at
            return log.named(index, "the camera no longer stands still") if moved else NOTHING_PASSES

        return {index: reason(index) for index in range(log.count) if index not in sweep.offsets}

    def refuse(self) -> NoReturn:
        """Say why the motion that was asked for gives no panorama."""
        log, advice = self._log, 'leave motion (--motion) at "auto"'
        if len(log.shapes) < 2 and log.unreadable:
            raise InputError(log.unreadable[0])
        if log.count < 2:
            raise AlignmentError(
                f"{log.origin}: {'only one frame' if log.count else 'no frames'}; a pass or a scroll needs at least two"
            )
        if self._passing is None:
            raise AlignmentError(f"{log.origin}: no page scrolls along one side of the frame; {advice}")
        if not self._passing.is_active or any(passage.fills_the_view for passage in self._passing.sweeps):
            raise AlignmentError(f"{log.origin}: the whole view moves, but a pass needs a fixed camera; {advice}")
        raise AlignmentError(f"{log.origin}: nothing passes the camera; {advice}")

    def _store_keyframes(self) -> None:
        current = [sweep for tracker in (self._scrolling, self._passing) if tracker for sweep in tracker.sweeps]
        for sweep in self._stores.keys() - current:
            self._stores.pop(sweep).close()
        for sweep in current:
            if sweep not in self._stores:
                self._stores[sweep] = KeyframeStore()
            for index, frame in sweep.take_new_keyframes():
                self._stores[sweep].add_image(index, frame)


def _travel(sweeps: list[Sweep]) -> float:
    return sum(sweep.travel for sweep in sweeps)
