"""Which motion explains each stretch of the input, and which stretch makes the picture.

A pass or a scroll that outscores the camera claims its frames. The camera's map is divided into scenes without them.
Each kind of motion then has a function that turns its stretch into a ``Reconstruction``.
"""

from collections.abc import Iterator
from contextlib import suppress

from ..errors import AlignmentError, OptionError, collected_warnings, warn
from ..options import SCAN_KINDS
from .camera_reconstruction import reconstruct_camera
from .diagnosis import no_scan, unusable_reference
from .reconstruction import Reconstruction
from .scan_reconstruction import reconstruct_scan
from .scenes import FittedScene, SceneFitter
from .snapshot import Job, ScoredScan


def main_reconstruction(job: Job) -> Reconstruction:
    """The stretch that holds the reference, or else the one that accounts for most frames."""
    snapshot, reference = job.snapshot, job.options.reference
    scored = main_scan(snapshot.scans, reference)
    if scored is None:
        if job.options.motion in SCAN_KINDS:
            raise no_scan(snapshot, job.options)
        return reconstruct_camera(_scene_fitter(job).main(), job)
    if reference is not None and reference >= snapshot.log.count:
        raise unusable_reference(reference, snapshot.log)
    unclaimed, size = _unclaimed(job), len(scored.scan.offsets)
    if reference in unclaimed:
        return reconstruct_camera(_scene_fitter(job).main(), job)
    if reference is None and len(unclaimed) > size:
        with suppress(AlignmentError):
            with collected_warnings() as messages:
                scene = _scene_fitter(job).main()
            if snapshot.log.count - len(scene.dropped) > size:
                for message in messages:
                    warn(message)
                return reconstruct_camera(scene, job)
    return reconstruct_scan(scored, job)


def all_reconstructions(job: Job) -> Iterator[Reconstruction]:
    """One for each stretch that makes a panorama, in input order, each made when it is asked for."""
    scans = list(job.snapshot.scans)
    for scene in _camera_scenes(job):
        while scans and min(scans[0].scan.offsets) < min(scene.placement.sizes):
            yield reconstruct_scan(scans.pop(0), job)
        yield reconstruct_camera(scene, job)
    for scored in scans:
        yield reconstruct_scan(scored, job)


def main_scan(scans: list[ScoredScan], reference: int | None) -> ScoredScan | None:
    """The reference's, or else the longest."""
    return max(scans, key=lambda each: (reference in each.scan.offsets, each.scan.travel), default=None)


def _camera_scenes(job: Job) -> Iterator[FittedScene]:
    if job.snapshot.scans:
        with suppress(AlignmentError, OptionError):
            yield from _scene_fitter(job).all() if _unclaimed(job) else ()
    elif job.options.motion not in SCAN_KINDS:
        yield from _scene_fitter(job).all()


def _scene_fitter(job: Job) -> SceneFitter:
    return SceneFitter(job.snapshot, _claimed(job), job.options, job.timer)


def _claimed(job: Job) -> set[int]:
    return {index for scan, around in job.snapshot.scans for index in (*scan.offsets, *around)}


def _unclaimed(job: Job) -> set[int]:
    """The frames of the camera's map that no scan accounts for."""
    mapper = job.snapshot.mapper
    return (mapper.graph.features.keys() | mapper.relative_poses.keys()) - _claimed(job)
