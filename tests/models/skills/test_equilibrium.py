"""The equilibrium and its experiments, against the firm's own problem and a NumPy solver."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpec
from mpec.models.skills.data import Options, Regions
from mpec.models.skills.equations import equilibrium, model_of
from mpec.models.skills.outcomes import market_tables
from tests.models.skills import reference
from tests.models.skills.reference import INDUSTRIES, TYPES, columns

GIVEN = {"human_capital": "coefficients"}
SPENDING = dict(zip(INDUSTRIES, (0.3, 0.7), strict=True))
REGIONS = reference.country(regions=4)[0]
A, W = columns(REGIONS, "frequency"), columns(REGIONS.fillna(1), "wage")


def wages_in(places):
    return places[[f"wage.{each}" for each in TYPES]].to_numpy()


def one_region(a, w, industry):
    table = pd.DataFrame(reference.wide(frequency=a[None], wage=w[None]), ["here"])
    model = model_of(equilibrium(Regions(table), pd.Series({"all": 1.0}), Options()))
    skill = dict(zip(TYPES[:-1], industry.m, strict=False))
    model.set_parameters(
        {"technology": industry.theta, "match_tail": industry.k, "human_capital": skill}
    )
    return model


@settings(max_examples=10)
@given(st.floats(0.5, 1.4), st.floats(1.3, 2.5), st.integers(0, 999))
def test_no_other_hiring_standards_are_cheaper(theta, k, seed):
    a, w, m = np.random.default_rng(seed).uniform(0.5, 1, (3, 3))
    a, industry = a / a.sum(), reference.Industry(theta, k, m / m[-1])
    model = one_region(a, w, industry)
    model.pyomo.search_cost = 0.05
    cost = np.exp(mpec.solve(model)["log_cost"].item())
    least, hired = reference.cheapest_team(a, w, industry, f=0.05)
    assert cost == pytest.approx(least, rel=1e-9)
    shares = market_tables(model.pyomo)["hiring"]
    assert shares["worker_share"].to_numpy() == pytest.approx(hired, abs=1e-5)
    assert shares["wage_share"].to_numpy() == pytest.approx(hired * w / (hired @ w), abs=1e-5)


@settings(max_examples=5)
@given(st.integers(-30, 30))
def test_the_cost_is_in_proportion_to_the_currency(power):
    industry, unit = reference.Industry(1.45, 3.0, np.array([0.5, 0.7, 1])), 10.0**power
    found = mpec.solve(one_region(A[1], W[1] * unit, industry))["log_cost"].item()
    assert np.exp(found) / unit == pytest.approx(reference.hiring(A[1], W[1], industry)[0])


def test_the_papers_markets_clear_at_the_wages_that_iteration_finds(saved, industries):
    run = saved(GIVEN | {"wages": "clearing"}, regions=REGIONS, industries=industries)
    result = mpec.solve_run(run)
    mean_wage = result.solution["income"] * (
        industries["spending"] @ industries["labour_elasticity"]
    )
    wages = reference.clearing_wages(A, SPENDING, mean_wage)
    assert wages_in(result.places) == pytest.approx(np.where(A > 0, wages, np.nan), nan_ok=True)
    for name, industry in INDUSTRIES.items():
        cost = reference.hiring(A, wages, industry)[0]
        density = cost**-industry.labour
        density /= np.average(density, weights=REGIONS["population"])
        assert result.places[f"unit_cost.{name}"].to_numpy() == pytest.approx(cost)
        assert result.places[f"firm_density.{name}"].to_numpy() == pytest.approx(density)


@pytest.fixture(scope="module")
def folder(saved, industries):
    run = saved(GIVEN, regions=REGIONS, industries=industries)
    mpec.solve_run(run, out := run.path.with_name("out"))
    return out


def doubled():
    a = A.copy()
    a[2, 0] *= 2
    return a


@pytest.mark.parametrize(
    ("name", "overrides", "supply"),
    [
        ("education", {"options": {"region": "002", "type": "low"}}, doubled()),
        ("mine", {"scale": {"supply.002,low": 2}}, doubled()),
        ("equal-mix", {}, (A > 0) * np.average(A, axis=0, weights=REGIONS["population"])),
    ],
)
def test_a_new_mix_moves_wages_costs_and_firms(folder, name, overrides, supply):
    places = mpec.run_experiment(folder, name, overrides=overrides).tables["places.csv"]
    a = supply / supply.sum(axis=1, keepdims=True)
    demand = np.divide(A * W, reference.paid(A, W, SPENDING), out=np.ones(A.shape), where=A > 0)
    wages = reference.clearing_wages(a, SPENDING, (A * W).sum(axis=1), demand)
    places = places.loc[REGIONS["id"]]
    assert wages_in(places) == pytest.approx(np.where(A > 0, wages, np.nan), nan_ok=True)

    wood = INDUSTRIES["Wood"]
    before, after = reference.hiring(A, W, wood)[0], reference.hiring(a, wages, wood)[0]
    change = places["unit_cost.Wood_pct"].to_numpy()
    assert change == pytest.approx(100 * (after / before - 1), abs=1e-6)
    assert abs(change[2]) > 1
    density = after**-wood.labour / np.average(after**-wood.labour, weights=REGIONS["population"])
    assert places["firm_density.Wood"].to_numpy() == pytest.approx(density)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": "000", "type": "middle"}, "000 has no workers of the type middle"),
        ({"region": "Atlantis"}, "options.region is 'Atlantis'"),
        ({"type": "hihg"}, "Did you mean 'high'"),
        ({"factor": 0}, "options.factor is 0"),
    ],
)
def test_an_impossible_experiment_is_refused(folder, options, message):
    with pytest.raises(mpec.InputError, match=message):
        mpec.run_experiment(folder, "education", overrides={"options": options})


def test_by_default_each_industry_hires_the_average_regions_mix(built, industries):
    study, _ = built(regions=REGIONS[1:], industries=industries)
    mpec.solve(study.model)
    for _, shares in study.tables()["hiring"]["worker_share"].groupby("industry"):
        gaps = np.log(shares.to_numpy().reshape(-1, 3) / A[1:])
        assert np.ptp(gaps.mean(axis=0)) == pytest.approx(0, abs=1e-10)
