"""Continuation on systems where Newton's method alone fails."""

import numpy as np
import pytest

from mpec.solvers.continuation import find_root
from mpec.solvers.newton import newton
from tests.solvers.problems import equations

# Newton's method stalls at the local minimum near 0.82, and the only root lies beyond a hump.
CUBIC = equations(lambda x: x**3 - 2 * x + 2, lambda x: 3 * x**2 - 2)
FREUDENSTEIN_ROTH = equations(
    lambda x, y: [x - 13 + ((5 - y) * y - 2) * y, x - 29 + ((y + 1) * y - 14) * y],
    lambda x, y: [[1, 10 * y - 3 * y**2 - 2], [1, 3 * y**2 + 2 * y - 14]],
    size=2,
)


@pytest.mark.parametrize(
    ("system", "start", "expected"),
    [
        (CUBIC, [1.5], [np.roots([1, 0, -2, 2]).real.min()]),
        (CUBIC, [0.5], [np.roots([1, 0, -2, 2]).real.min()]),
        (FREUDENSTEIN_ROTH, [15.0, -2.0], [5, 4]),
    ],
)
def test_the_path_turns_past_the_point_where_newton_stalls(system, start, expected):
    assert newton(system, np.array(start)).failure
    root = find_root(system, np.array(start))
    assert root.failure == ""
    np.testing.assert_allclose(root.point, expected, rtol=1e-12)


def test_a_start_with_a_singular_jacobian_is_left():
    root = find_root(equations(lambda x: x**3 - 8, lambda x: 3 * x**2), np.zeros(1))
    assert (root.failure, root.point[0]) == ("", pytest.approx(2))


@pytest.mark.parametrize(
    "system",
    [
        equations(lambda x: x**2 + 1, lambda x: 2 * x),
        equations(np.exp, np.exp),
        equations(lambda x: x**3 - 2 * x + 2, lambda x: 3 * x**2 - 2, lower=-1),
    ],
)
def test_no_root_is_claimed_where_there_is_none(system):
    assert "continuation found no solution" in find_root(system, np.array([1.5])).failure
