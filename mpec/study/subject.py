"""A run's model, built on its data. This is all that the jobs know of any model.

Every model is a `build(inputs)`, in a user's file or in a module that ships. The *subject* of a
run is the `Study` that it returned, with the `Inputs` that it read.
"""

import logging
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import tomli_w

from mpec.audit.validation import Comparison
from mpec.equilibrium.dimensions import Layout, tidy_tables
from mpec.equilibrium.model import Model, assign, put, value_of
from mpec.equilibrium.names import index_text
from mpec.equilibrium.solution import Status
from mpec.errors import InputError, ModelError
from mpec.estimation.result import Estimate
from mpec.experiments.outcomes import joined, unknown_families
from mpec.files.results import as_read, read_numbers
from mpec.files.run_file import STORED_RUN, Run
from mpec.files.settings import relocated
from mpec.files.sources import cache_folder
from mpec.files.tables import file_name
from mpec.study.carry import RunCarry
from mpec.study.inputs import Inputs, StoredInputs
from mpec.study.inversions import declare_inversions
from mpec.study.model_file import ModelCode, blaming
from mpec.study.places import atlas_files
from mpec.study.study import Study, places_table
from mpec.study.targets import RunTargets
from workpool import Pool

log = logging.getLogger(__name__)

PLACES, VARIABLES = "places.csv", "variables.csv"
STORED_MODEL = "model.py"
# The tables that jobs write in a result folder.
TAKEN = re.compile(
    r"bootstrap(_failures|_intervals)?|costs|covariance|cross_check|distances|dropped|elasticities"
    r"|history|identification|intervals|moments|optima|parameters|places|profile|sensitivity"
    r"|moment_slopes|starts|tests|variables|weights"
)


class ExperimentSetup(NamedTuple):
    """The model that experiments run on, and what they measure, as `Baseline` takes them."""

    model: Model
    outcomes: Callable[[Any], Mapping[str, Any]] | None = None
    summary: Callable[..., Mapping[str, float]] | None = None


class Subject:
    """A run's model at the run's `[parameters]`.

    `cache`, `pool`, `to_estimate` and `costs` are as for `Inputs`.

    Attributes:
        run: The run that it was built from.
        study: What the model's `build` returned, with the run file's likelihoods.
        inputs: What `build` was given.
        carried: The parameters that `[carry]` and the study carry; None if there are none.
        notes: Sentences for the reader of the result.
        dropped: The rows that were left out of the tables.
    """

    def __init__(
        self,
        run: Run,
        cache: str | Path | None = None,
        pool: Pool | None = None,
        *,
        to_estimate: bool = False,
        costs: pd.DataFrame | float | None = None,
    ) -> None:
        if run.settings.model is None:
            raise InputError(f"{run.path} names no model. Add model = ... as its first line.")
        log.info("Building the model %s", run.settings.model)
        self.run, self._code = run, ModelCode(run, cache_folder(cache))
        self._carry = carry = RunCarry.of(run)
        given = carry.with_values
        self.inputs = inputs = Inputs(given, cache, pool, to_estimate=to_estimate, costs=costs)
        self.study = _with_likelihoods(self._code.build(inputs), inputs)
        declare_inversions(self.study, run, inputs)
        inputs.read_validation()
        inputs.require_all_read()
        self._require_simulation_read()
        self.carried = carry.joined(own := self.study.carried)
        self.notes, self.dropped = (*inputs.notes, *carry.notes(own)), inputs.dropped
        with self.blamed():
            carry.check(self.model, own)
            self.model.set_parameters(given.settings.parameters | (own.values if own else {}))
            self.model.find_variables()
            if self.study.check_parameters:
                self.check_parameters()
        if to_estimate:
            self.comparisons()  # What cannot be predicted is refused before the search.
        self._variables = {
            (as_read(leaf.parent_component().name), as_read(index_text(leaf.index()))): leaf
            for leaf in ([] if self.study.restore else self.model.variables())
        }
        leaves = [*self.model.variables(), *self.model.parameters.values()] if to_estimate else []
        self._as_built = [(leaf, leaf(exception=False)) for leaf in leaves]

    @property
    def is_repeatable(self) -> bool:
        """Whether, as far as its code shows, the same inputs always build the same model."""
        return self._code.is_repeatable

    def reused_for(self, run: Run) -> "Subject | None":
        """This model in place of that of its stored `run`; None if a build might give another.

        The model is put back to the values that it was built with, `to_estimate`.
        """
        try:
            if not (self.is_repeatable and self._as_built):
                return None
            if not self.inputs.are_given_by(RunCarry.of(run).with_values):
                return None
        except InputError:  # A build says what is wrong.
            return None
        put(self._as_built)
        subject = copy(self)
        subject.run = run
        return subject

    @property
    def model(self) -> Model:
        """The study's model."""
        return self.study.model

    def tables(self) -> dict[str, pd.DataFrame]:
        """The values now in the model, by file. `places.csv` is among them."""
        with self.blamed():
            tables = {PLACES: self._by_id(self.study.places)}
        if not self.study.restore:
            keys = pd.MultiIndex.from_tuples(list(self._variables), names=["name", "index"])
            values = map(value_of, self._variables.values())
            tables[VARIABLES] = pd.DataFrame({"value": values}, keys)
        return tables | self._further_tables()

    def comparisons(self) -> list[Comparison]:
        """Each table of the run's `[validation]`, beside the values now in the model."""
        validation = self.inputs.validation
        with self.blamed():
            return validation.comparisons(self.model, self.study.likelihoods) if validation else []

    def tidy_tables(self, tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """By file, the outcomes among these `tables` that need a column for each index.

        A study with no `places` has its unknowns for outcomes.
        """
        places = tables[PLACES]
        if not self.study.places:
            families = unknown_families(self.model).items()
            with self.blamed():
                places = self._by_id({name: x for name, x in families if x.is_indexed()})
        found = {f"{stem}.csv": table for stem, table in tidy_tables(places).items()}
        return {file: table for file, table in found.items() if file not in tables}

    def load(self, folder: Path) -> None:
        """Put the unknowns from the `tables` in a result `folder` into the model."""
        if self.study.restore:
            places = read_numbers(folder / PLACES, ["id"], self.study.places)
            with self.running_code():
                self.study.restore(places)
            return
        stored = read_numbers(folder / VARIABLES, ["name", "index"], ["value"])["value"].to_dict()
        unknown = set(map(id, self.model.unknowns()))
        for key, leaf in self._variables.items():
            if key in stored and id(leaf) in unknown:
                assign(leaf, stored[key])

    def stored_inputs(self) -> StoredInputs:
        """What it takes to build this model again, wherever the folder is moved."""
        (entries, files), source = self.inputs.stored(), self._code.source
        carry = self._carry.stored()
        entries, files = entries | carry.entries, files | carry.files
        if source is None:
            return StoredInputs({"model": self.run.settings.model} | entries, files)
        return StoredInputs({"model": STORED_MODEL} | entries, files | {STORED_MODEL: source})

    def corrected(self, estimate: Estimate) -> Estimate:
        """An estimate of this model, with errors that allow for those of what is carried."""
        if self.carried and estimate.status == Status.CONVERGED:
            return self.carried.correct(estimate)
        return estimate

    def counterfactual(self, *, data_only: bool = False) -> ExperimentSetup:
        """What experiments run on, at the values now in the model; or those with `data_only`."""
        if self.study.counterfactual:
            return ExperimentSetup(*self.study.counterfactual(data_only))
        own = dict(self.study.outcomes)  # They come first in the tables.
        outcomes = own | joined(self.study.places, self.study.functions) | own
        return ExperimentSetup(self.model, (lambda m: outcomes) if outcomes else None)

    def check_parameters(self) -> None:
        """Refuse the parameters now in the model, if it is not defined there."""
        self.model.check_parameters()
        if self.study.check_parameters:
            self.study.check_parameters(self.model.parameter_values())

    @contextmanager
    def running_code(self) -> Iterator[None]:
        """Name the line at fault in an error of the model's own code."""
        with blaming(self._code.path, self.run.path):
            yield

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name the run file in an error of the engine's, or the line in one of the model's."""
        # The file's rules and functions are called again long after it was built.
        with self.running_code(), self.run.blamed():
            yield

    def _by_id(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        return Layout.of(columns, self.model.pyomo).describing(places_table(columns))

    def _require_simulation_read(self) -> None:
        run, moments = self.run, self.run.settings.moments
        has_moments = moments.file or moments.targets or moments.samples or run.settings.instruments
        has_data = has_moments or self.study.sources or self.study.likelihoods
        if run.settings.simulation and has_data and not run.names_simulated_files:
            raise InputError(
                f"{run.path}: nothing reads [simulation], as the run has data to fit and no path "
                "under {simulation}. Remove it, or remove the data to fit a simulated truth."
            )

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        with self.blamed():
            tables = self.study.tables() if self.study.tables else {}
            for name, table in tables.items():
                if TAKEN.fullmatch(name.casefold()):
                    raise ModelError(f"mpec writes its own {name}.csv. Rename the Study's table.")
                if not (isinstance(table, pd.DataFrame) and all(table.index.names)):
                    raise ModelError(f"The table '{name}' must be a DataFrame with a named index.")
                if not table.index.is_unique:
                    raise ModelError(f"The index of the table '{name}' must tell its rows apart.")
        return {f"{file_name(name)}.csv": table for name, table in tables.items()}


def input_files(
    subject: Subject, targets: RunTargets | None = None, folder: str = STORED_RUN.parent.name
) -> dict[str, str | bytes]:
    """The files of `inputs/`, or another `folder`: the same run, needing nothing outside it."""
    entries, files = subject.stored_inputs()
    entries |= subject.run.settings.model_dump(
        include={"description", "parameters", "inversions", "estimation"},
        exclude_unset=True,
        exclude_none=True,
    )
    if experiments := subject.run.settings.experiments:
        # An experiment's files are read when it runs, from where they are now.
        entries["experiments"] = {
            name: relocated(each.model_dump(exclude_unset=True), subject.run.anchored)
            for name, each in experiments.items()
        }
    if targets:
        more = targets.stored_inputs()
        entries, files = entries | more.entries, files | more.files
    files = files | atlas_files(subject.run) | {STORED_RUN.name: tomli_w.dumps(entries)}
    return {f"{folder}/{name}": content for name, content in files.items()}


def _with_likelihoods(study: Study, inputs: Inputs) -> Study:
    """The study with the run file's tables, whether or not the model has asked for them."""
    tables = inputs.fitted.likelihoods if inputs.fitted else inputs.likelihoods(study.model.pyomo)
    added = [table for table in tables if table not in study.likelihoods]
    return replace(study, likelihood=[*study.likelihoods, *added]) if added else study
