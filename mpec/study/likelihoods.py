"""The tables that a cities run fits by likelihood."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mpec.errors import InputError, listing, suggestion
from mpec.estimation.likelihoods import Gaussian, Likelihood, Multinomial, Poisson
from mpec.files.run_file import Run, open_table
from mpec.files.settings import Flows, Groups, Observed, Outcomes
from mpec.files.tables import Table
from mpec.models.cities import Economy, predictions
from mpec.models.cities.predictions import ENDS


class RunLikelihoods(NamedTuple):
    """`entries` go in the stored run file, and name the `files`, by path within `inputs/`."""

    likelihoods: list[Likelihood]
    notes: tuple[str, ...]
    entries: dict[str, Any]
    files: dict[str, bytes]


def read_likelihoods(run: Run, economy: Economy) -> RunLikelihoods:
    """A likelihood for each table under the run's `likelihood` key."""
    wanted = run.settings.likelihood
    if wanted is None:
        return RunLikelihoods([], (), {}, {})
    reader = _Reader(run, economy, wanted.groups)
    likelihoods = [reader.flows(*entry) for entry in wanted.flows.items()]
    likelihoods += [reader.outcomes(*entry) for entry in wanted.outcomes.items()]
    entries = wanted.model_dump(exclude_unset=True, exclude_none=True)
    for kind in entries.values():
        for entry in kind.values():
            entry["file"] = reader.stored_as[run.locate(entry["file"])]
    return RunLikelihoods(likelihoods, tuple(reader.notes), {"likelihood": entries}, reader.files)


class _Reader:
    def __init__(self, run: Run, economy: Economy, groups: dict[str, Groups]) -> None:
        self.notes: list[str] = []
        self.files: dict[str, bytes] = {}
        self.stored_as: dict[Path, str] = {}
        self._run, self._economy = run, economy
        self._groups: dict[str | None, pd.Series] = {
            None: pd.Series(economy.cities, economy.cities)
        }
        self._groups |= {name: self._read_groups(wanted) for name, wanted in groups.items()}

    def flows(self, name: str, wanted: Flows) -> Likelihood:
        table = self._table(wanted, *ENDS, "persons")
        pairs, persons = table.keys(*ENDS), table.numbers("persons", may_be_empty=True)
        usable = persons.isna() | ((persons >= 0) & np.isfinite(persons))
        table.require(usable, "persons", "it is {}, but must be finite and not negative")
        groups = self._covered(name, wanted, table, ENDS)
        cells = pd.MultiIndex.from_product([groups.unique()] * 2, names=ENDS)
        if not wanted.stayers:
            cells = cells[cells.get_level_values(0) != cells.get_level_values(1)]
        if len(absent := cells[~cells.isin(pairs)]) and wanted.unlisted is None:
            diagonal = " or stayers = false" if any(a == b for a, b in absent) else ""
            raise InputError(
                f"{table.path} has no row from {absent[0][0]} to {absent[0][1]} ({len(absent):,} "
                f'pairs in all). Add the rows; or set unlisted = "zero" or "missing"{diagonal}.'
            )
        if wanted.unlisted == "zero" and any(a == b for a, b in absent):
            stayed = next(a for a, b in absent if a == b)
            raise InputError(
                f"{table.path} has no row for those who stayed in {stayed}. Add it, or set "
                "stayers = false."
            )
        fill = 0.0 if wanted.unlisted == "zero" else np.nan
        observed = persons.set_axis(pairs).reindex(cells, fill_value=fill)
        rule, aggregate = predictions.flows(self._economy, groups, wanted.stayers, wanted.unit)
        options = wanted.model_dump(include={"dispersion", "robust", "clusters"})
        options |= {"name": name, "aggregate": aggregate if wanted.by else None}
        with _blaming(table):
            if wanted.distribution == "poisson":
                return Poisson(rule, observed, **options)
            return Multinomial(rule, observed, within=wanted.within, **options)

    def outcomes(self, name: str, wanted: Outcomes) -> Likelihood:
        table = self._table(wanted, "id", "value")
        ids, values = table.keys("id"), table.numbers("value", may_be_empty=True)
        groups = self._covered(name, wanted, table, ["id"])
        observed = values.set_axis(ids)
        if wanted.outcome == "population_share":
            observed = _shares(table, observed, self._groups[wanted.by].unique())
        observed = observed.reindex(groups.unique())
        if wanted.merge:
            merged = self._merged(name, wanted, observed.index)
            observed = observed.groupby(merged, sort=False).agg(lambda rows: rows.sum(skipna=False))
            groups = groups.map(merged)
        if wanted.outcome == "arrivals":
            regions = self._groups[wanted.from_outside or wanted.by]
            predicted = predictions.arrivals(self._economy, groups, regions, wanted.unit)
        else:
            predicted = predictions.outcome(self._economy, groups, wanted.outcome, wanted.unit)
        options = wanted.model_dump(include={"std", "in_logs", "robust"})
        if "std" in wanted.columns:
            options["std"] = table.numbers("std", may_be_empty=True).set_axis(ids)
        if "cluster" in wanted.columns:
            options["clusters"] = table.text("cluster").set_axis(ids)
        with _blaming(table):
            rule, aggregate = predicted
            return Gaussian(
                rule, observed.rename_axis("id"), name=name, aggregate=aggregate, **options
            )

    def _table(self, wanted: Groups | Flows | Outcomes, *needs: str) -> Table:
        table = open_table(self._run, wanted, *needs, is_paired=isinstance(wanted, Flows))
        stored = f"likelihood-{len(self.stored_as) + 1}{table.suffix}"
        self.files[self.stored_as.setdefault(table.path, stored)] = table.content
        return table

    def _read_groups(self, wanted: Groups) -> pd.Series:
        table, cities = self._table(wanted, "id", "group"), self._economy.cities
        groups = table.text("group").set_axis(table.keys("id"))
        if absent := [city for city in cities if city not in groups.index]:
            spare = groups.index.difference(cities)
            hint = suggestion(absent[0], spare) if len(spare) else "Give every city a row."
            raise InputError(f"{table.path} has no group for {listing(absent)}. {hint}")
        return groups[cities]

    def _covered(self, name: str, wanted: Observed, table: Table, keys: list[str]) -> pd.Series:
        """The label of each city that is not excluded. Every row must be about a known label."""
        groups, kind = self._groups[wanted.by], f"{wanted.by} of any city" if wanted.by else "city"
        known, listed = set(groups), {key: table.text(key) for key in keys}
        self._require_known(name, "exclude", wanted.exclude, known.union(*listed.values()))
        for key, labels in listed.items():
            good = labels.isin([*known, *wanted.exclude])
            for stranger in labels[~good][:1]:
                hint = suggestion(stranger, groups).replace("{", "{{").replace("}", "}}")
                kind = kind.replace("{", "{{").replace("}", "}}")
                complaint = f"'{{}}' is not the name of a {kind}. {hint} Or list it under exclude"
                table.require(good, key, complaint)
        if wanted.exclude:
            self.notes.append(f"The table '{name}' leaves out {listing(wanted.exclude)}.")
        if known <= set(wanted.exclude):
            raise InputError(
                f"{self._run.path}: the table '{name}' excludes every city. Keep some."
            )
        return groups[~groups.isin(wanted.exclude)]

    def _merged(self, name: str, wanted: Outcomes, labels: pd.Index) -> pd.Series:
        merged = pd.Series(labels, labels)
        for members in wanted.merge:
            self._require_known(name, "merge", members, labels)
            merged[members] = " + ".join(members)
        return merged

    def _require_known(self, name: str, key: str, given: list[str], known: Iterable[str]) -> None:
        for label in [label for label in given if label not in known]:
            raise InputError(
                f"{self._run.path}: '{key}' of the table '{name}' names '{label}', which is "
                f"unknown. {suggestion(label, sorted(known))}"
            )


def _shares(table: Table, population: pd.Series, labels: Any) -> pd.Series:
    """Of all the model's cities, so that excluding one from the fit changes no other's share."""
    population = population.reindex(labels)
    if len(absent := population.index[~(population > 0) | np.isinf(population)]):
        raise InputError(
            f"{table.path} has no positive population for {listing(absent)}, and shares need "
            "every one. Add it, or fit the outcome 'population'."
        )
    return population / population.sum()


@contextmanager
def _blaming(table: Table) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
