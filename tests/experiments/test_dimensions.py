"""Outcomes with several indices come back with a column for each."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import mpec
from mpec.equilibrium.dimensions import Dimensions, time_of
from tests.experiments.towns_over_time import TOWNS, stock, stocks

ROWS = [[year, town] for year in (8, 9, 10, 11) for town in TOWNS]


@pytest.fixture(scope="module")
def estimate():
    return mpec.estimate(stocks(), {"first": 2.0}, covariance={"first": 0.01})


@pytest.fixture(scope="module")
def baseline(estimate):
    m = estimate.local.system.model.pyomo
    shifted = {key: 1 + m.stock[key] for key in m.stock}
    return mpec.Baseline(estimate, {"stock": m.stock, "shifted": shifted, "total": m.total})


def test_a_solution_has_a_column_for_each_index_with_the_years_in_order(estimate):
    for result in (mpec.solve(stocks()), estimate, pickle.loads(pickle.dumps(estimate))):
        table = result.tidy("stock")
        assert list(table) == ["year", "town", "stock"]
        assert table[["year", "town"]].to_numpy().tolist() == ROWS
        assert np.allclose(table["stock"], stock(table["year"]))
    assert estimate["stock"][9, "Washington, DC"] == pytest.approx(stock(9))


def test_other_sets_and_unknown_names_are_refused(estimate, baseline):
    for result in (estimate, baseline.run()):
        with pytest.raises(mpec.InputError, match="by year, town, but 'total' is by year"):
            result.tidy("stock", "total")
        with pytest.raises(mpec.InputError, match="Did you mean 'stock'"):
            result.tidy("stok")


def test_an_experiment_has_its_intervals_by_year_and_town(baseline):
    result = baseline.run(mpec.Change(scale={"inflow": 2}))
    table = result.tidy("stock", "shifted")
    assert table[["year", "town"]].to_numpy().tolist() == ROWS
    before = stock(table["year"])
    assert np.allclose(table["shifted_pct"], 100 * before / (1 + before))
    error = 100 * (before / 2) / (1 + before) ** 2 * 0.1
    assert np.allclose(table["shifted_pct_upper"] - table["shifted_pct"], 1.959964 * error)
    assert result.places.loc["9,Washington, DC", "stock"] == pytest.approx(2 * stock(9))
    assert result.tidy("total")["year"].tolist() == [8, 9, 10, 11]


def test_a_sweep_and_a_decomposition_are_tidy_too(baseline):
    swept = baseline.sweep("rate", [1, 3]).tidy("stock")
    assert list(swept)[:3] == ["rate", "year", "town"] and len(swept) == 24
    assert np.allclose(swept["stock"], stock(swept["year"], swept["rate"]))
    causes = {"a": mpec.Change(scale={"rate": 2}), "b": mpec.Change(scale={"inflow": 3})}
    parts = baseline.decompose(causes).tidy("stock")
    assert list(parts)[:5] == ["year", "town", "name", "method", "part"]
    shapley = parts.query("method == 'shapley' and part == 'a'")
    assert len(shapley) == 12 and np.allclose(shapley["pct"], 200)


def test_indices_are_named_after_their_sets():
    m = pyo.ConcreteModel()
    m.J, m.T = pyo.Set(initialize=["a", "b"]), pyo.RangeSet(3)
    m.routes = pyo.Set(initialize=[("a", "b")])
    m.open = pyo.Set(within=m.J * m.T, initialize=[("a", 1)])
    sets = {
        ("J", "J_2", "T"): (m.J, m.J, m.T),
        ("routes_1", "routes_2", "T"): (m.routes, m.T),
        ("J", "T"): (m.open,),
        ("T", "index_2"): (m.T, ["x", "y"]),
        ("id",): ([1, 2],),
    }
    for number, (names, each) in enumerate(sets.items()):
        m.add_component(f"x{number}", family := pyo.Var(*each, dense=True))
        assert Dimensions.of(family).names == names


def test_years_that_are_text_become_numbers_and_codes_stay_text():
    m = pyo.ConcreteModel()
    m.code, m.year = pyo.Set(initialize=["20", "03"]), pyo.Set(initialize=["10", "9"])
    m.x = pyo.Var(m.code, m.year, initialize=0)
    m.given = pyo.Constraint(m.code, m.year, rule=lambda m, i, t: m.x[i, t] == int(t))
    table = mpec.solve(m).tidy("x")
    assert table["code"].tolist() == ["20", "20", "03", "03"]
    assert table["year"].tolist() == table["x"].round().tolist() == [9, 10, 9, 10]


@pytest.mark.parametrize(
    ("levels", "time"),
    [
        ({"J": range(9), "T": range(3)}, "T"),
        ({"T": "ab", "sector": range(3)}, None),
        ({"town": "ab", "quarter": ["2001Q1", "2001Q2"]}, "quarter"),
        ({"town": "ab", "step": range(9)}, "step"),
        ({"J": range(9), "K": range(9)}, None),
    ],
)
def test_time_is_known_by_its_name_or_as_the_only_numbers(levels, time):
    assert time_of(pd.MultiIndex.from_product(map(list, levels.values()), names=levels)) == time


def test_two_members_with_one_id_are_refused():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([("a,b", "c"), ("a", "b,c")], initialize=0)
    m.given = pyo.Constraint(m.x.index_set(), rule=lambda m, i, j: m.x[i, j] == len(i))
    model = mpec.Model(m)
    assert np.allclose(mpec.solve(model).tidy("x")["x"], [3, 1])
    with pytest.raises(mpec.ModelError, match="have the id 'a,b,c'"):
        mpec.Baseline(model)
