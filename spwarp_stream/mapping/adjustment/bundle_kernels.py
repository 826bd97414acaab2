"""Residuals, Jacobians and the Schur complement of the line-aware bundle adjustment.

Whatever the camera model, a camera has nine parameters here: eight entries of Δ in
M ← (I + Δ)·M, and the distortion. A landmark has up to four: its one or two ends, in the
coordinates of its host, the camera that saw it first. Every observation has two residuals.
"""

import numpy as np

from ...runtime.jit import kernel
from ...runtime.types import Array

POINT, LINE, LENGTH = 0, 1, 2  # the kinds of observation
_MIL = 500.0  # per half diagonal
_BEHIND_RESIDUAL = 20 * _MIL  # of a landmark behind its camera: so large that a step that puts it there is refused


@kernel("f8[3] f8[3] f8 f8 i8[1] i8[1] i8[1] f8[3] f8[3] f8[2]! f8[3]! f8[3]!")
def linearise(
    matrices: Array, inverses: Array, distortion: float, neutral: float, starts: Array, cameras: Array, kinds: Array,
    observed: Array, landmarks: Array, residuals: Array, by_camera: Array, by_landmark: Array,
) -> None:  # fmt: skip
    """Fill in the residuals in mil and their derivatives, which must start as zeros."""
    relative, by_position = np.empty((3, 3)), np.empty((2, 2, 2))
    projected, undistorted, radial = np.empty((2, 2)), np.empty((2, 2)), np.empty((2, 2))
    by_end = np.empty((2, 2, 2))  # the derivative of each residual by each projected end
    for landmark in range(len(landmarks)):
        host = cameras[starts[landmark]]
        for o in range(starts[landmark], starts[landmark + 1]):
            for k in range(9):
                i, j, m = k // 3, k % 3, cameras[o]
                relative[i, j] = (
                    matrices[m, i, 0] * inverses[host, 0, j]
                    + matrices[m, i, 1] * inverses[host, 1, j]
                    + matrices[m, i, 2] * inverses[host, 2, j]
                )
            ends, behind = 1 if kinds[o] == POINT else 2, False
            for e in range(ends):
                u, v = landmarks[landmark, e, 0], landmarks[landmark, e, 1]
                depth = relative[2, 0] * u + relative[2, 1] * v + relative[2, 2]
                behind |= depth < 1e-9
                excess = observed[o, e, 0] ** 2 + observed[o, e, 1] ** 2 - neutral
                for i in range(2):
                    projected[e, i] = (relative[i, 0] * u + relative[i, 1] * v + relative[i, 2]) / depth
                    radial[e, i] = observed[o, e, i] * excess
                    undistorted[e, i] = observed[o, e, i] + distortion * radial[e, i]
                    for j in range(2):
                        by_position[e, i, j] = (relative[i, j] - projected[e, i] * relative[2, j]) / depth
            if behind:
                residuals[o, 0] = _BEHIND_RESIDUAL
                continue
            for k in range(8):
                by_end[k // 4, k // 2 % 2, k % 2] = 0.0
            if kinds[o] == POINT:
                for r in range(2):
                    residuals[o, r] = _MIL * (projected[0, r] - undistorted[0, r])
                    by_end[r, 0, r], by_camera[o, r, 8] = _MIL, -_MIL * radial[0, r]
            else:
                tx, ty = undistorted[1, 0] - undistorted[0, 0], undistorted[1, 1] - undistorted[0, 1]
                if kinds[o] == LENGTH:
                    tx, ty = observed[o, 1, 0] - observed[o, 0, 0], observed[o, 1, 1] - observed[o, 0, 1]
                length = np.sqrt(tx * tx + ty * ty)
                tx, ty = tx / length, ty / length
                if kinds[o] == LINE:
                    for r in range(2):
                        dx, dy = projected[r, 0] - undistorted[0, 0], projected[r, 1] - undistorted[0, 1]
                        residuals[o, r] = _MIL * (dy * tx - dx * ty)
                        by_end[r, r, 0], by_end[r, r, 1] = -_MIL * ty, _MIL * tx
                        t = (dx * tx + dy * ty) / length
                        bx, by = (1 - t) * radial[0, 0] + t * radial[1, 0], (1 - t) * radial[0, 1] + t * radial[1, 1]
                        by_camera[o, r, 8] = _MIL * (bx * ty - by * tx)
                else:  # the segment keeps its length, and its middle does not slide
                    dx, dy = projected[1, 0] - projected[0, 0], projected[1, 1] - projected[0, 1]
                    now = np.sqrt(dx * dx + dy * dy) + 1e-12
                    residuals[o, 0] = _MIL * (now - length)
                    for e in range(2):
                        residuals[o, 1] += _MIL * ((projected[e, 0] - observed[o, e, 0]) * tx)
                        residuals[o, 1] += _MIL * ((projected[e, 1] - observed[o, e, 1]) * ty)
                        by_end[0, e, 0], by_end[0, e, 1] = (2 * e - 1) * _MIL * dx / now, (2 * e - 1) * _MIL * dy / now
                        by_end[1, e, 0], by_end[1, e, 1] = _MIL * tx, _MIL * ty
            for k in range(2 * ends):
                r, e = k % 2, k // 2
                x, y = projected[e, 0], projected[e, 1]
                for i in range(3):
                    derivative = by_end[r, e, i] if i < 2 else -(by_end[r, e, 0] * x + by_end[r, e, 1] * y)
                    for j in range(3 if i < 2 else 2):
                        by_camera[o, r, 3 * i + j] += derivative * (projected[e, j] if j < 2 else 1.0)
                for j in range(2):
                    by_landmark[o, r, 2 * e + j] = (
                        by_end[r, e, 0] * by_position[e, 0, j] + by_end[r, e, 1] * by_position[e, 1, j]
                    )


@kernel("i8[1] i8[1] i8[1] i8[1] f8[1] f8[2] f8[3] f8[3] f8[3]! f8[2]! f8[2]! f8[3]!")
def eliminate(
    starts: Array, cameras: Array, kinds: Array, slots: Array, weights: Array, residuals: Array,
    by_camera: Array, by_landmark: Array, blocks: Array, gradient: Array, steps: Array, couplings: Array,
) -> None:  # fmt: skip
    """Add up the normal equations of the cameras alone. All outputs must start as zeros.

    ``slots`` names the block of each ordered pair of a landmark's observations. ``blocks`` gets half
    of the matrix: add its transpose. Afterwards, a landmark's step is minus its ``steps``, minus
    each observation's ``couplings`` times its camera's step.
    """
    system, mixed = np.empty((4, 8)), np.empty((2, 9))
    pair = 0
    for landmark in range(len(steps)):
        first, last = starts[landmark], starts[landmark + 1]
        size = 2 if kinds[first] == POINT else 4
        for i in range(size):
            for j in range(size):
                total = 1e-6 if i == j else 0.0
                for k in range(2 * first, 2 * last):
                    total += weights[k // 2] * by_landmark[k // 2, k % 2, i] * by_landmark[k // 2, k % 2, j]
                system[i, j], system[i, size + j] = total, 1.0 if i == j else 0.0
        for i in range(size):  # the right half becomes the inverse
            lead = 1 / system[i, i]
            for j in range(2 * size):
                system[i, j] *= lead
            for row in range(size):
                factor = 0.0 if row == i else system[row, i]
                for j in range(2 * size):
                    system[row, j] -= factor * system[i, j]
        for k in range(2 * first, 2 * last):
            o, r = k // 2, k % 2
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += system[i, size + j] * by_landmark[o, r, j] * weights[o]
                steps[landmark, i] += total * residuals[o, r]
                for j in range(9):
                    couplings[o, i, j] += total * by_camera[o, r, j]
        for o in range(first, last):
            for r in range(2):
                left = residuals[o, r]
                for i in range(size):
                    left -= by_landmark[o, r, i] * steps[landmark, i]
                for j in range(9):
                    gradient[cameras[o], j] += weights[o] * by_camera[o, r, j] * left
            for other in range(o, last):
                share = weights[o] / 2 if other == o else weights[o]
                for r in range(2):
                    for j in range(9):
                        mixed[r, j] = share * by_camera[o, r, j] if other == o else 0.0
                    for i in range(size):
                        factor = share * by_landmark[o, r, i]
                        for j in range(9):
                            mixed[r, j] -= factor * couplings[other, i, j]
                slot = np.uint64(slots[pair + other - first])
                for i in range(9):
                    a, b = by_camera[o, 0, i], by_camera[o, 1, i]
                    for j in range(9):
                        blocks[slot, i, j] += a * mixed[0, j] + b * mixed[1, j]
            pair += last - first


@kernel("i8[1] i8[1] f8[2] f8[3] f8[2] f8[3]!", brief=True)
def back_substitute(
    starts: Array, cameras: Array, steps: Array, couplings: Array, camera_steps: Array, landmarks: Array
) -> None:
    """Move the landmarks. They are carried along with their host cameras, so that whole chains can swing."""
    for landmark in range(len(landmarks)):
        d = camera_steps[cameras[starts[landmark]]]
        for end in range(2):
            x, y = landmarks[landmark, end, 0], landmarks[landmark, end, 1]
            for axis in range(2):
                step = steps[landmark, 2 * end + axis]
                for o in range(starts[landmark], starts[landmark + 1]):
                    for j in range(9):
                        step += couplings[o, 2 * end + axis, j] * camera_steps[cameras[o], j]
                carried = d[3 * axis] * x + d[3 * axis + 1] * y + d[3 * axis + 2]
                landmarks[landmark, end, axis] += carried - (d[6] * x + d[7] * y) * (y if axis else x) - step
