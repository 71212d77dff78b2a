"""Parameters that are carried from one estimation into another, against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mpec

Z = 1.959964


def carried(value=2.0, variance=0.04):
    return mpec.Carried({"given": value}, pd.DataFrame([[variance]], ["given"], ["given"]))


def product(domain=pyo.Reals):
    """Output is own × given. A second moment, own × given², can be left unmatched."""
    m = pyo.ConcreteModel()
    m.own, m.given, m.output = (pyo.Var(within=domain, initialize=1) for _ in range(3))
    m.making = pyo.Constraint(expr=m.output == m.own * m.given)
    moments = {"output": m.output, "second": m.output * m.given}
    return mpec.Model(m, parameters=[m.own, m.given], moments=moments)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.PositiveReals])
def test_the_errors_of_both_steps_add_up_as_the_closed_form_says(domain):
    m = (model := product(domain)).pyomo
    second = carried().estimate(model, {"output": 6.0}, covariance={"output": 0.09})
    # own = output / given, whose slopes are 1/2 and −3/2.
    variance = 0.09 / 4 + 0.04 * 2.25
    assert np.allclose(second.covariance, [[variance, -0.06], [-0.06, 0.04]])
    assert second.parameters["std_error"].to_dict() == pytest.approx({"own": variance**0.5})
    assert second.standard_errors("expected")["own"] == pytest.approx(variance**0.5)
    assert "independent" in second.notes[-1]
    # Output is fitted whatever is given, so it has only its own error.
    assert second.interval({"x": m.output})["std_error"]["x"] == pytest.approx(0.3)
    assert second.wald_test({"own": 2.0}).statistic == pytest.approx(1 / variance)
    totals = mpec.Baseline(second, {"x": m.output}).run(mpec.Change(add={"own": 1})).totals
    assert totals.loc["x", "change_upper"] == pytest.approx(2 + Z * 0.2)
    assert pickle.loads(pickle.dumps(second)).covariance.equals(second.covariance)
    for refused in (second.j_test, second.bootstrap, lambda: second.profile_interval("own")):
        with pytest.raises(mpec.InputError, match="carried parameters as known"):
            refused()


def test_the_derivative_is_exact_where_the_moments_are_missed():
    def own(given):
        return (6 * given + 20 * given**2) / (given**2 + given**4)

    second = carried().estimate(product(), {"output": 6.0, "second": 20.0})
    slope = (own(2 + 1e-5) - own(2 - 1e-5)) / 2e-5
    assert second.covariance.loc["own", "given"] == pytest.approx(0.04 * slope)
    assert second.parameters["std_error"]["own"] == pytest.approx(0.2 * abs(slope))
    assert "taken as exact" in second.notes[-2]


def test_a_limit_that_binds_passes_the_error_on():
    m = (model := product()).pyomo
    m.limit = pyo.Constraint(expr=m.own <= m.given**2 / 2)
    second = carried().estimate(model, {"output": 6.0}, covariance={"output": 0.09})
    assert second["own"] == pytest.approx(2)
    assert second.parameters["std_error"]["own"] == pytest.approx(2 * 0.2, rel=1e-5)


def test_with_instruments_the_slope_is_that_of_two_stage_least_squares():
    random = np.random.default_rng(0)
    z, noise = random.normal(size=(40, 2)), random.normal(size=(3, 40))
    x, w = z @ [1, 1] + noise[0], z @ [1, -0.3] + noise[1]
    y = x + 2 * w + noise[2]
    m = (model := product()).pyomo
    m.residual = pyo.Expression(range(40), rule=lambda m, i: y[i] - m.own * x[i] - m.given * w[i])
    moments = mpec.Instruments(m.residual, pd.DataFrame(z, columns=["a", "b"]))
    second, fitted = carried().estimate(model, moments), z @ np.linalg.lstsq(z, x)[0]
    slope = -(fitted @ w) / (fitted @ x)
    assert second.covariance.loc["own", "given"] == pytest.approx(0.04 * slope)


def test_in_repeated_samples_only_the_corrected_intervals_cover():
    random, covered = np.random.default_rng(1), []
    for given, output in random.normal([2, 6], [0.1, 0.1], (40, 2)):
        first, options = carried(given, 0.01), {"covariance": {"output": 0.01}}
        plain = mpec.estimate(product(), {"output": output}, fixed={"given": given}, **options)
        errors = [x.parameters["std_error"]["own"] for x in (first.correct(plain), plain)]
        covered.append(abs(plain["own"] - 3) < Z * np.array(errors))
    corrected, uncorrected = np.mean(covered, axis=0)
    assert corrected >= 0.9 and uncorrected < 0.65


def test_a_family_is_carried_under_another_name():
    m = pyo.ConcreteModel()
    m.b, m.x = pyo.Var([1, 2], initialize=0), pyo.Var(initialize=0)
    m.sum = pyo.Constraint(expr=m.x == m.b[1] + m.b[2])
    model = mpec.Model(m, parameters=[m.b], moments={"one": m.b[1], "sum": m.x})
    first = mpec.estimate(model, {"one": 1, "sum": 3}, covariance={"one": 1, "sum": 1})
    found = mpec.Carried.of(first, {"slope": "b"})
    assert found.values == pytest.approx({"slope.1": 1, "slope.2": 2})
    assert np.allclose(found.covariance, [[1, -1], [-1, 2]])
    with pytest.raises(mpec.InputError, match="'c' was not estimated there"):
        mpec.Carried.of(first, "c")
    with pytest.raises(mpec.InputError, match="no estimate with a standard error for b"):
        mpec.Carried.of(mpec.estimate(model, {"one": 1, "sum": 3}), "b")


def test_what_cannot_be_right_is_refused():
    with pytest.raises(mpec.InputError, match="positive semi-definite"):
        carried(variance=-1)
    with pytest.raises(mpec.InputError, match="both carried and fixed"):
        carried().estimate(product(), {"output": 6.0}, fixed="given")
    with pytest.raises(mpec.InputError, match="did not hold 'given' at its carried value"):
        carried().correct(mpec.estimate(product(), {"output": 6.0}, fixed="given"))
