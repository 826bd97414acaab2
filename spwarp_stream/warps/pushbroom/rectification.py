"""Levelling the views of a camera that travels sideways, so that all motion between them is along x.

Parallax shears the picture along the motion, which a homography or a similarity takes for roll, and
a strip then curls. Across the motion there is no parallax, so roll and height are measured there.
Points and rotations are complex numbers here, and points count from a frame's centre.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ...features.dense_flow import DenseFlow
from ...geometry.grid import lattice
from ...geometry.points import from_centre, mil
from ...runtime.types import Array

_LOSS_SCALES = 16, 8, 4, 2, 1, 0.7  # mil across the motion, by round of reweighting: wide while outliers bias the fit
_DIRECTION_PRIOR = 0.03  # of the shift: with less parallax than this, the mean motion gives the direction
_NUISANCE_PRIOR = 0.05  # of a frame: an approach or a nod must not explain what a change of direction would
_ROLL_NOISE = np.radians(0.7)  # per root of a frame's length of travel: how the measured rolls drift
_DIRECTION_NOISE = np.radians(4)  # per root of a frame's length of travel: how far from level a hand's travel is
_HEIGHT_SWING = 0.05  # of a frame's length: how far the view wanders up and down
_STEADY_ROLL = np.radians(1.5)  # how far from upright a camera that does not rock is held
_EXACT = 1e4  # weight of an equation that must hold, where the others have tens


class _Step(NamedTuple):
    """From one view to the next."""

    roll: float  # radians by which the scene turns
    shift: complex  # where the first view's centre goes, if it is as far away as most detail
    direction: complex  # of the parallax in the first view: a unit vector that points about along the shift


class Rectification(NamedTuple):
    """For each view, level = rotation · point + i · height."""

    rotations: Array
    heights: Array


def rectify(flows: Sequence[DenseFlow], heading: complex) -> Rectification:
    """``flows`` lead from each view to the next, and the camera advances along the frame's axis ``heading``."""
    rolls, shifts, directions = map(np.array, zip(*map(_step, flows), strict=True))
    angles = -np.concatenate([[0], np.cumsum(rolls)])
    angles -= np.median(angles)
    length = np.abs([heading.real, heading.imag]) @ flows[0].grid.size
    slopes = np.angle(-directions * np.exp(1j * angles[:-1]) / heading)
    angles += _drift(angles, -shifts * np.exp(1j * angles[1:]) / heading / length, slopes)
    heights = np.concatenate([[0], np.cumsum((-shifts * np.exp(1j * angles[1:]) / heading).imag)])
    return Rectification(np.exp(1j * angles) / heading, heights - np.median(heights))


def level_motion(flow: DenseFlow) -> tuple[Array, complex]:
    """The flow along and across its parallax, less the camera's roll and rise; and the direction of that parallax."""
    (p, q), step = _ends(flow), _step(flow)
    motion = (q * np.exp(-1j * step.roll) - p) / step.direction
    return motion - 1j * (step.shift * np.exp(-1j * step.roll) / step.direction).imag, step.direction


def _ends(flow: DenseFlow) -> tuple[Array, Array]:
    size = flow.grid.size
    return from_centre(lattice(size, flow.grid.cells), size), from_centre(flow.grid.vertices, size)


def _step(flow: DenseFlow) -> _Step:
    """By Gauss-Newton on the epipolar constraint of two distant views."""
    size, detail = flow.grid.size, flow.found.min(axis=2).ravel() + 1e-6
    p, q = (points.ravel() for points in _ends(flow))
    shift, weights = np.average(q - p, weights=detail), detail / detail.sum()
    along = shift / abs(shift) if shift else 1
    roll = np.polyfit((p / along).real, ((q - p) / along).imag, 1, w=np.sqrt(weights))[0]
    priors = np.square(
        [0, 1e-3, _DIRECTION_PRIOR * abs(shift) + 1e-3, _NUISANCE_PRIOR, _NUISANCE_PRIOR / 4, _NUISANCE_PRIOR / 4]
    )
    for scale in _LOSS_SCALES:
        motion, place = (q * np.exp(-1j * roll) - p) / along, p / along / max(size)
        # The terms: a shift, roll, the direction, and then an approach, a turn and a nod, which are not kept.
        x, y, mean = place.real, place.imag, motion @ weights
        terms = np.column_stack([np.ones(len(p)), x, motion.real - mean.real, y, x * y, y * y])
        pulls = priors * [0, 0, np.angle(mean), 0, 0, 0]
        fitted = np.linalg.solve(
            (terms.T * weights) @ terms + np.diag(priors), (terms.T * weights) @ motion.imag + pulls
        )
        weights = detail / (1 + ((motion.imag - terms @ fitted) / (scale * mil(size))) ** 2)
        weights /= weights.sum()
        roll, along = roll + fitted[1] / max(size), along * np.exp(1j * np.arctan(fitted[2]))
    return _Step(float(roll), complex((q - p * np.exp(1j * roll)) @ weights), complex(along))


def _drift(angles: Array, steps: Array, slopes: Array) -> Array:
    """What to add to each roll for the travel to be level, the strip straight and the camera upright.

    Each is weighed by how far it is to be trusted. The unknowns are those angles and the views' heights.
    ``steps`` lead from view to view in frame lengths, and ``slopes`` are the directions of their parallax.
    """
    count, diagonal = len(angles), scipy.sparse.diags_array
    earlier, later = (scipy.sparse.eye_array(count - 1, count, k=k) for k in (0, 1))
    share = np.sqrt(np.abs(steps) + 1e-6)  # so that a frame's length of travel counts as one observation
    equations: list[
        tuple[Array, Any, Any, Array | float]
    ] = [  # each a weight, its terms in the angles and in the heights, and its target
        (1 / (_ROLL_NOISE * share), later - earlier, 0 * later, 0),
        (share / _DIRECTION_NOISE, earlier, 0 * later, -slopes),
        (share / max(_STEADY_ROLL, 2 * angles.std()), earlier, 0 * later, -angles[:-1]),
        (np.full(count - 1, _EXACT), -diagonal(steps.real) @ later, later - earlier, steps.imag),
        (share / _HEIGHT_SWING, 0 * later, earlier, 0),
    ]
    rows = scipy.sparse.vstack([diagonal(weight) @ scipy.sparse.hstack([a, b]) for weight, a, b, _ in equations])
    targets = np.concatenate([weight * target for weight, _, _, target in equations])
    return np.asarray(scipy.sparse.linalg.spsolve((rows.T @ rows).tocsc(), rows.T @ targets)[:count])
