"""Newton's method on systems with known roots."""

from dataclasses import replace

import numpy as np
import pytest

from mpec.solvers.linear import Factor
from mpec.solvers.newton import newton
from tests.solvers.problems import equations


def circle_and_line(unit=1.0):
    return equations(
        lambda x, y: [unit * (x**2 + y**2 - 25), 3 * y - 4 * x],
        lambda x, y: [[unit * 2 * x, unit * 2 * y], [-4, 3]],
        size=2,
    )


def assert_root(root, expected, rtol=1e-13):
    assert root.failure == ""
    np.testing.assert_allclose(root.point, expected, rtol=rtol)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_a_root_is_found_to_rounding_whatever_the_units_of_an_equation(unit):
    assert_root(newton(circle_and_line(unit), np.array([10.0, 0.5])), [3, 4])


@pytest.mark.parametrize("size", [1e-16, 1e-12, 1e-6, 1e12])
def test_a_root_is_found_to_rounding_whatever_the_units_of_an_unknown(size):
    square = equations(lambda x: (x / size) ** 2 - 2, lambda x: 2 * x / size**2)
    assert_root(newton(square, np.array([5 * size])), 2**0.5 * size, rtol=1e-10)


def test_damping_converges_where_full_steps_diverge():
    arctangent = equations(lambda x: np.arctan(x - 1), lambda x: 1 / (1 + (x - 1) ** 2))
    assert_root(newton(arctangent, np.array([30.0])), 1)


def test_a_step_out_of_the_domain_is_shortened():
    assert_root(newton(equations(np.log, lambda x: 1 / x), np.array([50.0])), 1)


def test_a_long_step_in_logs_is_limited():
    growth = equations(lambda x: np.exp(x) - 1e6, np.exp, in_logs=True)
    assert_root(newton(growth, np.array([-20.0])), np.log(1e6))


def test_a_long_step_in_logs_is_taken_whole_if_the_equation_is_linear_in_them():
    linear = equations(lambda x: x + 500, lambda x: 1, in_logs=True)
    assert_root(newton(linear, np.zeros(1), most_jacobians=1), -500)


def test_no_point_outside_the_bounds_is_tried():
    def residual(x):
        assert 0.5 <= x <= 3
        return x**2 - 4

    bounded = equations(residual, lambda x: 2 * x, lower=0.5, upper=3)
    assert_root(newton(bounded, np.array([-7.0])), 2)


def test_a_root_on_a_bound_is_found():
    assert_root(newton(equations(lambda x: x**2 - 4, lambda x: 2 * x, upper=2), np.ones(1)), 2)


def test_a_nearby_factorisation_spares_the_jacobian():
    system = circle_and_line()
    nearby = Factor(system.jacobian(np.array([3.1, 4.1])))
    assert_root(newton(replace(system, jacobian=None), np.array([3.2, 3.9]), solver=nearby), [3, 4])


@pytest.mark.parametrize("wrong", [-1, 1e-3, 1e3, 1e13, 1e18])
def test_a_misleading_factorisation_is_replaced(wrong):
    stale = Factor(wrong * np.eye(2))
    assert_root(newton(circle_and_line(), np.array([3.2, 3.9]), solver=stale), [3, 4])


@pytest.mark.parametrize(
    ("system", "start", "failure"),
    [
        (equations(np.log, lambda x: 1 / x), -1, "not defined at the starting point"),
        (equations(lambda x: x**2 - 1, lambda x: 2 * x), 0, "singular"),
        (equations(lambda x: x**2 + 1, lambda x: 2 * x), 0.7, "no step"),
        (equations(lambda x: x - 2, lambda x: 1, upper=1), 0, "no step"),
        (equations(np.exp, np.exp), 0, "did not converge"),
        (equations(lambda x: np.sqrt(x) + 1, lambda x: 0.5 / np.sqrt(x)), 1e-30, "no step"),
    ],
)
def test_a_failure_says_why(system, start, failure):
    assert failure in newton(system, np.array([float(start)])).failure
