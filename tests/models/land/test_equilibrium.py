"""The equilibrium against firms and workers drawn one by one, and against closed forms."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import mpec
from mpec.models.land import outcomes
from mpec.models.land.economy import LAND_MARKETS
from mpec.models.land.equations import POLICIES
from mpec.models.land.experiments import FIXED_PRICES
from mpec.models.land.outcomes import parts_by_rank
from tests.models.land import reference
from tests.models.land.economies import (
    CONSTANTS,
    FOUR_CLASSES,
    ONE_CLASS,
    SECTORS,
    TRUTH,
    baseline,
    solved,
)

NO_WEDGES = mpec.Change(set=dict.fromkeys(POLICIES, 0.0))
SIGMA = CONSTANTS.elasticity


@pytest.fixture(scope="module")
def cities():
    return baseline(*solved(FOUR_CLASSES))


@pytest.mark.parametrize(
    ("land_wedge", "migration_cost", "land_market"),
    [
        (1, 1.5, "fixed"),
        (0.5, 1.1, "fixed"),
        (0, 1, "fixed"),
        (0, 1, "unlimited"),
        (0, 1, "shared"),
    ],
)
def test_every_market_clears_for_firms_and_workers_who_choose_one_by_one(
    cities, land_wedge, migration_cost, land_market
):
    reform = {"land_wedge": land_wedge, "migration_cost": migration_cost}
    result = cities.run(mpec.Change(set=reform | LAND_MARKETS[land_market]))
    got = {name: np.asarray(result[name]) for name in set(result.variables["name"])}
    eta, b, people = CONSTANTS.goods_share, CONSTANTS.housing_land_share, got["population"]
    goods_price = np.prod((got["price"] / SECTORS["spending_share"]) ** SECTORS["spending_share"])

    used, subsidies = 0, 0
    for number, (sector, shares) in enumerate(SECTORS.iterrows()):
        sold = shares["spending_share"] * got["spending"]
        market = got | {"price": got["price"][number], "revenue": sold}
        each = reference.firms_at(
            TRUTH.loc[sector], shares, CONSTANTS, FOUR_CLASSES, market, land_wedge
        )
        own, rate = (
            each * got["entrants"][number],
            got["subsidy"] * shares["land_share"] * (SIGMA - 1),
        )
        assert own["revenue"].sum() == pytest.approx(sold, rel=0.004)
        assert (1 + rate) * each["profit"].sum() == pytest.approx(goods_price, rel=0.004)
        used, subsidies = used + own, subsidies + rate * own["profit"].sum()
        bundle = np.prod(each[["capital", "labour", "land"]].sum() ** shares.to_numpy()[:3])
        made = CONSTANTS.trade_cost * sold / market["price"]
        productivity = made / bundle / got["entrants"][number] ** (SIGMA / (SIGMA - 1))
        assert result.totals["value"][f"productivity.{sector}"] == pytest.approx(
            productivity, 0.004
        )

    wages = got["wage"] @ people
    income = got["wage"] * (wages + got["capital_rent"] + used["taxes"].sum()) / wages
    housing = (1 - eta) * income * people
    builders = (1 - b) * housing / got["wage"]
    assert used["capital"].sum() == pytest.approx(1, rel=0.004)
    assert list(used["labour"] + builders) == pytest.approx(people, rel=0.015)
    stock, for_housing = got["cities"] * got["industrial_land"], got["cities"]
    if land_market == "fixed":
        assert list(used["land"]) == pytest.approx(stock, rel=0.015)
    else:  # Housing has what it demands at the firms' rent.
        for_housing = b * housing / got["land_rent"]
        shared = (stock - used["land"].to_numpy()) * (land_market == "shared")
        assert for_housing == pytest.approx(got["cities"] + shared, rel=0.015)
        assert abs(used["land"] / stock - 1).max() > 0.1
    assert subsidies == pytest.approx(used["land_bill"].sum() + b * housing.sum(), rel=0.004)

    house = for_housing**b * (builders / (1 - b)) ** (1 - b) / people
    utility = (income / goods_price) ** eta * (house / (1 - eta)) ** (1 - eta)
    arrivals, welfare = reference.workers_at(
        utility, got["born"], migration_cost, CONSTANTS.migration_elasticity
    )
    assert arrivals == pytest.approx(people, rel=0.005)
    assert list(result.places["welfare"]) == pytest.approx(welfare, rel=0.003)
    assert result.places["cities_pct"].abs().max() < 1e-10
    if land_market == "fixed":
        assert (result.places["size_pct"].abs().max() > 1) == (land_wedge < 1)


def test_the_cut_in_costs_is_that_of_firms_who_choose_again_at_the_same_prices(cities):
    cut = cities.run(mpec.Change(set={"land_wedge": 0}, hold=FIXED_PRICES))
    same = cities.run()
    market = {name: np.asarray(same[name]) for name in set(same.variables["name"])}
    fall = 0
    for sector, shares in SECTORS.iterrows():
        given = (
            TRUTH.loc[sector],
            shares,
            CONSTANTS,
            FOUR_CLASSES,
            market | {"price": 1, "revenue": 1},
        )
        new, old = (reference.firms_at(*given, policy)["revenue"].sum() for policy in (0, 1))
        fall += shares["spending_share"] * np.log(new / old) / (SIGMA - 1)
    found = np.log1p(cut.totals["pct"]["national_welfare"] / 100)
    assert found == pytest.approx(CONSTANTS.goods_share * fall, abs=3e-4)


def test_with_no_wedges_each_factor_earns_its_marginal_product_in_every_city():
    model, economy = solved(FOUR_CLASSES)
    baseline(model, economy).run(NO_WEDGES).load(model)
    m = model.pyomo
    for s, shares in SECTORS.iterrows():
        costs = (SIGMA - 1) / SIGMA * pyo.value(m.revenue[s])
        local = costs * np.array([pyo.value(m.selling[s, j] / m.sold[s]) for j in m.classes])
        for name, price in (("labour", m.wage), ("land", m.land_rent)):
            paid = [pyo.value(m.component(f"{name}_used")[s, j] * price[j]) for j in m.classes]
            assert paid == pytest.approx(shares[f"{name}_share"] * local, rel=1e-7)
        paid = pyo.value(m.capital_used[s] * m.capital_rent)
        assert paid == pytest.approx(shares["capital_share"] * costs, rel=1e-9)


@settings(max_examples=2)
@given(st.floats(0.05, 1.3), st.floats(0.05, 0.6), st.floats(-0.9, 0.9))
def test_in_one_city_the_loss_is_hsieh_and_klenows_and_the_cut_in_costs_has_its_closed_form(
    land, capital, rho
):
    truth = TRUTH.assign(land_spread=land, capital_spread=capital, wedge_correlation=rho)
    start = baseline(*solved(ONE_CLASS, truth))
    efficient = start.run(NO_WEDGES).totals
    land_only = start.run(mpec.Change(set={"land_wedge": 0})).totals
    cut, fall = start.run(mpec.Change(set={"land_wedge": 0}, hold=FIXED_PRICES)).totals, 0
    for sector, shares in SECTORS.iterrows():
        covariance, name = reference.covariance_of(truth.loc[sector]), f"productivity.{sector}"
        tilt, power = (SIGMA - 1) * truth["efficiency_spread"][sector], SIGMA - 1
        best = (np.log(2 * norm.cdf(tilt)) + tilt**2 / 2) / power
        best += power * (covariance[3, 3] + CONSTANTS.match_spread**2) / 2
        before = best - reference.log_normal_loss(covariance, shares, SIGMA)
        expected = [before, before + reference.log_normal_gain(covariance, shares, SIGMA)]
        found = np.log(land_only.loc[name, ["baseline", "value"]].to_numpy(float))
        assert np.log(efficient["value"][name]) == pytest.approx(best, abs=2e-5)
        assert found == pytest.approx(expected, abs=2e-5)
        own = reference.log_normal_cost_cut(covariance, truth["land_mean"][sector], shares, SIGMA)
        fall += shares["spending_share"] * own
    found = np.log1p(cut["pct"]["national_welfare"] / 100)
    assert found == pytest.approx(CONSTANTS.goods_share * fall, abs=2e-5)


def test_a_land_wedge_that_all_firms_share_changes_only_the_rent(cities):
    result = cities.run(mpec.Change(add={"land_mean": np.log(2)}))
    assert result.places["real_land_rent_pct"].to_numpy() == pytest.approx(-50)
    assert result.totals["pct"].to_numpy() == pytest.approx(0, abs=1e-7)


def test_a_shared_market_clears_though_firms_at_first_want_more_land_than_there_is():
    model, economy = solved(ONE_CLASS, TRUTH.assign(land_mean=8.0))
    reform = mpec.Change(set={"land_wedge": 0} | LAND_MARKETS["shared"])
    assert baseline(model, economy).run(reform).totals["pct"]["national_welfare"] > 0


@given(st.lists(st.integers(1, 9), min_size=2, max_size=6))
def test_groups_by_rank_are_those_of_cities_listed_one_by_one(counts):
    counts, sizes = 100 * np.array(counts), 2.0 ** np.arange(len(counts))
    listed = np.repeat(sizes, counts)
    people = parts_by_rank(counts, outcomes.QUINTILES) @ (counts * sizes)
    assert people == pytest.approx(listed.reshape(5, -1).sum(axis=1))
    top = outcomes.top_shares(pd.Series(counts), pd.Series(counts * sizes))["people_in_top_5"]
    assert top == pytest.approx(100 * listed[-len(listed) // 20 :].sum() / listed.sum())


def test_the_distribution_of_gains_is_by_quintile_of_the_baseline_cities():
    before = pd.DataFrame(
        {"cities": [7, 3], "born": [0.4, 0.6], "population": [0.4, 0.6], "welfare": [1.0, 2]}
    ).assign(real_income=[1.0, 2])
    after = before.assign(welfare=[1.1, 2], population=[0.5, 0.5], real_income=[1.0, 3])
    found = outcomes.distribution(before, after)
    mixed = 100 * (0.1 * 0.4 / 7) / (0.4 / 7 + 2 * 0.6 / 3)
    assert [found[f"welfare_q{n}_pct"] for n in range(1, 6)] == pytest.approx([10] * 3 + [mixed, 0])
    assert found["population_q1_pct"] == pytest.approx(25)
    # The largest quarter of the cities are five in six of the second class.
    assert found["people_in_top_25_change"] == pytest.approx(100 * (0.5 - 0.6) * 5 / 6)
    assert found["theil"] == pytest.approx(0.25 * np.log(0.5) + 0.75 * np.log(1.5))
