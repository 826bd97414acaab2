"""What a warp between two photos is judged against. OpenCV finds all of it, so the library has no say."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial import KDTree

from spwarp_stream.runtime.types import Array

_SIFT_SIDE = 1600  # pixels: larger photos are shrunk, since matching is exhaustive
_SIFT_CONTRAST = 0.02  # half OpenCV's default, to get points on faint texture too
_LOWE_RATIO = 0.75  # of the second nearest descriptor's distance
_FEWEST_MATCHES = 15  # twice the seven that fix an epipolar geometry, and one more
# Shares of the diagonal.
_EPIPOLAR_TOLERANCE = 0.001  # tight, since parallax moves a point only along its epipolar line
_PLANE_TOLERANCE = 0.01  # loose, since this plane only serves to measure parallax from
_MOST_PARALLAX = 0.03  # a match further along its epipolar line is taken for a repeated pattern
_SAME_PARALLAX = 0.003  # two matches within this are taken to be at one depth
_NEIGHBOURS, _AGREEING = 8, 3  # a true match shares its depth with a few of its nearest, even at an object's edge

_EDGE_SIDE = 1000  # pixels: edges are compared at one size, so that photos of all sizes count alike
_EDGE_BLUR = 2.0  # pixels: leaves outlines, and removes fine texture, in which every pixel is near some edge
# Canny's thresholds. The reference's are lower, so that a darker exposure does not count as a miss.
_TARGET_CANNY, _REFERENCE_CANNY = (15, 45), (8, 24)
_EDGE_TOLERANCE = 1.2  # pixels: the next pixel in a row or a column is a hit, and a diagonal one is not
_SEGMENTS = 60  # the longest ones, in which a bend shows most


@dataclass(frozen=True)
class PairTruth:
    """Positions are x, y in full-size pixels."""

    points: Array  # (N, 2) check points of the target
    reference_points: Array  # (N, 2) where they are in the reference
    homography: Array  # from the target to the reference: the least-squares fit to the check points themselves
    edges: Array  # (M, 2) edge pixels of the target
    near_edge: Array  # bool, over a shrunken reference: whether an edge that lands there is a hit
    edge_scale: float  # pixels of ``near_edge`` per full-size pixel
    segments: Array  # (Q, 2, 2) long straight segments of the target

    @classmethod
    def find(cls, reference: Array, target: Array) -> "PairTruth":
        """From two uint8 grey photos. Raises ``ValueError`` if they have too few matches."""
        points, reference_points = _check_points(target, reference)
        scale = min(_EDGE_SIDE / max(target.shape), 1.0)
        rows, columns = np.nonzero(_edge_map(target, scale, _TARGET_CANNY))
        gaps = cv2.distanceTransform(255 - _edge_map(reference, scale, _REFERENCE_CANNY), cv2.DIST_L2, 5)
        return cls(
            points=points,
            reference_points=reference_points,
            homography=cv2.findHomography(points, reference_points)[0],
            edges=rescaled(np.column_stack([columns, rows]), 1 / scale),
            near_edge=gaps <= _EDGE_TOLERANCE,
            edge_scale=scale,
            segments=_longest_segments(target),
        )


def rescaled(points: Array, scale: float) -> Array:
    """The same places in a resized image, where pixel centres are on integers."""
    return points * scale + (scale - 1) / 2


def transformed(homography: Array, points: Array) -> Array:
    return cv2.perspectiveTransform(points[None].astype(float), homography)[0]


def _resized(photo: Array, scale: float) -> Array:
    return cv2.resize(photo, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)


def _root_sift(photo: Array) -> tuple[Array, Array]:
    scale = min(_SIFT_SIDE / max(photo.shape), 1.0)
    detector = cv2.SIFT.create(contrastThreshold=_SIFT_CONTRAST, enable_precise_upscale=True)
    keypoints, descriptors = detector.detectAndCompute(_resized(photo, scale), None)
    _require_enough(len(keypoints))
    unit_sum = descriptors / descriptors.sum(axis=1, keepdims=True).clip(min=1)
    return rescaled(np.array([keypoint.pt for keypoint in keypoints]), 1 / scale), np.sqrt(unit_sum)


def _putative_matches(target: Array, reference: Array) -> Array:
    """(N, 2, 2): a point of the target, and its match in the reference."""
    (points, descriptors), (candidates, candidate_descriptors) = _root_sift(target), _root_sift(reference)
    by_pixel: dict[tuple[int, ...], Array] = {}  # SIFT repeats a point for each of its orientations
    for best, second in cv2.BFMatcher().knnMatch(descriptors, candidate_descriptors, k=2):
        if best.distance < _LOWE_RATIO * second.distance:
            point = points[best.queryIdx]
            by_pixel.setdefault(tuple(map(round, point)), np.array([point, candidates[best.trainIdx]]))
    return np.array(list(by_pixel.values()))


def _check_points(target: Array, reference: Array) -> tuple[Array, Array]:
    """Matches at any depth: no homography picks them, since it would drop those with parallax."""
    matches, diagonal = _putative_matches(target, reference), float(np.hypot(*target.shape))
    _require_enough(len(matches))
    _, on_line = cv2.findFundamentalMat(
        matches[:, 0], matches[:, 1], cv2.USAC_MAGSAC, _EPIPOLAR_TOLERANCE * diagonal, 0.9999, 20_000
    )
    _require_enough(0 if on_line is None else np.count_nonzero(on_line))
    points, reference_points = matches[np.flatnonzero(on_line)].swapaxes(0, 1)
    plane, on_plane = cv2.findHomography(points, reference_points, cv2.USAC_MAGSAC, _PLANE_TOLERANCE * diagonal)
    _require_enough(0 if plane is None else len(on_plane))
    parallax = (reference_points - transformed(plane, points)) / diagonal
    nearest = KDTree(points).query(points, range(2, _NEIGHBOURS + 2))[1]  # the first is the point itself
    agreeing = (np.linalg.norm(parallax[nearest] - parallax[:, None], axis=2) < _SAME_PARALLAX).sum(axis=1)
    trusted = (agreeing >= _AGREEING) & (np.linalg.norm(parallax, axis=1) < _MOST_PARALLAX)
    _require_enough(np.count_nonzero(trusted))
    return points[trusted], reference_points[trusted]


def _require_enough(matches: int | np.integer) -> None:
    if matches < _FEWEST_MATCHES:
        raise ValueError(f"OpenCV finds fewer than {_FEWEST_MATCHES} check points")


def _edge_map(photo: Array, scale: float, thresholds: tuple[int, int]) -> Array:
    return cv2.Canny(cv2.GaussianBlur(_resized(photo, scale), (0, 0), _EDGE_BLUR), *thresholds)


def _longest_segments(photo: Array) -> Array:
    segments = cv2.createLineSegmentDetector().detect(photo)[0].reshape(-1, 2, 2).astype(float)
    segments = segments.clip(0, np.subtract(photo.shape[::-1], 1))
    return segments[np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1).argsort()[-_SEGMENTS:]]
