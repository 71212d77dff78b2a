"""What a named experiment is given: a stored result as its baseline, and its own settings."""

import math
from collections.abc import Callable, Collection, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from mpec.audit.findings import CAUTION
from mpec.display import Displayed
from mpec.equilibrium.model import Model
from mpec.equilibrium.solution import Solution
from mpec.errors import InputError, listing, suggestion
from mpec.estimation.bootstrap import Bootstrap
from mpec.estimation.estimator import estimated
from mpec.estimation.result import Estimate
from mpec.experiments.baseline import Baseline
from mpec.experiments.change import Change, Hold
from mpec.experiments.outcomes import Stated, Summary
from mpec.experiments.results import Experiment
from mpec.files.reading.text import read_bytes
from mpec.files.run_file import STORED_RUN, Run, load_run
from mpec.files.settings import ExperimentSettings
from mpec.files.tables import csv_text, file_name
from mpec.study.inputs import Inputs
from mpec.study.places import checked_costs
from mpec.study.stored_maps import is_former, measured_like
from mpec.study.subject import ExperimentSetup, Subject, input_files
from workpool import Pool


@dataclass(frozen=True)
class StoredResult(Displayed):
    """A converged result, whose `model` holds the stored parameters and equilibrium.

    Attributes:
        folder: Where it is stored.
        record: The entries of result.json.
        subject: The run's model with its data. `subject.tables()` are its present values, as a
            result folder shows them.
        solution: An `Estimate` after estimation, with its covariance, intervals and tests.
        bootstrap: The stored draws and failures; None if there are none.
    """

    folder: Path
    record: dict[str, Any] = field(repr=False)
    subject: Subject = field(repr=False)
    solution: Solution
    bootstrap: Bootstrap | None = field(default=None, repr=False)

    @property
    def run(self) -> Run:
        """The run that the folder keeps."""
        return self.subject.run

    @property
    def model(self) -> Model:
        """The model, at the stored solution."""
        return self.subject.model

    @property
    def estimate(self) -> Estimate | None:
        """The estimate; None for the result of a solve."""
        return self.solution if isinstance(self.solution, Estimate) else None

    @property
    def covariance(self) -> pd.DataFrame | None:
        """The covariance of the estimated and the carried parameters; None if there is none."""
        source = self.estimate or self.subject.carried
        return source.covariance if source else None


@dataclass(frozen=True)
class Definition:
    """An experiment's settings. `source` is the baseline's run, with the path of their file."""

    name: str
    settings: ExperimentSettings
    source: Run


class Lab:
    """A stored result, and the settings of one experiment on it.

    Args:
        definition: The experiment's settings, and the file that they are in.
        checkpoint: A folder that keeps finished draws and paths.
        variants: Gives the result of the same run under other options, for `variant`.

    Attributes:
        cache: The user's cache folder, or None.
        pool: The user's workers, or None.
        run: One with the experiment's name and the path of its file, for messages.
        settings: The experiment's entries.
        result: The baseline, with its `model`, `estimate` and `run`.
        inputs: The experiment's `options` and `tables`, as a model's `build` has its own.
        may_jump: Whether to go on where a branch ends: yes, unless the user has said no.
    """

    def __init__(
        self,
        result: StoredResult,
        definition: Definition,
        cache: str | Path | None,
        pool: Pool | None,
        checkpoint: Path | None,
        variants: Callable[[Mapping[str, Any]], StoredResult] | None = None,
    ) -> None:
        self.result, self.cache, self.pool, self._checkpoint = result, cache, pool, checkpoint
        self.settings = settings = definition.settings
        own = {"model": settings.use, "tables": settings.tables, "options": settings.options}
        own |= dict.fromkeys(["places", "world", "costs", "geography", "likelihood"])
        source = definition.source
        self.run = replace(source, settings=source.settings.model_copy(update=own))
        self.inputs, self.may_jump = Inputs(self.run), settings.jump is not False
        self._files: dict[str, str | bytes] = {}
        self._entries: dict[str, dict[str, Any]] = {"files": {}, "tables": {}}
        self._others: list[ExperimentSetup] = []
        self._parameters, self._variants = result.model.parameter_values(), variants

    @cached_property
    def counterfactual(self) -> ExperimentSetup:
        """The model that experiments run on by default, with its outcomes and summary."""
        return self.result.subject.counterfactual()

    def baseline(
        self,
        model: Model | None = None,
        outcomes: Stated = None,
        summary: Summary | None = None,
        *,
        covariance: pd.DataFrame | None = None,
    ) -> Baseline:
        """A `Baseline` with the result's covariance or draws.

        `model`, `outcomes` and `summary` are as it takes them, and by default the study's own.
        A model that was estimated anew brings its own `covariance`.
        """
        if not outcomes:
            own = self.counterfactual
            outcomes, summary = own.outcomes and self._outcomes, summary or own.summary
        hold = () if model else self.result.subject.study.hold
        model = model or self.counterfactual.model
        return self._baseline(model, outcomes, summary, hold, covariance)

    def variant(self, options: Mapping[str, Any]) -> "Lab":
        """A lab on the baseline's run with these `options`, solved or estimated again as it was.

        It shares this one's `inputs`. Any caution on the new baseline joins the experiment's.
        """
        if self._variants is None:
            raise InputError("This Lab has no variants. Run it through mpec.run_experiment.")
        other = copy(self)
        other.result = self._variants(self.result.run.settings.options | dict(options))
        other._parameters = other.result.model.parameter_values()
        vars(other).pop("counterfactual", None)
        return other

    def experiment(self, name: str) -> Any:
        """What the model's own experiment `name` returns on this lab's baseline."""
        if name not in (own := self.result.subject.study.experiments):
            raise InputError(f"The model has no experiment '{name}'. {suggestion(name, own)}")
        return own[name](self)

    def at_costs(self, costs: pd.DataFrame) -> Experiment:
        """The equilibrium when `inputs.costs()` gives these `costs`, against the baseline."""
        subject = self.result.subject
        if not subject.inputs.has_costs:
            raise InputError(f"The model of {self.result.folder} reads no costs to change.")
        costs = checked_costs(costs, list(subject.inputs.costs()))
        other = Subject(subject.run, self.cache, self.pool, costs=costs)
        self._note_unmoved(other.model.parameter_values())
        other.model.set_parameters(self._parameters)
        before, after = (each.counterfactual(data_only=True) for each in (subject, other))
        self._others += [before, after]
        outcomes = before.outcomes and self._outcomes
        baseline = self._baseline(before.model, outcomes, before.summary, subject.study.hold)
        return baseline.run(Change(data=after.model), jump=self.may_jump)

    def file(self, name: str) -> Path:
        """The path of the entry `name` of `files`. The experiment's folder keeps a copy."""
        if name not in self.settings.files:
            raise InputError(
                f"The experiment {self.run.name} reads the file '{name}'. Name it with "
                f"--set files.{name}=PATH, or under `files` in a run file."
            )
        path = self.run.locate(self.settings.files[name])
        self._entries["files"][name] = kept = f"files/{file_name(name)}{path.suffix}"
        self._files[kept] = read_bytes(path)
        return path

    def keep_table(self, name: str, table: pd.DataFrame) -> None:
        """Store a `table` that needed outside data. An audit finds it by `name` in `tables`."""
        self._entries["tables"][name] = {"file": (kept := f"tables/{file_name(name)}.csv")}
        self._files[kept] = csv_text(table)

    def keep_file(self, name: str, content: bytes) -> str:
        """Store `content` among the experiment's inputs, and give its `name` there."""
        self._files[name] = content
        return name

    def other_data(self, key: str, run: str | None, overrides: dict[str, Any]) -> tuple[Model, str]:
        """The model on another `run` or with `overrides`, and that run's copy under `key`."""
        base = self.result.run
        if not run:
            with self.run.blamed():
                require_replaceable(overrides, self.result.record.get("settings", {}))
        path = self.run.locate(run) if run else base.path
        other = load_run(path, data=self.run.data, overrides=overrides, trust_code=base.trusted)
        other = replace(other, trusted=other.trusted and self.run.trusted)
        if other.settings.geography and is_former(self.result.record):
            other = self._measured_as_formerly(other)
        subject = Subject(_with_parameters_of(base, other), self.cache, self.pool)
        subject.model.set_parameters(self._parameters)
        for ours, theirs in zip(
            self.result.model.inversions, subject.model.inversions, strict=False
        ):
            if list(ours.observed.values()) != list(theirs.observed.values()):
                self.inputs.note_once(
                    f"The other data's observations are not matched, as {ours.name} is held. To "
                    "move them, change it under `scale` or `add`."
                )
        self._others.append(subject.counterfactual())
        self._files |= input_files(subject, folder=key)
        return self._others[-1].model, f"{key}/{STORED_RUN.name}"

    def require_all_read(self) -> None:
        """Refuse any option, table or file that the experiment has not read."""
        self.inputs.require_all_read("experiment")
        if unread := self.settings.files.keys() - self._entries["files"].keys():
            raise InputError(
                f"{self.run.path}: the experiment does not read 'files.{min(unread)}'."
            )

    def stored(self) -> tuple[dict[str, Any], dict[str, str | bytes]]:
        """The entries that name what was read, and those files."""
        entries, files = self.inputs.stored()
        entries["tables"] = entries.get("tables", {}) | self._entries["tables"]
        entries["files"] = self._entries["files"]
        return {key: entry for key, entry in entries.items() if entry}, files | self._files

    def _baseline(
        self,
        model: Model,
        outcomes: Stated,
        summary: Summary | None,
        hold: Hold,
        covariance: pd.DataFrame | None = None,
    ) -> Baseline:
        result, settings = self.result, self.settings
        if settings.intervals == "bootstrap" and result.bootstrap is None:
            raise InputError(
                f"{result.folder} has no bootstrap draws. Estimate with --bootstrap N, or leave "
                "`intervals` out."
            )
        if settings.intervals == "delta" and covariance is None:
            covariance = result.covariance
        return Baseline(
            model,
            outcomes,
            summary=summary,
            hold=hold,
            covariance=covariance if settings.intervals == "delta" else None,
            draws=result.bootstrap if settings.intervals == "bootstrap" else None,
            level=settings.level or result.run.settings.estimation.level,
            require_stable=result.run.settings.estimation.require_stable,
            pool=self.pool,
            checkpoint=self._checkpoint,
        )

    def _measured_as_formerly(self, other: Run) -> Run:
        """Other maps cannot be tested against the baseline's costs, so say what may differ."""
        other = measured_like(other, self.result.record)
        assert other.settings.geography is not None
        if any(mode.engine == "network" for mode in other.settings.geography.modes.values()):
            raise InputError(
                f"An earlier version measured the costs in {self.result.folder}, and the network "
                "engine has changed since, which would pass for an effect. Run the baseline again."
            )
        self.inputs.note_once(
            f"{CAUTION}An earlier version measured the baseline. The other maps have its defaults, "
            "but the engines have been mended since, which may be part of this effect. Run the "
            "baseline again to rule that out."
        )
        return other

    def _note_unmoved(self, built: Mapping[str, float]) -> None:
        """Name the parameters that were `built` from other costs, and so will not follow them."""
        result, given, free = self.result, self._parameters, list[str]()
        if result.record.get("job") == "estimate":
            estimation = result.run.settings.estimation
            free = estimated(result.model, estimation.free, estimation.fixed)
        kept = [name for name in given if name in built and name not in free]
        if names := [name for name in kept if not math.isclose(built[name], given[name])]:
            self.inputs.note_once(
                f"The model computes {listing(names, 3)} from the costs, but parameters keep the "
                "baseline's values. For one to follow the new costs, leave it out of `parameters`."
            )

    def _outcomes(self, pyomo: Any) -> Any:
        owner = next((x for x in self._others if x.model.pyomo is pyomo), None)
        outcomes = (owner or self.counterfactual).outcomes
        return outcomes and outcomes(pyomo)


def require_replaceable(overrides: Collection[str], given: Mapping[str, Any]) -> None:
    """Refuse overrides of what a folder keeps in another form than the run file had `given` it."""
    if any(key.startswith("geography.") for key in overrides):
        raise InputError(
            "`overrides` change [geography], but a result keeps costs in place of its maps. Name "
            "the run file that has them with `run`, beside the overrides."
        )
    unit = (given.get("places") or {}).get("population_unit", 1)
    if unit != 1 and ("places.file" in overrides) != ("places.population_unit" in overrides):
        raise InputError(
            f"The baseline's places had a population_unit of {unit:g}, but a result keeps them in "
            "persons. Give both places.file and places.population_unit under `overrides`."
        )


def _with_parameters_of(base: Run, other: Run) -> Run:
    ours, theirs = base.settings.parameters, other.settings.parameters
    if changed := [name for name in theirs if theirs[name] != ours.get(name)]:
        raise InputError(
            f"{other.path} gives the parameter '{changed[0]}' another value than the baseline's "
            "run does, but other data leave the parameters as they are. Change it under `set`."
        )
    return replace(other, settings=other.settings.model_copy(update={"parameters": ours}))
