"""From the fitted scene of a camera that turns or travels to its trajectory: meshes, pieces, merges and exclusions."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from ..geometry.canvas import Canvas
from ..geometry.grid import Grid
from ..geometry.points import centre, lengths
from ..mapping.lens_poses import through_lens
from ..runtime.heap import release_free_memory
from ..runtime.types import Mask, Points, Size
from ..scene.archive import Reason
from ..scene.keyframe_image import KeyframeImage
from ..scene.layout_data import Sphere
from ..scene.trajectory import Trajectory
from ..segmentation.still_overlays import STILL_OVERLAYS, fixed_in_stills
from ..warps.fit import placed_grids, warp_keyframes
from ..warps.placement import Placement
from .merge_plan import MergePlan, plan_merges
from .near_travel import as_strip, may_be_strip
from .reconstruction import Reconstruction, check_size
from .rectangling import rectangled
from .scenes import FittedScene
from .snapshot import Job
from .steering import with_choices, with_flat_view

_OUTLINE_CELLS = 16  # per frame: enough to tell the canvas's size
_OTHER_VIEW = 0.1  # of a frame between two photos: the scene then keeps no edge at the same pixels


def reconstruct_camera(scene: FittedScene, job: Job) -> Reconstruction:
    snapshot, options, timer = job.snapshot, job.options, job.timer
    outlines = placed_grids(scene.placement, _OUTLINE_CELLS)
    check_size(Canvas.around(outlines, options.scale), job)
    with timer.stage("warp"):
        rough = _trajectory(outlines, scene, job)
        trajectory = _in_pieces(rough, scene, job) or _with_meshes(rough, scene, job)
        trajectory = with_flat_view(trajectory, scene.placement, job)
        release_free_memory(len(outlines))
    with timer.stage("exposure"):
        plan = plan_merges(trajectory, snapshot, options)
    trajectory = trajectory if trajectory.has_pieces else plan.without_unused(_with_layers(plan, job))
    trajectory = with_choices(trajectory, job)
    if scene.placement.hidden:
        hidden = dict.fromkeys(scene.placement.hidden, np.ones((1, 1), bool))
        trajectory = replace(trajectory, exclusions=trajectory.exclusions | hidden)
    placement = None if trajectory.has_pieces else scene.placement
    projection = placement.projection if placement else "plane"
    if options.crop == "warp":
        with timer.stage("warp"):
            if bent := rectangled(trajectory, snapshot.archive, snapshot.mapper.graph.features, job.workers):
                trajectory, placement = bent, None
    canvas = Canvas.around(trajectory.grids, options.scale, trajectory.exclusions if trajectory.has_pieces else None)
    trajectory = replace(trajectory, grids=canvas.place(trajectory.grids))
    sphere = _sphere(placement, canvas) if placement else None
    merges, reference = plan.merges(trajectory), scene.placement.reference
    fixed = frozenset(trajectory.grids if scene.placement.is_rigid else () if reference is None else [reference])
    polar, links = placement.polar if placement else frozenset(), scene.motion.links
    whole = Reconstruction(trajectory, canvas.size, projection, sphere, merges, links, fixed=fixed, unmeshed=polar)
    keeps_lines = placement is not None and (placement.homographies is not None or placement.is_steered)
    poses = {k: pose for k, pose in scene.placement.poses.items() if k in trajectory.grids}
    return replace(whole, keeps_lines=keeps_lines, poses=poses, facing=scene.placement.facing).from_pole_to_pole()[0]


def _trajectory(grids: dict[int, Grid], scene: FittedScene, job: Job) -> Trajectory:
    snapshot = job.snapshot
    poses = {index: pose for index, pose in snapshot.mapper.relative_poses.items() if index not in scene.dropped}
    shapes = {index: snapshot.log.shapes[index] for index in sorted([*grids, *poses])}
    return Trajectory(scene.placement.motion, shapes, grids, through_lens(poses, scene.motion), scene.dropped)


def _with_meshes(trajectory: Trajectory, scene: FittedScene, job: Job) -> Trajectory:
    features = job.snapshot.mapper.graph.features
    return replace(trajectory, grids=warp_keyframes(scene.placement, scene.motion.links, features, job.options))


def _in_pieces(trajectory: Trajectory, scene: FittedScene, job: Job) -> Trajectory | None:
    """As a pushbroom strip, if the camera travels past near things."""
    snapshot = job.snapshot
    if not (snapshot.saw_depth and snapshot.history.is_clip and may_be_strip(scene.motion, job.options)):
        return None
    long_lines = {keyframe: snapshot.mapper.graph.features[keyframe].long_lines for keyframe in trajectory.grids}
    images = snapshot.archive.images(Reason.KEYFRAME, Reason.VIEW, Reason.PIECE)
    return as_strip(trajectory, scene.motion.links, images, long_lines, job.workers, snapshot.watch.fixed)


def _with_layers(plan: MergePlan, job: Job) -> Trajectory:
    trajectory, archive, watch = plan.trajectory, job.snapshot.archive, job.snapshot.watch
    images = {view: image for view, image in archive.images(Reason.VIEW).items() if view not in plan.in_bursts}
    images |= {keyframe: archive.frame(keyframe, shape).image for keyframe, shape in trajectory.keyframe_shapes}
    has_subjects = _has_subjects(trajectory, images, job)
    stills = {} if watch.has_fixed or job.snapshot.history.is_clip else _fixed_in_stills(trajectory, images)
    if not (has_subjects or watch.has_fixed or stills):
        return trajectory
    if watch.has_fixed:  # at the ends, what an overlay hides shows in few frames, and a piece may be one
        images |= archive.images(Reason.VIEW, Reason.PIECE)
    from .layering import separate_layers  # its imports are slow

    with job.timer.stage("layers"):
        return separate_layers(trajectory, images, watch, stills, has_subjects, job.options, job.workers, plan.spoilt)


def _fixed_in_stills(trajectory: Trajectory, images: Mapping[int, KeyframeImage]) -> dict[Size, Mask]:
    """By the photos' size. The stream's watch compares only frames that were tracked."""
    views, places = defaultdict(list), defaultdict[Size, list[Points]](list)
    for keyframe, grid in trajectory.grids.items():
        place, least = grid(centre(grid.size)), _OTHER_VIEW * max(grid.size) * grid.zoom
        if all(lengths(place - other) > least for other in places[grid.size][: STILL_OVERLAYS.most_views]):
            places[grid.size].append(place)
            views[grid.size].append(images[keyframe])
    return {size: mask for size, each in views.items() if (mask := fixed_in_stills(each)) is not None}


def _has_subjects(trajectory: Trajectory, views: Collection[int], job: Job) -> bool:
    if job.options.subjects != "once":
        return True
    if trajectory.relative_poses.keys().isdisjoint(views):  # extra views are kept only for subjects
        return False
    # On the move, near things differ between views as subjects do, and only a followed subject would repeat.
    return not trajectory.has_depth or job.snapshot.watch.saw_followed_subject(trajectory.shapes)


def _sphere(placement: Placement, canvas: Canvas) -> Sphere | None:
    horizon = float((canvas.shift[1] + 0.5) * canvas.scale - 0.5)
    return Sphere(placement.full_turn_width * canvas.scale, horizon) if placement.full_turn_width else None
