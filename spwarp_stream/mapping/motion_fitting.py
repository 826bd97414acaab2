"""How the camera moved: choosing a model, starting it from homography chains, and adjusting it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..geometry.cameras import Camera
from ..geometry.homography import rescaled
from ..runtime.types import Array, Points, Size
from .adjustment.adjuster import Adjuster
from .links import Link, strongest_tree
from .models.planar import PlanarModel
from .models.shifts import are_pure_shifts, fit_shifts
from .models.survey import SurveyModel
from .motion import Motion, Shifts, Travel
from .stage import fit_map
from .turn_fitting import OpticsHints, TurnFitter

_LEAST_POSITION_SPREAD = 0.05  # half diagonals: a frame's centre is not quite where a tilted camera stands
_NO_HINTS = OpticsHints()


class MotionFitter:
    """Fits cameras to one connected set of keyframes. ``final`` ones get more iterations and more matches."""

    def __init__(
        self,
        sizes: dict[int, Size],
        links: Sequence[Link],
        focal_hint: float | None,
        final: bool,
        positions: Mapping[int, Points] | None = None,
    ) -> None:
        self._positions = positions
        self._adjuster = Adjuster(sizes, links, final)
        self.sizes, self.links = self._adjuster.sizes, self._adjuster.links
        self.turn = TurnFitter(self._adjuster, focal_hint)

    def fit_best(self, reference: int | None = None, hints: OpticsHints = _NO_HINTS) -> Motion:
        """A turning camera if that explains the perspective between frames; else a travelling one."""
        if self._positions:
            return self.fit_travel(reference)
        model, used = self.turn.fit(hints.lens)
        return self.turn.finish(model, used, hints) if self.turn.is_turning(model, used) else self.fit_travel(reference)

    def fit_turn(self, hints: OpticsHints = _NO_HINTS) -> Motion:
        return self.turn.finish(*self.turn.fit(hints.lens), hints)

    def fit_travel(self, reference: int | None = None) -> Motion:
        if self._positions and are_pure_shifts(shifts := self.fit_shifts(), self._adjuster):
            return shifts
        root = self._adjuster.root if reference is None else reference
        chained = Travel({root: Camera(self.sizes[root], np.eye(3))}, [])
        for keyframe, link in strongest_tree([root], self._adjuster.touching):
            chained.chain(keyframe, self.sizes[keyframe], link)
        matrices = np.array([chained.cameras[keyframe].frame_from_world for keyframe in self.sizes])
        parallax = float(np.median(self._adjuster.parallax_residual))
        model = PlanarModel.travelling(matrices, self._adjuster.camera_index[root], reference is not None, parallax)
        model, used = self._adjuster.adjust(model)
        if self._positions and self._adjuster.final:
            model, used = self._adjuster.adjust(replace(model, anchors=self._anchors(model, self._positions)))
        if self._adjuster.final and (survey := SurveyModel.starting_from(model, parallax)):
            survey, surveyed = self._adjuster.adjust(survey)
            if survey.is_credible(*(float(np.median(self._adjuster.errors(each)[used])) for each in (survey, model))):
                return self._adjuster.finish(survey, surveyed)
        return self._adjuster.finish(model, used)

    def fit_shifts(self) -> Shifts:
        return fit_shifts(self._adjuster)

    def _anchors(self, model: PlanarModel, positions: Mapping[int, Points]) -> Array:
        """The positions in the model's world, each weighed by how well they all agree with the cameras."""
        centres = np.linalg.inv(model.matrices)[..., 2]
        centres, stated = centres[:, :2] / centres[:, 2:], np.array([positions[keyframe] for keyframe in self.sizes])
        fits = ((stated @ (1, down), *fit_map(stated, centres, down != 1j)) for down in (1j, -1j))
        anchors = min(
            (factor * own + offset for own, factor, offset in fits),
            key=lambda each: np.abs(each - centres @ (1, 1j)).mean(),
        )
        misses = np.abs(anchors - centres @ (1, 1j))
        spreads = np.maximum(misses, np.median(misses) + _LEAST_POSITION_SPREAD)
        return np.column_stack([anchors.real, anchors.imag, self._adjuster.loss_scale / spreads])

    def chained_cameras(self, reference: int) -> dict[int, Camera]:
        """Plain products of homographies along the strongest links."""
        matrices = {reference: np.eye(3)}
        for keyframe, link in strongest_tree([reference], self._adjuster.touching):
            parent = link.other(keyframe)
            matrices[keyframe] = rescaled(self._adjuster.normalised(link, parent) @ matrices[parent])
        return {keyframe: Camera(size, matrices[keyframe]) for keyframe, size in self.sizes.items()}

    def single_perspective(self, reference: int, start: Motion | None = None) -> Motion:
        """The paper's adjustment: free homographies onto the reference's own plane."""
        cameras = self.chained_cameras(reference) if start is None else start.cameras
        matrices = np.array([cameras[keyframe].frame_from_world for keyframe in self.sizes])
        model = PlanarModel(
            matrices @ np.linalg.inv(cameras[reference].frame_from_world), root=self._adjuster.camera_index[reference]
        )
        if start is None:
            return self._adjuster.finish(*self._adjuster.adjust(model))
        explained = set(start.links)
        return self._adjuster.finish(model, np.array([link in explained for link in self.links]))
