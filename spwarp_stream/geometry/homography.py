"""Homographies from points and lines together.

A homography here keeps its sign: the third coordinate is positive in front of the camera.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..runtime.jit import kernel
from ..runtime.types import Array, Homography, Lines, Points, Rays, Size
from .points import lengths, perpendicular, scatter, unit

_NO_LINES = np.zeros((0, 2, 2))
_UNFITTED = np.diag([0.0, 0.0, 1.0])  # gives every match the same depth
_ROUNDS = 2  # of the DLT: the first finds the depths that turn the second's algebraic errors into distances
_ROBUST_ROUNDS = 3  # one more, since the robust weights must settle too
_MIN_DEPTH = 0.05  # of the centroid's; bounds the weight of a match near the horizon
_MIN_EIGENVALUE_RATIO = 1e-9  # second least over greatest; below it a second homography fits as well, up to rounding
_MIN_DETERMINANT = 1e-6  # in normalised coordinates, where a sound homography's is near 1
_TRAVEL_RIDGE = 0.01  # of the points' second moment; keeps the turn and scale in bounds when they lie on one line

# What a camera can do to a view that still matches.
_MIN_AREA_RATIO, _MAX_AREA_RATIO = 0.03, 30  # a zoom of about 5.5 either way
_MAX_ANISOTROPY = 3.4  # r + 1/r, for one direction stretched r times more than the other: r is about 3
_PLAUSIBILITY_SAMPLES = 16  # points; a homography varies smoothly, so a few will do


class Constraints(NamedTuple):
    """Each match as two source points that must land on two target lines, in Hartley's normalised coordinates.

    A point must land on the vertical and the horizontal through its partner, and both ends of a segment on its
    partner's line.
    """

    points: Rays  # (K, 2, 3)
    lines: Array  # (K, 2, 3): a, b, c of ax + by + c = 0, with a unit normal
    from_source: Homography  # the similarities that normalise each side
    from_target: Homography


@dataclass(frozen=True)
class Matches:
    """What two images share. Matched segments lie on one line, but their ends need not meet."""

    source: Points
    target: Points
    source_lines: Lines = field(default_factory=lambda: _NO_LINES)
    target_lines: Lines = field(default_factory=lambda: _NO_LINES)

    def __len__(self) -> int:
        return len(self.source) + len(self.source_lines)

    def constraints(self) -> Constraints:
        out, similarities = np.zeros((2, len(self), 2, 3)), np.zeros((2, 3, 3))
        places = np.array([self.source, self.target])
        if len(self.source_lines):
            places = np.hstack([places, np.array([self.source_lines, self.target_lines]).reshape(2, -1, 2)])
        _fill_constraints(places, len(self.source), out[0], out[1], similarities)
        return Constraints(out[0], out[1], similarities[0], similarities[1])


@kernel("f8[3] i8 f8[3]! f8[3]! f8[3]!", brief=True)
def _fill_constraints(places: Array, count: int, points: Array, lines: Array, similarities: Array) -> None:
    """``places`` holds, for the source and the target, ``count`` points and then the ends of the segments."""
    total = places.shape[1]
    for side in range(2):
        x = y = squares = 0.0
        for i in range(total):
            x, y = x + places[side, i, 0] / total, y + places[side, i, 1] / total
        for i in range(total):
            squares += (places[side, i, 0] - x) ** 2 + (places[side, i, 1] - y) ** 2
        scale = 1 / max(np.sqrt(squares / total), 1e-9)
        similarities[side, 0, 0] = similarities[side, 1, 1] = scale
        similarities[side, 0, 2], similarities[side, 1, 2], similarities[side, 2, 2] = -scale * x, -scale * y, 1.0
        for match in range(len(points)):
            first = match if match < count else 2 * match - count
            last = first if match < count else first + 1
            ax, ay = (places[side, first, 0] - x) * scale, (places[side, first, 1] - y) * scale
            bx, by = (places[side, last, 0] - x) * scale, (places[side, last, 1] - y) * scale
            length = np.sqrt((bx - ax) ** 2 + (by - ay) ** 2) + 1e-300
            for row in range(2):
                if side == 0:
                    points[match, row, 0], points[match, row, 1] = (bx, by) if row else (ax, ay)
                    points[match, row, 2] = 1.0
                else:
                    nx, ny = (1.0 - row, 1.0 * row) if match < count else ((ay - by) / length, (bx - ax) / length)
                    lines[match, row, 0], lines[match, row, 1], lines[match, row, 2] = nx, ny, -nx * ax - ny * ay


def lift(matrix: Homography, points: Points) -> Rays:
    """(..., 2) points through a matrix, as homogeneous (..., 3) vectors."""
    return np.asarray(points @ matrix[:, :2].T + matrix[:, 2])


def project(homography: Homography, points: Points) -> Points:
    """Map (..., 2) points. Those behind the camera land very far away."""
    mapped = np.empty(points.shape)
    _project(homography, points.reshape(-1, 2), mapped.reshape(-1, 2))
    return mapped


@kernel("f8[2] f8[2] f8[2]!", brief=True)
def _project(h: Array, points: Array, mapped: Array) -> None:
    for i in range(len(points)):
        x, y = points[i, 0], points[i, 1]
        scale = 1 / max(h[2, 0] * x + h[2, 1] * y + h[2, 2], 1e-12)
        mapped[i, 0], mapped[i, 1] = (
            (h[0, 0] * x + h[0, 1] * y + h[0, 2]) * scale,
            (h[1, 0] * x + h[1, 1] * y + h[1, 2]) * scale,
        )


def misses(homography: Homography, source: Points, target: Points) -> Array:
    """How far from its target each point lands."""
    return lengths(project(homography, source) - target)


def visible_fractions(homographies: Homography, sizes: Array, size: Size) -> Array:
    """The share of a frame that each of several others sees, and last, that any of them does."""
    counts, points = np.zeros(len(homographies) + 1), scatter(size)
    _count_visible(homographies, sizes, points, counts)
    return counts / len(points)


@kernel("f8[3] f8[2] f8[2] f8[1]!", brief=True)
def _count_visible(h: Array, sizes: Array, points: Array, counts: Array) -> None:
    for i in range(len(points)):
        x, y, anywhere = points[i, 0], points[i, 1], False
        for k in range(len(h)):
            depth = h[k, 2, 0] * x + h[k, 2, 1] * y + h[k, 2, 2]
            u = h[k, 0, 0] * x + h[k, 0, 1] * y + h[k, 0, 2] + 0.5 * depth
            v = h[k, 1, 0] * x + h[k, 1, 1] * y + h[k, 1, 2] + 0.5 * depth
            if 0 <= u <= sizes[k, 0] * depth and 0 <= v <= sizes[k, 1] * depth:
                counts[k] += 1
                anywhere = True
        counts[len(h)] += anywhere


def centre_shift(step: Homography, size: Size) -> tuple[float, float]:
    """In pixels. Every frame pays for this, so it avoids numpy."""
    x, y = size[0] / 2, size[1] / 2
    u, v, depth = (a * x + b * y + c for a, b, c in step.tolist())
    return u / depth - x, v / depth - y


def frame_shift(step: Homography, size: Size) -> complex:
    """As ``centre_shift``, as x + iy in frame widths and heights."""
    x, y = centre_shift(step, size)
    return complex(x / size[0], y / size[1])


def overlap_fraction(target_from_source: Homography, source: Size, target: Size) -> float:
    """The smaller of the two frames' shares that the other one sees."""
    seen = visible_fractions(target_from_source[None], _as_row(target), source)[0]
    return float(seen and min(seen, visible_fractions(inverted(target_from_source)[None], _as_row(source), target)[0]))


@lru_cache(16)
def _as_row(size: Size) -> Array:
    return np.array([size], float)


def jacobians(homography: Homography, points: Points) -> Array:
    """(N, 2, 2) derivatives of the map at each point."""
    rays = lift(homography, points)
    depth = np.maximum(rays[:, 2:], 1e-12)
    return np.asarray((homography[:2, :2] - (rays[:, :2] / depth)[..., None] * homography[2, :2]) / depth[..., None])


def magnification(homography: Homography, points: Points) -> Array:
    """The factor by which area grows at each point; infinite behind the camera."""
    depth = lift(homography, points)[..., 2]
    return np.where(depth > 1e-9, np.linalg.det(homography) / np.maximum(depth, 1e-9) ** 3, np.inf)


def fit_homography(matches: Matches, softness: float | None = None) -> Homography:
    """The dual-feature DLT, reweighted so that it minimises distances in the target.

    ``softness`` is the scale of a Cauchy loss, in pixels: a match with that error counts half.
    """
    points, lines, from_source, from_target = matches.constraints()
    homography = _UNFITTED.copy()
    scale, rounds = (np.inf, _ROUNDS) if softness is None else (softness * from_target[0, 0], _ROBUST_ROUNDS)
    _reweighted_dlt(points, lines, scale, rounds, homography, np.empty((9, 9)))
    return denormalised(homography, from_source, from_target)


def denormalised(homography: Homography, from_source: Homography, from_target: Homography) -> Homography:
    """A homography between the coordinates of ``Constraints``, as one between pixels."""
    result = np.empty((3, 3))
    _denormalise(homography, from_source, from_target, result)
    return result


@kernel("f8[2] f8[2] f8[2] f8[2]!", brief=True)
def _denormalise(h: Array, source: Array, target: Array, out: Array) -> None:
    """The result is as ``rescaled`` leaves it."""
    determinant = 0.0
    for j in range(3):
        after, last = (j + 1) % 3, (j + 2) % 3
        determinant += h[0, j] * (h[1, after] * h[2, last] - h[1, last] * h[2, after])
    gain = 1 / max(abs(determinant * target[0, 0] * source[0, 0] * source[0, 0]) ** (1 / 3), 1e-12)
    for i in range(3):
        for j in range(3):
            total = 0.0
            for k in range(3):
                total += (h[i, k] - target[i, 2] * h[2, k] if i < 2 else target[0, 0] * h[2, k]) * source[k, j]
            out[i, j] = gain * total


@kernel("f8[3] f8[3] f8 i8 f8[2]! f8[2]!", brief=True)
def _reweighted_dlt(points: Array, lines: Array, softness: float, rounds: int, h: Array, moments: Array) -> None:
    """Refit ``h``, weighting matches by their depth and error under it. ``moments`` gets the last normal matrix.

    The matches' centroid is in view, so h9 can be held at 1.
    """
    rows, system = np.empty((2, 9)), np.empty((9, 9))
    for round_ in range(rounds):
        for k in range(81):
            moments[k // 9, k % 9] = 0.0
        for match in range(len(points)):
            error = 0.0
            for row in range(2):
                depth = h[2, 0] * points[match, row, 0] + h[2, 1] * points[match, row, 1] + 1
                scale, distance = 1 / max(depth, _MIN_DEPTH), 0.0
                for i in range(3):
                    for j in range(3):
                        rows[row, 3 * i + j] = lines[match, row, i] * points[match, row, j] * scale
                        distance += rows[row, 3 * i + j] * h[i, j]
                error += distance * distance
            weight = 1 / (1 + error / (softness * softness)) if round_ else 1.0
            for i in range(9):
                a, b = weight * rows[0, i], weight * rows[1, i]
                for j in range(9):
                    moments[i, j] += a * rows[0, j] + b * rows[1, j]
        for k in range(81):
            system[k // 9, k % 9] = moments[k // 9, k % 9] + (1e-12 if k % 10 == 0 else 0.0)
        for k in range(64):  # Gauss-Jordan elimination
            pivot, row = k // 8, k % 8
            factor = 0.0 if row == pivot else system[row, pivot] / system[pivot, pivot]
            for j in range(9):
                system[row, j] -= factor * system[pivot, j]
        for k in range(8):
            h[k // 3, k % 3] = -system[k, 8] / system[k, k]


def is_determined(matches: Matches) -> bool:
    """Whether the matches leave one best homography, and that one can be inverted."""
    if len(matches) < 4:
        return False
    homography, moments = _UNFITTED.copy(), np.zeros((9, 9))
    points, lines, _, _ = matches.constraints()
    _reweighted_dlt(points, lines, np.inf, 1, homography, moments)
    values = np.linalg.eigvalsh(moments)
    return bool(values[1] > _MIN_EIGENVALUE_RATIO * values[-1] and abs(np.linalg.det(homography)) > _MIN_DETERMINANT)


def rescaled(homography: Homography) -> Homography:
    """The same map with determinant ±1, so that long products stay in range."""
    (a, b, c), (d, e, f), (g, h, i) = homography.tolist()
    determinant = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
    return np.asarray(homography / max(abs(determinant) ** (1 / 3), 1e-12))


def inverted(homography: Homography) -> Homography:
    """As ``np.linalg.inv``, whose checks cost more than a 3 x 3 inverse does."""
    (a, b, c), (d, e, f), (g, h, i) = homography.tolist()
    adjugate = [
        [e * i - f * h, c * h - b * i, b * f - c * e],
        [f * g - d * i, a * i - c * g, c * d - a * f],
        [d * h - e * g, b * g - a * h, a * e - b * d],
    ]
    return np.asarray(np.array(adjugate) / (a * adjugate[0][0] + b * adjugate[1][0] + c * adjugate[2][0]))


def fit_similarity(source: Points, target: Points) -> Homography:
    """The rotation, scale and shift of least squares."""
    p, q = source[:, 0] + 1j * source[:, 1], target[:, 0] + 1j * target[:, 1]
    factor = np.vdot(p - p.mean(), q - q.mean()) / (np.sum(np.abs(p - p.mean()) ** 2) + 1e-12)
    shift = q.mean() - factor * p.mean()
    return np.array([[factor.real, -factor.imag, shift.real], [factor.imag, factor.real, shift.imag], [0, 0, 1]])


def fit_travel(source: Points, target: Points) -> Homography:
    """A similarity whose turn and scale come from the motion across the direction of travel alone.

    Parallax moves points only along that direction, and would pass for a turn that curls a strip.
    """
    rough = fit_similarity(source, target)
    moved = project(rough, source)
    along = unit(target.mean(axis=0) - rough[:2, :2] @ source.mean(axis=0))
    basis = np.array([along, perpendicular(along)])
    offsets, errors = (moved - moved.mean(axis=0)) @ basis.T, (target - moved) @ basis[1]
    moments = offsets.T @ offsets
    ridge = (_TRAVEL_RIDGE * np.trace(moments) + 1e-12) * np.eye(2)
    turn, growth = np.linalg.solve(moments + ridge, offsets.T @ errors)
    linear = np.array([[1 + growth, -turn], [turn, 1 + growth]]) @ rough[:2, :2]
    return np.vstack([np.column_stack([linear, target.mean(axis=0) - linear @ source.mean(axis=0)]), (0, 0, 1)])


def is_plausible(homography: Homography, points: Points, scale: float = 1.0) -> bool:
    """Whether a camera could have made this map: no mirror, collapse or extreme shear at ``points``.

    ``scale`` is the zoom that the two frames' resolutions explain.
    """
    j = jacobians(homography, points[:: max(len(points) // _PLAUSIBILITY_SAMPLES, 1)]) / scale
    area = j[:, 0, 0] * j[:, 1, 1] - j[:, 0, 1] * j[:, 1, 0]
    keeps_shape = (j**2).sum(axis=(1, 2)) < _MAX_ANISOTROPY * area
    return bool(((area > _MIN_AREA_RATIO) & (area < _MAX_AREA_RATIO) & keeps_shape).all())
