"""Keeping the tracker from slipping by whole periods where the scene repeats."""

from dataclasses import dataclass, field

import numpy as np

from ..features.match.repetition import AliasTest, Repetition, witnesses
from ..geometry.homography import centre_shift, inverted
from ..geometry.points import mil
from ..imaging.pyramid import Pyramid
from ..runtime.types import Homography
from ..scene.record import FrameRecord

_STEADY = 0.25  # of a period: a frame that lies this near to its prediction is on the repeat that was predicted
_NEAR_ALIASES, _ALL_ALIASES = 12, 60  # that are tried: while all goes as before, and otherwise
_MOST_SKIPPED = 3  # frames dropped in a row
_SHAKE = 25  # mil: the most that a hand adds to a step
_SUDDEN_MISFITS = 4  # corners more than in the step before: a dropped frame may have skipped whole periods


@dataclass
class PeriodAmbiguity:
    """Of a run of tracked frames. Once one step is decided, steady motion vouches for those before and after it."""

    ambiguous: set[int]  # the frames, of any run, that may be off by whole periods
    is_known: bool = False  # whether the latest step is
    _waiting: list[int] = field(default_factory=list)  # undecided frames, each of which moved as the one before did

    def add(self, index: int, is_known: bool, is_steady: bool) -> None:
        self.is_known, self._waiting = is_known, [*self._waiting, index] if is_steady else [index]
        if is_known:
            self.ambiguous.difference_update(self._waiting)
            self._waiting = []
        else:
            self.ambiguous.add(index)


class AliasGuard:
    """Compares each frame with the one before, since parallax would favour whichever alias lies nearest a keyframe."""

    def __init__(
        self, record: FrameRecord, frame_from_keyframe: Homography, repetition: Repetition, ambiguity: PeriodAmbiguity
    ) -> None:
        """From the frame of ``record``. The ``repetition`` is the keyframe's."""
        self._repetition, self._ambiguity, self._region = repetition, ambiguity, record.prepared.scene_region
        self._previous, self._previous_from_keyframe = witnesses(record.pyramid, self._region), frame_from_keyframe
        self._misfits = 0  # in the latest step

    def check(self, index: int, pyramid: Pyramid, step: Homography, predicted: Homography | None) -> Homography | None:
        """The ``step`` itself, or a better alias. None if the frame seems to lie elsewhere."""
        frame = witnesses(pyramid, self._region)
        repetition = self._repetition.seen_from(self._previous_from_keyframe, self._region.size)

        def is_steady(homography: Homography) -> bool:
            if predicted is None:
                return False
            surprise = np.hypot(*centre_shift(homography @ inverted(predicted), self._region.size))
            return bool(surprise < _STEADY * repetition.shortest)

        test = AliasTest(self._previous, frame, repetition, step)
        expected = self._ambiguity.is_known and is_steady(step)
        calm = expected and test.misfits < self._misfits + _SUDDEN_MISFITS
        disputed = False
        if test.correct(_NEAR_ALIASES if calm else _ALL_ALIASES, unique_only=expected):
            if predicted is None or not expected or self._skips_frames(test.homography, predicted):
                step = test.homography
            else:  # no camera jerks so; either something moves past the pattern, or the steps so far were aliases
                disputed = True
        is_known = (self._ambiguity.is_known and is_steady(step)) or test.is_decided()
        if not is_known and not is_steady(step) and test.is_contradicted:
            return None
        self._ambiguity.add(index, is_known, is_steady(step))
        if disputed:
            self._ambiguity.ambiguous.add(index)
        self._previous, self._misfits = frame, test.misfits
        self._previous_from_keyframe = step @ self._previous_from_keyframe
        return step

    def _skips_frames(self, step: Homography, predicted: Homography) -> bool:
        """Whether a step is the predicted one at another length, as when frames are dropped or repeated."""
        size = self._region.size
        own, usual = (complex(*centre_shift(each, size)) for each in (step, predicted))
        times = np.clip((own * usual.conjugate()).real / (abs(usual) ** 2 + 1e-9), 0, _MOST_SKIPPED + 1)
        return bool(abs(own - times * usual) < _SHAKE * mil(size))
