"""Sparse factors on the diagonal solve what LAPACK does, and see that a matrix is singular."""

import numpy as np
import pytest
from scipy.sparse import block_array, csr_array, diags_array, eye_array, random_array

from mpec.solvers import sparse
from mpec.solvers.linear import Factor, SingularMatrix


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(sparse, "LEAST_ORDER", 100)


def resistances(partners, count=300):
    """The Jacobian of two sets of resistances, which is singular until one is normalised."""
    ring = eye_array(count) + eye_array(count, k=1)
    flows = ring + random_array((count, count), density=partners / count, rng=0)
    shares = [diags_array(1 / each.sum(axis=1)) @ each for each in (flows, flows.T)]
    return csr_array(block_array([[eye_array(count), shares[0]], [shares[1], eye_array(count)]]))


def stages(factor):
    names, inner = [], factor._lu
    while inner is not None:
        names.append(type(inner).__name__)
        inner = getattr(inner, "_inner", None)
    return names


@pytest.mark.parametrize("partners", [0, 5])
def test_shuffled_equations_are_solved(partners):
    random = np.random.default_rng(0)
    matrix = resistances(partners)[1:, 1:]
    matrix = matrix[random.permutation(599)][:, random.permutation(599)]
    factor = Factor(matrix)
    assert stages(factor)[:2] == ["_Reordered", "_Eliminated"]
    for right in (random.normal(size=599), random.normal(size=(599, 3))):
        for transposed, dense in ((False, matrix.toarray()), (True, matrix.toarray().T)):
            expected = np.linalg.solve(dense, right)
            np.testing.assert_allclose(factor.solve(right, transposed), expected, atol=1e-7)
    assert factor.reciprocal_condition() > 1e-9


@pytest.mark.parametrize("partners", [0, 5])
def test_a_missing_normalisation_shows(partners):
    try:
        condition = Factor(resistances(partners)).reciprocal_condition()
    except SingularMatrix:
        condition = 0
    assert condition < 1e-14


def test_a_triangular_matrix_is_left_to_the_general_ordering():
    assert stages(Factor(csr_array(eye_array(300) + eye_array(300, k=3) / 2))) == ["SuperLU"]


def test_a_row_that_has_no_unknown_of_its_own_is_singular():
    matrix = eye_array(300, format="lil")
    matrix[1, 1], matrix[1, 0], matrix[2, 1] = 0, 1, 1
    with pytest.raises(SingularMatrix):
        Factor(csr_array(matrix))
