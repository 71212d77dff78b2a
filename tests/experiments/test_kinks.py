"""Experiments on models with complementarity pairs."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.mpec import Complementarity, complements

import mpec
from mpec import Change
from tests.equilibrium.markets import geography, idle_firms, planned, spatial_prices


def baseline(model, *arguments, **options):
    mpec.solve(model)
    return mpec.Baseline(model, *arguments, **options)


def assert_planned(result, model, before, after):
    assert result["price"].to_numpy() == pytest.approx(after[0], abs=1e-9)
    assert result["flow"].to_numpy() == pytest.approx(after[1], abs=1e-8)
    names = np.array([pair.name for pair in model.pyomo.route.values()])
    assert list(result.switched.index) == list(names[(before[1] > 0) != (after[1] > 0)])


@settings(max_examples=12)
@given(st.integers(3, 8), st.integers(0, 1000), st.floats(0.1, 60), st.floats(0.1, 60))
def test_a_change_in_freight_ends_at_the_quadratic_programs_solution(count, seed, old, new):
    model = spatial_prices(data := geography(count, seed), old, within=pyo.NonNegativeReals)
    result = baseline(model).run(Change(set={"freight": new}))
    assert_planned(result, model, planned(data, old), planned(data, new))


@pytest.mark.parametrize("seed", range(2))
def test_other_data_lead_through_ties_at_which_flows_shift_at_once(seed):
    old, new = geography(6, seed), geography(6, seed + 10)
    result = baseline(model := spatial_prices(old)).run(Change(data=spatial_prices(new)))
    assert_planned(result, model, planned(old, 3), planned(new, 3))


@pytest.mark.parametrize(("power", "capacity"), [(1.2, None), (1.5, None), (1.5, 2), (3, 2)])
@pytest.mark.parametrize("size", [0.5, 40])
def test_firms_enter_leave_and_fill_their_capacity(power, capacity, size):
    model = idle_firms([1, 2, 4, 9], power, capacity)
    result = baseline(model).run(Change(set={"size": size}))
    expected = mpec.solve(model, {"size": size})["output"]
    assert result["output"].to_numpy() == pytest.approx(expected, abs=1e-9)


def test_the_notes_say_which_pairs_switched_and_how():
    start = baseline(idle_firms([1, 2, 4, 9], 2, 2))
    assert start.run(Change(set={"size": 10.1})).notes == ()
    result = start.run(Change(set={"size": 17}))
    assert result.notes == (
        "2 pairs switched: supply[2] (output[2] reaches its upper limit), "
        "supply[3] (output[3] leaves its lower limit).",
    )
    assert result.switched.loc["supply[3]"].tolist() == ["lower", "equation"]
    assert start.sweep("size", [10.1, 17]).notes == (f"At size = 17, {result.notes[0]}",)


def floored_price():
    """Demand is a − p and supply is p, with a floor of 2 under the price."""
    m = pyo.ConcreteModel()
    m.a, m.floor = pyo.Var(initialize=6), pyo.Param(initialize=2, mutable=True)
    m.price = pyo.Var(initialize=1)
    m.market = Complementarity(expr=complements(m.price >= m.floor, m.price >= m.a - m.price))
    return mpec.Model(m, parameters=[m.a])


@pytest.mark.parametrize(("a", "floor"), [(4, 2), (6, 3), (6, 5), (1, 2)])
def test_a_path_may_end_or_start_at_a_kink_and_may_move_a_limit(a, floor):
    model = floored_price()
    result = baseline(model).run(Change(set={"a": a, "floor": floor}))
    assert result["price"] == pytest.approx(max(a / 2, floor))
    result.load(model)
    for other in (0, 20):
        further = mpec.Baseline(model).run(Change(set={"a": other}))
        assert further["price"] == pytest.approx(max(other / 2, floor))


def test_intervals_hold_the_active_set_and_say_so():
    model = floored_price()
    covariance = pd.DataFrame([[0.01]], ["a"], ["a"])
    start = baseline(model, {"price": model.pyomo.price}, covariance=covariance)
    result = start.run(Change(set={"floor": 5}))
    # The price after is the floor, so only the baseline's a / 2 varies.
    assert result.totals.loc["price", "change_upper"] == pytest.approx(2 + 1.959964 * 0.05)
    assert any("hold the active set" in note for note in result.notes)


def test_the_best_policy_may_be_at_a_kink():
    model = floored_price()
    m = model.pyomo
    result = baseline(model, {"gain": m.a - 4 * m.price}).optimise("gain", {"a": (0, 10)})
    assert result["a"] == pytest.approx(4, abs=1e-3)


def test_a_pair_can_be_freed_to_hold_its_variable():
    result = baseline(floored_price()).run(Change(set={"a": 20}, hold={"price": "market"}))
    assert result["price"] == pytest.approx(3)


def test_a_branch_that_turns_back_at_a_kink_is_a_fold():
    """At a > 0 the solutions include x = 0. They meet another at a = 0, and both end."""
    m = pyo.ConcreteModel()
    m.a, m.x = pyo.Var(initialize=1), pyo.Var(initialize=0)
    m.pair = Complementarity(expr=complements(m.x >= 0, m.a - m.x + m.x**2 / 9 >= 0))
    with pytest.raises(mpec.SolveError, match=r"50.0% of the way.*'pair' would switch") as caught:
        baseline(mpec.Model(m, parameters=[m.a])).run(Change(set={"a": -1}))
    assert caught.value.result.status == "fold"


def merit_order(demand, unit=1):
    """Three plants serve a given demand, each at a constant cost up to its capacity."""
    m = pyo.ConcreteModel()
    costs, capacities = [10, 20, 50], [30 * unit, 40 * unit, np.inf]
    m.demand, m.price = pyo.Var(initialize=demand * unit), pyo.Var(initialize=1)
    m.output = pyo.Var(range(3), initialize=0)
    m.dispatch = Complementarity(
        range(3),
        rule=lambda m, i: complements(
            pyo.inequality(0, m.output[i], capacities[i]), costs[i] - m.price
        ),
    )
    m.market = pyo.Constraint(expr=sum(m.output.values()) == m.demand)
    return mpec.Model(m, parameters=[m.demand])


@pytest.mark.parametrize("unit", [1e-4, 1, 1e6])
@pytest.mark.parametrize(("old", "new", "price"), [(20, 100, 50), (100, 20, 10), (29, 5000, 50)])
def test_a_price_steps_along_the_merit_order(old, new, price, unit):
    result = baseline(merit_order(old, unit)).run(Change(set={"demand": new * unit}))
    assert result["price"] == pytest.approx(price)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e6])
def test_a_distant_solution_beyond_a_kink_is_not_on_the_branch(unit):
    m = pyo.ConcreteModel()
    m.a, m.x = pyo.Var(initialize=1), pyo.Var(initialize=0)
    share = m.x / unit
    m.pair = Complementarity(expr=complements(pyo.inequality(0, m.x, unit), m.a - 2 * share))
    with pytest.raises(mpec.SolveError, match=r"50.0% of the way"):
        baseline(mpec.Model(m, parameters=[m.a])).run(Change(set={"a": -1}))


def test_a_note_names_the_unknown_that_meets_a_limit_and_not_the_parameter():
    m = pyo.ConcreteModel()
    m.floor, m.wage = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.market = Complementarity(expr=complements(m.wage >= m.floor, m.wage >= 4 - m.wage))
    result = baseline(mpec.Model(m, parameters=[m.floor])).run(Change(set={"floor": 3}))
    assert result.notes == ("1 pair switched: market (wage reaches its lower limit).",)


def test_a_limit_that_becomes_infinite_is_refused_with_a_remedy_that_works():
    start = baseline(idle_firms([1, 2, 4, 9], 2, 2))
    with pytest.raises(mpec.InputError, match="Make it a number too large to bind"):
        start.run(Change(data=idle_firms([1, 2, 4, 9], 2, np.inf)))
    expected = mpec.solve(idle_firms([1, 2, 4, 9], 2, np.inf))["output"]
    result = start.run(Change(data=idle_firms([1, 2, 4, 9], 2, 1000)))
    assert result["output"].to_numpy() == pytest.approx(expected)


def test_a_sweep_goes_on_from_the_very_demand_at_which_the_price_steps():
    model = merit_order(20)
    table = baseline(model, {"price": model.pyomo.price}).sweep("demand", [30, 50, 70, 100]).table
    assert table.loc[[50, 100], "price"].tolist() == pytest.approx([20, 50])
    assert table["status"].tolist() == ["invalid", "converged", "invalid", "converged"]
    assert table.loc[[30, 70], "price"].isna().all()


def test_data_that_are_no_model_are_refused():
    with pytest.raises(mpec.InputError, match=r"are a ConcreteModel. Give an mpec.Model"):
        baseline(merit_order(20)).run(Change(data=merit_order(30).pyomo))
