"""A run's `[carry]`: parameters that it takes from earlier results, with their covariance.

An earlier result is read as tables, so none of its code is run. The new result keeps a copy of
what was read, and no longer needs it.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpec.audit.findings import CAUTION
from mpec.equilibrium.model import Model
from mpec.equilibrium.names import select, spread
from mpec.equilibrium.solution import Status
from mpec.errors import InputError, listing
from mpec.estimation.carried import Carried
from mpec.files.results import read_numbers, read_record
from mpec.files.run_file import Run, open_table
from mpec.files.settings import SEARCHES, Carry
from mpec.files.tables import Table, csv_text, file_name
from mpec.study.inputs import StoredInputs

# Before a parameter's name, in the header of its column of covariances.
COVARIANCE = "covariance."


@dataclass(frozen=True)
class RunCarry:
    """What each entry of a `run`'s `[carry]` gives, by name."""

    run: Run
    parts: dict[str, Carried]

    @classmethod
    def of(cls, run: Run) -> "RunCarry":
        entries = run.settings.carry
        sources = [run.locate(each.result or str(each.file)).resolve() for each in entries.values()]
        if len(set(sources)) < len(sources):
            raise InputError(
                f"{run.path}: two entries of [carry] have one source, and the covariance between "
                "them would be lost. Name all of its parameters in one entry."
            )
        return cls(run, {name: _read(run, name, entry) for name, entry in entries.items()})

    @property
    def whole(self) -> Carried | None:
        """All of them together. Those of different entries are uncorrelated."""
        return self.joined(None)

    def joined(self, own: Carried | None) -> Carried | None:
        """The same with the model's `own`, unless the run has a job that takes those as known."""
        parts = [*self.parts.values(), *([own] if own and not self._searches else [])]
        with self.run.blamed():
            return Carried.together(*parts) if parts else None

    @property
    def with_values(self) -> Run:
        """The run with the carried values among its `[parameters]`, where a model reads them."""
        values = self.run.settings.parameters | (self.whole.values if self.whole else {})
        return replace(
            self.run, settings=self.run.settings.model_copy(update={"parameters": values})
        )

    @property
    def _searches(self) -> list[str]:
        return [key for key in SEARCHES if getattr(self.run.settings.estimation, key)]

    def notes(self, own: Carried | None) -> list[str]:
        """Sentences on what is carried, and on the model's `own` if that cannot be."""
        notes = []
        for name, part in self.parts.items():
            errors = np.sqrt(np.diag(part.covariance))
            rows = zip(part.values.items(), errors, strict=True)
            shown = listing((f"{key} = {x:.5g} ({error:.3g})" for (key, x), error in rows), 5)
            notes.append(f"Carried from '{name}', with standard errors: {shown}.")
        if len(notes) > 1:
            notes.append("The sources of the carried parameters are taken to be independent.")
        if own and self._searches:
            notes.append(
                f"{CAUTION}With estimation.{self._searches[0]}, every error and interval takes "
                f"{own.in_words} as known. Leave that out to allow for their error."
            )
        return notes

    def check(self, model: Model, own: Carried | None) -> None:
        """Refuse names that do not fit the model, and other entries on a carried parameter."""
        settings, known = self.run.settings, model.parameters
        for name, part in self.parts.items():
            asked = settings.carry[name].parameters
            members = {each for ours in asked for each in select(ours, known, "parameter")}
            if odd := sorted(members ^ set(part.values)):
                raise InputError(
                    f"Only one of the model and the source of carry.{name} has {listing(odd, 4)}. "
                    "Name the members to carry one by one."
                )
        carried = {x for part in filter(None, [*self.parts.values(), own]) for x in part.values}
        others: dict[str, dict[str, Any]] = {
            "parameters": settings.parameters,
            "estimation.start": settings.estimation.start,
            "estimation.free": dict.fromkeys(settings.estimation.free),
        }
        for section, entries in others.items() if carried else ():
            if both := sorted(carried & spread(entries, known, "parameter").keys()):
                raise InputError(
                    f"{listing(both, 3)} is carried, and is also in '{section}'. Keep one."
                )

    def stored(self) -> StoredInputs:
        """The `[carry]` of a result's run file, and the tables that it names."""
        entries, files = {}, dict[str, str | bytes]()
        for name, part in self.parts.items():
            file = f"carried/{file_name(name)}.csv"
            table = part.covariance.add_prefix(COVARIANCE)
            table.insert(0, "estimate", list(part.values.values()))
            files[file] = csv_text(table.rename_axis("name").reset_index())
            ours = list(self.run.settings.carry[name].parameters)
            entries[name] = {"file": file, "parameters": ours}
        return StoredInputs({"carry": entries} if entries else {}, files)


def _read(run: Run, name: str, entry: Carry) -> Carried:
    try:
        if entry.result:
            values, covariance = _of_result(run.locate(entry.result))
        else:
            values, covariance = _of_table(open_table(run, entry, "name", "estimate"))
        return Carried.among(values, covariance, entry.parameters)
    except InputError as error:
        raise InputError(f"{run.path}, carry.{name}: {error}") from None


def _of_result(folder: Path) -> tuple[pd.Series, pd.DataFrame | None]:
    record = read_record(folder)
    if (record.get("job"), record.get("status")) != ("estimate", Status.CONVERGED):
        raise InputError(
            f"{folder} holds no estimate that converged. Name a folder that `mpec estimate` wrote."
        )
    estimates = read_numbers(folder / "parameters.csv", ["name"], ["estimate", "std_error"])
    if "covariance.csv" not in record.get("files", ()):
        return estimates["estimate"], None
    key, *names = Table(path := folder / "covariance.csv").names
    covariance = read_numbers(path, [key], names)
    own = covariance.reindex(index=estimates.index, columns=estimates.index)
    if not np.allclose(np.diag(own), estimates["std_error"] ** 2, atol=0, equal_nan=True):
        raise InputError(
            f"The errors in {folder} no longer agree with {path.name}. Estimate again."
        )
    return estimates["estimate"], covariance


def _of_table(table: Table) -> tuple[pd.Series, pd.DataFrame]:
    names, values = table.keys("name"), table.numbers("estimate")
    if table.has(COVARIANCE + names[0]):
        matrix = np.transpose([table.numbers(COVARIANCE + name) for name in names])
    else:
        errors = table.numbers("std_error", may_be_empty=True)
        table.require(~(errors < 0), "std_error", "it is {}, but cannot be negative")
        matrix = np.diag(errors**2)
    return values.set_axis(names), pd.DataFrame(matrix, names, names)
