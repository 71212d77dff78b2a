"""GMRES on matrices with dense blocks, against NumPy on the same matrix written out."""

import logging

import numpy as np
import pytest
from scipy.sparse import csr_array, random_array

from mpec.algebra.blocked import Block, Blocked, selection
from mpec.solvers.continuation import _levenberg_marquardt
from mpec.solvers.iterative import Gmres, inexact
from mpec.solvers.linear import SingularMatrix, factored
from mpec.solvers.newton import Equations
from tests.solvers.problems import economy, written_out


@pytest.mark.parametrize("solver", [factored, Gmres])
def test_a_redundant_equation_is_noticed(as_if_large, solver):
    matrix = economy(30).rows([*range(40), 39, *range(41, 90)])
    try:
        assert solver(matrix).reciprocal_condition() < 1e-14
    except SingularMatrix:
        assert np.linalg.matrix_rank(written_out(matrix)) == 89


def test_gmres_needs_no_factors_even_with_a_numeraire(monkeypatch):
    # One place's market is left out and another's price is fixed, as in any trade model.
    matrix = economy(100)
    matrix = matrix.rows(np.delete(np.arange(300), 150)).columns(np.delete(np.arange(300), 120))
    monkeypatch.setattr("mpec.solvers.iterative.factored", None)
    right = np.random.default_rng(1).normal(size=299)
    expected = np.linalg.solve(written_out(matrix), right)
    np.testing.assert_allclose(Gmres(matrix).solve(right), expected, rtol=1e-6)


def test_it_factorises_where_gmres_fails(monkeypatch, caplog):
    monkeypatch.setattr("mpec.solvers.krylov.GMRES_ITERATIONS", 1)
    matrix, right = economy(100, smooth=False), np.ones(300)
    with caplog.at_level(logging.INFO):
        found = Gmres(matrix).solve(right)
    np.testing.assert_allclose(written_out(matrix) @ found, right)
    assert "GMRES does not converge" in caplog.text


@pytest.mark.parametrize("transposed", [False, True])
def test_several_vectors_and_crowded_rows_need_no_factors(monkeypatch, transposed):
    random = np.random.default_rng(0)
    flows = random_array((300, 300), density=0.1, rng=0).power(8) / 5
    matrix, right = economy(100) + flows.tocsr(), random.normal(size=(300, 40))
    monkeypatch.setattr("mpec.solvers.iterative.MOST_FACTORED", 1)
    whole = written_out(matrix).T if transposed else written_out(matrix)
    found = Gmres(matrix).solve(right, transposed=transposed)
    np.testing.assert_allclose(found, np.linalg.solve(whole, right), atol=1e-7)


def test_least_squares_in_a_large_model_forms_no_normal_equations(monkeypatch):
    matrix, truth = economy(20), np.linspace(1, 2, 60)
    monkeypatch.setattr("mpec.solvers.continuation.MOST_FACTORED", 1)
    monkeypatch.setattr("mpec.solvers.continuation.Factor", None)
    free = np.full(60, np.inf)
    equations = Equations(lambda x: matrix @ (x - truth), lambda _: matrix, -free, free, free < 0)
    np.testing.assert_allclose(_levenberg_marquardt(equations, np.zeros(60)), truth, rtol=1e-4)


def test_an_inexact_solve_keeps_a_move_that_spreads_slowly():
    # Places on a line, with flows that fall steeply with distance, are tied down at one end.
    apart = np.abs(np.subtract.outer(*2 * [np.arange(400)]))
    flows = ((apart > 0) & (apart < 12)) / np.maximum(apart, 1) ** 4
    sparse = csr_array(np.diag(flows.sum(axis=1) + np.eye(400)[0]) - flows)
    ends = selection(np.arange(30), 400)
    matrix = Blocked(sparse, [Block(ends.T.tocsr(), np.full((30, 30), 1e-3), ends)])
    truth = np.linspace(0, 1, 400) ** 0.5 + np.random.default_rng(0).normal(size=400)
    np.testing.assert_allclose(inexact(Gmres(matrix)).solve(matrix @ truth), truth, atol=1e-3)
