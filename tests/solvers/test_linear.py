"""The direct solvers against NumPy's dense algebra."""

import numpy as np
import pytest
from scipy.sparse import csr_array, kron

from mpec.algebra.blocked import Block, Blocked, selection
from mpec.solvers.linear import DENSE_ORDER, Factor, SingularMatrix, factored
from mpec.solvers.tearing import tearing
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


def commuting(seed, edit=lambda sparse: None, side=30):
    """Wages give access by crowded rows, that gives jobs, and those give prices by a block.

    The last rows, which clear the markets, read everything. Rows and columns are then shuffled.
    """
    random, order = np.random.default_rng(seed), 4 * side
    sparse = np.diag(random.uniform(1, 2, order))
    for first in (side, 2 * side):
        links = random.normal(size=(side, first)) * (random.random((side, first)) < 0.3)
        sparse[first : first + side, :first] = links / 3
    edit(sparse)
    rows, columns = (selection(random.permutation(order), order) for _ in range(2))
    every = selection(np.arange(order), order)
    blocks = [
        Block(rows @ every[:, ends], random.normal(size=(side, reads)) / 9, columns[:reads])
        for ends, reads in ((np.s_[3 * side :], 3 * side), (np.s_[:side], order))
    ]
    return Blocked(csr_array(rows @ sparse @ columns), blocks)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_tearing_leaves_only_the_wages_to_factorise(as_if_large, seed, transposed):
    matrix, right = commuting(seed), np.random.default_rng(1).normal(size=(120, 3))
    whole = written_out(matrix).T if transposed else written_out(matrix)
    found = factored(matrix).solve(right, transposed=transposed)
    np.testing.assert_allclose(found, np.linalg.solve(whole, right), atol=1e-10)
    assert sum(len(each.rows) for each in tearing(matrix)) >= 85


@pytest.mark.parametrize("transposed", [False, True])
def test_unknowns_that_no_other_row_reads_are_substituted_last(as_if_large, transposed):
    matrix, right = economy(120), np.eye(360)[:, 100:220]
    whole, solver = written_out(matrix).T if transposed else written_out(matrix), factored(matrix)
    assert [each.columns.tolist() for each in solver._late] == [list(range(240, 360))]
    found = solver.solve(right, transposed=transposed)
    np.testing.assert_allclose(found, np.linalg.solve(whole, right), atol=1e-12)


def test_a_total_that_the_substituted_rows_imply_is_singular(as_if_large):
    whole = commuting(0)
    sparse = np.flatnonzero(sum(np.diff(block.left.indptr) for block in whole.blocks) == 0)
    market = whole.blocks[1].left.nonzero()[0][0]
    total = csr_array(whole.sparse[sparse].sum(axis=0)[None] / 3)
    matrix = whole.rows(np.delete(np.arange(120), market)).with_rows(total)
    assert factored(matrix).reciprocal_condition() < 1e-14 < factored(whole).reciprocal_condition()


def test_a_chain_of_small_pivots_is_not_substituted(as_if_large):
    chain = kron(np.eye(12) - 30 * np.eye(12, k=-1) + np.eye(12)[0], np.eye(5), format="csr")
    ends = selection(np.arange(5), 60).T.tocsr(), selection(np.arange(60), 60)
    matrix = Blocked(csr_array(chain), [Block(ends[0], 1 + np.eye(5, 60, k=55), ends[1])])
    truth = np.linspace(1, 2, 60)
    assert len(tearing(matrix)) > 9
    matrix.is_mostly_dense = lambda: True
    np.testing.assert_allclose(factored(matrix).solve(matrix @ truth), truth, rtol=1e-11)
