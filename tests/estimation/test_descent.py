"""The descent takes few steps where the fit is linear, and where the misfit is large."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import lsq_linear

import mpec
from mpec.estimation import initialisation
from tests.estimation.models import regression

HANDFUL = 4


def linear(design, start, positive=0, unknowns=pyo.Reals):
    """Moments that are linear through an equilibrium. The first few slopes are `positive`."""
    m = pyo.ConcreteModel()
    rows, columns = map(range, design.shape)
    m.slope = pyo.Var(
        columns,
        initialize=start,
        within=lambda m, k: pyo.PositiveReals if k < positive else pyo.Reals,
    )
    m.fitted = pyo.Var(rows, initialize=1, within=unknowns)

    @m.Constraint(rows)
    def line(m, i):
        direct = sum(float(design[i, k]) * m.slope[k] for k in columns)
        return m.fitted[i] == (direct + m.fitted[i]) / 2

    return mpec.Model(m, parameters=[m.slope], moments={"y": m.fitted})


def drawn(size, shape=(8, 3), noise=0.02):
    random = np.random.default_rng(0)
    design = random.uniform(0.1, 1, shape)
    slopes, errors = random.uniform(0.5, 2, shape[1]), noise * random.normal(size=shape[0])
    return design, size * (design @ slopes + errors)


def assert_quickly(result, due, rel=1e-7):
    assert result.parameters["estimate"].to_numpy() == pytest.approx(due, rel=rel, abs=0)
    assert result.steps <= HANDFUL


@pytest.mark.parametrize("start, size", [(1, 1e3), (1, 1e6), (1e6, 1), (1e3, 1e-3)])
@pytest.mark.parametrize("positive", [0, 1, 3])
@pytest.mark.parametrize("unknowns", [pyo.Reals, pyo.PositiveReals], ids=["levels", "logs"])
def test_linear_moments_take_a_handful_of_steps_from_afar(start, size, positive, unknowns):
    design, data = drawn(size)
    result = mpec.estimate(linear(design, start, positive, unknowns), {"y": dict(enumerate(data))})
    assert_quickly(result, np.linalg.lstsq(design, data)[0])


def test_so_do_many_parameters_with_a_large_misfit():
    design, data = drawn(1e3, (100, 60), noise=3)
    result = mpec.estimate(regression(design.tolist()), {"y": dict(enumerate(data))})
    assert_quickly(result, np.linalg.lstsq(design, data)[0])


def test_so_do_ill_conditioned_moments():
    design, data = drawn(1e3, (12, 8))
    left, _, right = np.linalg.svd(design, full_matrices=False)
    design = left * np.geomspace(1, 1e-5, 8) @ right
    result = mpec.estimate(regression(design.tolist()), {"y": dict(enumerate(data))})
    assert_quickly(result, np.linalg.lstsq(design, data)[0], rel=1e-6)


@pytest.mark.parametrize("positive", [0, 3])
def test_so_do_linear_moments_with_a_bound_that_binds(positive):
    design, data = drawn(1e6)
    model, bounds = linear(design, 1, positive), {"slope.0": (None, 1e5)}
    result = mpec.estimate(model, {"y": dict(enumerate(data))}, bounds=bounds)
    due = lsq_linear(design, data, (-np.inf, [1e5, np.inf, np.inf]), "bvls").x
    assert due[0] == 1e5
    assert_quickly(result, due)


def test_so_does_a_linear_gaussian_table():
    design, data = drawn(1e6, (20, 3))
    model = linear(design, 0)
    result = mpec.estimate(model, likelihood=mpec.Gaussian(model.pyomo.fitted, pd.Series(data)))
    assert_quickly(result, np.linalg.lstsq(design, data)[0])


def test_a_positive_parameter_whose_best_fit_is_negative_is_not_identified():
    design, _ = drawn(1)
    targets = {"y": dict(enumerate(design @ [-1, 2, 2]))}
    with pytest.raises(mpec.SolveError, match=r"slope\.0") as caught:
        mpec.estimate(linear(design, 1, positive=1), targets)
    assert caught.value.result.status == "not_identified"


def test_an_optimum_at_zero_with_a_large_misfit_is_found():
    m = pyo.ConcreteModel()
    m.x, m.s = pyo.Var(initialize=0.1), pyo.Var(initialize=0.01)
    m.squaring = pyo.Constraint(expr=m.s == m.x**2)
    moments = {"even": (1 + m.s) / (1 + m.s**2 / 16), "odd": 5 * m.x / (1 + m.s)}
    result = mpec.estimate(
        mpec.Model(m, parameters=[m.x], moments=moments), {"even": -0.1, "odd": 0}
    )
    assert result["x"] == pytest.approx(0, abs=1e-9)
    assert result.objective == pytest.approx(1.1**2)


@pytest.mark.parametrize("bend", [0.9, 0.99])
def test_a_large_misfit_takes_few_steps(bend):
    # Powell's example: at the optimum, x = 2, a Gauss-Newton step leaves the share `bend` to go.
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=2.5), pyo.Var(initialize=0)
    m.defining = pyo.Constraint(expr=m.y == bend * (m.x - 2) ** 2 + m.x)
    model = mpec.Model(m, parameters=[m.x], moments={"x": m.x, "y": m.y})
    result = mpec.estimate(model, {"x": 1, "y": 3})
    assert result["x"] == pytest.approx(2, rel=1e-7)
    assert result.steps <= 12


def bent(bend):
    """The moments are nearly linear in a slope of 60, or else far from it."""
    m = pyo.ConcreteModel()
    m.slope, m.y = pyo.Var(initialize=1), pyo.Var([1, 2], initialize=1)
    m.line = pyo.Constraint([1, 2], rule=lambda m, i: m.y[i] == i * m.slope + bend * m.slope**2)
    data = {i: i * 60 + bend * 60**2 for i in (1, 2)}
    return mpec.estimate(mpec.Model(m, parameters=[m.slope], moments={"y": m.y}), {"y": data})


@pytest.mark.parametrize(("bend", "is_whole"), [(1e-3, True), (2e-2, False)])
def test_a_whole_step_is_kept_only_if_it_goes_as_predicted(bend, is_whole, monkeypatch):
    monkeypatch.setattr(initialisation, "surrogate_steps", lambda *_: iter(()))
    result = bent(bend)
    assert result["slope"] == pytest.approx(60)
    first, second = result.history["objective"][:2]
    assert (second < first / 10) == is_whole
