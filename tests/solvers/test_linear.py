"""The direct solvers against NumPy's dense algebra."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from mpec.solvers.linear import DENSE_ORDER, Factor, SingularMatrix, factored
from tests.solvers.problems import economy, written_out

dense_and_sparse = pytest.mark.parametrize("order", [7, 2 * DENSE_ORDER])


def banded(order):
    random = np.random.default_rng(order)
    bands = [np.diag(random.uniform(-1, 1, order - abs(k)), k) for k in (-1, 2)]
    return random.permutation(3 * np.eye(order) + sum(bands))


@dense_and_sparse
@pytest.mark.parametrize("columns", [(), (1,), (7,), (0,)])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_solve_agrees_with_numpy(order, columns, transposed):
    random = np.random.default_rng(0)
    matrix = banded(order) * random.uniform(1, 9, order) * random.uniform(1, 9, (order, 1))
    right = random.normal(size=(order, *columns))
    expected = np.linalg.solve(matrix.T if transposed else matrix, right)
    found = Factor(csr_array(matrix)).solve(right, transposed=transposed)
    np.testing.assert_allclose(found, expected, atol=1e-13)


@dense_and_sparse
def test_the_units_of_the_rows_cost_no_accuracy(order):
    units = 10 ** np.random.default_rng(0).uniform(-30, 30, order)
    matrix, truth = units[:, None] * banded(order), np.linspace(1, 2, order)
    factor = Factor(matrix)
    np.testing.assert_allclose(factor.solve(matrix @ truth), truth, rtol=1e-13)
    assert factor.reciprocal_condition() > 0.01


@dense_and_sparse
def test_the_condition_is_within_a_small_factor_of_numpys(order):
    matrix = banded(order)
    matrix[0] = matrix[1] + 1e-8 * matrix[0]
    assert 0.1 < Factor(matrix).reciprocal_condition() * np.linalg.cond(matrix, 1) < 10


@dense_and_sparse
@pytest.mark.parametrize(
    ("where", "value"), [(np.s_[2], 0), (np.s_[:, 2], 0), ((2, 2), np.nan), ((2, 2), np.inf)]
)
def test_an_empty_line_or_an_entry_that_is_not_finite_is_singular(order, where, value):
    matrix = banded(order)
    matrix[where] = value
    with pytest.raises(SingularMatrix):
        Factor(matrix)


@dense_and_sparse
def test_a_repeated_row_is_singular(order):
    matrix = np.eye(order)
    matrix[:2, :2] = 1
    with pytest.raises(SingularMatrix):
        Factor(matrix)


@dense_and_sparse
def test_the_callers_matrix_is_left_alone(order):
    matrix = csr_array(banded(order))
    Factor(matrix)
    np.testing.assert_array_equal(matrix.toarray(), banded(order))


def test_a_matrix_of_no_rows_is_well_posed():
    factor = Factor(np.empty((0, 0)))
    assert factor.solve(np.empty((0, 3))).shape == (0, 3)
    assert factor.reciprocal_condition() == 1


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("shape", [(), (4,)])
def test_elimination_leaves_a_third_to_factorise(as_if_large, monkeypatch, transposed, shape):
    orders = []
    monkeypatch.setattr(
        "mpec.solvers.linear.Factor", lambda x: orders.append(x.shape[0]) or Factor(x)
    )
    matrix, right = economy(10), np.random.default_rng(1).normal(size=(30, *shape))
    whole = written_out(matrix).T if transposed else written_out(matrix)
    found = factored(matrix).solve(right, transposed=transposed)
    np.testing.assert_allclose(found, np.linalg.solve(whole, right), atol=1e-12)
    assert orders == [10]
