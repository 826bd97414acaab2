"""The paper's warps from the caller's own matches."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from .errors import AlignmentError, InputError
from .features.matching import TwoViewGeometry
from .geometry.grid import as_points
from .geometry.homography import Matches, fit_homography, is_determined
from .geometry.points import lengths
from .mapping.landmarks import line_tracks, point_tracks
from .mapping.links import Link
from .options import MeshWeights, Options, Warp
from .runtime.types import Array, Size
from .runtime.workers import serial_blas
from .warps.fit import fit_grids
from .warps.mesh import WarpConstraints
from .warps.placement import Placement, single_perspective

REFERENCE, TARGET = 0, 1


def fit_warp(
    points: Any,
    reference_points: Any,
    size: Size,
    *,
    warp: Warp = "mesh",
    lines: Any = None,
    reference_lines: Any = None,
    salient_lines: Any = None,
    reference_size: Size | None = None,
    weights: MeshWeights | Literal["default", "paper"] = "default",
) -> Callable[[Any], Array]:
    """Fit a warp from a target image of ``size`` (width, height) to a reference image.

    ``points`` and ``reference_points`` are (N, 2) matches. ``lines`` and ``reference_lines`` are
    (M, 2, 2) matched segments, whose ends need not correspond. The mesh keeps the target's
    ``salient_lines`` straight. All matches are trusted, so remove outliers first.

    Returns a function from (N, 2) points of the target to the reference.
    """
    options = Options(warp=warp, weights=weights)
    matches = Matches(
        _checked("points", points, (2,)),
        _checked("reference_points", reference_points, (2,)),
        _checked("lines", lines, (2, 2)),
        _checked("reference_lines", reference_lines, (2, 2)),
    )
    if len(matches.source) != len(matches.target) or len(matches.source_lines) != len(matches.target_lines):
        raise InputError("points and lines must each have as many entries in the reference as in the target")
    sizes = _size("reference_size", size if reference_size is None else reference_size), _size("size", size)
    with serial_blas():
        placement, evidence = pair_problem(matches, *sizes, _checked("salient_lines", salient_lines, (2, 2)))
        grid = fit_grids(placement, evidence, options.warp, options.mesh_weights)[TARGET]

    def mapped(points: Any) -> Array:
        return grid(as_points(points)).reshape(np.shape(points))

    return mapped


def pair_problem(matches: Matches, reference: Size, target: Size, salient: Array) -> tuple[Placement, WarpConstraints]:
    if not is_determined(matches):
        raise AlignmentError("the matches fix no homography: give at least four, in general position")
    homography = fit_homography(matches)
    point_ids, line_ids = (
        np.arange(len(part)).repeat(2).reshape(-1, 2) for part in (matches.source, matches.source_lines)
    )
    links = [Link(TARGET, REFERENCE, TwoViewGeometry(homography, matches, point_ids, line_ids, 1.0))]
    placement = single_perspective(
        {REFERENCE: reference, TARGET: target}, {REFERENCE: np.eye(3), TARGET: homography}, REFERENCE
    )
    tracks = point_tracks(links, len(matches)), line_tracks(links, len(matches))
    return placement, WarpConstraints(*tracks, {TARGET: salient}, {TARGET: [REFERENCE]})


def _checked(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    try:
        array = np.asarray([] if values is None else values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if array.size and array.shape[1:] != shape:
        raise InputError(f"{name} must have shape (N, {', '.join(map(str, shape))}), not {array.shape}")
    array = array.reshape(-1, *shape)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    if array.ndim == 3 and (lengths(array[:, 1] - array[:, 0]) < 1e-6).any():
        raise InputError(f"{name} holds a segment whose ends are the same point")
    return array


def _size(name: str, size: Any) -> Size:
    if np.shape(size) != (2,) or not all(isinstance(side, int | np.integer) and side > 0 for side in size):
        raise InputError(f"{name} must be (width, height) in whole pixels, not {size!r}")
    return int(size[0]), int(size[1])
