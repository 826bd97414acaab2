"""From the map to the scenes that make panoramas, each with its cameras fitted and placed."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..errors import AlignmentError
from ..mapping.mapper import Mapper, Scene
from ..mapping.motion import Motion
from ..options import Options
from ..runtime.timing import StageTimer
from ..warps.placement import Placement, fit_and_place, place
from .diagnosis import dropped_frames, require_panorama
from .input_log import InputLog


@dataclass(frozen=True)
class FittedScene:
    placement: Placement
    motion: Motion
    dropped: dict[int, str]  # why each frame of the input that is no part of it is not


@dataclass(frozen=True)
class SceneFitter:
    mapper: Mapper
    log: InputLog
    options: Options
    timer: StageTimer

    def main(self) -> FittedScene:
        """The reference's scene or else the largest, or an error that says why it makes no panorama."""
        self._join_strays()
        return self._fit(sorted(self.mapper.main_scene()))

    def all(self) -> Iterator[FittedScene]:
        """Every scene that makes a panorama, in input order."""
        self._join_strays()
        for scene in sorted(map(sorted, self.mapper.graph.scenes())):
            try:
                yield self._fit(scene)
            except AlignmentError:
                continue

    def _join_strays(self) -> None:
        if scene := self.mapper.main_scene():
            with self.timer.stage("match"):
                self.mapper.graph.join_strays(scene[0])

    def _fit(self, scene: Scene) -> FittedScene:
        require_panorama(scene, self.log, self.mapper, self.options)
        with self.timer.stage("adjust"):
            if len(scene) == 1:  # a camera that never moves
                motion = self.mapper.graph.motion(scene[0])
                placement = place(motion, self.options)
            else:
                placement, motion = fit_and_place(self.mapper.graph.fitter(scene, final=True), self.options)
        return FittedScene(placement, motion, dropped_frames(set(scene), self.log, self.mapper))
