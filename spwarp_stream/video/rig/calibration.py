"""A rig's layout, from the matches of several moments."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...errors import AlignmentError
from ...features.extraction import PHOTO_BUDGET, Features, PreparedFrame
from ...features.match.two_view import TwoViewGeometry, match_by_appearance
from ...geometry.grid import Grid, wrapped
from ...geometry.points import centre, mil
from ...imaging.frame import Frame
from ...io.masks import apply_mask, load_mask
from ...mapping.adjustment.landmarks import groups
from ...mapping.mapper import Mapper
from ...mapping.periodic_links import without_alias
from ...options import Options
from ...pipeline.choice import main_reconstruction
from ...pipeline.composition import compose
from ...pipeline.input_log import InputLog
from ...pipeline.snapshot import Job, Snapshot
from ...runtime.timing import StageTimer
from ...runtime.types import Mask
from ...runtime.workers import Workers
from ...scene.archive import FrameArchive
from ...scene.layout_data import LayoutData, TimeRange
from ...segmentation.aperture import Aperture
from ..lattice import usable_part
from .pooling import pooled

MOMENTS = 6  # that are matched: enough to outvote a passer-by
_LEAST_ZOOM = 0.8  # a camera that would be drawn smaller sets the picture's scale instead

Pair = tuple[int, int]


class _Shot(NamedTuple):
    frame: Frame
    features: Features
    rim: Mask | None  # spans the frame: what lies outside the round picture of a fisheye

    @classmethod
    def of(cls, frame: Frame, lines: bool) -> "_Shot":
        prepared = PreparedFrame(frame)
        image = prepared.pyramid.level(0)
        rim = aperture.outside(image.shape) if (aperture := Aperture.find(image)) else None
        prepared.ignore(rim)
        return cls(replace(frame, valid=usable_part(frame, rim)), prepared.describe(lines, PHOTO_BUDGET), rim)


def calibrate(
    moments: Iterator[Sequence[Frame]], names: Sequence[str], options: Options, workers: Workers
) -> LayoutData:
    """Reads ``MOMENTS`` of the ``moments``, and more while some camera has met no other."""
    mask = load_mask(options.mask, options.max_frame_pixels)
    found: dict[Pair, list[TwoViewGeometry]] = {pair: [] for pair in combinations(range(len(names)), 2)}
    shown: list[_Shot] = []  # of the moment at which most pairs match
    most_links = 0
    for count, moment in enumerate(moments, 1):
        bars = [shot.frame.bars for shot in shown] or [frame.found_bars for frame in moment]
        frames = [apply_mask(frame.without_bars(each), mask) for frame, each in zip(moment, bars, strict=True)]
        shots = workers.map(partial(_Shot.of, lines=options.lines), frames)
        if (links := _match(shots, found, workers)) > most_links:
            most_links, shown = links, shots
        if count >= MOMENTS and len(_groups(found, len(names))) == 1:
            break
    if len(parts := _groups(found, len(names))) > 1:
        raise _apart(names, max(parts, key=len))
    matches = {pair: pooled(each, pair[1], mil(shown[pair[1]].frame.size)) for pair, each in found.items() if each}
    if options.reference is None and len(names) == 2:  # neither is in the middle
        options = replace(options, reference=0)
    layout = _fit(shown, matches, names, options, workers)
    if options.reference is None and not _is_upright(layout.trajectory.grids[0]):
        options = replace(options, reference=0)
        layout = _fit(shown, matches, names, options, workers)
    zoom = min(grid.zoom for grid in layout.trajectory.grids.values()) / options.scale
    if zoom < _LEAST_ZOOM:
        layout = _fit(shown, matches, names, replace(options, scale=options.scale / zoom), workers)
    return replace(layout, rig=True, mask=mask, times=TimeRange(None, None), exposure=options.exposure)


def _is_upright(grid: Grid) -> bool:
    """The first camera should be, however the others are mounted."""
    middle = centre(grid.size)
    across, down = wrapped(grid(middle + (0, 1)) - grid(middle), grid.period)
    return bool(down > abs(across))


def _match(shots: Sequence[_Shot], found: dict[Pair, list[TwoViewGeometry]], workers: Workers) -> int:
    """Adds one moment's matches to those ``found``, and returns for how many pairs there were any."""

    def match(pair: Pair) -> TwoViewGeometry | None:
        source, target = (shots[camera].features for camera in pair)
        geometry = match_by_appearance(source, target)
        return geometry and without_alias(source, target, geometry)

    geometries = workers.map(match, found)
    for earlier, geometry in zip(found.values(), geometries, strict=True):
        earlier += [geometry] if geometry else []
    return sum(geometry is not None for geometry in geometries)


def _groups(found: dict[Pair, list[TwoViewGeometry]], count: int) -> list[list[int]]:
    """The cameras that matches connect."""
    pairs = np.array([pair for pair, each in found.items() if each], int).reshape(-1, 2)
    labels = groups(pairs[:, 0], pairs[:, 1], count)
    return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]


def _apart(names: Sequence[str], joined: Sequence[int]) -> AlignmentError:
    inner, outer = (", ".join(name for k, name in enumerate(names) if (k in joined) == side) for side in (True, False))
    return AlignmentError(
        f"no overlap was found between {inner} and {outer}; "
        "neighbouring cameras must share about a fifth of their view, with some detail in it"
    )


def _fit(
    shown: Sequence[_Shot],
    matches: dict[Pair, TwoViewGeometry],
    names: Sequence[str],
    options: Options,
    workers: Workers,
) -> LayoutData:
    """As for photos, one from each camera."""
    log, still = InputLog(", ".join(names)), replace(options, denoise=False, exposure=False, blend="linear")
    with closing(FrameArchive()) as archive:
        mapper = Mapper(archive.keep_keyframe, options.reference, workers, timer := StageTimer())
        for camera, (frame, features, _) in enumerate(shown):
            matched = {source: geometry for (source, target), geometry in matches.items() if target == camera}
            mapper.add_keyframe(log.add(frame), frame, features, matched)
        job = Job(Snapshot(log, mapper, archive), still, workers, timer)
        layout = compose(main_reconstruction(job), job).layout
    if len(layout.trajectory.grids) < len(names):
        raise _apart(names, list(layout.trajectory.grids))
    rims = {camera: shot.rim for camera, shot in enumerate(shown) if shot.rim is not None}
    return replace(layout, trajectory=replace(layout.trajectory, exclusions=rims), blend=options.blend)
