"""How the camera moved: choosing a model, starting it from homography chains, and adjusting it."""

from collections.abc import Sequence

import numpy as np

from ..geometry.cameras import Camera, normalise, normaliser, undistort
from ..geometry.homography import fit_similarity, rescaled
from ..geometry.points import lengths
from ..runtime.types import Array, Size
from .bundle import BundleAdjustment, Fitted
from .landmarks import line_tracks, point_tracks
from .links import Link, by_keyframe, hops_from, strongest_tree
from .models import LONGEST_FOCAL, Model, PlanarModel, RotationModel
from .motion import Motion, Travel, Turn, allowed_drift, fit_rotation, unit_rays

_CONSISTENT = 60  # mil: a link that the chains already explain


class MotionFitter:
    """Fits cameras to one connected set of keyframes."""

    def __init__(self, sizes: dict[int, Size], links: Sequence[Link], focal_hint: float | None, final: bool) -> None:
        self.sizes, self._links = dict(sorted(sizes.items())), list(links)
        self._slot = {keyframe: slot for slot, keyframe in enumerate(self.sizes)}
        self._focal_hint, self._final = focal_hint, final
        self._ends = np.array([(self._slot[link.source], self._slot[link.target]) for link in links])
        self._p = np.array([normalise(link.sample[0], sizes[link.source]) for link in links])
        self._q = np.array([normalise(link.sample[1], sizes[link.target]) for link in links])
        self._touching = by_keyframe(links)
        self.root = self._middle()
        self._tree = strongest_tree([self.root], self._touching)
        self._in_tree = np.isin([id(link) for link in links], [id(link) for _, link in self._tree])
        # What no camera model can remove: noise and parallax.
        steps = np.array([self._normalised(link, link.source) for link in links])
        self._floor = self._misses(steps, self._p, self._q)

    def best(self, reference: int | None = None) -> Motion:
        """A turning camera if that explains the perspective between frames; else a travelling one."""
        model, used = self._turn()
        rigid = np.array([fit_similarity(p, q) for p, q in zip(self._p, self._q, strict=True)])
        rigid_error, error = np.mean(self._misses(rigid, self._p, self._q)[used]), np.mean(self._errors(model)[used])
        floor = np.mean(self._floor[used])
        # Over a wide angle a strip is sure to go wrong, so weaker evidence of turning will do.
        ahead = model.rotations[:, 2]
        wide = (ahead @ ahead[(ahead @ ahead[model.root]).argmin()]).min() < 0
        turns = error - floor < (0.85 if wide else 0.6) * (rigid_error - floor) and model.focal < LONGEST_FOCAL / 4
        return self._motion(model, used) if turns else self.travelling(reference)

    def turning(self) -> Motion:
        return self._motion(*self._turn())

    def travelling(self, reference: int | None = None) -> Motion:
        root = self.root if reference is None else reference
        chained = Travel({root: Camera(self.sizes[root], np.eye(3))}, [])
        for keyframe, link in strongest_tree([root], self._touching):
            chained.chain(keyframe, self.sizes[keyframe], link)
        matrices = np.array([chained.cameras[keyframe].frame_from_world for keyframe in self.sizes])
        # Parallax biases every link the same way, so the more there is, the less the chain is trusted.
        parallax = float(np.median(self._floor))
        stiffness = 0.5 + 30 * parallax + 45 * parallax**2
        model = PlanarModel(matrices, 0.0, self._slot[root], reference is not None, stiffness, matrices[:, :2, :2])
        return self._motion(*self._adjust(model))

    def chains(self, reference: int) -> dict[int, Camera]:
        """Plain products of homographies along the strongest links."""
        matrices = {reference: np.eye(3)}
        for keyframe, link in strongest_tree([reference], self._touching):
            parent = link.other(keyframe)
            matrices[keyframe] = rescaled(self._normalised(link, parent) @ matrices[parent])
        return {keyframe: Camera(size, matrices[keyframe]) for keyframe, size in self.sizes.items()}

    def single_perspective(self, reference: int, start: Motion | None = None) -> Motion:
        """The paper's adjustment: free homographies onto the reference's own plane."""
        cameras = self.chains(reference) if start is None else start.cameras
        matrices = np.array([cameras[keyframe].frame_from_world for keyframe in self.sizes])
        model = PlanarModel(matrices @ np.linalg.inv(cameras[reference].frame_from_world), root=self._slot[reference])
        return self._motion(*self._adjust(model))

    def _middle(self) -> int:
        """A keyframe halfway along the longest chain."""
        hops = hops_from(next(iter(self.sizes)), self._touching)
        one = hops_from(max(hops, key=hops.__getitem__), self._touching)
        other = hops_from(max(one, key=one.__getitem__), self._touching)
        return min(self.sizes, key=lambda keyframe: max(one[keyframe], other[keyframe]))

    def _normalised(self, link: Link, start: int) -> Array:
        to_end, to_start = normaliser(self.sizes[link.other(start)]), normaliser(self.sizes[start])
        return np.asarray(to_end @ link.leaving(start) @ np.linalg.inv(to_start))

    @staticmethod
    def _misses(steps: Array, p: Array, q: Array) -> Array:
        """Each link's median transfer error in mil."""
        rays = p @ steps[..., :2].swapaxes(-1, -2) + steps[..., None, :, 2]
        misses = lengths(rays[..., :2] / np.maximum(rays[..., 2:], 1e-9) - q)
        return np.asarray(np.minimum(np.median(misses, axis=-1), 20) * 500)

    def _errors(self, model: Model) -> Array:
        steps = model.matrices[self._ends[:, 1]] @ np.linalg.inv(model.matrices)[self._ends[:, 0]]
        return self._misses(steps, undistort(self._p, model.distortion), undistort(self._q, model.distortion))

    def _turn(self) -> tuple[RotationModel, Array]:
        model, used = self._adjust(self._start_turning(zooming=False))
        error = np.mean(self._errors(model)[self._in_tree])
        if error > 1.5 * np.mean(self._floor[self._in_tree]) + 0.5:
            zoomed, zoomed_used = self._adjust(self._start_turning(zooming=True))
            if np.mean(self._errors(zoomed)[self._in_tree]) < 0.7 * error:
                return zoomed, zoomed_used
        return model, used

    def _start_turning(self, zooming: bool) -> RotationModel:
        """Try focal lengths on some of the links, and chain rotations with the best."""
        zooms, rotations = np.zeros(len(self.sizes)), np.tile(np.eye(3), (len(self.sizes), 1, 1))
        order = {id(link): position for position, link in enumerate(self._links)}
        steps = [(self._slot[keyframe], order[id(link)]) for keyframe, link in self._tree]
        for slot, link in steps if zooming else ():
            source, target = self._ends[link]
            ratio = np.log(np.linalg.det(fit_similarity(self._p[link], self._q[link]))) / 2
            zooms[slot] = zooms[source] + ratio if slot == target else zooms[target] - ratio
        p, q = self._p / np.exp(zooms)[self._ends[:, :1, None]], self._q / np.exp(zooms)[self._ends[:, 1:, None]]
        some = np.flatnonzero(self._in_tree)[:: len(steps) // 24 + 1]
        focals = np.geomspace(0.5, 16, 26)[:, None, None, None]
        a, b = (unit_rays(np.broadcast_to(x[some], (len(focals), *x[some].shape)), focals) for x in (p, q))
        misses = np.linalg.norm(a @ fit_rotation(a, b).swapaxes(-1, -2) - b, axis=-1) / b[..., 2] ** 1.5
        focal = float(focals.ravel()[np.sqrt(misses * focals[..., 0]).mean(axis=(1, 2)).argmin()])
        turns = fit_rotation(unit_rays(p, focal), unit_rays(q, focal))
        for slot, link in steps:
            source, target = self._ends[link]
            rotations[slot] = turns[link] @ rotations[source] if slot == target else turns[link].T @ rotations[target]
        return RotationModel(rotations, zooms, focal, 0.0, self._slot[self.root], zooming, self._focal_hint)

    def _adjust(self, model: Fitted) -> tuple[Fitted, Array]:
        """Fit the links that the chains explain, close the loops, then drop what still does not fit."""
        softness = 2 * float(np.median(self._floor)) + 0.3
        steps = 20 if self._final else 6
        used = self._in_tree | (self._errors(model) < _CONSISTENT)
        if not used.all():
            model = self._bundle(used, rough=True).adjust(model, softness, steps, enough=0.01)
            used |= self._could_be_drift(model, used)
            model = self._bundle(used, rough=True).adjust(model, 10 * _CONSISTENT, enough=0.01)
        model = self._bundle(used, rough=True).adjust(model, softness, steps, enough=0.01)
        errors = self._errors(model)
        used &= self._in_tree | (errors < 4 * np.median(errors[used]) + 2 * self._floor + 10)
        return model, used

    def _could_be_drift(self, model: Model, used: Array) -> Array:
        motion = self._unpack(model, used)
        touching, accepted = by_keyframe(motion.links), used.copy()
        for position in np.flatnonzero(~used):
            link = self._links[position]
            gap = motion.link_error(link)
            accepted[position] = gap < _CONSISTENT or gap < allowed_drift(hops_from(link.source, touching)[link.target])
        return accepted

    def _bundle(self, used: Array, rough: bool) -> BundleAdjustment:
        links = [link for link, wanted in zip(self._links, used, strict=True) if wanted]
        # Few links can afford many matches each.
        most = int(np.clip((1000 if rough else 5000) / len(links), 12 if rough else 40, 300))
        return BundleAdjustment(self.sizes, point_tracks(links, most), line_tracks(links, most // 4))

    def _motion(self, model: Model, used: Array) -> Motion:
        if self._final:
            model = self._bundle(used, rough=False).adjust(model, 2 * float(np.median(self._floor)) + 0.3, 8)
        return self._unpack(model, used)

    def _unpack(self, model: Model, used: Array) -> Motion:
        matrices = zip(self.sizes.items(), model.matrices, strict=True)
        cameras = {keyframe: Camera(size, matrix, model.distortion) for (keyframe, size), matrix in matrices}
        links = [link for link, wanted in zip(self._links, used, strict=True) if wanted]
        if isinstance(model, RotationModel):
            return Turn(cameras, links, float(model.focal * np.exp(np.median(model.zooms))))
        return Travel(cameras, links)
