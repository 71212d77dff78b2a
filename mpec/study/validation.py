"""The tables that a run file's `[validation]` compares with the solution, for any model.

They are read as those of `[likelihood]` are, and never enter the objective.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mpec.algebra.lowering import rule_values
from mpec.algebra.templates import members_read
from mpec.audit.validation import FEWEST_ROWS, ROUNDING, Comparison, checked_data, compare
from mpec.equilibrium.model import Model, assign
from mpec.errors import InputError
from mpec.estimation.likelihoods import Likelihood, Observations
from mpec.files.run_file import Run
from mpec.files.settings import ComparedFlows, ComparedOutcomes, ValidationTables
from mpec.files.tables import file_name
from mpec.study.likelihoods import ARRIVALS, Cells, RunTables, blaming_table

SUMMARY = "validation/summary.csv"
# Two tables hold the same data if this share of their rows agree. A few may have been corrected.
SHARE_THAT_AGREES = 0.9


class RunValidation(RunTables):
    """The tables of a run's `[validation]`, but for the optional ones that are absent.

    `population` is by place, or None. The other arguments are those of `RunTables`.
    """

    section, verb = "validation", "compared with"

    def __init__(
        self,
        run: Run,
        predictions: Any,
        places: list[str] | None,
        totals: Collection[str] | None,
        population: pd.Series | None,
    ) -> None:
        wanted, notes = _present(run, run.settings.validation or ValidationTables())
        super().__init__(run, wanted, predictions, places, totals)
        self.notes += notes
        self._population = population
        self._wanted: dict[str, ComparedFlows | ComparedOutcomes] = wanted.flows | wanted.outcomes
        self._cells = {name: self._flow_cells(name, x) for name, x in wanted.flows.items()}
        self._cells |= {name: self._outcome_cells(name, x) for name, x in wanted.outcomes.items()}
        for name, cells in self._cells.items():
            entry = self._wanted[name]
            with blaming_table(cells.table):
                checked_data(name, cells.data["data"], entry.in_logs, entry.shares)

    def comparisons(self, model: Model, fitted: Iterable[Likelihood]) -> list[Comparison]:
        """Each table beside the values now in the `model`, whose likelihoods are `fitted`."""
        # By their values, since a model's own code may read them, and a folder renames its files.
        seen = [each.observations.values for each in fitted]
        for each in model.inversions:
            seen += [pd.Series({x.index(): each.observed[x] for x in each.observed}, dtype=float)]
        return [self._comparison(name, model, seen) for name in self._cells]

    def _comparison(self, name: str, model: Model, seen: list[pd.Series]) -> Comparison:
        wanted, cells = self._wanted[name], self._cells[name]
        data, predicted = cells.data["data"], _predicted(name, cells, model)
        is_flows, population = isinstance(wanted, ComparedFlows), self._population
        start = None if "naive" in cells.data or is_flows else _at_start(name, cells, model)
        if start is not None and wanted.in_logs and (start <= 0).any():
            start = None
        if population is not None:
            population = population.groupby(cells.groups).sum()
        is_total = None if self._totals is None else wanted.outcome in self._totals
        found = compare(
            data,
            predicted,
            naive=cells.data.get("naive", start),
            population=population,
            is_total=True if is_flows or wanted.outcome == ARRIVALS else is_total,
            in_logs=wanted.in_logs,
            shares=wanted.shares,
            name=name,
        )
        is_summed = not (is_flows or cells.groups.is_unique) and self._totals is None
        found = replace(found, naive=found.naive if start is None else "start", is_summed=is_summed)
        if wanted.by and cells.groups.is_unique:  # The table has its own codes for the places.
            ids = {code: place for place, code in cells.groups.items()}
            sizes = found.population
            sizes = sizes if sizes is None else sizes.rename(index=ids)
            found = replace(found, table=found.table.rename(index=ids), population=sizes)
        if model.inversions:  # A constraint may state the observations, which are then matched.
            seen = [*seen, found.table["model"]]
        shared = (_rows_in_both(ours, x) for ours in (data, found.table["data"]) for x in seen)
        return replace(found, fitted=max(shared, default=0))


def validation_tables(comparisons: list[Comparison]) -> dict[str, pd.DataFrame]:
    """What a result folder shows of these `comparisons`, by file."""
    if not comparisons:
        return {}
    keys = [(x.name, "logs" if x.in_logs else "levels", x.naive) for x in comparisons]
    index = pd.MultiIndex.from_tuples(keys, names=["table", "scale", "naive"])
    summary = pd.DataFrame([each.summary for each in comparisons], index)
    return {SUMMARY: summary} | {file_of(each.name): each.table for each in comparisons}


def file_of(name: str) -> str:
    """The file, in a result folder, of the comparison with the table `name`."""
    return f"validation/{file_name(name)}.csv"


def _present(run: Run, wanted: ValidationTables) -> tuple[ValidationTables, list[str]]:
    """The section without the tables that lack an optional file, and a note for each."""

    def is_absent(entry: Any) -> bool:
        try:
            return entry.optional and not run.locate(entry.file).exists()
        except InputError:
            return True

    notes, kept = [], {"groups": {k: x for k, x in wanted.groups.items() if not is_absent(x)}}
    for kind in ("flows", "outcomes"):
        kept[kind] = {}
        for name, entry in getattr(wanted, kind).items():
            needs = [entry, *(wanted.groups[each] for each in entry.groups_used)]
            if absent := [each.file for each in needs if is_absent(each)]:
                notes.append(
                    f"The model is not compared with the optional table '{name}', as there is no "
                    f"{absent[0]}."
                )
            else:
                kept[kind][name] = entry
    return wanted.model_copy(update=kept), notes


def _predicted(name: str, cells: Cells, model: Model) -> pd.Series:
    """The model's present value for each row that has data."""
    rows = Observations(name, cells.data["data"], cells.aggregate)
    try:
        values = rule_values(model.pyomo, cells.rule, rows.cells.tolist())
    except KeyError as error:
        raise InputError(
            f"the model cannot predict a cell of the table '{name}': "
            f"{str(error.args[0]).rstrip('.')}. Leave that cell out, with stayers = false, "
            'exclude, or unlisted = "missing".'
        ) from None
    return pd.Series(rows.summed(values), rows.values.index).reindex(cells.data.index)


def _at_start(name: str, cells: Cells, model: Model) -> pd.Series | None:
    """The outcome where the law of motion sets out, if it is the state in any units."""
    motion, aggregate = model.motion, cells.aggregate
    if motion is None or not motion.start_is_data or aggregate is None:
        return None
    # A state that an inversion observes starts at the model's own answer.
    if any(motion.states[0] in each.observed for each in model.inversions):
        return None
    key = aggregate.index[0]
    read = members_read([cells.rule(model.pyomo, *(key if isinstance(key, tuple) else [key]))])
    moving = read.keys() & map(id, [*model.unfixed(), *model.parameters.values()])
    if len(moving) != 1 or moving.isdisjoint(map(id, motion.states)):
        return None
    found = []
    with model.restored():
        for multiple in (1, 2):
            for state, value in zip(motion.states, motion.start, strict=True):
                assign(state, multiple * value)
            found.append(_predicted(name, cells, model))
    # Any other function of the state is the model's own theory, and no naive forecast.
    return found[0] if np.allclose(2 * found[0], found[1], ROUNDING, 0, equal_nan=True) else None


def _rows_in_both(data: pd.Series, other: pd.Series) -> int:
    """How many rows two tables share, if they hold the same data in any units; or else 0."""
    if data.index.nlevels != other.index.nlevels:
        return 0
    both = pd.DataFrame({"ours": data, "theirs": other.reindex(data.index)}).dropna()
    filled = both[(both != 0).any(axis=1)]
    if len(filled) < FEWEST_ROWS:
        return 0
    ratios = filled["theirs"] / filled["ours"]
    agree = np.isclose(ratios, unit := ratios.median(), ROUNDING, 0)
    is_same = 0 < unit < np.inf and agree.mean() >= SHARE_THAT_AGREES
    return len(both) - int((~agree).sum()) if is_same else 0
