"""How far the thing that passes a fixed camera has moved between two frames."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..features.extraction import PreparedFrame
from ..imaging.neighbourhoods import dilated
from ..runtime.types import Array, Mask
from .foreshortening import Foreshortening
from .stabiliser import Similarity, clear_corners, track

MIN_INLIERS = 5  # corners: as few as the nose of a train shows when it enters
_CORNERS = 500  # dense, since a narrow band gets only its share of them
_STILL = 0.75  # tracking pixels: a corner that moved less cannot be told from the background
_TOLERANCE = 0.6  # tracking pixels between corners that move as one
_DEPTH_TOLERANCE = 0.04  # of the shift, on top of that: a roof is further off than a side, and so slower
_LEVELS = 2  # of the pyramid: coarser windows would mix the band with its background
_CHANGE = 8  # grey levels: more than noise
_PEAKS = 4  # of the correlation that are tried, since windows repeat
_MAX_SHIFT = 0.5  # of the frame, between two frames


@dataclass(frozen=True)
class SteadyFrame:
    index: int
    prepared: PreparedFrame
    view_from_frame: Similarity


@dataclass(frozen=True)
class Shift:
    """Points are x + iy in the steadied view."""

    vector: complex  # once the view is straightened
    inliers: Array  # the corners that moved by it, where the later frame sees them
    support: float  # their share of the moving corners that both frames could see
    rate: float  # of the foreshortening that suits them best
    rate_weight: float  # how firmly they fix it
    bulge: float  # how much faster the outer ones move than the inner ones, as a share of the shift


class FramePair:
    """The later frame's corners are sorted into still and moving; the moving ones then vote on shifts."""

    def __init__(self, earlier: SteadyFrame, later: SteadyFrame) -> None:
        self.earlier, self.later = earlier, later
        self.pixel = float(later.prepared.pyramid.step[0])  # frame pixels per tracking pixel
        corners = later.view_from_frame(clear_corners(later.prepared, _CORNERS))
        origins, found = self._track_back(corners, corners, _LEVELS)
        still = found & (np.abs(corners - origins) < _STILL * self.pixel)
        self.still, self.moving = corners[still], corners[~still]
        self.lost = int((~found).sum())  # those of the moving ones that are not even near where they were

    def shift_near(self, guess: complex, known: Foreshortening | None, levels: int = _LEVELS) -> Shift | None:
        """``known`` is None until something has been followed."""
        if len(self.moving) < MIN_INLIERS:
            return None
        width, height = self.earlier.prepared.frame.size
        view = known or Foreshortening(complex(width, height) / 2, int(abs(guess.imag) > abs(guess.real)))
        guesses = view.restore(view.straighten(self.moving) - guess)
        seen = (guesses.real > 0) & (guesses.real < width) & (guesses.imag > 0) & (guesses.imag < height)
        origins, found = self._track_back(self.moving[seen], guesses[seen], levels)
        found &= np.abs(self.moving[seen] - origins) >= _STILL * self.pixel
        corners, origins = self.moving[seen][found], origins[found]
        moves = view.straighten(corners) - view.straighten(origins)
        tolerance = _TOLERANCE * self.pixel + _DEPTH_TOLERANCE * abs(guess)
        together = np.abs(moves[:, None] - moves) < tolerance
        counts = together.sum(axis=1)
        if counts.max(initial=0) < MIN_INLIERS:
            return None
        agreed = together[counts.argmax()]
        vector = complex(np.median(moves[agreed].real), np.median(moves[agreed].imag))
        # One Gauss-Newton step towards the rate at which their moves are most alike.
        slopes = (view.sensitivity(corners) - view.sensitivity(origins))[agreed]
        slopes -= slopes.mean()
        weight = float(np.vdot(slopes, slopes).real)
        rate = view.rate - float(np.vdot(slopes, moves[agreed]).real) / (weight or 1)
        from_middle = (corners + origins)[agreed] / 2 - view.middle
        is_outer = np.abs(from_middle.imag / height if view.axis else from_middle.real / width) > 1 / 4
        speeds = np.abs(moves[agreed])
        bulge = speeds[is_outer].mean() / speeds[~is_outer].mean() - 1 if 0 < is_outer.sum() < len(speeds) else 0.0
        return Shift(vector, corners[agreed], agreed.sum() / (seen.sum() + MIN_INLIERS), rate, weight, bulge)

    def share_at_rest(self, corners: Array) -> float:
        """The share of these corners of the earlier frame that have not moved."""
        earlier, later = self.earlier, self.later
        points, guesses = earlier.view_from_frame.inverse(corners), later.view_from_frame.inverse(corners)
        landed, found = track(earlier.prepared.pyramid, later.prepared.pyramid, points, guesses, _LEVELS)
        return float((found & (np.abs(landed - guesses) < 2 * _STILL * self.pixel)).mean())

    def likely_shifts(self) -> list[complex]:
        """The peaks of the cross-correlation of the edges that changed, which leaves the background out."""
        pyramids = self.earlier.prepared.pyramid, self.later.prepared.pyramid
        level = min(1, len(pyramids[0].levels) - 1)
        before, after = (pyramid.level(level) for pyramid in pyramids)
        changed = dilated(np.abs(after - before) > _CHANGE, 1)
        shape = tuple(-(-int(side * (1 + _MAX_SHIFT)) // 32) * 32 for side in before.shape)  # quick to transform
        first, second = (np.fft.rfft2(_edges(image) * changed, shape) for image in (before, after))
        correlation = np.fft.fftshift(np.fft.irfft2(second * first.conj(), shape))
        rows, columns = np.nonzero((correlation == dilated(correlation, 2)) & (correlation > 0))
        best = np.argsort(-correlation[rows, columns], kind="stable")[:_PEAKS]
        peaks = (columns[best] - shape[1] // 2 + 1j * (rows[best] - shape[0] // 2)) * self.pixel * 2**level
        return list(peaks + self._shake)

    def moved_pixels(self, shift: complex, view: Foreshortening) -> Mask:
        """At the tracking size: the pixels of the view whose change ``shift`` explains."""
        before, after = (frame.prepared.pyramid.level(0) for frame in (self.earlier, self.later))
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

    @cached_property
    def _shake(self) -> complex:
        """How far the camera's shake has moved the middle of the view."""
        middle = np.array(complex(*self.later.prepared.frame.size) / 2)
        return complex(self.later.view_from_frame(middle) - self.earlier.view_from_frame(middle))

    def _track_back(self, corners: Array, guesses: Array, levels: int) -> tuple[Array, Mask]:
        earlier, later = self.earlier, self.later
        points, guesses = later.view_from_frame.inverse(corners), earlier.view_from_frame.inverse(guesses)
        origins, found = track(later.prepared.pyramid, earlier.prepared.pyramid, points, guesses, levels)
        return earlier.view_from_frame(origins), found


def _edges(image: Array) -> Array:
    """The Laplacian, limited so that one bright edge does not outvote many faint ones."""
    edges = np.zeros_like(image)
    edges[1:-1, 1:-1] = 4 * image[1:-1, 1:-1] - image[:-2, 1:-1] - image[2:, 1:-1] - image[1:-1, :-2] - image[1:-1, 2:]
    return edges.clip(-_CHANGE, _CHANGE)
