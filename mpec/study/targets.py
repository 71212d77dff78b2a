"""A run's targets: the `[moments]` with their micro data, `[instruments]`, or a simulated truth."""

import logging
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mpec.algebra import evaluate
from mpec.equilibrium.solve import solve
from mpec.errors import InputError, SolveError, listing, suggestion
from mpec.estimation.instruments import Instruments
from mpec.estimation.samples import Sample
from mpec.files.run_file import Run, open_table, open_units
from mpec.files.settings import MicroData
from mpec.files.tables import Table, csv_text
from mpec.study.inputs import StoredInputs
from mpec.study.instruments import RunInstruments
from mpec.study.study import Study

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunTargets:
    """A run file's targets. `covariance` covers those of `plain` whose variance is given."""

    plain: dict[str, float]
    covariance: pd.DataFrame | None = None
    samples: list[tuple[MicroData, Table, Sample]] = field(default_factory=list)
    instruments: list[RunInstruments] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.plain or self.samples or self.instruments)

    def any_with(self, study: Study) -> bool:
        """Whether the run file or the model's own file gives anything to estimate from."""
        return bool(self or study.sources or study.likelihoods)

    def with_those_of(self, study: Study) -> dict[str, Any]:
        """The data of the run file and of the model's own file, as `Estimator` takes them."""
        if self.covariance is not None and study.covariance is not None:
            raise InputError("both [moments] and the model's Study give a covariance. Keep one.")
        own: list[Any] = [
            *([self.plain] if self.plain else []),
            *(sample for *_, sample in self.samples),
        ]
        own += [each.of(study.model.pyomo) for each in self.instruments]
        return {
            "targets": [*study.sources, *own] or None,
            "likelihood": study.likelihoods,
            "covariance": study.covariance if self.covariance is None else self.covariance,
        }

    def stored_inputs(self) -> StoredInputs:
        """The `[moments]` and `[instruments]` of a result's run file, and the files they name."""
        entries, files = dict[str, Any](), dict[str, str | bytes]()
        if self.plain:
            entries["file"] = "moments.csv"
            table = pd.DataFrame({"name": list(self.plain), "data": list(self.plain.values())})
            files["moments.csv"] = csv_text(table)
        if self.covariance is not None:
            entries["covariance"] = "covariance.csv"
            files["covariance.csv"] = csv_text(self.covariance.rename_axis("name").reset_index())
        for number, (wanted, source, _) in enumerate(self.samples, 1):
            name = f"sample-{number}{source.suffix}"
            entry = wanted.model_dump(exclude_defaults=True) | {"file": name}
            entries.setdefault("samples", []).append(entry)
            files[name] = source.content
        sections = {"moments": entries} if entries else {}
        stored_as: dict[bytes, str] = {}  # Several residuals often share a table.
        for each in self.instruments:
            name = f"instruments-{len(stored_as) + 1}{each.table.suffix}"
            files[name := stored_as.setdefault(each.table.content, name)] = each.table.content
            entry = each.wanted.model_dump(exclude_defaults=True) | {"file": name}
            sections.setdefault("instruments", {})[each.name] = entry
        return StoredInputs(sections, files)


def read_targets(run: Run) -> RunTargets:
    """The targets in the moments file, then those in the run file, which take their place."""
    moments, plain, covariance = run.settings.moments, {}, None
    if moments.file:
        table = open_table(run, moments, "name", "data")
        data = table.numbers("data")
        table.require(np.isfinite(data), "data", "it is {}, but must be finite")
        plain = dict(zip(table.keys("name"), data, strict=True))
        covariance = _variances(table) if table.has("std_error") else None
    plain |= moments.targets
    if moments.covariance:
        if covariance is not None:
            raise InputError(
                f"{run.path}: both the column std_error of {moments.file} and "
                "moments.covariance give the targets' variance. Keep one."
            )
        covariance = _covariance(open_table(run, moments.covariance, "name"), list(plain))
    samples = [_sample(run, wanted) for wanted in moments.samples]
    instruments = [RunInstruments(run, name) for name in run.settings.instruments]
    return RunTargets(plain, covariance, samples, instruments)


def readers(run: Run, study: Study) -> list[Any]:
    """The likelihoods and instruments, which may use parameters that no equation does."""
    own = [RunInstruments(run, name).of(study.model.pyomo) for name in run.settings.instruments]
    return [*study.likelihoods, *(x for x in study.sources if isinstance(x, Instruments)), *own]


def simulated_moments(run: Run, study: Study) -> list[str]:
    """The names of the moments that the run's simulated truth gives as targets."""
    moments = study.model.moments
    names = list(moments if study.simulated_moments is None else study.simulated_moments)
    if not names:
        raise InputError(
            f"{run.path}: [simulation] takes the targets from the model's moments, and it has "
            "none. Give its mpec.Model some, or give the run a [likelihood]."
        )
    if unknown := [name for name in names if name not in moments]:
        raise InputError(
            f"{run.path}: the Study's simulated_moments has '{unknown[0]}', which is no moment of "
            f"the model. {suggestion(unknown[0], moments)}"
        )
    return names


def simulated_targets(run: Run, study: Study) -> RunTargets:
    """The model's own moments, at the run's `[parameters]`."""
    names, model = simulated_moments(run, study), study.model
    log.info("Solving at the true parameters, for the moments to match")
    try:
        solve(model)
    except SolveError as error:
        raise InputError(f"{run.path}: [parameters] cannot be the truth. {error}") from None
    values = evaluate([model.moments[name] for name in names]).tolist()
    return RunTargets(dict(zip(names, values, strict=True)))


def _variances(table: Table) -> pd.DataFrame | None:
    errors = table.numbers("std_error", may_be_empty=True)
    usable = errors.isna() | ((errors >= 0) & np.isfinite(errors))
    table.require(usable, "std_error", "it is {}, but must be finite and not negative")
    known = errors.set_axis(table.keys("name")).dropna()
    return pd.DataFrame(np.diag(known**2), known.index, known.index) if len(known) else None


def _covariance(table: Table, targets: list[str]) -> pd.DataFrame:
    names = table.keys("name")
    if absent := [name for name in targets if name not in names]:
        raise InputError(
            f"{table.path} has no row for the target {listing(absent)}. Give each target a row "
            "and a column."
        )
    if not targets:
        raise InputError(f"{table.path} is the covariance of no target. Give them under [moments].")
    columns = {name: table.numbers(name).to_numpy() for name in targets}
    return pd.DataFrame(columns, names).loc[targets]


def _sample(run: Run, wanted: MicroData) -> tuple[MicroData, Table, Sample]:
    table = open_units(run, wanted, *wanted.means.values())
    columns = {name: table.text(name) for name in (wanted.strata, wanted.clusters) if name}
    columns |= {name: table.numbers(name, may_be_empty=True) for name in wanted.means.values()}
    columns |= {name: table.numbers(name) for name in (wanted.weights, wanted.counts) if name}
    design = wanted.model_dump(include={"strata", "clusters", "weights", "counts"})
    try:
        return wanted, table, Sample(pd.DataFrame(columns), wanted.means, **design)
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
