"""The Ipopt wrapper on programs with known optima and multipliers."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from mpec.solvers.ipopt import minimise

INF = np.inf
START = np.array([0.3, 0.2, 0.1])
BOUNDS = (np.array([-INF, -INF, -INF]), np.array([INF, INF, 1.0]))


class Projection:
    """The point nearest (3, 4, 2) with x² + y² ≤ 1 and z ≤ 1; the row x + z ≥ 0 is slack."""

    target = np.array([3.0, 4.0, 2.0])
    lower, upper = np.array([-INF, 0]), np.array([1, INF])
    jacobian_pattern = csr_array([[1.0, 1, 0], [1, 0, 1]])
    hessian_pattern = csr_array(np.eye(3))

    def objective(self, point):
        return np.sum((point - self.target) ** 2)

    def gradient(self, point):
        return 2 * (point - self.target)

    def constraints(self, point):
        return np.array([point[:2] @ point[:2], point[0] + point[2]])

    def jacobian(self, point):
        return csr_array([[2 * point[0], 2 * point[1], 0], [1, 0, 1]])

    def hessian(self, point, weight, multipliers):
        return csr_array(np.diag(2 * weight + 2 * multipliers[0] * np.array([1, 1, 0])))


@pytest.mark.parametrize("scales", [None, (np.array([10, 0.1, 3]), np.array([5, 0.2]))])
def test_the_optimum_and_its_multipliers_are_the_known_ones(scales):
    optimum = minimise(Projection(), START, BOUNDS, scales=scales)
    np.testing.assert_allclose(optimum.point, [0.6, 0.8, 1], atol=1e-8)
    np.testing.assert_allclose(optimum.multipliers, [4, 0], atol=1e-7)
    verdict = optimum.optimality
    assert verdict.solved
    assert verdict.primal_infeasibility < 1e-9
    assert max(verdict.dual_infeasibility, verdict.complementarity) < 1e-7


def test_a_binding_lower_limit_has_a_negative_multiplier():
    program = Projection()
    program.lower, program.upper = np.array([100, 0]), np.array([INF, INF])
    optimum = minimise(program, START, BOUNDS)
    np.testing.assert_allclose(optimum.point, [6, 8, 1], atol=1e-7)
    np.testing.assert_allclose(optimum.multipliers, [-0.5, 0], atol=1e-7)


def test_the_residuals_of_an_unfinished_run_are_those_of_its_last_point():
    program, free = Projection(), (np.full(3, -INF), np.full(3, INF))
    optimum = minimise(program, np.array([5.0, 1, 1]), free, {"max_iter": 2})
    point, prices, verdict = optimum.point, optimum.multipliers, optimum.optimality
    assert (verdict.solved, verdict.iterations) == (False, 2)
    assert "Maximum number of iterations" in verdict.message

    x, y, z = point
    slope = 2 * (point - [3, 4, 2]) + prices @ [[2 * x, 2 * y, 0], [1, 0, 1]]
    assert verdict.primal_infeasibility == pytest.approx(x**2 + y**2 - 1)
    assert verdict.dual_infeasibility == pytest.approx(np.abs(slope).max())
    assert verdict.complementarity == pytest.approx(np.abs(prices * [x**2 + y**2 - 1, x + z]).max())


def test_a_warm_start_at_the_optimum_ends_at_once():
    known = np.array([4.0, 0]), np.array([0, 0, 2.0])
    warm = minimise(Projection(), np.array([0.6, 0.8, 1]), BOUNDS, multipliers=known).optimality
    assert warm.solved
    assert warm.iterations <= 2


def test_a_variable_with_equal_bounds_stays_put():
    optimum = minimise(Projection(), START, (np.array([0, -INF, -INF]), np.array([0, INF, 1])))
    np.testing.assert_allclose(optimum.point, [0, 1, 1], atol=1e-8)
    assert optimum.optimality.dual_infeasibility < 1e-7


def test_an_infeasible_program_is_not_called_solved():
    verdict = minimise(Projection(), START, (np.array([2, -INF, -INF]), BOUNDS[1])).optimality
    assert not verdict.solved
    assert verdict.primal_infeasibility == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize("method", ["objective", "gradient", "constraints", "jacobian", "hessian"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_error_in_a_callback_stops_the_run_and_reaches_the_caller(method, error):
    program, calls = Projection(), []
    original = getattr(program, method)

    def failing_once(*arguments):
        calls.append(method)
        if len(calls) == 3:
            raise error
        return original(*arguments)

    setattr(program, method, failing_once)
    with pytest.raises(error):
        minimise(program, START, BOUNDS)
    assert len(calls) <= 4


def test_ipopt_prints_nothing_and_ignores_a_stray_option_file(tmp_path, monkeypatch, capfd):
    (tmp_path / "ipopt.opt").write_text("max_iter 1\n")
    monkeypatch.chdir(tmp_path)
    assert minimise(Projection(), START, BOUNDS).optimality.solved
    assert capfd.readouterr() == ("", "")
