"""What solving, estimating and auditing need of a run's model.

A model that defines `build(inputs)`: a user's own file, or a shipped package.

The cities model as the subject of a run.

A run's model, built. This is all that the jobs know of any one model.
"""

import inspect
import logging
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial, update_wrapper
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import pandas as pd
import tomli_w

from mpec.algebra import evaluate
from mpec.equilibrium.model import Model, assign, value_of
from mpec.equilibrium.names import index_text
from mpec.errors import InputError, ModelError
from mpec.experiments.outcomes import joined
from mpec.files.reading.text import read_bytes
from mpec.files.results import as_read, read_numbers
from mpec.files.run_file import STORED_RUN, Run
from mpec.files.settings import relocated
from mpec.files.shipped import CITIES, SHIPPED_MODELS
from mpec.files.sources import cache_folder
from mpec.files.tables import csv_text, file_name
from mpec.models.cities import Economy, build, outcomes
from mpec.models.cities.economy import check_values
from mpec.models.cities.model import COLUMNS, counterfactual_model, load_outcomes, measures, summary
from mpec.models.cities.study import figures
from mpec.study import model_file
from mpec.study.inputs import Inputs, StoredInputs
from mpec.study.likelihoods import read_likelihoods
from mpec.study.places import atlas_files, read_economy
from mpec.study.study import Study
from mpec.study.targets import RunTargets
from workpool import Pool

log = logging.getLogger(__name__)

PLACES = "places.csv"


class Counterfactual(NamedTuple):
    """The model that experiments run on, and what they measure, as `Baseline` takes them."""

    model: Model
    outcomes: Callable[[Any], Mapping[str, Any]] | None = None
    summary: Callable[..., Mapping[str, float]] | None = None


class Subject(ABC):
    """`notes` are for the reader of the result, and `dropped` lists rows that were left out."""

    run: Run
    study: Study
    notes: tuple[str, ...] = ()
    dropped: pd.DataFrame | None = None

    @property
    def model(self) -> Model:
        return self.study.model

    @abstractmethod
    def tables(self) -> dict[str, pd.DataFrame]:
        """The values now in the model, by file. `places.csv` is among them."""

    @abstractmethod
    def load(self, folder: Path) -> None:
        """Put the unknowns from a result folder's `tables` into the model."""

    @abstractmethod
    def stored_inputs(self) -> StoredInputs:
        """What it takes to build this model again, wherever the folder is moved."""

    def counterfactual(self) -> Counterfactual:
        """At the values now in the model."""
        outcomes = joined(self.study.places, self.study.functions)
        return Counterfactual(self.model, (lambda m: outcomes) if outcomes else None)

    @contextmanager
    def running_code(self) -> Iterator[None]:
        """Name the line at fault in an error of a user's own code."""
        yield

    def check_parameters(self) -> None:
        self.model.check_parameters()

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name the file at fault in an error of the engine's."""
        with self.run.blamed():
            yield


VARIABLES = "variables.csv"
STORED_MODEL = "model.py"
# The tables that jobs write in a result folder.
TAKEN = re.compile(
    r"bootstrap(_failures|_intervals)?|costs|covariance|cross_check|distances|dropped|elasticities"
    r"|history|identification|intervals|moments|optima|parameters|places|profile|sensitivity"
    r"|moment_slopes|starts|tests|variables|weights"
)


class OwnModel(Subject):
    def __init__(self, run: Run, cache: str | Path | None, pool: Pool | None = None) -> None:
        self.run, self._name, self._inputs = run, str(run.settings.model), Inputs(run, cache, pool)
        self._source: bytes | None = None
        log.info("Building the model %s", self._name)
        if self._name in SHIPPED_MODELS:
            module = import_module(f"mpec.models.{self._name}")
            self._path = Path(inspect.getfile(module.build))
        else:
            self._path = run.locate(self._name)
            module = self._executed(cache_folder(cache))
        self.study = self._built(module)
        self._inputs.require_all_read()
        self.notes, self.dropped = tuple(self._inputs.notes), self._inputs.dropped
        with self.blamed():
            self.model.set_parameters(run.settings.parameters)
            self.model.find_variables()
        self._variables = {
            (as_read(leaf.parent_component().name), as_read(index_text(leaf.index()))): leaf
            for leaf in self.model.variables()
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        keys = pd.MultiIndex.from_tuples(list(self._variables), names=["name", "index"])
        values = pd.DataFrame({"value": map(value_of, self._variables.values())}, keys)
        with self.blamed():
            columns = {name: _evaluated(column) for name, column in self.study.places.items()}
        ids = list(dict.fromkeys(key for column in columns.values() for key in column.index))
        places = pd.DataFrame(columns, pd.Index(ids, name="id"))
        return {PLACES: places, VARIABLES: values, **self._further_tables()}

    def load(self, folder: Path) -> None:
        stored = read_numbers(folder / VARIABLES, ["name", "index"], ["value"])["value"].to_dict()
        marked = set(map(id, self.model.parameters.values()))
        for key, leaf in self._variables.items():
            if key in stored and not leaf.fixed and id(leaf) not in marked:
                assign(leaf, stored[key])

    def stored_inputs(self) -> StoredInputs:
        entries, files = self._inputs.stored()
        if self._source is None:
            return StoredInputs({"model": self._name} | entries, files)
        return StoredInputs({"model": STORED_MODEL} | entries, files | {STORED_MODEL: self._source})

    @contextmanager
    def running_code(self) -> Iterator[None]:
        with model_file.blaming(self._path, self.run.path):
            yield

    @contextmanager
    def blamed(self) -> Iterator[None]:
        # The file's rules and functions are called again long after it was built.
        with self.running_code(), self.run.blamed():
            yield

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

    def _executed(self, cache: Path) -> ModuleType:
        self._source = read_bytes(self._path)
        if not self.run.trusted:
            model_file.require_known(self._path, self._source, cache)
        model_file.remember(self._source, cache)
        with model_file.blaming(self._path, self.run.path):
            return model_file.execute(self._path, self._source)

    def _built(self, module: ModuleType) -> Study:
        build: Any = getattr(module, "build", None)
        try:
            inspect.signature(build).bind(self._inputs)
        except (TypeError, ValueError):
            raise ModelError(
                f"{self._path} has no function build(inputs). Define one that returns an "
                "mpec.Model or an mpec.Study."
            ) from None
        with model_file.blaming(self._path, self.run.path):
            built = build(self._inputs)
        if not isinstance(built, Study | Model):
            raise ModelError(
                f"{self._path}: build returned {type(built).__name__}. End it with "
                "`return mpec.Model(m, parameters=...)`, or return an mpec.Study."
            )
        return built if isinstance(built, Study) else Study(built)


def _evaluated(column: Any) -> pd.Series:
    keys = list(column.keys())
    return pd.Series(evaluate([column[key] for key in keys]), list(map(index_text, keys)), float)


class Cities(Subject):
    """Its `places.csv` holds every unknown."""

    def __init__(
        self, run: Run, cache: str | Path | None, pool: Pool | None, to_estimate: bool = False
    ) -> None:
        self.run, self.economy = run, read_economy(run, cache, pool, to_estimate=to_estimate)
        log.info("Building the model of %d places", len(self.economy.places))
        with run.blamed():
            model = build(self.economy, run.settings.parameters)
        self._fitted = read_likelihoods(run, self.economy)
        self.study = Study(
            model,
            likelihood=self._fitted.likelihoods,
            experiments=_experiments(self.economy),
            figures=figures,
        )
        self.notes = self._fitted.notes

    def tables(self) -> dict[str, pd.DataFrame]:
        return {PLACES: outcomes(self.model, self.economy)}

    def load(self, folder: Path) -> None:
        places = read_numbers(folder / PLACES, ["id"], COLUMNS)
        load_outcomes(self.model, self.economy, places.reindex(self.economy.places))

    def counterfactual(self) -> Counterfactual:
        model = counterfactual_model(self.model, self.economy)
        return Counterfactual(model, partial(measures, self.economy), summary)

    def check_parameters(self) -> None:
        super().check_parameters()
        check_values(self.model.parameter_values())

    def stored_inputs(self) -> StoredInputs:
        """With tables in place of the maps and the simulation."""
        economy = self.economy
        entries = self.run.settings.model_dump(
            include={"model", "world"}, exclude_unset=True, exclude_none=True
        )
        entries["places"] = {"file": "places.csv", "numeraire": economy.unit_wage_place}
        entries["costs"] = {"file": "costs.csv"}
        places = pd.DataFrame({"population": economy.population}).rename_axis("id")
        if economy.entrepreneur_share is not None:
            places["entrepreneur_share"] = economy.entrepreneur_share
        pairs = pd.MultiIndex.from_product([economy.places] * 2, names=["origin", "destination"])
        costs = pd.DataFrame({"cost": economy.cost_between().T.ravel()}, pairs)
        files = {
            "places.csv": csv_text(places.reset_index()),
            "costs.csv": csv_text(costs.reset_index()),
        }
        return StoredInputs(entries | self._fitted.entries, {**files, **self._fitted.files})


def _experiments(economy: Economy) -> dict[str, Any]:
    # They take a Lab, which in turn builds subjects.
    from mpec.models.cities.experiments import EXPERIMENTS
    from mpec.study.new_route import new_route

    named = EXPERIMENTS | {"new-route": new_route}
    return {name: update_wrapper(partial(each, economy), each) for name, each in named.items()}


def build_subject(
    run: Run,
    cache: str | Path | None = None,
    pool: Pool | None = None,
    *,
    to_estimate: bool = False,
) -> Subject:
    """The run's model, at the run's `[parameters]`."""
    if run.settings.model is None:
        raise InputError(f'{run.path} names no model. Add model = "cities" as its first line.')
    if run.settings.model == CITIES:
        return Cities(run, cache, pool, to_estimate)
    return OwnModel(run, cache, pool)


def input_files(subject: Subject, targets: RunTargets | None = None) -> dict[str, str | bytes]:
    """The files of `inputs/`: the same run, needing nothing outside the folder."""
    entries, files = subject.stored_inputs()
    entries |= subject.run.settings.model_dump(
        include={"description", "parameters", "estimation"}, exclude_unset=True, exclude_none=True
    )
    if experiments := subject.run.settings.experiments:
        entries["experiments"] = {
            name: relocated(each.model_dump(exclude_unset=True), partial(_anchored, subject.run))
            for name, each in experiments.items()
        }
    if targets:
        more = targets.stored_inputs()
        entries, files = entries | more.entries, files | more.files
    files = files | atlas_files(subject.run) | {STORED_RUN.name: tomli_w.dumps(entries)}
    return {(STORED_RUN.parent / name).as_posix(): content for name, content in files.items()}


def _anchored(run: Run, file: str) -> str:
    """An experiment's files are read when it runs, from where they are now."""
    return file if file.startswith("{") else str(run.locate(file).absolute())
