"""Null spaces, roots and bounds on eigenvalues, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.sparse import csr_array

from mpec.solvers.spectral import (
    NullSpaces,
    diagonal_blocks,
    matrix_root,
    real_parts_exceed,
    residuals_for,
)


@pytest.mark.parametrize("most_dense", [0, 100])
def test_null_spaces_and_least_squares_by_either_method(monkeypatch, most_dense):
    monkeypatch.setattr("mpec.solvers.spectral.MOST_DENSE", most_dense)
    random = np.random.default_rng(0)
    matrix, target = random.normal(size=(6, 4)) @ random.normal(size=(4, 7)), random.normal(size=7)
    spaces = NullSpaces(csr_array(matrix), 1e-9)
    for ours, expected in (spaces.left, null_space(matrix.T)), (spaces.right, null_space(matrix)):
        np.testing.assert_allclose(ours @ ours.T, expected @ expected.T, atol=1e-6)
    np.testing.assert_allclose(
        spaces.weights_for(target), target @ np.linalg.pinv(matrix), atol=1e-5
    )


def test_a_root_ignores_rounding_beside_a_diagonal_of_zero():
    # The information of a table that no parameter moves is nothing but rounding.
    matrix = np.array([[1e-28, 0, 0], [0, -1e-30, 1e-13], [0, 1e-13, 0]])
    root = matrix_root(matrix)
    assert root.T @ root == pytest.approx(np.diag([1e-28, 0, 0]), abs=1e-40)
    assert np.isfinite(residuals_for(root, np.full(3, 1e-14))).all()


@given(st.integers(0, 1000))
def test_the_bound_on_eigenvalues_holds_and_is_sharp_for_a_scaled_symmetric_matrix(seed):
    random = np.random.default_rng(seed)
    matrix, scale = random.normal(size=(8, 8)), np.exp(random.normal(0, 2, 8))
    assert not real_parts_exceed(matrix, np.linalg.eigvals(matrix).real.min() + 1e-9)
    symmetric = matrix + matrix.T
    least = np.linalg.eigvalsh(symmetric)[0]
    assert real_parts_exceed(symmetric * scale / scale[:, None], least - 0.1)


def test_separate_blocks_are_judged_one_by_one():
    order = np.random.default_rng(0).permutation(300)
    matrix = np.kron(np.diag(np.linspace(1, 2, 150)), [[2, 1], [1, 2]])[np.ix_(order, order)]
    assert len(diagonal_blocks(matrix)) == 150
    assert real_parts_exceed(matrix, 0.999)
    assert not real_parts_exceed(matrix, 1.001)


@pytest.mark.parametrize(("smallest", "nullity"), [(1e-4, 0), (1e-11, 0), (1e-16, 1)])
def test_a_large_square_matrix_is_judged_as_its_svd_would(monkeypatch, smallest, nullity):
    monkeypatch.setattr("mpec.solvers.spectral.MOST_DENSE", 10)
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(30, 30)))[0] for _ in range(2))
    matrix = left * np.append(np.linspace(1, 0.1, 29), smallest) @ right
    spaces = NullSpaces(csr_array(matrix))
    assert spaces.left.shape[1] == spaces.right.shape[1] == nullity
    if not nullity:
        assert spaces.condition() == pytest.approx(1 / smallest, rel=0.1)
        target = matrix.T @ np.ones(30)
        assert matrix.T @ spaces.weights_for(target) == pytest.approx(target, abs=1e-8)
