"""How far the thing that passes a fixed camera has moved between two frames, by the tracks that they share."""

from dataclasses import dataclass

import numpy as np

from ..geometry.flow_fit import count_companions
from ..geometry.points import mil
from ..imaging.neighbourhoods import dilated
from ..runtime.types import Array, Indices, Mask
from ..scene.record import FrameRecord
from .foreshortening import Foreshortening
from .steady_view import Similarity, as_complex, as_points

FEWEST_INLIERS = 5  # points: as few as the nose of a train shows when it enters
_STILL = 0.75  # tracking pixels: a point that moved less cannot be told from the background
_TOLERANCE = 0.6  # tracking pixels between points that move as one
_DEPTH_TOLERANCE = 0.04  # of the shift, on top of that: a roof is further off than a side, and so slower
_NEIGHBOURHOOD = 50  # mil, in which a solid thing hides all else, and snow does not
_MOST_SLOPE = 0.4  # of the track against the frame's side, about 22°
_SWAY = 1.5  # tracking pixels across the track, in one step
_MOST_SPEED_CHANGE = 0.3  # of the speed, from one step to the next
_SPEED_NOISE = 4  # tracking pixels, on top of that
_PREDICTION_BONUS = 4  # on the support of a shift that was expected, since repeated windows support others too
_CHANGE = 8  # grey levels: more than noise


@dataclass(frozen=True)
class SteadyFrame:
    record: FrameRecord
    view_from_frame: Similarity


@dataclass(frozen=True)
class Shift:
    """Points are x + iy in the steadied view."""

    vector: complex  # once the view is straightened
    ids: Indices  # of the tracks that moved by it
    inliers: Array  # where the later frame sees those
    support: float  # their share of all that moves and is solid
    is_expected: bool
    rate: float  # of the foreshortening that suits them best
    rate_weight: float  # how firmly they fix it


class FramePair:
    """The tracks are sorted into still and moving; the moving ones then vote on a shift."""

    def __init__(self, earlier: SteadyFrame, later: SteadyFrame) -> None:
        self.earlier, self.later = earlier, later
        self.pixel = float(later.record.pyramid.step[0])  # frame pixels per tracking pixel
        before, tracks = earlier.record.tracks, later.record.tracks
        has_same_rows = before.ids is tracks.ids  # else the earlier frame is the anchor
        found = tracks.found & before.found if has_same_rows else tracks.found
        self._ids, self._places = tracks.ids[found], later.view_from_frame(as_complex(tracks.points)[found])
        self._origins = earlier.view_from_frame(as_complex(before.points if has_same_rows else tracks.anchored)[found])
        self._moves: Mask = np.abs(self._places - self._origins) >= _STILL * self.pixel
        self.moving = self._places[self._moves]

    def shift(self, known: Foreshortening | None, expected: complex, speed: float) -> Shift | None:
        """That of the largest solid thing which moves along a side of the frame. ``known`` is None at first."""
        if len(self.moving) < FEWEST_INLIERS:
            return None
        places, origins, solidity = self.moving, self._origins[self._moves], self._solidity()[self._moves]
        view = known or Foreshortening(complex(*self.later.record.size) / 2)
        moves = view.straighten(places) - view.straighten(origins)
        along, across = np.abs([moves.imag, moves.real] if view.axis else [moves.real, moves.imag])
        if known is None:
            along, across = np.maximum(along, across), np.minimum(along, across)
        on_track = across <= _MOST_SLOPE * along + _SWAY * self.pixel * (known is not None)
        is_expected = np.abs(moves - expected) < _MOST_SPEED_CHANGE * speed + _SPEED_NOISE * self.pixel
        together = np.abs(moves[:, None] - moves) < (_TOLERANCE * self.pixel + _DEPTH_TOLERANCE * along)[:, None]
        evidence = solidity * np.abs(moves) / np.abs(moves).mean()  # in ground covered
        votes = (together * evidence).sum(axis=1) * on_track * np.where(is_expected, _PREDICTION_BONUS, 1)
        best = int(votes.argmax())
        agreed = together[best]
        if not votes[best] or np.count_nonzero(agreed) < FEWEST_INLIERS:
            return None
        vector = complex(np.median(moves[agreed].real), np.median(moves[agreed].imag))
        view = known or view._replace(axis=int(abs(vector.imag) > abs(vector.real)))
        # One Gauss-Newton step towards the rate at which their moves are most alike.
        slopes = (view.sensitivity(places) - view.sensitivity(origins))[agreed]
        slopes -= slopes.mean()
        weight = float(np.vdot(slopes, slopes).real)
        rate = view.rate - float(np.vdot(slopes, moves[agreed]).real) / (weight or 1)
        support = float(evidence[agreed].sum() / (evidence.sum() + 1))
        ids = self._ids[self._moves][agreed]
        return Shift(vector, ids, places[agreed], support, bool(is_expected[best]), rate, weight)

    def share_at_rest(self, ids: Indices) -> float:
        return float(np.isin(ids, self._ids[~self._moves]).sum() / max(len(ids), 1))

    def moved_pixels(self, shift: complex, view: Foreshortening) -> Mask:
        """At the tracking size: the pixels of the view whose change ``shift`` explains."""
        before, after = (frame.record.pyramid.level(0) for frame in (self.earlier, self.later))
        # Within the range of its neighbours a pixel counts as the same, which forgives a fraction of a pixel.
        low, high = -dilated(-before, 1), dilated(before, 1)
        rows, columns = np.nonzero(np.abs(after - before) > _CHANGE)
        values, points = (
            after[rows, columns],
            self.later.view_from_frame((columns + 0.5 + 1j * (rows + 0.5)) * self.pixel),
        )

        def cells(places: Array) -> tuple[Array, Array]:
            y, x = (np.floor(part / self.pixel).astype(int) for part in (places.imag, places.real))
            return y.clip(0, after.shape[0] - 1), x.clip(0, after.shape[1] - 1)

        def gap(origins: Array) -> Array:
            at = cells(self.earlier.view_from_frame.inverse(origins))
            return np.asarray(np.maximum(low[at] - values, values - high[at]))

        explained = (gap(points) > _CHANGE) & (gap(view.restore(view.straighten(points) - shift)) < _CHANGE / 4)
        moved = np.zeros(after.shape, bool)
        moved[cells(points[explained])] = True
        return moved

    def _solidity(self) -> Array:
        """For each moving point, from 0 to 1: the squared share of its neighbours that move as it does."""
        places, flow = as_points(self._places), as_points(self._places - self._origins)
        radius, every = _NEIGHBOURHOOD * mil(self.later.record.size), np.ones(len(places), bool)
        alike, unlike = count_companions(places, flow, every, self._moves, radius, _TOLERANCE * self.pixel).T
        return np.asarray(((alike + 0.5) / (alike + unlike + 1)) ** 2)
