"""Inspect, repair, and keep a repair only if the picture scores better. A sound clip pays for the inspection alone."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import AlignmentError
from ..render.compositor import PlacedFrames
from ..render.draft import Draft
from ..render.inspection.detail import DetailCanvas
from ..render.inspection.inspector import Inspection, inspect
from ..render.seams.graph_cut import find_seams
from ..render.seams.rerouting import rerouted
from ..runtime.timing import StageTimer
from ..runtime.types import Box
from ..runtime.workers import Workers
from ..scene.layout_data import LayoutData, SeamLabels
from .reconstruction import Reconstruction
from .snapshot import Job


@dataclass(frozen=True)
class RepairOptions:
    """Scores are an inspection's."""

    few_keyframes: int = 3  # so few photos are aligned even with no flaw, since programs map points between them,
    tolerated_score: float = 0.1  # and may then score this much worse
    least_weight: float = 30  # of a clip's flaws as ``Patch.weight``, for each keyframe that a new draft must redo
    hopeless: float = 2  # times the best score: no new seams bring such a draft below it
    most_alignments: int = 2
    keyframe_drafts: int = 40  # keyframes times repairs, past the first: bounds the time
    same_frames: float = 0.01  # of a layout's score: rounding. Past this, its seams pass through other content


REPAIR = RepairOptions()


class Attempt(NamedTuple):
    reconstruction: Reconstruction
    draft: Draft
    inspection: Inspection
    is_mended: bool  # its seams are not those that a draft finds by itself

    @property
    def mended_score(self) -> float | None:
        return _seam_score(self.draft, self.inspection) if self.is_mended else None

    def within(self, box: Box, workers: Workers) -> "Attempt":
        """With the same seams, and the flaws of that part of the canvas."""
        if box == self.draft.box:
            return self
        draft = replace(self.draft, box=box)
        found = inspect(DetailCanvas(draft), draft.mosaic.owners, draft.picture, workers)
        return self._replace(draft=draft, inspection=found)


def best_attempt(reconstruction: Reconstruction, place: Callable[[Reconstruction], PlacedFrames], job: Job) -> Attempt:
    repairer = _Repairer(reconstruction, place, job)
    options, trajectory, count = job.options, reconstruction.trajectory, len(reconstruction.trajectory.grids)
    if options.warp == "mesh" and options.mesh_weights.balanced and count > max(len(reconstruction.fixed), 1):
        is_clip = job.snapshot.history.is_clip
        repairs: list[Callable[[], None]]
        repairs = [repairer.widen_pieces] if trajectory.has_pieces else [repairer.align] * REPAIR.most_alignments
        repairs[1:1] = [repairer.add_frames] * (is_clip and not trajectory.has_pieces)
        is_few = count <= REPAIR.few_keyframes and not is_clip
        if in_any_case := trajectory.grids.keys() if is_few else reconstruction.unmeshed:
            repairer.align(in_any_case)
            del repairs[0]
        for repair in repairs[: 1 + REPAIR.keyframe_drafts // count]:
            if sum(patch.weight for patch in repairer.best.inspection.patches) > REPAIR.least_weight * count * is_clip:
                repair()
    return repairer.best


def layout_draft(layout: LayoutData, frames: PlacedFrames, workers: Workers) -> Draft:
    """Along the layout's seams if those were mended, unless these are other frames, which those seams would cut."""
    draft_along = partial(Draft.of, frames, layout.box, workers, StageTimer())
    if layout.mended_score is None:
        return draft_along()
    draft = draft_along(layout.seams)
    found = inspect(detail := DetailCanvas(draft), draft.mosaic.owners, draft.picture, workers)
    if math.isclose(_seam_score(draft, found), layout.mended_score, rel_tol=REPAIR.same_frames):
        return draft
    draft = replace(draft, mosaic=find_seams(draft.coarse, draft.colours, draft.costs))
    return rerouted(draft, detail, inspect(detail, draft.mosaic.owners, draft.picture, workers), workers)[0]


def _seam_score(draft: Draft, found: Inspection) -> float:
    """How badly the seams suit the frames: by their flaws, and by the pixels that they choose, such as burnt ones."""
    return found.score + float(np.mean(draft.mosaic.costs[draft.picture]))


class _Repairer:
    def __init__(
        self, reconstruction: Reconstruction, place: Callable[[Reconstruction], PlacedFrames], job: Job
    ) -> None:
        self._place, self._job = place, job
        self.best = self._attempt(reconstruction, None)
        self._failed_alignment: Attempt | None = None  # from which it would only fail again

    def align(self, in_any_case: Collection[int] = ()) -> None:
        """The keyframes that meet at a flaw, and those others."""
        from .pixel_alignment import aligned_by_pixels  # a sound clip need not wait for its imports

        if self.best is self._failed_alignment:
            return
        reconstruction, draft, inspection, *_ = self._failed_alignment = self.best
        keyframes = set(in_any_case).union(*(patch.keyframes for patch in inspection.patches))
        free = keyframes - reconstruction.fixed
        try:
            with self._job.timer.stage("warp"):
                grids = aligned_by_pixels(draft, inspection, free, reconstruction.keeps_lines, self._job)
        except AlignmentError:  # the solve did not converge, and the picture so far stands
            return
        aligned, shift = reconstruction.with_grids(grids)
        owners = draft.seams.resampled(draft.coarse.shape, draft.coarse.factor, shift)
        self._try(aligned, replace(draft.seams, owners=owners), REPAIR.tolerated_score if in_any_case else 0)

    def add_frames(self) -> None:
        from .extra_frames import with_frames_between

        reconstruction, draft, inspection, *_ = self.best
        if trajectory := with_frames_between(reconstruction.trajectory, draft, inspection, self._job.snapshot):
            self._try(replace(reconstruction, trajectory=trajectory), draft.seams, 0)

    def widen_pieces(self) -> None:
        from .extra_frames import with_wider_pieces

        reconstruction = self.best.reconstruction
        trajectory = with_wider_pieces(reconstruction.trajectory, self._job.snapshot)
        self._try(replace(reconstruction, trajectory=trajectory), self.best.draft.seams, 0)

    def _try(self, reconstruction: Reconstruction, seams: SeamLabels, tolerance: float) -> None:
        attempt = self._attempt(reconstruction, seams, REPAIR.hopeless * self.best.inspection.score + tolerance)
        if attempt.inspection.score < self.best.inspection.score + tolerance:
            self.best = attempt

    def _attempt(self, reconstruction: Reconstruction, seams: SeamLabels | None, hopeless: float = math.inf) -> Attempt:
        workers, timer = self._job.workers, self._job.timer
        first = Draft.of(self._place(reconstruction), self._job.options.crop_kind, workers, timer, seams)
        with timer.stage("inspect"):
            found = inspect(detail := DetailCanvas(first), first.mosaic.owners, first.picture, workers)
        draft = first
        if found.score < hopeless:
            with timer.stage("seams"):
                draft, found = rerouted(first, detail, found, workers)
        return Attempt(reconstruction, draft, found, seams is not None or draft is not first)
