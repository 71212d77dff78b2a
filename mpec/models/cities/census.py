"""The migration moments of the paper's Table 3, from a census of where people lived and live."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mpec.arrays import Floats, Indices
from mpec.errors import InputError, listing, suggestion
from mpec.estimation.design import amounts, labels, refuse
from mpec.estimation.samples import Sample
from mpec.models.cities.moments import GROUP_SIZES


def census_sample(
    table: pd.DataFrame,
    population: pd.Series | None = None,
    *,
    inflow: Sequence[str] = (),
    remove_noise: bool = False,
    draws: int | None = None,
    seed: int = 0,
) -> Sample:
    """A census, redrawn within each city of origin as in the paper's appendix C.2.

    Args:
        table: The columns `origin`, `destination` and `persons`, the number who were interviewed.
            Those who stayed have rows too. A pair that is not listed had nobody.
        population: The cities' initial populations, to which each origin's sample is scaled. By
            default the census is taken to cover the same share of every city.
        inflow: The cities whose inflow rates are targets.
        remove_noise: Sampling noise widens the spreads and weakens the correlation, with hundreds
            of cities by more than a standard error. Take its variance out of them.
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
