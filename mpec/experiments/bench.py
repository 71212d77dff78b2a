"""Run a trial from the baseline, and make a result of where it ends."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mpec.audit.findings import Finding
from mpec.equilibrium.linearisation import local_properties
from mpec.equilibrium.model import Model, assign
from mpec.equilibrium.solution import Status, variables_of
from mpec.errors import InputError
from mpec.estimation.snapshot import Snapshot
from mpec.experiments.chains import run_chains
from mpec.experiments.change import Change, Members, Plan
from mpec.experiments.comparison import Comparison
from mpec.experiments.intervals import Intervals
from mpec.experiments.journey import Arrival
from mpec.experiments.optimum import Best, certify
from mpec.experiments.outcomes import Outcomes
from mpec.experiments.results import Experiment
from mpec.experiments.stage import Stage
from mpec.experiments.trials import Trial
from mpec.experiments.zeros import zero_outcomes
from mpec.solvers.linear import sharing_cores
from workpool import Pool


class Compared(NamedTuple):
    comparison: Comparison
    notes: tuple[str, ...]


class Bench:
    """Keeps the values now in the model as the baseline. `uncertain` are estimated parameters."""

    intervals: Intervals | None = None
    notes: tuple[str, ...] = ()

    def __init__(
        self,
        model: Model,
        outcomes: Outcomes,
        uncertain: Sequence[str],
        pool: Pool | None,
        checkpoint: Path | str | None,
    ) -> None:
        self._pool, self._checkpoint = pool, checkpoint
        self.model, self.outcomes, self.members = model, outcomes, Members(model)
        self._uncertain, self._given = list(uncertain), Snapshot(model, [])
        self._stages: dict[tuple[object, ...], dict[tuple[str, ...], Stage]] = {}
        self.stage = self.stage_for(self.members.plan([Change()]), [])
        self.point = self.stage.system.present_point()
        self.levels = self.stage.levels(self.point)
        self.before = self.stage.measure(self.point)
        if fault := self.stage.fault(self.point):
            raise InputError(f"The baseline is no equilibrium: {fault}. Solve the model first.")
        self.stability = local_properties(self.stage.system, self.point)[1]
        outcomes.zeros = zero_outcomes(self.stage, self.point)

    @contextmanager
    def working(self) -> Iterator[None]:
        """The Pyomo model holds the baseline within this block, and its own values after."""
        with sharing_cores(), self.model.restored(), self._given.loaded():
            for name, value in self.levels.items():
                if name in self.members.unknowns:
                    assign(self.members[name], value)
            yield

    def stage_for(self, plan: Plan, moving: Sequence[str], exactly: bool = False) -> Stage:
        """One in which the plan's moves and `moving` are parameters; if `exactly`, no others."""
        names = tuple(dict.fromkeys([*self._uncertain, *sorted({*plan.moves, *moving})]))
        made = self._stages.setdefault((plan.held, plan.freed, plan.data), {})
        # Lowering takes seconds, and a stage with parameters to spare serves as well.
        spare = [stage for known, stage in made.items() if set(names) <= set(known)]
        if names in made or (spare and not exactly):
            return made.get(names, spare[0])
        return made.setdefault(names, Stage(self.model, plan, names, self.outcomes))

    def arrivals(self, chains: Sequence[Sequence[Trial]]) -> list[list[Arrival]]:
        return run_chains(self.levels, chains, self._pool, self._checkpoint)

    def compare(self, trial: Trial, end: Arrival) -> Compared:
        after = trial.stage.measure(end.point)
        variation, notes = self.intervals.variation(trial, end) if self.intervals else (None, [])
        comparison = Comparison(
            self.outcomes,
            self.before,
            self.outcomes.compare(self.before, after),
            tuple(self.outcomes.summary(self.before, after)),
            self.intervals,
            variation,
        )
        return Compared(comparison, (*end.jumps, *notes, *self.notes))

    def result(self, trial: Trial, end: Arrival, compared: Compared | None = None) -> Experiment:
        """With a full audit."""
        result = self._judged(trial, end)
        if result.status != Status.CONVERGED:
            return result
        comparison, notes = compared or self.compare(trial, end)
        return replace(
            result,
            places=comparison.places(),
            totals=comparison.totals(),
            summary=comparison.summary(),
            notes=tuple(dict.fromkeys(result.notes + notes)),
        )

    def _judged(self, trial: Trial, end: Arrival) -> Experiment:
        stage, empty = trial.stage, pd.DataFrame()
        with stage.working():
            stage.system.load(end.point)
            variables, parameters = variables_of(stage.system.model), self.model.parameter_values()
        levels, start = stage.levels(end.point), stage.levels(stage.enter(self.levels))
        moved = [*trial.moves, *(stage.names[trial.aim.columns] if trial.aim else ())]
        changed = pd.DataFrame({"baseline": start, "value": levels}).loc[list(dict.fromkeys(moved))]
        result = Experiment(
            status=end.status,
            message=_message(trial, end),
            max_residual=np.nan,
            variables=variables,
            parameter_values={name: levels.get(name, value) for name, value in parameters.items()},
            places=empty,
            totals=empty,
            summary=empty,
            changed=changed.rename_axis("name"),
            levels=levels,
            completed=end.done,
            jumped=bool(end.jumps),
            notes=end.jumps,
        )
        return result if end.cause else _audited(result, trial, end)


def _message(trial: Trial, end: Arrival) -> str:
    if not end.cause:
        way = "after a jump to another branch" if end.jumps else "on the baseline's branch"
        return f"The equations hold, {way}."
    if end.status == Status.INVALID:
        return f"The equations hold after the change, but {end.cause}."
    could_jump = end.status in (Status.FOLD, Status.UNSTABLE) and not trial.rules.jump
    remedy = ", or allow a jump" if could_jump and len(trial.stage.system.states) else ""
    return f"The experiment stops: {end.failure}. Make a smaller change{remedy}."


def _audited(result: Experiment, trial: Trial, end: Arrival) -> Experiment:
    # An economy that is led here need not be one that would get here from its start.
    excused = ["reach"] + ["stability"] * (not trial.rules.stable)
    audit = trial.stage.audit(end.point).excusing(*excused)
    branch = Finding("branch", None if end.jumps else True, result.message, end.jumps)
    findings, notes = [branch, *audit.findings], list(result.notes)
    if trial.aim and isinstance(end, Best):
        if end.edge:
            notes.append(f"This is no optimum, but the best within reach: beyond it, {end.edge}.")
            findings.append(Finding("optimum", None, notes[-1]))
        else:
            optimality = certify(trial.aim, end.point)
            result = replace(result, optimality=optimality)
            detail = "Ipopt confirms a local optimum" if optimality.solved else optimality.message
            findings.append(Finding("optimum", optimality.solved, f"{detail.rstrip('.')}."))
            values, aim = end.point[trial.aim.columns], trial.aim
            bounded = trial.stage.names[aim.columns[(values <= aim.lower) | (values >= aim.upper)]]
            notes += [f"The best {name} is at a bound of the search." for name in bounded]
    audit = replace(audit, findings=tuple(findings))
    if failed := [finding for finding in findings if finding.passed is False]:
        result = replace(
            result, status=Status.INVALID, message=f"The audit fails. {failed[0].detail}"
        )
    return replace(
        result,
        audit=audit,
        max_residual=audit.max_residual,
        stability=audit.stability,
        notes=tuple(notes),
    )
