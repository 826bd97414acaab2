from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse

from spwarp_stream.mapping.adjustment.levenberg_marquardt import (
    LevenbergMarquardtOptions,
    NormalEquations,
    minimise,
    soft_l1_costs,
    soft_l1_weights,
)


class Estimate(NamedTuple):
    point: np.ndarray
    residuals: np.ndarray
    cost: float


class Rosenbrock:
    """A curved valley, in which an undamped step from ``START`` raises the cost."""

    def __init__(self, matrix=np.asarray, is_allowed=lambda point: True):
        self.matrix, self.is_allowed, self.costs = matrix, is_allowed, []

    @staticmethod
    def at(point):
        residuals = np.array([10 * (point[1] - point[0] ** 2), 1 - point[0]])
        return Estimate(point, residuals, residuals @ residuals)

    def linearise(self, estimate):
        self.costs.append(estimate.cost)
        jacobian = np.array([[-20 * estimate.point[0], 10], [-1, 0]])

        def take_step(step):
            return self.at(estimate.point + step) if self.is_allowed(estimate.point + step) else None

        return NormalEquations(self.matrix(jacobian.T @ jacobian), jacobian.T @ estimate.residuals, take_step)


START = Rosenbrock.at(np.array([-1.2, 1]))


@pytest.mark.parametrize("matrix", [np.asarray, scipy.sparse.csr_array])
def test_the_cost_falls_at_every_step_to_the_minimum(matrix):
    problem = Rosenbrock(matrix)
    found = minimise(START, problem.linearise, LevenbergMarquardtOptions(max_iterations=100))
    assert found.point == pytest.approx([1, 1])
    assert (np.diff(problem.costs) <= 0).all()


def test_the_start_is_kept_if_no_step_is_allowed():
    assert minimise(START, Rosenbrock(is_allowed=lambda point: False).linearise, LevenbergMarquardtOptions()) is START


@pytest.mark.parametrize("options", [{"max_iterations": 3}, {"tolerance": 1, "min_iterations": 3}])
def test_the_options_end_the_loop(options):
    problem = Rosenbrock()
    minimise(START, problem.linearise, LevenbergMarquardtOptions(**options))
    assert len(problem.costs) == 3


def test_the_soft_l1_weights_are_the_slopes_of_its_costs():
    squares = np.array([0.01, 4, 900])
    slopes = (soft_l1_costs(squares + 1e-4, 2) - soft_l1_costs(squares - 1e-4, 2)) / 2e-4
    assert soft_l1_weights(squares, 2) == pytest.approx(slopes)
