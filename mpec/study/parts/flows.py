"""A table of flows between places by year, as a Poisson regression with fixed effects needs it.

A *flow* has the key (origin, destination, year). A *pair* is two places in sorted order, so it has
the flows of both directions and all years. A flow from a place to itself is *domestic*.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.sparse import csr_array

from mpec.algebra.templates import Formula
from mpec.equilibrium.inversion import Inversion
from mpec.errors import InputError, listing, suggestion
from mpec.study.figures import Chart, ResultView
from mpec.study.inputs import Inputs
from mpec.study.parts.fixed_effects import connected_groups, redundant_pairs

__all__ = ["Flows", "distance_chart"]

# A covariate that varies within pairs by less than this share of its size does so by rounding.
ROUNDING = 1e-6
# A gap in log distance within a pair that is too wide to be a matter of measurement.
UNEVEN = 0.1
# Starting values are scaled to the totals until a round changes them by less than this share.
BALANCED, MOST_BALANCING_ROUNDS = 1e-6, 2000
# A chart sums flows in this many bands.
BANDS = 12


class Flows:
    """The table `name` of the `inputs`, checked and cleaned. Zeros are kept.

    It reads the options `covariates`, `years`, `domestic`, `pair_effects` and `centre`.

    Args:
        name: Of the table, and of its column of flows. It also has a `distance`.
        keys: The columns of the origin, the destination and the year.

    Attributes:
        values: The flows, by key.
        covariates: By key: `log_distance`, those of the option, and with domestic flows `border`.
        pair_effects: Whether the run asks for an effect for each pair.
        places: All of them, in order. Likewise `years`.
        sent: The totals by origin and year. Likewise `received`, by destination and year.
        totals: By year.
        destinations: Of each origin and year. Likewise `origins`, of each destination and year.
        pair: Of each flow, by key.
        between: The keys of each pair's flows.
    """

    def __init__(self, inputs: Inputs, name: str, keys: Sequence[str]) -> None:
        self._inputs, self._name, self._keys = inputs, name, list(keys)
        self.pair_effects: bool = inputs.option("pair_effects", False)
        rows = self._without_idle(self._read())
        logs = np.log(rows["distance"])
        # The unit of distance changes no flow. In this one, the fixed effects stay near 1.
        rows = rows.assign(distance=logs - np.average(logs, weights=rows[name]))
        rows = rows.rename(columns={"distance": "log_distance"}).set_index(self._keys)
        self.values, self._given = rows[name], rows.drop(columns=name)
        self.sent, self.received, self.totals = (
            self.values.groupby(by).sum().to_dict()
            for by in ([keys[0], keys[2]], [keys[1], keys[2]], keys[2])
        )
        self.places = sorted({place for place, _ in (*self.sent, *self.received)})
        self.years = sorted(self.totals, key=lambda year: (len(year), year))
        self.pair = {(i, j, t): (min(i, j), max(i, j)) for i, j, t in rows.index}
        self.destinations = _grouped(((i, t), j) for i, j, t in self.pair)
        self.origins = _grouped(((j, t), i) for i, j, t in self.pair)
        self.between = _grouped((pair, key) for key, pair in self.pair.items())
        self._pair_codes = pd.factorize(pd.Series(list(self.pair.values())))[0]
        self.covariates = self._centred(self._unabsorbed(self._given))

    def declare(self, m: Any) -> list[tuple[Any, Any]]:
        """Give `m` a coefficient NAME and a Param NAME_data for each covariate, and list them.

        It gets the Sets `places`, `years` and `in_sample` too.
        """
        m.places, m.years = pyo.Set(initialize=self.places), pyo.Set(initialize=self.years)
        m.in_sample, terms = pyo.Set(initialize=list(self.pair)), []
        for name, column in self.covariates.items():
            if hasattr(m, name) or hasattr(m, f"{name}_data"):
                raise InputError(
                    f"options.covariates has '{name}', which the model uses for something else. "
                    f"Give it another name, under tables.{self._name}.columns."
                )
            data = dict(zip(self.pair, column.tolist(), strict=True))
            terms.append((pyo.Var(initialize=0.0), pyo.Param(m.in_sample, initialize=data)))
            m.add_component(name, terms[-1][0])
            m.add_component(f"{name}_data", terms[-1][1])
        return terms

    def declare_pair_effects(self, m: Any) -> Any:
        """Factors by pair: ones, or with pair effects the Var `pair_effect`, which `m` is given.

        Each starts at the pair's flows over their frictionless size. Those that the places' own
        effects make redundant are fixed there, which keeps the places' effects near 1.
        """
        if not self.pair_effects:
            return dict.fromkeys(self.between, 1.0)
        start = dict(zip(pairs := list(self.between), self._pair_ratios.tolist(), strict=True))
        m.pair_effect = pyo.Var(pairs, within=pyo.PositiveReals, initialize=start)
        for number in self._redundant:
            m.pair_effect[pairs[number]].fix()
        return m.pair_effect

    def invert_pair_effects(self, m: Any, flow: Callable[..., Any]) -> list[Inversion]:
        """Any pair effects of `m`, backed out so that the rule `flow` gives each pair's total."""
        if not self.pair_effects:
            return []

        def total(m: Any, *pair: str) -> Any:
            return sum(flow(m, i, j, t) for i, j, t in between[pair])

        between = self.between
        m.pair_total = Formula(m.pair_effect.index_set(), rule=total)
        observed = dict(zip(between, self._pair_totals.tolist(), strict=True))
        return [Inversion(m.pair_effect, m.pair_total, observed)]

    def references(self, *preferred: tuple[str, str]) -> dict[Any, Any]:
        """For each destination and year, the one whose effect normalises its own.

        Places that flows link in a year share one: the largest, unless another is `preferred`.
        """
        sizes = self.received | dict.fromkeys(preferred, np.inf)
        labels = connected_groups(*self._codes)[len(self.sent) :].tolist()
        groups = _grouped(zip(labels, sizes, strict=True))
        chosen = {label: max(keys, key=sizes.__getitem__) for label, keys in groups.items()}
        return {key: chosen[label] for key, label in zip(sizes, labels, strict=True)}

    def resistances(self, references: Mapping[Any, Any]) -> tuple[dict[Any, float], ...]:
        """Starting values for the divisors of each origin's flows, and of each destination's.

        They make frictionless flows add up, roughly. Those of the `references` and of absent
        places are 1. In a sparse table, Newton's method can fail from a start of all ones.
        """
        (origins, destinations), flows = self._codes, self._frictionless
        flows = flows * self._pair_ratios[self._pair_codes] if self.pair_effects else flows
        sent, received = (np.array([*each.values()]) for each in (self.sent, self.received))
        matrix, inward = csr_array((flows, (origins, destinations))), np.ones(len(received))
        for _ in range(MOST_BALANCING_ROUNDS):
            outward = matrix @ (1 / inward) / sent
            inward, before = (1 / outward) @ matrix / received, inward
            if np.abs(inward / before - 1).max() < BALANCED:
                break
        found = dict(zip(self.received, inward, strict=True))
        units = np.array([found[references[key]] for key in self.received])
        outward[origins] = outward[origins] * units[destinations]
        ones = dict.fromkeys(product(self.places, self.years), 1.0)
        return tuple(
            ones | dict(zip(keys, values.tolist(), strict=True))
            for keys, values in ((self.sent, outward), (self.received, inward / units))
        )

    def producers(self, year: str) -> list[str]:
        """The places of a `year`, for a model of their whole output. Each must sell at home."""
        places = sorted({i for i, t in (*self.sent, *self.received) if t == year})
        if absent := [i for i in places if (i, i, year) not in self.pair]:
            raise InputError(
                f"The experiment needs each place's domestic {self._name}, but in {year} there is "
                f"none for {listing(absent, 4)}. Estimate with options.domestic = true, on a "
                "table that has those rows."
            )
        return places

    def shift(self, name: str, value: float, places: Sequence[Any], year: str) -> dict[Any, float]:
        """By key, what to add to the covariate `name` for it to be `value` among some `places`.

        That is in one `year`, and between different places. With no places it is among all.
        """
        if name not in self.covariates:
            is_absorbed = name in self._given
            raise InputError(
                f"The experiment changes '{name}', which has no coefficient. "
                + ("Pair effects absorb it." if is_absorbed else suggestion(name, self.covariates))
            )
        known = self.producers(year)
        places = list(map(str, places)) or known
        for place in (place for place in places if place not in known):
            raise InputError(f"There is no '{place}' in {year}. {suggestion(place, known)}")
        origins, destinations, years = map(self.values.index.get_level_values, range(3))
        among = origins.isin(places) & destinations.isin(places) & (origins != destinations)
        shift = (value - self._given[name]).where(among & (years == year), 0.0)
        if not shift.any():
            raise InputError(
                f"The experiment changes nothing: in {year}, no flow among {listing(places, 4)} "
                f"has a {name} other than {value:g}. Name other places, or another year."
            )
        return dict(zip(self.pair, shift.tolist(), strict=True))

    @cached_property
    def _codes(self) -> tuple[Any, Any]:
        """Each flow's place in `sent`, and in `received`."""
        origin, destination, year = self._keys
        by_origin, by_destination = (self.values.groupby([x, year]) for x in (origin, destination))
        return by_origin.ngroup().to_numpy(), by_destination.ngroup().to_numpy()

    @cached_property
    def _pair_totals(self) -> Any:
        return np.bincount(self._pair_codes, self.values)

    @cached_property
    def _frictionless(self) -> Any:
        sent, received, totals = self.sent, self.received, self.totals
        return np.array([sent[i, t] * received[j, t] / totals[t] for i, j, t in self.pair])

    @cached_property
    def _pair_ratios(self) -> Any:
        return self._pair_totals / np.bincount(self._pair_codes, self._frictionless)

    @cached_property
    def _redundant(self) -> list[int]:
        links = [{key[:2] for key in keys} for keys in self.between.values()]
        return redundant_pairs(*self._codes, self._pair_codes, links, self._pair_totals)

    def _read(self) -> pd.DataFrame:
        inputs, name, (origin, destination, year) = self._inputs, self._name, self._keys
        covariates = list(map(str, inputs.option("covariates", list[str]())))
        years = list(map(str, inputs.option("years", [])))
        if year in covariates:
            inputs.note_once(f"Left out the covariate {year}: each place's own effects absorb it.")
        columns = [name, "distance", *covariates]
        rows = inputs.table(name, keys=self._keys, numbers=columns, may_be_empty=True)
        if absent := set(years) - set(rows[year]):
            known = ", ".join(map(str, rows[year].unique()))
            raise InputError(f"options.years has {min(absent)}, but the {name} table only {known}.")
        if years:
            others = ~rows[year].isin(years)
            rows = inputs.drop(name, rows, others, "their year is not in options.years")
        if inputs.to_estimate:
            self._require_one_spelling(rows[origin], rows[destination])
        abroad = rows[origin] != rows[destination]
        if inputs.option("domestic", False):
            rows = rows.assign(border=abroad.astype(float))
        else:
            rows = inputs.drop(name, rows, ~abroad, "they are domestic sales")
        for column in columns:
            rows = inputs.drop(name, rows, rows[column].isna(), f"they have no {column}")
            if column == "distance":  # An infinite cost predicts such a zero whatever β is.
                closed = np.isposinf(rows[column]) & (rows[name] == 0)
                rows = inputs.drop(name, rows, closed, f"they have no {name}, and no route")
            inputs.require(name, np.isfinite(rows[column]), column, "it is {}, but must be finite")
        inputs.require(name, rows[name] >= 0, name, "it is {}, but cannot be negative")
        inputs.require(name, rows["distance"] > 0, "distance", "it is {}, but must be positive")
        return rows

    def _require_one_spelling(self, origins: pd.Series, destinations: pd.Series) -> None:
        """A code that has lost its leading zeros in one column would be another place."""
        senders = {place.lstrip("0"): place for place in set(origins) - set(destinations)}
        for place in sorted(set(destinations) - set(origins)):
            if twin := senders.get(place.lstrip("0")):
                raise InputError(
                    f"{self._inputs.path(self._name)} has the {origins.name} {twin} and the "
                    f"{destinations.name} {place}. If they are one place, write its id one way."
                )

    def _without_idle(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A group of zeros is fitted exactly whatever β is, and has no finite effect."""
        inputs, name, (*sides, year) = self._inputs, self._name, self._keys
        for side in sides:
            idle = rows.groupby([side, year])[name].transform("sum") == 0
            for place, own in rows[idle].groupby(side):
                years = ", ".join(map(str, own[year].unique()))
                reason = f"the {side} {place} has only zeros in {years}"
                rows = inputs.drop(name, rows, rows.index.isin(own.index), reason)
        if self.pair_effects:
            for side in sides:  # The effect of its domestic pair lets a place's own go to zero.
                abroad = rows[sides[0]] != rows[sides[1]]
                idle = abroad & (rows[name].where(abroad).groupby(rows[side]).transform("sum") == 0)
                rows = inputs.drop(name, rows, idle, f"their {side} has only zeros abroad")
            ends = list(np.sort(rows[sides].to_numpy(str)).T)
            idle = rows[name].groupby(ends).transform("sum") == 0
            rows = inputs.drop(name, rows, idle, "their pair has only zeros")
        return rows

    def _unabsorbed(self, covariates: pd.DataFrame) -> pd.DataFrame:
        if not self.pair_effects:
            return covariates
        by_pair = covariates.groupby(self._pair_codes)
        ranges = (by_pair.max() - by_pair.min()).max()
        varies = ranges > ROUNDING * covariates.abs().max()
        # A distance that differs a little by direction would give a coefficient by that alone.
        varies["log_distance"] = False
        if (gap := ranges["log_distance"]) > UNEVEN:
            self._inputs.note_once(
                f"The distances of one pair differ by up to {np.expm1(gap):.0%} between directions "
                "or years, but a pair has one effect for them all, so the estimate ignores that. "
                "To use it, add the log of distance to options.covariates under another name."
            )
        absorbed = listing(covariates.columns[~varies])
        if not varies.any():
            raise InputError(
                f"Pair effects absorb {absorbed}, which leaves nothing to estimate. Add to "
                "options.covariates one that changes over time, or turn options.pair_effects off."
            )
        self._inputs.note_once(f"Pair effects absorb {absorbed}, so no coefficient is given there.")
        return covariates.loc[:, varies]

    def _centred(self, covariates: pd.DataFrame) -> pd.DataFrame:
        """exp(β × 2000) overflows. Taking the mean off changes only the fixed effects."""
        low, high = covariates.min(), covariates.max()
        far = covariates.columns[(np.maximum(low, -high) > high - low) & (high > low)]
        if not self._inputs.option("centre", True, formerly=False) or far.empty:
            return covariates
        means = covariates[far].apply(np.average, weights=self.values)
        self._inputs.note_once(
            f"Measured {listing(far)} from the mean over all {self._name}, which changes no "
            "coefficient and no flow."
        )
        return covariates - means.reindex(covariates.columns, fill_value=0)


def distance_chart(result: ResultView, name: str, keys: Sequence[str], m: Any) -> Iterator[Chart]:
    """The chart of the flows in a `result` against distance, as data and as fitted, in bands.

    `name` and `keys` are as for `Flows`, which has declared the covariates of `m`. There is no
    chart without an estimate, or where pair effects stand in for distance.
    """
    if not (result.has(file := f"fitted/{name}.csv") and hasattr(m, "log_distance_data")):
        return
    flows, year = result.table(file, keys), keys[2]
    sent, received, total = (
        flows.groupby(by)["data"].transform("sum")
        for by in ([keys[0], year], [keys[1], year], year)
    )
    flows["frictionless"] = sent * received / total
    logs = {tuple(map(str, key)): value for key, value in m.log_distance_data.items()}
    flows["distance"] = [logs[key] for key in flows[list(keys)].itertuples(index=False, name=None)]
    # Bands of equal frictionless flows, as most pairs are far apart and have small ones.
    flows = flows.sort_values("distance")
    bands = flows.groupby(pd.cut(flows["frictionless"].cumsum(), BANDS), observed=True)
    sums, distance = bands[["data", "model", "frictionless"]].sum(), bands["distance"].mean()

    axes = result.axes(
        f"distance, over its {name}-weighted geometric mean", f"{name} over frictionless {name}"
    )
    axes.plot(np.exp(distance), sums["model"] / sums["frictionless"], label="model")
    axes.plot(np.exp(distance), sums["data"] / sums["frictionless"], "o", color="C1", label="data")
    axes.set(xscale="log", yscale="log")
    axes.legend()
    caption = (
        f"Pairs are summed in up to {BANDS} bands of distance. Frictionless {name} is the "
        f"{keys[0]}'s total times the {keys[1]}'s share of the whole."
    )
    yield Chart(f"{name.capitalize()} falls with distance", axes, caption, "fit")


def _grouped(items: Iterable[tuple[Hashable, Any]]) -> dict[Any, list[Any]]:
    groups: dict[Any, list[Any]] = {}
    for key, member in items:
        groups.setdefault(key, []).append(member)
    return groups
