"""As-projective-as-possible warps: a moving DLT on points and lines (Zaragoza and others; Joo and others)."""

import numpy as np

from ..geometry.grid import Grid, cells_for, lattice, wrapped
from ..geometry.homography import Matches
from ..geometry.points import centre, lengths
from ..mapping.landmarks import Tracks
from ..runtime.types import Array
from .placement import Placement

_REACH = 0.05  # σ, of the frame's diagonal
_FLOOR = 0.025  # γ: the weight of far matches
_CELLS = 1200


def moving_dlt(matches: Matches, weights: Array, points: Array) -> Array:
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
    placement: Placement, keyframe: int, points: Tracks, lines: Tracks, goals: tuple[Array, Array]
) -> Grid:
    """How far the moving DLT takes a keyframe from its placement."""
    size, warp = placement.sizes[keyframe], placement.canvas_from_frame[keyframe]
    vertices = lattice(size, cells_for(size, _CELLS))
    flat, origin = vertices.reshape(-1, 2), warp(centre(size))
    own_points, own_lines = points.keyframes == keyframe, lines.keyframes == keyframe
    p, segments = points.places[own_points], lines.places[own_lines]
    if len(p) + len(segments) < 6:
        return Grid(size, np.zeros_like(vertices))
    targets = [
        wrapped(goal[own] - origin, placement.period) for goal, own in zip(goals, (own_points, own_lines), strict=True)
    ]
    matches = Matches(warp(p) - origin, targets[0], warp(segments) - origin, targets[1])
    direction = segments[:, 1] - segments[:, 0]
    offsets = flat[:, None] - segments[:, 0]
    along = ((offsets * direction).sum(axis=2) / lengths(direction) ** 2).clip(0, 1)
    distances = np.hstack([lengths(flat[:, None] - p), lengths(offsets - along[..., None] * direction)])
    weights = np.maximum(np.exp(-0.5 * (distances / (_REACH * np.hypot(*size))) ** 2), _FLOOR)
    placed = warp(flat) - origin
    return Grid(size, (moving_dlt(matches, weights, placed) - placed).reshape(vertices.shape))


def landmarks(placement: Placement, tracks: Tracks) -> Array:
    """Where each sighting should land: at the reference's, or else amid its track's."""
    landed = placement.land(tracks.keyframes, tracks.places)
    owners, first = tracks.owners, tracks.starts[:-1]
    is_reference = tracks.keyframes == placement.reference
    weights = np.where(np.bincount(owners, is_reference, len(first))[owners] > 0, is_reference, 1.0)
    weights /= np.bincount(owners, weights)[owners]
    offsets = wrapped(landed - landed[first][owners], placement.period)
    mean = np.zeros((len(first), *landed.shape[1:]))
    np.add.at(mean, owners, (offsets.T * weights).T)
    return np.asarray((landed[first] + mean)[owners])
