"""Finding an anchor's points in a frame: near where they are expected, and then wherever else they may have gone."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..features.flow import track_points
from ..geometry.flow_fit import count_companions
from ..geometry.points import mil
from ..imaging.neighbourhoods import dilated
from ..imaging.pyramid import Pyramid
from ..runtime.types import Array, Homography, Mask, Points, Size

_NOWHERE = 1e9  # pixels: a guess that the search skips


@dataclass(frozen=True)
class SearchOptions:
    least_correlation: float = 0.7  # of a window with its match; lenient, since the neighbours must agree too
    tolerance: float = 1.5  # mil between the steps of points that move as one: more than noise
    companions: int = 2  # that a point needs, if the scene's motion does not explain it
    companion_radius: float = 130  # mil: holds about eight points
    support_bonus: float = 0.1  # in correlation, for the guess that finds most: windows that repeat all correlate well
    peaks: int = 4  # of the cross-correlation that are tried, since windows repeat
    change: float = 8  # grey levels: more than noise
    longest_shift: float = 0.5  # of the frame, between two frames


SEARCH = SearchOptions()


class Guess(NamedTuple):
    points: Points
    levels: int  # of the pyramid: the search reaches about 3·2^(levels − 1) of its pixels


class Sighting(NamedTuple):
    points: Points
    correlations: Array  # 0 where the point was not found


@dataclass(frozen=True)
class PointSearch:
    anchor: Pyramid
    anchored: Points
    frame: Pyramid
    shape: Homography  # about frame_from_anchor
    expected: Points  # where the scene's motion would take the points
    size: Size

    def near(self, guess: Guess, wanted: Mask) -> Sighting:
        starts = np.where(wanted[:, None], guess.points, _NOWHERE)
        points, scores = track_points(self.anchor, self.frame, self.anchored, starts, self.shape, guess.levels)
        found = scores > SEARCH.least_correlation
        return Sighting(np.where(found[:, None], points, guess.points), scores * found)

    def elsewhere(self, known: Sighting, guesses: Iterable[Guess], wanted: Mask) -> Sighting:
        """For each ``wanted`` point, the best of what is ``known`` and of what the guesses find."""
        settled = (known.correlations > 0) & ~wanted
        sightings, supported = [known], []
        for guess in guesses:
            points, correlations = self.near(guess, wanted)
            sightings.append(Sighting(np.where(wanted[:, None], points, known.points), correlations))
        for points, correlations in sightings:
            found = (correlations > 0) & wanted
            supported.append(self.has_companions(points, found | settled, found))
        support = np.sum(supported, axis=1, keepdims=True)
        correlations = np.array([sighting.correlations for sighting in sightings])
        merits = np.where(supported, correlations + SEARCH.support_bonus * support / max(support.max(), 1), 0)
        best, rows = merits.argmax(axis=0), np.arange(len(wanted))
        return Sighting(np.array([sighting.points for sighting in sightings])[best, rows], correlations[best, rows])

    def has_companions(self, points: Points, among: Mask, asked: Mask) -> Mask:
        """Mismatches fall anywhere, so a point that moves as some of its neighbours do is right."""
        unit = mil(self.size)
        radius, tolerance = SEARCH.companion_radius * unit, SEARCH.tolerance * unit
        counts = count_companions(points, points - self.expected, among, asked, radius, tolerance)
        return np.asarray(counts[:, 0] >= SEARCH.companions)


def shifts_of_change(before: Pyramid, after: Pyramid) -> Iterator[Points]:
    """The peaks of the cross-correlation of the edges that changed, which leaves a still background out."""
    level = min(1, len(before.levels) - 1)
    images = before.level(level), after.level(level)
    changed = dilated(np.abs(images[1] - images[0]) > SEARCH.change, 1)
    shape = tuple(-(-int(side * (1 + SEARCH.longest_shift)) // 32) * 32 for side in changed.shape)  # quick to transform
    first, second = (np.fft.rfft2(_edges(image) * changed, shape) for image in images)
    correlation = np.fft.fftshift(np.fft.irfft2(second * first.conj(), shape))
    rows, columns = np.nonzero((correlation == dilated(correlation, 2)) & (correlation > 0))
    for peak in np.argsort(-correlation[rows, columns], kind="stable")[: SEARCH.peaks]:
        yield np.array([columns[peak] - shape[1] // 2, rows[peak] - shape[0] // 2]) * after.step * 2**level


def _edges(image: Array) -> Array:
    """The Laplacian, limited so that one bright edge does not outvote many faint ones."""
    edges = np.zeros_like(image)
    edges[1:-1, 1:-1] = 4 * image[1:-1, 1:-1] - image[:-2, 1:-1] - image[2:, 1:-1] - image[1:-1, :-2] - image[1:-1, 2:]
    return edges.clip(-SEARCH.change, SEARCH.change)
