"""A barrier and a productivity for each of 279 places, from flows that NumPy simulated."""

from dataclasses import replace

import numpy as np
import pandas as pd

import mpec
from mpec.models.cities import build
from mpec.models.cities.equations import migrants
from tests.models.cities import reference
from tests.models.cities.economies import VALUES, random_case

PLACES, PERSONS = 279, 10**8


def test_each_place_s_barrier_and_productivity_are_recovered_within_their_errors():
    case, random = random_case(0, PLACES), np.random.default_rng(1)
    cities, values = case.economy.cities, VALUES | {"migration_cost": 0.15}
    barrier, productivity = random.uniform(0.8, 1.3, PLACES), random.uniform(0.9, 1.1, PLACES)
    # Flows tell only relative productivities.
    productivity[0] = 1
    truth = replace(case.parameters, **values, barrier=barrier, productivity=productivity)
    state = reference.solve(case.data, truth)
    utility = state.real_wage - truth.congestion * state.population**truth.congestion_elasticity
    appeal = state.setting.ease * np.exp(utility / truth.taste_scale)[:, None]
    asked = (PERSONS * state.setting.initial).astype(int)
    counts = random.multinomial(asked, (appeal / appeal.sum(axis=0)).T).T
    pairs = pd.MultiIndex.from_product([cities, cities], names=["destination", "origin"])

    result = mpec.estimate(
        build(case.economy, values),
        likelihood=mpec.Multinomial(migrants, pd.Series(counts.ravel(), pairs), within="origin"),
        free=["barrier", "productivity"],
        fixed=[*values, "productivity.0"],
    )
    found, true = result.parameters, np.append(barrier, productivity[1:])
    misses = (found["estimate"] - true) / found["std_error"]
    assert result.stable
    assert len(found) == 2 * PLACES - 1
    assert misses.abs().max() < 4.5
    assert 0.85 < misses.std() < 1.15
    for name, values in {"barrier": barrier, "productivity": productivity}.items():
        assert np.corrcoef(result[name][cities], values)[0, 1] > 0.99
