import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import mpec
from tests.estimation.models import market, prices, regression

DESIGN = np.random.default_rng(0).normal(size=(6, 2))
DATA = np.array([3.0, -1.0, 2.0, 0.5, 4.0, -2.0])
TARGETS = {"y": dict(enumerate(DATA))}
NAMES = [f"y.{i}" for i in range(6)]
FULL = np.cov(np.random.default_rng(1).normal(size=(6, 30)))


def slopes(result):
    return result.parameters["estimate"].to_numpy()


def least_squares(weights):
    return np.linalg.solve(DESIGN.T @ weights @ DESIGN, DESIGN.T @ weights @ DATA)


@settings(max_examples=15)
@given(st.floats(0.1, 50), st.floats(0.2, 4))
def test_known_parameters_are_recovered(size, elasticity):
    model = market()
    result = mpec.estimate(model, prices(size, elasticity))
    assert slopes(result) == pytest.approx([size, elasticity], rel=1e-6)
    assert model.pyomo.size.value == result["size"]
    assert result.optimality.solved
    assert result.optimality.dual_infeasibility < 1e-6
    assert result.max_residual < 1e-8
    assert result.binding == ()
    assert result.parameters["std_error"].isna().all()


@pytest.mark.parametrize(
    ("weights", "matrix"),
    [
        ("identity", np.eye(6)),
        ("relative", np.diag(DATA**-2)),
        ({"y": 1, "y.4": 0, "y.2": 9}, np.diag([1, 1, 9, 1, 0, 1])),
        (pd.Series(range(6, 0, -1), NAMES[::-1]), np.diag(np.arange(1, 7))),
        ([1e-12] * 6, 1e-12 * np.eye(6)),
        ([1e12] * 6, 1e12 * np.eye(6)),
        (FULL, FULL),
        (pd.DataFrame(FULL, NAMES, NAMES).iloc[::-1, ::-1], FULL),
    ],
)
def test_linear_moments_give_weighted_least_squares(weights, matrix):
    result = mpec.estimate(regression(DESIGN), TARGETS, weights=weights)
    expected = least_squares(matrix)
    gaps = DESIGN @ expected - DATA
    assert slopes(result) == pytest.approx(expected, rel=1e-7)
    assert result.objective == pytest.approx(gaps @ matrix @ gaps, rel=1e-9)
    assert result.moments["model"].to_numpy() == pytest.approx(DESIGN @ expected, rel=1e-6)


def test_a_poor_fit_is_the_optimum_of_a_separate_nested_search():
    targets = {"price.1": 3.0, "price.2": 1.4}
    nested = minimize_scalar(
        lambda e: sum((prices(5, e)[name] / data - 1) ** 2 for name, data in targets.items()),
        bounds=(0, 50),
        options={"xatol": 1e-10},
    )
    result = mpec.estimate(market(), targets, weights="relative", fixed={"size": 5})
    assert result["elasticity"] == pytest.approx(nested.x, rel=1e-6)
    assert result.objective == pytest.approx(nested.fun, rel=1e-9)


def test_a_fit_that_improves_without_end_is_no_estimate():
    with pytest.raises(mpec.SolveError, match="do not identify elasticity"):
        mpec.estimate(market(), {"price.1": 3, "price.2": 0.4}, weights="relative", fixed="size")


def test_a_parameter_can_be_fixed_and_a_fixed_var_freed():
    model, targets = market(), prices(4, 2)
    result = mpec.estimate(model, targets, fixed={"elasticity": 2})
    assert result.parameters["estimate"].to_dict() == pytest.approx({"size": 4})

    model.pyomo.size.fix(1)
    assert list(mpec.estimate(model, targets).parameters.index) == ["elasticity"]
    assert slopes(mpec.estimate(model, targets, free="size")) == pytest.approx([4, 2])
    assert model.pyomo.size.fixed


def test_a_binding_bound_is_flagged():
    result = mpec.estimate(
        market(), prices(1.2, 1), fixed=["elasticity"], bounds={"size": (None, 1)}
    )
    assert result["size"] == pytest.approx(1, abs=1e-7)
    assert result.binding == ("size is at its upper bound of 1.",)


@pytest.mark.parametrize("kind", ["equality", "inequality", "unknown", "bound of an unknown"])
def test_a_restriction_gives_restricted_least_squares(kind):
    model, free = regression(DESIGN), least_squares(np.eye(6))
    m, row = model.pyomo, DESIGN[0]
    limit = float(row @ free - 1)
    combination = row[0] * m.slope[0] + row[1] * m.slope[1]
    if kind == "bound of an unknown":
        m.fitted[0].setub(limit)
        m.slope[0].set_value(-20 / row[0])
    else:
        left = m.fitted[0] if kind == "unknown" else combination
        m.limit = pyo.Constraint(expr=left == limit if kind == "equality" else left <= limit)
    direction = np.linalg.solve(DESIGN.T @ DESIGN, row)
    result = mpec.estimate(model, TARGETS)
    assert slopes(result) == pytest.approx(free - direction / (row @ direction), rel=1e-6)
    assert len(result.binding) == (kind != "equality")


def test_a_start_on_a_hilltop_is_not_returned():
    m = pyo.ConcreteModel()
    m.a = pyo.Var(initialize=0)
    model = mpec.Model(m, parameters=[m.a], moments={"first": m.a, "second": m.a**2})
    result = mpec.estimate(model, {"first": 0, "second": 2})
    assert abs(result["a"]) == pytest.approx(math.sqrt(1.5))


def test_a_step_into_undefined_ground_is_taken_back():
    m = pyo.ConcreteModel()
    m.a, m.x = pyo.Var(initialize=0.9), pyo.Var()
    m.rule = pyo.Constraint(expr=m.x == pyo.log(m.a))
    result = mpec.estimate(mpec.Model(m, parameters=[m.a], moments={"x": m.x}), {"x": -7})
    assert result["a"] == pytest.approx(math.exp(-7))


@pytest.mark.parametrize(("start", "truth"), [(1, 5e4), (1e-3, 2e-6), (1e6, 3e6)])
def test_a_parameter_in_levels_may_have_any_size(start, truth):
    m = pyo.ConcreteModel()
    m.a, m.x = pyo.Var(initialize=start), pyo.Var()
    m.rule = pyo.Constraint(expr=m.x + m.x**3 == 2 * m.a / truth)
    result = mpec.estimate(mpec.Model(m, parameters=[m.a], moments={"x": m.x}), {"x": 1})
    assert result["a"] == pytest.approx(truth, rel=1e-7)


def test_ranks_follow_the_estimate():
    m = pyo.ConcreteModel()
    m.a, m.x = pyo.Var(initialize=-1), pyo.Var([0, 1, 2])
    m.rank = pyo.Param([0, 1, 2], initialize=1, mutable=True)
    m.rule = pyo.Constraint([0, 1, 2], rule=lambda m, i: m.x[i] == m.a * i)
    moments = {"last": m.x[2], "weighted": sum(m.x[i] / m.rank[i] for i in m.x)}
    model = mpec.Model(m, parameters=[m.a], moments=moments, rankings=[mpec.Ranking(m.rank, m.x)])
    result = mpec.estimate(model, {"last": 4, "weighted": 4 + 2 / 2})
    assert result["a"] == pytest.approx(2)


def test_parameters_that_only_their_product_identifies_are_named():
    m = pyo.ConcreteModel()
    m.a, m.b, m.c, m.x = (pyo.Var(initialize=1) for _ in range(4))
    m.rule = pyo.Constraint(expr=m.x == m.a * m.b)
    moments = {"x": m.x, "square": m.x**2, "c": m.c}
    model = mpec.Model(m, parameters=[m.a, m.b, m.c], moments=moments)
    with pytest.raises(mpec.SolveError, match="do not identify a, b:") as stopped:
        mpec.estimate(model, {"x": 2, "square": 4, "c": 3})
    assert stopped.value.result.status == "not_identified"
    assert m.a.value == 1


def test_running_out_of_steps_keeps_the_last_iterate():
    with pytest.raises(mpec.SolveError, match="still improving after 2 steps") as stopped:
        mpec.estimate(market(), prices(40, 3), max_steps=2)
    last = stopped.value.result
    assert (last.status, last.steps) == ("failed", 2)
    assert last.moments["model"].to_dict() == pytest.approx(prices(*slopes(last)))


def test_ctrl_c_keeps_an_iterate_from_which_the_search_resumes(monkeypatch):
    def interrupt(message, *details):
        if details[:1] == (2,):
            raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(mpec.SolveError) as stopped:
        patched.setattr("mpec.estimation.search.log.info", interrupt)
        mpec.estimate(market(), prices(40, 3))
    last = stopped.value.result
    assert last.status == "interrupted"
    assert last["size"] != 1.5
    resumed = mpec.estimate(market(), prices(40, 3), start=last.parameter_values)
    assert slopes(resumed) == pytest.approx([40, 3])


def test_a_moment_undefined_at_the_start_is_named():
    model = market(odd=lambda m: pyo.log(m.price[1] - 5))
    with pytest.raises(mpec.SolveError, match="the moment 'odd' is not defined at log"):
        mpec.estimate(model, prices(2, 1) | {"odd": 1})


def test_a_moment_with_no_slope_at_the_start_is_named():
    model = market(odd=lambda m: pyo.sqrt(m.elasticity - 1))
    with pytest.raises(mpec.SolveError, match="the moment 'odd' has no finite derivative"):
        mpec.estimate(model, prices(2, 1) | {"odd": 1})


@pytest.mark.parametrize(
    ("targets", "options", "message"),
    [
        ({"price.1": 2}, {}, r"2 parameters \(size, elasticity\) are not identified by 1"),
        ({"prise.1": 2}, {}, "Did you mean 'price.1'"),
        ({"price.1": math.nan}, {}, "target of 'price.1' is nan"),
        ({}, {}, "no targets"),
        ([3], {}, "Give them by name"),
        (None, {"bounds": [(0, 1)]}, "Give them by name"),
        ({"price.1": 0, "price.2": 1}, {"weights": "relative"}, "no relative weight"),
        (None, {"weights": "best"}, "'best' are unknown"),
        (None, {"weights": "optimal"}, "need a positive sampling variance"),
        (None, {"weights": {"price.1": 1}}, "price.2 has no weight"),
        (None, {"weights": [1, -1]}, "price.2 is negative"),
        (None, {"weights": [1, 0]}, "not identified by 1 weighted moment"),
        (None, {"weights": [1, 2, 3]}, "there are 2 targets"),
        (None, {"weights": [[1, 2], [2, 1]]}, "positive semi-definite"),
        (None, {"fixed": ["size", "elasticity"]}, "nothing to estimate"),
        (None, {"fixed": "size", "free": "size"}, "both free and fixed"),
        (None, {"fixed": "sise"}, "Did you mean 'size'"),
        (None, {"fixed": {"size": 0.5}, "bounds": {"size": (1, 2)}}, "fixed at 0.5, outside"),
        (None, {"bounds": {"size": (2, 1)}}, "no room"),
        (None, {"bounds": {"size": 2}}, r"Give \[lower, upper\]"),
        (None, {"bounds": {"size": (math.nan, 2)}}, "bounds of 'size'"),
        (None, {"start": {"size": -1}}, "must be positive"),
        (None, {"stability_margin": 0}, "between 0 and 1"),
    ],
)
def test_a_bad_request_is_refused(targets, options, message):
    with pytest.raises(mpec.InputError, match=message):
        mpec.estimate(market(), prices(2, 1) if targets is None else targets, **options)


def test_a_parameter_that_nothing_uses_is_refused():
    model = market(square=lambda m: m.price[1] ** 2)
    m = model.pyomo
    m.idle = pyo.Var(initialize=1)
    model = mpec.Model(m, parameters=[m.size, m.idle], moments=model.moments)
    with pytest.raises(mpec.InputError, match="uses the parameter idle"):
        mpec.estimate(model, prices(2, 1))


def test_a_start_does_not_move_a_parameter_that_is_not_estimated(caplog):
    result = mpec.estimate(market(), prices(4, 1), fixed="elasticity", start={"elasticity": 3})
    assert (result["size"], result["elasticity"]) == (pytest.approx(4), 1)
    assert "start of elasticity is not used" in caplog.text


def test_a_solutions_series_can_be_the_target_of_an_indexed_moment():
    solved = mpec.solve(market(), {"size": 4, "elasticity": 2})
    assert slopes(mpec.estimate(market(), {"price": solved["price"]})) == pytest.approx([4, 2])
