"""Measuring each frame once: its tracks, the scene's step, and its statistics."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..features.detect.corners import squared_gradients
from ..features.detect.faint import FEW_CORNERS, amplified, faint_corners, is_bare
from ..features.extraction import PreparedFrame
from ..features.match.correlation import SIGNIFICANT, CorrelationImage, Correlator
from ..geometry.homography import centre_shift, frame_shift, inverted, misses
from ..geometry.points import corners, mil
from ..imaging.pyramid import Pyramid
from ..runtime.types import Homography, Points
from ..scene.record import FrameRecord, Tracks
from .coasting import ConstantVelocityModel
from .frame_changes import look_alike, measure_change, shows_the_same
from .gliding import Glide
from .history import FrameHistory
from .layers import LAYERS
from .periodic_tracking import AliasGuard
from .point_search import shifts_of_change
from .point_tracker import TRACKER, TrackState, no_shifts
from .relocalisation_budget import Allowance
from .sharpness import SharpnessMeter


@dataclass(frozen=True)
class MeterOptions:
    corners: int = 170  # sought in an anchor
    layered_corners: int = 260  # where there are several layers or depths
    dense_corners: int = 450  # where something moves before a held camera, since a narrow band gets only its share
    layered_share: float = 0.1  # of the points: if the scene's homography misses more, there are layers or depths
    least_kept: float = 0.75  # of a layer's points; with fewer, the anchor is renewed
    kept_share: float = 0.85  # the same before a held camera, once the anchor is old enough
    anchor_reach: float = 150  # mil that a corner of the frame may move, as in a zoom, which loses no point
    anchor_change: float = 0.06  # of the frame, summed over the steps: something has appeared that has no points
    youngest_anchor: int = 3  # frames: layers show only over a few steps
    most_repeats: int = 3  # in a row, as from 15 frames a second to 60. More are a view in which nothing happens
    energy_floor: float = 0.01  # (grey levels per pixel)²: keeps the logarithm of a blank frame finite
    jump: float = 80  # mil from the step before: such a step needs as much support as one between photos
    crawl: float = 0.0005  # of the frame, from one frame to the next: a camera that moves less stands still
    held: float = 25  # mil that a hand strays between anchors, while it means to hold one view
    held_step: float = 0.006  # of the frame, likewise from one frame to the next
    still_step: float = 5  # mil: with a longer step, the background's own edges hide those of what moves
    search_burst: int = 6  # cross-correlations in a row, each of which costs several frames' tracking
    search_interval: int = 8  # frames between cross-correlations after that, as while leaves or a crowd lose points
    longest_faint_step: float = 150  # mil; frames further apart are photos, which matching places better
    least_pace: float = 0.4  # of the step before: a view that stops dead on a bare wall follows the sensor's pattern
    shake: float = 8  # mil: a hand's shake, which does stop dead


METER = MeterOptions()
_ENERGY_LEVELS = 1, 2  # of the pyramid: motion blur takes more from the finer one, and a dissolve the same from both


class FrameMeter:
    """Takes frames in order. Tracks corners; where those run out, faint texture; and failing that, coasts."""

    def __init__(self, history: FrameHistory) -> None:
        self._history = history
        self._latest: FrameRecord | None = None
        self._state: TrackState | None = None  # in the latest frame that was complete
        self._glide: Glide | None = None  # on from that state
        self._next_id = self._repeats = 0
        self._is_held = False  # whether the camera keeps to one view
        self._is_same = False  # whether the frame that ``is_repeat`` last saw shows nothing new
        self._age, self._change, self._most_found = 0, 0.0, (0, 0)  # since the anchor; the last by layer
        self._velocity_model = ConstantVelocityModel((1, 1))
        self._searches, self._sharpness = Allowance(METER.search_burst), SharpnessMeter()

    def is_repeat(self, prepared: PreparedFrame) -> bool:
        """Whether the frame only shows the one before again, as in a clip that was exported at a higher rate.

        Such a frame is no evidence, and is not measured. The photos of a burst differ by their noise, which is wanted.
        """
        latest, is_exact = self._latest, self._history.may_be_burst
        is_alike = latest is not None and latest.frame.shape == prepared.frame.shape
        self._is_same = latest is not None and is_alike and shows_the_same(latest, prepared.pyramid, is_exact)
        repeats = self._is_same and self._repeats < METER.most_repeats
        self._repeats += repeats
        return repeats

    def measure(
        self,
        index: int,
        prepared: PreparedFrame,
        guard: AliasGuard | None = None,
        passing: Points | None = None,
        needs_all_tracks: bool = False,
    ) -> FrameRecord:
        """A ``guard`` checks the step where the scene repeats. ``passing`` is the step of what may be a train."""
        latest, glide = self._latest, self._glide
        latest = latest if latest and latest.size == prepared.frame.size else None
        is_plain = passing is None and not (guard or self._is_same or needs_all_tracks)
        # Something may come to pass a held camera, and needs tracks of its own.
        is_plain &= not self._is_held or self._change < METER.anchor_change
        if latest and glide and is_plain and (few := glide.follow(prepared.pyramid)):
            self._velocity_model.add(glide.step, prepared.pyramid)
            return self._record(index, prepared, few, glide.step, is_complete=False, is_layered=latest.is_layered)
        if self._state and passing is not None and passing.any():
            self._state = replace(self._state, layers=self._state.layers._replace(rival_slip=passing))
        if glide and glide.frames and self._state:
            self._state = self._state.after(glide.frames, glide.motion, glide.step)
        state, follows = self._track(index, latest, prepared, guard) if latest else (None, False)
        if state is None or state.step is None:
            self._state, self._glide = self._restart(index, prepared, state).outside(prepared.scene_region), None
            return self._record(index, prepared, self._state.tracks, None, follows=follows)
        is_layered = state.layers.off_plane > METER.layered_share
        record = self._record(
            index, prepared, state.tracks, state.step, is_layered=is_layered, changes_scene=state.layers.is_revised
        )
        self._state = self._anchored(state, record)
        # A contest between layers needs all of their tracks.
        is_calm = record.ground > METER.crawl and state.layers.odds is None and not state.tracks.is_faint
        is_known = self._state is state  # a new anchor's points are looked up in the keyframe on a complete frame
        self._glide = Glide(state) if is_calm and is_known and self._history.is_clip else None
        return record

    def _record(
        self,
        index: int,
        prepared: PreparedFrame,
        tracks: Tracks,
        step: Homography | None,
        follows: bool = True,
        is_complete: bool = True,
        is_layered: bool = False,
        changes_scene: bool = False,
    ) -> FrameRecord:
        pyramid, latest = prepared.pyramid, self._latest
        change = measure_change(latest.pyramid, pyramid, step) if latest and step is not None else None
        self._latest = FrameRecord(
            index=index,
            time=len(self._history),
            prepared=prepared,
            tracks=tracks,
            step=step,
            shift=0j if step is None else frame_shift(step, prepared.frame.size),
            change=change,
            follows=follows,
            is_complete=is_complete,
            is_layered=is_layered,
            changes_scene=changes_scene,
            sharpness=self._sharpness.measure(prepared.frame, tracks, step),
            log_energies=_log_energies(pyramid),
        )
        self._repeats, self._is_same = 0, False
        self._age, self._change = self._age + 1, self._change + (change.spoilt if change else 0)
        self._history.add(self._latest)
        return self._latest

    def _track(
        self, index: int, latest: FrameRecord, prepared: PreparedFrame, guard: AliasGuard | None
    ) -> tuple[TrackState | None, bool]:
        """The state in this frame, and whether the frame follows the one before closely, be it tracked or not."""
        assert self._state
        start, pyramid = self._state, prepared.pyramid
        self._searches.earn(1 / METER.search_interval)
        windows = amplified(pyramid) if start.tracks.is_faint else pyramid
        state = start.follow(
            windows, np.eye(3) if self._is_same else None, partial(self._shifts, latest.pyramid, pyramid)
        )
        is_alike = state.is_sound(TRACKER.photo_share) or look_alike(latest.pyramid, pyramid)
        is_run = self._history.is_clip and (latest.step is not None or is_alike)
        least_share = _least_share(latest, state) if is_run else TRACKER.photo_share
        is_sound = state.is_sound(least_share)
        if not start.tracks.is_faint and (not is_sound or state.scene_points < FEW_CORNERS):
            # A few corners may lie in one strip, which fixes the rest of the frame badly.
            fewest = 2 * FEW_CORNERS if is_sound else 0
            for faint, guess in self._faint_starts(latest, prepared):
                windows = amplified(pyramid)
                tried = faint.follow(windows, guess, no_shifts)
                if tried.is_sound(least_share) and tried.scene_points >= fewest and not _stops_dead(latest, tried):
                    start, state, is_sound = faint, tried, True
                    break
        if guard and is_sound and state.step is not None:
            step = guard.check(index, pyramid, state.step, latest.step)
            # A wide search finds points on several repeats, which would pass for several layers.
            if step is not None and (step is not state.step or state.searched_widely):
                state = start.follow(amplified(pyramid) if start.tracks.is_faint else pyramid, step)
            is_sound = step is not None and state.is_sound(least_share)
        # What a codec leaves of a bare wall gives a few corners, and erratic steps.
        is_erratic = is_sound and state.scene_points < FEW_CORNERS and self._velocity_model.is_jolt(state.step)
        if (
            latest.step is not None
            and (is_erratic or not is_sound)
            and (coasted := self._coast(index, latest, prepared))
        ):
            return coasted, True
        if is_sound and state.step is not None:
            self._velocity_model.add(state.step, pyramid)
            return state, True
        return (replace(state, step=None), True) if state.found_share >= least_share else (None, is_alike)

    def _shifts(self, before: Pyramid, after: Pyramid, step: Homography | None) -> Iterator[Points]:
        """By which something may have moved before a held camera, or the whole view if there is no ``step``."""
        assert self._latest
        if (step is None or _length(step, self._latest) < METER.still_step) and self._searches.spend():
            yield from shifts_of_change(before, after)

    def _faint_starts(self, latest: FrameRecord, prepared: PreparedFrame) -> Iterator[tuple[TrackState, Homography]]:
        """None if the frame before has corners here. This frame is then blurred or covered, and better left out."""
        before = latest.prepared.all_corners(METER.corners)
        if not is_bare(before, np.eye(3) if latest.step is None else latest.step):
            return
        faint = self._numbered(
            TrackState.start(latest.index, faint_corners(before, METER.corners), self._next_id, True)
        )
        if latest.step is not None:
            yield faint, latest.step
        peak = Correlator(CorrelationImage.of(before)).peak(CorrelationImage(prepared.pyramid, before.valid_region))
        if peak.significance > SIGNIFICANT and _length(peak.target_from_source, latest) < METER.longest_faint_step:
            yield faint, peak.target_from_source

    def _coast(self, index: int, latest: FrameRecord, prepared: PreparedFrame) -> TrackState | None:
        step = self._velocity_model.step
        if step is None or not is_bare(latest.prepared.all_corners(METER.corners), step):
            return None
        own = prepared.all_corners(METER.corners)
        if not is_bare(own, inverted(step)) or not self._velocity_model.may_coast(prepared.pyramid):
            return None
        return replace(self._numbered(TrackState.start(index, own, self._next_id)), step=step)

    def _restart(self, index: int, prepared: PreparedFrame, others: TrackState | None) -> TrackState:
        """Where the scene is lost. Points of ``others`` layers go on, and any layer may be the next scene."""
        found = prepared.all_corners(METER.corners)
        self._velocity_model = ConstantVelocityModel(prepared.frame.size)
        self._age, self._change, self._most_found = 0, 0.0, (0, 0)
        if others is None or others.tracks.is_faint:
            return self._numbered(TrackState.start(index, found, self._next_id))
        return self._numbered(others.renewed(index, found, METER.corners, self._next_id).undecided())

    def _anchored(self, state: TrackState, record: FrameRecord) -> TrackState:
        """With the latest frame as its anchor, if points have been lost or there is new ground for some."""
        is_held = _length(state.layers.motion, record) < METER.held and record.ground < METER.held_step
        self._is_held = is_held
        # Only before a held camera is another layer worth following for its own sake.
        counts = state.scene_points, is_held * (int(np.count_nonzero(state.tracks.found)) - state.scene_points)
        self._most_found = max(self._most_found[0], counts[0]), max(self._most_found[1], counts[1])
        shares = (n / most for n, most in zip(counts, self._most_found, strict=True) if most >= LAYERS.fewest_points)
        kept, has_changed = min(shares, default=1), is_held and self._change > METER.anchor_change
        outline = corners(record.size)
        has_moved = misses(state.layers.motion, outline, outline).max() > METER.anchor_reach * mil(record.size)
        is_due = is_held and (kept < METER.kept_share or has_changed) and self._age >= METER.youngest_anchor
        if not (has_moved or is_due or kept < METER.least_kept):
            return state
        self._age, self._change, self._most_found = 0, 0.0, (0, 0)
        count = METER.layered_corners if record.is_layered else METER.corners
        count = METER.dense_corners if is_held and (has_changed or record.is_layered) else count
        found = record.prepared.all_corners(count)
        if state.tracks.is_faint and len(found.strong_points) >= 2 * FEW_CORNERS and state.step is not None:
            return replace(self._numbered(TrackState.start(record.index, found, self._next_id)), step=state.step)
        found = faint_corners(found, count) if state.tracks.is_faint else found
        renewed = self._numbered(state.renewed(record.index, found, count, self._next_id))
        return renewed if is_held else renewed.outside(record.prepared.scene_region)

    def _numbered(self, state: TrackState) -> TrackState:
        self._next_id = max(self._next_id, int(state.tracks.ids.max(initial=0)) + 1)
        return state


def _log_energies(pyramid: Pyramid) -> tuple[float, float]:
    images = (pyramid.level(min(level, len(pyramid.levels) - 1)) for level in _ENERGY_LEVELS)
    fine, coarse = (math.log(sum(squared_gradients(image, 1)) + METER.energy_floor) for image in images)
    return fine, coarse


def _least_share(latest: FrameRecord, state: TrackState) -> float:
    """Of the points, to believe a step in a clip. An unexpected step may be a look-alike past a cut."""
    if state.step is None or not state.searched_widely:
        return TRACKER.least_share
    surprise = _length(state.step if latest.step is None else state.step @ inverted(latest.step), latest)
    return float(np.interp(surprise, (0, METER.jump), (TRACKER.least_share, TRACKER.photo_share)))


def _stops_dead(latest: FrameRecord, state: TrackState) -> bool:
    if latest.step is None or state.step is None:
        return False
    before = _length(latest.step, latest)
    return before > METER.shake and _length(state.step, latest) < METER.least_pace * before


def _length(step: Homography, record: FrameRecord) -> float:
    """In mil."""
    return math.hypot(*centre_shift(step, record.size)) / mil(record.size)
