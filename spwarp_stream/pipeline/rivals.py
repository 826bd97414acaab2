"""Which mosaic makes the picture, when the sliding one has found something and the camera's may have too."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

from ..errors import AlignmentError, OptionError, collected_warnings, warn
from ..scans.sweep import Sweep
from .camera_mosaic import CameraMosaic
from .input_log import InputLog
from .result import StitchResult
from .sliding_mosaic import NOTHING_PASSES, SlidingMosaic

_MIN_GAIN = 0.1  # of a scroll's frames: a camera that places only a few more is not worth the loss of exact pixels


def worth_a_warning(dropped: Mapping[int, str]) -> dict[int, str]:
    return {index: reason for index, reason in dropped.items() if reason != NOTHING_PASSES}


@dataclass(frozen=True)
class Rivals:
    camera: CameraMosaic
    sliding: SlidingMosaic
    log: InputLog
    reference: int | None

    def main(self) -> StitchResult:
        sweep = self.sliding.main_sweep()
        if sweep is None:
            return self.sliding.refuse() if self.sliding.is_forced else self.camera.finish()
        if self.reference is not None and self.reference >= self.log.count:
            cause = f"there are only {self.log.count} frames"
            raise OptionError(f"reference={self.reference} cannot be used: {cause}")
        unexplained = self._unexplained(sweep)
        if self.reference in unexplained:
            return self.camera.finish()
        # A scan may begin like a scroll, and a pan may follow a pass. The one that accounts for more frames is right.
        if len(unexplained) > len(sweep.offsets) or self._may_go_on(sweep):
            with suppress(AlignmentError, OptionError):
                with collected_warnings() as messages:
                    result = self.camera.finish()
                if _replaces(result, sweep) or len(unexplained & _frames(result)) > len(sweep.offsets):
                    for message in messages:
                        warn(message)
                    return result
        return self.sliding.render(sweep)

    def all(self) -> Iterator[StitchResult]:
        """In input order."""
        sweeps = self.sliding.sweeps()
        if not sweeps:
            yield from () if self.sliding.is_forced else self.camera.finish_all()
            return
        for result in self._camera_scenes(sweeps):
            sweeps = [sweep for sweep in sweeps if not _replaces(result, sweep)]
            while sweeps and min(sweeps[0].offsets) < min(_frames(result)):
                yield self.sliding.render(sweeps.pop(0))
            yield result
        yield from map(self.sliding.render, sweeps)

    def _camera_scenes(self, sweeps: list[Sweep]) -> Iterator[StitchResult]:
        """Those that are more than the camera mosaic's attempt at a sweep."""
        unexplained = self._unexplained(sweeps[0])
        with suppress(AlignmentError, OptionError):
            for result in self.camera.finish_all() if unexplained or any(map(self._may_go_on, sweeps)) else ():
                frames = _frames(result)
                if len(frames & unexplained) > len(frames) / 2 or any(_replaces(result, each) for each in sweeps):
                    yield result

    def _may_go_on(self, sweep: Sweep) -> bool:
        return sweep.may_be_a_camera and self.log.usable > (1 + _MIN_GAIN) * len(sweep.offsets)

    def _unexplained(self, sweep: Sweep) -> set[int]:
        """The frames that the camera mosaic was given, and that no sweep accounts for."""
        left_out = worth_a_warning(self.sliding.dropped(sweep)).keys() - self.log.skipped.keys()
        return left_out.difference(*(other.offsets for other in self.sliding.sweeps()))


def _frames(result: StitchResult) -> set[int]:
    return set(result.layout.trajectory.shapes)


def _replaces(result: StitchResult, sweep: Sweep) -> bool:
    """Whether the camera went on from what looked like a scroll."""
    frames = _frames(result)
    gained, lost = frames - sweep.offsets.keys(), sweep.offsets.keys() - frames
    return sweep.may_be_a_camera and len(gained) - len(lost) > _MIN_GAIN * len(sweep.offsets) > len(lost)
