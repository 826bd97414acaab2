"""Finding the frames in which one shot dissolves into another.

The gradients of two unrelated pictures do not correlate. A mix with shares 1 − a and a therefore has the gradient
energy (1 − a)² E₀ + a² E₁: a parabola that its two ends fix (Alattar, 1993). A clip may dip like that by chance,
so the map must confirm each one.
"""

from array import array
from collections import deque
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..runtime.types import Array, Indices
from ..scene.record import FrameRecord

Held = TypeVar("Held")

_LEVELS = 2  # scales at which a record has the energy
_LONGEST = 120  # frames: two seconds at 60 a second
_MOST_TRAVEL = 1.0  # frames: a camera that goes further has changed the view by itself
_MOST_CONTRAST = np.log(30)  # between the two ends' energies; more is a fade to a blank, which mixes no places
# The misfit is in log energy. The shots move as they dissolve, so their own energies drift.
_MOST_MISFIT = 0.13  # root mean square
_MOST_MISFIT_SHARE = 0.4  # of that of a steady change, or of a cut
_MOST_UNEXPLAINED = 0.3  # of the squared change from step to step: what passes before the lens makes a ragged dip
_FAINT = 1.5  # times those bounds, for a faint dip: one in which the shots' own detail changes much
_UNMIXED_SHARE = 0.3  # of the energy that a dissolve's first step takes: a frame that has lost less is still pure
_CHANGE_STEPS = 20  # that a long dissolve is divided into for this, so that a codec's flicker does not count
_FALLING, _FALLEN = 0.01, 0.1  # log energy lost in one frame, and in all, by which a dissolve may have begun
_WATCHED_STARTS = 2  # each holds a frame's pixels


class Dip(NamedTuple):
    mixed: range
    is_clear: bool  # else it is faint, and a cut could pass for it


class _Candidate(NamedTuple):
    is_clear: bool
    gain: float  # the squared change from frame to frame that it explains
    mixed: range


class DissolveDetector:
    """Keeps three numbers for each frame."""

    def __init__(self) -> None:
        self._frames, self._energies, self._travelled = array("q"), array("d"), array("d")

    def add(self, record: FrameRecord) -> None:
        self._frames.append(record.index)
        self._travelled.append(record.ground + (self._travelled[-1] if self._travelled else 0))
        self._energies.extend(record.log_energies)

    def __len__(self) -> int:
        return len(self._frames)

    def is_within_reach(self, start: int) -> bool:
        """Whether a dissolve could last from the frame at position ``start`` to the latest."""
        return len(self) - start <= _LONGEST and self._travelled[-1] - self._travelled[start] < _MOST_TRAVEL

    def log_energies(self, start: int) -> Array:
        """(frames, levels), from the frame that was added at position ``start``."""
        return np.array(self._energies[start * _LEVELS :]).reshape(-1, _LEVELS)

    @property
    def latest_log_energy(self) -> float:
        """At the coarser level."""
        return self._energies[-1]

    def has_dipped(self, start: int) -> bool:
        """Whether the energy halfway from position ``start`` to the latest frame is as low as a dissolve leaves it."""
        steps = len(self) - 1 - start
        first, middle, last = (self._energies[(start + at + 1) * _LEVELS - 1] for at in (0, steps // 2, steps))
        return steps > 1 and bool(middle < _parabola(first, last, steps // 2 / steps) + 2 * _MOST_MISFIT)

    def dips(self) -> list[Dip]:
        """The frames that would be mixed, in each stretch whose energy runs as in a dissolve."""
        energies = self.log_energies(0)
        travelled, candidates = np.array(self._travelled), []
        for steps in range(2, min(_LONGEST, len(energies))):
            starts = np.flatnonzero(travelled[steps:] - travelled[:-steps] < _MOST_TRAVEL)
            candidates += _fit(energies, starts, steps)
        found: list[Dip] = []
        for is_clear, _, mixed in sorted(candidates, key=lambda candidate: candidate[:2], reverse=True):
            if all(mixed.start > other.stop or other.start > mixed.stop for other, _ in found):
                found.append(Dip(_without_pure_start(mixed, energies), is_clear))
        return [Dip(range(self._frames[mixed.start], self._frames[mixed.stop]), is_clear) for mixed, is_clear in found]


@dataclass
class _Start(Generic[Held]):
    frame: Held
    position: int
    energy: float  # logarithmic
    gain: float = 0.0  # of a dissolve from here to the latest frame


class DissolveWatch(Generic[Held]):
    """Holds the frames at which a dissolve may have begun, since each is the last pure view of its shot."""

    def __init__(self, detector: DissolveDetector) -> None:
        self._detector, self._previous = detector, -np.inf
        self._peak: _Start[Held] | None = None  # the latest frame before the energy began to fall
        self._starts: deque[_Start[Held]] = deque(maxlen=_WATCHED_STARTS)

    def add(self, frame: Held | None) -> Held | None:
        """Takes the detector's latest frame, if it is worth holding. Gives the start of a dissolve that has ended."""
        position = len(self._detector) - 1
        energy = self._detector.latest_log_energy
        if energy > self._previous - _FALLING:
            self._peak = None if frame is None else _Start(frame, position, energy)
        elif self._peak and energy < self._peak.energy - _FALLEN:
            self._starts.append(self._peak)
            self._peak = None
        self._previous = energy
        while self._starts and not self._detector.is_within_reach(self._starts[0].position):
            self._starts.popleft()
        for start in self._starts:
            fits = []
            if self._detector.has_dipped(start.position):
                fits = _fit(self._detector.log_energies(start.position), np.zeros(1, int), position - start.position)
            gain = fits[0].gain if fits and fits[0].is_clear else 0.0
            if gain < start.gain:
                self._starts.clear()
                return start.frame
            start.gain = gain
        return None


def _parabola(first: Array | float, last: Array | float, shares: Array | float) -> Array:
    """The log energy of a mix, from those of its ends."""
    return np.asarray(np.log((1 - shares) ** 2 * np.exp(first) + shares**2 * np.exp(last)))


def _fit(energies: Array, starts: Indices, steps: int) -> list[_Candidate]:
    """The dissolves that lead in ``steps`` from one of the frames ``starts`` to the next pure frame."""
    first, last = energies[starts], energies[starts + steps]
    middle = energies[starts + steps // 2] - _parabola(first, last, steps // 2 / steps)
    starts = starts[((np.abs(middle) < 2 * _MOST_MISFIT) & (np.abs(last - first) < _MOST_CONTRAST)).all(axis=1)]
    if not len(starts):
        return []
    seen, times = energies[starts[:, None] + np.arange(steps + 1)], np.linspace(0, 1, steps + 1)[:, None]
    eased = times**2 * (3 - 2 * times)  # editors offer both
    gains = np.maximum(_gains(seen, times), _gains(seen, eased))
    return [
        _Candidate(clear > 0, clear or faint, range(start + 1, start + steps))
        for clear, faint, start in zip(*gains.tolist(), starts.tolist(), strict=True)
        if faint > 0
    ]


def _without_pure_start(mixed: range, energies: Array) -> range:
    """An eased fit may begin early, and take the very frame that was kept as the last of its shot."""
    before, first = energies[mixed.start - 1], energies[mixed.start]
    loss = before - _parabola(before, energies[mixed.stop], 1 / (len(mixed) + 1))
    return mixed[1:] if len(mixed) > 1 and (np.abs(before - first) < _UNMIXED_SHARE * loss).all() else mixed


def _gains(seen: Array, shares: Array) -> Array:
    """For (stretches, frames, levels) log energies, what a dissolve explains of each, as a clear dip and a faint one.

    It is 0 where that fits badly.
    """
    first, last = seen[:, :1], seen[:, -1:]
    misses = seen - _parabola(first, last, shares)

    def size(differences: Array) -> Array:
        return np.asarray(np.sqrt((differences[:, 1:-1] ** 2).mean(axis=(1, 2))))

    def change(series: Array, stride: int) -> Array:
        return np.asarray(((series[:, stride:] - series[:, :-stride]) ** 2).sum(axis=(1, 2)))

    steady = size(seen - first - shares * (last - first))
    cut = size(np.minimum(np.abs(seen - first), np.abs(seen - last)))
    stride = max(len(shares) // _CHANGE_STEPS, 1)
    misfit, unexplained = size(misses), change(misses, stride) / (change(seen, stride) + 1e-12)
    excess = np.maximum(
        misfit / np.minimum(_MOST_MISFIT, _MOST_MISFIT_SHARE * steady + 1e-12), unexplained / _MOST_UNEXPLAINED
    )
    is_clear = (excess < 1) & (misfit < _MOST_MISFIT_SHARE * cut)
    return np.asarray(
        np.array([is_clear, excess < _FAINT]) * (cut > _MOST_MISFIT) * (change(seen, 1) - change(misses, 1))
    )
