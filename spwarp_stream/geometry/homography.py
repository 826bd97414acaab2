"""Homographies from points and lines together.

A homography here keeps its sign: the third coordinate is positive in front of the camera.
"""

from dataclasses import dataclass, field

import numpy as np

from ..runtime.types import Array, Size


@dataclass(frozen=True)
class Matches:
    """What two images share. Matched segments lie on one line, but their ends need not meet."""

    source: Array  # (N, 2)
    target: Array  # (N, 2)
    source_lines: Array = field(default_factory=lambda: np.zeros((0, 2, 2)))  # (M, 2 ends, 2)
    target_lines: Array = field(default_factory=lambda: np.zeros((0, 2, 2)))

    def __len__(self) -> int:
        return len(self.source) + len(self.source_lines)

    def constraints(self) -> tuple[Array, Array]:
        """Each match as two source points (K, 2, 3) that must land on two target lines (K, 2, 3).

        A point must land on the vertical and the horizontal through its partner, and both ends of
        a segment on its partner's line.
        """
        count = len(self.source)
        points, lines = np.ones((len(self), 2, 3)), np.zeros((len(self), 2, 3))
        points[:count, :, :2] = self.source[:, None]
        lines[:count, 0, 0] = lines[:count, 1, 1] = 1
        lines[:count, :, 2] = -self.target
        if len(self.source_lines):
            points[count:, :, :2] = self.source_lines
            lines[count:] = line_through(self.target_lines)[:, None]
        return points, lines

    def normalised(self) -> tuple[Array, Array, Array, Array]:
        """The constraints in well-conditioned coordinates, and the two similarities that lead there."""
        points, lines = self.constraints()
        from_source = _conditioner(np.concatenate([self.source, self.source_lines.reshape(-1, 2)]))
        from_target = _conditioner(np.concatenate([self.target, self.target_lines.reshape(-1, 2)]))
        points = (points.reshape(-1, 3) @ from_source.T).reshape(-1, 2, 3)
        lines = (lines.reshape(-1, 3) @ (np.linalg.inv(from_target) * from_target[0, 0])).reshape(-1, 2, 3)
        return points, lines, from_source, from_target


def _conditioner(points: Array) -> Array:
    x, y = points.sum(axis=0) / len(points)
    offsets = (points - (x, y)).ravel()
    scale = 1 / max(np.sqrt(offsets @ offsets / len(points)), 1e-9)
    return np.array([[scale, 0, -scale * x], [0, scale, -scale * y], [0, 0, 1]])


def lengths(vectors: Array) -> Array:
    return np.asarray(np.sqrt(vectors[..., 0] ** 2 + vectors[..., 1] ** 2))


def unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.maximum(lengths(vectors), 1e-12)[..., None])


def perpendicular(vectors: Array) -> Array:
    return np.asarray(vectors[..., ::-1] * (-1, 1))


def line_through(segments: Array) -> Array:
    """(M, 3) line equations with unit normals."""
    normal = perpendicular(unit(segments[:, 1] - segments[:, 0]))
    return np.column_stack([normal, -(normal * segments[:, 0]).sum(axis=1)])


def lift(matrix: Array, points: Array) -> Array:
    """(..., 2) points through a matrix, as homogeneous (..., 3) vectors."""
    return np.asarray(points @ matrix[:, :2].T + matrix[:, 2])


def project(homography: Array, points: Array) -> Array:
    """Map (..., 2) points. Those behind the camera land very far away."""
    rays = lift(homography, points)
    return np.asarray(rays[..., :2] / np.maximum(rays[..., 2:], 1e-12))


def jacobians(homography: Array, points: Array) -> Array:
    """(N, 2, 2) derivatives of the map at each point."""
    rays = lift(homography, points)
    depth = np.maximum(rays[:, 2:], 1e-12)
    return np.asarray((homography[:2, :2] - (rays[:, :2] / depth)[..., None] * homography[2, :2]) / depth[..., None])


def magnification(homography: Array, points: Array) -> Array:
    """The factor by which area grows at each point; infinite behind the camera."""
    depth = lift(homography, points)[..., 2]
    return np.where(depth > 1e-9, np.linalg.det(homography) / np.maximum(depth, 1e-9) ** 3, np.inf)


def corners(size: Size) -> Array:
    return np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * size - 0.5


def centre(size: Size) -> Array:
    return (np.array(size) - 1) / 2


def inside(points: Array, size: Size, margin: float = 0) -> Array:
    x, y = points[..., 0] + 0.5, points[..., 1] + 0.5
    return np.asarray((x >= margin) & (y >= margin) & (x <= size[0] - margin) & (y <= size[1] - margin))


def scatter(size: Size, count: int = 256) -> Array:
    """Points that fill a frame evenly and share no row or column, for measuring areas."""
    return (np.arange(1, count + 1)[:, None] * (0.7548776662, 0.5698402910) + 0.5) % 1 * size - 0.5


def dlt_rows(points: Array, lines: Array) -> Array:
    return np.asarray((lines[..., :, None] * points[..., None, :]).reshape(-1, 9))


def null_vectors(moments: Array) -> Array:
    """The (..., 3, 3) homographies that minimise (..., 9, 9) quadratic forms, facing the origin."""
    solution = np.linalg.eigh(moments)[1][..., 0]
    return np.asarray((solution * np.where(solution[..., 8:] < 0, -1, 1)).reshape(*moments.shape[:-2], 3, 3))


def fit_homography(matches: Matches, softness: float | None = None) -> Array:
    """The dual-feature DLT, reweighted so that it minimises distances in the target.

    Matches that miss by more than ``softness`` pixels count for less.
    """
    points, lines, from_source, from_target = matches.normalised()
    rows, flat = dlt_rows(points, lines), points.reshape(-1, 3)
    homography = null_vectors(rows.T @ rows)
    for _ in range(1 if softness is None else 2):
        weights = 1 / np.maximum(flat @ homography[2], 0.05 * homography[2, 2] + 1e-12)
        if softness is not None:
            misses = lengths((rows @ homography.ravel() * weights).reshape(-1, 2)) / (softness * from_target[0, 0])
            weights *= np.repeat((1 + misses**2) ** -0.5, 2)
        weighted = rows * weights[:, None]
        homography = null_vectors(weighted.T @ weighted)
    return rescaled(np.linalg.solve(from_target, homography @ from_source))


def rescaled(homography: Array) -> Array:
    """The same map with determinant ±1, so that long products stay in range."""
    return np.asarray(homography / max(abs(np.linalg.det(homography)) ** (1 / 3), 1e-12))


def fit_similarity(source: Array, target: Array) -> Array:
    p, q = source[:, 0] + 1j * source[:, 1], target[:, 0] + 1j * target[:, 1]
    factor = np.vdot(p - p.mean(), q - q.mean()) / max(np.vdot(p - p.mean(), p - p.mean()).real, 1e-12)
    shift = q.mean() - factor * p.mean()
    return np.array([[factor.real, -factor.imag, shift.real], [factor.imag, factor.real, shift.imag], [0, 0, 1]])


def is_plausible(homography: Array, points: Array, scale: float = 1.0) -> bool:
    """Whether a camera could have made this map: no mirror, collapse or extreme shear at ``points``."""
    j = jacobians(homography, points[:: max(len(points) // 16, 1)]) / scale
    area = j[:, 0, 0] * j[:, 1, 1] - j[:, 0, 1] * j[:, 1, 0]
    return bool(((area > 0.03) & (area < 30) & ((j**2).sum(axis=(1, 2)) < 3.4 * area)).all())
