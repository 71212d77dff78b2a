"""A percentage may be of another expression, and has a caution if its base says little."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mpec
from mpec import Change, Relative
from tests.experiments import markets
from tests.experiments.markets import percent, prices, revenue
from tests.experiments.test_intervals import CAPACITY, CASES, COVARIANCE, NAMES, half_width

DRAWS = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (5, 2)), columns=NAMES)


def relative(**options):
    mpec.solve(model := markets.model())
    m = model.pyomo
    outcomes = {"price": Relative(m.price, m.capacity), "revenue": Relative(m.revenue, m.income)}
    return mpec.Baseline(model, outcomes, **options)


def share(after):
    return lambda e, y: 100 * (after(e, y) - revenue(y, elasticity=e)) / y


@pytest.mark.parametrize("case", CASES)
def test_the_base_is_the_baselines_and_has_its_error(case):
    change, after = CASES[case]
    total = relative(covariance=COVARIANCE).run(change).totals.loc["revenue"]
    assert total[["baseline", "pct"]].tolist() == pytest.approx([revenue(), share(after)(1.5, 1.2)])
    assert total["pct_upper"] - total["pct"] == half_width(share(after))


def test_each_draw_has_its_own_base():
    change, after = CASES["set"]
    total = relative(draws=DRAWS, level=0.8, pool=mpec.Pool(1)).run(change).totals.loc["revenue"]
    expected = np.quantile([share(after)(*draw) for draw in DRAWS.to_numpy()], [0.1, 0.9])
    assert total[["pct_lower", "pct_upper"]].tolist() == pytest.approx(expected)


def test_sweeps_parts_and_optima_have_the_same_base():
    baseline, (change, after) = relative(), CASES["set"]
    swept = baseline.sweep("income", [3]).places["price_pct"]
    assert swept.tolist() == pytest.approx(100 * (prices(income=3) - prices()) / 1.2**0.5)
    found = baseline.decompose(change=change, channels={"building": CAPACITY})
    held = share(lambda e, y: revenue(3, capacity=y**0.5))(1.5, 1.2)
    assert found.cases[frozenset()].loc["revenue", "pct"] == pytest.approx(held)
    part = found.totals.loc[("revenue", "shapley", "building"), "pct"]
    assert part == pytest.approx(share(after)(1.5, 1.2) - held)
    assert baseline.optimise("revenue", {"tax": (0, 20)}).levels["tax"] == pytest.approx(5)


def test_a_base_needs_the_members_of_its_outcome():
    mpec.solve(model := markets.model())
    with pytest.raises(mpec.InputError, match=r"base of the outcome 'price\[west\]'"):
        mpec.Baseline(model, {"price": Relative(model.pyomo.price, {"east": 1})})


def test_statistics_have_intervals_backwards_too_and_survive_a_pickle():
    found = pickle.loads(pickle.dumps(relative(covariance=COVARIANCE).run(CASES["set"][0])))
    mean = found.statistics(lambda pct: {"mean": pct["price"].mean()}, backwards=True).loc["mean"]

    def due(e, y):
        return 100 * (prices(e, y) - prices(e, 3)).mean() / 3**0.5

    assert mean["value"] == pytest.approx(due(1.5, 1.2))
    assert mean["upper"] - mean["value"] == half_width(due)


def test_the_error_is_carried_through_an_earlier_change():
    def second(**options):
        following = markets.baseline(**options).advance(Change(scale={"elasticity": 5}))[1]
        return following.run(Change(set={"tax": 0.3})).totals.loc["revenue"]

    def due(e, y):
        return percent(revenue(y, 0.3, elasticity=5 * e), revenue(y, elasticity=5 * e))

    total = second(covariance=COVARIANCE)
    assert total["pct"] == pytest.approx(due(1.5, 1.2))
    assert total["pct_upper"] - total["pct"] == half_width(due)
    total = second(draws=DRAWS, level=0.8, pool=mpec.Pool(1))
    expected = np.quantile([due(*draw) for draw in DRAWS.to_numpy()], [0.1, 0.9])
    assert total[["pct_lower", "pct_upper"]].tolist() == pytest.approx(expected)
    with pytest.raises(mpec.InputError, match="cannot give the next baseline"):
        markets.baseline().advance(CASES["hold"][0])


def towns(rents, unit):
    """Utility is a wage less a rent, both as an expression and as an unknown."""
    m = pyo.ConcreteModel()
    m.towns = pyo.Set(initialize=["Ash", "Bay", "Speck"])
    size = {"Ash": unit, "Bay": 2 * unit, "Speck": 1e-6 * unit}
    rent = {i: size[i] * each for i, each in zip(m.towns, rents, strict=True)}
    m.skill, m.tariff = pyo.Param(initialize=1, mutable=True), pyo.Param(initialize=0, mutable=True)
    m.wage, m.utility = pyo.Var(m.towns, initialize=size), pyo.Var(m.towns, initialize=size)
    m.pay = pyo.Constraint(m.towns, rule=lambda m, i: m.wage[i] == m.skill * size[i])
    m.living = pyo.Constraint(m.towns, rule=lambda m, i: m.utility[i] == m.wage[i] - rent[i])
    mpec.solve(model := mpec.Model(m))
    outcomes = {
        "wage": m.wage,
        "unknown": m.utility,
        "expression": {i: (m.wage[i] - rent[i]) / 3 for i in m.towns},
        "gain": Relative(m.utility, m.wage),
        "duty": m.tariff * m.wage["Ash"],
        "steep": (m.wage["Ash"] / unit) ** 60,
        "leavers": 1 - 0.99 * m.wage["Ash"] / unit,
        "debt": {i: -size[i] + 0 * m.wage[i] for i in m.towns},
    }
    return mpec.Baseline(model, outcomes)


REFORM = Change(scale={"skill": 1.001}, set={"tariff": 0.1})


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(("rent", "figure"), [(0.999, "100%"), (1.5, "0.200%")])
def test_a_base_near_zero_or_below_it_has_a_caution(unit, rent, figure):
    baseline = towns([0.5, rent, 0.5], unit)
    (found,) = baseline.run(REFORM).audit.cautions
    assert f"unknown (Bay: {figure}" in found.detail
    assert f"expression (Bay: {figure}" in found.detail
    assert "Ash" not in found.detail
    assert "Bay" in baseline.sweep("skill", [1.001]).cautions[0].detail


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_small_town_a_zero_tariff_and_a_small_share_have_none(unit):
    assert towns([0.5, 0.5, 0.5], unit).run(REFORM).audit.cautions == ()


@pytest.mark.parametrize("method", ["covariance", "draws"])
def test_the_error_of_what_is_backed_out_is_carried_through_too(method):
    m = pyo.ConcreteModel()
    m.elasticity, m.tax = pyo.Var(initialize=1.5), pyo.Param(initialize=0.1, mutable=True)
    m.size, m.price = (pyo.Var(within=pyo.PositiveReals, initialize=1) for _ in range(2))
    m.clearing = pyo.Constraint(expr=m.size == m.price * (m.price * (1 + m.tax)) ** m.elasticity)
    m.observed = pyo.Constraint(expr=m.price == 2)
    inversion = mpec.Inversion(m.size, m.observed)
    mpec.solve(model := mpec.Model(m, parameters=[m.elasticity], inversions=[inversion]))
    errors = {"covariance": COVARIANCE.iloc[:1, :1], "draws": DRAWS[["elasticity"]]}
    baseline = mpec.Baseline(
        model, {"price": m.price}, pool=mpec.Pool(1), **{method: errors[method]}
    )
    found = baseline.advance(Change(set={"tax": 1}))[1].run(Change(set={"tax": 3})).totals.iloc[0]

    def due(e, _=None):
        return 2 * ((1.1 / 4) ** (e / (1 + e)) - (1.1 / 2) ** (e / (1 + e)))

    if method == "covariance":
        assert found["change_upper"] - found["change"] == half_width(due)
    else:
        assert found["change_upper"] == pytest.approx(due(DRAWS["elasticity"]).quantile(0.975))
