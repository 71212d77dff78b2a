"""What must hold in any economy of cities."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mpec
from mpec.models.cities import Economy, World, build
from tests.models.cities.economies import VALUES, random_case

CASES = st.builds(random_case, st.integers(0, 999), st.integers(2, 6), st.booleans(), st.booleans())
few = settings(max_examples=6)


def outcomes(economy, values):
    solution = mpec.solve(build(economy, values))
    names = ("population", "stay_rate", "wage", "price_n", "price_t")
    return pd.DataFrame({name: solution[name] for name in names}), solution.stability.eigenvalue


def assert_same(first, second):
    pd.testing.assert_frame_equal(first[0], second[0], check_like=True, rtol=1e-9, atol=0)
    assert first[1] == pytest.approx(second[1], abs=1e-9)


def test_identical_cities_stay_identical():
    cities = list("abcde")
    economy = Economy(pd.Series(1e6, cities), pd.DataFrame(1.3, cities, cities))
    table, _ = outcomes(economy, VALUES)
    odds = np.exp(-VALUES["migration_cost"] * 1.3 / VALUES["taste_scale"])
    np.testing.assert_allclose(table["population"], 0.2, rtol=1e-12)
    np.testing.assert_allclose(table["wage"], 1, rtol=1e-12)
    np.testing.assert_allclose(table["stay_rate"], 1 / (1 + 4 * odds), rtol=1e-12)


@few
@given(CASES)
def test_populations_sum_to_the_total(case):
    assert outcomes(case.economy, case.values)[0]["population"].sum() == pytest.approx(1, abs=1e-11)


@few
@given(CASES, st.integers(0, 999))
def test_the_order_of_places_in_each_table_changes_nothing(case, seed):
    economy, random = case.economy, np.random.default_rng(seed)

    def shuffled(table):
        return None if table is None else table.sample(frac=1, random_state=random)

    reordered = replace(
        economy,
        population=shuffled(economy.population),
        costs=shuffled(shuffled(economy.costs).T).T,
        entrepreneur_share=shuffled(economy.entrepreneur_share),
    )
    assert_same(outcomes(reordered, case.values), outcomes(economy, case.values))


@few
@given(CASES, st.permutations(["北京", "St. Louis", "St", "a,b", "007", "x[1]", "O'Hare"]))
def test_the_names_of_places_change_nothing(case, labels):
    economy = case.economy
    new = dict(zip(economy.places, labels, strict=False))
    shares = economy.entrepreneur_share
    renamed = Economy(
        economy.population.rename(new),
        economy.costs.rename(index=new, columns=new),
        new[economy.numeraire],
        economy.world and World(new[economy.world.id], economy.world.population),
        None if shares is None else shares.rename(new),
    )
    values = {
        name: {new[place]: v for place, v in value.items()} if isinstance(value, dict) else value
        for name, value in case.values.items()
    }
    table, eigenvalue = outcomes(economy, case.values)
    assert_same(outcomes(renamed, values), (table.rename(new), eigenvalue))


@few
@given(CASES)
def test_the_numeraire_only_scales_wages_and_prices(case):
    other = [place for place in case.economy.places if place != case.economy.numeraire][-1]
    table, eigenvalue = outcomes(case.economy, case.values)
    table[["wage", "price_n", "price_t"]] /= table.loc[other, "wage"]
    assert_same(outcomes(replace(case.economy, numeraire=other), case.values), (table, eigenvalue))


def test_a_fixed_cost_too_low_for_the_closed_forms_is_not_trusted():
    case = random_case(0, 3)
    everyone_operates = (5.3 - 5) / 5 * VALUES["entry_cost"]
    mpec.solve(build(case.economy, VALUES | {"fixed_cost": 1.01 * everyone_operates}))
    with pytest.raises(mpec.errors.SolveError, match=r"interior_cutoff_n.*Raise fixed_cost"):
        mpec.solve(build(case.economy, VALUES | {"fixed_cost": 0.99 * everyone_operates}))
