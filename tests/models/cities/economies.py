"""Seeded random economies, each stated for mpec and for the NumPy reference."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpec.models.cities import Economy, World
from tests.models.cities import reference

# A stable economy in which a tenth or so of the people move.
VALUES = {
    "taste_scale": 0.03,
    "migration_cost": 0.12,
    "trade_cost": 1.8,
    "entry_cost": 2.5,
    "congestion": 0.5,
    "congestion_elasticity": 2.0,
}


@dataclass(frozen=True)
class Case:
    economy: Economy
    values: dict
    data: reference.Data
    parameters: reference.Parameters


def random_case(seed, size, world=False, varied=False):
    """`varied` adds entrepreneur shares, productivities and a fixed cost of its own."""
    random = np.random.default_rng(seed)
    cities = [str(number) for number in range(size)]
    places = cities + ["abroad"] * world
    population = 1e6 * random.lognormal(0, 0.7, size)
    sites = random.uniform(size=(len(places), 2))
    # Not symmetric, so that an origin taken for a destination shows.
    costs = 1 + np.linalg.norm(sites[:, None] - sites, axis=2) * random.uniform(
        0.4, 0.8, (len(places), len(places))
    )
    abroad = 4 * population.sum() if world else None
    shares = random.uniform(0.02, 0.04, size) if varied else None

    scalars = VALUES | ({"border_cost": 1.2, "world_efficiency": 0.4} if world else {})
    arrays = {"barrier": random.uniform(0.9, 1.2, size)}
    if varied:
        scalars |= {"fixed_cost": 0.9, "substitution": 5.5, "nontradable_consumption": 0.55}
        arrays["productivity"] = random.uniform(0.9, 1.1, len(places))
    by_place = {name: dict(zip(places, row.tolist(), strict=False)) for name, row in arrays.items()}
    economy = Economy(
        pd.Series(population, cities),
        pd.DataFrame(costs, places, places),
        numeraire="1",
        world=World("abroad", abroad) if world else None,
        entrepreneur_share=pd.Series(shares, cities) if varied else None,
    )
    data = reference.Data(population, costs, abroad, shares, numeraire=1)
    return Case(economy, scalars | by_place, data, reference.Parameters(**scalars, **arrays))
