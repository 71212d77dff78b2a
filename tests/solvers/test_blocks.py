"""Matrices with dense blocks, and their solvers, against NumPy on the same matrix written out."""

import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array, eye_array, random_array

from mpec.algebra.blocked import Block, Blocked
from mpec.solvers.iterative import Gmres
from mpec.solvers.linear import Factor, SingularMatrix, factored
from mpec.solvers.spectral import real_parts_exceed


def written_out(matrix):
    parts = (left.toarray() @ dense @ right.toarray() for left, dense, right in matrix.blocks)
    return sum(parts, matrix.sparse.toarray())


def scattered(random, rows, columns, density):
    def sparse(*shape):
        return random_array(shape, density=density, format="csr", rng=random)

    blocks = [
        Block(sparse(rows, n), random.normal(size=(n, 3)), sparse(3, columns)) for n in (2, 4)
    ]
    return Blocked(sparse(rows, columns), blocks)


@given(st.integers(0, 1000), st.sampled_from([0.03, 0.2, 0.6]))
def test_the_algebra(seed, density):
    random = np.random.default_rng(seed)
    first, second = scattered(random, 20, 15, density), scattered(random, 15, 20, density)
    a, b, x, chosen = written_out(first), written_out(second), random.normal(size=15), [7, 2, 9]
    for ours, expected in [
        (first.tocsr().toarray(), a),
        (first.times(second).toarray(), a @ b),
        ((0.5 * first + second.T).toarray(), 0.5 * a + b.T),
        (first.rows(chosen).columns(chosen).toarray(), a[np.ix_(chosen, chosen)]),
        (first.with_rows(csr_array(x[None])).toarray(), np.vstack([a, x])),
        (first @ b, a @ b),
        (x @ second, x @ b),
    ]:
        np.testing.assert_allclose(ours, expected, atol=1e-12)
    assert (abs(first).toarray() >= np.abs(a) - 1e-12).all()


def economy(size, smooth=True):
    """Thirds: rows with no block, rows and columns with one, and columns that no block reads."""
    random = np.random.default_rng(0)
    sites = random.uniform(size=size)
    dense = np.exp(-np.abs(sites - sites[:, None])) if smooth else random.normal(size=(size, size))
    local = np.kron([[3, 1, 0], [0.5, 2, 0], [0.3, 0.2, 1]], np.eye(size))
    left = eye_array(3 * size, size, k=-size) + eye_array(3 * size, size, k=-2 * size)
    right = eye_array(size, 3 * size) - eye_array(size, 3 * size, k=size) / 2
    return Blocked(csr_array(local), [Block(left.tocsr(), dense / size**0.5, right.tocsr())])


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
    monkeypatch.setattr("mpec.solvers.iterative.GMRES_ITERATIONS", 1)
    matrix, right = economy(100, smooth=False), np.ones(300)
    with caplog.at_level(logging.INFO):
        found = Gmres(matrix).solve(right)
    np.testing.assert_allclose(written_out(matrix) @ found, right)
    assert "GMRES does not converge" in caplog.text


@given(st.integers(0, 1000))
def test_the_bound_on_eigenvalues_holds_and_is_sharp_for_a_scaled_symmetric_matrix(seed):
    random = np.random.default_rng(seed)
    matrix, scale = random.normal(size=(8, 8)), np.exp(random.normal(0, 2, 8))
    assert not real_parts_exceed(matrix, np.linalg.eigvals(matrix).real.min() + 1e-9)
    symmetric = matrix + matrix.T
    least = np.linalg.eigvalsh(symmetric)[0]
    assert real_parts_exceed(symmetric * scale / scale[:, None], least - 0.1)
