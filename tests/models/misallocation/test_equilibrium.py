import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpec
from mpec.models.misallocation.economy import Frictions
from mpec.models.misallocation.equations import equilibrium_model
from mpec.study.parts.calibration import exact_start
from tests.models.misallocation import reference
from tests.models.misallocation.economies import STRONG, TYPICAL, even, uneven

REGIMES = ["none", "production", "markets"]
COMPARED = ["wage", "price_index", "spending", "entrants", "population"]
GIVEN = {"trade_cost": 1.2, "migration_cost": 6.0, "entry_cost": 0.7}


def solved(economy, **parameters):
    model = equilibrium_model(economy)
    solution = mpec.solve(model, GIVEN | parameters)
    return model, pd.DataFrame({name: solution[name] for name in [*COMPARED, "income"]})


def measured_productivity(frictions, beta):
    """Of one place in equilibrium: real output over the inputs to production and the varieties."""
    model, table = solved(even(1, frictions, beta))
    wage, price, spending, firms, people, income = table.iloc[0]
    entry = firms * GIVEN["entry_cost"] * pyo.value(model.pyomo.bundle_cost["P0"])
    labour = people - beta * entry / wage
    materials = (spending - income * people - (1 - beta) * entry) / price
    return spending / price / (labour**beta * materials ** (1 - beta) * firms ** (1 / 5))


@pytest.mark.parametrize("regime", REGIMES)
def test_the_equilibrium_is_that_of_appendix_b(regime):
    economy = uneven(fixed_costs=regime)
    model, ours = solved(economy)
    start = ours[COMPARED] * np.random.default_rng(0).uniform(0.97, 1.03, (4, 5))
    theirs = reference.equilibrium(economy, model.parameter_values(), start)
    # Only the rounding of the cutoffs' corner separates the two.
    assert ours[COMPARED].to_numpy() == pytest.approx(
        theirs[COMPARED], rel=1e-9 if regime == "none" else 1e-5
    )
    audit = mpec.audit_solution(model, deep=True)
    assert audit.passed and {x.name: x.passed for x in audit.findings}["derivatives"] is True


@pytest.mark.parametrize("regime", REGIMES[1:])
def test_fixed_costs_deter_entry_and_vanish_smoothly(regime):
    free = solved(uneven())[1]
    assert (solved(uneven(fixed_costs=regime))[1]["entrants"] < 0.95 * free["entrants"]).all()
    nearly = solved(uneven(fixed_costs=regime), fixed_cost=1e-9)[1]
    assert nearly.to_numpy() == pytest.approx(free.to_numpy(), rel=1e-6)


@pytest.mark.parametrize("discretisation", ["matched", "paper"])
def test_with_no_wedges_it_is_krugmans_economy(discretisation):
    beta, people, theta = 0.37, 2000, 8
    table = solved(even(3, Frictions(theta), discretisation=discretisation))[1]
    spending, openness = people / beta, 1 + 2 * 1.2**-5
    unit = beta**-beta * (1 - beta) ** (beta - 1)
    supply = spending / (6 * 0.7) * openness * 1.2**-5 * theta / (theta - 5) * unit**-6
    price = supply ** (1 / (1 - 6 * beta))
    firms = spending / (6 * 0.7 * unit * price ** (1 - beta))
    assert table.to_numpy() == pytest.approx(
        np.tile([1, price, spending, firms, people, 1], (3, 1))
    )


@pytest.mark.parametrize("wedges", [(0.2, 0, 0), (0, 0.7, 0), (0.15, 0.6, 0.3)])
def test_hsieh_and_klenows_loss_holds_for_wedges_independent_of_productivity(wedges):
    (output, labour, kendall), beta = wedges, 0.4
    frictions = Frictions(8, output, labour, 0, 0, kendall, -0.3, 0.2)
    covariance = np.sin(np.pi / 2 * kendall) * output * labour
    of_tfpr = output**2 + beta**2 * labour**2 - 2 * beta * covariance
    loss = 6 / 2 * of_tfpr + beta * (1 - beta) / 2 * labour**2
    ratio = measured_productivity(frictions, beta) / measured_productivity(Frictions(8), beta)
    assert -np.log(ratio) == pytest.approx(loss, rel=1e-8)
    assert frictions.efficiency(6, beta) == pytest.approx(ratio, rel=1e-8)


def test_and_fails_for_wedges_that_depend_on_a_pareto_productivity():
    frictions = Frictions(7, 0.2, output_correlation=-0.5)
    ratio = measured_productivity(frictions, 0.4) / measured_productivity(Frictions(7), 0.4)
    assert frictions.efficiency(6, 0.4) == pytest.approx(ratio, rel=1e-8)
    assert -np.log(ratio) > 1.2 * 6 / 2 * 0.2**2


@pytest.mark.parametrize("regime", REGIMES)
def test_one_mpec_recovers_every_calibrated_parameter(regime):
    economy, random = uneven(4, fixed_costs=regime), np.random.default_rng(1)
    truth = GIVEN | {
        f"{name}.{place}": random.uniform(0.85, 1.15)
        for name in ("productivity", "amenity")
        for place in economy.places.index[1:]
    }
    model, _ = solved(economy, **truth)
    targets = {name: pyo.value(moment) for name, moment in model.moments.items()}
    fresh = equilibrium_model(economy)
    if regime != "none":  # As a run starts. The search from afar is slow, and is tried once.
        exact_start(fresh, {}, targets)
    found = mpec.estimate(fresh, targets, weights="relative")
    assert found.parameters["estimate"].to_dict() == pytest.approx(truth, rel=1e-7)
    assert found.max_residual < 1e-8 and found.optimality.solved and found.stable


@settings(max_examples=3)
@given(st.integers(0, 10_000))
def test_people_are_conserved_and_the_numeraire_is_immaterial(seed):
    economy = uneven(seed=seed)
    model, table = solved(economy)
    assert table["population"].sum() == pytest.approx(economy.places["population"].sum() / 1e3)
    m = model.pyomo
    m.wage["P0"].unfix()
    m.wage["P2"].fix(3.0)
    again = mpec.solve(model)
    real_wage = table["wage"] / table["price_index"]
    assert list(again["wage"] / again["price_index"]) == pytest.approx(list(real_wage))


def test_a_tail_with_no_mean_is_raised_and_reported():
    economy = even(2, TYPICAL._replace(tail=2.5))
    assert economy.bounded["P0"].tail == 6
    assert "In 2 of 2 places" in economy.notes()[0] and not even(2, TYPICAL).notes()


@pytest.mark.parametrize(
    ("frictions", "beta", "complaint"),
    [
        (TYPICAL, 0.15, "labour share of P0"),
        (STRONG._replace(output_mean=0.8), 0.37, "P0 are so subsidised"),
        (Frictions(8, 0.1, 0.1, 0.8, 0.8, -0.8), 0.37, "three correlations of P0"),
    ],
)
def test_an_economy_with_no_equilibrium_is_refused(frictions, beta, complaint):
    with pytest.raises(mpec.InputError, match=complaint):
        equilibrium_model(even(1, frictions, beta))
