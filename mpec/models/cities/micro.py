"""Simulated micro data from a solved cities model, after the paper's appendix C.2.

Four independent surveys give the twenty moments of Table 3. Each converges to the model's own
moment as it grows. The census and the firm survey are redrawn as in the paper. The paper redraws
cities to count firms, which changes the model's moment too; here blocks are drawn within the same
cities. It takes openness and the world's size as exact; here they are surveyed.
"""

from dataclasses import astuple, dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mpec import Model
from mpec.algebra import evaluate
from mpec.arrays import Floats
from mpec.equilibrium import residuals
from mpec.equilibrium.system import System
from mpec.errors import InputError
from mpec.estimation.samples import Sample
from mpec.models.cities import equations
from mpec.models.cities.census import census_sample
from mpec.models.cities.economy import Economy
from mpec.models.cities.moments import FIRM_CITIES, FIRMS_UNIT

__all__ = ["Sizes", "census_sample", "simulate_census", "simulate_samples"]

BLOCKS_IN_A_CITY = 1000
# Of log earnings within a place.
EARNINGS_SPREAD = 0.7


@dataclass(frozen=True)
class Sizes:
    """Persons in the census, firms surveyed, blocks in each city, and earners in each country."""

    persons: int = 2_500_000
    firms: int = 12_000
    blocks: int = 100
    earners: int = 10_000

    def __post_init__(self) -> None:
        if not all(isinstance(size, int | np.integer) and size >= 2 for size in astuple(self)):
            raise InputError(f"Each size of a survey is a whole number from 2, unlike in {self}.")


def simulate_samples(
    model: Model,
    economy: Economy,
    sizes: Sizes | None = None,
    *,
    draws: int | None = None,
    seed: int = 0,
) -> list[Sample]:
    """Targets for `estimate`, with an inflow rate for each city whose barrier is estimated."""
    m, sizes = model.pyomo, sizes or Sizes()
    census, firms, blocks, earners = np.random.default_rng(seed).spawn(4)
    inflow = [city for city in economy.cities if not m.barrier[city].fixed]
    table = simulate_census(model, economy, sizes.persons, census)
    samples = [
        census_sample(
            table, economy.population, inflow=inflow, remove_noise=True, draws=draws, seed=seed
        ),
        _firm_survey(m, economy, sizes.firms, firms),
        _firm_count(m, economy, sizes.blocks, blocks),
    ]
    if economy.world:
        table = _earners(m, economy, sizes.earners, earners)
        samples.append(Sample(table, _world_size, strata="abroad", draws=draws, seed=seed))
    return samples


def simulate_census(
    model: Model, economy: Economy, persons: int, random: np.random.Generator
) -> pd.DataFrame:
    """Origin, destination and persons for every pair, with the same share of each origin asked."""
    system, cities = System(model), economy.cities
    point = system.present_point()
    if not residuals.imposed(system, point)["passed"].all():
        raise InputError("The model is not at an equilibrium. Solve it, then simulate from it.")
    asked = (persons * economy.population / economy.national_population).round().astype(int)
    if asked.min() < 2:
        raise InputError(
            f"A census of {persons:,} asks fewer than two people in {asked.idxmin()}. Ask more."
        )
    pairs = [(destination, origin) for origin, destination in product(cities, repeat=2)]
    kernel = system.lower_rule("migrants", equations.migrants, pairs).kernel
    flows = kernel.at(point, system.ranks(point)).values.reshape(len(cities), -1)
    counts = random.multinomial(asked.to_numpy(), flows / flows.sum(axis=1, keepdims=True))
    table = pd.DataFrame(pairs, columns=["destination", "origin"])
    return table[["origin", "destination"]].assign(persons=counts.ravel())


def _firm_survey(m: Any, economy: Economy, firms: int, random: np.random.Generator) -> Sample:
    """Firms are drawn in proportion to their wage bills, and each reports where one sale went.

    With equal chances, Pareto sales with a tail of θ/(ε − 1) near 1 have an infinite variance.
    """
    income, sales, at_home, exports = (
        _values(quantity, economy.cities).sum()
        for quantity in (m.income, m.spending_t, m.home_sales, m.exports)
    )
    labour_share = float(evaluate([m.labour_share_t])[0])
    chances = labour_share * np.array([sales - at_home - exports, exports]) / income
    # The third row is of the firms whose sale stayed in their city, as all non-tradables do.
    table = pd.DataFrame(
        {
            "internal_trade": [1 / labour_share, 0, 0],
            # Trade balances, so imports equal exports.
            "openness": [0, 2 / labour_share, 0],
            "surveyed": random.multinomial(firms, [*chances, 1 - chances.sum()]),
        }
    )
    return Sample(table, ["internal_trade", *["openness"] * bool(economy.world)], counts="surveyed")


def _firm_count(m: Any, economy: Economy, blocks: int, random: np.random.Generator) -> Sample:
    """Firms are counted in some blocks of each large city, over which they are spread unevenly."""
    cities = economy.population.sort_values(ascending=False, kind="stable").index[:FIRM_CITIES]
    usual = _values(m.operating, cities) * economy.national_population / BLOCKS_IN_A_CITY
    counted = random.poisson(random.exponential(usual.repeat(blocks)))
    table = {"city": cities.repeat(blocks), "firms": counted * BLOCKS_IN_A_CITY / FIRMS_UNIT}
    return Sample(pd.DataFrame(table), ["firms"], strata="city")


def _earners(m: Any, economy: Economy, earners: int, random: np.random.Generator) -> pd.DataFrame:
    """As many at home as abroad, with earnings that are log-normal around their place's mean."""
    assert economy.world
    shares = _values(m.population, economy.cities)
    at_home = random.choice(_values(m.wage, economy.cities), earners, p=shares / shares.sum())
    people = economy.world.population / economy.national_population
    abroad = _values(m.income, [economy.world.id]).repeat(earners) / people
    luck = random.lognormal(-(EARNINGS_SPREAD**2) / 2, EARNINGS_SPREAD, 2 * earners)
    return pd.DataFrame(
        {
            "abroad": np.repeat([False, True], earners),
            "earnings": np.append(at_home, abroad) * luck,
            "weight": np.repeat([1, people], earners),
        }
    )


def _world_size(earners: pd.DataFrame) -> dict[str, float]:
    income = earners["earnings"].to_numpy() * earners["weight"].to_numpy()
    at_home, abroad = np.bincount(earners["abroad"].to_numpy(), income)
    return {"world_size": abroad / at_home}


def _values(quantity: Any, places: Any) -> Floats:
    return evaluate([quantity[place] for place in places])
