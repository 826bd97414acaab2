"""How stated positions relate to pixels: their unit and their axes, found from the links between frames."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.points import centre, lengths
from ..runtime.types import Array, Homography, Points, Size
from .links import Link


@dataclass(frozen=True)
class StageOptions:
    trials: int = 40  # pairs of links from which the axes are tried
    least_breadth: float = 0.3  # of a step: links that lie nearer to one line say nothing of the other axis
    most_turn: float = 0.05  # radians between most linked frames: with more, the camera rides on no stage
    least_tolerance: float = 0.1  # of a frame: a stage's backlash, or a step that was typed roughly
    tolerance_ratio: float = 5  # times the median miss
    rounds: int = 4  # of reweighting a map's fit,
    outlier: float = 3  # in which a miss of this many medians counts half
    most_tolerance: float = 0.6  # of a frame: a tag that is further off tells nothing of where the photo lies


STAGE = StageOptions()


@dataclass(frozen=True)
class Steps:
    """For each link: from its source to its target."""

    stated: Points
    seen: Points  # of the target's centre, in the source's pixels
    turns: Array  # radians, likewise
    sides: Array  # the source's shorter one, in pixels

    @classmethod
    def of(cls, links: Sequence[Link], positions: Mapping[int, Points], sizes: Mapping[int, Size]) -> "Steps":
        rows = np.array([_step(link, sizes) for link in links]).reshape(-1, 3)
        stated = np.array([positions[link.target] - positions[link.source] for link in links]).reshape(-1, 2)
        return cls(stated, rows[:, :2], rows[:, 2], np.array([min(sizes[link.source]) for link in links]))


def _step(link: Link, sizes: Mapping[int, Size]) -> tuple[float, float, float]:
    """From the matches, since a thin overlap's homography says little about a frame's centre."""
    source, target = link.sample
    own, other = (source - centre(sizes[link.source])) @ (1, 1j), (target - centre(sizes[link.target])) @ (1, 1j)
    turn = np.vdot(other - other.mean(), own - own.mean()) / (np.square(np.abs(other - other.mean())).sum() + 1e-9)
    step = np.mean(own - other * (turn if abs(turn - 1) > STAGE.most_turn else 1))
    return step.real, step.imag, float(np.angle(turn))


@dataclass(frozen=True)
class Stage:
    """Where frames keep their heading, one matrix gives the step between any two. Else only its length is known."""

    pixels_from_units: Array  # (2, 2)
    is_steady: bool  # the frames keep their heading
    unknown_axis: Points | None  # in the positions' units: no link has gone that way

    @classmethod
    def fit(cls, steps: Steps, may_turn: bool) -> "Stage | None":
        """None if no two linked frames have different positions. Frames that ``may_turn`` lie on a map."""
        if not (moved := lengths(steps.stated) > 0).any():
            return None
        stated, seen = steps.stated[moved], steps.seen[moved]
        scale = float(np.median(lengths(seen) / lengths(stated)))
        if not scale:
            return None
        if may_turn or np.quantile(np.abs(steps.turns), 0.75) > STAGE.most_turn:
            return cls(scale * np.diag([1, -1 if may_turn else 1]), False, None)
        pairs = np.random.default_rng(0).integers(len(stated), size=(STAGE.trials, 2))
        tried = [_axes(stated[some], seen[some])[0] for some in (np.s_[:], *pairs)]
        tolerances = STAGE.least_tolerance * steps.sides[moved]
        best = min(tried, key=lambda axes: np.minimum(lengths(stated @ axes.T - seen), tolerances).sum())
        misses = lengths(stated @ best.T - seen)
        inliers = misses <= np.maximum(tolerances, np.median(misses))
        axes, unknown = _axes(stated[inliers], seen[inliers])
        return cls(axes, True, unknown)

    @property
    def scale(self) -> float:
        """Pixels to the positions' unit."""
        return float(np.sqrt(abs(np.linalg.det(self.pixels_from_units))))

    def knows(self, step: Points) -> bool:
        """Whether it can tell where a stated step leads."""
        across = 0 if self.unknown_axis is None else abs(step @ self.unknown_axis)
        return bool(self.is_steady and across <= STAGE.least_breadth * lengths(step))

    def contradictions(self, steps: Steps) -> Array:
        """For each link, by how many times the tolerance it misses the stated step."""
        misses = (
            lengths(steps.stated @ self.pixels_from_units.T - steps.seen)
            if self.is_steady
            else np.abs(self.scale * lengths(steps.stated) - lengths(steps.seen))
        ) / steps.sides
        usual = STAGE.tolerance_ratio * np.median(misses)
        return np.asarray(misses / np.clip(usual, STAGE.least_tolerance, STAGE.most_tolerance))


def _axes(stated: Points, seen: Points) -> tuple[Array, Points | None]:
    """The matrix from one to the other. Along a single line it is a similarity, and the line's normal is given too."""
    _, breadths, directions = np.linalg.svd(np.vstack([stated, (0, 0)]), full_matrices=False)
    if breadths[1] > STAGE.least_breadth * np.median(lengths(stated)):
        return np.linalg.lstsq(stated, seen)[0].T, None
    factor = np.vdot(stated @ (1, 1j), seen @ (1, 1j)) / np.square(stated).sum()
    return np.array([[factor.real, -factor.imag], [factor.imag, factor.real]]), directions[1]


def shift_between(step: Points, source: Size, target: Size) -> Homography:
    """target_from_source, where the target's centre lies that ``step`` from the source's."""
    homography = np.eye(3)
    homography[:2, 2] = centre(target) - centre(source) - step
    return homography


def fit_map(points: Points, onto: Points, mirrored: bool) -> tuple[complex, complex]:
    """The factor and the offset that take ``points``, with y negated if ``mirrored``, nearest ``onto`` those others."""
    own, other = points @ (1, -1j if mirrored else 1j), onto @ (1, 1j)
    weights = np.ones(len(own))
    for _ in range(STAGE.rounds):
        middle, other_middle = np.average(own, weights=weights), np.average(other, weights=weights)
        factor = np.vdot(weights * (own - middle), other - other_middle) / (
            weights @ np.abs(own - middle) ** 2 + 1e-300
        )
        misses = np.abs(factor * (own - middle) + other_middle - other)
        weights = 1 / (1 + (misses / (STAGE.outlier * np.median(misses) + 1e-9 * np.abs(other).max() + 1e-30)) ** 4)
    return complex(factor), complex(other_middle - factor * middle)
