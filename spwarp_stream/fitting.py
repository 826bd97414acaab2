"""The paper's warps from the caller's own matches."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from .errors import AlignmentError, InputError
from .features.match.two_view import TwoViewGeometry
from .geometry.grid import Grid, as_points, lattice
from .geometry.homography import Matches, fit_homography, is_determined
from .geometry.points import lengths
from .mapping.adjustment.landmarks import line_tracks, point_tracks
from .mapping.links import Link
from .options import MeshWeights, Options, Warp
from .runtime.types import Array, Lines, Points, Size
from .runtime.workers import serial_blas
from .warps.fit import fit_grids
from .warps.mesh.problem import WarpConstraints
from .warps.placement import Placement, single_perspective

REFERENCE, TARGET = 0, 1  # the two images, as keyframes
_MIN_SEGMENT_LENGTH = 1e-6  # pixels: a shorter one has no direction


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
) -> Callable[[Any], Points]:
    """Fit a warp from a target image to a reference image, from matches of your own.

    Coordinates are x, y in pixels, with pixel centres on integers. Only a few stray matches are
    tolerated, and only by the default mesh, so remove outliers first.

    Parameters
    ----------
    points, reference_points : array_like, shape (N, 2)
        Matched points, in the target and in the reference.
    size : (int, int)
        The target's width and height in pixels.
    warp : {"mesh", "homography", "quasi-homography", "apap", "apap-qh", "translation"}
        The kind of warp.
    lines, reference_lines : array_like, shape (M, 2, 2), optional
        The two ends of matched segments, in the target and in the reference. The ends need not correspond.
    salient_lines : array_like, shape (S, 2, 2), optional
        Segments of the target that the mesh keeps straight.
    reference_size : (int, int), optional
        The reference's width and height in pixels, if they differ from ``size``.
    weights : MeshWeights or {"default", "paper"}
        The balance of the mesh energy.

    Returns
    -------
    callable
        Maps (K, 2) points of the target to (K, 2) points of the reference.

    Raises
    ------
    InputError
        If an array has the wrong shape or is not finite, matched arrays differ in length, a segment
        has no length, or a size is not two positive integers.
    AlignmentError
        If the matches fix no homography, the target is too oblique for the reference's plane, or
        the mesh does not converge.
    OptionError
        If ``warp`` or ``weights`` is none of the above.

    Warns
    -----
    StitchWarning
        If the warp would fold, and so misses some of the matches.

    Examples
    --------
    >>> import numpy as np
    >>> import spwarp_stream as sp
    >>> points = np.random.default_rng(0).uniform(0, 300, (50, 2))
    >>> warp = sp.fit_warp(points, points + (200, 10), (640, 480))
    >>> warp([[100, 50]]).round().tolist()
    [[300.0, 60.0]]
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
    salient = _checked("salient_lines", salient_lines, (2, 2))
    if warp == "translation" and len(matches.source):
        grid = Grid(sizes[1], lattice(sizes[1], (1, 1)) + (matches.target - matches.source).mean(axis=0))
    else:
        with serial_blas():
            placement, constraints = pair_problem(matches, *sizes, salient)
            grid = fit_grids(placement, constraints, options.warp, options.mesh_weights, warns=True)[TARGET]

    def mapped(points: Any) -> Points:
        return grid(as_points(points)).reshape(np.shape(points))

    return mapped


def pair_problem(matches: Matches, reference: Size, target: Size, salient: Lines) -> tuple[Placement, WarpConstraints]:
    """What ``fit_grids`` needs for two images of these sizes, whose matches run from target to reference."""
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
    if array.ndim == 3 and (lengths(array[:, 1] - array[:, 0]) < _MIN_SEGMENT_LENGTH).any():
        raise InputError(f"{name} holds a segment whose ends are the same point")
    return array


def _size(name: str, size: Any) -> Size:
    if np.shape(size) != (2,) or not all(isinstance(side, int | np.integer) and side > 0 for side in size):
        raise InputError(f"{name} must be (width, height) in whole pixels, not {size!r}")
    return int(size[0]), int(size[1])
