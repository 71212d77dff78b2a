from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpec
from mpec.equilibrium.system import System
from mpec.models.trade import Economy, TradeModel
from tests.algebra.differences import central_difference
from tests.models.trade import reference
from tests.models.trade.worlds import NONHOMOTHETIC, VARIANTS, economy, tariffs, world


def solved(given):
    mpec.solve(model := TradeModel(given))
    return model


@pytest.mark.parametrize("name", VARIANTS)
def test_the_model_agrees_with_an_iterative_solver(name):
    w = VARIANTS[name]
    model, found = solved(economy(w)), reference.solve(w)
    assert model.flows() == pytest.approx(found.flows, rel=1e-8, abs=0)
    for ours, theirs in {
        "wage": "wage",
        "price": "price",
        "workers": "people",
        "real_income": "real",
    }.items():
        assert model.values(ours) == pytest.approx(getattr(found, theirs), rel=1e-8)
    totals = model.evaluated_totals()
    assert totals["trade_share"] == pytest.approx(reference.trade_share(w, found))
    assert totals["welfare"] == pytest.approx(
        np.average(found.welfare[:3], weights=w.registered[:3])
    )
    moved = (found.moves * w.registered)[~np.eye(5, dtype=bool)].sum()
    assert totals["migrants_between"] == pytest.approx(moved)


def test_zero_flows_and_empty_sectors_stay_zero_in_an_experiment():
    model = solved(economy(VARIANTS["zeros"]))
    closed = model.flows() == 0
    result = mpec.Baseline(model).run(mpec.Change(scale={"trade_cost": 0.8}))
    with result.loaded(model):
        assert ((model.flows() == 0) == closed).all() and closed.sum() == 26
        assert model.values("sales")[2, 1] == 0
    assert (model.values("trade_cost") == model.economy.trade_cost).all()
    assert mpec.audit_solution(model, deep=True).passed


def frictionless(technology, people, beta, theta, **more):
    return Economy(
        regions=["a", "b", "c", "x", "y"],
        sectors=["all"],
        home=["a", "b", "c"],
        labour_share=beta,
        input_share=1 - beta,
        final_share=1,
        trade_elasticity=theta,
        productivity=technology[:, None] ** (1 / theta),
        registered=people,
        **more,
    )


FIVE = st.lists(st.floats(0.2, 5), min_size=5, max_size=5).map(np.array)


@settings(max_examples=10)
@given(FIVE, FIVE, st.floats(0.2, 1), st.floats(2, 9))
def test_frictionless_trade_gives_equations_33_and_34(technology, people, beta, theta):
    model = solved(frictionless(technology, people, beta, theta, migration_weight=np.eye(5)))
    capacity = (technology * people ** (theta * beta)) ** (1 / (1 + beta * theta))
    shares, flows = capacity / capacity.sum(), model.flows()[..., 0]
    assert flows / flows.sum(axis=1, keepdims=True) == pytest.approx(np.tile(shares, (5, 1)))
    assert model.evaluated_totals()["trade_share"] == pytest.approx(100 * shares[3:].sum() / beta)


@settings(max_examples=10)
@given(FIVE, FIVE, st.floats(0.2, 1), st.floats(2, 9), st.floats(0.5, 4))
def test_free_migration_gives_equation_35(technology, people, beta, theta, kappa):
    model = solved(frictionless(technology, people, beta, theta, migration_elasticity=kappa))
    pull = technology[:3] ** (kappa / (1 + kappa + beta * theta))
    assert model.values("workers")[:3] == pytest.approx(pull / pull.sum() * people[:3].sum())


@settings(max_examples=5)
@given(st.integers(0, 1000), st.floats(0.01, 100))
def test_the_numeraire_changes_nothing_real(seed, unit):
    given = economy(world(seed, capital=0.3, land=0.1, tariff=tariffs(seed), **NONHOMOTHETIC))
    one, other = solved(given), solved(replace(given, world_gdp=unit))
    assert one.evaluated_totals() == pytest.approx(other.evaluated_totals())


def test_derivatives_are_exact():
    w = world(capital=0.3, land=0.1, housing_share=0.1, tariff=tariffs(), **NONHOMOTHETIC)
    model = solved(economy(w))
    system = System(model, list(model.parameters)[::7])
    point = system.present_point() + np.random.default_rng(0).normal(0, 0.02, len(system.leaves))
    slopes = central_difference(lambda x: system.at(x).values, point)
    assert system.at(point).jacobian.toarray() == pytest.approx(slopes, abs=1e-6)
    weights = np.random.default_rng(1).normal(size=len(slopes))
    curvature = central_difference(lambda x: weights @ system.at(x).jacobian, point)
    assert system.at(point).hessian(weights).toarray() == pytest.approx(curvature, abs=1e-5)


def test_deficits_that_do_not_add_up_are_caught_by_walras_law():
    with pytest.raises(mpec.SolveError, match="deficits add up to zero"):
        solved(replace(economy(world()), deficit=[0.1, 0, 0, 0, 0]))


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"labour_share": 0.1}, "At North, food, the cost shares do not add up"),
        ({"final_share": 0.5}, "At North, the final shares"),
        ({"trade_weight": [1, 1, 0]}, "At North, care, the good is needed"),
        ({"registered": [1, 1, 0, 1, 1]}, "At West, the registered is no positive"),
        ({"tariff": np.zeros(7)}, r"tariff must fit the shape \(5, 5, 3\)"),
    ],
)
def test_an_impossible_economy_is_refused(change, complaint):
    with pytest.raises(mpec.InputError, match=complaint):
        replace(economy(world()), **change)
