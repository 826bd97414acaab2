"""The Levenberg-Marquardt loop and the robust loss that all camera adjustments share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ...runtime.types import Array


@dataclass(frozen=True)
class LevenbergMarquardtOptions:
    """Damping is a share of the Hessian's diagonal."""

    max_iterations: int = 20  # a bound on time: the tolerance usually ends the loop first
    min_iterations: int = 2  # before the tolerance applies: the first step from a rough start may gain little
    tolerance: float = 1e-3  # share of the cost: a step that gains less moves nothing visibly, and ends the loop
    initial_damping: float = 1e-7  # near Gauss-Newton, since damping stalls a long chain of cameras
    min_damping: float = 1e-11  # keeps the system regular where a model leaves the gauge free
    damping_increase: float = 20.0  # factor after a refused step: large, since each trial costs a solve
    damping_decrease: float = 10.0  # divisor after an accepted step: smaller, so that a refused damping is not retried
    max_trials: int = 8  # per iteration: enough to raise the initial damping to far above 1
    ridge: float = 1e-6  # in the Hessian's unit: added to the diagonal, for unknowns that nothing constrains


class HasCost(Protocol):
    @property
    def cost(self) -> float: ...


Estimate = TypeVar("Estimate", bound=HasCost)


@dataclass(frozen=True)
class NormalEquations(Generic[Estimate]):
    """A problem linearised at one estimate."""

    hessian: Array | scipy.sparse.sparray  # (N, N)
    gradient: Array  # (N,)
    take_step: Callable[[Array], Estimate | None]  # the estimate after an (N,) step; None if the step is not allowed


def minimise(
    start: Estimate, linearise: Callable[[Estimate], NormalEquations[Estimate]], options: LevenbergMarquardtOptions
) -> Estimate:
    """The estimate of least cost that damped Gauss-Newton steps reach. Its cost is never above that of ``start``."""
    estimate, damping = start, options.initial_damping
    for iteration in range(1, options.max_iterations + 1):
        equations = linearise(estimate)
        for _ in range(options.max_trials):
            trial = equations.take_step(_solve(equations.hessian, equations.gradient, damping, options.ridge))
            if trial is not None and trial.cost <= estimate.cost:
                break
            damping *= options.damping_increase
        else:
            return estimate
        gain = 1 - trial.cost / (estimate.cost + 1e-12)
        estimate = trial
        damping = max(damping / options.damping_decrease, options.min_damping)
        if gain < options.tolerance and iteration >= options.min_iterations:
            break
    return estimate


def soft_l1_costs(squared_errors: Array, scale: float) -> Array:
    """Quadratic for errors well below ``scale``, and linear for errors well above."""
    return np.asarray(2 * scale**2 * (np.sqrt(1 + squared_errors / scale**2) - 1))


def soft_l1_weights(squared_errors: Array, scale: float) -> Array:
    """The derivatives of ``soft_l1_costs`` by the squared errors: the weights in the normal equations."""
    return np.asarray(1 / np.sqrt(1 + squared_errors / scale**2))


def _solve(hessian: Array | scipy.sparse.sparray, gradient: Array, damping: float, ridge: float) -> Array:
    extra = damping * np.abs(hessian.diagonal()) + ridge
    if isinstance(hessian, np.ndarray):
        return np.linalg.solve(hessian + np.diag(extra), -gradient)
    system = (hessian + scipy.sparse.diags_array(extra)).tocsc()
    return scipy.sparse.linalg.splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(-gradient)
