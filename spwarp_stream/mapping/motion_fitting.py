"""How the camera moved: choosing a model, starting it from homography chains, and adjusting it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ..features.extraction import Features
from ..geometry.cameras import Camera, normalise, normaliser, undistort
from ..geometry.homography import fit_similarity, rescaled
from ..geometry.optics import Lens
from ..geometry.points import lengths
from ..options import LensKind
from ..runtime.types import Array, Homography, Indices, Mask, Points, Rotation, Size
from .bundle import BundleAdjustment
from .focal_search import LensGuess, search_fisheye, search_rectilinear
from .landmarks import line_tracks, point_tracks
from .lens_links import rematched
from .links import Link, by_keyframe, hops_from, strongest_tree
from .models import LONGEST_FOCAL, Model, RotationModel
from .motion import MIL_PER_HALF_DIAGONAL, Motion, Travel, Turn, allowed_drift, fit_rotation
from .optics_model import OpticsAdjustment, OpticsModel
from .planar_model import PlanarModel
from .survey_model import SurveyModel

# A link's parallax residual is the error of its own homography: noise and parallax, which no camera model removes.
_MAX_ERROR = 20  # half diagonals: keeps a link that is thrown behind a camera from swamping a mean

# Turning or travelling. A turn must leave at most this share of the error that similarities leave above the residual.
_MAX_TURN_ERROR_SHARE = 0.6
_MAX_WIDE_TURN_ERROR_SHARE = 0.85  # past 90° a strip is sure to go wrong, so weaker evidence will do
_MIN_TURN_GAIN = 0.03  # mil: where both fit all but exactly, chance decides the share
_MAX_TURN_FOCAL = LONGEST_FOCAL / 4  # a focal length that runs off towards its limit is imitating a translation

# Zooming.
_ZOOM_TRIAL_RATIO, _ZOOM_TRIAL_MARGIN = 1.5, 0.5  # times the residual, plus mil: a smaller error leaves no zoom to find
_MAX_ZOOM_ERROR_SHARE = 0.7  # of a fixed lens's error: more parameters always gain a little

# Wide lenses and rolling shutters.
_FOCAL_TRIAL_LINKS = 24  # at most: enough for a first guess of the lens, at a fixed cost
_MIN_OPTICS_ERROR = 0.15  # mil: a plain turn that leaves less has nothing to explain
_STRONG_BARREL = 0.06  # of the radial coefficient: from here on, one term is too few
_MAX_FISHEYE_COST = 0.9  # of a rectilinear guess's: where parallax outweighs the lens, they are about equal
_MAX_WIDE_ERROR_SHARE = 0.6  # of a plain turn's. It must also beat each link's homography, which parallax does not
_MIN_SKEW = np.radians(1)  # if the read-out took a whole frame's time: less would not show
_MIN_READOUT = 0.1  # frame times: no rolling shutter is faster
_MAX_SHUTTER_EXCESS_SHARE = 0.5  # of what a plain turn leaves above the residual

# Adjustment.
_CONSISTENT_ERROR = 60  # mil: a link with less is explained by the chains, and closes no loop
_LOOP_LOSS_SCALE = 10 * _CONSISTENT_ERROR  # mil: so wide that a loop's gap pulls with its full weight
_LOSS_SCALE_RATIO, _MIN_LOSS_SCALE = 2, 0.3  # times the median residual, plus mil: most true matches fall within it
_OUTLIER_MEDIANS, _OUTLIER_RESIDUALS, _OUTLIER_MARGIN = 4, 2, 10  # the last in mil: generous, to drop false links only
_ONLINE_ITERATIONS, _FINAL_ITERATIONS = 6, 20  # while frames arrive, time matters more than precision
_POLISH_ITERATIONS = 8  # with more matches, from cameras that are nearly right
_MAX_POINTS_PER_LINK = 300  # more add little to eight parameters
_POINTS_PER_LINE = 4  # a line has twice a point's unknowns, and one more observation


class _Effort(NamedTuple):
    """Point matches in one adjustment. Few links can afford many each."""

    total: int
    min_per_link: int
    tolerance: float  # of the cost: a step that gains less ends the adjustment


_ROUGH = _Effort(1000, 12, 0.01)  # for the several adjustments that choose a model and its links
_POLISH = _Effort(5000, 40, 0.001)  # for the one whose cameras are used


class OpticsHints(NamedTuple):
    lens: LensKind = "auto"
    velocities: Mapping[int, Array] = MappingProxyType({})  # by keyframe, as for ``shutter_offsets``
    features: Mapping[int, Features] = MappingProxyType({})  # to match again through a wide lens


_NO_HINTS = OpticsHints()
_Turning = RotationModel | OpticsModel
_Adjusted = TypeVar("_Adjusted", bound=Model | OpticsModel)


class MotionFitter:
    """Fits cameras to one connected set of keyframes. ``final`` ones get more iterations and more matches."""

    def __init__(self, sizes: dict[int, Size], links: Sequence[Link], focal_hint: float | None, final: bool) -> None:
        self.sizes, self.links = dict(sorted(sizes.items())), list(links)
        self._camera_index = {keyframe: camera for camera, keyframe in enumerate(self.sizes)}
        self._focal_hint, self._final = focal_hint, final
        self._ends = np.array([(self._camera_index[link.source], self._camera_index[link.target]) for link in links])
        # Each link's sample of matches, normalised: p in its source and q in its target.
        self._p = np.array([normalise(link.sample[0], sizes[link.source]) for link in links])
        self._q = np.array([normalise(link.sample[1], sizes[link.target]) for link in links])
        self._touching = by_keyframe(links)
        self.root = self._middle()
        self._tree = strongest_tree([self.root], self._touching)
        self._in_tree = np.isin([id(link) for link in links], [id(link) for _, link in self._tree])
        homographies = np.array([self._normalised(link, link.source) for link in links])
        self._parallax_residual = _transfer_errors(homographies, self._p, self._q)
        self._tree_residual = float(np.mean(self._parallax_residual[self._in_tree]))
        self._loss_scale = _LOSS_SCALE_RATIO * float(np.median(self._parallax_residual)) + _MIN_LOSS_SCALE

    def fit_best(self, reference: int | None = None, hints: OpticsHints = _NO_HINTS) -> Motion:
        """A turning camera if that explains the perspective between frames; else a travelling one."""
        model, used = self._fit_turn(hints.lens)
        if self._is_turning(model, used):
            return self._finish_turn(model, used, hints)
        return self.fit_travel(reference)

    def looks_like_a_turn(self) -> bool:
        """The choice of ``fit_best``, guessed without adjusting any camera."""
        return self._is_turning(self._start_turning(zooming=False), self._in_tree)

    def fit_turn(self, hints: OpticsHints = _NO_HINTS) -> Motion:
        return self._finish_turn(*self._fit_turn(hints.lens), hints)

    def has_wide_lens(self, lens: LensKind) -> bool:
        """Whether a turn through a wide lens explains the links. Most inputs are told by a first guess alone."""
        if lens != "auto":
            return lens == "fisheye"
        return self._may_be_fisheye() and isinstance(self._fit_turn(lens)[0], OpticsModel)

    def fit_travel(self, reference: int | None = None) -> Motion:
        root = self.root if reference is None else reference
        chained = Travel({root: Camera(self.sizes[root], np.eye(3))}, [])
        for keyframe, link in strongest_tree([root], self._touching):
            chained.chain(keyframe, self.sizes[keyframe], link)
        matrices = np.array([chained.cameras[keyframe].frame_from_world for keyframe in self.sizes])
        parallax = float(np.median(self._parallax_residual))
        model = PlanarModel.travelling(matrices, self._camera_index[root], reference is not None, parallax)
        model, used = self._adjust(model)
        if self._final and (survey := SurveyModel.starting_from(model, parallax)):
            survey, surveyed = self._adjust(survey)
            if survey.is_credible(*(float(np.median(self._errors(each)[used])) for each in (survey, model))):
                return self._finish(survey, surveyed)
        return self._finish(model, used)

    def chained_cameras(self, reference: int) -> dict[int, Camera]:
        """Plain products of homographies along the strongest links."""
        matrices = {reference: np.eye(3)}
        for keyframe, link in strongest_tree([reference], self._touching):
            parent = link.other(keyframe)
            matrices[keyframe] = rescaled(self._normalised(link, parent) @ matrices[parent])
        return {keyframe: Camera(size, matrices[keyframe]) for keyframe, size in self.sizes.items()}

    def single_perspective(self, reference: int, start: Motion | None = None) -> Motion:
        """The paper's adjustment: free homographies onto the reference's own plane."""
        cameras = self.chained_cameras(reference) if start is None else start.cameras
        matrices = np.array([cameras[keyframe].frame_from_world for keyframe in self.sizes])
        model = PlanarModel(
            matrices @ np.linalg.inv(cameras[reference].frame_from_world), root=self._camera_index[reference]
        )
        return self._finish(*self._adjust(model))

    def _middle(self) -> int:
        """A keyframe halfway along the longest chain."""
        hops = hops_from(next(iter(self.sizes)), self._touching)
        one = hops_from(max(hops, key=hops.__getitem__), self._touching)
        other = hops_from(max(one, key=one.__getitem__), self._touching)
        return min(self.sizes, key=lambda keyframe: max(one[keyframe], other[keyframe]))

    def _normalised(self, link: Link, start: int) -> Homography:
        to_end, to_start = normaliser(self.sizes[link.other(start)]), normaliser(self.sizes[start])
        return np.asarray(to_end @ link.leaving(start) @ np.linalg.inv(to_start))

    def _errors(self, model: Model | OpticsModel) -> Array:
        """Each link's median transfer error under the model, in mil."""
        if isinstance(model, OpticsModel):
            return np.array(list(map(self._unpack(model, self._in_tree).link_error, self.links)))
        homographies = model.matrices[self._ends[:, 1]] @ np.linalg.inv(model.matrices)[self._ends[:, 0]]
        p, q = undistort(self._p, model.distortion), undistort(self._q, model.distortion)
        return _transfer_errors(homographies, p, q)

    def _is_turning(self, model: _Turning, used: Mask) -> bool:
        """Whether rotations explain the links clearly better than similarities, which have no perspective."""

        def similarity_error(distortion: float) -> float:
            p, q = undistort(self._p, distortion), undistort(self._q, distortion)
            return float(np.mean(_transfer_errors(np.array(list(map(fit_similarity, p, q))), p, q)[used]))

        residual, error = np.mean(self._parallax_residual[used]), np.mean(self._errors(model)[used])
        share = _MAX_WIDE_TURN_ERROR_SHARE if _spans_a_right_angle(model) else _MAX_TURN_ERROR_SHARE
        if error - residual + _MIN_TURN_GAIN >= share * (similarity_error(0) - residual):
            return False
        # A survey through a distorting lens gains as much from the lens alone.
        by_lens = isinstance(model, RotationModel) and model.distortion and similarity_error(model.distortion) < error
        return model.focal < _MAX_TURN_FOCAL and not by_lens

    def _fit_turn(self, lens: LensKind) -> tuple[_Turning, Mask]:
        """With one focal length. If that fits badly, a wide lens or a zoom is taken where it fits much better."""
        if lens == "fisheye":
            return self._adjust(self._start_wide())
        model, used = self._adjust(self._start_turning(zooming=False))
        error, residual = self._tree_error(model), self._tree_residual
        if (
            lens == "auto"
            and error > _MIN_OPTICS_ERROR
            and (model.distortion > _STRONG_BARREL or self._may_be_fisheye())
        ):
            wide, wide_used = self._adjust(self._start_wide())
            if self._tree_error(wide) < min(_MAX_WIDE_ERROR_SHARE * error, residual):
                return wide, wide_used
        if error > _ZOOM_TRIAL_RATIO * residual + _ZOOM_TRIAL_MARGIN:
            zoomed, zoomed_used = self._adjust(self._start_turning(zooming=True))
            if self._tree_error(zoomed) < _MAX_ZOOM_ERROR_SHARE * error:
                return zoomed, zoomed_used
        return model, used

    def _finish_turn(self, model: _Turning, used: Mask, hints: OpticsHints) -> Motion:
        fitter = self
        if isinstance(model, OpticsModel) and model.is_wide and hints.features:
            links = rematched(self._unpack(model, used), hints.features)
            fitter, used = MotionFitter(self.sizes, links, self._focal_hint, self._final), np.ones(len(links), bool)
            fitter._loss_scale = _LOSS_SCALE_RATIO * float(np.median(fitter._errors(model))) + _MIN_LOSS_SCALE
        return fitter._finish(fitter._with_shutter(model, used, hints.velocities), used)

    def _with_shutter(self, model: _Turning, used: Mask, by_keyframe: Mapping[int, Array]) -> _Turning:
        """In a fast pan, with the read-out time if that explains much. It shows in how skew changes with speed."""
        velocities = np.array([by_keyframe.get(keyframe, np.zeros((3, 3))) for keyframe in self.sizes])
        lines = np.array([2 * min(size) / np.hypot(*size) for size in self.sizes.values()])  # in half diagonals
        if (lengths(velocities[:, :2, 2]) < _MIN_SKEW * lines).all():
            return model
        plain = model
        if isinstance(plain, RotationModel):
            plain = OpticsModel.start(plain.rotations, plain.zooms, Lens.like(plain.focal, plain.distortion))
        error = self._tree_error(plain)
        floor = min(self._tree_residual, error) * (not plain.is_wide)
        if error - floor < _MIN_OPTICS_ERROR:
            return model
        rolling = self._refined(replace(plain, velocities=velocities), used, self._loss_scale, _ONLINE_ITERATIONS)
        explains = self._tree_error(rolling) - floor < _MAX_SHUTTER_EXCESS_SHARE * (error - floor)
        return rolling if explains and abs(rolling.readout) > _MIN_READOUT else model

    def _tree_error(self, model: _Turning) -> float:
        return float(np.mean(self._errors(model)[self._in_tree]))

    @cached_property
    def _some_links(self) -> Indices:
        return np.flatnonzero(self._in_tree)[:: len(self._tree) // _FOCAL_TRIAL_LINKS + 1]

    @cached_property
    def _rectilinear_guess(self) -> LensGuess:
        return search_rectilinear(self._p[self._some_links], self._q[self._some_links])

    @cached_property
    def _fisheye_guess(self) -> LensGuess:
        return search_fisheye(self._p[self._some_links], self._q[self._some_links])

    @cached_property
    def _steps(self) -> list[tuple[int, int]]:
        """The tree, as the positions of each camera and its link."""
        order = {id(link): position for position, link in enumerate(self.links)}
        return [(self._camera_index[keyframe], order[id(link)]) for keyframe, link in self._tree]

    def _may_be_fisheye(self) -> bool:
        return self._fisheye_guess.cost < _MAX_FISHEYE_COST * self._rectilinear_guess.cost

    def _start_turning(self, zooming: bool) -> RotationModel:
        """Try focal lengths on some of the links, and chain rotations with the best."""
        zooms, some = np.zeros(len(self.sizes)), self._some_links
        for camera, link in self._steps if zooming else ():
            source, target = self._ends[link]
            ratio = np.log(np.linalg.det(fit_similarity(self._p[link], self._q[link]))) / 2
            zooms[camera] = zooms[source] + ratio if camera == target else zooms[target] - ratio
        p, q = self._p / np.exp(zooms)[self._ends[:, :1, None]], self._q / np.exp(zooms)[self._ends[:, 1:, None]]
        lens = (search_rectilinear(p[some], q[some]) if zooming else self._rectilinear_guess).lens
        rotations, root = self._chained_rotations(lens, p, q), self._camera_index[self.root]
        return RotationModel(rotations, zooms, lens.focal, 0.0, root, zooming, self._focal_hint)

    def _start_wide(self) -> OpticsModel:
        lens = self._fisheye_guess.lens
        return OpticsModel.start(self._chained_rotations(lens, self._p, self._q), np.zeros(len(self.sizes)), lens)

    def _chained_rotations(self, lens: Lens, p: Points, q: Points) -> Rotation:
        turns, rotations = fit_rotation(lens.rays(p), lens.rays(q)), np.tile(np.eye(3), (len(self.sizes), 1, 1))
        for camera, link in self._steps:
            source, target = self._ends[link]
            rotations[camera] = (
                turns[link] @ rotations[source] if camera == target else turns[link].T @ rotations[target]
            )
        return rotations

    def _adjust(self, model: _Adjusted) -> tuple[_Adjusted, Mask]:
        """Fit the links that the chains explain, close the loops, then drop what still does not fit.

        Gives the adjusted model, and which links it uses.
        """
        iterations = _FINAL_ITERATIONS if self._final else _ONLINE_ITERATIONS
        used = self._in_tree | (self._errors(model) < _CONSISTENT_ERROR)
        if not used.all():
            model = self._refined(model, used, self._loss_scale, iterations)
            used |= self._could_be_drift(model, used)
            model = self._refined(model, used, _LOOP_LOSS_SCALE, _FINAL_ITERATIONS)
        model = self._refined(model, used, self._loss_scale, iterations)
        return model, used & (self._in_tree | self._are_inliers(model, used))

    def _are_inliers(self, model: Model | OpticsModel, used: Mask) -> Mask:
        errors = self._errors(model)
        expected = _OUTLIER_MEDIANS * np.median(errors[used]) + _OUTLIER_RESIDUALS * self._parallax_residual
        return np.asarray(errors < expected + _OUTLIER_MARGIN)

    def _could_be_drift(self, model: Model | OpticsModel, used: Mask) -> Mask:
        motion = self._unpack(model, used)
        touching, accepted = by_keyframe(motion.links), used.copy()
        for position in np.flatnonzero(~used):
            link = self.links[position]
            gap = motion.link_error(link)
            accepted[position] = gap < _CONSISTENT_ERROR or gap < allowed_drift(
                hops_from(link.source, touching)[link.target]
            )
        return accepted

    def _refined(
        self, model: _Adjusted, used: Mask, loss_scale: float, iterations: int, effort: _Effort = _ROUGH
    ) -> _Adjusted:
        links = [link for link, wanted in zip(self.links, used, strict=True) if wanted]
        points = int(np.clip(effort.total / len(links), effort.min_per_link, _MAX_POINTS_PER_LINK))
        lines, limits = points // _POINTS_PER_LINE, (loss_scale, iterations, effort.tolerance)
        if isinstance(model, OpticsModel):
            return cast(_Adjusted, OpticsAdjustment(self.sizes, links, points, lines).adjust(model, *limits))
        bundle = BundleAdjustment(self.sizes, point_tracks(links, points), line_tracks(links, lines))
        return cast(_Adjusted, bundle.adjust(model, *limits))

    def _finish(self, model: Model | OpticsModel, used: Mask) -> Motion:
        if self._final:
            model = self._refined(model, used, self._loss_scale, _POLISH_ITERATIONS, _POLISH)
        return self._unpack(model, used)

    def _unpack(self, model: Model | OpticsModel, used: Mask) -> Motion:
        links = [link for link, wanted in zip(self.links, used, strict=True) if wanted]
        if isinstance(model, OpticsModel):
            cameras = model.cameras(self.sizes)
        else:
            matrices = zip(self.sizes.items(), model.matrices, strict=True)
            cameras = {keyframe: Camera(size, matrix, model.distortion) for (keyframe, size), matrix in matrices}
        if isinstance(model, RotationModel | OpticsModel):
            return Turn(cameras, links, float(model.focal * np.exp(np.median(model.zooms))))
        return Travel(cameras, links)


def _transfer_errors(target_from_source: Homography, source: Points, target: Points) -> Array:
    """For each link, the median in mil over its normalised matches."""
    rays = source @ target_from_source[..., :2].swapaxes(-1, -2) + target_from_source[..., None, :, 2]
    errors = lengths(rays[..., :2] / np.maximum(rays[..., 2:], 1e-9) - target)
    return np.asarray(np.minimum(np.median(errors, axis=-1), _MAX_ERROR) * MIL_PER_HALF_DIAGONAL)


def _spans_a_right_angle(model: _Turning) -> bool:
    axes = model.rotations[:, 2]
    furthest = axes[(axes @ axes[len(axes) // 2]).argmin()]
    return bool((axes @ furthest).min() < 0)
