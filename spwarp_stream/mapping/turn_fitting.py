"""Fitting a camera that turns: its lens, zoom and shutter, and whether it turns at all."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..features.extraction import Features
from ..geometry.cameras import undistort
from ..geometry.homography import fit_similarity
from ..geometry.optics import Lens
from ..geometry.points import lengths
from ..options import LensKind
from ..runtime.types import Array, Indices, Mask, Points, Rotation
from .adjustment.adjuster import WIDE_GAP, Adjuster, transfer_errors
from .focal_search import LensGuess, search_fisheye, search_rectilinear
from .lens_links import rematched
from .models.optics import OpticsModel
from .models.rotation import LONGEST_FOCAL, RotationModel
from .motion import Motion, fit_rotation

# Turning or travelling. A turn must leave at most this share of the error that similarities leave above the residual.
# On real clips, turns leave under 0.5 and travel over 0.6. The wider the turn, the surer a strip is to go wrong.
_SPANS, _MAX_TURN_ERROR_SHARES = np.radians([60, 120]), (0.52, 0.85)
_MIN_TURN_GAIN = 0.25  # mil: where both fit all but exactly, chance decides the share
_PINCUSHION_SHARE = 0.6  # of a turn's error, that a survey through such a lens must stay under
_MAX_TURN_FOCAL = LONGEST_FOCAL / 4  # a focal length that runs off towards its limit is imitating a translation

# Closing a ring.
_RING_FOCALS = np.geomspace(0.55, 1.2, 14)  # times the links' own guess, which parallax makes too long

# Zooming.
_ZOOM_TRIAL_RATIO, _ZOOM_TRIAL_MARGIN = 1.5, 0.5  # times the residual, plus mil: a smaller error leaves no zoom to find
_MAX_ZOOM_ERROR_SHARE = 0.7  # of a fixed lens's error: more parameters always gain a little

# Wide lenses and rolling shutters.
_FOCAL_TRIAL_LINKS = 24  # at most: enough for a first guess of the lens, at a fixed cost
_MIN_OPTICS_ERROR = 0.15  # mil: a plain turn that leaves less has nothing to explain
_STRONG_BARREL = 0.06  # of the radial coefficient: from here on, one term is too few
_BENT_ERROR = 2.0  # mil: a turn that leaves more, and still beats the links' homographies, lacks a term of the lens
_MAX_FISHEYE_COST = 0.9  # of a rectilinear guess's: where parallax outweighs the lens, they are about equal
_MAX_WIDE_ERROR_SHARE = 0.6  # of a plain turn's. It must also beat each link's homography, which parallax does not
_MIN_SKEW = np.radians(1)  # if the read-out took a whole frame's time: less would not show
_SHUTTER_ITERATIONS = 6  # from cameras that are nearly right
_MIN_READOUT = 0.1  # frame times: no rolling shutter is faster
_MAX_SHUTTER_EXCESS_SHARE = 0.5  # of what a plain turn leaves above the residual

Turning = RotationModel | OpticsModel


class OpticsHints(NamedTuple):
    lens: LensKind = "auto"
    velocities: Mapping[int, Array] = MappingProxyType({})  # by keyframe, as for ``shutter_offsets``
    features: Mapping[int, Features] = MappingProxyType({})  # to match again through a wide lens


class TurnFitter:
    def __init__(self, adjuster: Adjuster, focal_hint: float | None) -> None:
        self._adjuster, self._focal_hint = adjuster, focal_hint

    def has_wide_lens(self, lens: LensKind) -> bool:
        """Whether a turn through a wide lens explains the links. Most inputs are told by a first guess alone."""
        if lens != "auto":
            return lens == "fisheye"
        return self._may_be_fisheye() and isinstance(self.fit(lens)[0], OpticsModel)

    def looks_like_a_turn(self) -> bool:
        """As ``is_turning``, guessed without adjusting any camera."""
        return self.is_turning(self._start_turning(zooming=False), self._adjuster.in_tree)

    def fit(self, lens: LensKind) -> tuple[Turning, Mask]:
        """With one focal length. If that fits badly, a wide lens or a zoom is taken where it fits much better."""
        if lens == "fisheye":
            return self._adjuster.adjust(self._start_wide())
        model, used = self._adjuster.adjust(self._start_turning(zooming=False))
        error, residual = self._adjuster.tree_error(model), self._adjuster.tree_residual
        is_bent = model.distortion > _STRONG_BARREL or _BENT_ERROR < error < residual
        if lens == "auto" and error > _MIN_OPTICS_ERROR and (is_bent or self._may_be_fisheye()):
            wide, wide_used = self._adjuster.adjust(self._start_wide())
            if self._adjuster.tree_error(wide) < min(_MAX_WIDE_ERROR_SHARE * error, residual):
                return wide, wide_used
        if error > _ZOOM_TRIAL_RATIO * residual + _ZOOM_TRIAL_MARGIN:
            zoomed, zoomed_used = self._adjuster.adjust(self._start_turning(zooming=True))
            if self._adjuster.tree_error(zoomed) < _MAX_ZOOM_ERROR_SHARE * error:
                return zoomed, zoomed_used
        return model, used

    def is_turning(self, model: Turning, used: Mask) -> bool:
        """Whether rotations explain the links clearly better than similarities, which have no perspective."""

        def similarity_error(distortion: float) -> float:
            p, q = undistort(self._adjuster.p, distortion), undistort(self._adjuster.q, distortion)
            return float(np.mean(transfer_errors(np.array(list(map(fit_similarity, p, q))), p, q)[used]))

        residual, error = np.mean(self._adjuster.parallax_residual[used]), np.mean(self._adjuster.errors(model)[used])
        share = np.interp(_span(model), _SPANS, _MAX_TURN_ERROR_SHARES)
        if error - residual + _MIN_TURN_GAIN >= share * (similarity_error(0) - residual):
            return False
        # A survey through a distorting lens gains as much from the lens alone. But so, nearly, does a turn from
        # pincushion, whose correction squeezes a frame's sides as a cylinder does.
        distortion = model.distortion if isinstance(model, RotationModel) else 0.0
        by_lens = distortion != 0 and similarity_error(distortion) < error * (
            1 if distortion > 0 else _PINCUSHION_SHARE
        )
        return model.focal < _MAX_TURN_FOCAL and not by_lens

    def finish(self, model: Turning, used: Mask, hints: OpticsHints) -> Motion:
        if isinstance(model, OpticsModel) and model.is_wide and hints.features:
            links = rematched(self._adjuster.unpack(model, used), hints.features)
            again = TurnFitter(self._adjuster.with_links(links, model), self._focal_hint)
            return again.finish(model, np.ones(len(links), bool), hints._replace(features={}))
        return self._adjuster.finish(self._with_shutter(model, used, hints.velocities), used)

    def _with_shutter(self, model: Turning, used: Mask, by_keyframe: Mapping[int, Array]) -> Turning:
        """In a fast pan, with the read-out time if that explains much. It shows in how skew changes with speed."""
        velocities = np.array([by_keyframe.get(keyframe, np.zeros((3, 3))) for keyframe in self._adjuster.sizes])
        lines = np.array(
            [2 * min(size) / np.hypot(*size) for size in self._adjuster.sizes.values()]
        )  # in half diagonals
        if (lengths(velocities[:, :2, 2]) < _MIN_SKEW * lines).all():
            return model
        plain = model
        if isinstance(plain, RotationModel):
            plain = OpticsModel.start(plain.rotations, plain.zooms, Lens.like(plain.focal, plain.distortion))
        error = self._adjuster.tree_error(plain)
        floor = min(self._adjuster.tree_residual, error) * (not plain.is_wide)
        if error - floor < _MIN_OPTICS_ERROR:
            return model
        rolling = self._adjuster.refined(
            replace(plain, velocities=velocities), used, self._adjuster.loss_scale, _SHUTTER_ITERATIONS
        )
        explains = self._adjuster.tree_error(rolling) - floor < _MAX_SHUTTER_EXCESS_SHARE * (error - floor)
        return rolling if explains and abs(rolling.readout) > _MIN_READOUT else model

    @cached_property
    def _some_links(self) -> Indices:
        return np.flatnonzero(self._adjuster.in_tree)[:: len(self._adjuster.tree) // _FOCAL_TRIAL_LINKS + 1]

    @cached_property
    def _rectilinear_guess(self) -> LensGuess:
        return search_rectilinear(self._adjuster.p[self._some_links], self._adjuster.q[self._some_links])

    @cached_property
    def _fisheye_guess(self) -> LensGuess:
        return search_fisheye(self._adjuster.p[self._some_links], self._adjuster.q[self._some_links])

    def _may_be_fisheye(self) -> bool:
        return self._fisheye_guess.cost < _MAX_FISHEYE_COST * self._rectilinear_guess.cost

    def _start_turning(self, zooming: bool) -> RotationModel:
        """Try focal lengths on some of the links, and chain rotations with the best."""
        zooms, some = np.zeros(len(self._adjuster.sizes)), self._some_links
        for camera, link in self._adjuster.steps if zooming else ():
            source, target = self._adjuster.ends[link]
            ratio = np.log(np.linalg.det(fit_similarity(self._adjuster.p[link], self._adjuster.q[link]))) / 2
            zooms[camera] = zooms[source] + ratio if camera == target else zooms[target] - ratio
        p, q = (
            self._adjuster.p / np.exp(zooms)[self._adjuster.ends[:, :1, None]],
            self._adjuster.q / np.exp(zooms)[self._adjuster.ends[:, 1:, None]],
        )
        lens = (search_rectilinear(p[some], q[some]) if zooming else self._rectilinear_guess).lens
        root = self._adjuster.camera_index[self._adjuster.root]

        parallax = float(np.median(self._adjuster.parallax_residual))

        def chained(focal: float) -> RotationModel:
            rotations = self._chained_rotations(Lens(focal), p, q)
            return RotationModel(rotations, zooms, focal, 0.0, root, zooming, self._focal_hint, parallax)

        model = chained(lens.focal)
        if self._adjuster.loop_gap(model) < WIDE_GAP:
            return model
        # A ring fixes the focal length better than any link does, and no adjustment can pull so wide a gap shut.
        closest = min(map(chained, lens.focal * _RING_FOCALS), key=self._adjuster.loop_gap)
        return closest if self._adjuster.loop_gap(closest) < WIDE_GAP else model

    def _start_wide(self) -> OpticsModel:
        lens = self._fisheye_guess.lens
        return OpticsModel.start(
            self._chained_rotations(lens, self._adjuster.p, self._adjuster.q), np.zeros(len(self._adjuster.sizes)), lens
        )

    def _chained_rotations(self, lens: Lens, p: Points, q: Points) -> Rotation:
        turns, rotations = (
            fit_rotation(lens.rays(p), lens.rays(q)),
            np.tile(np.eye(3), (len(self._adjuster.sizes), 1, 1)),
        )
        for camera, link in self._adjuster.steps:
            source, target = self._adjuster.ends[link]
            rotations[camera] = (
                turns[link] @ rotations[source] if camera == target else turns[link].T @ rotations[target]
            )
        return rotations


def _span(model: Turning) -> float:
    """About the largest angle between two cameras, in radians."""
    axes = model.rotations[:, 2]
    furthest = axes[(axes @ axes[len(axes) // 2]).argmin()]
    return float(np.arccos((axes @ furthest).min().clip(-1, 1)))
