"""Adjusting any camera model to the links of one scene: which of them to trust, and how well they fit."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ...geometry.cameras import normalise, normaliser, undistort
from ...geometry.points import lengths
from ...runtime.types import Array, Homography, Mask, Points, Size
from ..links import Link, by_keyframe, hops_from, strongest_tree
from ..models.optics import OpticsModel
from ..models.rotation import Model
from ..motion import MIL_PER_HALF_DIAGONAL, Motion, Travel, Turn
from .bundle import BundleAdjustment
from .landmarks import line_tracks, point_tracks
from .levenberg_marquardt import LevenbergMarquardtOptions
from .optics import OpticsAdjustment

# A link's parallax residual is the error of its own homography: noise and parallax, which no camera model removes.
_MAX_ERROR = 20  # half diagonals: keeps a link that is thrown behind a camera from swamping a mean

# Adjustment.
_CONSISTENT_ERROR = 60  # mil: a link with less is explained by the chains, and closes no loop
WIDE_GAP = 500  # mil, or about a frame: no adjustment can pull a wider gap in a loop shut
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


_Adjusted = TypeVar("_Adjusted", bound=Model | OpticsModel)


class Adjuster:
    """For one connected set of keyframes. A ``final`` one gets more iterations and more matches."""

    def __init__(self, sizes: dict[int, Size], links: Sequence[Link], final: bool) -> None:
        self.sizes, self.links = dict(sorted(sizes.items())), list(links)
        self.camera_index = {keyframe: camera for camera, keyframe in enumerate(self.sizes)}
        self.final = final
        self._bundles: dict[tuple[bytes, int], BundleAdjustment] = {}  # by the links used and the points of each
        self.ends = np.array([(self.camera_index[link.source], self.camera_index[link.target]) for link in links])
        # Each link's sample of matches, normalised: p in its source and q in its target.
        self.p = np.array([normalise(link.sample[0], sizes[link.source]) for link in links])
        self.q = np.array([normalise(link.sample[1], sizes[link.target]) for link in links])
        self.touching = by_keyframe(links)
        self.root = self._middle()
        self.tree = strongest_tree([self.root], self.touching)
        self.in_tree = np.isin([id(link) for link in links], [id(link) for _, link in self.tree])
        homographies = np.array([self.normalised(link, link.source) for link in links])
        self.parallax_residual = transfer_errors(homographies, self.p, self.q)
        self.tree_residual = float(np.mean(self.parallax_residual[self.in_tree]))
        self.loss_scale = _LOSS_SCALE_RATIO * float(np.median(self.parallax_residual)) + _MIN_LOSS_SCALE

    @cached_property
    def steps(self) -> list[tuple[int, int]]:
        """The tree, as the positions of each camera and its link."""
        order = {id(link): position for position, link in enumerate(self.links)}
        return [(self.camera_index[keyframe], order[id(link)]) for keyframe, link in self.tree]

    def normalised(self, link: Link, start: int) -> Homography:
        to_end, to_start = normaliser(self.sizes[link.other(start)]), normaliser(self.sizes[start])
        return np.asarray(to_end @ link.leaving(start) @ np.linalg.inv(to_start))

    def errors(self, model: Model | OpticsModel) -> Array:
        """Each link's median transfer error under the model, in mil."""
        if isinstance(model, OpticsModel):  # no homography relates two of its frames
            return np.array(list(map(self.unpack(model, self.in_tree).link_error, self.links)))
        homographies = model.matrices[self.ends[:, 1]] @ np.linalg.inv(model.matrices)[self.ends[:, 0]]
        p, q = undistort(self.p, model.distortion), undistort(self.q, model.distortion)
        return transfer_errors(homographies, p, q)

    def tree_error(self, model: Model | OpticsModel) -> float:
        return float(np.mean(self.errors(model)[self.in_tree]))

    def loop_gap(self, model: Model | OpticsModel) -> float:
        """In mil: the largest error of a link outside the tree, if that is more than the chains explain, else 0."""
        errors = self.errors(model)[~self.in_tree]
        return float(errors.max(initial=0, where=errors > _CONSISTENT_ERROR))

    def adjust(self, model: _Adjusted) -> tuple[_Adjusted, Mask]:
        """Fit the links that the chains explain, close the loops, then drop what still does not fit.

        Gives the adjusted model, and which links it uses.
        """
        iterations = _FINAL_ITERATIONS if self.final else _ONLINE_ITERATIONS
        used = self.in_tree | (self.errors(model) < _CONSISTENT_ERROR)
        if not used.all():
            # Fitted without its loops, a ring may open further than it started.
            starts = model, self.refined(model, used, self.loss_scale, iterations)
            model = starts[0] if self.loop_gap(starts[0]) < WIDE_GAP < self.loop_gap(starts[1]) else starts[1]
            used |= self._could_be_drift(model, used)
            model = self.refined(model, used, _LOOP_LOSS_SCALE, _FINAL_ITERATIONS)
        model = self.refined(model, used, self.loss_scale, iterations)
        return model, used & (self.in_tree | self._are_inliers(model, used))

    def refined(
        self, model: _Adjusted, used: Mask, loss_scale: float, iterations: int, effort: _Effort = _ROUGH
    ) -> _Adjusted:
        links = [link for link, wanted in zip(self.links, used, strict=True) if wanted]
        points = int(np.clip(effort.total / len(links), effort.min_per_link, _MAX_POINTS_PER_LINK))
        lines = points // _POINTS_PER_LINE
        options = LevenbergMarquardtOptions(max_iterations=iterations, tolerance=effort.tolerance)
        if isinstance(model, OpticsModel):  # its rays may pass the image plane on which a bundle keeps landmarks
            return cast(
                _Adjusted, OpticsAdjustment(self.sizes, links, points, lines).adjust(model, loss_scale, options)
            )
        if (key := (used.tobytes(), points)) not in self._bundles:
            self._bundles[key] = BundleAdjustment(self.sizes, point_tracks(links, points), line_tracks(links, lines))
        return cast(_Adjusted, self._bundles[key].adjust(model, loss_scale, options))

    def finish(self, model: Model | OpticsModel, used: Mask) -> Motion:
        if self.final:
            model = self.refined(model, used, self.loss_scale, _POLISH_ITERATIONS, _POLISH)
        return self.unpack(model, used)

    def unpack(self, model: Model | OpticsModel, used: Mask) -> Motion:
        links = [link for link, wanted in zip(self.links, used, strict=True) if wanted]
        cameras, focal = model.cameras(self.sizes), model.turn_focal
        return Travel(cameras, links) if focal is None else Turn(cameras, links, focal)

    def with_links(self, links: Sequence[Link], model: OpticsModel) -> "Adjuster":
        """For matches that were found through the model, so that no homography tells their noise."""
        other = Adjuster(self.sizes, links, self.final)
        other.loss_scale = _LOSS_SCALE_RATIO * float(np.median(other.errors(model))) + _MIN_LOSS_SCALE
        return other

    def _middle(self) -> int:
        """A keyframe halfway along the longest chain."""
        hops = hops_from(next(iter(self.sizes)), self.touching)
        one = hops_from(max(hops, key=hops.__getitem__), self.touching)
        other = hops_from(max(one, key=one.__getitem__), self.touching)
        return min(self.sizes, key=lambda keyframe: max(one[keyframe], other[keyframe]))

    def _are_inliers(self, model: Model | OpticsModel, used: Mask) -> Mask:
        errors = self.errors(model)
        expected = _OUTLIER_MEDIANS * np.median(errors[used]) + _OUTLIER_RESIDUALS * self.parallax_residual
        return np.asarray(errors < expected + _OUTLIER_MARGIN)

    def _could_be_drift(self, model: Model | OpticsModel, used: Mask) -> Mask:
        motion = self.unpack(model, used)
        touching, accepted = by_keyframe(motion.links), used.copy()
        for position in np.flatnonzero(~used):
            accepted[position] = motion.could_be_drift(self.links[position], touching)
        return accepted


def transfer_errors(target_from_source: Homography, source: Points, target: Points) -> Array:
    """For each link, the median in mil over its normalised matches."""
    rays = source @ target_from_source[..., :2].swapaxes(-1, -2) + target_from_source[..., None, :, 2]
    errors = lengths(rays[..., :2] / np.maximum(rays[..., 2:], 1e-9) - target)
    return np.asarray(np.minimum(np.median(errors, axis=-1), _MAX_ERROR) * MIL_PER_HALF_DIAGONAL)
