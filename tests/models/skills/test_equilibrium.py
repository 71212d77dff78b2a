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
from tests.models.skills.reference import INDUSTRIES, PERMITS, TYPES, columns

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
    result = mpec.run_experiment(folder, name, overrides=overrides)
    assert name == "mine" or "its mean wage cannot move" in " ".join(result.notes)
    places = result.tables["places.csv"]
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


def test_the_mean_wage_moves_only_with_trade_and_as_iteration_finds(folder):
    options = {"region": "002", "type": "low", "trade_elasticity": 3}
    tables = mpec.run_experiment(folder, "closures", overrides={"options": options}).tables
    fixed, traded = (tables[f"places-{each}.csv"].loc[REGIONS["id"]] for each in ("paper", "trade"))
    before = fixed.filter(like="_baseline").to_numpy()
    assert traded.filter(like="_baseline").to_numpy() == pytest.approx(before, nan_ok=True)
    assert fixed["mean_wage_pct"].to_numpy() == pytest.approx(0, abs=1e-8)

    a, people = doubled() / doubled().sum(axis=1, keepdims=True), REGIONS["population"].to_numpy()
    wages, sales = reference.trading_wages(A, W, a, SPENDING, people, 3)
    assert wages_in(traded) == pytest.approx(np.where(A > 0, wages, np.nan), nan_ok=True)
    firms = sales["Wood"] / reference.hiring(a, wages, INDUSTRIES["Wood"])[0] ** 0.25
    density = firms / np.average(firms, weights=people)
    assert traded["firm_density.Wood"].to_numpy() == pytest.approx(density)
    assert people @ traded["mean_wage"] == pytest.approx(people @ (A * W).sum(axis=1))
    rise = 100 * (a[2] @ wages[2] / (A[2] @ W[2]) - 1)
    assert abs(rise) > 1
    assert list(tables["closures.csv"].loc["mean_wage_pct"]) == pytest.approx([0, rise], abs=1e-6)


@pytest.mark.parametrize("wages", ["exact", "clearing"])
def test_with_one_industry_trade_gives_the_closed_forms_mean_wage(built, industries, wages):
    regions, x, elasticity = REGIONS[1:], INDUSTRIES["Wood"], 5
    options = GIVEN | {"trade_elasticity": elasticity, "wages": wages}
    study, _ = built(options, regions=regions, industries=industries[1:])
    mpec.solve(study.model)
    change = mpec.Change(scale={"supply.002,high": 3})
    places = mpec.Baseline(study.model, study.places).run(change).places
    a, w = A[1:], places[[f"wage.{each}_baseline" for each in TYPES]].to_numpy()
    new = a * [[1, 1, 1], [1, 1, 3], [1, 1, 1]]
    new /= new.sum(axis=1, keepdims=True)
    # Relative wages follow the mix, and a fixed wage bill would set their level.
    fixed = w * (new / a) ** (x.theta - 1)
    fixed *= ((a * w).sum(axis=1) / (new * fixed).sum(axis=1))[:, None]
    saving = reference.hiring(a, w, x)[0] / reference.hiring(new, fixed, x)[0]
    rise = saving ** (elasticity * x.labour / (1 + elasticity * x.labour))
    rise /= np.average(rise, weights=regions["population"] * (a * w).sum(axis=1))
    assert places["mean_wage_pct"].to_numpy() == pytest.approx(100 * (rise - 1))


def test_a_regions_control_shifts_the_human_capital_of_given_industries(built, industries):
    # Equation 4.1 has kθ/β times the effect on log human capital.
    scales = [[x.k * x.theta / (x.theta + x.k - x.k * x.theta)] for x in INDUSTRIES.values()]
    given = industries.assign(**reference.wide(skill_coefficient_permits=scales * PERMITS))
    study, _ = built(GIVEN | {"region_controls": ["permits"]}, regions=REGIONS, industries=given)
    costs = np.exp(mpec.solve(study.model)["log_cost"].to_numpy()).reshape(2, -1)
    shift = columns(REGIONS, "permits") * PERMITS
    expected = [reference.hiring(A, W, x, shift)[0] for x in INDUSTRIES.values()]
    assert costs == pytest.approx(np.array(expected))


def test_industries_that_are_not_the_papers_are_not_compared_with_it(folder):
    with pytest.raises(mpec.InputError, match="has 0 of the paper's, and a comparison needs 3"):
        mpec.run_experiment(folder, "paper")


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
