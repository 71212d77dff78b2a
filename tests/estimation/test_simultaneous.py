"""`method="ipopt"`, and what a result says of who found it."""

import numpy as np
import pyomo.environ as pyo
import pytest

import mpec
from tests.equilibrium.examples import migration_over_time


def by_ipopt_alone(result):
    return result.method == "ipopt" and result.steps == 0 and result.optimality.iterations > 0


def circle(start):
    """There is an equilibrium only where a is at least 1."""
    m = pyo.ConcreteModel()
    m.a, m.x = pyo.Var(initialize=start), pyo.Var(initialize=1)
    m.rest = pyo.Constraint(expr=m.x**2 + 1 == m.a)
    return mpec.Model(m, parameters=[m.a], moments={"square": m.x**2})


def test_ipopt_needs_no_equilibrium_at_the_start():
    result = mpec.estimate(circle(-3), {"square": 4}, method="ipopt")
    assert result["a"] == pytest.approx(5) and by_ipopt_alone(result)
    assert f"Ipopt found a local optimum in {result.optimality.iterations} iter" in result.message


def test_the_default_turns_to_ipopt_only_without_one_and_says_so():
    rescued, plain = (mpec.estimate(circle(start), {"square": 4}) for start in (-3, 2))
    assert (rescued["a"], plain["a"]) == pytest.approx((5, 5))
    assert rescued.message.startswith(f"Ipopt found a start in {rescued.optimality.iterations} ")
    assert plain.optimality.iterations == 0
    assert plain.message == (
        f"The descent along the equilibrium found a local optimum in {plain.steps} steps, and "
        "Ipopt confirmed it unchanged. The equations hold."
    )


@pytest.mark.parametrize("method", ["mpec", "ipopt"])
def test_where_no_parameters_give_an_equilibrium_it_fails_and_says_so(method):
    with pytest.raises(mpec.SolveError, match="Ipopt found no equilibrium"):
        mpec.estimate(circle(-3), {"square": 4}, bounds={"a": (-5, 0)}, method=method)


def test_a_dynamic_model_in_levels_is_recovered_from_unknowns_of_one():
    people = mpec.solve(migration_over_time(lambda a, b: a == b))["people"]
    targets = {f"people.{year},{i}": people[year, i] for year in (3, 12) for i in range(6)}
    model, start = migration_over_time(lambda a, b: a == b), {"theta": 3, "moving": 6}
    result = mpec.estimate(model, targets, start=start, method="ipopt")
    assert result.parameters["estimate"].tolist() == pytest.approx([5, 4], rel=1e-6)
    assert by_ipopt_alone(result)


def line(unit, weight=1.0):
    m = pyo.ConcreteModel()
    m.level, m.slope = pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.y = pyo.Var(range(5), initialize=0)
    m.fitted = pyo.Constraint(
        range(5), rule=lambda m, t: weight * m.y[t] == weight * (m.level + m.slope * t)
    )
    data = unit * np.array([1.0, 3.5, 4.0, 7.5, 9.0])
    model = mpec.Model(m, parameters=[m.level, m.slope], moments={"y": m.y})
    return model, {f"y.{t}": y for t, y in enumerate(data)}, np.polyfit(range(5), data, 1)[::-1]


@pytest.mark.parametrize(("unit", "weight"), [(1, 1), (1e9, 1), (1e-9, 1), (300, 1e-10), (1, 1e10)])
def test_least_squares_in_any_units_with_the_defaults_standard_errors(unit, weight):
    model, targets, expected = line(unit, weight)
    options = {"covariance": dict.fromkeys(targets, unit**2), "weights": "two-step"}
    result = mpec.estimate(model, targets, method="ipopt", **options)
    assert result.parameters["estimate"].to_numpy() == pytest.approx(expected, rel=1e-8, abs=0)
    assert result.standard_errors().to_numpy() / unit == pytest.approx(np.sqrt([0.6, 0.1]))
    assert by_ipopt_alone(result)


def test_a_bound_that_binds_is_met_exactly():
    model, targets, _ = line(1)
    result = mpec.estimate(model, targets, bounds={"slope": (None, 1)}, method="ipopt")
    assert (result["level"], result["slope"]) == (pytest.approx(3), 1)
    assert result.binding == ("slope is at its upper bound of 1.",)


def test_an_unstable_optimum_is_refused_unless_it_is_allowed():
    m = pyo.ConcreteModel()
    m.a, m.x = pyo.Var(initialize=1.5), pyo.Var(initialize=-2)
    m.law = pyo.Constraint(expr=m.x == 1 + m.a * m.x)
    model = mpec.Model(m, parameters=[m.a], moments={"x": m.x}, motion=mpec.LawOfMotion(m.x, m.law))
    with pytest.raises(mpec.SolveError, match="not stable by the margin") as caught:
        mpec.estimate(model, {"x": -1}, method="ipopt")
    assert caught.value.result.status == "unstable"
    assert mpec.estimate(model, {"x": -1}, method="ipopt", require_stable=False)[
        "a"
    ] == pytest.approx(2)


def test_what_is_not_identified_or_has_no_finite_optimum_is_no_estimate():
    m = pyo.ConcreteModel()
    m.a, m.b, m.x = (pyo.Var(initialize=1) for _ in range(3))
    m.sum = pyo.Constraint(expr=m.x == pyo.exp(m.a + m.b))
    model = mpec.Model(m, parameters=[m.a, m.b], moments={"x": m.x, "twice": 2 * m.x})
    with pytest.raises(mpec.SolveError, match="do not identify a, b"):
        mpec.estimate(model, {"x": 3, "twice": 6}, method="ipopt")
    with pytest.raises(mpec.SolveError, match=r"no finite value|do not identify a"):
        mpec.estimate(model, {"x": -3}, fixed="b", method="ipopt")


@pytest.mark.parametrize("seed", range(3))
def test_the_demos_truth_from_twenty_percent_away(seed, tmp_path):
    truth = mpec.load_run("demo").settings.parameters
    factors = np.random.default_rng(seed).choice([0.8, 1.2], len(truth))
    start = {name: truth[name] * factor for name, factor in zip(truth, factors, strict=True)}
    overrides = [
        'estimation.method="ipopt"',
        *(f"estimation.start.{k}={v}" for k, v in start.items()),
    ]
    result = mpec.estimate_run(
        mpec.load_run("demo", overrides=overrides), tmp_path / "out"
    ).solution
    assert result.parameters["estimate"].to_dict() == pytest.approx(truth, rel=1e-6)
    assert by_ipopt_alone(result) and result.history["objective"].iloc[0] > 1e-3
    assert mpec.load_result(tmp_path / "out").solution.method == "ipopt"


@pytest.mark.parametrize(("start", "truth"), [((5, -1), (-1, 2)), ((0, 1), (5, -1))])
def test_a_parameter_can_change_the_sign_on_which_a_log_form_rests(start, truth):
    m = pyo.ConcreteModel()
    m.a, m.b = (pyo.Var(initialize=value) for value in start)
    m.y = pyo.Var([1, 2, 3], within=pyo.PositiveReals, initialize=1)
    m.line = pyo.Constraint([1, 2, 3], rule=lambda m, i: m.y[i] == m.a + m.b * i)
    model = mpec.Model(m, parameters=[m.a, m.b], moments={"y": m.y})
    result = mpec.estimate(model, {f"y.{i}": truth[0] + truth[1] * i for i in m.y}, method="ipopt")
    assert (result["a"], result["b"]) == pytest.approx(truth)
