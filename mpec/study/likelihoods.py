"""The tables that a run file's `[likelihood]` fits, for any model. `[validation]` is read alike.

A table names an *outcome* of the model, whose *prediction* is an indexed Var or Expression, or a
rule `(m, *index)`: by place for a table of outcomes, and by two places for one of flows. `groups`
give each place a label: its own id, or such as its province. An *aggregate* says which of the
table's rows each of the model's cells counts towards.
"""

import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mpec.errors import InputError, ModelError, listing, suggestion
from mpec.estimation.likelihoods import Gaussian, Likelihood, Multinomial, Poisson
from mpec.files.run_file import Run, open_table
from mpec.files.settings import (
    FLOWS,
    Flows,
    Groups,
    LikelihoodTables,
    Observed,
    ObservedFlows,
    ObservedOutcomes,
    OutcomeTable,
    ValidationTables,
)
from mpec.files.tables import Table
from mpec.study.places import ENDS

# The outcome that is added up from the flows, in a model that has none of this name.
ARRIVALS = "arrivals"


class Cells(NamedTuple):
    """A `table` lined up with the model, which predicts its `data` by a `rule` and an `aggregate`.

    `data` has that column and any `naive`, by row. `groups` labels each place that counts.
    """

    table: Table
    data: pd.DataFrame
    rule: Callable[..., Any]
    aggregate: pd.Series | None
    groups: pd.Series


class RunTables:
    """Reads the tables of one `section` of a run, and says what a result folder keeps of them.

    Args:
        wanted: The section's entries.
        predictions: A Pyomo model, or predictions by name.
        places: Their ids; by default those by which each prediction is indexed.
        totals: The outcomes that add up over places; by default all.

    Attributes:
        files: The tables' contents, by path within `inputs/`.
    """

    section: ClassVar[str]
    verb: ClassVar[str]  # What messages say is done with a table.

    def __init__(
        self,
        run: Run,
        wanted: LikelihoodTables | ValidationTables,
        predictions: Any,
        places: list[str] | None,
        totals: Collection[str] | None,
    ) -> None:
        self.notes: list[str] = []
        self.files: dict[str, bytes] = {}
        self._stored_as: dict[str, str] = {}
        self._run, self._places, self._totals = run, places, totals
        self._predictions = _by_name(predictions)
        self._entries = wanted.model_dump(exclude_unset=True, exclude_none=True)
        self._groups = {
            name: self._table(each, "id", "group") for name, each in wanted.groups.items()
        }
        for name in wanted.groups:
            self._labels(name, places or [])  # Checked, although no table may use them.

    @property
    def entries(self) -> dict[str, Any]:
        """Those of the stored run file, which name the `files`."""
        entries = {
            kind: {x: each | {"file": self._stored_as[each["file"]]} for x, each in tables.items()}
            for kind, tables in self._entries.items()
            if tables
        }
        return {self.section: entries} if entries else {}

    def _flow_cells(self, name: str, wanted: ObservedFlows) -> Cells:
        predicted, places = self._predicted(name, wanted, wanted.outcome, indices=2)
        table = self._table(wanted, *ENDS, "persons")
        pairs, persons = table.keys(*ENDS), table.numbers("persons", may_be_empty=True)
        usable = persons.isna() | ((persons >= 0) & np.isfinite(persons))
        table.require(usable, "persons", "it is {}, but must be finite and not negative")
        groups = self._covered(name, wanted, table, ENDS, places)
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
        data = persons.set_axis(pairs).reindex(cells, fill_value=fill).to_frame("data")
        if "naive" in wanted.columns:
            data["naive"] = table.numbers("naive", may_be_empty=True).set_axis(pairs)
        rule = _rule(predicted, wanted.unit, reverse=wanted.first_index == "destination")
        aggregate = flow_aggregate(groups, wanted.stayers) if wanted.by else None
        return Cells(table, data, rule, aggregate, groups)

    def _outcome_cells(self, name: str, wanted: ObservedOutcomes) -> Cells:
        is_arrivals = wanted.outcome == ARRIVALS and ARRIVALS not in self._predictions
        if is_arrivals:
            predicted, places = self._predicted(name, wanted, FLOWS, indices=2)
        else:
            predicted, places = self._predicted(name, wanted, wanted.outcome, indices=1)
            self._require_suited(name, wanted, places)
        table = self._table(wanted, "id", "value")
        ids, data = table.keys("id"), table.numbers("value", may_be_empty=True).to_frame("data")
        if "naive" in wanted.columns:
            data["naive"] = table.numbers("naive", may_be_empty=True)
        groups = self._covered(name, wanted, table, ["id"], places)
        data = data.set_axis(ids)
        if wanted.outcome == "population_share":
            labels = self._labels(wanted.by, places).unique()
            data = data.apply(lambda column: _shares(table, column, labels))
        data = data.reindex(groups.unique())
        if wanted.merge:
            merged = self._merged(name, wanted, data.index)
            data = data.groupby(merged, sort=False).agg(lambda rows: rows.sum(skipna=False))
            groups = groups.map(merged)
        aggregate = groups
        if is_arrivals:
            regions = self._labels(wanted.from_outside or wanted.by, places)
            aggregate = arrival_aggregate(groups, regions)
        return Cells(
            table, data.rename_axis("id"), _rule(predicted, wanted.unit), aggregate, groups
        )

    def _predicted(
        self, name: str, wanted: Observed, outcome: str, indices: int
    ) -> tuple[Any, list[str]]:
        """The prediction of an outcome by so many places, and the places."""
        where = f"{self._run.path}: the table '{name}' is {self.verb}"
        by = "place" if indices == 1 else "origin and destination"
        suited = [key for key, each in self._predictions.items() if _takes(each, indices)]
        if outcome not in suited:
            raise InputError(
                f"{where} '{outcome}', but the model has no such Var or Expression by {by}. Name "
                f"one with `outcome`.{f' {suggestion(outcome, suited)}' if suited else ''}"
            )
        predicted, places = self._predictions[outcome], self._places
        if not hasattr(predicted, "is_indexed"):
            if places is None:
                raise InputError(f"{where} a rule, which does not list its places. Add [places].")
            return predicted, places
        named = [key if indices == 2 else (key,) for key in predicted.keys()]  # noqa: SIM118
        known = dict.fromkeys(place for key in named for place in key)
        places = list(map(str, known)) if places is None else places
        # Arrivals count those who come from a place that is excluded, too.
        unused = wanted.exclude if outcome == wanted.outcome else []
        labels = self._labels(wanted.by, places)
        if absent := [x for x in places if x not in known and labels[x] not in unused]:
            raise InputError(
                f"{where} '{outcome}', which has no member for {listing(absent)}. Index it by the "
                "places' ids, as text, or list those that it lacks under `exclude`."
            )
        return predicted, places

    def _require_suited(self, name: str, wanted: ObservedOutcomes, places: list[str]) -> None:
        where, totals = f"{self._run.path}: in the table '{name}',", self._totals
        if wanted.from_outside:
            raise InputError(
                f"{where} from_outside needs flows, but the model has its own '{ARRIVALS}'. "
                "Remove the key, or rename those."
            )
        # Groups of one place each only give the places other ids.
        is_summed = wanted.merge or not self._labels(wanted.by, places).is_unique
        if is_summed and totals is not None and wanted.outcome not in totals:
            raise InputError(
                f"{where} {wanted.outcome} does not add up over places. With 'by' or 'merge', "
                f"choose from: {', '.join(totals)}."
            )

    def _table(self, wanted: Groups | Observed, *needs: str) -> Table:
        table = open_table(self._run, wanted, *needs, is_paired=isinstance(wanted, ObservedFlows))
        stored = f"{self.section}-{len(self._stored_as) + 1}{table.suffix}"
        self.files[self._stored_as.setdefault(wanted.file, stored)] = table.content
        return table

    def _labels(self, by: str | None, places: list[str]) -> pd.Series:
        """Each place's label in the groups `by`, or else its id."""
        if by is None:
            return pd.Series(places, places)
        table = self._groups[by]
        groups = table.text("group").set_axis(table.keys("id"))
        if absent := [place for place in places if place not in groups.index]:
            spare = groups.index.difference(places)
            hint = suggestion(absent[0], spare) if len(spare) else "Give every place a row."
            raise InputError(f"{table.path} has no group for {listing(absent)}. {hint}")
        return groups[places]

    def _covered(
        self, name: str, wanted: Observed, table: Table, keys: list[str], places: list[str]
    ) -> pd.Series:
        """The label of each place that is not excluded. Every row must be about a known label."""
        groups = self._labels(wanted.by, places)
        kind = f"{wanted.by} of any place" if wanted.by else "place"
        known, listed = set(groups), {key: table.text(key) for key in keys}
        self._require_known(name, "exclude", wanted.exclude, known.union(*listed.values()))
        for key, labels in listed.items():
            good = labels.isin([*known, *wanted.exclude])
            if not good.all():
                hint = f"{kind}. {suggestion(labels[~good].iloc[0], groups)}"
                hint = hint.replace("{", "{{").replace("}", "}}")
                complaint = f"'{{}}' is not the name of a {hint} Or list it under exclude"
                table.require(good, key, complaint)
        if wanted.exclude:
            self.notes.append(f"The table '{name}' leaves out {listing(wanted.exclude)}.")
        if known <= set(wanted.exclude):
            raise InputError(
                f"{self._run.path}: the table '{name}' excludes every place. Keep some."
            )
        return groups[~groups.isin(wanted.exclude)]

    def _merged(self, name: str, wanted: ObservedOutcomes, labels: pd.Index) -> pd.Series:
        merged = pd.Series(labels, labels)
        for members in wanted.merge:
            self._require_known(name, "merge", members, labels)
            merged[members] = " + ".join(members)
        return merged

    def _require_known(self, name: str, key: str, given: list[str], known: Iterable[str]) -> None:
        if unknown := [label for label in given if label not in known]:
            raise InputError(
                f"{self._run.path}: '{key}' of the table '{name}' names '{unknown[0]}', which is "
                f"unknown. {suggestion(unknown[0], sorted(known))}"
            )


class RunLikelihoods(RunTables):
    """The `likelihoods`: one for each table of a run. The arguments are those of `RunTables`."""

    section, verb = "likelihood", "fitted to"

    def __init__(
        self,
        run: Run,
        predictions: Any,
        places: list[str] | None,
        totals: Collection[str] | None,
    ) -> None:
        wanted = run.settings.likelihood or LikelihoodTables()
        super().__init__(run, wanted, predictions, places, totals)
        self.likelihoods = [self._flows(*entry) for entry in wanted.flows.items()]
        self.likelihoods += [self._outcomes(*entry) for entry in wanted.outcomes.items()]

    def _flows(self, name: str, wanted: Flows) -> Likelihood:
        table, data, rule, aggregate, _ = self._flow_cells(name, wanted)
        options = wanted.model_dump(include={"dispersion", "robust", "clusters"})
        options |= {"name": name, "aggregate": aggregate}
        with blaming_table(table):
            if wanted.distribution == "poisson":
                return Poisson(rule, data["data"], **options)
            return Multinomial(rule, data["data"], within=wanted.within, **options)

    def _outcomes(self, name: str, wanted: OutcomeTable) -> Likelihood:
        table, data, rule, aggregate, _ = self._outcome_cells(name, wanted)
        options, ids = wanted.model_dump(include={"std", "in_logs", "robust"}), table.keys("id")
        if "std" in wanted.columns:
            options["std"] = table.numbers("std", may_be_empty=True).set_axis(ids)
        if "cluster" in wanted.columns:
            options["clusters"] = table.text("cluster").set_axis(ids)
        with blaming_table(table):
            return Gaussian(rule, data["data"], name=name, aggregate=aggregate, **options)


def flow_aggregate(groups: pd.Series, stayers: bool) -> pd.Series:
    """The pair of groups for each (origin, destination). `stayers` stay within their group."""
    origins, destinations, pairs = _pairs(groups, groups)
    totals = pd.Series(list(zip(origins, destinations, strict=True)), pairs)
    return totals if stayers else totals[origins != destinations]


def arrival_aggregate(groups: pd.Series, regions: pd.Series) -> pd.Series:
    """The destination's group for each (origin, destination) whose `regions` differ."""
    origins, destinations, pairs = _pairs(regions, regions[groups.index])
    return groups[pairs.get_level_values("destination")].set_axis(pairs)[origins != destinations]


def _pairs(origins: pd.Series, destinations: pd.Series) -> tuple[Any, Any, pd.MultiIndex]:
    """Every pair of places, after the labels of its two ends."""
    pairs = pd.MultiIndex.from_product([origins.index, destinations.index], names=ENDS)
    first, second = map(pairs.get_level_values, ENDS)
    return origins[first].to_numpy(), destinations[second].to_numpy(), pairs


def _by_name(predictions: Any) -> Mapping[str, Any]:
    if isinstance(predictions, Mapping):
        for name, each in predictions.items():
            # A component is found again by its name in the model.
            is_component = hasattr(each, "is_indexed")
            is_usable = each.parent_block() is not None if is_component else callable(each)
            if not is_usable:
                raise ModelError(
                    f"The prediction '{name}' is neither a component of the model nor a rule "
                    "(m, *ids). Add it to the model as an Expression or a Reference."
                )
        return predictions
    if not hasattr(predictions, "component_objects"):
        raise ModelError("inputs.likelihoods takes the Pyomo model, or predictions by name.")
    return {each.name: each for each in predictions.component_objects((pyo.Var, pyo.Expression))}


def _takes(predicted: Any, indices: int) -> bool:
    if hasattr(predicted, "is_indexed"):
        return bool(predicted.dim() == indices)
    try:
        inspect.signature(predicted).bind(*range(1 + indices))
    except TypeError:
        return False
    return True


def _rule(predicted: Any, unit: float, reverse: bool = False) -> Callable[..., Any]:
    """A prediction as a rule in the data's `unit`, with the origin first."""
    # By name, as a worker has its own copy of the model.
    name = predicted.name if hasattr(predicted, "is_indexed") else None

    def rule(m: Any, *index: Any) -> Any:
        index = index[::-1] if reverse else index
        if name is None:
            cell = predicted(m, *index)
        else:
            cell = m.find_component(name)[index if len(index) > 1 else index[0]]
        return cell if unit == 1 else cell / unit

    return rule


def _shares(table: Table, population: pd.Series, labels: Any) -> pd.Series:
    """Shares of all the places, so that excluding one from the fit changes no other's share."""
    population = population.reindex(labels)
    if len(absent := population.index[~(population > 0) | np.isinf(population)]):
        raise InputError(
            f"{table.path} has no positive population for {listing(absent)}, and shares need "
            "every one. Add it, or fit the outcome 'population'."
        )
    return population / population.sum()


@contextmanager
def blaming_table(table: Table) -> Iterator[None]:
    """Name the file of this `table` in the errors of code that knows nothing of files."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
