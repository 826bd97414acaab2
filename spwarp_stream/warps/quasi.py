"""The quasi-homography, with the paper's orientation-free cross-lines.

The paper's slope k1 = -h7/h8 is infinite for a level pan, so directions are used instead: u runs
along (h7, h8), and v across it. A homography is affine along every v-line, and which v-line a point
lands on depends on u alone, as a Möbius function. Replacing that function by its tangent past the
partition is the same as applying the homography at a nearer u. That solves the paper's bivariate
system in closed form.
"""

from dataclasses import dataclass

import numpy as np

from ..geometry.grid import lattice
from ..geometry.homography import lift, magnification, project
from ..geometry.points import centre, corners, inside, unit
from ..runtime.types import Homography, Points, Size

_MAX_SIDES = 4  # left, right, above and below the reference
_SAME_SIDE_COSINE = 0.3  # frames that enlarge in directions within about 70° share one quasi-homography
_OVERLAP_CELLS = 96, 96  # samples the reference, to find where its overlap ends to about 1% of its size


def u_direction(homography: Homography, size: Size) -> Points:
    """The direction in the frame in which the homography enlarges; for an affine one, that of travel."""
    depth = lift(homography, centre(size))[2]
    if np.hypot(*homography[2, :2]) * np.hypot(*size) > 1e-6 * abs(depth):
        return unit(-homography[2, :2])
    travel = np.linalg.solve(homography[:2, :2] / depth, project(homography, centre(size)) - centre(size))
    return unit(travel) if np.hypot(*travel) > 1e-6 else np.array([1.0, 0.0])


@dataclass(frozen=True)
class QuasiHomography:
    """The homography up to the v-line at u = ``partition``, and linear in scale beyond it."""

    homography: Homography
    direction: Points  # of u, as a unit vector
    partition: float

    def __call__(self, points: Points) -> Points:
        beyond = np.maximum(points @ self.direction - self.partition, 0)
        depth = lift(self.homography, self.partition * self.direction)[2]
        nearer = beyond / (1 - beyond * (self.homography[2, :2] @ self.direction) / depth)
        return project(self.homography, points + (nearer - beyond)[..., None] * self.direction)

    def after_homography(self, canvas: Points) -> Points:
        """H† ∘ H⁻¹: what turns the homography's canvas into this one."""
        rays = lift(np.linalg.inv(self.homography), canvas)
        moved = rays[..., :2] @ self.direction > self.partition * np.abs(rays[..., 2])
        moved &= rays[..., 2] > 1e-9
        result = canvas.copy()
        result[moved] = self(rays[moved][:, :2] / rays[moved][:, 2:])
        return result


@dataclass(frozen=True)
class CanvasQuasiHomography:
    """Quasi-homographies as one map of the canvas, so that frames that were aligned stay aligned."""

    sides: list[QuasiHomography]

    @classmethod
    def fit(
        cls, sizes: dict[int, Size], homographies: dict[int, Homography], reference: int
    ) -> "CanvasQuasiHomography":
        """One for the most enlarged frame on each side, starting where the reference stops overlapping."""
        others = [keyframe for keyframe in sizes if keyframe != reference]
        overlap = project(homographies[reference], lattice(sizes[reference], _OVERLAP_CELLS).reshape(-1, 2))
        overlap = overlap[
            np.any([inside(project(np.linalg.inv(homographies[k]), overlap), sizes[k]) for k in others], axis=0)
        ]
        sides: list[QuasiHomography] = []
        outwards: list[Points] = []
        for keyframe in sorted(others, key=lambda k: -magnification(homographies[k], corners(sizes[k])).max()):
            homography, size = homographies[keyframe], sizes[keyframe]
            direction = u_direction(homography, size)
            outward = unit(np.diff(project(homography, centre(size) + np.array([[0], [1]]) * direction), axis=0)[0])
            rays = lift(np.linalg.inv(homography), overlap)
            rays = rays[rays[:, 2] > 1e-9]
            if len(rays) and _is_new_side(outward, outwards):
                partition = float((rays[:, :2] @ direction / rays[:, 2]).max())
                if partition < (corners(size) @ direction).max():
                    sides.append(QuasiHomography(homography, direction, partition))
                    outwards.append(outward)
        return cls(sides)

    def __call__(self, canvas: Points) -> Points:
        for side in self.sides:
            canvas = side.after_homography(canvas)
        return canvas


def _is_new_side(outward: Points, taken: list[Points]) -> bool:
    return len(taken) < _MAX_SIDES and all(outward @ other < _SAME_SIDE_COSINE for other in taken)
