"""The frontal method finds a band in any order, and solves what LAPACK does."""

from contextlib import suppress

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from mpec.solvers import banded, iterative
from mpec.solvers.continuation import bordered
from mpec.solvers.iterative import MixedPrecision, inexact, solver_for
from mpec.solvers.linear import Factor, SingularMatrix


def periods(random, count=45, side=20):
    """Each reads the one before and the one after. No pivot is on the diagonal."""
    period = np.arange(count * side) // side
    matrix = random.normal(size=(count * side,) * 2) * (abs(period[:, None] - period) <= 1)
    return matrix * (1 - np.eye(len(matrix)))


def markets(random):
    return block_diag(*(random.normal(size=(side, side)) for side in random.integers(1, 40, 50)))


def both(random):
    return block_diag(periods(random, 30), markets(random)[:300, :300], periods(random, 7, 9))


def shuffled(matrix, random):
    return matrix[random.permutation(len(matrix))][:, random.permutation(len(matrix))]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", [periods, markets, both])
def test_shuffled_blocks_are_solved(kind, seed):
    random = np.random.default_rng(seed)
    matrix = shuffled(kind(random), random)
    solver = solver_for(csr_array(matrix))
    assert isinstance(solver._lu, banded.Banded)
    for columns in ((), (3,)):
        due = random.normal(size=(len(matrix), *columns))
        for transposed, dense in ((False, matrix), (True, matrix.T)):
            np.testing.assert_allclose(solver.solve(dense @ due, transposed), due, atol=1e-8)
    assert 0.02 < solver.reciprocal_condition() * np.linalg.cond(matrix, 1) < 50


@pytest.mark.parametrize("size", [1e-60, 1e60])
@pytest.mark.parametrize(("distance", "is_single"), [(1, True), (1e-7, False)])
def test_single_precision_serves_only_far_from_a_singular_matrix(distance, is_single, size):
    matrix = periods(random := np.random.default_rng(0)) + 10 * np.eye(900)
    matrix[500] = (1 - distance) * matrix[501] + distance * matrix[500]
    solver, due = MixedPrecision(csr_array(matrix)), size * random.normal(size=900)
    error = np.abs(inexact(solver).solve(matrix @ due) - due).max() / size
    assert error < 1e-3
    assert (inexact(solver)._lu._kind is np.float32) == is_single
    assert 0.1 < solver.reciprocal_condition() * np.linalg.cond(matrix, 1) < 10
    assert np.abs(matrix @ (solver.solve(matrix @ due) - due)).max() < 1e-12 * size


@pytest.mark.parametrize("fault", [None, "repeated row", "zero row", "zero column", "infinity"])
def test_nearby_factors_give_the_condition_only_of_a_regular_matrix(fault):
    matrix = csr_array(periods(random := np.random.default_rng(0)) + 10 * np.eye(900))
    rows = np.repeat(np.arange(900), np.diff(matrix.indptr))
    if fault == "repeated row":
        matrix.data[rows == 500] = matrix.data[rows == 501]
    elif fault:
        entries = matrix.indices == 500 if fault == "zero column" else rows == 500
        matrix.data[entries] = 0
    near = matrix.copy()
    near.data += 1e-4 * random.normal(size=near.nnz)
    near.data *= random.uniform(0.1, 10, 900)[rows]
    if fault == "infinity":
        matrix.data[rows == 500] = np.inf
    solver = MixedPrecision(matrix, Factor(near, np.float32))
    if fault:
        with suppress(SingularMatrix):
            assert solver.reciprocal_condition() < 1e-14
    else:
        found = solver.reciprocal_condition()
        assert not {"rough", "_exact"} & set(vars(solver))
        assert found == pytest.approx(MixedPrecision(matrix).reciprocal_condition(), rel=1e-3)


def test_a_pattern_is_planned_once():
    banded.planned.cache_clear()
    for seed in range(3):
        solver_for(csr_array(periods(np.random.default_rng(seed))))
    assert banded.planned.cache_info().misses == 1


@pytest.mark.parametrize("fault", ["repeated row", "empty column", "too few unknowns", "infinity"])
@pytest.mark.parametrize("large_order", [500, 5000])
def test_a_singular_block_shows(fault, large_order, monkeypatch):
    monkeypatch.setattr(iterative, "LARGE_ORDER", large_order)
    matrix = periods(random := np.random.default_rng(0))
    if fault == "repeated row":
        matrix[500] = matrix[501] / 3 + matrix[502]
    elif fault == "empty column":
        matrix[:, 500] = 0
    elif fault == "too few unknowns":
        matrix[:40, 39:] = 0
    else:
        matrix[500, 501] = np.inf
    try:
        condition = solver_for(csr_array(shuffled(matrix, random))).reciprocal_condition()
    except SingularMatrix:
        condition = 0
    assert condition < 1e-14


def test_a_matrix_with_no_band_has_no_plan():
    scattered = np.random.default_rng(0).random((900, 900)) < 0.02
    assert banded.fronts_of(csr_array(scattered + np.eye(900))) is None


@pytest.mark.parametrize("distance", [1, 1e-6, 1e-10])
def test_a_bordered_band_is_solved_near_a_fold(distance):
    core = periods(random := np.random.default_rng(0))
    core[500] = core[501] / 3 + core[502] + distance * core[500]
    matrix = random.normal(size=(903, 903))
    matrix[:900, :900] = core
    solver, due = bordered(csr_array(matrix), 3), random.normal(size=903)
    assert isinstance(solver._core._lu, banded.Banded)
    np.testing.assert_allclose(solver.solve(matrix @ due), due, atol=1e-7)
