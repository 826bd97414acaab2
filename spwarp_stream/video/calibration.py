"""A rig's layout, from the matches of several moments. What does not recur among them was only passing."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import combinations

import numpy as np

from ..errors import AlignmentError
from ..features.extraction import PHOTO_BUDGET, Features, PreparedFrame
from ..features.matching import TwoViewGeometry, match_by_appearance
from ..geometry.grid import Grid, wrapped
from ..geometry.homography import Matches, fit_homography, project
from ..geometry.neighbours import nearest
from ..geometry.parallax import interpolate
from ..geometry.points import centre, lengths, mil, perpendicular, unit
from ..imaging.frame import Frame
from ..io.masks import apply_mask, load_mask
from ..mapping.landmarks import groups
from ..options import Options
from ..pipeline.camera_mosaic import CameraMosaic
from ..pipeline.input_log import InputLog
from ..pipeline.layout_data import LayoutData, TimeRange
from ..runtime.timing import StageTimer
from ..runtime.types import Array, Homography, Mask
from ..runtime.workers import Workers

MOMENTS = 6  # that are matched: enough to outvote a passer-by
_SAME_VIEW = 40.0  # mil between two moments' homographies: with more, one of them is a mistake, or of something near
_SOFTNESS = 6.0  # mil: the scale of the loss, as for two photos
_VOTERS, _TOLERANCE = 5, 3.0  # matches of other moments around one, and the mil by which it may differ from them
_SLANT = 0.03  # of the distance to those, which is added, since surfaces slant
_LINE_REACH = 300  # mil: how far points tell of a line's parallax
_LINE_TOLERANCE = 8.0  # mil: more than for points, since a line may be the only feature on its surface
_IDS_PER_CAMERA = 1 << 14  # more than the pooled matches of a pair
_LEAST_ZOOM = 0.8  # a camera that would be drawn smaller sets the picture's scale instead

Pair = tuple[int, int]


def calibrate(
    moments: Iterator[Sequence[Frame]], names: Sequence[str], options: Options, workers: Workers
) -> LayoutData:
    """Reads ``MOMENTS`` of the ``moments``, and more while some camera has met no other."""
    mask = load_mask(options.mask, options.max_frame_pixels)
    found: dict[Pair, list[TwoViewGeometry]] = {pair: [] for pair in combinations(range(len(names)), 2)}
    shown: list[tuple[Frame, Features]] = []
    most_links = -1
    for count, moment in enumerate(moments, 1):
        if not most_links > 0:
            bars = [frame.found_bars for frame in moment]
        frames = [apply_mask(frame.without_bars(each), mask) for frame, each in zip(moment, bars, strict=True)]
        features = workers.map(lambda frame: PreparedFrame(frame).describe(options.lines, PHOTO_BUDGET), frames)
        links = _match(features, found, workers)
        if links > most_links:
            most_links, shown = links, list(zip(frames, features, strict=True))
        if count >= MOMENTS and len(_groups(found, len(names))) == 1:
            break
    if len(parts := _groups(found, len(names))) > 1:
        raise _apart(names, max(parts, key=len))
    pooled = {pair: _pooled(each, pair[1], mil(shown[pair[1]][0].size)) for pair, each in found.items() if each}
    if options.reference is None and len(names) == 2:  # neither is in the middle
        options = replace(options, reference=0)
    layout = _fit(shown, pooled, names, options, workers)
    if options.reference is None and not _is_upright(layout.trajectory.grids[0]):
        options = replace(options, reference=0)
        layout = _fit(shown, pooled, names, options, workers)
    zoom = min(grid.zoom for grid in layout.trajectory.grids.values()) / options.scale
    if zoom < _LEAST_ZOOM:
        layout = _fit(shown, pooled, names, replace(options, scale=options.scale / zoom), workers)
    return replace(layout, rig=True, mask=mask, times=TimeRange(None, None), exposure=options.exposure)


def _is_upright(grid: Grid) -> bool:
    """The first camera should be, however the others are mounted."""
    middle = centre(grid.size)
    across, down = wrapped(grid(middle + (0, 1)) - grid(middle), grid.period)
    return bool(down > abs(across))


def _match(features: Sequence[Features], found: dict[Pair, list[TwoViewGeometry]], workers: Workers) -> int:
    """Adds one moment's matches to those ``found``, and returns for how many pairs there were any."""

    def match(pair: Pair) -> TwoViewGeometry | None:
        return match_by_appearance(features[pair[0]], features[pair[1]])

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


def _pooled(moments: Sequence[TwoViewGeometry], target: int, pixels_per_mil: float) -> TwoViewGeometry:
    """One pair's matches from all moments, as if they were from the first."""

    def misses(homography: Homography, matches: Matches) -> Array:
        return np.asarray(matches.target - project(homography, matches.source))

    apart = np.array([[np.median(lengths(misses(a.target_from_source, b.matches))) for b in moments] for a in moments])
    agreeing = apart < _SAME_VIEW * pixels_per_mil
    typical = int((agreeing @ [len(each.matches) for each in moments] - 1e-6 * apart.sum(axis=1)).argmax())
    moments, homography = (
        [moments[k] for k in np.flatnonzero(agreeing[typical]).tolist()],
        moments[typical].target_from_source,
    )
    # Hand-held cameras shift between moments, which must not be taken for parallax.
    shifts = np.array([np.median(misses(homography, each.matches), axis=0) for each in moments])
    parts = [
        (m.source, m.target - shift, m.source_lines, m.target_lines - shift)
        for m, shift in zip((each.matches for each in moments), shifts - shifts[0], strict=True)
    ]
    every = Matches(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    residuals = misses(homography, every)
    origins = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
    points = _recur(every.source, residuals, origins, _TOLERANCE * pixels_per_mil)
    ends = every.source_lines.reshape(-1, 2)
    parallax = interpolate(every.source[points], residuals[points], ends, _LINE_REACH * pixels_per_mil)
    gaps = (project(homography, ends) + parallax).reshape(-1, 2, 2) - every.target_lines[:, :1]
    normals = perpendicular(unit(every.target_lines[:, 1] - every.target_lines[:, 0]))
    lines = np.abs(np.einsum("med,md->me", gaps, normals)).max(axis=1, initial=0) < _LINE_TOLERANCE * pixels_per_mil
    kept = Matches(every.source[points], every.target[points], every.source_lines[lines], every.target_lines[lines])
    # Features of different moments are not the same, so each gets a number of its own.
    point_ids, line_ids = (
        np.column_stack([target * _IDS_PER_CAMERA + np.arange(count), np.full(count, -1)])
        for count in (points.sum(), lines.sum())
    )
    confidence = max(each.confidence for each in moments)
    return TwoViewGeometry(fit_homography(kept, _SOFTNESS * pixels_per_mil), kept, point_ids, line_ids, confidence)


def _recur(points: Array, residuals: Array, origins: Array, tolerance: float) -> Mask:
    """Which matches have the parallax that the other moments show around them. All, if few would be left."""
    recurring = np.ones(len(points), bool)
    for origin in range(origins.max() + 1 if origins.any() else 0):
        own = origins == origin
        found, squares = nearest(points[~own], points[own], _VOTERS)
        gaps = lengths(residuals[own] - np.median(residuals[~own][found], axis=1))
        recurring[own] = gaps < tolerance + _SLANT * np.sqrt(np.median(squares, axis=1))
    return recurring if recurring.mean() > 1 / MOMENTS else np.ones(len(points), bool)


def _fit(
    shown: Sequence[tuple[Frame, Features]],
    pooled: dict[Pair, TwoViewGeometry],
    names: Sequence[str],
    options: Options,
    workers: Workers,
) -> LayoutData:
    """As for photos, one from each camera."""
    log, still = InputLog(", ".join(names)), replace(options, denoise=False, exposure=False, blend="linear")
    with closing(CameraMosaic(still, None, log, workers, StageTimer())) as mosaic:
        for camera, (frame, features) in enumerate(shown):
            matched = {source: geometry for (source, target), geometry in pooled.items() if target == camera}
            mosaic.mapper.add_keyframe(log.add(frame), frame, features, matched)
        layout = mosaic.finish().layout
    if len(layout.trajectory.grids) < len(names):
        raise _apart(names, list(layout.trajectory.grids))
    return replace(layout, blend=options.blend)
