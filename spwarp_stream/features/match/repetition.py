"""Scenes that repeat, such as a shelf of one product or a brick wall.

There a homography that is off by whole periods, an *alias*, fits nearly as well as the true one. Only the few corners
that fit one and not the other can decide: those of a price tag, a stain, or the pattern's end.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...geometry.homography import Matches, centre_shift, fit_homography, inverted, project
from ...geometry.points import inside, lengths, mil, perpendicular, unit
from ...geometry.ransac import ransac
from ...imaging.pyramid import Pyramid, blur
from ...runtime.types import Array, Homography, Indices, Mask, Points, Size
from ..extraction import Corners, ValidRegion
from ..flow import MATCH_CORRELATION, WINDOW, track_points

# Finding the periods.
_LEVEL = 1  # of the tracking pyramid; a period too short for it shows as a multiple
_SHADING_SIGMA = 2.0  # pixels of that level
_PEAK_RADIUS = 2  # pixels; a peak must fall off in every direction within this, which the ridge of a long edge does not
_MIDDLE = 40  # pixels a side
_LEAST_PEAK, _LEAST_MIDDLE_PEAK = 0.15, 0.3  # of the peak at no shift; a small part correlates more by chance
_LIKE_PEAKS = 0.3  # of the highest: among these the shortest shift is the period, and the others its multiples
_MOST_PEAKS = 8  # that are tried as periods; a shorter shift may repeat the edges, but not the corners
_LEAST_SINE = 0.4  # between two periods, to count as two directions
_REPEATED_SHARE = 0.4  # of the corners, found again a period away: an alias with fewer cannot pass for the truth
_FEWEST_REPEATED = 12  # corners; three times what fixes a homography
_PERIOD_TOLERANCE, _PERIOD_TRIALS = 3, 100  # mil from a homography, and RANSAC samples
_SHORTEST_PERIOD = WINDOW / 3  # pyramid pixels; a window that has moved less may have found itself
_SHORT_PERIOD = 2 * WINDOW  # pyramid pixels; under it a coarser level would see several repeats in one window

# Telling aliases apart.
_WITNESSES = 1500  # corners in each frame; dense, so that a price tag has several
_UNLIKE = 0.6  # correlation of a window with another place
_BETTER, _NOISE = 3.0, 0.025  # a window fits better if 1 − correlation, plus what noise leaves of it, is this much less
_FEWEST_VOTES, _MAJORITY = 4, 3  # corners that fit one homography better, and times as many as fit the other better
_LEAST_UNIQUE = 0.2  # corners that fit no alias but this, per corner that is missing
_MOST_MISFITS = 60  # corners of each frame that are tried under every alias
_FINALISTS = 3  # aliases that are tried on all corners
_UNMOVED = 0.3  # pyramid pixels; what moves less may be a logo or dirt on the lens


@dataclass(frozen=True)
class Repetition:
    size: Size
    periods: Sequence[Homography]  # one or two, each of which takes the frame's pattern onto itself

    @property
    def shortest(self) -> float:
        """The period in pixels, at the frame's centre."""
        return min(float(np.hypot(*centre_shift(period, self.size))) for period in self.periods)

    def seen_from(self, other_from_frame: Homography, size: Size) -> "Repetition":
        back = inverted(other_from_frame)
        return Repetition(size, [other_from_frame @ period @ back for period in self.periods])

    def shifts(self, count: int) -> list[Homography]:
        """At most so many of those by whole periods, nearest first, within the frame's own size."""
        steps = np.array([centre_shift(period, self.size) for period in self.periods])
        reach = count // 2 if len(steps) == 1 else int(np.sqrt(count))
        multiples = np.indices((2 * reach + 1,) * len(steps)).reshape(len(steps), -1).T - reach
        multiples = multiples[(np.abs(multiples @ steps) < self.size).all(axis=1)]
        shifts = []
        for powers in multiples[np.argsort(lengths(multiples @ steps), kind="stable")[1 : count + 1]].tolist():
            first, *second = map(np.linalg.matrix_power, self.periods, powers)
            shifts.append(first @ second[0] if second else first)
        return shifts


def find_repetition(corners: Corners) -> Repetition | None:
    """None unless much of the frame repeats. Most frames pay for two small correlations."""
    for shifts in _likely_periods(corners.pyramid()):
        if len(shifts) and (likeliest := _fit_period(corners, shifts[0])) is not None:
            return Repetition(corners.valid_region.size, _shortest_periods(corners, shifts) or [likeliest])
    return None


def _shortest_periods(corners: Corners, shifts: Points) -> list[Homography]:
    shifts, periods = shifts[np.argsort(lengths(shifts), kind="stable")], list[Homography]()
    for _ in range(_MOST_PEAKS):
        if not len(shifts) or len(periods) == 2:
            break
        shift, shifts = shifts[0], shifts[1:]
        if (period := _fit_period(corners, shift)) is not None:
            periods.append(period)
            shifts = shifts[np.abs(unit(shifts) @ perpendicular(unit(shift))) > _LEAST_SINE]
    return periods


def _likely_periods(pyramid: Pyramid) -> Iterator[Points]:
    """Shifts in the frame's pixels: those of its middle, where perspective blurs no period, and those of the whole."""
    if len(pyramid.levels) <= _LEVEL:
        return
    image = pyramid.level(_LEVEL)
    detail = image - blur(image, _SHADING_SIGMA)
    shape = [side + -side % 16 for side in image.shape]  # a length with small factors transforms faster
    middle, window = (
        np.zeros_like(detail),
        tuple(slice(max(n - _MIDDLE, 0) // 2, (n + _MIDDLE) // 2) for n in image.shape),
    )
    middle[window] = detail[window]
    spectrum = np.fft.rfft2(detail, shape)
    for part, least in ((np.fft.rfft2(middle, shape), _LEAST_MIDDLE_PEAK), (spectrum, _LEAST_PEAK)):
        yield _peaks(np.fft.irfft2(spectrum * part.conj(), shape), least) * pyramid.step * 2**_LEVEL


def _peaks(correlation: Array, least: float) -> Points:
    """The shifts of the highest, in that order, and of each two opposites only one."""
    r = _PEAK_RADIUS
    around = np.fft.fftshift(correlation)[len(correlation) // 2 - r :]
    rows, columns = (side - 2 * r for side in around.shape)

    def beside(dy: int, dx: int) -> Array:
        return around[r + dy : r + dy + rows, r + dx : r + dx + columns]

    directions = (0, 1), (1, 0), (1, 1), (1, -1)
    flanks = np.max([beside(r * dy, r * dx) + beside(-r * dy, -r * dx) for dy, dx in directions], axis=0)
    heights, origin = beside(0, 0) - flanks / 2, columns // 2
    y, x = np.nonzero(heights > least * abs(heights[0, origin]))
    peaks = (np.hypot(y, x - origin) > r) & ((y > 0) | (x > origin))
    for dy, dx in directions:
        peaks &= beside(0, 0)[y, x] >= np.maximum(beside(dy, dx)[y, x], beside(-dy, -dx)[y, x])
    peaks &= heights[y, x] > _LIKE_PEAKS * heights[y, x][peaks].max(initial=0)
    return np.column_stack([x - origin, y])[peaks][np.argsort(-heights[y, x][peaks], kind="stable")]


def _fit_period(corners: Corners, shift: Points) -> Homography | None:
    """Perspective makes a period differ across the frame, so it is grown from where the shift holds."""
    pyramid, points = corners.pyramid(), corners.points[corners.are_clear(slice(None))]
    period = np.array([[1, 0, shift[0]], [0, 1, shift[1]], [0, 0, 1]])
    tolerance, levels = _PERIOD_TOLERANCE * mil(corners.valid_region.size), _levels(float(lengths(shift)), pyramid)
    repeated = 0
    while True:
        guesses = project(period, points)
        found, scores = track_points(pyramid, pyramid, points, guesses, period, levels)
        moved = lengths(found - points) > max(lengths(shift) / 3, _SHORTEST_PERIOD * pyramid.step[0])
        alike = (scores > MATCH_CORRELATION) & moved & (lengths(found - guesses) < lengths(shift) / 2)
        fitted = ransac(Matches(points[alike], found[alike]), tolerance, _PERIOD_TRIALS)
        if fitted is None or fitted.inliers.sum() < max(_FEWEST_REPEATED, repeated + 1):
            return period if repeated > _REPEATED_SHARE * max(corners.valid_region(guesses).sum(), 1) else None
        period = fit_homography(Matches(points[alike][fitted.inliers], found[alike][fitted.inliers]))
        repeated = int(fitted.inliers.sum())


def _levels(period: float, pyramid: Pyramid) -> int:
    return 1 if period < _SHORT_PERIOD * pyramid.step[0] else 2


def witnesses(pyramid: Pyramid, region: ValidRegion) -> Corners:
    """A frame's corners for ``AliasTest``."""
    dense = Corners.find(pyramid, region, _WITNESSES)
    clear = dense.are_clear(slice(None))
    return Corners(dense.pyramid, dense.points[clear], dense.strengths[clear], dense.valid_region)


class _Votes(NamedTuple):
    """How many corners fit one homography better than another, and how many worse."""

    better: int
    worse: int

    @property
    def are_decisive(self) -> bool:
        return self.better >= max(_FEWEST_VOTES, _MAJORITY * self.worse)


class AliasTest:
    """Compares homographies between two frames, on the corners of both. ``repetition`` is that of the source."""

    def __init__(self, source: Corners, target: Corners, repetition: Repetition, homography: Homography) -> None:
        self._frames, self._repetition, self.homography = (source, target), repetition, homography
        self._pyramids = source.pyramid(), target.pyramid()
        self._levels = _levels(repetition.shortest, self._pyramids[0])
        self._all = [np.arange(len(frame.points)) for frame in self._frames]
        self._scores = self._correlations(homography, self._all)

    def correct(self, aliases: int, unique_only: bool) -> bool:
        """Change ``homography`` to the best of so many aliases, if one is clearly better.

        What hides a part of the pattern looks like its end. With ``unique_only``, such evidence is not enough.
        """
        misfit_scores = np.split(np.where(_fits_better(1.0, self._scores), self._scores, np.inf), [len(self._all[0])])
        worst = [
            np.argsort(each, kind="stable")[: min(np.isfinite(each).sum(), _MOST_MISFITS)] for each in misfit_scores
        ]
        own = np.concatenate([each[chosen] for each, chosen in zip(misfit_scores, worst, strict=True)])
        if len(own) < _FEWEST_VOTES or not (shifts := self._repetition.shifts(aliases)):
            return False
        gains = np.array(
            [_fits_better(self._correlations(self.homography @ shift, worst, _UNMOVED), own) for shift in shifts]
        )
        counts = (gains & (gains.sum(axis=0) == 1) if unique_only else gains).sum(axis=1)
        start, changed = self.homography, False
        for k in np.argsort(-counts, kind="stable")[:_FINALISTS]:
            if counts[k] >= _FEWEST_VOTES:
                scores = self._correlations(start @ shifts[k], self._all, _UNMOVED)
                if _vote(scores, self._scores).are_decisive:
                    self.homography, self._scores, changed = start @ shifts[k], scores, True
        return changed

    def is_decided(self) -> bool:
        """Whether ``homography`` is clearly better than the aliases next to it."""
        shifts = [*self._repetition.periods, *map(inverted, self._repetition.periods)]
        rivals = [self._correlations(self.homography @ shift, self._all) for shift in shifts]
        rivals = [scores for scores in rivals if (scores > MATCH_CORRELATION).sum() >= _FEWEST_REPEATED]
        if not all(_vote(self._scores, scores).are_decisive for scores in rivals):
            return False
        # Two different labels on top of each other hide less of the pattern than apart, so something must match too.
        unique = np.all([_fits_better(self._scores, scores) for scores in rivals or [0 * self._scores]], axis=0)
        return not self.is_contradicted or int(unique.sum()) >= max(_FEWEST_VOTES, _LEAST_UNIQUE * self.misfits)

    @property
    def misfits(self) -> int:
        """The corners of either frame that are missing from the other."""
        return int(np.count_nonzero(self._scores < _UNLIKE))

    @property
    def is_contradicted(self) -> bool:
        return self.misfits >= _FEWEST_VOTES

    def _correlations(self, homography: Homography, chosen: Sequence[Indices], least_motion: float = 0) -> Array:
        """Of the source's chosen corners and then the target's. NaN for those that can tell nothing."""
        parts = []
        for side, other_from_own in enumerate((homography, inverted(homography))):
            own, other = self._pyramids[side], self._pyramids[1 - side]
            points, region = self._frames[side].points[chosen[side]], self._frames[1 - side].valid_region
            guesses = project(other_from_own, points)
            seen = inside(guesses, region.size, WINDOW * other.step[0]) & region(guesses)
            found, scores = track_points(own, other, points[seen], guesses[seen], other_from_own, self._levels)
            parts.append(np.full(len(points), np.nan))
            parts[-1][seen] = np.where(lengths(found - points[seen]) >= least_motion * other.step[0], scores, np.nan)
        return np.concatenate(parts)


def _fits_better(scores: Array | float, others: Array) -> Mask:
    return np.asarray((scores > MATCH_CORRELATION) & (_BETTER * (1 - scores + _NOISE) < 1 - others + _NOISE))


def _vote(scores: Array, others: Array) -> _Votes:
    return _Votes(int(_fits_better(scores, others).sum()), int(_fits_better(others, scores).sum()))
