"""Matrices with dense blocks, against NumPy on the same matrix written out."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array, random_array

from mpec.algebra.blocked import Block, Blocked
from tests.solvers.problems import written_out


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
