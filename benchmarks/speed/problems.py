"""Simulated countries of any size, and the problems that every contestant is given.

Nothing here uses mpec. The targets are the moments of the NumPy reference at a known truth.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import distance_matrix

from tests.models.cities import reference

# The truth of the run `demo`.
SCALARS = {
    "taste_scale": 0.04,
    "migration_cost": 0.2,
    "trade_cost": 2.0,
    "entry_cost": 3.0,
    "congestion": 2.0,
    "congestion_elasticity": 2.0,
    "border_cost": 0.7,
    "world_efficiency": 0.3,
}
FOUR_BARRIERS = (1.2, 1.1, 0.9, 1.0)
# What is estimated beside a barrier for every city, and the moments that pin it down.
OF_TRADE = {
    "entry_cost": "firms",
    "trade_cost": "internal_trade",
    "border_cost": "openness",
    "world_efficiency": "world_size",
}
# An estimate this near the truth has reached it.
RECOVERED = 1e-4

Values = dict[str, float]


@dataclass(frozen=True)
class Problem:
    """Minimise the squares of model / target − 1 over the parameters named in `start`.

    Cities are named by their position from 0, as in `barrier.0` and `inflow_rate.0`.
    """

    data: reference.Data
    truth: Values
    start: Values
    targets: Values

    def error(self, found: Values) -> float:
        """The largest relative distance from the truth."""
        return max(abs(found[name] / self.truth[name] - 1) for name in self.start)


def country(cities: int) -> reference.Data:
    """Sites at random on 1,800 by 1,400 km. The world lies beyond the eastern edge."""
    sites = np.random.default_rng(1).uniform((0, 0), (1800, 1400), (cities, 2))
    kilometres = np.zeros((cities + 1, cities + 1))
    kilometres[:-1, :-1] = distance_matrix(sites, sites)
    kilometres[-1, :-1] = kilometres[:-1, -1] = 3800 - sites[:, 0]
    costs = np.exp(0.05 + 2.5e-4 * kilometres)
    np.fill_diagonal(costs, 1)
    return reference.Data(12e6 * np.arange(1, cities + 1) ** -0.7, costs, 2e9)


def parameters(values: Values, cities: int) -> reference.Parameters:
    barrier = np.array([values.get(f"barrier.{city}", 1.0) for city in range(cities)])
    return reference.Parameters(**{name: values[name] for name in SCALARS}, barrier=barrier)


def few_parameters(cities: int = 279, seed: int = 0, spread: float = 2) -> Problem:
    """The paper's twelve parameters and twenty moments, from within the factor `spread`."""
    truth = SCALARS | {f"barrier.{city}": value for city, value in enumerate(FOUR_BARRIERS)}
    factors = spread ** np.random.default_rng(seed).uniform(-1, 1, len(truth))
    start = dict(zip(truth, (factors * list(truth.values())).tolist(), strict=True))
    data = country(cities)
    return Problem(data, truth, start, moments(data, truth, len(FOUR_BARRIERS)))


def many_parameters(cities: int = 279) -> Problem:
    """A barrier for every city, started at 1, and four parameters of trade, started 20% high."""
    drawn = np.exp(np.random.default_rng(2).normal(0, 0.1, cities)).tolist()
    barriers = {f"barrier.{city}": value for city, value in enumerate(drawn)}
    start = {name: 1.2 * SCALARS[name] for name in OF_TRADE} | dict.fromkeys(barriers, 1.0)
    data, truth = country(cities), SCALARS | barriers
    targets = {
        name: value
        for name, value in moments(data, truth, cities).items()
        if name in OF_TRADE.values() or name.startswith("inflow_rate.")
    }
    return Problem(data, truth, start, targets)


def moments(data: reference.Data, truth: Values, inflows: int) -> Values:
    state = reference.solve(data, parameters(truth, len(data.population)))
    found = reference.moments(data, state, range(inflows))
    return {name: float(value) for name, value in found.items()}
