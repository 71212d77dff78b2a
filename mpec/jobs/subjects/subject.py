"""What solving, estimating and auditing need of a run's model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from mpec.equilibrium.model import Model
from mpec.experiments.outcomes import joined
from mpec.files.run_file import Run
from mpec.jobs.study import Study

PLACES = "places.csv"


class StoredInputs(NamedTuple):
    """Entries of the stored run file, and the files that they name, by path within `inputs/`."""

    entries: dict[str, Any]
    files: dict[str, str | bytes]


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
