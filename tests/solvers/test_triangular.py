"""Forward substitution ahead of dense factors, against NumPy."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from mpec.algebra.blocked import Block, Blocked, selection
from mpec.solvers.iterative import solver_for
from mpec.solvers.linear import SingularMatrix
from mpec.solvers.triangular import BlockTriangular

SIDE = 150


def inversion(seed, edit=lambda sparse: None):
    """Observations, sparse sums of them, and a dense block that reads all, in a random order."""
    random, order = np.random.default_rng(seed), 3 * SIDE
    sparse = np.diag(random.uniform(1, 2, order))
    sparse[SIDE : 2 * SIDE, :SIDE] = random.random((SIDE, SIDE)) < 0.03
    edit(sparse)
    rows, columns = random.permutation(order), random.permutation(order)
    left = csr_array(selection(np.arange(2 * SIDE, order), order).T)[rows]
    block = Block(left, random.normal(size=(SIDE, order)), selection(np.argsort(columns), order))
    return Blocked(csr_array(sparse[rows][:, columns]), [block])


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("columns", [(), (3,)])
@pytest.mark.parametrize("seed", range(3))
def test_a_solve_agrees_with_numpy(seed, columns, transposed):
    matrix = inversion(seed)
    right = np.random.default_rng(seed).normal(size=(3 * SIDE, *columns))
    solver, whole = solver_for(matrix), matrix.toarray()
    assert isinstance(solver, BlockTriangular)
    expected = np.linalg.solve(whole.T if transposed else whole, right)
    np.testing.assert_allclose(solver.solve(right, transposed=transposed), expected, atol=1e-8)


def test_an_unknown_that_is_observed_twice_leaves_the_matrix_singular():
    def twice(sparse):
        sparse[1] = sparse[0]

    with pytest.raises(SingularMatrix):
        solver_for(inversion(0, twice))
