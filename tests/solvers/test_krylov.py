"""GMRES and Arnoldi's method against NumPy's dense algebra."""

import numpy as np
import pytest

from mpec.solvers.krylov import Arnoldi, gmres


@pytest.mark.parametrize("seed", range(5))
def test_gmres_solves_each_column_to_its_own_size(seed):
    random = np.random.default_rng(seed)
    matrix = np.eye(80) + random.normal(size=(80, 80)) / 14
    right = random.normal(size=(80, 4)) * [1e-20, 0, 1, 1e20]
    found, expected = gmres(matrix.__matmul__, right, 1e-12), np.linalg.solve(matrix, right)
    assert (np.abs(found - expected) <= 1e-10 * np.abs(expected).max(axis=0)).all()


@pytest.mark.parametrize("entry", [0, np.nan])
def test_gmres_fails_on_a_matrix_that_is_singular_or_undefined(entry):
    matrix = np.diag(np.append(np.linspace(1, 2, 99), entry))
    assert gmres(matrix.__matmul__, np.ones((100, 1)), 1e-10) is None


@pytest.mark.parametrize("seed", range(20))
def test_one_unstable_place_among_thousands_is_not_overlooked(seed):
    random = np.random.default_rng(seed)
    values = random.uniform(-(10 ** random.uniform(-1, 1.5)), random.uniform(0, 0.9), 3000)

    def judged():
        return Arnoldi(3000).until(
            values.__mul__, lambda x: x.are_below(1) or x.residuals[0] < 1e-4
        )

    assert judged().values[0].real < 1
    values[place := random.integers(3000)] = 1.01
    assert judged().values[0] == pytest.approx(1.01, abs=1e-4)
    assert np.abs(judged().vector(0)).argmax() == place


@pytest.mark.parametrize("value", [0, -0.5])
def test_places_that_are_all_alike_have_one_eigenvalue(value):
    ritz = Arnoldi(50).until(lambda x: value * x, lambda x: x.residuals.max() < 1e-9)
    np.testing.assert_allclose(ritz.values, [value])
