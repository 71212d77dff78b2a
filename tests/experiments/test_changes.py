"""Changes, sweeps, decompositions and optima agree with closed forms."""

from itertools import permutations

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.base.var import VarData

import mpec
from mpec import Change
from mpec.algebra import lowering
from tests.experiments import markets
from tests.experiments.markets import percent, prices, revenue

CAPACITY = {"capacity": "building"}


@pytest.fixture(scope="module")
def baseline():
    return markets.baseline()


def test_an_empty_experiment_changes_nothing(baseline):
    for change in (Change(), Change(scale={"income": 1}, hold=CAPACITY)):
        result = baseline.run(change)
        assert result.places["price_pct"].to_numpy() == pytest.approx(0, abs=1e-13)
        assert result.audit.passed


def test_parameters_and_mutable_data_are_set_scaled_and_added_to(baseline):
    result = baseline.run(Change(set={"elasticity": 3}, scale={"income": 4}, add={"tax": 0.3}))
    after = {"elasticity": 3, "income": 4.8, "tax": 0.4}
    assert result.places["price"].to_numpy() == pytest.approx(prices(**after))
    assert result.places["price_pct"].to_numpy() == pytest.approx(
        percent(prices(**after), prices())
    )
    assert result.totals.loc["revenue", "change"] == pytest.approx(revenue(**after) - revenue())
    assert result.changed["value"].to_dict() == pytest.approx(after)
    assert result["price"].to_numpy() == pytest.approx(prices(**after))


def test_a_held_variable_stays_or_goes_where_it_is_put(baseline):
    result = baseline.run(Change(set={"income": 3}, hold=CAPACITY))
    assert result.places["price"].to_numpy() == pytest.approx(prices(income=3, capacity=1.2**0.5))
    one = baseline.run(Change(set={"capacity.west": 7}, hold={"capacity.west": "building"}))
    assert one.places["price"].tolist() == pytest.approx([prices()[0], prices(capacity=7)[1]])


def test_other_data_may_list_their_places_in_another_order(baseline):
    other = markets.model({"west": 1.0, "east": 30.0})
    other.set_parameters({"elasticity": 9})
    result = baseline.run(Change(data=other, set={"tax": 0.2}))
    expected = prices(tax=0.2, sizes={"east": 30, "west": 1})
    assert result.places["price"].to_numpy() == pytest.approx(expected)
    assert other.parameter_values()["elasticity"] == 9


def test_other_data_that_were_edited_since_the_last_run_are_read_again(baseline):
    other = markets.model()
    for tax in (0.2, 0.6):
        other.pyomo.tax = tax
        result = baseline.run(Change(data=other))
        assert result.places["price"].to_numpy() == pytest.approx(prices(tax=tax))


def test_equations_and_bounds_of_other_data_that_were_edited_are_read_again(baseline):
    m = (other := markets.model()).pyomo
    baseline.run(change := Change(data=other))
    for town in m.towns:
        m.building[town].set_value(m.capacity[town] == 3)
    assert baseline.run(change).places["price"].to_numpy() == pytest.approx(prices(capacity=3))
    m.revenue.set_value(m.capacity["east"])
    assert baseline.run(change).totals.loc["revenue", "value"] == pytest.approx(3)
    m.capacity["east"].setub(2)
    with pytest.raises(mpec.SolveError, match="bound"):
        baseline.run(change)


def test_outcomes_are_never_read_from_the_baseline_in_place_of_other_data():
    mpec.solve(model := markets.model())
    m, change = model.pyomo, Change(data=markets.model(sizes := {"east": 30, "west": 1}))
    named = mpec.Baseline(model, lambda _: {"price": m.price, "revenue": m.revenue})
    result = named.run(change)
    assert result.places["price"].to_numpy() == pytest.approx(prices(sizes=sizes))
    assert result.totals.loc["revenue", "value"] == pytest.approx(revenue(sizes=sizes))
    for outcomes in (lambda _: {"x": 2 * m.price["east"]}, {"x": {"east": 2 * m.price["east"]}}):
        with pytest.raises(mpec.InputError, match="as a function of the Pyomo model"):
            mpec.Baseline(model, outcomes).run(change)
    m.tax = 0.5
    with pytest.raises(mpec.InputError, match="the baseline's own Pyomo model"):
        named.run(Change(data=model))


def test_a_number_that_other_data_alter_is_changed_from_its_value_in_them(baseline):
    (other := markets.model()).pyomo.tax = 0.3
    result = baseline.run(Change(data=other, scale={"tax": 2}))
    assert result.places["price"].to_numpy() == pytest.approx(prices(tax=0.6))


def test_an_experiment_lends_the_model_its_values_for_a_block():
    mpec.solve(model := markets.model())
    m, result = model.pyomo, mpec.Baseline(model).run(Change(set={"tax": 0.5, "income": 2}))
    with result.loaded(model):
        assert pyo.value(m.revenue) == pytest.approx(revenue(income=2, tax=0.5))
    assert (m.tax.value, m.income.value) == (0.1, 1.2)
    assert pyo.value(m.revenue) == pytest.approx(revenue())


@settings(max_examples=15)
@given(st.floats(0.05, 20), st.floats(-0.5, 2))
def test_a_shock_and_its_reverse_return_to_the_baseline(factor, tax):
    mpec.solve(model := markets.model())
    mpec.Baseline(model).run(Change(scale={"income": factor}, add={"tax": tax})).load(model)
    back = mpec.Baseline(model).run(Change(scale={"income": 1 / factor}, add={"tax": -tax}))
    assert back.places["price"].to_numpy() == pytest.approx(prices(), rel=1e-10)


def test_the_model_and_the_baseline_leave_each_other_alone():
    mpec.solve(model := markets.model())
    baseline = mpec.Baseline(model)
    model.pyomo.tax = 0.7
    mpec.solve(model, {"elasticity": 4})
    result = baseline.run(Change(set={"income": 2}, hold=CAPACITY))
    assert result.places["price"].to_numpy() == pytest.approx(prices(income=2, capacity=1.2**0.5))
    assert model.pyomo.price["east"].value == pytest.approx(prices(elasticity=4, tax=0.7)[0])
    assert mpec.audit_solution(model).passed
    assert model.pyomo.building["east"].active


def test_a_sweep_gives_each_value_in_order(baseline):
    swept = baseline.sweep("tax", [0.5, 0, 0.2, -0.2], Change(set={"elasticity": 2}))
    expected = [revenue(tax=tax, elasticity=2) for tax in (-0.2, 0, 0.2, 0.5)]
    assert swept.table["revenue"].tolist() == pytest.approx(expected, abs=1e-12)
    assert swept.places.loc[(0.5, "west"), "price"] == pytest.approx(prices(2, tax=0.5)[1])
    scaled = baseline.sweep("income", [0.5, 2], scale=True).table
    assert scaled["revenue"].tolist() == pytest.approx([revenue(0.6), revenue(2.4)])


def test_shapley_values_are_the_mean_over_every_order(baseline):
    values = {"income": 3.0, "tax": 0.5, "elasticity": 0.5}
    found = baseline.decompose({name: Change(set={name: v}) for name, v in values.items()})
    parts = found.totals["change"]["revenue"]

    def worth(names):
        return revenue(**{name: values[name] for name in names}) - revenue()

    for name in values:
        orders = [order[: order.index(name)] for order in permutations(values)]
        mean = np.mean([worth([*before, name]) - worth(before) for before in orders])
        assert parts["shapley", name] == pytest.approx(mean)
        assert parts["one at a time", name] == pytest.approx(worth([name]))
    rest = worth(values) - sum(worth([name]) for name in values)
    assert parts["one at a time", "interaction"] == pytest.approx(rest)
    assert parts["shapley", "total"] == pytest.approx(found.whole.totals["change"]["revenue"])


def test_a_channel_is_what_holding_it_takes_away(baseline):
    found = baseline.decompose(change=Change(set={"income": 3}), channels={"building": CAPACITY})
    direct = percent(prices(income=3, capacity=1.2**0.5), prices())[0]
    parts = found.places["pct"].sort_index()["east", "price", "shapley"]
    assert parts["direct"] == pytest.approx(direct)
    assert parts["building"] == pytest.approx(percent(prices(income=3), prices())[0] - direct)


def test_the_optimum_is_the_top_of_the_laffer_curve(baseline):
    # Revenue is t (1 + t)^(−2e/(1 + e)), which peaks at t = (1 + e)/(e − 1).
    best = baseline.optimise("revenue", {"tax": (0, 20)})
    assert best.changed.loc["tax", "value"] == pytest.approx(5)
    assert best.objective == pytest.approx(revenue(tax=5))
    assert best.optimality.solved
    held = baseline.optimise("revenue", {"tax": (0.5, 2), "income": (1, 3)})
    assert held.changed["value"].to_dict() == pytest.approx({"tax": 2, "income": 3})
    assert "The best tax is at a bound of the search." in held.notes
    least = baseline.optimise("price.east", {"income": (0.3, 2)}, maximise=False)
    assert least.objective == pytest.approx(prices(income=0.3)[0])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda b: b.run(Change(set={"incme": 2})), "Did you mean 'income'"),
        (lambda b: b.run(Change(set={"price": 2})), "Hold it too"),
        (lambda b: b.run(Change(set={"income": 0})), "puts income at 0, but it must be positive"),
        (lambda b: b.run(Change(set={"tax": "high"})), "Give a finite number"),
        (lambda b: b.run(Change(hold="capacity")), "some constraint must give way"),
        (lambda b: b.run(Change(hold={"price": "building.east"})), "3 equations in 2 unknowns"),
        (lambda b: b.run(Change(hold="income")), "no need to hold it"),
        (lambda b: b.run(Change(data=markets.model({"east": 1}))), "same places"),
        (lambda b: b.run({"tax": 1}), "is no change"),
        (lambda b: b.sweep("tax", []), "1 to 1000 values"),
        (lambda b: b.sweep("tax", [1], Change(set={"tax": 2})), "both changed and swept"),
        (lambda b: b.decompose({"total": Change()}), "a name of its own"),
        (lambda b: b.decompose({str(n): Change(set={"tax": n}) for n in (1, 2)}), "two values"),
        (lambda b: b.decompose({str(n): Change() for n in range(20)}), "1,048,576 equilibria"),
        (lambda b: b.optimise("revenu", {"tax": (0, 1)}), "Did you mean 'revenue'"),
        (lambda b: b.optimise("revenue", {"tax": (1, None)}), "a lower and a higher number"),
        (lambda b: mpec.Baseline(markets.model()), "Solve the model first"),
    ],
)
def test_a_bad_experiment_is_refused(baseline, ask, message):
    with pytest.raises(mpec.InputError, match=message):
        ask(baseline)


@pytest.mark.parametrize("unit", [1e-20, 1e-10, 1, 1e10])
@pytest.mark.parametrize("error", [2e-16, 1e-12])
def test_a_baseline_that_is_only_rounding_has_no_percentage(unit, error):
    m = pyo.ConcreteModel()
    m.a = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var([0, 1], initialize={0: 1 + error, 1: 1})
    m.gap, m.rate = pyo.Var(initialize=unit * (m.x[0].value - 1)), pyo.Var(initialize=1e-18)
    m.small = pyo.Var(initialize=unit)
    m.rules = pyo.ConstraintList()
    m.rules.add(m.x[0] ** 3 == m.a)
    m.rules.add(m.x[1] ** 3 == 1)
    m.rules.add(m.gap == unit * (m.x[0] - m.x[1]))
    m.rules.add(pyo.log(1 + m.rate) == 0.3 * m.rate + 0.01 * (m.a - 1))
    m.rules.add(m.small == unit * m.a)
    zeros = {"gap": m.gap, "ratio": pyo.log(m.x[0] / m.x[1]), "rate": m.rate}
    baseline = mpec.Baseline(mpec.Model(m), zeros | {"small": m.small, "scaled": unit * m.x[0]})
    found = baseline.run(Change(set={"a": 8})).totals["pct"]
    assert found[list(zeros)].isna().all()
    assert found[["small", "scaled"]].tolist() == pytest.approx([700, 100])


def test_changes_and_holds_share_one_lowering_and_flip_no_flag_in_the_model(monkeypatch):
    m, read = (model := markets.model()).pyomo, []
    sides = lowering._sides

    def forbidden(member, *_, **__):
        raise AssertionError(f"{member.name} was activated, deactivated, fixed or freed.")

    # Lowering takes the sides of each constraint once.
    monkeypatch.setattr(lowering, "_sides", lambda each: read.append(each) or sides(each))
    for name in ("activate", "deactivate"):
        monkeypatch.setattr(type(m.building["east"]), name, forbidden)
    monkeypatch.setattr(VarData, "fixed", property(VarData.fixed.fget, forbidden))
    for name in ("fix", "unfix"):
        monkeypatch.setattr(VarData, name, forbidden)

    mpec.solve(model)
    baseline = mpec.Baseline(model, {"price": m.price, "revenue": m.revenue})
    taxed = baseline.run(Change(set={"tax": 0.4}))
    held = baseline.run(Change(set={"income": 3}, hold=CAPACITY))
    baseline.run(Change(set={"capacity.west": 7}, hold={"capacity.west": "building"}))
    baseline.sweep("elasticity", [1, 2])
    baseline.decompose({"tax": Change(add={"tax": 0.1})}, channels={"building": CAPACITY})
    baseline.optimise("revenue", {"tax": (0, 20)})
    assert len(read) == len(m.building) + len(m.clearing)
    assert taxed["price"].to_numpy() == pytest.approx(prices(tax=0.4))
    assert held["price"].to_numpy() == pytest.approx(prices(income=3, capacity=1.2**0.5))


@pytest.mark.parametrize("use", ["bound", "abs"])
def test_a_param_that_cannot_vary_is_named_and_can_be_changed_as_data(use):
    def model(floor):
        m = pyo.ConcreteModel()
        m.floor = pyo.Param(initialize=floor, mutable=True)
        m.x = pyo.Var(initialize=5, bounds=(m.floor if use == "bound" else None, None))
        m.rule = pyo.Constraint(expr=m.x == 3 + (abs(m.floor) if use == "abs" else m.floor))
        return mpec.Model(m)

    mpec.solve(before := model(1.0))
    baseline = mpec.Baseline(before, lambda m: {"x": m.x})
    with pytest.raises(mpec.ModelError, match=r"varies floor along a path.*as `data`"):
        baseline.run(mpec.Change(set={"floor": 2}))
    assert baseline.run(mpec.Change(data=model(2.0)))["x"] == pytest.approx(5)
