"""Bad data and parameters are refused with a message that names them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mpec
from mpec.errors import InputError
from mpec.models.cities import Economy, World, build

CITIES = ["Ash", "Bay", "Cove"]
POPULATION = pd.Series([3e6, 2e6, 1e6], CITIES)
COSTS = pd.DataFrame(1.2, CITIES, CITIES)
ECONOMY = Economy(POPULATION, COSTS)


def with_cost(cost):
    costs = COSTS.copy()
    costs.loc["Bay", "Cove"] = cost
    return costs


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"population": POPULATION[:1]}, "at least two cities"),
        ({"population": POPULATION.rename({"Cove": "Ash"})}, "Ash is listed twice"),
        ({"population": POPULATION * [1, 0, 1]}, "population of Bay is 0"),
        ({"population": POPULATION * [1, 1, np.nan]}, "population of Cove is nan"),
        ({"numeraire": "cove"}, "Did you mean 'Cove'"),
        ({"world": World("Bay", 1e9)}, "Bay is listed twice"),
        ({"world": World("Rest", -1)}, "population of Rest is -1"),
        ({"world": World("Rest", 1e9)}, "cost from Rest to Ash"),
        ({"entrepreneur_share": pd.Series(0.1, CITIES[:2])}, "entrepreneur share of Cove"),
        ({"costs": with_cost(np.nan)}, "cost from Cove to Bay is nan"),
        ({"costs": with_cost(0)}, "cost from Cove to Bay is 0"),
    ],
)
def test_bad_data_is_named(change, message):
    with pytest.raises(InputError, match=message):
        replace(ECONOMY, **change)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"trade_costs": 2}, "Did you mean 'trade_cost'"),
        ({"barrier": {"Bey": 2}}, "Did you mean 'barrier.Bay'"),
        ({"barrier": {"Bay": 2}, "barrier.Bay": 3}, "given twice"),
        ({"border_cost": 2}, "no parameter 'border_cost'"),
        ({"taste_scale": 0}, "'taste_scale' is 0, but must be positive"),
        ({"taste_scale": np.nan}, "'taste_scale' has no value"),
        ({"taste_scale": "small"}, "'taste_scale' is 'small'"),
        ({"fixed_cost": -1}, "'fixed_cost' is -1"),
        ({"labour_share_n": 1.2}, "'labour_share_n' is 1.2, outside its bounds"),
        ({"labour_share_t": 0}, "labour_share_t is 0"),
        ({"nontradable_consumption": 1}, "strictly between 0 and 1"),
        ({"substitution": 1}, "must be above 1"),
        ({"productivity_tail": 5}, "Raise θ or lower ε"),
    ],
)
def test_a_bad_parameter_is_named(values, message):
    with pytest.raises(InputError, match=message):
        build(ECONOMY, values)


def test_a_tail_too_fat_is_refused_after_building_too():
    # B and the default fixed cost are then both negative, which could pass for a solution.
    with pytest.raises((InputError, mpec.errors.SolveError)):
        mpec.solve(build(ECONOMY), {"productivity_tail": 4.5})
