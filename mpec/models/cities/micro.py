"""Micro data for the cities model: a real census, or surveys simulated from a solved model.

A census of where people lived and live gives the migration moments of the paper's Table 3. After
its appendix C.2, four independent simulated surveys give all twenty, and each converges to the
model's own moment as it grows. The census and the firm survey are redrawn as in the paper. The
paper redraws cities to count firms, which changes the model's moment too; here blocks are drawn
within the same cities. It takes openness and the world's size as exact; here they are surveyed.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mpec.algebra import evaluate
from mpec.arrays import Floats, Indices
from mpec.equilibrium import residuals
from mpec.equilibrium.model import Model
from mpec.equilibrium.system import System
from mpec.errors import InputError, listing, suggestion
from mpec.estimation.samples import Sample, amounts, labels, refuse
from mpec.models.cities import equations
from mpec.models.cities.economy import Economy
from mpec.models.cities.model import FIRM_CITIES, FIRMS_UNIT, GROUP_SIZES

__all__ = ["Sizes", "census_sample", "simulate_census", "simulate_samples"]
BLOCKS_IN_A_CITY = 1000
# Of log earnings within a place.
EARNINGS_SPREAD = 0.7


def census_sample(
    table: pd.DataFrame,
    population: pd.Series | None = None,
    *,
    inflow: Sequence[str] = (),
    remove_noise: bool = False,
    draws: int | None = None,
    seed: int = 0,
) -> Sample:
    """A census as a `Sample`, redrawn within each city of origin as in the paper's appendix C.2.

    Args:
        table: The columns `origin`, `destination` and `persons`, the number who were interviewed.
            Those who stayed have rows too. A pair that is not listed had nobody.
        population: The cities' initial populations, to which each origin's sample is scaled. By
            default the census is taken to cover the same share of every city.
        inflow: The cities whose inflow rates are targets.
        remove_noise: Sampling noise widens the spreads and weakens the correlation, with hundreds
            of cities by more than a standard error. Take its variance out of them.
        draws: How many redraws give the covariance.
        seed: Decides the redraws.
    """
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError("A census is a DataFrame with rows of origin, destination and persons.")
    pairs = {end: labels(table, end, "census").to_numpy() for end in ("origin", "destination")}
    persons = amounts(table, "persons", "counts")
    if (persons % 1).any():
        remedy = "Give the number interviewed, and pass the cities' sizes as population"
        refuse(table, "persons", persons % 1 > 0, "is not a whole number", remedy)
    flows = pd.DataFrame(pairs | {"persons": persons})[persons > 0]
    # Sorted, so that the order of the rows changes no redraw.
    flows = flows.groupby(["origin", "destination"], as_index=False).sum()
    interviewed = flows.groupby("origin")["persons"].sum()
    population = interviewed if population is None else pd.Series(population)
    _check(flows, population)
    cities = population.sort_values(ascending=False, kind="stable").index
    chosen = {}
    for city in [inflow] if isinstance(inflow, str) else inflow:
        if city not in cities:
            hint = suggestion(str(city), map(str, cities))
            raise InputError(f"The census has no city '{city}' for an inflow rate. {hint}")
        chosen[f"inflow_rate.{city}"] = cities.get_loc(city)
    statistic = _Migration(
        cities.get_indexer(flows["origin"]),
        cities.get_indexer(flows["destination"]),
        flows["persons"].to_numpy(),
        population[cities].to_numpy(float) / population.sum(),
        chosen,
        remove_noise,
    )
    rows = flows[["origin", "persons"]].astype({"origin": "category"})
    return Sample(rows, statistic, strata="origin", counts="persons", draws=draws, seed=seed)


@dataclass(frozen=True)
class _Migration:
    """Cities are numbered from the largest. A redraw changes nothing but the rows' persons."""

    origin: Indices
    destination: Indices
    persons: Floats
    initial: Floats
    inflow: dict[str, int]
    remove_noise: bool

    @np.errstate(divide="ignore", invalid="ignore")  # The Sample names a moment that is undefined.
    def __call__(self, rows: pd.DataFrame) -> dict[str, float]:
        size, persons = len(self.initial), rows["persons"].to_numpy()
        stay_rate, newcomers, _ = self._rates(persons)
        final = stay_rate * self.initial + newcomers
        inflow_rate = newcomers / final
        # A redraw has the census's noise and as much again of its own.
        times = self.remove_noise * (1 if np.array_equal(persons, self.persons) else 2)
        stay_noise, inflow_noise = times * self._noise if times else np.zeros((2, size))

        def spread(group: slice) -> float:
            return np.sqrt(max(stay_rate[group].var(ddof=1) - stay_noise[group].mean(), 0))

        sizes = np.cov(np.log(np.sort(final)[::-1]), np.log(np.arange(1, size + 1)))
        moments = {
            "tail_index": -sizes[0, 1] / sizes[0, 0],
            "stay_rate": stay_rate @ self.initial,
            "stay_rate_spread": spread(slice(None)),
        }
        if np.ptp(self.initial) > 0:
            (of_size, shared), (_, of_inflow) = np.cov(np.log(self.initial), inflow_rate)
            of_inflow -= inflow_noise.mean()
            moments["size_inflow_correlation"] = shared / np.sqrt(of_size * of_inflow)
        groups = {f"top{top}": slice(top) for top in GROUP_SIZES if top <= size}
        if size >= max(GROUP_SIZES) + 2:
            groups["rest"] = slice(max(GROUP_SIZES), None)
        for name, group in groups.items():
            moments[f"stay_rate_{name}"] = stay_rate[group].mean()
            moments[f"stay_rate_spread_{name}"] = spread(group)
        return moments | {name: inflow_rate[city] for name, city in self.inflow.items()}

    def _rates(self, persons: Floats) -> tuple[Floats, Floats, Floats]:
        """Each city's stay rate and newcomers; and each row's share of its origin, if it moved."""
        size, stayed = len(self.initial), np.flatnonzero(self.origin == self.destination)
        shares = persons / self._interviewed[self.origin]
        stay_rate = np.bincount(self.origin[stayed], shares[stayed], size).astype(float)
        shares[stayed] = 0
        newcomers = np.bincount(self.destination, shares * self.initial[self.origin], size)
        return stay_rate, newcomers.astype(float), shares

    @cached_property
    def _interviewed(self) -> Floats:
        return np.bincount(self.origin, self.persons).astype(float)

    @cached_property
    def _noise(self) -> Floats:
        """The sampling variances of each city's stay rate, and of its inflow rate."""
        stay_rate, newcomers, shares = self._rates(self.persons)
        stayers, others = stay_rate * self.initial, self._interviewed - 1
        of_stay_rate = stay_rate * (1 - stay_rate) / others
        of_rows = shares * (1 - shares) * (self.initial**2 / others)[self.origin]
        of_newcomers = np.bincount(self.destination, of_rows, len(stayers))
        of_inflow = stayers**2 * of_newcomers + (newcomers * self.initial) ** 2 * of_stay_rate
        return np.array([of_stay_rate, of_inflow / (stayers + newcomers) ** 4])


def _check(flows: pd.DataFrame, population: pd.Series) -> None:
    cities, origins = population.index, pd.Index(flows["origin"].unique())
    usable = pd.to_numeric(population, errors="coerce").between(0, np.inf, inclusive="neither")
    if len(bad := cities[cities.duplicated() | ~usable.to_numpy(bool, na_value=False)]):
        raise InputError(f"Give {listing(bad)} one population, which is a positive number.")
    if len(unknown := origins.difference(cities)):
        raise InputError(
            f"The census's origin {listing(unknown)} has no population. Give it one, or drop its "
            "rows. Ids must be of the same type in both."
        )
    if len(unseen := cities.union(flows["destination"].unique()).difference(origins)):
        raise InputError(
            f"The census has nobody who set out from {listing(unseen)}, so its stay rate is not "
            "known. Add its rows, or leave the place out."
        )
    if len(cities) < 2:
        raise InputError("The census has one city. Migration needs at least two.")
    if not (flows["origin"] == flows["destination"]).any():
        raise InputError(
            "The census has only movers. Add those who stayed, with their city as both origin "
            "and destination."
        )


@dataclass(frozen=True)
class Sizes:
    """How many are surveyed: `persons`, `firms`, `blocks` a city, and `earners` a country."""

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
    """Surveys of a solved `model` of `economy`, as targets for `estimate`.

    They have an inflow rate for each city whose barrier is estimated. `sizes` are those of the
    surveys, and `draws` and `seed` are as for `census_sample`.
    """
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
    """A `random` census of so many `persons`, from a solved `model` of `economy`.

    It has origin, destination and persons for every pair. The same share of each origin is asked.
    """
    system, cities = System(model), economy.cities
    point = system.present_point()
    if not residuals.imposed(system, point)["passed"].all():
        raise InputError("The model is not at an equilibrium. Solve it, then simulate from it.")
    asked = (persons * economy.initial_shares).round().astype(int)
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
    moments = ["internal_trade", "openness"] if economy.world else ["internal_trade"]
    return Sample(table, moments, counts="surveyed")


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
