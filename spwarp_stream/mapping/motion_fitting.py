"""How the camera moved: choosing a model, starting it from homography chains, and adjusting it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry.cameras import Camera, normalise, normaliser, undistort
from ..geometry.homography import fit_similarity, rescaled
from ..geometry.points import lengths
from ..runtime.types import Array, Homography, Mask, Points, Size
from .bundle import BundleAdjustment, Fitted
from .landmarks import line_tracks, point_tracks
from .links import Link, by_keyframe, hops_from, strongest_tree
from .models import LONGEST_FOCAL, Model, RotationModel
from .motion import MIL_PER_HALF_DIAGONAL, Motion, Travel, Turn, allowed_drift, fit_rotation, unit_rays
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

# The first guess of the focal length.
_TRIAL_FOCALS = np.geomspace(0.5, 16, 26)  # half diagonals, 15% apart: 11 mm to 350 mm on a full frame
_FOCAL_TRIAL_LINKS = 24  # at most: enough for a guess, at a fixed cost
_OFF_AXIS_POWER = 1.5  # an angle off the axis spans 1/cos more of the image across the radius, and 1/cos² along it

# Adjustment.
_CONSISTENT_ERROR = 60  # mil: a link with less is explained by the chains, and closes no loop
_LOOP_LOSS_SCALE = 10 * _CONSISTENT_ERROR  # mil: so wide that a loop's gap pulls with its full weight
_LOSS_SCALE_RATIO, _MIN_LOSS_SCALE = 2, 0.3  # times the median residual, plus mil: most true matches fall within it
_OUTLIER_MEDIANS, _OUTLIER_RESIDUALS, _OUTLIER_MARGIN = 4, 2, 10  # the last in mil: generous, to drop false links only
_ROUGH_TOLERANCE = 0.01  # of the cost: enough to choose a model and its links
_ONLINE_ITERATIONS, _FINAL_ITERATIONS = 6, 20  # while frames arrive, time matters more than precision
_POLISH_ITERATIONS = 8  # with more matches, from cameras that are nearly right
_MAX_POINTS_PER_LINK = 300  # more add little to eight parameters
_POINTS_PER_LINE = 4  # a line has twice a point's unknowns, and one more observation


class _MatchBudget(NamedTuple):
    """Point matches in one adjustment. Few links can afford many each."""

    total: int
    min_per_link: int


_ROUGH_BUDGET = _MatchBudget(1000, 12)  # for the several adjustments that choose a model and its links
_POLISH_BUDGET = _MatchBudget(5000, 40)  # for the one whose cameras are used


class MotionFitter:
    """Fits cameras to one connected set of keyframes. ``final`` ones get more iterations and more matches."""

    def __init__(self, sizes: dict[int, Size], links: Sequence[Link], focal_hint: float | None, final: bool) -> None:
        self.sizes, self._links = dict(sorted(sizes.items())), list(links)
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
        self._loss_scale = _LOSS_SCALE_RATIO * float(np.median(self._parallax_residual)) + _MIN_LOSS_SCALE

    def fit_best(self, reference: int | None = None) -> Motion:
        """A turning camera if that explains the perspective between frames; else a travelling one."""
        model, used = self._fit_turn()
        return self._finish(model, used) if self._is_turning(model, used) else self.fit_travel(reference)

    def looks_like_a_turn(self) -> bool:
        """The choice of ``fit_best``, guessed without adjusting any camera."""
        return self._is_turning(self._start_turning(zooming=False), self._in_tree)

    def fit_turn(self) -> Motion:
        return self._finish(*self._fit_turn())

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

    def _errors(self, model: Model) -> Array:
        """Each link's median transfer error under the model, in mil."""
        homographies = model.matrices[self._ends[:, 1]] @ np.linalg.inv(model.matrices)[self._ends[:, 0]]
        p, q = undistort(self._p, model.distortion), undistort(self._q, model.distortion)
        return _transfer_errors(homographies, p, q)

    def _is_turning(self, model: RotationModel, used: Mask) -> bool:
        """Whether rotations explain the links clearly better than similarities, which have no perspective."""
        similarities = np.array([fit_similarity(p, q) for p, q in zip(self._p, self._q, strict=True)])
        residual = np.mean(self._parallax_residual[used])
        similarity_excess = np.mean(_transfer_errors(similarities, self._p, self._q)[used]) - residual
        turn_excess = np.mean(self._errors(model)[used]) - residual
        share = _MAX_WIDE_TURN_ERROR_SHARE if _spans_a_right_angle(model) else _MAX_TURN_ERROR_SHARE
        is_better = turn_excess + _MIN_TURN_GAIN < share * similarity_excess
        return bool(is_better and model.focal < _MAX_TURN_FOCAL)

    def _fit_turn(self) -> tuple[RotationModel, Mask]:
        """With one focal length, or if that fits badly and a zoom fits much better, with one per keyframe."""
        model, used = self._adjust(self._start_turning(zooming=False))
        error = np.mean(self._errors(model)[self._in_tree])
        if error > _ZOOM_TRIAL_RATIO * np.mean(self._parallax_residual[self._in_tree]) + _ZOOM_TRIAL_MARGIN:
            zoomed, zoomed_used = self._adjust(self._start_turning(zooming=True))
            if np.mean(self._errors(zoomed)[self._in_tree]) < _MAX_ZOOM_ERROR_SHARE * error:
                return zoomed, zoomed_used
        return model, used

    def _start_turning(self, zooming: bool) -> RotationModel:
        """Try focal lengths on some of the links, and chain rotations with the best."""
        zooms, rotations = np.zeros(len(self.sizes)), np.tile(np.eye(3), (len(self.sizes), 1, 1))
        order = {id(link): position for position, link in enumerate(self._links)}
        steps = [(self._camera_index[keyframe], order[id(link)]) for keyframe, link in self._tree]
        for camera, link in steps if zooming else ():
            source, target = self._ends[link]
            ratio = np.log(np.linalg.det(fit_similarity(self._p[link], self._q[link]))) / 2
            zooms[camera] = zooms[source] + ratio if camera == target else zooms[target] - ratio
        p, q = self._p / np.exp(zooms)[self._ends[:, :1, None]], self._q / np.exp(zooms)[self._ends[:, 1:, None]]
        some = np.flatnonzero(self._in_tree)[:: len(steps) // _FOCAL_TRIAL_LINKS + 1]
        focal = _search_focal(p[some], q[some])
        turns = fit_rotation(unit_rays(p, focal), unit_rays(q, focal))
        for camera, link in steps:
            source, target = self._ends[link]
            rotations[camera] = (
                turns[link] @ rotations[source] if camera == target else turns[link].T @ rotations[target]
            )
        return RotationModel(rotations, zooms, focal, 0.0, self._camera_index[self.root], zooming, self._focal_hint)

    def _adjust(self, model: Fitted) -> tuple[Fitted, Mask]:
        """Fit the links that the chains explain, close the loops, then drop what still does not fit.

        Gives the adjusted model, and which links it uses.
        """
        iterations = _FINAL_ITERATIONS if self._final else _ONLINE_ITERATIONS
        used = self._in_tree | (self._errors(model) < _CONSISTENT_ERROR)
        if not used.all():
            model = self._bundle(used, _ROUGH_BUDGET).adjust(model, self._loss_scale, iterations, _ROUGH_TOLERANCE)
            used |= self._could_be_drift(model, used)
            model = self._bundle(used, _ROUGH_BUDGET).adjust(model, _LOOP_LOSS_SCALE, tolerance=_ROUGH_TOLERANCE)
        model = self._bundle(used, _ROUGH_BUDGET).adjust(model, self._loss_scale, iterations, _ROUGH_TOLERANCE)
        return model, used & (self._in_tree | self._are_inliers(model, used))

    def _are_inliers(self, model: Model, used: Mask) -> Mask:
        errors = self._errors(model)
        expected = _OUTLIER_MEDIANS * np.median(errors[used]) + _OUTLIER_RESIDUALS * self._parallax_residual
        return np.asarray(errors < expected + _OUTLIER_MARGIN)

    def _could_be_drift(self, model: Model, used: Mask) -> Mask:
        motion = self._unpack(model, used)
        touching, accepted = by_keyframe(motion.links), used.copy()
        for position in np.flatnonzero(~used):
            link = self._links[position]
            gap = motion.link_error(link)
            accepted[position] = gap < _CONSISTENT_ERROR or gap < allowed_drift(
                hops_from(link.source, touching)[link.target]
            )
        return accepted

    def _bundle(self, used: Mask, budget: _MatchBudget) -> BundleAdjustment:
        links = [link for link, wanted in zip(self._links, used, strict=True) if wanted]
        count = int(np.clip(budget.total / len(links), budget.min_per_link, _MAX_POINTS_PER_LINK))
        return BundleAdjustment(self.sizes, point_tracks(links, count), line_tracks(links, count // _POINTS_PER_LINE))

    def _finish(self, model: Model, used: Mask) -> Motion:
        if self._final:
            model = self._bundle(used, _POLISH_BUDGET).adjust(model, self._loss_scale, _POLISH_ITERATIONS)
        return self._unpack(model, used)

    def _unpack(self, model: Model, used: Mask) -> Motion:
        matrices = zip(self.sizes.items(), model.matrices, strict=True)
        cameras = {keyframe: Camera(size, matrix, model.distortion) for (keyframe, size), matrix in matrices}
        links = [link for link, wanted in zip(self._links, used, strict=True) if wanted]
        if isinstance(model, RotationModel):
            return Turn(cameras, links, float(model.focal * np.exp(np.median(model.zooms))))
        return Travel(cameras, links)


def _transfer_errors(target_from_source: Homography, source: Points, target: Points) -> Array:
    """For each link, the median in mil over its normalised matches."""
    rays = source @ target_from_source[..., :2].swapaxes(-1, -2) + target_from_source[..., None, :, 2]
    errors = lengths(rays[..., :2] / np.maximum(rays[..., 2:], 1e-9) - target)
    return np.asarray(np.minimum(np.median(errors, axis=-1), _MAX_ERROR) * MIL_PER_HALF_DIAGONAL)


def _spans_a_right_angle(model: RotationModel) -> bool:
    axes = model.rotations[:, 2]
    furthest = axes[(axes @ axes[model.root]).argmin()]
    return bool((axes @ furthest).min() < 0)


def _search_focal(source: Points, target: Points) -> float:
    """The trial focal length with which rotations best explain some links' (links, N, 2) normalised matches."""
    focals = _TRIAL_FOCALS[:, None, None, None]
    a, b = (unit_rays(np.broadcast_to(x, (len(focals), *x.shape)), focals) for x in (source, target))
    errors = np.linalg.norm(a @ fit_rotation(a, b).swapaxes(-1, -2) - b, axis=-1) / b[..., 2] ** _OFF_AXIS_POWER
    return float(_TRIAL_FOCALS[np.sqrt(errors * focals[..., 0]).mean(axis=(1, 2)).argmin()])  # the root is robust
