"""Matching keypoints by their descriptors."""

import numpy as np

from ...runtime.jit import kernel
from ...runtime.types import Array, Indices
from ..detect.keypoints import Keypoints

_RATIO = 0.85  # nearest over second nearest distance; laxer than Lowe's 0.8, as a cross-check and RANSAC follow
_ROWS_AT_ONCE = 256  # descriptors; bounds the memory of the distance matrix


def match_keypoints(a: Keypoints, b: Keypoints) -> Indices:
    """(N, 2) index pairs that are each other's nearest, and clearly nearer than the runner-up."""
    if len(a) < 2 or len(b) < 2:
        return np.zeros((0, 2), np.int64)
    left, right = a.descriptors.astype(np.float32), b.descriptors.astype(np.float32)
    left_norms, right_norms = np.einsum("ij,ij->i", left, left), np.einsum("ij,ij->i", right, right)
    nearest, distances = np.zeros(len(a), np.int64), np.empty((len(a), 2), np.float32)
    closest_to_b = np.full(len(b), np.inf, np.float32)
    for start in range(0, len(a), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        _two_nearest(left[rows] @ right.T, left_norms[rows], right_norms, nearest[rows], distances[rows], closest_to_b)
    best, second = distances.T
    kept = np.flatnonzero((best < _RATIO**2 * second) & (best <= closest_to_b[nearest]))
    # A keypoint with two orientations would count twice.
    kept = kept[np.unique(a.points[kept] @ (1, 1j), return_index=True)[1]]
    return np.column_stack([kept, nearest[kept]])


@kernel("f4[2] f4[1] f4[1] i8[1]! f4[2]! f4[1]!")
def _two_nearest(
    products: Array, left_norms: Array, right_norms: Array, nearest: Array, distances: Array, closest_to_b: Array
) -> None:
    # Squared distances of byte vectors are whole numbers that float32 holds exactly, and integer
    # minima vectorise where those of floats do not.
    squares = np.empty(products.shape[1], np.int32)
    for i in range(products.shape[0]):
        row, norm, best, second = products[i], left_norms[i], np.int32(2**30), np.int32(2**30)
        for j in range(len(squares)):
            square = norm + right_norms[j] - np.float32(2) * row[j]
            closest_to_b[j] = min(closest_to_b[j], square)
            squares[j] = np.int32(square)
        for j in range(len(squares)):
            best = min(best, squares[j])
        for j in range(len(squares)):
            if squares[j] == best:
                nearest[i], squares[j] = j, 2**30
                break
        for j in range(len(squares)):
            second = min(second, squares[j])
        distances[i, 0], distances[i, 1] = best, second
