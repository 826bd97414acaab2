"""When each of a rig's recordings began, by three cues: the sound, the rig's own motion, and what moves in an overlap.

A cue counts only if one lag is clearly the best. Recordings that no cue joins are taken to start together.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
import scipy.fft

from ...errors import warn
from ...features.detect.corners import find_corners
from ...features.flow import MATCH_CORRELATION, track_points
from ...geometry.grid import Grid, wrapped
from ...geometry.points import centre, inside, scatter, unit
from ...imaging.frame import FrameShape
from ...imaging.pyramid import Pyramid
from ...io.excerpts import read_sound, read_thumbnails
from ...io.probe import probe
from ...io.sound import Sound
from ...runtime.types import Array, Mask, Points
from ...runtime.workers import Workers
from ...scene.trajectory import Trajectory

_LEAST_FRAMES = 0.75  # a smaller offset is within the error of the cues

_SOUND_SECONDS, _SOUND_RATE = 120, 4000  # claps and voices are plain below 2 kHz
_SOUND_PEAK = 2.0  # times the next best lag; between unrelated sounds the two are about equal
_ECHO_SECONDS = 0.1  # lags this near the best are its echoes, and no rivals
_WHITENING_FLOOR = 0.1  # of the mean: bands that hold nothing are not raised to the level of the rest

_MOTION_SECONDS, _RATE, _THUMBNAIL_PIXELS = 20, 30, 128 * 72
_CORNERS, _LEVELS = 24, 3  # of tracking, which reaches a tenth of a thumbnail
_LEAST_COMMON = 0.4  # of the shorter excerpt: a lag that leaves less in common matches by chance
_QUICK_FRAMES = 9  # quicker motion is noise, or comes of a repeated frame or a camera's own stabiliser
# The slowest motion that is kept, in frames, and the correlation that is then needed. A steady pan fits any lag, and
# a slow sway fits many by chance. But it is all that a stabilised camera leaves.
_BANDS = (33, 0.6), (181, 0.95)
_LEAST_SHAKE = 0.01  # thumbnail pixels per frame, as a standard deviation: a tripod's noise is less
_LEAST_CORRELATION = 0.5
_SURE_CORRELATION = 0.7  # at no lag: recordings that agree so well need no further search
_AS_GOOD = 0.02  # correlations that differ by less
_CLEARLY_BETTER = 0.7  # times what a rival lag leaves unexplained
_RIVAL_FRAMES = 8  # from the best lag, past which another is a rival
_SPAN_FRAMES = 5  # over which a change is taken: from one frame to the next, a repeated frame would spoil it
_NOISE = 3  # grey levels: a smaller change between frames is not motion
_LEAST_MOTION = 2e4  # grey levels², summed over an overlap's changes: about ten pixels' worth over ten frames
_OVERLAP_SAMPLES = 1000  # at most: bounds the time and the memory
_PARALLAX = 0.16  # of a frame's width: how far apart two cameras may see a near thing
_PARALLAX_STEPS = 16  # to either side: about a pixel of a thumbnail each


class Recording:
    """A video file, whose opening is read only if it is asked for."""

    def __init__(self, path: Path) -> None:
        self.path, self.info = path, probe(path)

    @cached_property
    def sound(self) -> Array:
        return read_sound(Sound(self.path, self.info), _SOUND_SECONDS, _SOUND_RATE)

    @cached_property
    def thumbnails(self) -> Array:
        return read_thumbnails(self.path, self.info, _MOTION_SECONDS, _RATE, _THUMBNAIL_PIXELS)

    @cached_property
    def shifts(self) -> Array:
        """The picture's shift from each frame to the next, as x + iy."""
        pyramids = (Pyramid.build(image.astype(np.float32), image.shape[::-1]) for image in self.thumbnails)
        return np.array([_shift(*pair) for pair in pairwise(pyramids)], complex)


class Offsets:
    """``seconds`` holds when each recording began, on the first recording's clock. ``cues`` says how it was found."""

    def __init__(self, recordings: Sequence[Recording], workers: Workers) -> None:
        self._recordings = recordings
        self._groups, self._times = list(range(len(recordings))), np.zeros(len(recordings))
        self.cues: list[str | None] = [None] * len(recordings)
        if sum(recording.info.has_sound for recording in recordings) > 1:
            workers.map(lambda recording: len(recording.sound), recordings)
            self._join("sound", lambda a, b: _lag_by_sound(recordings[a].sound, recordings[b].sound))
        if len(set(self._groups)) > 1:
            workers.map(lambda recording: len(recording.shifts), recordings)
            self._join("motion", lambda a, b: _lag_by_shifts(recordings[a].shifts, recordings[b].shifts))

    @property
    def seconds(self) -> list[float]:
        """Offsets well under a frame are 0, since they hardly change the pairing."""
        times = self._times - self._times[self._groups]
        least = [_LEAST_FRAMES / (recording.info.rate or _RATE) for recording in self._recordings]
        return [float(time) if abs(time) > each else 0.0 for time, each in zip(times, least, strict=True)]

    def use_overlaps(self, trajectory: Trajectory) -> None:
        """Join the cameras that are still apart, now that it is known where they overlap."""

        def lag(a: int, b: int) -> float | None:
            return _lag_by_overlap(
                *(_Watcher(self._recordings[k].thumbnails, trajectory.grids[k], trajectory.shapes[k]) for k in (a, b))
            )

        self._join("motion", lag)

    def announce(self, names: Sequence[str]) -> None:
        for name, seconds, cue in zip(names, self.seconds, self.cues, strict=True):
            if seconds:
                warn(
                    f"{name} began {abs(seconds):.2f} s {'after' if seconds > 0 else 'before'} {names[0]}, "
                    f"going by the {cue}; the part in common is used"
                )

    def _join(self, cue: str, lag: Callable[[int, int], float | None]) -> None:
        """``lag`` gives the seconds by which the second camera began later. A group is named by its first camera."""
        for a, b in combinations(range(len(self._groups)), 2):
            if self._groups[a] != self._groups[b] and (seconds := lag(a, b)) is not None:
                first, second = sorted((self._groups[a], self._groups[b]))
                self._times[np.equal(self._groups, self._groups[b])] += self._times[a] + seconds - self._times[b]
                self._groups = [first if group == second else group for group in self._groups]
                self.cues[second] = cue


def _lag_by_sound(a: Array, b: Array) -> float | None:
    """Cross-correlation with the phase transform, which makes every band count alike, whatever the microphones."""
    if not (a.any() and b.any()):
        return None
    length = scipy.fft.next_fast_len(len(a) + len(b), real=True)
    # Fading keeps the two files' own beginnings and ends from matching each other.
    spectra = [scipy.fft.rfft(each * _fade(len(each), _ECHO_SECONDS * _SOUND_RATE), length) for each in (a, b)]
    product = spectra[0] * spectra[1].conj()
    sizes = np.abs(product)
    scores = np.abs(scipy.fft.irfft(product / (sizes + _WHITENING_FLOOR * np.median(sizes) + 1e-20), length))
    lags = np.arange(1 - len(b), len(a))
    scores = scores[lags]
    best = int(lags[scores.argmax()])
    rival = scores[np.abs(lags - best) > _ECHO_SECONDS * _SOUND_RATE].max(initial=0)
    return best / _SOUND_RATE if scores.max() > _SOUND_PEAK * rival > 0 else None


def _fade(count: int, samples: float) -> Array:
    places = np.arange(count, dtype=np.float32)
    return np.asarray((np.minimum(places, count - 1 - places) / np.float32(samples)).clip(0, 1))


def _shift(before: Pyramid, after: Pyramid) -> complex:
    """The median among some corners, so that a passer-by does not count."""
    points, _ = find_corners(before.level(0), _CORNERS)
    found, correlations = track_points(before, after, points, points, np.eye(3), _LEVELS)
    shifts = (found - points)[correlations > MATCH_CORRELATION]
    return complex(*np.median(shifts, axis=0)) if len(shifts) else 0j


def _vertex(values: Array) -> float:
    """Where the parabola through three values peaks, from the middle one."""
    bend = 2 * values[1] - values[0] - values[2]
    return float(np.clip((values[2] - values[0]) / (2 * bend), -0.5, 0.5)) if bend > 0 else 0.0


def _correlations(a: Array, b: Array) -> tuple[Array, Array]:
    """The lags of two (frames, signals) arrays that leave enough in common, and the normalised correlation at each."""
    length = scipy.fft.next_fast_len(len(a) + len(b))
    lags = np.arange(1 - len(b), len(a))
    lags = lags[np.minimum(len(a), lags + len(b)) - np.maximum(lags, 0) >= _LEAST_COMMON * min(len(a), len(b))]
    forward, back = (scipy.fft.fft, scipy.fft.ifft) if np.iscomplexobj(a) else (scipy.fft.rfft, scipy.fft.irfft)
    products = back(np.einsum("fs,fs->f", forward(a, length, 0), forward(b, length, 0).conj()), length)[lags]
    energies = []
    for values, first, count in ((a, lags, len(b)), (b, -lags, len(a))):
        sums = np.append(0, np.square(np.abs(values)).sum(axis=1, dtype=float).cumsum())
        within = sums[(first + count).clip(0, len(values))] - sums[first.clip(0)]
        energies.append(np.maximum(within, _LEAST_COMMON**2 * sums[-1] + 1e-9))  # or a quiet stretch would match
    return lags, products / np.sqrt(energies[0] * energies[1])


def _clear_peak(lags: Array, scores: Array, rivals: Array) -> float | None:
    """The best lag in seconds, if its score is high and clearly above the ``rivals``."""
    best = int(scores.argmax())
    if scores[best] < _LEAST_CORRELATION or 1 - scores[best] > _CLEARLY_BETTER * (1 - rivals.max(initial=0)):
        return None
    return float(lags[best] + (_vertex(scores[best - 1 : best + 2]) if 0 < best < len(lags) - 1 else 0)) / _RATE


def _smoothed(values: Array, frames: int) -> Array:
    window, middle = np.hanning(frames), slice(frames // 2, frames // 2 + len(values))
    return np.asarray(np.convolve(values, window)[middle] / np.convolve(np.ones(len(values)), window)[middle])


def _lag_by_shifts(a: Array, b: Array) -> float | None:
    for frames, least in _BANDS if min(len(a), len(b)) > _RATE else ():
        one, other = (_smoothed(each, _QUICK_FRAMES) - _smoothed(each, frames) for each in (a, b))
        if min(one.std(), other.std()) > _LEAST_SHAKE:
            lags, correlations = _correlations(one[:, None], other[:, None])
            scores = np.abs(correlations)  # whatever the roll between the cameras
            rivals = scores[np.abs(lags - lags[scores.argmax()]) > _RIVAL_FRAMES]
            if scores.max() > least and (lag := _clear_peak(lags, scores, rivals)) is not None:
                return lag
    return None


class _Watcher:
    """One camera's thumbnails, with their place on the canvas."""

    def __init__(self, thumbnails: Array, grid: Grid, shape: FrameShape) -> None:
        self._thumbnails, self.grid, self._shape = thumbnails, grid, shape

    def sees(self, places: Points) -> Mask:
        return inside(self.grid.inverse(places), self.grid.size)

    def changes(self, places: Points) -> Array:
        """(frames, places): from each frame to a little later, at points of the canvas that it sees."""
        (_, height, width), points = self._thumbnails.shape, self.grid.inverse(places) + self._shape.bars
        x, y = ((points + 0.5) / self._shape.full_size * (width, height)).astype(int).clip(0, (width - 1, height - 1)).T
        values = self._thumbnails[:, y, x].astype(np.float32)
        changes = values[_SPAN_FRAMES:] - values[:-_SPAN_FRAMES]
        return np.asarray(changes - changes.clip(-_NOISE, _NOISE))


def _lag_by_overlap(a: _Watcher, b: _Watcher) -> float | None:
    """Parallax also makes a passer-by early in one camera. So a lag must explain clearly more than parallax alone."""
    places = a.grid(scatter(a.grid.size, _THUMBNAIL_PIXELS))
    places = places[b.sees(places)][:_OVERLAP_SAMPLES]
    first = a.changes(places)
    baseline = unit(wrapped(b.grid(centre(b.grid.size)) - a.grid(centre(a.grid.size)), a.grid.period))
    steps = np.arange(-_PARALLAX_STEPS, _PARALLAX_STEPS + 1)
    table = []
    for step in sorted(steps, key=abs):
        shifted = places + baseline * (step * _PARALLAX / _PARALLAX_STEPS * a.grid.size[0] * a.grid.zoom)
        shared = b.sees(shifted)
        pair = first[:, shared], b.changes(shifted[shared])
        if min(np.square(each).sum() for each in pair) >= _LEAST_MOTION:
            lags, scores = _correlations(*pair)
            table.append(scores)
            if lags[scores.argmax()] == 0 and scores.max() > _SURE_CORRELATION:
                break
    if not table:
        return None
    scores = next(row for row in table if row.max() >= np.max(table) - _AS_GOOD)  # that with the least parallax
    apart = np.abs(lags - lags[scores.argmax()])
    rivals = np.append(scores[apart > _RIVAL_FRAMES], np.array(table)[:, (lags == 0) & (apart > 0)])
    return _clear_peak(lags, scores, rivals)
