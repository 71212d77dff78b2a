"""An estimate and its verdicts are the same in any units of moments, regressors and equations."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

import mpec
from mpec.errors import InputError, SolveError
from tests.audit.planted import by_name
from tests.estimation.models import market, prices, regression

UNITS = [1e-10, 1e10]
METHODS = ["mpec", "nested"]


def units(seed, count):
    return np.random.default_rng(seed).choice([1e-10, 1e-5, 1, 1e5, 1e10], count)


def estimates(result):
    return result.parameters["estimate"].to_numpy()


def index_model(design, link=pyo.exp, **declaration):
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(design.shape[1]), initialize=0, **declaration)
    rows = design.tolist()
    m.mean = pyo.Expression(
        range(len(rows)), rule=lambda m, i: link(sum(x * m.b[k] for k, x in enumerate(rows[i])))
    )
    return mpec.Model(m, parameters=[m.b])


def poisson(design, counts, **options):
    model = index_model(design)
    table = mpec.Poisson(model.pyomo.mean, pd.Series(counts), robust=False)
    return mpec.estimate(model, likelihood=table, **options)


def scoring(design, counts):
    """A Poisson regression by Newton's method, and its standard errors."""
    slopes = np.linalg.lstsq(design, np.log(counts + 0.5))[0]
    for _ in range(30):
        means = np.exp(design @ slopes)
        inverse = np.linalg.inv(design.T * means @ design)
        slopes += (counts - means) @ design @ inverse
    return slopes, np.sqrt(np.diag(inverse))


def sample(seed, count=40):
    random = np.random.default_rng(seed)
    design = np.c_[np.ones(count), random.normal(size=(count, 2))]
    return design, random.poisson(np.exp(design @ [1, 0.5, -0.3]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(2))
def test_regressors_in_any_units_from_a_start_at_zero(seed, method):
    (design, counts), scale = sample(seed), units(seed, 3)
    slopes, errors = scoring(design, counts)
    result = poisson(design * scale, counts, method=method)
    np.testing.assert_allclose(
        estimates(result) * scale, slopes, rtol=1e-4 if method == "nested" else 1e-7
    )
    np.testing.assert_allclose(result.parameters["std_error"] * scale, errors, rtol=1e-4)
    assert result.identification().weak == ()
    mpec.audit_estimate(result).assert_passed()


@pytest.mark.parametrize("unit", UNITS)
def test_the_audit_fails_a_slope_that_is_a_little_off(unit):
    design, counts = sample(0)
    scale = np.array([1, unit, 1])
    model = index_model(design * scale)
    table = mpec.Poisson(model.pyomo.mean, pd.Series(counts))
    for factor in (1, 1.01, 0):
        model.pyomo.b.set_values(
            dict(enumerate(scoring(design, counts)[0] / scale * [1, factor, 1]))
        )
        audit = mpec.audit_estimate(mpec.Estimator(model, likelihood=table).evaluate())
        assert by_name(audit)["optimum"].passed == (factor == 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("origin", "span", "degree"), [(2000, 12, 2), (2015, 4, 2), (1990, 30, 3), (1e8, 10, 1)]
)
def test_a_trend_has_the_same_fit_from_any_origin(origin, span, degree, method):
    random = np.random.default_rng(span)
    years = random.integers(0, span, 60).astype(float)
    counts = random.poisson(np.exp(1 + np.sin(3 * years / span)))
    centred = np.vander(years, degree + 1)
    slopes = scoring(centred, counts)[0]
    result = poisson(np.vander(years + origin, degree + 1), counts, method=method)
    assert result["b.0"] == pytest.approx(slopes[0], rel=1e-4)
    np.testing.assert_allclose(result.tables["mean"]["model"], np.exp(centred @ slopes), rtol=1e-3)
    mpec.audit_estimate(result).assert_passed()


@pytest.mark.parametrize("unit", [1, *UNITS])
@pytest.mark.parametrize("flaw", ["collinear", "separated", "cancelled", "saturated"])
def test_what_is_not_identified_is_called_so(flaw, unit):
    design, counts = sample(1)
    with pytest.raises(SolveError) as raised:
        if flaw == "collinear":
            poisson(np.c_[design, unit * (design @ [2000, 1 / 3, 0.7])], counts)
        elif flaw == "separated":
            poisson(np.c_[design, unit * (counts == 0)], counts)
        else:
            m = pyo.ConcreteModel()
            m.a, m.b = pyo.Var(initialize=0), pyo.Var(initialize=0.3 / unit)
            one, other = pyo.exp(m.a + unit * m.b), pyo.exp(unit * m.b)
            second = one / (one + other) if flaw == "cancelled" else other / (1 + other)
            model = mpec.Model(m, parameters=[m.a, m.b], moments={"a": m.a, "share": second})
            mpec.estimate(model, {"a": 0.4, "share": 1.1})
    assert raised.value.result.status == "not_identified"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(2))
def test_least_squares_through_equations_in_any_units(seed, method):
    design, (weight, outcome, *scale) = sample(seed, 6)[0], units(seed, 5)
    data = np.random.default_rng(seed).normal(size=6)
    targets = {f"y.{i}": outcome * value for i, value in enumerate(data)}
    result = mpec.estimate(
        regression((design * scale).tolist()), targets, weights=np.full(6, weight), method=method
    )
    slopes = np.linalg.lstsq(design, data)[0]
    np.testing.assert_allclose(estimates(result) * scale / outcome, slopes, atol=1e-5)
    mpec.audit_estimate(result).assert_passed()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(2))
def test_orthogonality_conditions_with_instruments_in_any_units(seed, method):
    (design, counts), scale, instruments = sample(seed, 20), units(seed, 3), units(seed + 50, 3)
    m = index_model(design * scale).pyomo
    moments = {
        f"g{k}": sum(
            z * (y - m.mean[i])
            for i, (z, y) in enumerate(zip(column, counts.tolist(), strict=True))
        )
        for k, column in enumerate((design * instruments).T.tolist())
    }
    model = mpec.Model(m, parameters=[m.b], moments=moments)
    result = mpec.estimate(model, dict.fromkeys(moments, 0.0), method=method)
    np.testing.assert_allclose(estimates(result) * scale, scoring(design, counts)[0], atol=1e-4)
    mpec.audit_estimate(result).assert_passed()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", UNITS)
def test_one_moment_and_one_equation_in_other_units(unit, method):
    model, targets = market(other=lambda m: unit * m.price[2]), prices(2, 1.4)
    member = model.pyomo.clearing[1]
    member.set_value(unit * member.expr.arg(0) == unit * member.expr.arg(1))
    targets["other"] = unit * targets.pop("price.2")
    result = mpec.estimate(model, targets, method=method)
    np.testing.assert_allclose(estimates(result), [2, 1.4], rtol=1e-4)
    mpec.audit_estimate(result).assert_passed()


@pytest.mark.parametrize("unit", UNITS)
def test_errors_follow_a_covariance_in_other_units(unit):
    design = sample(2, 6)[0]
    targets = {f"y.{i}": value for i, value in enumerate([1, 3, 2, 5, 4, 7.0])}
    result = mpec.estimate(
        regression(design.tolist()), targets, covariance=np.full(6, unit), weights="optimal"
    )
    np.testing.assert_allclose(
        estimates(result), np.linalg.lstsq(design, list(targets.values()))[0]
    )
    np.testing.assert_allclose(result.covariance, unit * np.linalg.inv(design.T @ design))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limit", ["bound", "zero", "sum", "equal", "slack"])
@pytest.mark.parametrize(("size", "unit"), [(1, 1e-10), (1, 1e10), (1e-10, 1), (1e10, 1)])
def test_a_restriction_holds_the_estimate_back_alike(size, unit, limit, method):
    m = pyo.ConcreteModel()
    m.a, m.b, m.x = pyo.Var(initialize=0), pyo.Var(initialize=size), pyo.Var(initialize=0)
    m.level = pyo.Constraint(expr=unit * m.x == unit * (m.a + m.b))
    rule, expected = {
        "bound": (m.a >= -size, [2, 0]),
        "zero": (unit * m.b >= 0, [2, 0]),
        "sum": (unit * m.x <= unit * 0.5 * size, [1.75, -1.25]),
        "equal": (unit * m.x == unit * (2 * m.a + m.b), None),
        "slack": (unit * m.x <= unit * 5 * size, [2, -1]),
    }[limit]
    if limit == "equal":
        rule, expected = unit * m.a == -unit * m.b, [1.5, -1.5]
    m.limit = pyo.Constraint(expr=rule)
    m.b.setlb(0 if limit == "bound" else None)
    model = mpec.Model(m, parameters=[m.a, m.b], moments={"a": m.a / size, "b": m.b / size})
    result = mpec.estimate(model, {"a": 2, "b": -1}, method=method)
    np.testing.assert_allclose(estimates(result) / size, expected, atol=1e-5)
    assert len(result.binding) == (limit not in ("slack", "equal"))
    mpec.audit_estimate(result).assert_passed()


@pytest.mark.parametrize("unit", UNITS)
def test_a_start_on_a_hilltop_is_left(unit):
    m = pyo.ConcreteModel()
    m.b = pyo.Var(initialize=0)
    result = mpec.estimate(
        mpec.Model(m, parameters=[m.b], moments={"v": (unit * m.b) ** 2}), {"v": 4}
    )
    assert abs(result["b"]) * unit == pytest.approx(2)


@pytest.mark.parametrize("size", UNITS)
def test_stability_binds_at_the_same_place(size):
    m = pyo.ConcreteModel()
    m.push, m.x = pyo.Var(initialize=0), pyo.Var(initialize=-3 * size)
    m.drift = pyo.Constraint(expr=m.x == m.push + 2 * size * pyo.tanh(m.x / size))
    motion = mpec.LawOfMotion(m.x, m.drift)
    model = mpec.Model(m, parameters=[m.push], moments={"x": m.x}, motion=motion)
    result = mpec.estimate(model, {"x": -0.3 * size})
    assert result.stability_binds
    assert result["x"] / size == pytest.approx(brentq(lambda x: 2 / np.cosh(x) ** 2 - 0.95, -3, 0))


@pytest.mark.parametrize("unit", UNITS)
def test_many_starts_tell_two_optima_apart(unit):
    m = pyo.ConcreteModel()
    m.b = pyo.Var(initialize=0.2 / unit)
    model = mpec.Model(m, parameters=[m.b], moments={"v": (unit * m.b) ** 2})
    table = mpec.Estimator(model, {"v": 4}).multistart(6, spread=4).table
    assert sorted(table["b"] * unit) == pytest.approx([-2, 2])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("target", [1.0, np.inf, np.nan])
@pytest.mark.parametrize(
    "rule",
    [lambda m: pyo.log(-m.size), lambda m: np.inf * m.size, lambda m: pyo.sqrt(m.size - 1.5)],
)
def test_a_moment_with_no_weight_drops_out(rule, target, method):
    targets = prices(2, 1.4) | {"odd": target}
    variances = {"price.1": 0.01, "price.2": 0.02}
    result = mpec.estimate(
        market(odd=rule),
        targets,
        weights={"price": 1, "odd": 0},
        covariance=variances,
        method=method,
    )
    plain = mpec.estimate(market(), prices(2, 1.4), covariance=variances)
    np.testing.assert_allclose(result.parameters, plain.parameters, rtol=1e-4)
    np.testing.assert_equal(result.moments["data"]["odd"], target)
    assert not result.zero_targets
    if not np.isfinite(target):
        assert result.mean_gap == pytest.approx(plain.mean_gap, abs=1e-6)
    mpec.audit_estimate(result).assert_passed()


@pytest.mark.parametrize("weights", ["relative", {"price": 1}])
def test_a_target_with_weight_must_be_finite(weights):
    with pytest.raises(InputError, match=r"The target of 'price\.2' is inf"):
        mpec.estimate(market(), {"price.1": 1, "price.2": np.inf}, weights=weights)


@pytest.mark.parametrize(
    ("moments", "targets", "truth"),
    [
        (lambda a, b: (b * pyo.exp(a), a), (0, 2), (2, 0)),
        (lambda a, b: (b * pyo.exp(a), a), (0, 1), (1, 0)),
        (lambda a, b: (b * a / (1 + b), a / (1 + b)), (0, 3), (3, 0)),
        (lambda a, b: (b - a, a), (0, 2), (2, 2)),
        *[
            (lambda a, b: (pyo.exp(b) - a, a), (small, 2), (2, np.log(2 + small)))
            for small in (1e-7, 1e-9, 1e-17)
        ],
    ],
)
def test_a_target_at_or_near_zero_is_no_sign_of_small_units(moments, targets, truth):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=0.5), pyo.Var(initialize=0.5)
    model = mpec.Model(
        m, parameters=[m.a, m.b], moments=dict(zip("gh", moments(m.a, m.b), strict=True))
    )
    result = mpec.estimate(model, dict(zip("gh", targets, strict=True)))
    assert (result["a"], result["b"]) == pytest.approx(truth, abs=1e-8)
    assert not result.identification().weak
    mpec.audit_estimate(result).assert_passed()
