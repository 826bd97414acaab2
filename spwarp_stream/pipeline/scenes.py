"""From the map to the scenes that make panoramas, each with its cameras fitted, placed and checked."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..errors import AlignmentError
from ..geometry.cameras import Camera
from ..mapping.even_steps import links_to_bare_photos
from ..mapping.motion import Motion, Travel
from ..options import Options
from ..runtime.timing import StageTimer
from ..scene.archive import Reason
from ..warps.cues import Cues
from ..warps.placement import Placement, fit_and_place, place
from .causes import Cause
from .diagnosis import no_panorama, require_frames, unused_frames, warn_of_stillness
from .positioned import join_positioned
from .repeats import warn_of_repeats
from .shots import Part, Shots
from .snapshot import Snapshot
from .validation import ValidationResult, find_faults, reach

_LEAST_REACH = 0.12  # of a frame: among other scenes, one that adds less is a held shot and no panorama
_STILL_REACH, _STILL_FRAMES = 0.04, 30  # a clip that stays this near to one view for so long had no pan in mind
_MOST_REFITS = 4  # of one scene: what is still unsound then will not mend


@dataclass(frozen=True)
class FittedScene:
    placement: Placement
    motion: Motion
    dropped: dict[int, str]  # why each frame of the input that is no part of it is not


@dataclass(frozen=True)
class _SoundPart:
    part: Part
    placement: Placement
    motion: Motion
    reach: float


class SceneFitter:
    """For one call of ``main`` or ``all``."""

    def __init__(self, snapshot: Snapshot, in_scans: Collection[int], options: Options, timer: StageTimer) -> None:
        """The frames ``in_scans`` belong to a pass or a scroll."""
        self._snapshot, self._mapper, self._in_scans = snapshot, snapshot.mapper, in_scans
        self._shots, self._options, self._timer = Shots(snapshot), options, timer
        self._is_still_wanted = options.subjects != "once"
        self._waiting: list[tuple[Part, int]] = []  # each with how often its scene has been fitted

    def main(self) -> FittedScene:
        """The reference's scene or else the largest, or an error that says why none makes a panorama."""
        self._divide()
        narrow = []
        for sound in self._sound_parts(forgiving=False):
            if not self._is_narrow(sound):
                break
            narrow.append(sound)
        else:
            if (
                not narrow
                or self._in_scans
                or len(narrow[0].part.frames) < list(self._shots.excluded.values()).count(Cause.FORWARD)
            ):
                raise self._failure(narrow)
            sound = narrow.pop(0)
        self._exclude(narrow)
        sound = self._with_bare_photos(sound)
        if sound.reach < _STILL_REACH and len(sound.part.frames) >= _STILL_FRAMES and not self._is_still_wanted:
            if not self._is_burst(sound.part.frames):
                warn_of_stillness()
        return self._scene(sound)

    def all(self) -> Iterator[FittedScene]:
        """Every scene that makes a panorama, in input order, or an error if none does."""
        self._divide()
        found = sorted(self._sound_parts(forgiving=True), key=lambda sound: sound.part.frames[0])
        among_others = len(found) > 1 or bool(self._shots.excluded)
        narrow = [sound for sound in found if among_others and self._is_narrow(sound)]
        if len(narrow) == len(found):
            raise self._failure(narrow)
        self._exclude(narrow)
        return (self._scene(sound) for sound in found if sound.part.frames[0] not in self._shots.excluded)

    def _divide(self) -> None:
        require_frames(self._snapshot, self._options)
        with self._timer.stage("match"):
            if hints := self._mapper.graph.hints:
                join_positioned(self._snapshot, hints)
            else:
                self._mapper.graph.join_strays(self._mapper.main_scene()[0], self._snapshot.history.is_clip)
            self._waiting = [(part, 0) for part in self._shots.parts(self._in_scans)]
        warn_of_repeats(self._snapshot, self._in_scans)

    def _sound_parts(self, forgiving: bool) -> Iterator[_SoundPart]:
        """Largest first. A part with a fault is fitted again without it.

        Unless ``forgiving``, a scene that does not suit the options raises its error.
        """
        reference = self._options.reference
        while waiting := [entry for entry in self._waiting if reference is None or reference in entry[0].keyframes]:
            part, fits = entry = max(waiting, key=lambda entry: len(entry[0].frames))
            self._waiting.remove(entry)
            # To a camera that is meant to be still, waves look like a slow advance.
            if (part.links or not self._is_still_wanted) and (forward := self._shots.advancing(part)):
                self._waiting += [(rest, fits) for rest in self._shots.without(part, forward, Cause.FORWARD)]
            elif cause := self._why_unfit(part, fits):
                self._shots.without(part, part.frames, cause)
            else:
                try:
                    placement, motion, faults = self._fit(part)
                except AlignmentError as error:
                    if not forgiving:
                        raise
                    self._shots.without(part, part.frames, error)
                    continue
                if faults:
                    self._waiting += [(rest, fits + 1) for rest in self._without_faults(part, faults)]
                else:
                    yield _SoundPart(part, placement, motion, reach(motion))

    def _with_bare_photos(self, sound: _SoundPart) -> _SoundPart:
        """Photos that matched nothing for want of detail, where the even steps of the others give them a place."""
        snapshot, graph, part = self._snapshot, self._mapper.graph, sound.part
        bare = {index: features for index, (features, _) in snapshot.bare_photos.items()}
        lone = (scene[0] for scene in graph.scenes() if len(scene) == 1 and not snapshot.history.is_clip)
        bare |= {k: graph.features[k] for k in lone if not len(graph.features[k].tracking_corners.strong_points)}
        if not (bare and (links := links_to_bare_photos(sound.motion, graph.features, bare))):
            return sound
        added = [link.target for link in links]
        for index in sorted(snapshot.bare_photos.keys() & set(added)):
            snapshot.archive.keep(index, snapshot.bare_photos[index][1](), Reason.KEYFRAME)
            graph.features[index] = bare[index]
        whole = Part(sorted(part.keyframes + added), part.links + links, sorted(part.frames + added), part.parted_by)
        with suppress(AlignmentError):
            placement, motion, faults = self._fit(whole)
            sound = sound if faults else _SoundPart(whole, placement, motion, reach(motion))
        return sound

    def _why_unfit(self, part: Part, fits: int) -> Cause | None:
        if fits > _MOST_REFITS or (part.parted_by and not part.links):
            return part.parted_by
        if len(part.frames) == 1:
            return Cause.ALONE
        return None if part.links or self._is_still_wanted or self._is_burst(part.frames) else Cause.STILL

    def _fit(self, part: Part) -> tuple[Placement, Motion, ValidationResult]:
        graph, first = self._mapper.graph, part.keyframes[0]
        with self._timer.stage("adjust"):
            if part.links:
                placement, motion = fit_and_place(
                    graph.fitter(part.keyframes, True, part.links),
                    self._options,
                    Cues(graph.features, self._mapper.relative_poses, self._snapshot.history.is_clip),
                )
            else:  # a camera that never moves
                motion = Travel({first: Camera(graph.features[first].size, np.eye(3))}, [])
                placement = place(motion, self._options)
            return placement, motion, find_faults(placement, motion, graph.features, self._options)

    def _without_faults(self, part: Part, faults: ValidationResult) -> list[Part]:
        cause = Cause.TORN if faults.torn else Cause.DISTORTED if faults.distorted else Cause.CONFLICTING
        keyframes = {*faults.distorted, *faults.conflicting}
        torn = {(link.source, link.target) for link in faults.torn}
        poses = self._mapper.relative_poses
        frames = [
            index
            for index in part.frames
            if (pose := poses.get(index)) and (pose.reference_keyframe in keyframes or pose.keyframes in torn)
        ]
        links = [link for link in part.links if (link.source, link.target) in torn]  # a wide lens's are matched anew
        return self._shots.without(replace(part, parted_by=cause), [*keyframes, *frames], cause, links)

    def _is_burst(self, frames: list[int]) -> bool:
        """Whether these frames of one view are worth merging, though they make no panorama."""
        is_noisy = self._options.denoise is True and not self._snapshot.noisy_frames.isdisjoint(frames)
        return is_noisy or len(self._snapshot.photos.intersection(frames)) > 1

    def _is_narrow(self, sound: _SoundPart) -> bool:
        return sound.reach < _LEAST_REACH and not self._is_still_wanted

    def _exclude(self, narrow: list[_SoundPart]) -> None:
        for sound in narrow:
            self._shots.without(sound.part, sound.part.frames, sound.part.parted_by or Cause.NARROW)

    def _failure(self, narrow: list[_SoundPart]) -> Exception:
        self._exclude(narrow)
        return no_panorama(self._shots.excluded, self._snapshot, self._options)

    def _scene(self, sound: _SoundPart) -> FittedScene:
        self._shots.confine_poses(sound.part)
        known = dict(self._shots.excluded)
        for part, _ in self._waiting:
            if cause := part.parted_by or (Cause.ALONE if len(part.frames) == 1 else None):
                known |= dict.fromkeys(part.frames, cause)
        dropped = unused_frames(sound.part.frames, known, self._snapshot)
        # What little a held camera moves fits any model, and "turn" is the one that claims no depth.
        is_held = sound.reach < _LEAST_REACH and self._snapshot.history.is_clip and self._options.motion == "auto"
        return FittedScene(
            replace(sound.placement, motion="turn") if is_held else sound.placement, sound.motion, dropped
        )
