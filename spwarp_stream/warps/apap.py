"""As-projective-as-possible warps: a moving DLT on points and lines (Zaragoza and others; Joo and others)."""

import numpy as np

from ..geometry.grid import Grid, cells_for, lattice, wrapped
from ..geometry.homography import Matches
from ..geometry.points import centre, lengths
from ..mapping.adjustment.landmarks import Tracks
from ..runtime.types import Array, Lines, Points
from .placement import Placement

_SIGMA = 0.05  # of the frame's diagonal: how far a match pulls, and so how local the warp is
_GAMMA = 0.025  # the least weight of a match: far from all of them, the warp becomes one homography
_CELLS = 1200  # per frame: a cell's side is then under half of σ
_MIN_MATCHES = 6  # four fix a homography, and leave nothing to average noise over


def moving_dlt(matches: Matches, weights: Array, points: Points) -> Points:
    """Map each of ``points`` by its own homography, fitted with its row of (points, matches) ``weights``."""
    sources, lines, from_source, from_target = matches.constraints()
    rows = (lines[..., :, None] * sources[..., None, :]).reshape(-1, 2, 9)
    moments = weights**2 @ np.einsum("mri,mrj->mij", rows, rows).reshape(-1, 81)
    system = moments.reshape(-1, 9, 9)
    entries = np.linalg.solve(system[:, :8, :8] + 1e-12 * np.eye(8), -system[:, :8, 8:])[..., 0]
    conditioned = np.column_stack([entries, np.ones(len(entries))]).reshape(-1, 3, 3)
    homographies = np.linalg.inv(from_target) @ conditioned @ from_source
    rays = np.einsum("pij,pj->pi", homographies[..., :2], points) + homographies[..., 2]
    return np.asarray(rays[:, :2] / np.maximum(rays[:, 2:], 1e-12))


def apap_displacement(
    placement: Placement, keyframe: int, points: Tracks, lines: Tracks, landmarks: tuple[Points, Lines]
) -> Grid:
    """How far the moving DLT takes a keyframe from its placement. ``landmarks`` are ``landmark_positions``."""
    size, warp = placement.sizes[keyframe], placement.canvas_from_frame[keyframe]
    vertices = lattice(size, cells_for(size, _CELLS))
    flat, origin = vertices.reshape(-1, 2), warp(centre(size))
    own_points, own_lines = points.keyframes == keyframe, lines.keyframes == keyframe
    p, segments = points.positions[own_points], lines.positions[own_lines]
    if len(p) + len(segments) < _MIN_MATCHES:
        return Grid(size, np.zeros_like(vertices))
    targets = [
        wrapped(positions[own] - origin, placement.period)
        for positions, own in zip(landmarks, (own_points, own_lines), strict=True)
    ]
    matches = Matches(warp(p) - origin, targets[0], warp(segments) - origin, targets[1])
    # A match weighs by its distance from the vertex: for a segment, that of its nearest point.
    direction = segments[:, 1] - segments[:, 0]
    offsets = flat[:, None] - segments[:, 0]
    along = ((offsets * direction).sum(axis=2) / lengths(direction) ** 2).clip(0, 1)
    distances = np.hstack([lengths(flat[:, None] - p), lengths(offsets - along[..., None] * direction)])
    weights = np.maximum(np.exp(-0.5 * (distances / (_SIGMA * np.hypot(*size))) ** 2), _GAMMA)
    placed = warp(flat) - origin
    return Grid(size, (moving_dlt(matches, weights, placed) - placed).reshape(vertices.shape))


def landmark_positions(placement: Placement, tracks: Tracks) -> Points | Lines:
    """Where on the canvas each observation should go: where the reference sees it, or else its track's mean."""
    on_canvas = placement.to_canvas(tracks.keyframes, tracks.positions)
    track_ids, first = tracks.track_ids, tracks.starts[:-1]
    is_reference = tracks.keyframes == placement.reference
    weights = np.where(np.bincount(track_ids, is_reference, len(first))[track_ids] > 0, is_reference, 1.0)
    weights /= np.bincount(track_ids, weights)[track_ids]
    offsets = wrapped(on_canvas - on_canvas[first][track_ids], placement.period)
    mean = np.zeros((len(first), *on_canvas.shape[1:]))
    np.add.at(mean, track_ids, (offsets.T * weights).T)
    return np.asarray((on_canvas[first] + mean)[track_ids])
