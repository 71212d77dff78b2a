"""GMRES on matrices with dense blocks, against NumPy on the same matrix written out."""

import logging

import numpy as np
import pytest

from mpec.solvers.iterative import Gmres
from mpec.solvers.linear import SingularMatrix, factored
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
