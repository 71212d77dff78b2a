"""A model that defines `build(inputs)`: a user's own file, or a shipped package."""

import inspect
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from mpec.algebra import evaluate
from mpec.equilibrium.model import Model, assign, value_of
from mpec.equilibrium.names import index_text
from mpec.errors import ModelError
from mpec.files import model_file
from mpec.files.cache import cache_folder
from mpec.files.inputs import Inputs
from mpec.files.readback import as_read, read_numbers
from mpec.files.run_file import Run
from mpec.files.shipped import SHIPPED_MODELS
from mpec.files.tables import file_name
from mpec.files.text import read_bytes
from mpec.jobs.study import Study
from mpec.jobs.subjects.subject import PLACES, StoredInputs, Subject
from workpool import Pool

log = logging.getLogger(__name__)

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
