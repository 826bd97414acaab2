"""Following points from frame to frame: the one tracker.

Points are searched for with their windows in an anchor frame, so errors add up only from anchor to anchor. The frames
between only say where to look. A state is a value: following gives a new one, and the old one can be tried again.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..features.extraction import Corners, ValidRegion
from ..features.flow import WINDOW
from ..geometry.flow_fit import find_motion
from ..geometry.homography import Matches, fit_homography, is_plausible, project, rescaled
from ..geometry.neighbours import nearest
from ..geometry.points import inside, lengths, mil
from ..geometry.ransac import ransac
from ..imaging.pyramid import Pyramid
from ..runtime.types import Array, Homography, Mask, Points
from ..scene.record import Tracks
from .layers import LAYERS, Layer, Layering, sort_layers
from .point_search import SEARCH, Guess, PointSearch, Sighting

Shifts = Callable[
    [Homography | None], Iterable[Points]
]  # given the scene's step, if found: how lost points may have moved


@dataclass(frozen=True)
class TrackerOptions:
    least_share: float = 0.2  # of the clear points in view, that must be found; chance finds fewer
    photo_share: float = 0.6  # the same in photos: the next photo of a brick wall also lines up in part, from anywhere
    fine_error: float = 0.8  # pyramid pixels: a prediction this good needs no coarser level
    error_memory: float = 0.7  # per frame: how slowly a bad prediction is forgotten
    largest_error: float = 2  # pyramid pixels, that is remembered
    wide_levels: tuple[int, ...] = (3, 5)  # reach about 12 and 48 pyramid pixels
    paces: tuple[float, ...] = (1, 2, 0.5)  # of a rival's last step: as before, and around a dropped frame
    fewest_lost: int = 8  # clear points at once, for a wider search: fewer have just been covered
    sure_correlation: float = 0.9  # a point with less may be a look-alike, and takes part in a wider search
    exact_correlation: float = 0.97  # above this all points weigh alike; water and leaves stay far below
    ransac_trials: int = 200  # most points that are found at all are right, so few samples will do
    safe_points: int = 40  # with fewer, chance can fit a homography, so its shape is checked too
    spacing: float = 0.75  # of the corners' mean distance: a new corner that is nearer to a live point is left out


TRACKER = TrackerOptions()
_IDENTITY = np.eye(3)


class _Search(NamedTuple):
    sighting: Sighting
    found: Mask
    weights: Array
    step: Homography


@dataclass(frozen=True)
class TrackState:
    tracks: Tracks
    anchor: Corners  # for its pyramid and its valid region
    slips: Points  # what each point's latest step added to the scene's
    layers: Layering
    step: Homography | None = None  # the scene's, since the frame before; None at the start and where it was lost
    found_share: float = 1.0  # of the clear points
    scene_points: int = 0  # that were found
    error: float = np.inf  # pyramid pixels by which predictions have missed of late
    searched_widely: bool = False  # in the latest frame

    @classmethod
    def start(cls, index: int, corners: Corners, first_id: int = 0, is_faint: bool = False) -> "TrackState":
        points, every = corners.points, np.ones(len(corners.points), bool)
        ids, clear = first_id + np.arange(len(points)), corners.are_clear(slice(None))
        tracks = Tracks(index, ids, points, points, every, clear, ~every, is_faint)
        return cls(tracks, corners, np.zeros_like(points), Layering(_IDENTITY, ~every, every))

    def is_sound(self, least_share: float) -> bool:
        return self.step is not None and self.found_share >= least_share

    def undecided(self) -> "TrackState":
        """With any of its layers free to become the scene."""
        every = np.ones(len(self.slips), bool)
        layers = Layering(self.layers.motion, ~every, every, rival_slip=self.layers.rival_slip)
        return replace(self, tracks=self.tracks._replace(foreign=~every), layers=layers)

    def outside(self, region: ValidRegion) -> "TrackState":
        """At an anchor. Points outside the ``region`` are foreign: an overlay, a rim or a subject is there."""
        if region.cells is None:
            return self
        foreign = self.tracks.foreign | ~region(self.tracks.points)
        if np.count_nonzero(~foreign) < LAYERS.fewest_in_scene:
            return self
        return replace(self, tracks=self.tracks._replace(foreign=foreign), layers=self.layers._replace(foreign=foreign))

    def renewed(self, index: int, corners: Corners, count: int, first_id: int) -> "TrackState":
        """Anchored in the latest frame. Of about ``count`` corners, those in gaps join, moving as their neighbours."""
        tracks, size = self.tracks, corners.valid_region.size
        kept = np.flatnonzero(tracks.found)
        if not len(kept):
            return self.start(index, corners, first_id, tracks.is_faint)
        if len(kept) > count:  # points crowd together as the view shrinks; the oldest in each cell stays
            cells = (tracks.points[kept] // np.sqrt(size[0] * size[1] / count)) @ (1, 1j)
            kept = kept[np.sort(np.unique(cells, return_index=True)[1])]
        old = tracks.points.take(kept, axis=0)
        neighbours, squares = (each[:, 0] for each in nearest(old, corners.points, 1))
        is_new = squares > TRACKER.spacing**2 * size[0] * size[1] / count
        points, like = np.concatenate([old, corners.points[is_new]]), np.concatenate([kept, kept[neighbours[is_new]]])
        ids = np.concatenate([tracks.ids[kept], first_id + np.arange(len(points) - len(old))])
        clear = np.concatenate([tracks.clear[kept], corners.are_clear(slice(None))[is_new]])
        layers = self.layers.renewed(kept, len(points))
        tracks = Tracks(index, ids, points, points, np.ones(len(points), bool), clear, layers.foreign, tracks.is_faint)
        return replace(self, tracks=tracks, anchor=corners, slips=self.slips.take(like, axis=0), layers=layers)

    def after(self, frames: int, motion: Homography, step: Homography) -> "TrackState":
        """As expected after ``frames`` in which the scene moved by ``motion``, the last time by ``step``."""
        tracks = self.tracks._replace(points=project(motion, self.tracks.points) + frames * self.slips)
        return replace(self, tracks=tracks, layers=self.layers.moved_by(motion), step=step)

    def follow(self, frame: Pyramid, step: Homography | None = None, shifts: Shifts | None = None) -> "TrackState":
        """Into the next frame. A ``step`` replaces the prediction. With no ``shifts``, no wider search is made."""
        state = self._followed(frame, step, shifts)
        if state.searched_widely and not state.is_sound(TRACKER.photo_share):
            if (roll := self._consensus_step(frame, step)) is not None:
                again = replace(self._followed(frame, roll, no_shifts), searched_widely=True)
                return again if again.is_sound(0 if state.step is None else state.found_share) else state
        return state

    def _search(self, frame: Pyramid, step: Homography | None) -> tuple[PointSearch, Homography]:
        predicted = step if step is not None else self.step if self.step is not None else _IDENTITY
        shape, expected = predicted @ self.layers.motion, project(predicted, self.tracks.points)
        size = self.anchor.valid_region.size
        return PointSearch(self.anchor.pyramid(), self.tracks.anchored, frame, shape, expected, size), predicted

    def _followed(self, frame: Pyramid, step: Homography | None, shifts: Shifts | None) -> "TrackState":
        (search, predicted), tracks, region = self._search(frame, step), self.tracks, self.anchor.valid_region
        guesses = search.expected + self.slips if step is None else search.expected
        in_view = inside(guesses, region.size, WINDOW / 2 * frame.step[0])
        if region.cells is not None:
            in_view &= region(guesses)
        levels = 1 if self.error < TRACKER.fine_error and step is None else 2
        result = self._explain(search, search.near(Guess(guesses, levels), in_view), predicted)
        due = in_view & tracks.found
        searches_widely = shifts is not None and _are_many(due & tracks.clear & ~result.found)
        if shifts and searches_widely:
            result = self._search_wider(search, result, due, predicted, shifts)
        found, clear = result.found, tracks.clear & (in_view | result.found)
        stepped = project(result.step, tracks.points)
        points = np.where(found[:, None], result.sighting.points, stepped)
        slips, step = points - stepped, result.step
        flow = Layer(tracks.anchored, points, result.weights)
        # In faint texture the sensor's own pattern is a layer too, and must not take over.
        before = self.layers._replace(native=np.zeros_like(found), odds=None) if tracks.is_faint else self.layers
        layers = sort_layers(flow, slips, before.moved_by(step), region.size, is_opening=self.step is None)
        if layers.is_revised:
            weights, reach = result.weights * ~layers.foreign, LAYERS.tolerance * mil(region.size)
            step = find_motion(tracks.points, points, weights, _IDENTITY, region.size, reach).homography
            slips = (points - project(step, tracks.points)) * found[:, None]
            layers = layers._replace(
                rival_slip=slips[found & layers.foreign].mean(axis=0), is_revised=self.step is not None
            )
        tracks = tracks._replace(points=points, found=found, clear=clear, foreign=layers.foreign)
        count = int(np.count_nonzero(tracks.in_scene))
        has_scene = count >= TRACKER.safe_points or (
            count >= LAYERS.fewest_in_scene and is_plausible(layers.motion, tracks.anchored[tracks.in_scene])
        )
        error = float(lengths(points - guesses) @ found) / (np.count_nonzero(found) or 1) / frame.step[0]
        return TrackState(
            tracks=tracks,
            anchor=self.anchor,
            slips=slips,
            layers=layers,
            step=rescaled(step) if has_scene else None,
            found_share=np.count_nonzero(found & clear) / (np.count_nonzero(clear) + 1),
            scene_points=count,
            error=max(error, min(self.error, TRACKER.largest_error) * TRACKER.error_memory),
            searched_widely=searches_widely,
        )

    def _explain(self, search: PointSearch, sighting: Sighting, predicted: Homography) -> _Search:
        """The scene's step, and the points that it or their neighbours bear out."""
        (points, correlations), tracks, size = sighting, self.tracks, search.size
        weights = match_weights(correlations)
        voters = weights * (tracks.in_scene & self.layers.native)
        if np.count_nonzero(voters) < LAYERS.fewest_in_scene:
            voters = weights * ~tracks.foreign
        step, misses = find_motion(tracks.points, points, voters, predicted, size, LAYERS.tolerance * mil(size))
        seen = correlations > 0
        found = seen & (misses < SEARCH.tolerance * mil(size))
        if (doubtful := seen & ~found).any():
            found |= search.has_companions(points, seen, doubtful)
        return _Search(sighting, found, weights * found, step)

    def _search_wider(
        self, search: PointSearch, result: _Search, due: Mask, predicted: Homography, shifts: Shifts
    ) -> _Search:
        def tried(result: _Search, guesses: Iterable[Guess]) -> _Search:
            # Windows repeat along a train, so its points are not sure however well they match.
            is_sure = result.found & (result.sighting.correlations > TRACKER.sure_correlation)
            doubtful = due & ~(
                is_sure & ~self.tracks.foreign & (lengths(self.slips) < LAYERS.tolerance * mil(search.size))
            )
            return self._explain(search, search.elsewhere(result.sighting, guesses, doubtful), predicted)

        result = tried(result, self._other_guesses(search, result.step))
        clear = due & self.tracks.clear
        if _are_many(lost := clear & ~result.found):
            is_lost = np.count_nonzero(lost) > (1 - TRACKER.photo_share) * np.count_nonzero(clear)
            guesses = [Guess(self.tracks.points + shift, 1) for shift in shifts(None if is_lost else result.step)]
            result = tried(result, guesses) if guesses else result
        return result

    def _other_guesses(self, search: PointSearch, step: Homography) -> Iterator[Guess]:
        """A point may belong to the scene, be fixed in the frame, or belong to the rival. Or the camera has jerked."""
        stepped = project(step, self.tracks.points)
        yield Guess(stepped, 2)
        if self.step is not None:
            yield Guess(self.tracks.points, 2)
        if self.layers.rival_slip is not None:
            yield from (Guess(stepped + pace * self.layers.rival_slip, 2) for pace in TRACKER.paces)
        # Coarse levels reach far, but a large subject misleads them, so all depths get a say.
        yield from (Guess(search.expected, levels) for levels in TRACKER.wide_levels)

    def _consensus_step(self, frame: Pyramid, step: Homography | None) -> Homography | None:
        """In a fast roll or zoom no two points share a shift, and their windows match only once they are turned."""
        search, tracks = self._search(frame, step)[0], self.tracks
        sightings = [search.near(Guess(search.expected, levels), tracks.in_scene) for levels in TRACKER.wide_levels]
        source = np.vstack([tracks.points[sighting.correlations > 0] for sighting in sightings])
        target = np.vstack([sighting.points[sighting.correlations > 0] for sighting in sightings])
        found = ransac(Matches(source, target), LAYERS.tolerance * mil(search.size), TRACKER.ransac_trials)
        if found is None or np.count_nonzero(found.inliers) < LAYERS.fewest_in_scene:
            return None
        return fit_homography(Matches(source[found.inliers], target[found.inliers]))


def no_shifts(_: Homography | None) -> Iterable[Points]:
    """For a wider search with no cross-correlation."""
    return ()


def match_weights(correlations: Array) -> Array:
    """1 at most, and 0 for no match. The variance of a point's place grows with what its window fails to match."""
    exact = TRACKER.exact_correlation
    return np.asarray((correlations > 0) * (1 - exact) / (1 - np.minimum(correlations, exact)))


def _are_many(lost: Mask) -> bool:
    return bool(np.count_nonzero(lost) >= TRACKER.fewest_lost)
