"""What becomes of the spare frames, once every frame has its place."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..options import Options
from ..render.exposure.white_level import are_values_kept, sensor_white
from ..render.merge.bursts import find_views
from ..render.merge.replacements import choose_stand_ins
from ..scene.archive import Reason
from ..scene.trajectory import Trajectory
from .snapshot import Snapshot

_FEWEST_MERGED, _MOST_MERGED = 5, 15  # frames, into one keyframe: they leave under a half, and a quarter, of its noise
_MERGES_PER_FRAME = 0.6  # of the clip, between those bounds: merging then takes about as long as all else


class MergePlan(NamedTuple):
    trajectory: Trajectory  # with the spare frames that have become keyframes
    bursts: dict[int, tuple[int, ...]]  # by keyframe: the photos to merge into it
    unused: list[int]  # keyframes that another photo of their view replaces
    in_bursts: set[int]  # all photos that share their view with another
    noisy: list[int]  # the frames of a clip that may be merged
    spoilt: frozenset[int] = frozenset()  # keyframes with a stand-in, as after a flash

    def merges(self, trajectory: Trajectory) -> dict[int, tuple[int, ...]]:
        """For the final ``trajectory``: each keyframe of a clip takes the frames that are nearest in time."""
        hidden = {keyframe for keyframe, excluded in trajectory.exclusions.items() if excluded.all()}
        drawn = [keyframe for keyframe in trajectory.grids if keyframe not in hidden]
        count = np.clip(int(_MERGES_PER_FRAME * len(trajectory.shapes) / len(drawn)), _FEWEST_MERGED, _MOST_MERGED)
        noisy, merges = np.array(self.noisy, int), {}
        for keyframe in drawn:
            others = noisy[noisy != keyframe]
            nearest = others[np.argsort(np.abs(others - keyframe), kind="stable")[:count]]
            merges[keyframe] = self.bursts.get(keyframe) or tuple(sorted(nearest.tolist()))
        return {keyframe: frames for keyframe, frames in merges.items() if frames}

    def without_unused(self, trajectory: Trajectory) -> Trajectory:
        unused = {keyframe: np.ones((1, 1), bool) for keyframe in self.unused}
        return replace(trajectory, exclusions=trajectory.exclusions | unused)


def plan_merges(trajectory: Trajectory, snapshot: Snapshot, options: Options) -> MergePlan:
    archive, placed = snapshot.archive, trajectory.shapes.keys()
    images = archive.images(*(reason for reason in Reason if reason is not Reason.SCAN))
    keyframes, dtype = [images[keyframe] for keyframe in trajectory.grids], archive.dtype(trajectory.keyframe_shapes)
    white, keeps_values = sensor_white(keyframes, dtype), are_values_kept(keyframes, dtype, options.exposure)
    denoises = options.denoise is True or (options.denoise and not are_values_kept(keyframes, dtype, "auto"))
    denoises = denoises and not keyframes[0].channels
    noisy = sorted(snapshot.noisy_frames & placed) if denoises and snapshot.history.is_clip else []
    if trajectory.has_pieces:
        return MergePlan(trajectory, {}, [], set(), noisy)
    bursts, unused, promoted, in_views = dict[int, tuple[int, ...]](), [], [], set()
    photos = snapshot.photos & placed if options.subjects == "once" else ()
    for view in find_views(trajectory, photos, images, white):
        fused = view.is_bracket and not keeps_values
        # Other keyframes of the view widen it a little, which only a mosaic needs.
        is_alone = len(view.members) > 2 and trajectory.grids.keys() <= {*view.members, *view.rejected}
        kept = {view.base} | (set() if view.is_bracket or is_alone else trajectory.grids.keys() & view.members)
        promoted += [view.base] if view.rival is None else [view.base, view.rival]
        unused += [index for index in view.members + view.rejected if index in trajectory.grids and index not in kept]
        in_views.update(view.members + view.rejected)
        if fused or (denoises and not view.is_bracket):
            bursts |= {base: tuple(index for index in view.members if index != base) for base in sorted(kept)}
    replacements, abrupt = archive.images(Reason.LIGHT, Reason.ABRUPT).keys(), archive.images(Reason.ABRUPT).keys()
    stand_ins = choose_stand_ins(trajectory, replacements - in_views, set(abrupt), images, white)
    spoilt = frozenset[int]().union(*stand_ins.values())
    noisy = [index for index in noisy if index not in in_views]
    return MergePlan(_with_keyframes(trajectory, [*promoted, *stand_ins]), bursts, unused, in_views, noisy, spoilt)


def _with_keyframes(trajectory: Trajectory, frames: Collection[int]) -> Trajectory:
    if trajectory.grids.keys() >= set(frames):
        return trajectory
    return replace(
        trajectory,
        grids={index: trajectory.grid(index) for index in sorted({*trajectory.grids, *frames})},
        relative_poses={index: pose for index, pose in trajectory.relative_poses.items() if index not in frames},
    )
